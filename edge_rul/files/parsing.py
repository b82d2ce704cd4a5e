"""A table's recognised columns, parsed into arrays in our units."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.choosing import check_headers, choose
from edge_rul.files.columns import Column, units_of
from edge_rul.files.numbers import decimal_marks, holds_numbers, parse_numbers
from edge_rul.files.options import ReadOptions
from edge_rul.files.refusals import NotDataError
from edge_rul.files.sources import CURRENT_SOURCES
from edge_rul.files.table import Chunk, Table, plain_text
from edge_rul.files.text_column import categories
from edge_rul.files.times import TimeParser, day_text, is_clock_text

_TEXT_FIELDS = ("cell", "step", "state", "complete", "group", "chemistry", "age_known")
_EXACT_FIELDS = {"capacity_ah", "time_s", *(n for needs in CURRENT_SOURCES.values() for n in needs)}


@dataclass
class Parsed:
    """Text columns are codes into `labels`. `starts_s` is the first date under each format."""

    table: Table
    is_log: bool
    columns: dict[str, Column]
    values: dict[str, Array] = field(default_factory=dict)
    labels: dict[str, dict[str, int]] = field(default_factory=dict)
    starts_s: dict[str, float] = field(default_factory=dict)
    lines: Array = field(default_factory=lambda: np.empty(0, np.int32))
    dated_span: tuple[int, float] | None = None  # so many first rows took that long by their dates
    marks: dict[str, str] = field(default_factory=dict)  # each numeric column's decimal mark
    needs_whole: bool = False  # what was found in these rows would not hold for other parts
    time_forms: list[str] = field(default_factory=list)  # the formats that fit every time so far

    def place(self, name: str, row: int | None = None) -> str:
        line = "{}" if row is None else self.lines[row]
        return f"{self.table.name}, line {line}, column {self.columns[name].header!r}"


@lru_cache(maxsize=2048)
def _cell_units(name: str, column: Column) -> dict[str, float]:
    """The units that a value may carry, each with its scale to the column's own."""
    if name == "temperature_c":  # taken as they stand, and `units` tells °F from °C by the values
        return dict.fromkeys(units_of(name), 1.0)
    return {unit: scale / (column.scale or 1) for unit, scale in units_of(name).items()}


def _are_days_and_hours(days: Any, hours: Any) -> bool:
    """A date alone, beside a time of day."""
    are_days = all(isinstance(d, str) and ":" not in d for d in map(day_text, days[:200]))
    return are_days and all(re.match(r"\s*([01]?\d|2[0-3]):|$", str(text)) for text in hours[:200])


def _ends_s(values: Any, column: Column, options: ReadOptions) -> dict[str, tuple[float, float]]:
    """The first and last date under each possible format. Unreadable dates are no error."""
    ends: Sequence[Any] = [values[0], values[-1]]
    with suppress(ValueError, TypeError):
        first, last = (float(end) * (column.scale or 1) for end in ends)
        if first < 1e5:  # spreadsheets count days from 1899
            return {"": ((first - 25569) * 86400, (last - 25569) * 86400)}
        per_s = 1000 if first > 1e11 else 1
        return {"": (first / per_s, last / per_s)}
    for given in dict.fromkeys((options.time_format, None)):
        with suppress(EdgeRulError):
            parser = TimeParser("", given)
            parser.add(ends, [0, 0])
            dates = {f: s for f, s in parser.readings().items() if f != "duration" and s[0] <= s[1]}
            return {form.split()[0]: (float(s[0]), float(s[1])) for form, s in dates.items()}
    return {}


