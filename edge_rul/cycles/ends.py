"""Whether a charge or a discharge ran between full and empty, and how much it may have missed."""

import math
from typing import NamedTuple

import numpy as np

from edge_rul.cycles.counting import TAIL, Counters

FULL_SWING = 0.8  # every lithium chemistry ends a full discharge under this fraction of its top
_UNLOADED_SWING = 0.84
_NEAR_BOTTOM = 0.05  # of the discharge: a dip before that is not its end
# One cell's voltages. Unless the chemistry is given, a top under the second is taken for LFP's.
_LFP_PLATEAU_V, _LFP_HIGHEST_V, _HIGHEST_V = 3.0, 3.8, 4.5
_LFP_FLOAT_V, _LFP_FULL_V, _LFP_KNEE_V = 3.39, 3.42, 3.52
_FULL_V, _FULL_MARGIN_V = 4.2, 0.07
# Under load and without it. From here down, a cell holds a few percent at most.
_EMPTY_V, _LFP_EMPTY_V, _EMPTY_MARGIN_V = (3.12, 3.25), (2.92, 3.02), (0.02, 0.04)
_TAPERED_C, _FLOATING_C = 0.15, 0.03
# The overpotential near full over the jump at a step, by `health.circuit.priors`: 1.55 · 1.7.
_SETTLED_PER_STEP = 2.6
MOST_UNSEEN = 0.1  # of the capacity: a count that may have missed more is a partial one
_MOST_LEFT = 0.06
_LEFT_PER_STRAIGHT_LINE = 0.35  # the curve steepens, so less is left than its last slope says
_USUAL_V_PER_C, _WORST_V_PER_C = 0.08, 0.4  # a cell's drop under load; the second by a poor contact
_TOP_V_PER_SOC, _RELAXED_V = 1.0, 0.03  # near full; and what a full cell loses as it rests
_MOST_OF_RATING, _LFP_TOP_V = 1.05, 3.6
# Rest voltages near empty, and the SOC that a usual cell has there.
_NEAR_EMPTY = (2.5, 3.0, 3.25), (0.0, 0.012, 0.04)
_LFP_NEAR_EMPTY = (2.5, 2.8, 3.02), (0.0, 0.005, 0.02)
_CLOSED_PACK_CELLS = 33


class CellLimits(NamedTuple):
    """What the user has said of one cell. See `PackOptions`."""

    chemistry: str | None = None
    full_v: float | None = None
    empty_v: float | None = None
    c_rate: float | None = None
    rated_ah: float | None = None


def _is_full(
    s: Counters, cells: int, swing_ah: float, is_lfp: bool, full_v: float | None, top_v: float
) -> bool:
    has_tapered = not s.taper_a > _TAPERED_C * swing_ah
    if 0 < s.top_soc < 0.6:
        return False
    load_v = s.step_ohm * s.taper_a / cells if s.taper_a > 0 else 0.0
    if not is_lfp:
        if top_v - load_v * (not has_tapered) < (full_v or _FULL_V) - _FULL_MARGIN_V:
            return False
    elif top_v <= _LFP_FULL_V:  # only a long taper fills LFP at so low a voltage
        is_floating = top_v >= _LFP_FLOAT_V and not s.taper_a > _FLOATING_C * swing_ah
        return is_floating and not 0 < s.top_soc < 0.9
    is_past_plateau = top_v >= max(_LFP_KNEE_V, _LFP_FULL_V + _SETTLED_PER_STEP * load_v)
    if has_tapered or (is_lfp and is_past_plateau):
        return True
    # A charge that is stopped at full current reaches its voltage early.
    return bool(s.top_soc >= 0.97 if s.top_soc > 0 else cells == 1)


def judge_ends(s: Counters, cells: int, swing_ah: float, limits: CellLimits) -> tuple[bool, bool]:
    """Full and empty. A cell's own voltage outranks a gauge, which may count against a setting."""
    ends_low = s.low_at_ah - s.valley_ah <= _NEAR_BOTTOM * swing_ah
    top_v, chemistry = s.high_v / cells, limits.chemistry
    lowest_v = _LFP_PLATEAU_V if cells > 1 or chemistry else _LFP_FULL_V
    if s.label_seen or chemistry == "lto" or not lowest_v < top_v < _HIGHEST_V:
        empty = ends_low and s.low_v <= FULL_SWING * s.high_v and not s.valley_soc > 0.15
        if not s.label_seen:
            empty = empty and s.unloaded_low_v <= _UNLOADED_SWING * s.high_v
        return not 0 < s.top_soc < 0.9, empty  # a BMS with no gauge sends 0
    is_lfp = chemistry == "lfp" if chemistry else (limits.full_v or top_v) < _LFP_HIGHEST_V
    loaded_v, unloaded_v = _LFP_EMPTY_V if is_lfp else _EMPTY_V
    if limits.empty_v:
        rated_drop_v = s.step_ohm * (limits.c_rate or 0) * swing_ah / cells
        loaded_v = max(loaded_v, limits.empty_v + _EMPTY_MARGIN_V[0])
        unloaded_v = max(unloaded_v, limits.empty_v + rated_drop_v + _EMPTY_MARGIN_V[1])
    empty = ends_low and s.low_v / cells <= loaded_v and s.unloaded_low_v / cells <= unloaded_v
    empty = empty and left_over(s, cells, limits) <= _MOST_LEFT and not s.valley_soc > 0.45
    return _is_full(s, cells, swing_ah, is_lfp, limits.full_v, top_v), empty


