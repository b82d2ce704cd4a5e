"""The first rows of a log, and what each of its columns could be by its values alone."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files import evidence
from edge_rul.files.columns import Column, units_of
from edge_rul.files.numbers import lenient_numbers
from edge_rul.files.options import ReadOptions
from edge_rul.files.table import Chunk, Table
from edge_rul.files.times import TimeParser, is_clock_text
from edge_rul.history import carried_forward
from edge_rul.samples import Samples

PROBE_ROWS, _PROBE_FIELDS = 20_000, 2_000_000
_CELL_RANGES = ((2.0, 4.5), (2000.0, 4500.0))  # in V and in mV
_EMPTY_OF_FULL, _LOWEST_V = 0.45, 0.5  # no battery's voltage falls further
_FEW = 3
_FIELDS = ("voltage_v", "current_a", "power_w", "soc", "temperature_c")
_UNITS = {unit: 1.0 for name in _FIELDS for unit in units_of(name)}  # a value may carry any


@dataclass
class Probe:
    """A column is parsed only when it is asked for."""

    parse: Callable[[Column], Array]
    clock: Callable[[], Array]
    _parsed: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def _order(self) -> tuple[Array, Array]:
        time_s = self.clock()
        rows = np.flatnonzero(~np.isnan(time_s))
        if np.sum(np.diff(time_s[rows]) < 0) > len(rows) / 5:
            rows = rows[np.argsort(time_s[rows], kind="stable")]
        return rows, time_s[rows]

    @property
    def time_s(self) -> Array:
        return self._order[1]

    def __getitem__(self, column: Column) -> Array:
        """In time order, each value held until the next."""
        if column.index not in self._parsed:
            values = self.parse(column)[self._order[0]]
            values[values == evidence.NO_READING] = np.nan
            self._parsed[column.index] = carried_forward(values)
        return self._parsed[column.index]

    def known(self, column: Column) -> Array:
        return self[column][~np.isnan(self[column])]

    def log(self, voltage_v: Array, current_a: Array) -> tuple[Samples, Array]:
        """With the rows that it is of."""
        rows = (voltage_v > 0) & ~np.isnan(current_a)
        return Samples(self.time_s[rows], voltage_v[rows], current_a[rows]), rows

    def is_idle(self, current_a: Array) -> Array:
        sizes_a = np.abs(np.nan_to_num(current_a))
        return np.asarray(sizes_a <= evidence.RESTING * sizes_a.max())

    def could_be_voltage(self, column: Column) -> bool:
        """Unlike the mains at a charger, the drop across a shunt, or a setting."""
        if np.mean((values := self.known(column)) > 0) <= 0.5:
            return False
        low, high = np.quantile(values[values > 0], [0.02, 0.98])
        is_in_range = low > _EMPTY_OF_FULL * high and high * (column.scale or 1) > _LOWEST_V
        return bool(is_in_range and (column.is_named or high > low))

    def could_flow(self, column: Column) -> bool:
        """A current eases or turns round at some time, unlike a voltage, and does not just grow."""
        sizes, steps = np.abs(values := self.known(column)), np.diff(values)
        eases = values.min() * values.max() <= 0 or sizes.min() < _EMPTY_OF_FULL * sizes.max()
        turns = steps.min(initial=0) < 0 < steps.max(initial=0)
        return bool(eases and (turns or 0 < np.count_nonzero(steps) <= _FEW))

    def is_one_cell(self, column: Column) -> bool:
        typical = np.median(values) if len(values := self.known(column)) else 0
        return any(low < typical < high for low, high in _CELL_RANGES)

    def is_cell_of(self, cell: Column, pack: Column) -> bool:
        rows = (self[cell] > 0) & (self[pack] > 0)
        if not (self.is_one_cell(cell) and rows.any() and np.ptp(cell_v := self[cell][rows])):
            return False
        counts = self[pack][rows] / cell_v
        follows = counts.std() * cell_v.mean() < self[pack][rows].std() / 2
        return bool(follows and np.median(counts) > 1.5)

    def cells_of(self, pack: Column, columns: list[Column]) -> list[Column]:
        """Those of the columns that add up to the pack's voltage, in any unit."""
        if len(cells := [column for column in columns if self.is_cell_of(column, pack)]) < 2:
            return []
        sum_v = np.nan_to_num(np.sum([self[column] for column in cells], axis=0))
        ratio = evidence.proportion(np.nan_to_num(self[pack]), sum_v, 0.01)
        return cells if evidence.is_power_of_ten(ratio, 0.01) else []

    def is_soc(self, column: Column, voltage: Column) -> bool:
        """Whether it is a percentage that is high where the voltage is."""
        rows = (self[voltage] > 0) & (self[column] >= 0) & (self[column] <= 105)
        soc, voltage_v = self[column][rows], self[voltage][rows]
        is_varied = rows.mean() > 0.5 and np.ptp(soc) > 0 and np.ptp(voltage_v) > 0
        return bool(is_varied and np.corrcoef(soc, voltage_v)[0, 1] > 0.4)

    def names_cells(self, column: Column) -> bool:
        """A "battery" may be a level or a voltage, which changes in the midst of a log."""
        changes = np.diff(values := self.known(column)) != 0
        if len(values) < len(self.time_s) or changes.sum() < _FEW:
            return True
        runs_on = evidence.is_unbroken(self.time_s) & (np.diff(self.time_s) > 0)
        return not (runs_on[changes].mean() > 0.9 and (changes.mean() < 0.5 or np.any(values % 1)))

    def has_counter_for_clock(self, current: Column) -> bool:
        """Whether the time stands still at rest, or keeps pace with the current."""
        steps, sizes = np.diff(self.time_s), np.abs(np.nan_to_num(self[current]))[1:]
        if (is_idle := self.is_idle(sizes)).sum() >= _FEW and np.mean(steps[is_idle] == 0) > 0.8:
            return True
        return bool(steps.std() and sizes.std() and np.corrcoef(steps, sizes)[0, 1] > 0.9)


