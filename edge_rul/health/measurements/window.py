"""Samples averaged into a window of points, for the circuit fit, in constant memory.

A point is the mean over 2% of charge, 50 mV, a rest or two hours. The circuit is linear in the
current and its filtered copies, so it holds for such means as it does for samples. Each point
also has the variance of the coulomb count so far, which sparse samples and gaps add to.
"""

import math
from typing import Any

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.health.event import Moment
from edge_rul.health.measurements.constants import WINDOW
from edge_rul.jit import kernel

# Columns of a point. The cells' voltages follow from CELLS on.
ELAPSED_S, CHARGE_AH, CURRENT_A, FAST_RC_A, SLOW_RC_A, HYSTERESIS = range(6)
ABOVE_25_C, ACTIVE_H, COUNT_VARIANCE_AH2, SEGMENT, KINETIC_A, CELLS = range(6, 12)

FAST_RC_S = WINDOW.fast_rc_s
SLOW_RC_S = WINDOW.slow_rc_s
EXCHANGE_C_RATE = WINDOW.exchange_c_rate
HYSTERESIS_SOC = WINDOW.hysteresis_soc
REFERENCE_C = 25.0
RESISTANCE_PER_C = WINDOW.resistance_per_c
TYPICAL_V_PER_C_RATE = WINDOW.typical_v_per_c_rate

MAX_POINTS = 700
MIN_SWING = WINDOW.min_swing

_NAMES = (
    # The last sample, and the filters of its current.
    "time_s current_a soc mean_v elapsed_s charge_ah fast_rc_a slow_rc_a hysteresis active_h "
    "count_variance_ah2 segment scale_ah lowest_ah highest_ah top_v at_rest "
    # The point under way, and the window.
    "samples point_s point_ah point_v count began_s began_time_s window_low_ah window_high_ah "
    # Resistance from steps of the current: a running median, and the count of steps.
    "step_ohm steps"
).split()
STATE = np.dtype([(name, np.float64) for name in _NAMES])
# Rows beside the state, each as wide as a point.
_SUMS, _LAST_V, _STEP_PRODUCTS, _STEP_SQUARES = range(4)
ROWS = 4


@kernel()
def _mean_of_known(values: Array) -> float:
    total, count = 0.0, 0
    for value in values:
        if not np.isnan(value):
            total, count = total + value, count + 1
    return total / count if count else np.nan


@kernel()
def _end_point(state: Array, rows: Array, points: Array) -> None:
    s = state[0]
    for column in range(rows.shape[1]):
        if s.samples:
            points[int(s.count), column] = rows[_SUMS, column] / s.samples
        rows[_SUMS, column] = 0
    s.count += s.samples > 0
    s.samples, s.point_s, s.point_ah, s.point_v = 0, s.elapsed_s, s.charge_ah, np.nan


@kernel()
def _cross_gap(
    state: Array, step_s: float, current_a: float, soc: float, mean_v: float, ohm: float
) -> None:
    """Carries the count over a gap where something vouches for it, or starts a new segment."""
    s = state[0]
    larger_a = max(abs(current_a), abs(s.current_a))
    rests = min(abs(current_a), abs(s.current_a)) < 2 * WINDOW.rest_c_rate * s.scale_ah
    unloaded_change_v = abs(mean_v - s.mean_v - ohm * (current_a - s.current_a))
    relaxation_v = 0.015 + 1.5 * ohm * max(larger_a, abs(s.fast_rc_a))
    soc_change, pause_s = soc - s.soc, step_s if step_s >= 0 else np.inf
    if rests and unloaded_change_v < relaxation_v and not abs(soc_change) > 0.015:
        unseen_ah = min(0.3 * larger_a * pause_s / 3600, 0.02 * s.scale_ah) if larger_a else 0.0
        s.count_variance_ah2 += unseen_ah**2 + (0.004 * s.scale_ah) ** 2
    elif pause_s < WINDOW.short_gap_s:
        s.charge_ah += (current_a + s.current_a) / 2 * step_s / 3600
        s.count_variance_ah2 += (0.6 * larger_a * step_s / 3600) ** 2
    elif abs(soc_change) < 0.15:  # the gauge went on counting
        s.charge_ah += soc_change * s.scale_ah
        s.count_variance_ah2 += ((0.006 + 0.3 * abs(soc_change)) * s.scale_ah) ** 2
    else:
        s.segment += 1
        s.hysteresis, s.lowest_ah, s.highest_ah = 0, s.charge_ah, s.charge_ah
    # What flowed in the gap is unknown. Unless one end rests, half of today's current is a guess.
    unseen_a = 0.0 if rests else current_a / 2
    if not pause_s < np.inf:
        pause_s = np.inf
    s.fast_rc_a = unseen_a + (s.fast_rc_a - unseen_a) * np.exp(-pause_s / FAST_RC_S)
    s.slow_rc_a = unseen_a + (s.slow_rc_a - unseen_a) * np.exp(-pause_s / SLOW_RC_S)