def left_over(s: Counters, cells: int, limits: CellLimits) -> float:
    """What a discharge left above the given `empty_v`, as a fraction of it, by its last slope.

    The slope needs no resistance, so a worn cell that sags under load does not pass for empty.
    """
    above_v = s.low_v / cells - (limits.empty_v or math.inf) - _EMPTY_MARGIN_V[0]
    if s.label_seen or not 0 < above_v < _HIGHEST_V or math.isnan(s.tail_v):
        return 0.0
    fall_v = max((s.tail_v - s.low_v) / cells, 1e-6)
    return float(_LEFT_PER_STRAIGHT_LINE * TAIL * above_v / fall_v)


def _is_lfp(top_v: float, limits: CellLimits) -> bool | None:
    """None where one voltage cannot tell: a full LFP cell reads as a half-full one of NMC does."""
    if limits.chemistry == "lto" or not _LFP_EMPTY_V[0] < top_v < _HIGHEST_V:
        return None
    if limits.chemistry:
        return limits.chemistry == "lfp"
    if limits.full_v:
        return limits.full_v < _LFP_HIGHEST_V
    return False if top_v > _LFP_HIGHEST_V else None


def unseen_at_top(s: Counters, cells: int, swing_ah: float, limits: CellLimits) -> float:
    """For a discharge whose charge was not logged: the most that it began short of full.

    Its first voltage bounds that. So does the rating, which no cell exceeds by much.
    """
    first_v, c_rate = s.resumed_v / cells, max(-s.resumed_a, 0) / swing_ah
    is_lfp = _is_lfp(first_v, limits)
    if is_lfp is None or (s.label_seen and not (limits.chemistry or limits.full_v)):
        return math.inf
    full_v = _LFP_FLOAT_V if is_lfp else (limits.full_v or _FULL_V) - _RELAXED_V
    if first_v + _WORST_V_PER_C * c_rate < full_v - _FULL_MARGIN_V:
        return math.inf
    short_v = max(full_v - first_v - (s.step_ohm * swing_ah / cells or _USUAL_V_PER_C) * c_rate, 0)
    by_voltage = math.inf if is_lfp and short_v else 2 * short_v / _TOP_V_PER_SOC
    by_rating = _MOST_OF_RATING * (limits.rated_ah or math.inf) / swing_ah - 1
    return float(min(by_voltage, by_rating if by_rating >= 0 else math.inf))


def missed_by_charge(s: Counters, cells: int, limits: CellLimits) -> float | None:
    """The fraction that a charge from empty to full left out. None if it was partial."""
    charge_ah, top_v = s.top_ah - s.start_ah, s.charge_high_v / cells
    is_lfp = _is_lfp(top_v, limits)
    if is_lfp is None or s.label_seen or not charge_ah > 0 or s.start_soc > 0.45:
        return None
    # The jump of a step is less than the settled drop, so neither can fake an empty cell.
    v_per_c = _USUAL_V_PER_C if s.start_a > 0 else _WORST_V_PER_C
    rest_v = s.start_v / cells - v_per_c * s.start_a / charge_ah
    volts, socs = _LFP_NEAR_EMPTY if is_lfp else _NEAR_EMPTY
    if not rest_v <= max(volts[-1], (limits.empty_v or 0) + _EMPTY_MARGIN_V[1]):
        return None
    # A vehicle's own charger says what full is, whatever its last current.
    is_closed = cells >= _CLOSED_PACK_CELLS and top_v >= (limits.full_v or math.inf) - _RELAXED_V
    # LFP needs no taper once it is up its knee. Under load, its plateau reads as a full cell does.
    is_up_knee = is_lfp and top_v >= (limits.full_v or _LFP_TOP_V) - _RELAXED_V
    has_tapered = is_up_knee or s.taper_a <= _TAPERED_C * charge_ah
    if not (
        is_closed or (has_tapered and _is_full(s, cells, charge_ah, is_lfp, limits.full_v, top_v))
    ):
        return None
    empty_v = (limits.empty_v or rest_v) + _USUAL_V_PER_C * (limits.c_rate or 0)
    return max(float(np.interp(rest_v, volts, socs) - np.interp(empty_v, volts, socs)), 0.0)
