"""Histories in long form, as from Home Assistant, InfluxDB or an OBD app: a row per reading.

Each sensor has its own clock, and a value holds until its next row.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files import choosing, readings, sources
from edge_rul.files.columns import (
    HINTED,
    SENSOR,
    Column,
    candidates,
    guesses,
    recognise,
    scale_of,
    sensor_field,
    units_of,
    with_unit,
)
from edge_rul.files.numbers import MISSING, decimal_marks, lenient_numbers, parse_numbers
from edge_rul.files.options import ReadOptions
from edge_rul.files.probe import PROBE_ROWS, Probe
from edge_rul.files.refusals import NotDataError
from edge_rul.files.table import Chunk, Table, plain_text, table_from_columns
from edge_rul.files.text_column import categories, rows_of
from edge_rul.files.times import TimeParser, is_clock_text
from firmware_bridge.sensor_names import CHARGE_LEFT, could_be_percent, describe, quantity_of

FORMAT = "sensor history"
LONG_FORM = "a row per reading"  # until it is pivoted
_NAMES = (
    "entity_id _field field sensor metric name _measurement pid parameter signal variable tag key "
    "item topic channel sensor_id sensor_name entity measurement quantity label path code"
).split()
_VALUES = choosing.BARE_VALUES
_TIMES = (
    "last_changed last_updated _time time timestamp start datetime date seconds time_s time_(s) "
    "created_at ts time_stamp"
).split()
_UNITS = ("unit_of_measurement", "unit", "units", "_measurement")
_OF_ROWS = ("time_s", "date", "cell", "cycle", "step")  # of a table's rows, and no sensors
_SCALED = ("voltage_v", "current_a", "power_w", "soc")
_HOUR_S = 3600.0
_IS_CHARGING = re.compile(r"binary_sensor\..*charging")
_SAME_S = 2.0  # rows this close are one reading of the board
_LONGEST_HOLD_S = 2 * 3600.0  # a current that stays exactly the same for longer is a dead link


def _column(headers: Sequence[str], names: Sequence[str]) -> int | None:
    folded = [header.strip().casefold().replace(" ", "_") for header in headers]
    return next((folded.index(name) for name in names if name in folded), None)


def header_row(rows: Sequence[Sequence[str]]) -> int | None:
    for index, row in enumerate(rows[:20]):
        if None not in (_column(row, names) for names in (_NAMES, _VALUES, _TIMES)):
            return None if any(sensor_field(header) == "current_a" for header in row) else index
    return None


def refuse_without_times(name: str, head: Sequence[Sequence[str]]) -> None:
    for row in head[:1]:
        if [_column(row, own) is None for own in (_NAMES, _VALUES, _TIMES)] == [False, False, True]:
            raise NotDataError(
                f"{name} looks like a history of sensors, but has no column for the time of each "
                "row. Export it with its times, under last_changed or time."
            )


@dataclass
class _Series:
    """One sensor's changes in time order. Its values are text if it is a status."""

    time_s: Array
    values: Array
    unit: str


def _is_status(sensor: str, options: ReadOptions) -> bool:
    is_named_so = sensor_field(sensor) == "state" or bool(_IS_CHARGING.fullmatch(sensor))
    return is_named_so or sensor == options.columns.get("state")


def _could_be_of_use(sensor: str, options: ReadOptions) -> bool:
    is_known = bool(quantity_of(sensor)) or _is_status(sensor, options)
    is_hinted = any(prior >= HINTED for name, prior in guesses(sensor).items() if name != "time_s")
    return is_known or is_hinted or bool(recognise([sensor], options))