@kernel()
def _count(state: Array, step_s: float, step_ah: float, current_a: float) -> None:
    s = state[0]
    s.charge_ah += step_ah
    mean_a = step_ah * 3600 / step_s if step_s > 0 else current_a
    s.fast_rc_a -= (mean_a - s.fast_rc_a) * np.expm1(-step_s / FAST_RC_S)
    s.slow_rc_a -= (mean_a - s.slow_rc_a) * np.expm1(-step_s / SLOW_RC_S)
    turned = -np.expm1(-abs(step_ah) / (HYSTERESIS_SOC * s.scale_ah))
    s.hysteresis += ((1.0 if step_ah > 0 else -1.0) - s.hysteresis) * turned
    s.active_h += (current_a != 0) * step_s / 3600  # many boards show small currents as 0
    s.count_variance_ah2 += WINDOW.count_std_per_swing**2 * s.scale_ah * abs(step_ah)
    s.count_variance_ah2 += (WINDOW.count_std_per_day * s.scale_ah) ** 2 * step_s / 86400
    # The current changed at an unknown moment between the samples.
    s.count_variance_ah2 += (0.25 * (current_a - s.current_a) * min(step_s, 900) / 3600) ** 2


@kernel()
def _measure_step(
    state: Array, rows: Array, cells_v: Array, step_v: float, step_a: float, to_25_c: float
) -> None:
    """Least squares of each cell's ΔV on ΔI."""
    s = state[0]
    ohm = step_v * to_25_c / step_a
    # The running median picks out the steps at either end, where the OCV moves by itself.
    s.step_ohm = s.step_ohm * (1.03 if ohm > s.step_ohm else 0.97) if s.step_ohm > 0 else ohm
    if 0.4 * s.step_ohm < ohm < 2 * s.step_ohm:
        s.steps += 1
        for cell in range(len(cells_v)):
            cell_step_v = cells_v[cell] - rows[_LAST_V, CELLS + cell]
            if not np.isnan(cell_step_v):
                rows[_STEP_PRODUCTS, CELLS + cell] += cell_step_v * to_25_c * step_a
                rows[_STEP_SQUARES, CELLS + cell] += step_a**2


@kernel()
def _is_complete(state: Array) -> bool:
    s = state[0]
    open_s = s.elapsed_s - s.began_s
    if s.count >= MAX_POINTS - 3 or open_s > WINDOW.longest_s:
        return True
    if s.window_high_ah - s.window_low_ah < MIN_SWING * s.scale_ah:
        return False
    is_at_top = s.mean_v > s.top_v - WINDOW.top_margin_v and s.current_a <= 0 and s.samples == 0
    return open_s > WINDOW.overdue_s or (
        is_at_top and (open_s > WINDOW.due_s or s.count > WINDOW.due_points)
    )


