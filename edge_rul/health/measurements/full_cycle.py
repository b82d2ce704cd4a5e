"""Capacity from a count: the source that reads a discharge or a charge from end to end."""

import math

from edge_rul.cycles.tracker import Charge, Cycle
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
_END_STD_FRACTION, _UNSEEN_STD_FRACTION = 0.7, 0.4
_CHARGE_STD = 0.012  # a charge is not ended by the rated load, and a little of it is not stored
_PAST_LIMITS = "it ran past the limits that were given"


def _ran_past(limits: Limits | None, low_v: float, top_v: float) -> bool:
    if not limits or limits.source != GIVEN:
        return False
    is_steep = _STEEP_OVER_V[0] < limits.full_v < _STEEP_OVER_V[1]
    over = not (limits.full_std_v or is_steep) and top_v > limits.full_v + _PAST_FULL_V
    return over or limits.empty_v > max(_STEEP_UNDER_V, low_v + _PAST_EMPTY_V)


def _cold_loss(temperature_c: float | None) -> float:
    cold_c = 0.0 if temperature_c is None else max(25 - temperature_c, 0)
    return _COLD_LOSS * math.expm1(min(cold_c, 50) / _COLD_SCALE_C)


def measure_charge(
    charge: Charge, now: Moment, limits: Limits | None, temperature_c: float | None, is_pack: bool
) -> Measurement | None:
    """None unless the charge ran from empty to full."""
    if charge.missed is None:
        return None
    if _ran_past(limits, *charge.span_v):
        return Measurement(FULL_CYCLE, now, now, reason=_PAST_LIMITS)
    biases = {
        "charge_count": _CHARGE_STD,
        "cutoff": _PACK_STD * is_pack,
        "left_over": _END_STD_FRACTION * charge.missed,
        "cold_count": _cold_loss(temperature_c),  # which a charge is not corrected for
    }
    rounded = {name: round(size, 4) for name, size in biases.items() if size > 5e-4}
    capacity_ah = charge.charge_ah * (1 + charge.missed)
    return Measurement(FULL_CYCLE, now, now, capacity_ah, _CYCLER_STD + charge.missed / 4, rounded)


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
    if _ran_past(limits, cycle.unloaded_low_v, cycle.top_v):
        return Measurement(FULL_CYCLE, *span, reason=_PAST_LIMITS)
    # On a test rig the usual load defines the capacity. In service, the rated load does.
    if limits and (limits.source == GIVEN or (is_pack and partial_fraction >= STEADY_PARTIAL)):
        if limits.c_rate and current_a:
            log_load = math.log(current_a / cycle.swing_ah / limits.c_rate)
    # The mean of the current by charge, over its mean by time, is 1 + its relative variance.
    variation = math.sqrt(max(current_a / (cycle.mean_current_a or math.inf) - 1, 0))
    cold_loss = _cold_loss(temperature_c)
    drifted = float(is_pack and partial_fraction > 0.5)
    varying_loss = _VARYING_LOAD_LOSS * min(max(variation - _STEADY, 0) / (1 - _STEADY), 1)
    biases = {
        "cutoff": math.hypot(_PACK_STD if is_pack else _CYCLER_STD / 3, varying_loss),
        "cold_count": _COLD_STD_FRACTION * cold_loss,
        "discharge_rate": _RATE_STD * log_load,
        "imbalance": _IMBALANCE_STD * drifted,
        "left_over": _END_STD_FRACTION * cycle.left_over,
        "unseen_top": _UNSEEN_STD_FRACTION * cycle.unseen,
    }
    return Measurement(
        FULL_CYCLE,
        *span,
        cycle.swing_ah
        * math.exp(cold_loss + max(varying_loss, cycle.left_over) + _IMBALANCE_LOSS * drifted),
        math.hypot(_CYCLER_STD, varying_loss, cold_loss / 4, _IMBALANCE_STD * drifted),
        {name: round(size, 4) for name, size in biases.items() if abs(size) > 5e-4},
    )
