"""A table's recognised columns, parsed into arrays in our units."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import chain
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.columns import Column, recognise, units_of
from edge_rul.files.formats import sensor_history
from edge_rul.files.numbers import decimal_marks, holds_numbers, parse_numbers
from edge_rul.files.options import ReadOptions
from edge_rul.files.table import Chunk, Table
from edge_rul.files.times import TimeParser
from edge_rul.history import CHANNELS, USE

_LOG_NEEDS = ("time_s", "voltage_v", "current_a")
_TABLE_NEEDS = ("cycle", "capacity_ah")
_LOG_USES = (
    "cell",
    "cycle",
    "step",
    "state",
    "soc",
    "temperature_c",
    "after_gap",
    "board_cycles",
    "nominal_ah",
)
_COUNTERS = ("charge_ah", "discharge_ah")
_CLOCKS = ("cycle", "age_cycles", "age_days")
_TABLE_USES = (
    *("cell", "group", "chemistry", "complete", "age_known", "soh", "capacity_error_ah"),
    *(*_CLOCKS, *_COUNTERS, *CHANNELS, *USE),
)
_TEXT_FIELDS = ("cell", "step", "state", "complete", "group", "chemistry", "age_known")
_MIDNIGHT, _SPREADSHEET_EPOCH = " 00:00:00", date(1899, 12, 30)
_EXACT_FIELDS = ("capacity_ah", "time_s", "current_a", *_COUNTERS)


class UnknownColumnsError(EdgeRulError):
    """A file has none of our columns, so in a folder it is probably not data at all."""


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

    def place(self, name: str, row: int | None = None) -> str:
        line = "{}" if row is None else self.lines[row]
        return f"{self.table.name}, line {line}, column {self.columns[name].header!r}"


def _one_row_per_cycle(found: dict[str, list[Column]], chunk: Chunk) -> bool:
    keys = [chunk.columns[found[name][0].index] for name in ("cell", *_CLOCKS) if name in found]
    return 1 < len(chunk.lines) == len(set(zip(*keys, strict=True)))


def _seen(table: Table) -> str:
    return ", ".join(map(repr, table.headers[:40]))[:800]


def _lacks(found: dict[str, list[Column]], needs: Sequence[str]) -> list[str]:
    serves = {"cycle": _CLOCKS, "capacity_ah": ("capacity_ah", "soh")}
    return [name for name in needs if not found.keys() & serves.get(name, (name,))]


def _is_unfit(name: str, values: Any) -> bool:
    """A header can mislead: a serial number is no voltage, and a test's number no time."""
    if not holds_numbers(values):
        return name != "time_s" or not _is_clock_text(values)
    first = {str(value).strip() for value in values[:2000]}
    return (
        len(values) > 20
        and len(first) == 1
        and (name == "time_s" or (name == "voltage_v" and first <= {"0", "0.0"}))
    )


