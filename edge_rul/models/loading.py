"""Opening a model, a bundle or the starter."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.forecast.description import Description
from edge_rul.forecast.forecaster import Forecaster
from edge_rul.models.store import MODEL_FORMAT, SOH_ARCHITECTURE, Model, load_model
from edge_rul.papers.masked_transfer.estimator import SohDescription, SohEstimator
from export import Bundle, open_runtime, read_bundle
from export.bundle import BUNDLE_FORMAT

AnyDescription = Description | SohDescription
STARTER = "starter"
STARTER_FOLDER = Path(__file__).parents[1] / "starter"


def is_model(model: str | os.PathLike[str]) -> bool:
    return model == STARTER or MODEL_FORMAT.holds(Path(model)) or BUNDLE_FORMAT.holds(Path(model))


def locate(model: str | os.PathLike[str], kind: str = "bundle") -> Path:
    """The folder that a user means. `starter` has both a `bundle` and a `model`."""
    path = STARTER_FOLDER / kind if model == STARTER else Path(model)
    if not is_model(path):
        raise EdgeRulError(
            f"{path}: no model or bundle there (no manifest.json or model.json). "
            f"Give the folder that `train` or `export` wrote, or `{STARTER}`."
        )
    return path


def parse_description(fields: dict[str, Any]) -> AnyDescription:
    is_soh = fields["architecture"] == SOH_ARCHITECTURE
    return SohDescription(**fields) if is_soh else Description.from_json(fields)


def describe(model: str | os.PathLike[str]) -> AnyDescription:
    if BUNDLE_FORMAT.holds(path := locate(model)):
        return parse_description(read_bundle(path).application)
    return parse_description(MODEL_FORMAT.read(path)[0]["description"])


def from_bundle(bundle: Bundle) -> Forecaster:
    return Forecaster(Description.from_json(bundle.application), open_runtime(bundle, "onnx").run)


def from_model(model: Model) -> Forecaster:
    return Forecaster(Description.from_json(model.description), model.run)


def load(model: str | os.PathLike[str], runtime: str = "auto") -> Forecaster | SohEstimator:
    """Opens a bundle, which needs no torch, or a model, which does, or `"starter"`.

    Raises:
        EdgeRulError: There is no such folder.
        export.ExportError: It is damaged or from a newer release, or the runtime cannot run it.
    """
    run: Callable[[Array], Array]
    if BUNDLE_FORMAT.holds(path := locate(model)):
        bundle = read_bundle(path)
        fields, run = bundle.application, open_runtime(bundle, runtime).run
    elif runtime == "auto":
        loaded = load_model(path)
        fields, run = loaded.description, loaded.run
    else:
        raise EdgeRulError(f"{path} is a model, which runs on torch. Export it to use --runtime.")
    description = parse_description(fields)
    if isinstance(description, SohDescription):
        return SohEstimator(description, run)
    return Forecaster(description, run)
