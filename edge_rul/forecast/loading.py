"""Opening a model, a bundle or the starter."""

import os
from pathlib import Path

from edge_rul.errors import EdgeRulError
from edge_rul.forecast.description import Description
from edge_rul.forecast.forecaster import Forecaster
from edge_rul.models.store import MODEL_FORMAT, Model, load_model
from export import Bundle, open_runtime, read_bundle
from export.bundle import BUNDLE_FORMAT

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


def describe(model: str | os.PathLike[str]) -> Description:
    if BUNDLE_FORMAT.holds(path := locate(model)):
        return Description.from_json(read_bundle(path).application)
    return Description.from_json(MODEL_FORMAT.read(path)[0]["description"])


def from_bundle(bundle: Bundle, runtime: str = "onnx") -> Forecaster:
    return Forecaster(Description.from_json(bundle.application), open_runtime(bundle, runtime).run)


def from_model(model: Model) -> Forecaster:
    return Forecaster(Description.from_json(model.description), model.run)


def load(model: str | os.PathLike[str], runtime: str = "auto") -> Forecaster:
    """Opens a bundle, which needs no torch, or a model, which does, or `"starter"`.

    Raises:
        EdgeRulError: There is no such folder.
        export.ExportError: It is damaged or from a newer release, or the runtime cannot run it.
    """
    path = locate(model)
    if BUNDLE_FORMAT.holds(path):
        return from_bundle(read_bundle(path), runtime)
    if runtime != "auto":
        raise EdgeRulError(f"{path} is a model, which runs on torch. Export it to use --runtime.")
    return from_model(load_model(path))
