"""Finds series cells whose voltage reading is faulty, and leaves those readings out.

Each cell is held against the middle of the others. A reading is

- dead, if it is missing or outside 0.5 to 5 V while the others are plausible;
- stuck, if it has not changed for two hours in which the others moved by 40 mV;
- from a loose sense wire, if it and its neighbour have moved equally far in opposite directions;
- rescaled, if it has moved far, and the sum of the cells no longer gives the pack's voltage.

The last two are judged only in the middle of the OCV curve, as sound cells part at its ends.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.health.event import Event, Moment
from edge_rul.health.readings import ELAPSED_S, TIME_S, VOLTAGE_V
from edge_rul.health.screening.constants import CELLS, MIDDLE
from edge_rul.jit import kernel

SOUND, DEAD, STUCK, LOOSE, RESCALED = range(5)
# Rows of the state, with a column for each cell.
_LAST_V, _SAME_S, _LOWEST_V, _HIGHEST_V, _USUAL_V, _BAD_S, _BAD_SAMPLES, _CLEAN_S = range(8)
_BEGAN_TIME_S, _BEGAN_S, _FAULT, _ROWS = range(8, 12)
_TIME_S, _TOP_V, _USUAL_EXCESS_V = range(3)  # and the pack's
_REMEDY = "It is left out, and the other cells still measure the pack. Check"
_MESSAGES = {
    DEAD: "Cell {0} gives no plausible voltage. " + _REMEDY + " it with a meter, and its wires.",
    STUCK: "The reading of cell {0} is stuck. " + _REMEDY + " its sense wire and the BMS.",
    LOOSE: "Cells {0} and {1} read wrong by equal and opposite amounts, as when the sense wire "
    "between them is loose. They are left out, and the other cells still measure the pack. Check "
    "that wire.",
    RESCALED: "The reading of cell {0} does not add up to the pack's voltage. "
    + _REMEDY
    + " its sense wire and the BMS.",
}


@kernel(inline=True)
def _centre_v(cells_v: Array) -> tuple[float, float]:
    """The mean of the plausible cells without the highest and the lowest, and the sum of all."""
    count, total, low_v, high_v, sum_v = 0, 0.0, np.inf, -np.inf, 0.0
    for cell_v in cells_v:
        sum_v += cell_v
        if CELLS.lowest_v < cell_v < CELLS.highest_v:
            count, total = count + 1, total + cell_v
            low_v, high_v = min(low_v, cell_v), max(high_v, cell_v)
    if count > 2:
        return (total - low_v - high_v) / (count - 2), sum_v
    return (total / count if 2 * count >= len(cells_v) else np.nan), sum_v


@kernel()
def _loose_wire(moved_v: Array) -> int:
    """The lower of two neighbours that alone have moved, in opposite directions; or −1."""
    for cell in range(len(moved_v) - 1):
        size_v = min(abs(moved_v[cell]), abs(moved_v[cell + 1]))
        if (
            size_v > CELLS.loose_v
            and abs(moved_v[cell] + moved_v[cell + 1]) < CELLS.mismatch * size_v
        ):
            others = 0
            for other_v in moved_v:
                others += abs(other_v) > 2 * CELLS.mismatch * size_v
            if others == 2:
                return cell
    return -1


@kernel()
def _screen(state: Array, whole: Array, block: Array, cells_v: Array) -> int:
    """Mends the voltages in place. Returns after a sample that changed a fault."""
    time_s, elapsed_s, pack_v = block[:, TIME_S], block[:, ELAPSED_S], block[:, VOLTAGE_V]
    cells = cells_v.shape[1]
    moved_v = np.zeros(cells)
    for k in range(len(time_s)):
        step_s = time_s[k] - whole[_TIME_S]
        step_s = min(step_s, CELLS.longest_step_s) if step_s > 0 else 0.0
        whole[_TIME_S] = time_s[k]
        centre_v, sum_v = _centre_v(cells_v[k])
        if np.isnan(centre_v):
            continue
        whole[_TOP_V] = max(whole[_TOP_V], centre_v)
        in_middle = MIDDLE.lfp_low_v < centre_v < MIDDLE.lfp_high_v
        if whole[_TOP_V] > MIDDLE.layered_over_v:
            in_middle = centre_v > MIDDLE.layered_cells_low_v
        largest_v = 0.0
        for cell in range(cells):
            if in_middle and np.isnan(state[_USUAL_V, cell]):
                state[_USUAL_V, cell] = cells_v[k, cell] - centre_v
            moved_v[cell] = cells_v[k, cell] - centre_v - state[_USUAL_V, cell]
            if abs(moved_v[cell]) > largest_v:
                largest_v = abs(moved_v[cell])
        wire = _loose_wire(moved_v) if in_middle and cells > 2 and largest_v > CELLS.loose_v else -1
        if np.isnan(whole[_USUAL_EXCESS_V]):
            whole[_USUAL_EXCESS_V] = sum_v - pack_v[k]
        excess_v, has_changed, is_mended = sum_v - pack_v[k] - whole[_USUAL_EXCESS_V], False, False
        for cell in range(cells):
            cell_v, fault, needed_s = cells_v[k, cell], SOUND, CELLS.named_s
            if np.isnan(cell_v) and np.isnan(state[_LAST_V, cell]):
                continue  # a column that was never filled is no cell
            if cell_v != state[_LAST_V, cell] and not np.isnan(cell_v):
                state[_LAST_V, cell], state[_SAME_S, cell] = cell_v, 0.0
                state[_LOWEST_V, cell] = state[_HIGHEST_V, cell] = centre_v
            else:
                state[_SAME_S, cell] += step_s
                state[_LOWEST_V, cell] = min(state[_LOWEST_V, cell], centre_v)
                state[_HIGHEST_V, cell] = max(state[_HIGHEST_V, cell], centre_v)
            others_moved_v = state[_HIGHEST_V, cell] - state[_LOWEST_V, cell]
            if not CELLS.lowest_v < cell_v < CELLS.highest_v:
                fault, needed_s = DEAD, CELLS.missing_s if np.isnan(cell_v) else CELLS.named_s
            elif state[_SAME_S, cell] > CELLS.stuck_s and others_moved_v > CELLS.stuck_while_v:
                fault = STUCK
            elif wire >= 0 and 0 <= cell - wire <= 1:
                fault = LOOSE
            elif in_middle and abs(moved_v[cell]) > CELLS.rescaled_v:
                fault = RESCALED if abs(excess_v / moved_v[cell] - 1) < CELLS.mismatch else SOUND
            if fault != SOUND:
                if state[_BAD_SAMPLES, cell] == 0:
                    state[_BEGAN_TIME_S, cell], state[_BEGAN_S, cell] = time_s[k], elapsed_s[k]
                state[_BAD_S, cell] += step_s
                state[_BAD_SAMPLES, cell] += 1
                state[_CLEAN_S, cell] = 0
                lasts = state[_BAD_S, cell] >= needed_s
                if lasts and state[_BAD_SAMPLES, cell] >= CELLS.named_samples:
                    has_changed |= state[_FAULT, cell] == SOUND
                    state[_FAULT, cell] = state[_FAULT, cell] or fault
            elif state[_BAD_SAMPLES, cell]:
                state[_CLEAN_S, cell] += step_s
                if state[_FAULT, cell] == SOUND:
                    state[_BAD_S, cell] = max(state[_BAD_S, cell] - step_s * CELLS.glitch_share, 0)
                if state[_CLEAN_S, cell] > CELLS.over_s:
                    has_changed |= state[_FAULT, cell] != SOUND
                    state[_BAD_S, cell] = state[_BAD_SAMPLES, cell] = state[_FAULT, cell] = 0
            if fault != SOUND or state[_FAULT, cell] != SOUND:
                cells_v[k, cell], is_mended = np.nan, True
            elif in_middle:
                state[_USUAL_V, cell] += moved_v[cell] * step_s / CELLS.usual_s
        if not is_mended and not np.isnan(excess_v):
            whole[_USUAL_EXCESS_V] += excess_v * step_s / CELLS.usual_s
        elif is_mended and abs(pack_v[k] - sum_v) < abs(pack_v[k] - cells * centre_v):
            pack_v[k] = cells * centre_v  # the BMS adds up its cells, the faulty one too
        if has_changed:
            return k + 1
    return len(time_s)


class CellScreening:
    def __init__(self, cells: int) -> None:
        self.cells = cells
        self._state, self._whole = np.zeros((_ROWS, cells)), np.array([np.nan, 0.0, np.nan])
        self._state[[_LAST_V, _USUAL_V]] = np.nan

    def screen(self, block: Array, cells_v: Array) -> int:
        """Mends rows of `readings` in place until `events` change, and gives their count."""
        return _screen(self._state, self._whole, block, cells_v)

    def events(self) -> list[Event]:
        if not self._state[_FAULT].any():
            return []
        found, faults = [], self._state[_FAULT].astype(int).tolist()
        for cell, fault in enumerate(faults):
            if fault == SOUND:
                continue
            if fault == LOOSE:
                faults[cell + 1 : cell + 2] = [SOUND] * len(faults[cell + 1 : cell + 2])
            began = Moment(*self._state[[_BEGAN_TIME_S, _BEGAN_S], cell].tolist())
            message = _MESSAGES[fault].format(cell + 1, cell + 2)
            event = Event.at(began, "cell_sensor", message, cell + 1)
            found.append(replace(event, other_cell=cell + 2) if fault == LOOSE else event)
        return found

    def snapshot(self) -> dict[str, Any]:
        return {"cells": self.cells, "state": pack(self._state), "whole": pack(self._whole)}

    @classmethod
    def from_snapshot(cls, snapshot: dict[str, Any]) -> "CellScreening":
        screening = cls(snapshot["cells"])
        screening._state[:] = unpack(snapshot["state"]).reshape(_ROWS, -1)
        screening._whole[:] = unpack(snapshot["whole"])
        return screening