@kernel()
def _gather(
    state: Array, rows: Array, points: Array, block: Array, cells_v: Array, start: int, rated: float
) -> int:
    s = state[0]
    for k in range(start, block.shape[1]):
        if _is_complete(state):
            return k
        time_s, current_a, step_ah, soc = block[0, k], block[1, k], block[2, k], block[3, k]
        above_25_c = 0.0 if np.isnan(block[4, k]) else block[4, k] - REFERENCE_C
        is_after_gap, step_s, mean_v = block[5, k], time_s - s.time_s, _mean_of_known(cells_v[k])
        s.scale_ah = rated or max(s.scale_ah, s.highest_ah - s.lowest_ah, abs(current_a) / 4, 1e-6)
        to_25_c = np.exp(RESISTANCE_PER_C * above_25_c)
        ohm = (s.step_ohm if s.steps >= 3 else TYPICAL_V_PER_C_RATE / s.scale_ah) / to_25_c
        at_rest = abs(current_a) < WINDOW.rest_c_rate * s.scale_ah
        is_unmoved = s.highest_ah - s.lowest_ah < WINDOW.finest_soc / 4 * s.scale_ah
        # A rest anchors the fit, so it is not averaged with load. One at a segment's start counts
        # however short it is, as it began before the samples did.
        is_long = s.elapsed_s - s.point_s >= WINDOW.rest_s or (s.at_rest and is_unmoved)
        if is_after_gap or (at_rest != s.at_rest and is_long):
            _end_point(state, rows, points)
        if 0 < step_s < 365 * 86400:
            s.elapsed_s += step_s
            s.top_v -= WINDOW.top_forgets_v_per_s * step_s
        if np.isnan(s.began_time_s):
            s.began_time_s = time_s
        if is_after_gap or (np.isnan(s.mean_v) and s.count + s.samples == 0):
            _cross_gap(state, step_s, current_a, soc, mean_v, ohm)
            s.point_s = s.elapsed_s
        else:
            _count(state, step_s, step_ah, current_a)
            step_a = current_a - s.current_a
            if step_s <= WINDOW.load_step_s and abs(step_a) > WINDOW.load_step_c_rate * s.scale_ah:
                if not np.isnan(mean_v - s.mean_v):
                    _measure_step(state, rows, cells_v[k], mean_v - s.mean_v, step_a, to_25_c)
        s.time_s, s.current_a, s.soc, s.mean_v, s.at_rest = time_s, current_a, soc, mean_v, at_rest
        s.lowest_ah, s.highest_ah = min(s.lowest_ah, s.charge_ah), max(s.highest_ah, s.charge_ah)
        s.window_low_ah = min(s.window_low_ah, s.charge_ah)
        s.window_high_ah = max(s.window_high_ah, s.charge_ah)
        if current_a <= 0 and mean_v > s.top_v:
            s.top_v = mean_v
        for cell in range(cells_v.shape[1]):
            rows[_LAST_V, CELLS + cell] = cells_v[k, cell]
        if np.isnan(mean_v):
            continue
        exchange_a = EXCHANGE_C_RATE * s.scale_ah
        sums = rows[_SUMS]
        sums[ELAPSED_S] += s.elapsed_s
        sums[CHARGE_AH] += s.charge_ah
        sums[CURRENT_A] += current_a
        sums[FAST_RC_A] += s.fast_rc_a
        sums[SLOW_RC_A] += s.slow_rc_a
        sums[HYSTERESIS] += s.hysteresis
        sums[ABOVE_25_C] += above_25_c
        sums[ACTIVE_H] += s.active_h
        sums[COUNT_VARIANCE_AH2] += s.count_variance_ah2
        sums[SEGMENT] += s.segment
        sums[KINETIC_A] += exchange_a * np.arcsinh(current_a / exchange_a)
        for cell in range(cells_v.shape[1]):
            sums[CELLS + cell] += cells_v[k, cell]
        s.samples += 1
        unloaded_v = mean_v - ohm * current_a
        if np.isnan(s.point_v):
            s.point_v = unloaded_v
        moved = abs(s.charge_ah - s.point_ah) / s.scale_ah
        is_steep = moved >= WINDOW.finest_soc and abs(
            unloaded_v - s.point_v
        ) > WINDOW.point_v + abs(ohm * current_a)
        if moved >= WINDOW.point_soc or is_steep or s.elapsed_s - s.point_s >= WINDOW.point_s:
            _end_point(state, rows, points)
    return block.shape[1]


def moved_by_point_ah(charge_ah: Array, nominal_ah: float) -> Array:
    """Each point's weight. The count jumps where points were left out, and no point moved that."""
    moved_ah: Array = np.abs(np.gradient(charge_ah)).clip(1e-12, 5 * WINDOW.point_soc * nominal_ah)
    return moved_ah


