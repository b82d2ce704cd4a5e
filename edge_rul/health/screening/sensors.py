"""Marks what a faulty sensor sent, so that nothing measures with it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.cycles.counting import LONGEST_PAUSE_S
from edge_rul.health.event import Event, Moment
from edge_rul.health.screening.cell_voltages import CellScreening
from edge_rul.health.screening.current import CurrentScreening
from edge_rul.jit import kernel
from edge_rul.samples import Samples

_BLOCK_SAMPLES = 16384


@kernel()
def _elapsed_s(time_s: Array, last_time_s: float, elapsed_s: float) -> Array:
    """Seconds since the first reading, without the jumps of a clock that was set."""
    found = np.empty(len(time_s))
    for k in range(len(time_s)):
        if 0 < time_s[k] - last_time_s < LONGEST_PAUSE_S:
            elapsed_s += time_s[k] - last_time_s
        found[k], last_time_s = elapsed_s, time_s[k]
    return found


class Screening:
    """Attributes:
    events: The faults that last until the samples that `screen` gave last.
    is_current_faulty: In those samples.
    """

    def __init__(
        self,
        rated_ah: float | None,
        series_cells: int,
        current_gain: float,
        replaced_day: Callable[[Moment], float | None] = lambda now: None,
    ) -> None:
        """`replaced_day` is that of `PackOptions`."""
        self._replaced_day = replaced_day
        self._rated_ah, self._series_cells, self._gain = rated_ah, series_cells, current_gain
        self._cells, self._current = CellScreening(1), CurrentScreening()
        self.last = Moment(np.nan, 0.0)
        self.events: list[Event] = []
        self.is_current_faulty = False

    def forget(self) -> None:
        """The pack is another one, or its current is read another way."""
        self._cells, self._current = CellScreening(self._cells.cells), CurrentScreening()

    def screen(self, samples: Samples) -> Iterator[Samples]:
        """The samples in parts, with faulty cells as NaN. `events` change only between parts."""
        start = 0
        while start < len(samples):
            part, elapsed_s = self._with_sound_cells(samples[start : start + _BLOCK_SAMPLES])
            start += len(part)
            if part.cycle is not None:  # a cycler holds its current constant on purpose
                yield part
            else:
                yield from self._by_current(part, elapsed_s)
            self._note()

    def _note(self) -> None:
        self.events = [*self._current.events(), *self._cells.events()]
        self.is_current_faulty = self._current.is_faulty

    def _with_sound_cells(self, part: Samples) -> tuple[Samples, Array]:
        time_s = np.ascontiguousarray(part.time_s, np.float64)
        elapsed_s = _elapsed_s(time_s, *self.last)
        if part.cell_voltages_v is not None and part.cell_voltages_v.shape[1] > 1:
            cells_v = np.array(part.cell_voltages_v, np.float64, order="C")
            pack_v = np.array(part.voltage_v, np.float64)
            if cells_v.shape[1] != self._cells.cells:
                self._cells = CellScreening(cells_v.shape[1])
            count = self._cells.screen(time_s, elapsed_s, pack_v, cells_v)
            part = replace(part, voltage_v=pack_v, cell_voltages_v=cells_v)[:count]
        self.last = Moment(float(time_s[len(part) - 1]), float(elapsed_s[len(part) - 1]))
        return part, elapsed_s[: len(part)]

    def _by_current(self, part: Samples, elapsed_s: Array) -> Iterator[Samples]:
        block = np.full((6, len(part)), np.nan)
        cells = self._cells.cells if self._cells.cells > 1 else self._series_cells
        block[:4] = part.time_s, elapsed_s, part.current_a * self._gain, part.voltage_v / cells
        for row, column in enumerate((part.temperature_c, part.after_gap), 4):
            block[row] = np.nan if column is None else column
        start = 0
        while start < len(part):
            count = self._current.screen(np.ascontiguousarray(block[:, start:]), self._rated_ah)
            if count:
                yield part[start : start + count]
            start += count
            if start < len(part):
                kept = [event for event in self.events if event.kind != "current_sensor"]
                self.events = [*self._current.events(), *kept]
                self.is_current_faulty = self._current.is_faulty

    def snapshot(self) -> dict[str, Any]:
        return {
            "last": self.last,
            "cells": self._cells.snapshot(),
            "current": self._current.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.last, self._current = Moment(*snapshot["last"]), CurrentScreening(snapshot["current"])
        self._cells = CellScreening.from_snapshot(snapshot["cells"])
        self._note()
