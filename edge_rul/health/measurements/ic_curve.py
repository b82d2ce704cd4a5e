"""Capacity from the shape of a charge: the source that reads the incremental-capacity curve."""

import numpy as np

from edge_rul.features.incremental_capacity import IncrementalCapacity
from edge_rul.health.event import Moment
from edge_rul.health.measurement import IC_CURVE, Measurement
from edge_rul.health.measurements.constants import REGRESSION
from edge_rul.health.measurements.partial_charge import GRID_V, ChargeCurve, PartialChargeModel

DEPENDS_ON = ("current_gain", "series_cells", "rated_ah")


def charge_curve(curves: IncrementalCapacity, cell: int) -> ChargeCurve:
    """The charge in each step of `GRID_V`, and NaN in those that the cell did not cross."""
    first_v, highest_v = (span[cell] for span in curves.span_v)
    crossed = (GRID_V[:-1] >= first_v) & (GRID_V[1:] <= highest_v - 0.01)
    bins_ah = np.where(crossed, curves.window_charge_ah(GRID_V, cell), np.nan)
    return ChargeCurve(bins_ah.astype(np.float32), float(curves.steady_current_a[cell]))


def measure(
    curve: ChargeCurve, model: PartialChargeModel, rated_ah: float, now: Moment
) -> Measurement | None:
    """None unless the model was trained on such a charge."""
    estimate = model.estimate_ah(curve, rated_ah)
    if not estimate or estimate[0] <= 0:
        return None
    std = max(estimate[1] / estimate[0], 1e-3)
    noise_std, biases = (
        std * (1 - REGRESSION.bias_fraction**2) ** 0.5,
        {IC_CURVE: REGRESSION.bias_fraction * std},
    )
    return Measurement(IC_CURVE, now, now, float(estimate[0]), noise_std, biases)
