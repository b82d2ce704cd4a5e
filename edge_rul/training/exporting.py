"""`export`: a model as a bundle that has been shown to agree with it."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError, require
from edge_rul.forecast.answer import Answer
from edge_rul.forecast.description import Description
from edge_rul.models.loading import (
    STARTER,
    AnyDescription,
    locate,
    parse_description,
    recalibrated_version_1,
)
from edge_rul.models.store import MODEL_FORMAT, Model, load_model
from edge_rul.training.calibration import calibrated, member_outputs
from edge_rul.training.curve_calibration import calibrated_curves, curve_lives
from edge_rul.training.examples import Examples
from edge_rul.training.graph_layout import graph_layout
from export import Bundle, open_runtime, read_bundle, write_bundle
from export.bundle import BUNDLE_FORMAT

MAX_MEAN_SHIFT = 0.01
MAX_SHIFT = 0.1
_RANGE_EXAMPLES = 3000


def _checked(
    description: Description,
    examples: Examples,
    shipped: Callable[[Array], Array],
    exact: Callable[[Array], Array],
) -> tuple[Description, Array]:
    """The description for the shipped graph, and how far that moves each example's life."""
    ours, theirs = (
        member_outputs(description.without_curves(run), examples) for run in (shipped, exact)
    )
    ensemble = np.minimum(examples.has_channels, ours.shape[1] - 1)
    lives = [
        examples.age
        + Answer.of(each[np.arange(len(each)), ensemble].mean(1), examples.base, examples.age).left
        for each in (ours, theirs)
    ]
    if "interval_from" not in description.validation:  # else other cells back it, and it stays
        description = calibrated(description, ours, examples, description.calibration[0].coverage)
    return description, np.abs(lives[0] / lives[1] - 1)


def _checked_curves(
    description: Description, model: Model, shipped: Callable[[Array], Array]
) -> tuple[Description, Array]:
    """The same for the forecasts that read curves."""
    examples = Examples(**model.held_out_curves)
    ours, theirs = (curve_lives(description, run, examples) for run in (shipped, model.run))
    assert description.curves is not None
    if "interval_from" not in description.validation:
        coverage = max((i.coverage for i in description.curves.intervals.values()), default=0.0)
        description = calibrated_curves(description, shipped, examples, coverage)
    return description, np.abs(ours / theirs - 1)


def _range_inputs(model: Model) -> Array:
    """Rows from which int8 takes the range of every activation."""
    inputs = model.held_out["inputs"]
    inputs = inputs[:: len(inputs) // _RANGE_EXAMPLES + 1]
    if model.held_out_curves:  # the two parts of the graph share nothing, so any pairing will do
        curves = model.held_out_curves["inputs"][:, inputs.shape[1] :]
        rows = np.linspace(0, len(curves) - 1, len(inputs)).astype(int)
        inputs = np.hstack([inputs, curves[rows]])
    return inputs.astype(np.float32)


def make_bundle(model: Model, precision: str = "int8") -> Bundle:
    """Converts, compares with the float model, and calibrates again on the graph that ships."""
    require("onnx")
    from export.convert import convert

    network = model.network.fused() if hasattr(model.network, "fused") else model.network
    description: Any = parse_description(model.description)
    bundle = convert(network, _range_inputs(model), precision, graph_layout(description))
    run = open_runtime(bundle, "onnx").run
    quantity = "life"
    if isinstance(description, Description):
        description, shifts = _checked(description, Examples(**model.held_out), run, model.run)
        if description.curves:
            description, curve_shifts = _checked_curves(description, model, run)
            shifts = np.concatenate([shifts, curve_shifts])
    elif model.is_version_1:
        description, shifts = recalibrated_version_1(model, run)
    else:
        inputs = model.held_out["inputs"]
        quantity, shifts = "SOH", np.abs(run(inputs) / model.run(inputs) - 1)
    mean, largest = (
        float(shifts.mean(axis=0).max()),
        float(np.quantile(shifts, 0.999, method="higher")),
    )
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
    if model == STARTER and precision == "int8":  # it was calibrated on the campaigns themselves
        bundle = read_bundle(locate(STARTER))
    else:
        bundle = make_bundle(load_model(path), precision)
    if tensorrt:
        open_runtime(bundle, "tensorrt").close()
    write_bundle(bundle, out)
    return parse_description(bundle.application)