class _Reader:
    """Gathers the rows of each sensor that could be of use."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table, self._options = table, options
        self._name_at, self._value_at, self._time_at = (
            _column(table.headers, names) or 0 for names in (_NAMES, _VALUES, _TIMES)
        )
        self._unit_at = _column(table.headers, _UNITS)
        self._clock = TimeParser(self._place(self._time_at), options.time_format)
        self._stamps: list[Array] = []  # where times are numbers
        self._count = 0
        self._mark: str | None = options.decimal
        self._rows: defaultdict[str, list[Array]] = defaultdict(list)
        self._values: defaultdict[str, list[Array]] = defaultdict(list)
        self._units: dict[str, str] = {}
        self.sensors: dict[str, None] = {}  # all of them, in their order

    def _place(self, column: int) -> str:
        return f"{self._table.name}, line {{}}, column {self._table.headers[column]!r}"

    def _parse(self, sensor: str, texts: Any, lines: Any) -> Array:
        if _is_status(sensor, self._options):
            labels, codes = categories(texts)
            known = ["" if label.casefold() in MISSING else label for label in labels]
            return np.array(known, object)[codes]
        field, named = sensor_field(sensor), describe(sensor)
        may_carry_units = field in _SCALED and named is not None and not named.unit
        units = units_of(field) if field and may_carry_units else {}  # as Grafana writes them
        try:
            return parse_numbers(
                texts, self._mark or ".", self._place(self._value_at), lines, units
            )
        except EdgeRulError:
            if quantity_of(sensor) or sensor in self._options.columns.values():
                raise
            return lenient_numbers(texts, self._mark, "", {})  # its name was only a hint

    def _find_mark(self, values: Any) -> None:
        texts = [text for text in categories(values)[0] if "." in text or "," in text]
        if texts:
            self._mark = decimal_marks(self._table.name, {"": texts}, self._table.delimiter)[""]

    def add(self, chunk: Chunk) -> None:
        sensors, codes = categories(chunk.columns[self._name_at])
        sensors = [plain_text(name) for name in sensors]
        for code, row in enumerate(np.unique(codes, return_index=True)[1].tolist()):
            if self._unit_at is not None and not _could_be_of_use(sensors[code], self._options):
                # A name in any language may be a voltage or a current by its unit.
                sensors[code] = with_unit(sensors[code], chunk.columns[self._unit_at][row])
        self.sensors.update(dict.fromkeys(sensors))
        useful = np.array([_could_be_of_use(name, self._options) for name in sensors])
        if not len(rows := np.flatnonzero(useful[codes])):
            return
        lines: Any = np.asarray(chunk.lines)[rows]
        times = rows_of(chunk.columns[self._time_at], rows)
        if (digits := times[0].partition(".")[0]).isdecimal() and len(digits) >= 9:
            # Since 1970, in seconds or down to nanoseconds.
            numbers = parse_numbers(times, ".", self._place(self._time_at), lines)
            self._stamps.append(numbers / 1000 ** ((len(digits) - 9) // 3))
        elif not (is_clock_text(times) or self._options.time_format):
            scale = scale_of("time_s", self._options.units.get("time_s", "s"))
            self._stamps.append(scale * lenient_numbers(times, None, self._table.delimiter, {}))
        else:
            self._clock.add(times, lines)
        if not self._mark:
            self._find_mark(rows_of(chunk.columns[self._value_at], rows))
        codes = codes[rows]
        for code in np.flatnonzero(useful).tolist():
            sensor, own = sensors[code], np.flatnonzero(codes == code)
            texts = rows_of(chunk.columns[self._value_at], rows[own])
            self._values[sensor].append(self._parse(sensor, texts, lines[own]))
            self._rows[sensor].append((self._count + own).astype(np.int32))
            if self._unit_at is not None:
                self._units.setdefault(sensor, chunk.columns[self._unit_at][rows[own[0]]])
        self._count += len(rows)

    def series(self) -> dict[str, _Series]:
        if not self.sensors:
            raise NotDataError(f"{self._table.name} has a header but no rows. Export it again.")
        if not self._count:
            return {}
        time_s = np.concatenate(self._stamps) if self._stamps else self._clock.seconds()
        if np.isnan(time_s).all():
            raise EdgeRulError(f"{self._table.name}: no row has a time. Export it with its times.")
        found = {}
        for sensor, parts in self._rows.items():
            own_s, values = time_s[np.concatenate(parts)], np.concatenate(self._values.pop(sensor))
            order = np.argsort(own_s, kind="stable")[: np.sum(~np.isnan(own_s))]
            if len(order):
                found[sensor] = _Series(own_s[order], values[order], self._units.get(sensor, ""))
        return found


def _merged(one: _Series, other: _Series) -> _Series:
    """Of two downloads of one sensor, which may overlap."""
    time_s, rows = np.unique(np.r_[one.time_s, other.time_s], return_index=True)
    return _Series(time_s, np.r_[one.values, other.values][rows], one.unit)


def _held(own: _Series, time_s: Array, unknown: Any = np.nan) -> Array:
    rows = np.searchsorted(own.time_s, time_s, side="right") - 1
    return np.where(rows >= 0, own.values[rows], unknown)


def _choose(table: Table, series: dict[str, _Series], options: ReadOptions) -> dict[str, str]:
    """Each field's sensor. They are tried like the columns of a table."""
    for field, sensor in options.columns.items():
        if sensor not in series:
            raise EdgeRulError(
                f"{table.name}: no sensor for {field} is {sensor!r}. Correct --column."
            )
    names = list(series)
    found = candidates(names, choosing.as_meant(table, options))
    found = {field: own for field, own in found.items() if field not in _OF_ROWS}

    def numbers(column: Column) -> Array:
        own = series[names[column.index]]
        return np.full(len(clock()), np.nan) if own.values.dtype == object else _held(own, clock())

    @cache
    def clock() -> Array:
        main = [
            c for n in ("voltage_v", *sources.current_columns(found)) for c in found.get(n, [])[:1]
        ]
        clocks = [series[column.header].time_s for column in main]
        return _reading_times(clocks or [own.time_s for own in series.values()])[:PROBE_ROWS]

    probe = Probe(numbers, clock)
    chosen = readings.voltage_and_current(table.name, names, found, probe)
    if sources.lacking(["time_s", *chosen, *sources.series_cells(found)]):
        with_time = {**chosen, "time_s": Column(-1, "", None)}
        raise choosing.missing_columns(table, found, with_time, probe)
    chosen.pop("capacity_ah", None)
    voltage = (chosen.get("voltage_v") or found[sources.series_cells(found)[0]][0]).header
    for index, (sensor, own) in enumerate(series.items()):  # vague names, settled by their company
        if quantity_of(sensor) == CHARGE_LEFT and "soc" not in found:
            if could_be_percent(own.values[~np.isnan(own.values)]):
                found["soc"] = [Column(index, sensor, None, prior=SENSOR)]
        elif _IS_CHARGING.fullmatch(sensor) and "state" not in found:
            if f"binary_{voltage}".startswith(re.sub("(?:is_|dis)?charging$", "", sensor)):
                found["state"] = [Column(index, sensor, None, prior=SENSOR)]
    columns = choosing.log_columns(table, found, chosen, probe)
    choosing.note_choices(table, columns, found, str)
    return {field: column.header for field, column in columns.items()}