def steady_inputs(c_rate: float, time_s: Array, temperature_c: float) -> Array:
    """The circuit's inputs at these times after a steady current began, from rest."""
    kinetic = EXCHANGE_C_RATE * np.arcsinh(c_rate / EXCHANGE_C_RATE)
    filtered = [-c_rate * np.expm1(-time_s / tau_s) for tau_s in (FAST_RC_S, SLOW_RC_S)]
    columns = c_rate, kinetic, *filtered, np.sign(c_rate), _or_zero(temperature_c - REFERENCE_C)
    return np.column_stack(np.broadcast_arrays(*columns))


def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value


class Window:
    """The window under way, and each cell's resistance from the steps of the current."""

    def __init__(self, cells: int, elapsed_s: float = 0.0, time_s: float = np.nan) -> None:
        self.cells = cells
        self._state = state = np.zeros(1, STATE)
        for name in ("soc", "mean_v", "point_v", "began_time_s"):
            state[name] = np.nan
        state["time_s"], state["elapsed_s"], state["began_s"] = time_s, elapsed_s, elapsed_s
        self._rows = np.zeros((ROWS, CELLS + cells))
        self._points = np.zeros((MAX_POINTS, CELLS + cells))

    def _value(self, name: str) -> float:
        return float(self._state[name][0])

    @property
    def points(self) -> Array:
        return self._points[: int(self._value("count"))]

    @property
    def scale_ah(self) -> float:
        """The rating, or else the widest swing of charge so far."""
        return self._value("scale_ah")

    @property
    def temperature_c(self) -> float:
        """Of the latest point."""
        return REFERENCE_C + float(self.points[-1:, ABOVE_25_C].sum())

    @property
    def now(self) -> Moment:
        return Moment(_or_zero(self._value("time_s")), self._value("elapsed_s"))

    @property
    def clock(self) -> tuple[float, float]:
        """The seconds since the first reading, and the last sample's time or NaN."""
        return self._value("elapsed_s"), self._value("time_s")

    @property
    def began(self) -> Moment:
        return Moment(_or_zero(self._value("began_time_s")), self._value("began_s"))

    def gather(self, block: Array, cells_v: Array, start: int, rated_ah: float | None) -> int:
        """Takes samples until the window is complete, and returns the first that it did not take.

        The rows of `block` are time, current, charge since the last sample, SOC, temperature, and
        whether a gap came before.
        """
        rated_ah = float(rated_ah or 0)
        return _gather(self._state, self._rows, self._points, block, cells_v, start, rated_ah)

    def end_point(self) -> None:
        _end_point(self._state, self._rows, self._points)

    def resistances_ohm(self) -> tuple[Array, float]:
        """Each cell's at 25 °C, NaN if unknown, and the count of steps behind them."""
        products, squares = self._rows[_STEP_PRODUCTS:, CELLS:]
        return products / np.where(squares > 0, squares, np.nan), self._value("steps")

    def start_anew(self, steps_kept: float = 0.25) -> None:
        """The next window begins with this one's last point. Older steps of the current fade."""
        state, points = self._state, self.points
        self._points[: len(points[-1:])] = points[-1:]
        state["count"], state["began_s"] = len(points[-1:]), state["elapsed_s"]
        state["began_time_s"] = state["time_s"]
        state["window_low_ah"] = state["window_high_ah"] = state["charge_ah"]
        state["steps"] *= steps_kept
        self._rows[_STEP_PRODUCTS:] *= steps_kept

    def snapshot(self) -> dict[str, Any]:
        """Without the points, which only grow and so are stored apart."""
        counters = {name: self._value(name) for name in _NAMES}
        return {"cells": self.cells, "counters": counters, "rows": pack(self._rows)}

    @classmethod
    def from_snapshot(cls, snapshot: dict[str, Any], points: Array) -> "Window":
        window = cls(snapshot["cells"])
        for name, value in snapshot["counters"].items():
            window._state[name] = value
        window._rows[:] = unpack(snapshot["rows"]).reshape(ROWS, -1)
        window._state["count"] = len(points)
        window._points[: len(points)] = points.reshape(len(points), CELLS + window.cells)
        return window
