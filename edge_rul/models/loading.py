"""Opening a model, a bundle or the starter."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.forecast.description import Description
from edge_rul.forecast.forecaster import Estimator, Forecaster, LifeEstimator
from edge_rul.legacy import version_3
from edge_rul.legacy.description import Description as OldDescription
from edge_rul.legacy.description import is_version_1
from edge_rul.models.architectures import exported_architecture, part
from edge_rul.models.store import MODEL_FORMAT, Model, load_model
from export import Bundle, open_runtime, read_bundle
from export.bundle import BUNDLE_FORMAT

STARTER = "starter"
STARTER_FOLDER = Path(__file__).parents[1] / "starter"


class AnyDescription(Protocol):
    def summary(self) -> dict[str, Any]: ...

    def to_json(self) -> dict[str, Any]: ...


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


def _estimator(fields: dict[str, Any], run: Callable[[Array], Array]) -> Estimator:
    if opener := exported_architecture(fields["architecture"]).estimator:
        return part(opener)(fields, run)
    if is_version_1(fields):
        from edge_rul.legacy import forecaster as old

        return old.Forecaster(OldDescription.from_json(fields), run)
    if version_3.has_wear_clock(fields):
        return version_3.Forecaster(version_3.Description.from_json(fields), run)
    return Forecaster(Description.from_json(fields), run)


def recalibrated_version_1(
    model: Model, shipped: Callable[[Array], Array]
) -> tuple[AnyDescription, Array]:
    """A version 1 model's description for its exported graph, and how far that moves each life."""
    from edge_rul.legacy.calibration import checked

    return checked(OldDescription.from_json(model.description), model.held_out, shipped, model.run)


def parse_description(fields: dict[str, Any]) -> AnyDescription:
    return _estimator(fields, np.asarray).description


def describe(model: str | os.PathLike[str]) -> AnyDescription:
    if BUNDLE_FORMAT.holds(path := locate(model)):
        return parse_description(read_bundle(path).application)
    return parse_description(MODEL_FORMAT.read(path)[0]["description"])


def from_bundle(bundle: Bundle, runtime: str = "onnx") -> Any:
    return _estimator(bundle.application, open_runtime(bundle, runtime).run)


def from_model(model: Model) -> Any:
    return _estimator(model.description, model.run)


def load(model: str | os.PathLike[str], runtime: str = "auto") -> LifeEstimator:
    """Opens a bundle, which needs no torch, or a model, which does, or `"starter"`.

    Returns:
        A `LifeEstimator`. Only `masked-transfer` gives SOH instead, and is just an `Estimator`.

    Raises:
        EdgeRulError: There is no such folder.
        export.ExportError: It is damaged or from a newer release, or the runtime cannot run it.
    """
    if BUNDLE_FORMAT.holds(path := locate(model)):
        return cast(LifeEstimator, from_bundle(read_bundle(path), runtime))
    if runtime != "auto":
        raise EdgeRulError(f"{path} is a model, which runs on torch. Export it to use --runtime.")
    return cast(LifeEstimator, from_model(load_model(path)))
