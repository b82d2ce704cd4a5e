"""Finds a current reading that is dead, stuck or rescaled, by holding it against the voltage.

Under a constant current the voltage moves one way. So a reading that stays while the voltage goes
up and down is stuck. A reading that is multiplied by g makes the usual load g times as
large, and the resistance ΔV/ΔI 1/g times. A real change of resistance leaves the load alone.
"""

import math
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.event import Event, Moment
from edge_rul.health.limits import HIGHEST_CELL_V
from edge_rul.health.measurements.window import REFERENCE_C, RESISTANCE_PER_C
from edge_rul.jit import kernel

SOUND, STUCK, RESCALED = range(3)
_SAME_C_RATE, _SAME_OF_PEAK = 0.004, 0.01  # a reading within this has not changed
_SWING, _LEAST_SWINGS, _LEAST_S = 0.008, 4, 7200.0  # of the voltage, under one reading
# Past these, a current too small to be shown moves a cell's voltage.
_LFP_MIDDLE_V, _LAYERED_OVER_V, _LAYERED_MIDDLE_V = (3.15, 3.37), 3.75, 3.45
_GAP_S, _STEP_S, _STEP_C_RATE, _LEAST_STEPS = 3600.0, 310.0, 0.01, 10
_LEAST_FACTOR, _LEAST_MATCH, _SAME_C = 1.5, 0.6, 6.0
_USUAL_DAYS, _LEAST_USUAL_DAYS, _SUSPECT_DAYS = 10, 5, 2

_NAMES = (
    "time_s current_a voltage_v peak_a top_v fault began_time_s began_s "
    # The run of one reading: its value and start, and the voltage's turns in it.
    "held_a held_time_s held_s turn_v direction swings "
    # Today's steps of the current, and those of the usual day.
    "day_s day_time_s samples steps products squares sum_c drawn_a drawn_squares "
    "usual_days usual_log_ohm usual_log_a usual_c suspect_days ohm_change current_change factor"
).split()
STATE = np.dtype([(name, np.float64) for name in _NAMES])


@kernel()
def _end_day(state: Array) -> None:
    s = state[0]
    ohm, mean_c = s.products / s.squares, s.sum_c / s.samples
    ohm_change = np.log(abs(ohm)) - s.usual_log_ohm
    current_change = np.log(s.drawn_squares / s.drawn_a) - s.usual_log_a
    least_change = np.log(_LEAST_FACTOR) / (2 if s.suspect_days else 1)
    is_comparable = s.usual_days >= _LEAST_USUAL_DAYS and abs(mean_c - s.usual_c) < _SAME_C
    if (ohm < 0 or abs(ohm_change) > least_change) and (is_comparable or s.fault):
        if s.suspect_days == 0:
            s.began_time_s, s.began_s = s.day_time_s, s.day_s
        s.suspect_days += 1
        if s.suspect_days <= _USUAL_DAYS:  # the verdict then stands, whatever the use becomes
            s.ohm_change += (ohm_change - s.ohm_change) / s.suspect_days
            s.current_change += (current_change - s.current_change) / s.suspect_days
            is_matched = ohm < 0 or -s.current_change / s.ohm_change > _LEAST_MATCH
            s.fault = RESCALED if is_matched and s.suspect_days >= _SUSPECT_DAYS else SOUND
            s.factor = np.exp(-s.ohm_change) * np.sign(ohm)
        elif not s.fault:  # the pack itself has changed
            s.usual_days = s.suspect_days = 0
    elif ohm > 0:
        s.usual_days += 1
        s.fault, s.suspect_days, weight = SOUND, 0, 1 / min(s.usual_days, _USUAL_DAYS)
        s.usual_log_ohm += weight * ohm_change
        s.usual_log_a += weight * current_change
        s.usual_c += weight * (mean_c - s.usual_c)


