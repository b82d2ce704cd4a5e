"""Finds a current reading that is dead, stuck or rescaled, by holding it against the voltage.

Under a constant current the voltage moves one way. So a reading that stays while the voltage goes
up and down is stuck. A reading that is multiplied by g makes the usual load g times as
large, and the resistance ΔV/ΔI 1/g times. A real change of resistance leaves the load alone.

A day's resistance is √(ΣΔV² / ΣΔI²), over the steps of the current. Noise in either reading changes
it, and so does a voltage that is logged late. With ρ their correlation, the truth lies within a
factor of ρ of it, between the two regressions. Only a change beyond those bounds counts.
"""

import math
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health import readings
from edge_rul.health.event import Event, Moment
from edge_rul.health.limits import HIGHEST_CELL_V
from edge_rul.health.measurements.window import REFERENCE_C, RESISTANCE_PER_C
from edge_rul.health.screening.constants import CURRENT, MIDDLE
from edge_rul.jit import kernel

SOUND, STUCK, RESCALED = range(3)

_NAMES = (
    "time_s current_a voltage_v peak_a top_v fault began_time_s began_s "
    # The run of one reading: its value and start, and the voltage's turns in it.
    "held_a held_time_s held_s turn_v direction swings "
    # Today's steps of the current, and those of the usual day.
    "day_s day_time_s samples steps products squares voltage_squares sum_c drawn_a drawn_squares "
    "usual_days usual_log_ohm usual_log_a usual_doubt usual_c "
    "suspect_days ohm_change current_change factor"
).split()
STATE = np.dtype([(name, np.float64) for name in _NAMES])


@kernel()
def _end_day(state: Array) -> None:
    s = state[0]
    correlation = s.products / np.sqrt(s.squares * s.voltage_squares)
    if not CURRENT.least_correlation < abs(correlation) < np.inf:
        return
    log_ohm, doubt = np.log(s.voltage_squares / s.squares) / 2, -np.log(abs(correlation))
    ohm_change, mean_c = log_ohm - s.usual_log_ohm, s.sum_c / s.samples
    current_change = np.log(s.drawn_squares / s.drawn_a) - s.usual_log_a
    least_change = np.log(CURRENT.least_factor)
    if s.suspect_days and ohm_change * s.ohm_change > 0:
        least_change /= 2
    if not s.fault:
        least_change = max(least_change, doubt + s.usual_doubt + np.log(CURRENT.daily_factor))
    is_comparable = abs(mean_c - s.usual_c) < CURRENT.same_c
    is_comparable &= s.usual_days >= CURRENT.least_usual_days
    if (correlation < 0 or abs(ohm_change) > least_change) and (is_comparable or s.fault):
        if s.suspect_days == 0:
            s.began_time_s, s.began_s = s.day_time_s, s.day_s
        s.suspect_days += 1
        if s.suspect_days <= CURRENT.usual_days:  # the verdict then stands, whatever the use
            s.ohm_change += (ohm_change - s.ohm_change) / s.suspect_days
            s.current_change += (current_change - s.current_change) / s.suspect_days
            is_matched = -s.current_change / s.ohm_change > CURRENT.least_match
            is_matched &= abs(s.ohm_change) > np.log(CURRENT.least_factor)
            if not ((is_matched or correlation < 0) and s.suspect_days >= CURRENT.suspect_days):
                s.fault = SOUND
            elif not s.fault:
                s.fault, s.factor = RESCALED, np.exp(-s.ohm_change) * np.sign(correlation)
        elif not s.fault:  # the pack itself has changed
            s.usual_days = s.suspect_days = 0
    elif correlation > 0:
        s.usual_days += 1
        s.fault, s.suspect_days, weight = SOUND, 0, 1 / min(s.usual_days, CURRENT.usual_days)
        s.usual_log_ohm += weight * ohm_change
        s.usual_log_a += weight * current_change
        s.usual_doubt += weight * (doubt - s.usual_doubt)
        s.usual_c += weight * (mean_c - s.usual_c)