def _find(table: Table, options: ReadOptions, chunk: Chunk | None) -> dict[str, list[Column]]:
    found, unfit = recognise(table.headers, options), set[int]()
    while chunk and (
        more := {
            column.index
            for name in set(_LOG_NEEDS) - options.columns.keys()
            for column in found.get(name, ())
            if _is_unfit(name, chunk.columns[column.index])
        }
    ):
        others = recognise(table.headers, options, unfit := unfit | more)
        if any(
            name in found and name not in others and (name != "time_s" or "date" not in others)
            for name in _LOG_NEEDS
        ):
            break  # with no other candidate, parsing it names the line and the value
        found = others
    for name in options.columns.keys() - found.keys():
        raise EdgeRulError(
            f"{table.name}: no column {options.columns[name]!r}. Found {_seen(table)}. "
            "Correct --column."
        )
    # A bare "capacity" beside a discharge capacity may be anything, unless we exported it.
    chosen = "capacity_ah" in options.columns or {"age_cycles", "capacity_ah"} <= found.keys()
    if "discharge_ah" in found and not chosen:
        found["capacity_ah"] = found["discharge_ah"]
    if "date" in found and "time_s" not in found:
        found["time_s"] = found.pop("date")
    if _lacks(found, _LOG_NEEDS) and _lacks(found, _TABLE_NEEDS):
        if len(found) <= 1 and sensor_history.lacks_only_times(table):
            raise UnknownColumnsError(
                f"{table.name} looks like a history of sensors, but has no column for the time of "
                "each row. Export it with its times, under last_changed or time."
            )
        electrical = "voltage_v" in found or "current_a" in found
        electrical |= any(re.search("volt|current", h, re.I) for h in table.headers)
        missing = _lacks(found, _LOG_NEEDS if electrical else _TABLE_NEEDS)
        raise (EdgeRulError if len(found) > 1 else UnknownColumnsError)(
            f"{table.name}: no column for {' or '.join(missing)}. Found {_seen(table)}. "
            "A table needs cycle, age_cycles or age_days, and capacity_ah or soh; "
            "a sample log needs time_s, voltage_v "
            f"and current_a. Name yours with --column {missing[0]}=HEADER."
        )
    return found


def _choose(
    table: Table, found: dict[str, list[Column]], chunk: Chunk
) -> tuple[bool, dict[str, Column]]:
    per_cycle = not _lacks(found, _TABLE_NEEDS) and _one_row_per_cycle(found, chunk)
    is_log = not _lacks(found, _LOG_NEEDS) and not per_cycle
    if is_log:
        wanted = [*_LOG_NEEDS, *_LOG_USES, "date", *(n for n in found if n.startswith("cell_"))]
        has_both = all(name in found for name in _COUNTERS)
        is_one_sided = any(name in found for name in _COUNTERS)
        wanted += _COUNTERS if has_both else () if is_one_sided else ["capacity_ah"]
    else:
        if "current_a" in found and "voltage_v" in found and not per_cycle:
            raise EdgeRulError(
                f"{table.name}: no column for time_s. Found {_seen(table)}. "
                "Name it with --column time_s=HEADER."
            )
        wanted = [*_TABLE_NEEDS, *_TABLE_USES]
    for name in (*_LOG_NEEDS, "cell", "cycle") if is_log else (*_TABLE_NEEDS, "cell"):
        if len(found.get(name, ())) > 1:
            raise EdgeRulError(
                f"{table.name}: {' and '.join(repr(c.header) for c in found[name])} could each be "
                f"{name}. Choose with --column {name}=HEADER, or by its place, as in "
                f"--column '{name}=#{found[name][0].index + 1}'."
            )
    return is_log, {name: found[name][0] for name in wanted if name in found}


def _is_clock_text(values: Any) -> bool:
    first = next((v.strip() for v in values if isinstance(v, str) and v.strip()), "")
    return ":" in first or first.count("/") == 2 or first[1:].count("-") == 2


def _cell_units(name: str, column: Column) -> dict[str, float]:
    return {unit: scale / (column.scale or 1) for unit, scale in units_of(name).items()}


def _day_text(day: Any) -> Any:
    """A spreadsheet's count of days as its date, and a workbook's midnight as its day."""
    text = str(day).strip().removesuffix(_MIDNIGHT)
    if match := re.fullmatch(r"([3-6]\d{4})(?:[.,]0*)?", text):
        return str(_SPREADSHEET_EPOCH + timedelta(int(match[1])))
    return text if isinstance(day, str) else day


def _are_days_and_hours(days: Any, hours: Any) -> bool:
    """A date alone, beside a time of day."""
    are_days = all(isinstance(d, str) and ":" not in d for d in map(_day_text, days[:200]))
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


