"""Runs every check of the raw samples, and marks what a faulty sensor sent."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.cycles.counting import LONGEST_PAUSE_S
from edge_rul.health import readings
from edge_rul.health.event import Event, Moment
from edge_rul.health.events.charge_balance import ChargeBalance
from edge_rul.health.events.hazards import Hazards
from edge_rul.health.readings import ELAPSED_S, TIME_S, VOLTAGE_V
from edge_rul.health.screening.cell_voltages import CellScreening
from edge_rul.health.screening.current import CurrentScreening
from edge_rul.jit import kernel
from edge_rul.samples import Samples

_BLOCK_SAMPLES = 16384
# The checks in the order in which they read a sample. Hazards come first, as a reading that is too
# extreme to measure with is their evidence.
_HAZARDS, _CELLS, _CURRENT, _BALANCE = _CHECKS = range(4)


@kernel()
def _count_elapsed(block: Array, last_time_s: float, elapsed_s: float) -> None:
    """Seconds since the first reading, without the jumps of a clock that was set."""
    for row in block:
        if 0 < row[TIME_S] - last_time_s < LONGEST_PAUSE_S:
            elapsed_s += row[TIME_S] - last_time_s
        row[ELAPSED_S], last_time_s = elapsed_s, row[TIME_S]


class Screening:
    """Attributes:
    events: Those that last until the samples that `screen` gave last.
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
        self._rated_ah, self._series_cells = float(rated_ah or 0), series_cells
        self._gain, self._replaced_day = current_gain, replaced_day
        self._hazards, self._balance = Hazards(), ChargeBalance()
        self._cells, self._current = CellScreening(1), CurrentScreening()
        self._found: list[list[Event]] = [[] for _ in _CHECKS]
        self.last = Moment(np.nan, 0.0)
        self.events: list[Event] = []
        self.is_current_faulty = False

    def forget(self) -> None:
        """The pack is another one, or its current is read another way. Hazards stay."""
        self._cells, self._current = CellScreening(self._cells.cells), CurrentScreening()
        self._balance = ChargeBalance()

    def screen(self, samples: Samples) -> Iterator[Samples]:
        """The samples in parts, with faulty cells as NaN.

        `events` change only between parts. Each change is followed by an empty part, so that the
        caller sees the same changes however the samples are cut.
        """
        for start in range(0, len(samples), _BLOCK_SAMPLES):
            part = samples[start : start + _BLOCK_SAMPLES]
            block, cells_v = self._block(part), np.empty((len(part), 0))
            if part.cell_voltages_v is not None and part.cell_voltages_v.shape[1] > 1:
                cells_v = np.array(part.cell_voltages_v, np.float64, order="C")
                if cells_v.shape[1] != self._cells.cells:
                    self._cells = CellScreening(cells_v.shape[1])
                part = replace(part, voltage_v=block[:, VOLTAGE_V], cell_voltages_v=cells_v)
            # A cycler holds its current constant, and heats and drains its cells, on purpose.
            checks = list(_CHECKS) if part.cycle is None else [_CELLS]
            for rows in self._runs(checks, block, cells_v, 0, len(part)):
                if rows.stop > rows.start:
                    self.last = Moment(*block[rows.stop - 1, [TIME_S, ELAPSED_S]].tolist())
                yield part if rows.stop - rows.start == len(part) else part[rows]

    def _block(self, part: Samples) -> Array:
        block = np.full((len(part), readings.COLUMNS), np.nan)
        block[:, TIME_S], block[:, VOLTAGE_V] = part.time_s, part.voltage_v
        block[:, readings.CURRENT_A] = part.current_a * self._gain
        if part.temperature_c is not None:
            block[:, readings.TEMPERATURE_C] = part.temperature_c
        if part.after_gap is not None:
            block[:, readings.AFTER_GAP] = part.after_gap
        _count_elapsed(block, *self.last)
        return block

    def _runs(
        self, checks: list[int], block: Array, cells_v: Array, start: int, stop: int
    ) -> Iterator[slice]:
        """The first check reads up to a change of its events, and the others then catch up."""
        if not checks:
            yield slice(start, stop)
            return
        while start < stop:
            end = start + self._read(checks[0], block[start:stop], cells_v[start:stop])
            if end > start:
                yield from self._runs(checks[1:], block, cells_v, start, end)
            if self._publish(checks[0]):
                yield slice(end, end)
            start = end

    def _read(self, check: int, block: Array, cells_v: Array) -> int:
        """The count of samples that the check took. That of the cells mends them in place."""
        if check == _HAZARDS:
            day = self._replaced_day(Moment(*block[-1, [TIME_S, ELAPSED_S]].tolist()))
            if day is not None:
                if before := int(np.searchsorted(block[:, ELAPSED_S], 86400 * day)):
                    block, cells_v = block[:before], cells_v[:before]
                elif self._hazards.renew(day):
                    return 0
            return self._hazards.watch(block, cells_v, self._rated_ah)
        if check == _CELLS:
            return self._cells.screen(block, cells_v) if cells_v.shape[1] else len(block)
        if check == _CURRENT:
            cells = self._cells.cells if self._cells.cells > 1 else self._series_cells
            return self._current.screen(block, cells, self._rated_ah)
        return self._balance.count(block, self._rated_ah, self.is_current_faulty)

    def _publish(self, check: int) -> bool:
        """Takes that check's events into `events`. True if they have changed."""
        if check == _HAZARDS:
            found = self._hazards.events
        else:
            found = (self._cells, self._current, self._balance)[check - _CELLS].events()
        if found == self._found[check]:
            return False
        self._found[check] = found
        hazards, cells, current, balance = self._found
        if any(event.kind == "cell_failure" and event.is_problem for event in hazards):
            cells = []  # those readings are true, or burnt
        self.events, self.is_current_faulty = [*hazards, *current, *cells, *balance], bool(current)
        return True

    def snapshot(self) -> dict[str, Any]:
        return {
            "last": self.last,
            "cells": self._cells.snapshot(),
            "current": self._current.snapshot(),
            "hazards": self._hazards.snapshot(),
            "balance": self._balance.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """What a snapshot lacks starts afresh."""
        self.last, self._current = Moment(*snapshot["last"]), CurrentScreening(snapshot["current"])
        self._cells = CellScreening.from_snapshot(snapshot["cells"])
        if "hazards" in snapshot:
            self._hazards.restore(snapshot["hazards"])
            self._balance.restore(snapshot["balance"])
        for check in _CHECKS:
            self._publish(check)