@kernel()
def _screen(state: Array, block: Array, rated_ah: float) -> int:
    """Returns the first sample at which the fault is another; that one is not taken."""
    s = state[0]
    for k in range(block.shape[1]):
        time_s, elapsed_s, current_a, voltage_v = block[0, k], block[1, k], block[2, k], block[3, k]
        above_c = 0.0 if np.isnan(block[4, k]) else block[4, k] - REFERENCE_C
        same_a = _SAME_C_RATE * rated_ah or _SAME_OF_PEAK * s.peak_a
        has_changed = not abs(current_a - s.held_a) <= same_a
        fault = s.fault
        if s.fault == STUCK and has_changed:
            s.fault = s.swings = s.suspect_days = 0
        elif s.fault == SOUND and s.swings >= _LEAST_SWINGS and elapsed_s - s.held_s >= _LEAST_S:
            s.fault, s.began_time_s, s.began_s = STUCK, s.held_time_s, s.held_s
        elif elapsed_s - s.day_s >= 86400:
            if s.steps >= _LEAST_STEPS and s.products and s.drawn_a and s.fault != STUCK:
                _end_day(state)
            if s.steps >= _LEAST_STEPS or not s.steps:
                s.samples = s.steps = s.products = s.squares = s.sum_c = 0
                s.drawn_a = s.drawn_squares = 0
                s.day_s, s.day_time_s = elapsed_s, time_s
        if s.fault != fault:
            return k

        step_s, step_a = time_s - s.time_s, current_a - s.current_a
        s.peak_a, s.top_v = max(s.peak_a, abs(current_a)), max(s.top_v, voltage_v)
        low_v, high_v = _LFP_MIDDLE_V if s.top_v < _LAYERED_OVER_V else (_LAYERED_MIDDLE_V, np.inf)
        if not _LFP_MIDDLE_V[0] < s.top_v < HIGHEST_CELL_V:
            low_v, high_v = 0.0, np.inf
        middle_v = min(max(voltage_v, low_v), high_v)
        least_a = _STEP_C_RATE * (rated_ah or s.peak_a)
        if 0 < step_s <= _STEP_S and middle_v == voltage_v and low_v < s.voltage_v < high_v:
            step_v = (voltage_v - s.voltage_v) * np.exp(RESISTANCE_PER_C * above_c)
            s.samples, s.sum_c = s.samples + 1, s.sum_c + above_c
            s.products, s.squares = s.products + step_v * step_a, s.squares + step_a**2
            s.steps += abs(step_a) > least_a
        if current_a < 0:  # its mean by charge, which idle hours do not change
            s.drawn_a, s.drawn_squares = s.drawn_a - current_a, s.drawn_squares + current_a**2
        if has_changed:
            s.held_a, s.held_time_s, s.held_s, s.swings = current_a, time_s, elapsed_s, 0
        if has_changed or not 0 <= step_s <= _GAP_S or block[5, k] > 0:
            s.turn_v, s.direction = middle_v, 0
        elif (middle_v - s.turn_v) * s.direction > 0:
            s.turn_v = middle_v
        elif abs(middle_v - s.turn_v) > _SWING * middle_v:
            s.swings += s.direction != 0
            s.turn_v, s.direction = middle_v, np.sign(middle_v - s.turn_v)
        s.time_s, s.current_a, s.voltage_v = time_s, current_a, voltage_v
    return block.shape[1]


class CurrentScreening:
    def __init__(self, counters: dict[str, float] | None = None) -> None:
        self._state = np.zeros(1, STATE)
        self._state["held_a"] = self._state["time_s"] = np.nan
        for name, value in (counters or {}).items():
            self._state[name] = value

    @property
    def is_faulty(self) -> bool:
        return bool(self._state["fault"][0])

    def screen(self, block: Array, rated_ah: float | None) -> int:
        """Takes samples until `is_faulty` changes, and gives their count.

        The rows of `block` are time, seconds since the first reading, current, one cell's voltage
        where that is known and else the pack's, temperature, and whether a gap came before.
        """
        return _screen(self._state, block, float(rated_ah or 0))

    def events(self) -> list[Event]:
        state = self.snapshot()
        if state["fault"] == STUCK:
            message = (
                f"The current reads {state['held_a'] + 0.0:.3g} A all the time, while the voltage "
                "shows that the pack is in use. Nothing is measured until the sensor or its wiring "
                "is mended."
            )
        elif state["fault"] == RESCALED:
            factor = math.copysign(round(abs(state["factor"]), 1) or 0.1, state["factor"])
            message = (
                f"The current reads about {factor:g} times what the voltage shows. Nothing is "
                "measured until the sensor or its scale is mended. If the pack is another one, "
                "say so with --replaced."
            )
        else:
            return []
        return [
            Event.at(Moment(state["began_time_s"], state["began_s"]), "current_sensor", message)
        ]

    def snapshot(self) -> dict[str, Any]:
        return dict(zip(_NAMES, self._state[0].tolist(), strict=True))
