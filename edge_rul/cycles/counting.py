"""The compiled core of the cycle tracker: counts charge and finds its turning points.

A turn of the net charge counts once charge has moved back by more than the
hysteresis, so regenerative braking and test pulses do not cut a cycle in pieces.
"""

import ctypes

import numpy as np

from edge_rul.arrays import Array
from edge_rul.jit import kernel

MORE, CHARGE_ENDED, TURNED, NEW_LABEL, LONG_WAIT, RECHARGED = range(6)  # why `advance` returned
IDLE, CHARGING, DISCHARGING = range(3)
# Rows of the block of samples that `advance` reads.
TIME, VOLTAGE, CURRENT, LOW, HIGH, SOC, LABEL, CHARGED, DISCHARGED, GAP = range(10)

_UNKNOWN_AT_FIRST = (
    "time_s voltage_v current_a label top_soc start_soc valley_soc high_v low_v taper_a "
    "unloaded_low_v tail_v "
    # The first sample of the charge, and the first since the log began or lost its count.
    "start_v start_a charge_high_v resumed_v resumed_a resumed_ah"
).split()
_ZERO_AT_FIRST = (
    "max_gap_s offset_a usual_step_s elapsed_s phase net_ah raw_ah peak_a largest_swing_ah "
    "charged_ah discharged_ah top_ah start_ah valley_ah valley_raw_ah valley_elapsed_s "
    "valley_charged_ah low_at_ah rest_as rest_s has_charge has_discharge gap_since_top has_gap "
    "label_seen reported_s last_step_s step_ohm load_steps discharge_s"
).split()
STATE = np.dtype([(name, np.float64) for name in _UNKNOWN_AT_FIRST + _ZERO_AT_FIRST])

LABELLED_GAP_S = 3600.0  # cyclers log rests and tapers sparsely, but lose nothing
_LIVE_GAP_S = 120.0
REPORT_S = 7 * 86400.0  # a pack that only floats or stands ages too
JUMP = 0.3  # of the peak current: a new step, rather than a slope
_POLLING_JITTER = 0.25  # two intervals within this fraction of each other are one even beat
LONGEST_PAUSE_S = 365 * 86400.0  # anything longer is a clock that was set
_LOAD_STEP, _LOAD_STEP_S = 0.2, 310.0  # of the peak current: a step that shows the resistance
TAIL = 0.03  # `tail_v` follows the lowest voltage, behind by this fraction of the discharge
_RECHARGED = 1.03  # a voltage that rose by this factor in a gap shows a charge that was not logged


class Counters(ctypes.Structure):
    """The same state for Python, which reads it ten times as fast as a numpy record."""

    _fields_ = [(name, ctypes.c_double) for name in _UNKNOWN_AT_FIRST + _ZERO_AT_FIRST]


def new_state() -> Array:
    state = np.zeros(1, STATE)
    for name in _UNKNOWN_AT_FIRST:
        state[name] = np.nan
    return state


@kernel()
def scale_extremes(block: Array, cells_v: Array) -> None:
    """The extreme cells end a charge or discharge. Scaled, they compare with the pack."""
    for k in range(len(cells_v)):
        low_v, high_v, sum_v, count = np.inf, -np.inf, 0.0, 0
        for cell_v in cells_v[k]:
            if not np.isnan(cell_v):
                low_v, high_v = min(low_v, cell_v), max(high_v, cell_v)
                sum_v, count = sum_v + cell_v, count + 1
        if sum_v > 0:
            block[LOW, k] *= low_v * count / sum_v
            block[HIGH, k] *= high_v * count / sum_v


@kernel()
def _measure_resistance(state: Array, ohm: float) -> None:
    """A running lower quartile, as steps at either end of the charge move the OCV too."""
    s = state[0]
    s.load_steps += 1
    rate = max(1 / (s.load_steps + 3), 0.01)
    if ohm > s.step_ohm > 0:
        s.step_ohm *= 1 + rate
    else:
        s.step_ohm = max(ohm, s.step_ohm * (1 - 3 * rate))


