"""Intervals and validation figures, from each example's members that never saw its cell."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.description import Description
from edge_rul.forecast.interval import Interval, strangeness


def member_outputs(run: Callable[[Array], Array], held_out: dict[str, Array]) -> Array:
    """Examples × ensembles × members."""
    count, members = held_out["held_out_by"].shape
    return run(held_out["inputs"].astype(np.float32)).reshape(count, -1, members).astype(np.float64)


def calibrated(
    description: Description, outputs: Array, held_out: dict[str, Array], coverage: float
) -> Description:
    unseen = held_out["held_out_by"][:, None, :]
    predictions = ((outputs * unseen).sum(axis=2) / unseen.sum(axis=2)).T
    intervals = [
        Interval.fit(
            p,
            held_out["ratio"],
            strangeness(held_out["inputs"], bool(i)),
            held_out["unit"],
            coverage,
        )
        for i, p in enumerate(predictions)
    ]
    errors = [100 * float(np.abs(np.expm1(p - held_out["ratio"])).mean()) for p in predictions]
    figures = dict(zip(("capacity_only", "with_channels"), errors, strict=False))
    validation = {**description.validation, "held_out_life_error_percent": figures}
    return replace(description, calibration=intervals, validation=validation)
