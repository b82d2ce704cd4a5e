"""Finds a pack that is far too hot, or a cell whose voltage has collapsed, in the raw samples.

Either ends the pack's life, so one sensor's jump is never enough. There are three witnesses:

- heat: 60 °C or more, and 20 °C over the pack's usual temperature;
- a cell that has fallen far under the median cell, and under its own last normal reading;
- the pack's voltage, which has fallen with that cell, or by itself at rest.

A cell has failed if the pack's voltage agrees. Heat with such a fall is overheating. Heat alone
is overheating only from 70 °C up, and if it climbed there as a mass does, in several readings.

Readers and links give NaN for what lies beyond any sensor's range. So a temperature that goes
missing while hot is still hot, and a lone cell that goes missing in the heat may have collapsed.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.health.event import FATAL_KINDS, Event, Moment
from edge_rul.health.events.constants import HAZARD
from edge_rul.health.readings import (
    CURRENT_A,
    ELAPSED_S,
    TEMPERATURE_C,
    TIME_S,
    VOLTAGE_V,
    restored,
    snapshot_of,
)
from edge_rul.jit import kernel

_UNKNOWN_AT_FIRST = "temperature_c usual_c climbed_from_c rest_v".split()
_ZERO_AT_FIRST = (
    "elapsed_s peak_a load_a rest_s rise_c rises doubted_until_s hot_since_s "
    # What the last temperature that was read showed, and when.
    "is_hot is_overheated heat_read_s "
    # The cells' sum less the pack's voltage: its usual mean and variance.
    "normal_samples excess_v excess_v2 "
    # Sums over the readings in a row with a collapsed cell.
    "cells_fall_v pack_fall_v"
).split()
STATE = np.dtype([(name, np.float64) for name in _UNKNOWN_AT_FIRST + _ZERO_AT_FIRST])
# One for each of `FATAL_KINDS`: the readings in a row that have shown it.
SIGN = np.dtype([(name, np.float64) for name in "samples time_s began_s is_named cell v".split()])
_OVERHEATING, _CELL_FAILURE = range(2)
_REMEDY = (
    "Stop using and charging the pack, keep people away from it, and have it taken out of service. "
    "This monitor protects nothing. Once the cells are replaced, say so with --replaced."
)


@kernel()
def _heat(state: Array, temperature_c: float, step_s: float, limit_c: float) -> tuple[bool, bool]:
    """Whether the pack has just become hot, and whether it has climbed past the limit."""
    s = state[0]
    if np.isnan(s.temperature_c):
        s.temperature_c = s.climbed_from_c = temperature_c
        s.usual_c = min(temperature_c, HAZARD.first_usual_c)
    weight = -np.expm1(-step_s / HAZARD.usual_s)
    s.usual_c += weight * (s.temperature_c - s.usual_c)
    s.climbed_from_c += weight * (s.temperature_c - s.climbed_from_c)
    rise_c, s.temperature_c = temperature_c - s.temperature_c, temperature_c
    if abs(rise_c) > HAZARD.jump_c and not 0 < rise_c < HAZARD.most_growth * s.rise_c:
        s.climbed_from_c, s.rises = temperature_c, 0
        if rise_c < 0 and step_s <= HAZARD.cooling_s:
            s.doubted_until_s = s.elapsed_s + HAZARD.doubted_s
    elif rise_c > 0:
        s.rises += 1
    s.rise_c = rise_c or s.rise_c
    if temperature_c < max(HAZARD.hot_c, s.usual_c + HAZARD.rise_c):
        s.hot_since_s = s.elapsed_s
        return False, False
    if s.elapsed_s < s.doubted_until_s:
        return False, False
    has_climbed = temperature_c >= max(limit_c, s.climbed_from_c + HAZARD.rise_c)
    is_new = s.elapsed_s - s.hot_since_s <= HAZARD.together_s + step_s
    return is_new, has_climbed and s.rises >= HAZARD.least_rises


@kernel()
def _has_fallen_at_rest(state: Array, pack_v: float, step_s: float, is_at_rest: bool) -> bool:
    s = state[0]
    s.rest_s = s.rest_s + step_s if is_at_rest else 0.0
    if s.rest_s < HAZARD.rest_s or step_s > HAZARD.together_s or np.isnan(s.rest_v):
        s.rest_v = pack_v
    fraction = pack_v / s.rest_v
    s.rest_v -= (pack_v - s.rest_v) * np.expm1(-step_s / HAZARD.rest_s)
    return bool(HAZARD.switched_off_fraction < fraction < HAZARD.rest_fraction)


@kernel(inline=True)
def _are_normal(state: Array, normal_v: Array, cells_v: Array, pack_v: float) -> bool:
    """Whether all cells are close together. It then learns how their sum and the pack differ."""
    s = state[0]
    sum_v, low_v, high_v, is_whole = 0.0, np.inf, 0.0, True
    for cell in range(len(cells_v)):
        if np.isnan(cells_v[cell]):
            is_whole &= np.isnan(normal_v[cell])
        else:
            sum_v += cells_v[cell]
            low_v, high_v = min(low_v, cells_v[cell]), max(high_v, cells_v[cell])
    if not low_v > HAZARD.normal_fraction * high_v:
        return False
    for cell in range(len(cells_v)):
        if not np.isnan(cells_v[cell]):
            normal_v[cell] = cells_v[cell]
    if is_whole and sum_v > 0 and pack_v > HAZARD.normal_fraction * sum_v:
        s.normal_samples = min(s.normal_samples + 1, HAZARD.usual_samples)
        apart_v = sum_v - pack_v - s.excess_v
        s.excess_v += apart_v / s.normal_samples
        s.excess_v2 += (apart_v * (sum_v - pack_v - s.excess_v) - s.excess_v2) / s.normal_samples
    return True


@kernel()
def _collapse(
    normal_v: Array, cells_v: Array, pack_v: float, is_hot: bool
) -> tuple[int, float, float]:
    """The lowest collapsed cell or −1, the fall of all such cells, and the pack voltage's fall."""
    read_v = np.sort(cells_v[~np.isnan(cells_v)])
    median_v, cells = read_v[len(read_v) // 2], len(cells_v)
    fraction = HAZARD.hot_fraction if is_hot else HAZARD.cool_fraction
    lowest, lowest_v, fall_v, count = -1, np.inf, 0.0, 0
    for cell in range(cells):
        cell_v, own_v = cells_v[cell], normal_v[cell]
        count += not (np.isnan(cell_v) and np.isnan(own_v))
        if cell_v > HAZARD.normal_fraction * median_v:
            normal_v[cell] = cell_v
        if not cell_v < fraction * median_v or cell_v >= fraction * own_v:
            continue
        # Without heat, it must not look like an open input, a loose wire or a wrong scale.
        risen_v = median_v + HAZARD.mismatch * (median_v - cell_v)
        is_loose = (
            cells_v[max(cell - 1, 0)] > risen_v or cells_v[min(cell + 1, cells - 1)] > risen_v
        )
        if is_hot or not (cell_v <= HAZARD.lowest_v or is_loose or np.isnan(own_v)):
            fall_v += median_v - cell_v
            if cell_v < lowest_v:
                lowest, lowest_v = cell, cell_v
    if pack_v > (count + 0.5) * median_v:  # the columns that were never filled are cells too
        count = cells
    return lowest, fall_v, count * median_v - pack_v


@kernel()
def _vanished(normal_v: Array, cells_v: Array, pack_v: float) -> tuple[int, float, float]:
    """As `_collapse`, for the one cell that has no reading any more."""
    gone, read_v = np.flatnonzero(np.isnan(cells_v) & ~np.isnan(normal_v)), cells_v[cells_v > 0]
    if len(gone) != 1 or not len(read_v):
        return -1, 0.0, 0.0
    median_v = np.sort(read_v)[len(read_v) // 2]
    return gone[0], median_v, (len(read_v) + 1) * median_v - pack_v


@kernel()
def _pack_agrees(state: Array, samples: float, is_hot: bool) -> bool:
    """Since the collapse began, so that the noise of one reading cannot confirm a bad sensor."""
    s = state[0]
    fraction = s.pack_fall_v / s.cells_fall_v
    is_sure = s.pack_fall_v / samples > HAZARD.sure_sigmas * np.sqrt(s.excess_v2)
    if is_hot:  # more cells may have gone than still give a reading
        return bool(is_sure and fraction > 1 - HAZARD.mismatch)
    return bool(is_sure and abs(fraction - 1) < HAZARD.mismatch)


@kernel()
def _watch(
    state: Array, signs: Array, normal_v: Array, block: Array, cells_v: Array, rated_ah: float
) -> int:
    """Returns after a sample that confirmed a hazard."""
    s, heat, failure = state[0], signs[_OVERHEATING], signs[_CELL_FAILURE]
    for k in range(len(block)):
        row = block[k]
        step_s, s.elapsed_s = row[ELAPSED_S] - s.elapsed_s, row[ELAPSED_S]
        current_a, pack_v, temperature_c = abs(row[CURRENT_A]), row[VOLTAGE_V], row[TEMPERATURE_C]
        s.peak_a = max(s.peak_a, current_a)
        s.load_a = max(s.load_a * (1 - min(step_s / HAZARD.load_s, 1)), current_a)
        scale_ah = rated_ah or s.peak_a or 1.0
        if temperature_c < HAZARD.sentinel_c:
            limit_c = HAZARD.overheated_c + HAZARD.load_c_per_c_rate * s.load_a / scale_ah
            limit_c = min(limit_c, HAZARD.highest_limit_c)
            s.is_hot, s.is_overheated = _heat(state, temperature_c, step_s, limit_c)
            s.heat_read_s = s.elapsed_s
        elif s.elapsed_s - s.heat_read_s > HAZARD.together_s:
            s.is_hot = s.is_overheated = 0
        is_hot, is_overheated = s.is_hot + s.is_overheated > 0, s.is_overheated > 0
        is_at_rest = current_a <= HAZARD.rest_c_rate * scale_ah
        has_failed = _has_fallen_at_rest(state, pack_v, step_s, is_at_rest) and is_hot

        cell, cells_fall_v, pack_fall_v = -1, 0.0, 0.0
        if cells_v.shape[1] and not _are_normal(state, normal_v, cells_v[k], pack_v):
            cell, cells_fall_v, pack_fall_v = _collapse(normal_v, cells_v[k], pack_v, is_hot)
        if cell < 0 and is_hot and cells_v.shape[1]:
            cell, cells_fall_v, pack_fall_v = _vanished(normal_v, cells_v[k], pack_v)
        is_shown = has_failed
        if cell >= 0:
            s.cells_fall_v += cells_fall_v
            s.pack_fall_v += pack_fall_v - s.excess_v
            has_failed |= _pack_agrees(state, failure.samples + 1, is_hot)
            is_shown = True
        else:
            s.cells_fall_v = s.pack_fall_v = 0.0
        is_overheated |= has_failed and is_hot

        if not heat.is_named:
            heat.v = s.temperature_c
        if not failure.is_named:
            failure.cell, failure.v = cell + 1, cells_v[k, cell] if cell >= 0 else pack_v
        is_new = _confirms(signs, _OVERHEATING, row, is_overheated, is_overheated)
        if _confirms(signs, _CELL_FAILURE, row, is_shown, has_failed) or is_new:
            return k + 1
    return len(block)


@kernel(inline=True)
def _confirms(signs: Array, kind: int, row: Array, is_shown: bool, is_agreed: bool) -> bool:
    sign = signs[kind]
    sign.samples = sign.samples + 1 if is_shown else 0
    if sign.is_named or not is_shown:
        return False
    if sign.samples == 1:
        sign.time_s, sign.began_s = row[TIME_S], row[ELAPSED_S]
    sign.is_named = is_agreed and row[ELAPSED_S] - sign.began_s >= HAZARD.confirmed_s
    return bool(sign.is_named)


def _message(kind: int, cell: int, value: float) -> str:
    if kind == _OVERHEATING:
        return f"The pack became far too hot, and read {value:.0f} °C. {_REMEDY}"
    if cell:
        level = "to nothing" if np.isnan(value) else f"to {value:.2f} V"
        found = f"Cell {cell} collapsed {level}, and the pack's voltage fell with it."
    else:
        found = f"The pack's voltage fell to {value:.4g} V at rest, as when a cell fails."
    return f"{found} {_REMEDY}"


class Hazards:
    """Attributes:
    events: They stay, and are resolved only by `renew`.
    """

    def __init__(self) -> None:
        self._state, self._signs = np.zeros(1, STATE), np.zeros(len(FATAL_KINDS), SIGN)
        for name in _UNKNOWN_AT_FIRST:
            self._state[name] = np.nan
        self._normal_v = np.zeros(0)
        self.events: list[Event] = []

    def watch(self, block: Array, cells_v: Array, rated_ah: float) -> int:
        """Takes rows of `readings` until `events` change, and gives their count."""
        if cells_v.shape[1] not in (0, len(self._normal_v)):
            self._normal_v = np.full(cells_v.shape[1], np.nan)
            self._state["normal_samples"] = 0
        count = _watch(self._state, self._signs, self._normal_v, block, cells_v, rated_ah)
        for number, (_, time_s, began_s, is_named, cell, value) in enumerate(self._signs.tolist()):
            kind = FATAL_KINDS[number]
            if is_named and not any(e.kind == kind and e.is_problem for e in self.events):
                message = _message(number, int(cell), value)
                event = Event.at(Moment(time_s, began_s), kind, message, int(cell) or None)
                self.events = [*self.events, event]
        return count

    def renew(self, day: float) -> bool:
        """The cells were replaced on that day. True if that has resolved an event."""
        is_over = (self._signs["is_named"] > 0) & (self._signs["began_s"] <= 86400 * day)
        if not is_over.any():
            return False
        self._signs[is_over] = 0
        self._state["cells_fall_v"] = self._state["pack_fall_v"] = 0
        kinds = [kind for kind, over in zip(FATAL_KINDS, is_over, strict=True) if over]
        self.events = [event.resolved() if event.kind in kinds else event for event in self.events]
        return True

    def snapshot(self) -> dict[str, Any]:
        return {
            "state": snapshot_of(self._state),
            "signs": snapshot_of(self._signs),
            "normal_v": pack(self._normal_v),
            "events": [asdict(event) for event in self.events],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._state = restored(self._state, snapshot["state"])
        self._signs = restored(self._signs, snapshot["signs"])
        self._normal_v = unpack(snapshot["normal_v"])
        self.events = [Event(**fields) for fields in snapshot["events"]]