@kernel()
def _longest_step_s(state: Array, labelled: bool) -> float:
    s = state[0]
    limit_s = LABELLED_GAP_S if labelled else max(_LIVE_GAP_S, 5 * s.usual_step_s)
    return float(s.max_gap_s or limit_s)


@kernel()
def _is_gap(state: Array, step_s: float, labelled: bool) -> bool:
    s = state[0]
    limit_s = _longest_step_s(state, labelled)
    if 0 < step_s <= LABELLED_GAP_S:
        # A running median, so that a log of one sample in five minutes is not all gaps.
        faster = s.usual_step_s > step_s
        s.usual_step_s = s.usual_step_s * (0.9 if faster else 1.1) if s.usual_step_s else step_s
    return not 0 <= step_s <= limit_s


@kernel()
def _mean_current_a(before_a: float, now_a: float, peak_a: float, is_polled: bool) -> float:
    """The trapezoid rule, except after a jump in a cycler's log.

    A cycler adds a row at each step's last moment, so the new current held all along. A logger
    that polls on an even beat does not know when the current jumped, and on average it was halfway.
    """
    is_new_step = not is_polled and abs(now_a - before_a) > JUMP * peak_a
    return now_a if is_new_step else (before_a + now_a) / 2


@kernel()
def advance(state: Array, block: Array, start: int, steps: Array) -> tuple[int, int, int]:
    """Takes samples from `start` up to the next event, and writes two rows of `steps`.

    They are each sample's charge, and whether a gap came before it.

    Returns:
        The next sample to take, the event, and the last sample at which a charge could have
        begun (-1 if none).
    """
    s = state[0]
    began = -1
    for k in range(start, block.shape[1]):
        time_s, voltage_v, raw_a = block[TIME, k], block[VOLTAGE, k], block[CURRENT, k]
        label, soc = block[LABEL, k], block[SOC, k]
        labelled = not np.isnan(label)
        if labelled and s.label_seen and label != s.label:
            return k, NEW_LABEL, began
        if not labelled and s.elapsed_s - s.reported_s >= REPORT_S:
            s.reported_s = s.elapsed_s
            return k, LONG_WAIT, began
        if labelled:
            s.label, s.label_seen = label, 1
        current_a, before_a = raw_a - s.offset_a, s.current_a - s.offset_a
        step_s = time_s - s.time_s
        if not labelled and s.has_discharge and s.phase == DISCHARGING:
            if block[GAP, k] > 0 or step_s > _longest_step_s(state, False):
                if voltage_v - s.step_ohm * (current_a - before_a) > _RECHARGED * s.voltage_v:
                    return k, RECHARGED, began
        first = np.isnan(step_s)
        counted = not (np.isnan(block[CHARGED, k]) or (block[GAP, k] > 0 and not labelled))
        gap = _is_gap(state, step_s, labelled) or block[GAP, k] > 0
        if 0 < step_s < LONGEST_PAUSE_S:
            s.elapsed_s += step_s
        if not first:
            s.peak_a = max(s.peak_a, min(abs(current_a), abs(before_a)))  # deaf to one bad sample
        resting_a = 0.02 * s.peak_a

        in_ah = out_ah = 0.0
        if counted and not first:
            in_ah, out_ah = block[CHARGED, k], block[DISCHARGED, k]
            s.has_gap = 1  # the cycler's own count says nothing about a sensor's offset
        elif not gap:
            is_polled = not labelled and abs(step_s - s.last_step_s) <= _POLLING_JITTER * step_s
            mean_a = _mean_current_a(before_a, current_a, max(s.peak_a, abs(current_a)), is_polled)
            moved_ah = mean_a * step_s / 3600
            in_ah, out_ah = max(moved_ah, 0.0), max(-moved_ah, 0.0)
            s.raw_ah += moved_ah + s.offset_a * step_s / 3600
            quiet = abs(raw_a) < 0.1 * s.peak_a and abs(raw_a - s.current_a) < resting_a
            if quiet and s.phase == DISCHARGING:
                s.rest_as += raw_a * step_s
                s.rest_s += step_s
        asleep = max(abs(current_a), abs(before_a)) <= resting_a
        # A pause at rest after which the voltage is where it was has hidden no charge.
        lost = gap and not counted and not (asleep and abs(voltage_v / s.voltage_v - 1) < 0.01)
        step_a = current_a - before_a
        if not gap and step_s <= _LOAD_STEP_S and abs(step_a) > _LOAD_STEP * s.peak_a > 0:
            if (voltage_v - s.voltage_v) * step_a > 0:
                _measure_resistance(state, (voltage_v - s.voltage_v) / step_a)
        if out_ah > 0 and current_a < -resting_a:
            s.discharge_s += step_s
        if not s.unloaded_low_v <= block[LOW, k] - s.step_ohm * current_a:
            s.unloaded_low_v = block[LOW, k] - s.step_ohm * current_a
        s.time_s, s.voltage_v, s.current_a = time_s, voltage_v, raw_a
        s.last_step_s = 0.0 if first else step_s
        s.charged_ah += in_ah
        s.discharged_ah += out_ah
        s.net_ah += in_ah - out_ah
        steps[0, k], steps[1, k] = in_ah - out_ah, first or (gap and not counted)
        if not s.high_v >= block[HIGH, k]:
            s.high_v = block[HIGH, k]
        if not s.low_v <= block[LOW, k]:
            s.low_v, s.low_at_ah = block[LOW, k], s.net_ah
        if out_ah > 0 and s.phase == DISCHARGING and s.top_ah > s.net_ah:
            followed = -np.expm1(-out_ah / (TAIL * (s.top_ah - s.net_ah)))
            s.tail_v += followed * (s.low_v - s.tail_v)
            s.tail_v = s.tail_v if s.tail_v >= s.low_v else s.low_v
        if gap:
            s.has_gap = 1
        if lost or first:
            s.resumed_v, s.resumed_a, s.resumed_ah = block[HIGH, k], current_a, s.net_ah
        if lost and not first:
            s.gap_since_top = 1
            if s.phase == CHARGING:
                s.valley_soc = soc
                return k + 1, CHARGE_ENDED, began

        if s.phase != DISCHARGING and (s.net_ah > s.top_ah or first):
            s.top_ah = s.net_ah
            if current_a > resting_a:
                s.taper_a, s.top_soc, s.gap_since_top = current_a, soc, 0
        if s.phase == CHARGING and soc > s.top_soc:
            s.top_soc = soc  # a gauge that waits just under full says so only once the charge ends
        if s.phase != CHARGING and (s.net_ah < s.valley_ah or first):
            s.valley_ah, s.valley_soc, s.valley_charged_ah = s.net_ah, soc, s.charged_ah
            s.valley_raw_ah, s.valley_elapsed_s = s.raw_ah, s.elapsed_s
        if s.phase != CHARGING and (s.net_ah <= s.valley_ah or lost):
            s.start_ah, s.start_soc = s.net_ah, soc
            s.start_v, s.start_a, s.charge_high_v = block[LOW, k], current_a, np.nan
            began = k
        elif not s.charge_high_v >= block[HIGH, k]:
            s.charge_high_v = block[HIGH, k]

        hysteresis_ah = max(0.03 * s.largest_swing_ah, s.peak_a * 120 / 3600)
        if s.largest_swing_ah > 0:
            hysteresis_ah = min(hysteresis_ah, 0.15 * s.largest_swing_ah)
        if hysteresis_ah == 0:
            continue
        if s.phase != DISCHARGING and s.top_ah - s.net_ah > hysteresis_ah:
            s.phase = DISCHARGING
            s.valley_ah, s.valley_soc, s.valley_charged_ah = s.net_ah, soc, s.charged_ah
            s.valley_raw_ah, s.valley_elapsed_s = s.raw_ah, s.elapsed_s
            s.low_v, s.low_at_ah, s.tail_v = block[LOW, k], s.net_ah, block[LOW, k]
            s.unloaded_low_v, s.has_discharge = block[LOW, k] - s.step_ohm * current_a, 1
            return k + 1, CHARGE_ENDED, began
        if s.phase == DISCHARGING and s.top_ah - s.net_ah > hysteresis_ah:
            s.has_discharge = 1
        if s.phase != CHARGING and s.net_ah - s.valley_ah > hysteresis_ah:
            return k + 1, TURNED, began
    return block.shape[1], MORE, began
