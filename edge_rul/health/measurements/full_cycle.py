"""Capacity from a count: the source that reads a discharge from full to empty."""

import math

from edge_rul.cycles.tracker import Cycle
from edge_rul.health.event import Moment
from edge_rul.health.limits import GIVEN, Limits
from edge_rul.health.measurement import FULL_CYCLE, Measurement

DEPENDS_ON = ("current_gain", "full_v", "empty_v", "rated_c_rate")
STEADY_PARTIAL = 0.1  # with a lower fraction of partial cycles, a pack is taken to be on a test rig
# Fractions of the capacity. A BMS has a cheaper sensor and looser limits than a cycler.
_CYCLER_STD, _PACK_STD = 0.003, 0.01
_VARYING_LOAD_LOSS = 0.03  # a peak of the load ends the discharge early, by about this
_STEADY = 0.25  # a relative standard deviation of the current that its start and end alone give
# What the cold leaves in the cell grows as its resistance does: loss·(exp(cold / scale) − 1).
_COLD_LOSS, _COLD_SCALE_C, _COLD_STD_FRACTION = 0.015, 15.0, 0.9
_RATE_STD = 0.015  # for each factor of e between its current and the rated or usual one
# Cells that seldom meet an end have drifted apart, and the first to empty ends the discharge.
_IMBALANCE_LOSS, _IMBALANCE_STD = 0.02, 0.02
_PAST_FULL_V, _PAST_EMPTY_V = 0.04, 0.08
_STEEP_UNDER_V, _STEEP_OVER_V = 3.1, (3.4, 3.75)  # past these, a volt holds next to no charge


def measure(
    cycle: Cycle,
    span: tuple[Moment, Moment],
    limits: Limits | None,
    conditions: tuple[float | None, float, float],
    is_pack: bool,
    partial_fraction: float,
) -> Measurement:
    """Of a complete cycle.

    Args:
        conditions: As `Usage.discharge_conditions` gives them.
        partial_fraction: Of the pack's recent cycles.
    """
    if cycle.labelled:  # a test's conditions are part of what it measures
        return Measurement(FULL_CYCLE, *span, cycle.swing_ah, _CYCLER_STD)
    temperature_c, current_a, log_load = conditions
    if limits and limits.source == GIVEN:
        is_steep = _STEEP_OVER_V[0] < limits.full_v < _STEEP_OVER_V[1]
        over = not (limits.full_std_v or is_steep) and cycle.top_v > limits.full_v + _PAST_FULL_V
        under = limits.empty_v > max(_STEEP_UNDER_V, cycle.unloaded_low_v + _PAST_EMPTY_V)
        if over or under:
            return Measurement(FULL_CYCLE, *span, reason="it ran past the limits that were given")
    # On a test rig the usual load defines the capacity. In service, the rated load does.
    if limits and (limits.source == GIVEN or (is_pack and partial_fraction >= STEADY_PARTIAL)):
        if limits.c_rate and current_a:
            log_load = math.log(current_a / cycle.swing_ah / limits.c_rate)
    # The mean of the current by charge, over its mean by time, is 1 + its relative variance.
    variation = math.sqrt(max(current_a / (cycle.mean_current_a or math.inf) - 1, 0))
    cold_c = 0.0 if temperature_c is None else max(25 - temperature_c, 0)
    cold_loss = _COLD_LOSS * math.expm1(min(cold_c, 50) / _COLD_SCALE_C)
    drifted = float(is_pack and partial_fraction > 0.5)
    varying_loss = _VARYING_LOAD_LOSS * min(max(variation - _STEADY, 0) / (1 - _STEADY), 1)
    biases = {
        "cutoff": math.hypot(_PACK_STD if is_pack else _CYCLER_STD / 3, varying_loss),
        "cold_count": _COLD_STD_FRACTION * cold_loss,
        "discharge_rate": _RATE_STD * log_load,
        "imbalance": _IMBALANCE_STD * drifted,
    }
    return Measurement(
        FULL_CYCLE,
        *span,
        cycle.swing_ah * math.exp(cold_loss + varying_loss + _IMBALANCE_LOSS * drifted),
        math.hypot(_CYCLER_STD, varying_loss, cold_loss / 4, _IMBALANCE_STD * drifted),
        {name: round(size, 4) for name, size in biases.items() if abs(size) > 5e-4},
    )
