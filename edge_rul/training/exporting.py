"""`export`: a model as a bundle that has been shown to agree with it."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge_rul.errors import EdgeRulError, require
from edge_rul.forecast.description import Description
from edge_rul.models.loading import AnyDescription, locate, parse_description
from edge_rul.models.store import MODEL_FORMAT, Model, load_model
from edge_rul.training.calibration import calibrated, member_outputs
from export import Bundle, open_runtime, write_bundle
from export.bundle import BUNDLE_FORMAT

MAX_MEAN_SHIFT = 0.01
MAX_SHIFT = 0.1


def make_bundle(model: Model, precision: str = "int8") -> Bundle:
    """Converts, compares with the float model, and calibrates again on the graph that ships."""
    require("onnx")
    from export.convert import convert

    network = model.network.fused() if hasattr(model.network, "fused") else model.network
    bundle = convert(network, model.held_out["inputs"].astype(np.float32), precision)
    run, description = open_runtime(bundle, "onnx").run, parse_description(model.description)
    if isinstance(description, Description):
        shipped = member_outputs(run, model.held_out)
        exact = member_outputs(model.run, model.held_out)
        quantity, shifts = "life", np.abs(np.expm1((shipped - exact).mean(axis=2)))
        description = calibrated(
            description, shipped, model.held_out, description.calibration[0].coverage
        )
    else:
        inputs = model.held_out["inputs"]
        quantity, shifts = "SOH", np.abs(run(inputs) / model.run(inputs) - 1)
    mean, largest = float(shifts.mean(axis=0).max()), float(shifts.max())
    if not (mean <= MAX_MEAN_SHIFT and largest <= MAX_SHIFT):
        raise EdgeRulError(
            f"In {precision}, {quantity} moves by {mean:.2%} on average and {largest:.2%} "
            "at most on the "
            f"calibration cells; {MAX_MEAN_SHIFT:.0%} and {MAX_SHIFT:.0%} are allowed. "
            "Nothing was written. Export with a higher --precision."
        )
    description = replace(
        description, validation={**description.validation, "precision": precision}
    )
    description.validation["shift_from_float_percent"] = {
        "mean": 100 * mean,
        "largest": 100 * largest,
    }
    return replace(bundle, application=description.to_json())


def export_model(
    model: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    precision: str = "int8",
    tensorrt: bool = False,
) -> AnyDescription:
    """Writes a bundle. With `tensorrt`, first builds, checks and caches this GPU's engine.

    Raises:
        EdgeRulError: The bundle is too far from the float model.
    """
    if not MODEL_FORMAT.holds(path := locate(model, "model")):
        raise EdgeRulError(f"{path} is a bundle already. Give the model that `train` wrote.")
    BUNDLE_FORMAT.check_target(Path(out))
    bundle = make_bundle(load_model(path), precision)
    if tensorrt:
        open_runtime(bundle, "tensorrt").close()
    write_bundle(bundle, out)
    return parse_description(bundle.application)