def _reading_times(clocks: list[Array]) -> Array:
    """The end of each burst of changes, by when all sensors have their new value."""
    time_s = np.unique(np.concatenate(clocks))
    usual_s = min(np.median(np.diff(own_s, append=np.inf)) for own_s in clocks)
    return time_s[np.diff(time_s, append=np.inf) > min(_SAME_S, usual_s / 2)]


def _hourly_means(time_s: Array) -> Array:
    """Home Assistant keeps only a mean per hour of its older data, stamped exactly on the hour."""
    on_the_hour = time_s % _HOUR_S == 0
    pairs = on_the_hour[1:] & on_the_hour[:-1]
    return np.r_[pairs, False] | np.r_[False, pairs]


def in_long_form(table: Table, file: str, options: ReadOptions) -> Table:
    """A table with a column for each sensor, as one with a row for each reading.

    A lone column that is just called "value" is named after its file.
    """
    if table.format == LONG_FORM:
        return table
    chunks = list(table.chunks)
    clock = choosing.time_column(table, options, candidates(table.headers, options), chunks[0])
    assert clock is not None
    names = {i: h for i, h in enumerate(table.headers) if i != clock.index}
    names = {i: file if h.casefold() in choosing.BARE_VALUES else h for i, h in names.items()}
    rows = (
        Chunk(own.lines, [[name] * len(own.lines), own.columns[index], own.columns[clock.index]])
        for own in chunks
        for index, name in names.items()
    )
    return replace(table, headers=["sensor", "value", "time"], chunks=rows)


def pivoted(tables: Sequence[Table], options: ReadOptions) -> Table:
    """The sensors of one or more histories, as a table with a column for each that is used."""
    series: dict[str, _Series] = {}
    sensors: dict[str, None] = {}
    for own in tables:
        reader = _Reader(own, options)
        for chunk in own.chunks:
            reader.add(chunk)
        sensors |= reader.sensors
        for sensor, part in reader.series().items():
            series[sensor] = _merged(series[sensor], part) if sensor in series else part
    table = replace(tables[0], headers=list(series or sensors), format=FORMAT)
    if not series:
        raise choosing.missing_columns(table, {}, {"time_s": Column(-1, "", None)}, None)
    chosen = _choose(table, series, options)
    flows = sources.current_columns(chosen)
    needed = [*sources.voltage_columns(chosen), *flows]
    time_s = _reading_times([series[chosen[field]].time_s for field in needed])
    columns = {"time_s": time_s}
    for field, sensor in chosen.items():
        slack_s = 0 if field in needed else _SAME_S / 2
        columns[field] = _held(series[sensor], time_s + slack_s, "" if field == "state" else np.nan)
    # What was held until a sensor went silent still counts up to that moment.
    silent = np.isnan(sum(columns[field] for field in needed))
    lost = np.flatnonzero(silent[1:]) + 1
    for field in needed:
        columns[field][lost] = columns[field][lost - 1]
    for field in flows:  # with one direction unread, the other is not the net flow
        columns[field][np.r_[silent[0], silent[1:] & silent[:-1]]] = np.nan
    was_flowing = np.r_[True, sum(np.abs(columns[field][:-1]) for field in flows) != 0]
    is_dead = (np.diff(time_s, prepend=time_s[0]) > _LONGEST_HOLD_S) & was_flowing
    columns["after_gap"] = 1.0 * (np.r_[True, silent[:-1]] | is_dead)
    if (is_mean := _hourly_means(time_s)).any():
        columns["is_mean"] = 1.0 * is_mean
    headers = {field: with_unit(sensor, series[sensor].unit) for field, sensor in chosen.items()}
    headers = {field: headers.get(field, field) for field in columns}
    pivot = table_from_columns(table.name, FORMAT, {headers[f]: v for f, v in columns.items()})
    pivot.notes, pivot.chosen = table.notes, headers
    return pivot
