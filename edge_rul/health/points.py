"""Samples boiled down to points along the pack's charge, and its resistance from current steps.

A point is the mean over 1.5% of charge, a rest or two hours. With it go the current's recent
past, for relaxation and hysteresis, and how much charge may have been miscounted so far.
"""

from typing import Any

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.jit import kernel

WINDOW_POINTS = 700
WINDOW_S = 14 * 86400.0
# Columns of a point. The cells' voltages follow.
TIME, CHARGE, CURRENT, FAST, SLOW, BRANCH, TEMPERATURE, ACTIVE, DOUBT, SEGMENT, CELLS = range(11)
_FAST_S, _SLOW_S = 120.0, 1500.0
_BRANCH_SHARE = 0.05  # of capacity, to pass from one branch of the hysteresis to the other
_STEP_SHARE, _LONGEST_S, _REST_S = 0.015, 7200.0, 600.0
_COUNT_ERROR = 0.004  # over one full swing, besides gain and offset
_LOAD_STEP_SHARE, _LOAD_STEP_S = 0.06, 65.0
REFERENCE_C = 25.0
RESISTANCE_PER_C = 0.028  # it falls by this share for each degree, as at 20 kJ/mol

_NAMES = (
    "time_s current_a soc clock_s charge_ah fast_a slow_a branch active_h doubt_ah2 segment "
    "scale_ah lowest_ah highest_ah count samples since_s since_ah quiet began_s "
    "step_ohm step_squares steps"
).split()
STATE = np.dtype([(name, np.float64) for name in _NAMES])
_SUM, _LAST_V, _STEP_PRODUCTS = range(3)  # rows beside the state, each as wide as a point


@kernel()
def _emit(state: Array, rows: Array, points: Array) -> None:
    s = state[0]
    if s.samples:
        points[int(s.count)] = rows[_SUM] / s.samples
        s.count += 1
    rows[_SUM] = 0
    s.samples, s.since_s, s.since_ah = 0, s.clock_s, s.charge_ah


@kernel()
def _bridge(state: Array, step_s: float, current_a: float, soc: float, moved_v: float) -> None:
    """Carries the count over a gap, as far as anything vouches for it."""
    s = state[0]
    load_a = max(abs(current_a), abs(s.current_a))
    if 0 <= step_s < 900:
        s.charge_ah += (current_a + s.current_a) / 2 * step_s / 3600
        s.doubt_ah2 += (0.6 * load_a * step_s / 3600) ** 2
    elif abs(soc - s.soc) < 0.15:  # the gauge went on counting
        s.charge_ah += (soc - s.soc) * s.scale_ah * (abs(soc - s.soc) > 0.015)
        s.doubt_ah2 += ((0.004 + 0.3 * abs(soc - s.soc)) * s.scale_ah) ** 2
    elif np.isnan(soc) and load_a < 0.01 * s.scale_ah and abs(moved_v) < 0.003:
        s.doubt_ah2 += (0.01 * s.scale_ah) ** 2
    else:
        s.segment += 1
        s.branch, s.lowest_ah, s.highest_ah = 0, s.charge_ah, s.charge_ah
    pause_s = step_s if step_s >= 0 else np.inf
    s.fast_a *= np.exp(-pause_s / _FAST_S)
    s.slow_a *= np.exp(-pause_s / _SLOW_S)


@kernel()
def _weigh_step(state: Array, rows: Array, cells_v: Array, step_a: float, warmth_c: float) -> None:
    s = state[0]
    to_reference = np.exp(RESISTANCE_PER_C * warmth_c)
    moved_v = (cells_v - rows[_LAST_V, CELLS:]) * to_reference
    ohm = moved_v.mean() / step_a
    # A running median picks out the steps at a knee, where the voltage moves by itself.
    s.step_ohm = s.step_ohm * (1.03 if ohm > s.step_ohm else 0.97) if s.step_ohm > 0 else ohm
    if 0.4 * s.step_ohm < ohm < 2 * s.step_ohm:
        rows[_STEP_PRODUCTS, CELLS:] += moved_v * step_a
        s.step_squares += step_a**2
        s.steps += 1