@kernel()
def _screen(state: Array, block: Array, cells: int, rated_ah: float) -> int:
    """Returns the first sample at which the fault is another; that one is not taken."""
    s = state[0]
    for k in range(len(block)):
        time_s, elapsed_s = block[k, readings.TIME_S], block[k, readings.ELAPSED_S]
        current_a, voltage_v = block[k, readings.CURRENT_A], block[k, readings.VOLTAGE_V] / cells
        temperature_c = block[k, readings.TEMPERATURE_C]
        above_c = 0.0 if np.isnan(temperature_c) else temperature_c - REFERENCE_C
        same_a = CURRENT.same_c_rate * rated_ah or CURRENT.same_of_peak * s.peak_a
        has_changed = not abs(current_a - s.held_a) <= same_a
        fault = s.fault
        if s.fault == STUCK and has_changed:
            s.fault = s.swings = s.suspect_days = 0
        elif (
            s.fault == SOUND
            and s.swings >= CURRENT.least_swings
            and elapsed_s - s.held_s >= CURRENT.stuck_s
        ):
            s.fault, s.began_time_s, s.began_s = STUCK, s.held_time_s, s.held_s
        elif elapsed_s - s.day_s >= 86400:
            if s.steps >= CURRENT.least_steps and s.products and s.drawn_a and s.fault != STUCK:
                _end_day(state)
            if s.steps >= CURRENT.least_steps or not s.steps:
                s.samples = s.steps = s.products = s.squares = s.sum_c = 0
                s.voltage_squares = s.drawn_a = s.drawn_squares = 0
                s.day_s, s.day_time_s = elapsed_s, time_s
        if s.fault != fault:
            return k

        step_s, step_a = time_s - s.time_s, current_a - s.current_a
        s.peak_a, s.top_v = max(s.peak_a, abs(current_a)), max(s.top_v, voltage_v)
        low_v, high_v = MIDDLE.lfp_low_v, MIDDLE.lfp_high_v
        if s.top_v >= MIDDLE.layered_over_v:
            low_v, high_v = MIDDLE.layered_low_v, np.inf
        if not MIDDLE.lfp_low_v < s.top_v < HIGHEST_CELL_V:
            low_v, high_v = 0.0, np.inf
        middle_v = min(max(voltage_v, low_v), high_v)
        least_a = CURRENT.step_c_rate * (rated_ah or s.peak_a)
        if 0 < step_s <= CURRENT.step_s and middle_v == voltage_v and low_v < s.voltage_v < high_v:
            step_v = (voltage_v - s.voltage_v) * np.exp(RESISTANCE_PER_C * above_c)
            s.samples, s.sum_c = s.samples + 1, s.sum_c + above_c
            if abs(step_a) > least_a:
                s.products, s.squares = s.products + step_v * step_a, s.squares + step_a**2
                s.voltage_squares, s.steps = s.voltage_squares + step_v**2, s.steps + 1
        if current_a < 0:  # its mean by charge, which idle hours do not change
            s.drawn_a, s.drawn_squares = s.drawn_a - current_a, s.drawn_squares + current_a**2
        if has_changed:
            s.held_a, s.held_time_s, s.held_s, s.swings = current_a, time_s, elapsed_s, 0
        if has_changed or not 0 <= step_s <= CURRENT.gap_s or block[k, readings.AFTER_GAP] > 0:
            s.turn_v, s.direction = middle_v, 0
        elif (middle_v - s.turn_v) * s.direction > 0:
            s.turn_v = middle_v
        elif abs(middle_v - s.turn_v) > CURRENT.swing * middle_v:
            s.swings += s.direction != 0
            s.turn_v, s.direction = middle_v, np.sign(middle_v - s.turn_v)
        s.time_s, s.current_a, s.voltage_v = time_s, current_a, voltage_v
    return len(block)


class CurrentScreening:
    def __init__(self, counters: dict[str, float] | None = None) -> None:
        self._state = np.zeros(1, STATE)
        self._state["held_a"] = self._state["time_s"] = np.nan
        for name, value in (counters or {}).items():
            self._state[name] = value
        if counters and "voltage_squares" not in counters:  # that day then says nothing
            self._state["voltage_squares"] = np.nan

    @property
    def is_faulty(self) -> bool:
        return bool(self._state["fault"][0])

    def screen(self, block: Array, series_cells: int, rated_ah: float) -> int:
        """Takes rows of `readings` until `is_faulty` changes, and gives their count."""
        return _screen(self._state, block, series_cells, rated_ah)

    def events(self) -> list[Event]:
        if not self.is_faulty:
            return []
        state = self.snapshot()
        if state["fault"] == STUCK:
            message = (
                f"The current reads {state['held_a'] + 0.0:.3g} A all the time, while the voltage "
                "shows that the pack is in use. Nothing is measured until the sensor or its wiring "
                "is mended."
            )
        else:
            factor = math.copysign(round(abs(state["factor"]), 1) or 0.1, state["factor"])
            message = (
                f"The current reads about {factor:g} times what the voltage shows. Nothing is "
                "measured until the sensor or its scale is mended. If the pack is another one, "
                "say so with --replaced."
            )
        return [
            Event.at(Moment(state["began_time_s"], state["began_s"]), "current_sensor", message)
        ]

    def snapshot(self) -> dict[str, Any]:
        return dict(zip(_NAMES, self._state[0].tolist(), strict=True))