def _begin(table: Table, options: ReadOptions, first: Chunk) -> Parsed:
    """Chooses the columns, and their decimal marks, from the first rows."""
    is_log, columns = choose(table, options, first)
    raw = {name: first.columns[column.index] for name, column in columns.items()}
    for name in ("capacity_ah", "power_w", "reported_capacity_ah"):  # a log can do without these
        if is_log and "current_a" in raw and name in raw and not holds_numbers(raw[name]):
            del columns[name]
    numeric = [name for name in columns if name not in (*_TEXT_FIELDS, "date")]
    if is_log and _has_clock(columns, options, first):
        numeric.remove("time_s")
    marks: dict[str, str] = dict.fromkeys(numeric, options.decimal or ".")
    if not options.decimal:
        texts = {name: raw[name] for name in numeric if not isinstance(raw[name], np.ndarray)}
        marks.update(decimal_marks(table.name, texts, table.delimiter))
    return Parsed(table, is_log, columns, marks=marks)


def _has_clock(columns: dict[str, Column], options: ReadOptions, first: Chunk) -> bool:
    """Whether the times are text to be parsed, and not plain numbers."""
    has_format = bool(options.time_format) and "date" not in columns
    return has_format or is_clock_text(first.columns[columns["time_s"].index])


def _column_values(parsed: Parsed, name: str, chunk: Chunk) -> Array:
    column = parsed.columns[name]
    values = chunk.columns[column.index]
    if name in _TEXT_FIELDS:
        labels = parsed.labels.setdefault(name, {})
        texts, rows = categories(values)
        codes = [labels.setdefault(plain_text(text), len(labels)) for text in texts]
        return np.array(codes, np.int32)[rows]
    numbers = parse_numbers(
        values, parsed.marks[name], parsed.place(name), chunk.lines, _cell_units(name, column)
    )
    if column.scale not in (None, 1):
        numbers *= column.scale
    if column.offset:
        numbers += column.offset
    # Single precision is finer than any sensor, and halves a long log's memory.
    is_exact = not parsed.is_log or name in _EXACT_FIELDS or parsed.table.format == "recording"
    return numbers if is_exact else numbers.astype(np.float32)


def parse(table: Table, options: ReadOptions, like: Parsed | None = None) -> Parsed:
    """`like` is the part of the same table before this one, whose choices hold."""
    try:
        if (first := next(table.chunks, None)) is None:
            raise NotDataError(f"{table.name} has a header but no whole rows. Export it again.")
    except EdgeRulError:
        check_headers(table, options)  # a file that is no table of ours may have any rows
        raise
    if like:
        parsed = Parsed(table, like.is_log, dict(like.columns), marks=like.marks)
    else:
        parsed = _begin(table, options, first)
    columns, clock, days = parsed.columns, None, None
    if parsed.is_log and "time_s" not in parsed.marks:
        forms = like.time_forms if like else ()
        clock = TimeParser(parsed.place("time_s"), options.time_format, forms)
    if "date" in columns:
        dates = first.columns[columns["date"].index]
        if clock and _are_days_and_hours(dates, first.columns[columns["time_s"].index]):
            days = columns["date"]
        else:
            ends_s = _ends_s(dates, columns["date"], options)
            parsed.starts_s = {form: first_s for form, (first_s, _) in ends_s.items()}
            spans_s = [last_s - first_s for first_s, last_s in ends_s.values()]
            parsed.dated_span = (len(first.lines), min(spans_s)) if spans_s else None

    names = [name for name in columns if name in parsed.marks or name in _TEXT_FIELDS]
    parts: dict[str, list[Array]] = {name: [] for name in names}
    lines = []
    for chunk in chain([first], table.chunks):
        lines.append(np.asarray(chunk.lines, np.int32))
        if clock:
            stamps = chunk.columns[columns["time_s"].index]
            clock.add(stamps, lines[-1], chunk.columns[days.index] if days else None)
        for name in names:
            parts[name].append(_column_values(parsed, name, chunk))
    parsed.lines = np.concatenate(lines)
    parsed.values = {name: np.concatenate(parts.pop(name)) for name in names}
    if clock:
        columns["time_s"] = replace(columns["time_s"], scale=1.0)
        parsed.values["time_s"], parsed.time_forms = clock.seconds(), clock.forms
        if "date" not in columns or days:
            parsed.starts_s = {
                form.split()[0]: float(np.fmin.reduce(seconds))
                for form, seconds in clock.readings().items()
                if form != "duration"
            }
    return parsed
