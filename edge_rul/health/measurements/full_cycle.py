"""Capacity from a count: the source that reads a discharge or a charge from end to end."""

import math

from edge_rul.cycles.tracker import Charge, Cycle
from edge_rul.health.event import Moment
from edge_rul.health.limits import GIVEN, Limits
from edge_rul.health.measurement import FULL_CYCLE, Measurement
from edge_rul.health.measurements.constants import COUNT

DEPENDS_ON = ("current_gain", "full_v", "empty_v", "rated_c_rate")
STEADY_PARTIAL = COUNT.steady_partial
_PAST_LIMITS = "it ran past the limits that were given"


def _ran_past(limits: Limits | None, low_v: float, top_v: float) -> bool:
    if not limits or limits.source != GIVEN:
        return False
    is_steep = COUNT.steep_over_v[0] < limits.full_v < COUNT.steep_over_v[1]
    over = not (limits.full_std_v or is_steep) and top_v > limits.full_v + COUNT.past_full_v
    return over or limits.empty_v > max(COUNT.steep_under_v, low_v + COUNT.past_empty_v)


def _cold_loss(temperature_c: float | None) -> float:
    cold_c = 0.0 if temperature_c is None else max(25 - temperature_c, 0)
    return COUNT.cold_loss * math.expm1(min(cold_c, 50) / COUNT.cold_scale_c)


def measure_charge(
    charge: Charge, now: Moment, limits: Limits | None, temperature_c: float | None, is_pack: bool
) -> Measurement | None:
    """None unless the charge ran from empty to full."""
    if charge.missed is None:
        return None
    if _ran_past(limits, *charge.span_v):
        return Measurement(FULL_CYCLE, now, now, reason=_PAST_LIMITS)
    biases = {
        "charge_count": COUNT.charge_std,
        "cutoff": COUNT.pack_std * is_pack,
        "left_over": COUNT.end_std_fraction * charge.missed,
        "cold_count": _cold_loss(temperature_c),  # which a charge is not corrected for
    }
    rounded = {name: round(size, 4) for name, size in biases.items() if size > 5e-4}
    capacity_ah = charge.charge_ah * (1 + charge.missed)
    return Measurement(
        FULL_CYCLE, now, now, capacity_ah, COUNT.cycler_std + charge.missed / 4, rounded
    )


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
        return Measurement(FULL_CYCLE, *span, cycle.swing_ah, COUNT.cycler_std)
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
    varying_loss = COUNT.varying_load_loss * min(
        max(variation - COUNT.steady, 0) / (1 - COUNT.steady), 1
    )
    biases = {
        "cutoff": math.hypot(COUNT.pack_std if is_pack else COUNT.cycler_std / 3, varying_loss),
        "cold_count": COUNT.cold_std_fraction * cold_loss,
        "discharge_rate": COUNT.rate_std * log_load,
        "imbalance": COUNT.imbalance_std * drifted,
        "left_over": COUNT.end_std_fraction * cycle.left_over,
        "unseen_top": COUNT.unseen_std_fraction * cycle.unseen,
    }
    return Measurement(
        FULL_CYCLE,
        *span,
        cycle.swing_ah
        * math.exp(cold_loss + max(varying_loss, cycle.left_over) + COUNT.imbalance_loss * drifted),
        math.hypot(COUNT.cycler_std, varying_loss, cold_loss / 4, COUNT.imbalance_std * drifted),
        {name: round(size, 4) for name, size in biases.items() if abs(size) > 5e-4},
    )