def clock_values(table: Table, options: ReadOptions, parts: list[Any]) -> Array:
    if not is_clock_text(parts[0]):
        own = [lenient_numbers(part, options.decimal, table.delimiter, {}) for part in parts]
        return np.concatenate(own)
    with suppress(EdgeRulError):
        clock = TimeParser("", options.time_format)
        for part in parts:
            clock.add(part, np.arange(len(part)))
        return min(
            clock.readings().values(), key=lambda own: np.fmax.reduce(own) - np.fmin.reduce(own)
        )
    return np.full(sum(map(len, parts)), np.nan)


def first_chunks(table: Table, first: Chunk) -> Callable[[], list[Chunk]]:
    """They are read ahead only if they are asked for."""

    @cache
    def head() -> list[Chunk]:
        chunks, most_rows = [first], min(PROBE_ROWS, _PROBE_FIELDS // len(table.headers))
        while sum(len(c.lines) for c in chunks) < most_rows and (more := next(table.chunks, None)):
            chunks.append(more)
        table.chunks = chain(chunks[1:], table.chunks)
        return chunks

    return head


def probe_of(table: Table, options: ReadOptions, first: Chunk, clock: Column) -> Probe:
    head = first_chunks(table, first)

    def numbers(column: Column) -> Array:
        parts = (chunk.columns[column.index] for chunk in head())
        own = [lenient_numbers(part, options.decimal, table.delimiter, _UNITS) for part in parts]
        return np.concatenate(own)

    def times() -> Array:
        """In any unit. Where none can be read, parsing them in earnest will say why."""
        own = clock_values(table, options, [chunk.columns[clock.index] for chunk in head()])
        scale = 1 if is_clock_text(first.columns[clock.index]) else clock.scale or 1
        return np.arange(len(own), dtype=float) if np.isnan(own).all() else own * scale

    return Probe(numbers, times)