def parse(table: Table, options: ReadOptions, like: Parsed | None = None) -> Parsed:
    """`like` is the part of the same table before this one, whose choices hold."""
    _find(table, options, None)
    if (first := next(table.chunks, None)) is None:
        raise EdgeRulError(f"{table.name} has a header but no whole rows. Export it again.")
    is_log, columns = (
        (like.is_log, dict(like.columns))
        if like
        else _choose(table, _find(table, options, first), first)
    )
    parsed = Parsed(table, is_log, columns)
    raw = {name: first.columns[column.index] for name, column in columns.items()}
    if is_log and "capacity_ah" in raw and not holds_numbers(raw["capacity_ah"]):
        del columns["capacity_ah"]
    names = [name for name in columns if name != "date"]
    clock = None
    if is_log and (
        _is_clock_text(raw["time_s"]) or (options.time_format and "date" not in columns)
    ):
        clock = TimeParser(parsed.place("time_s"), options.time_format)
        names.remove("time_s")
    has_days_apart = bool(
        clock and "date" in raw and _are_days_and_hours(raw["date"], raw["time_s"])
    )
    if "date" in raw and not has_days_apart:
        ends_s = _ends_s(raw["date"], columns["date"], options)
        parsed.starts_s = {form: first_s for form, (first_s, _) in ends_s.items()}
        spans_s = [last_s - first_s for first_s, last_s in ends_s.values()]
        parsed.dated_span = (len(first.lines), min(spans_s)) if spans_s else None
    texts = {
        n: raw[n] for n in names if n not in _TEXT_FIELDS and not isinstance(raw[n], np.ndarray)
    }
    marks = {name: table.wanted.get(columns[name].index) or "." for name in names}
    if not like:
        marks = {} if options.decimal else decimal_marks(table.name, texts, table.delimiter)

    table.wanted.update({column.index: None for column in columns.values()})
    numeric = (name for name in names if name not in _TEXT_FIELDS)
    table.wanted.update({columns[n].index: marks.get(n, options.decimal or ".") for n in numeric})
    parts: dict[str, list[Array]] = {name: [] for name in names}
    lines = []
    for chunk in chain([first], table.chunks):
        own = chunk.lines
        lines.append(
            np.arange(own.start, own.stop, dtype=np.int32)
            if isinstance(own, range)
            else np.array(own, np.int32)
        )
        if clock:
            stamps = chunk.columns[columns["time_s"].index]
            if has_days_apart:
                days = chunk.columns[columns["date"].index]
                stamps = [f"{_day_text(d)} {t}" for d, t in zip(days, stamps, strict=True)]
            clock.add(stamps, chunk.lines)
        for name in names:
            values = chunk.columns[columns[name].index]
            if name in _TEXT_FIELDS:
                labels = parsed.labels.setdefault(name, {})
                codes = {
                    v: labels.setdefault(str(v).strip(), len(labels))
                    for v in dict.fromkeys(values)
                    if v == v
                }
                blank = 0 if len(codes) == len(set(values)) else labels.setdefault("", len(labels))
                parts[name].append(np.array([codes.get(v, blank) for v in values], np.int32))
                continue
            numbers = parse_numbers(
                values,
                marks.get(name, options.decimal or "."),
                parsed.place(name),
                chunk.lines,
                _cell_units(name, columns[name]),
            )
            numbers *= columns[name].scale or 1
            # Single precision is finer than any sensor, and halves a long log's memory.
            exact = not is_log or name in _EXACT_FIELDS or table.format == "recording"
            parts[name].append(numbers if exact else numbers.astype(np.float32))
    parsed.lines = np.concatenate(lines)
    parsed.values = {name: np.concatenate(parts.pop(name)) for name in names}
    if clock:
        columns["time_s"] = replace(columns["time_s"], scale=1.0)
        parsed.values["time_s"] = clock.seconds()
        if "date" not in raw or has_days_apart:
            dates = clock.readings().items()
            parsed.starts_s = {
                f.split()[0]: float(np.nanmin(s)) for f, s in dates if f != "duration"
            }
    return parsed