@kernel()
def _gather(
    state: Array, rows: Array, points: Array, block: Array, cells_v: Array, start: int, rated: float
) -> int:
    """Takes samples until the window is full. `block` is time, current, charge, SOC, °C and gap."""
    s = state[0]
    for k in range(start, block.shape[1]):
        if s.count >= len(points) - 3 or s.clock_s - s.began_s > WINDOW_S:
            return k
        time_s, current_a, step_ah, soc, temperature_c, gap = block[:, k]
        step_s = time_s - s.time_s
        warmth_c = 0.0 if np.isnan(temperature_c) else temperature_c - REFERENCE_C
        s.scale_ah = rated or max(s.scale_ah, s.highest_ah - s.lowest_ah, abs(current_a) / 4, 1e-6)
        quiet = abs(current_a) < 0.005 * s.scale_ah
        if gap or (quiet != s.quiet and s.clock_s - s.since_s >= _REST_S):
            _emit(state, rows, points)
        if 0 < step_s < 365 * 86400:
            s.clock_s += step_s
        if gap:
            _bridge(state, step_s, current_a, soc, cells_v[k].mean() - rows[_LAST_V, CELLS:].mean())
        else:
            s.charge_ah += step_ah
            s.fast_a += (current_a - s.fast_a) * -np.expm1(-step_s / _FAST_S)
            s.slow_a += (current_a - s.slow_a) * -np.expm1(-step_s / _SLOW_S)
            turn = -np.expm1(-abs(step_ah) / (_BRANCH_SHARE * s.scale_ah))
            s.branch += (np.sign(step_ah) - s.branch) * turn
            s.active_h += (current_a != 0) * step_s / 3600  # many boards show small currents as 0
            step_a = current_a - s.current_a
            # Between samples the current may have done anything that its steps suggest.
            s.doubt_ah2 += _COUNT_ERROR**2 * s.scale_ah * abs(step_ah)
            s.doubt_ah2 += (0.2 * step_a * min(step_s, 300) / 3600) ** 2
            s.doubt_ah2 += (0.001 * s.scale_ah) ** 2 * step_s / 86400
            if step_s <= _LOAD_STEP_S and abs(step_a) > _LOAD_STEP_SHARE * s.scale_ah:
                if not np.isnan(cells_v[k].sum() + rows[_LAST_V, CELLS:].sum()):
                    _weigh_step(state, rows, cells_v[k], step_a, warmth_c)
        s.time_s, s.current_a, s.soc, s.quiet = time_s, current_a, soc, quiet
        s.lowest_ah, s.highest_ah = min(s.lowest_ah, s.charge_ah), max(s.highest_ah, s.charge_ah)
        rows[_LAST_V, CELLS:] = cells_v[k]
        if not np.isnan(cells_v[k].sum()):
            now = (
                *(s.clock_s, s.charge_ah, current_a, s.fast_a, s.slow_a, s.branch),
                *(warmth_c, s.active_h, s.doubt_ah2, s.segment),
            )
            for column in range(CELLS):
                rows[_SUM, column] += now[column]
            rows[_SUM, CELLS:] += cells_v[k]
            s.samples += 1
        far = abs(s.charge_ah - s.since_ah) >= _STEP_SHARE * s.scale_ah
        if far or s.clock_s - s.since_s >= _LONGEST_S:
            _emit(state, rows, points)
    return block.shape[1]


class Points:
    """One window of points, in constant memory."""

    def __init__(self, cells: int) -> None:
        self.cells = cells
        self._array = np.zeros(1, STATE)
        self._array["time_s"] = self._array["soc"] = np.nan
        self._rows = np.zeros((3, CELLS + cells))
        self._points = np.zeros((WINDOW_POINTS, CELLS + cells))

    @property
    def window(self) -> Array:
        return self._points[: int(self._array["count"][0])]

    @property
    def scale_ah(self) -> float:
        """The rating, or else the widest swing so far."""
        return float(self._array["scale_ah"][0])

    def gather(self, block: Array, cells_v: Array, start: int, rated_ah: float | None) -> int:
        """Returns the first sample not taken, as the window is full."""
        return _gather(
            self._array, self._rows, self._points, block, cells_v, start, rated_ah or 0.0
        )

    def resistances_ohm(self) -> tuple[Array, float]:
        """Each cell's at the reference temperature, and the count of steps behind them."""
        squares, steps = (float(self._array[name][0]) for name in ("step_squares", "steps"))
        return self._rows[_STEP_PRODUCTS, CELLS:] / (squares or np.nan), steps

    def clear(self, steps_kept: float = 0.6) -> None:
        """Starts the next window. Older current steps fade."""
        state = self._array
        state["count"], state["began_s"] = 0, state["clock_s"]
        state["step_squares"] *= steps_kept
        state["steps"] *= steps_kept
        self._rows[_STEP_PRODUCTS] *= steps_kept

    def snapshot(self) -> dict[str, Any]:
        """Without the window, which only grows and so is stored apart."""
        counters = {name: float(self._array[name][0]) for name in _NAMES}
        return {"cells": self.cells, "counters": counters, "rows": pack(self._rows)}

    @classmethod
    def from_snapshot(cls, snapshot: dict[str, Any], window: Array) -> "Points":
        points = cls(snapshot["cells"])
        for name, value in snapshot["counters"].items():
            points._array[name] = value
        points._rows[:] = unpack(snapshot["rows"]).reshape(3, -1)
        points._array["count"] = len(window)
        points._points[: len(window)] = window.reshape(len(window), CELLS + points.cells)
        return points
