"""Histories in long form, from Home Assistant and InfluxDB: a row per sensor and change.

Each sensor has its own clock, and a value holds until its next row.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.notes import Guess
from edge_rul.files.numbers import decimal_marks, parse_numbers
from edge_rul.files.options import ReadOptions
from edge_rul.files.table import Table, table_from_columns
from edge_rul.files.times import TimeParser
from firmware_bridge.sensor_names import CHARGE_LEFT, could_be_percent, field_of

FORMAT = "sensor history"
_NAMES = ("entity_id", "_field", "field", "sensor", "metric", "name", "_measurement")
_VALUES = ("state", "_value", "value")
_TIMES = ("last_changed", "last_updated", "_time", "time", "timestamp")
_OURS = {"pack_voltage_v": "voltage_v", "cycles": "board_cycles"}
_SAME_S = 2.0  # rows this close are one reading of the board
_LONGEST_HOLD_S = 2 * 3600.0  # a current that stays exactly the same for longer is a dead link


def _column(headers: Sequence[str], names: Sequence[str]) -> int | None:
    folded = [header.strip().casefold().replace(" ", "_") for header in headers]
    return next((folded.index(name) for name in names if name in folded), None)


def header_row(rows: Sequence[Sequence[str]]) -> int | None:
    for index, row in enumerate(rows[:20]):
        if None not in (_column(row, names) for names in (_NAMES, _VALUES, _TIMES)):
            return None if any(field_of(header) == "current_a" for header in row) else index
    return None


def lacks_only_times(table: Table) -> bool:
    # A row of the sensor "voltage" may have passed for the header, with the true one above it.
    return any(
        [_column(row, names) is None for names in (_NAMES, _VALUES, _TIMES)] == [False, False, True]
        for row in (table.headers, *map(str.split, table.preamble.splitlines()))
    )


def _series(table: Table, options: ReadOptions) -> dict[str, tuple[Array, Array]]:
    """The times and values of each sensor that could be of use."""
    name_at, value_at, time_at = (_column(table.headers, n) or 0 for n in (_NAMES, _VALUES, _TIMES))
    place = f"{table.name}, line {{}}, column"
    clock = TimeParser(f"{place} {table.headers[time_at]!r}", options.time_format)
    rows_of: defaultdict[str, list[Array]] = defaultdict(list)
    values, stamps, count = [], [], 0
    for chunk in table.chunks:
        sensors, codes = np.unique(chunk.columns[name_at], return_inverse=True)
        useful = np.array([bool(field_of(s)) or s in options.columns.values() for s in sensors])
        if not len(rows := np.flatnonzero(useful[codes])):
            continue
        lines = [chunk.lines[int(row)] for row in rows]
        texts, times = ([chunk.columns[at][row] for row in rows] for at in (value_at, time_at))
        mark = options.decimal or decimal_marks(table.name, {"": texts}, table.delimiter)[""]
        values.append(parse_numbers(texts, mark, f"{place} {table.headers[value_at]!r}", lines))
        if times[0].isdecimal():  # since 1970, in seconds or down to nanoseconds
            numbers = parse_numbers(times, ".", f"{place} {table.headers[time_at]!r}", lines)
            stamps.append(numbers / 1000 ** max((len(times[0]) - 9) // 3, 0))
        else:
            clock.add(times, lines)
        for code in np.flatnonzero(useful):
            rows_of[str(sensors[code])].append(count + np.flatnonzero(codes[rows] == code))
        count += len(rows)
    if not count:
        return {}
    time_s, value = np.concatenate(stamps) if stamps else clock.seconds(), np.concatenate(values)
    found = {}
    for sensor, parts in rows_of.items():
        rows = np.concatenate(parts)
        rows = rows[np.argsort(time_s[rows], kind="stable")][: np.sum(~np.isnan(time_s[rows]))]
        found[sensor] = time_s[rows], value[rows]
    return found


def _choose(
    table: Table, series: dict[str, tuple[Array, Array]], options: ReadOptions
) -> dict[str, str]:
    sensors = list(series)
    candidates: defaultdict[str, list[str]] = defaultdict(list)
    for sensor in sorted(sensors):
        if field := field_of(sensor):
            candidates[_OURS.get(field, field)].append(sensor)
    candidates.pop("full_ah", None)  # a log has no use for the board's belief
    left = {name: series[name][1] for name in candidates.pop(CHARGE_LEFT, ())}
    if in_percent := [name for name, v in left.items() if could_be_percent(v[~np.isnan(v)])]:
        candidates.setdefault("soc", in_percent)
    chosen = dict(options.columns)
    for field, names in candidates.items():
        likely = [name for name in names if re.search("bms|batt|pack|shunt", name, re.I)] or names
        if len(likely) > 1 and field in ("voltage_v", "current_a") and field not in chosen:
            raise EdgeRulError(
                f"{table.name}: {' and '.join(likely[:4])} could each be {field}. "
                f"Choose with --column {field}=SENSOR."
            )
        chosen.setdefault(field, likely[0])
    for field in ("voltage_v", "current_a", *options.columns):
        if chosen.get(field) not in sensors:
            among = f", among {', '.join(sensors[:20])}" if sensors else ""
            raise EdgeRulError(
                f"{table.name}: no sensor for {field}{among}. "
                f"Export it too, or name it with --column {field}=SENSOR."
            )
    return chosen


def pivoted(table: Table, options: ReadOptions) -> Table:
    series = _series(table, options)
    chosen = _choose(table, series, options)
    time_s = np.unique(np.concatenate([series[chosen[f]][0] for f in ("voltage_v", "current_a")]))
    if not all(len(series[chosen[field]][0]) for field in ("voltage_v", "current_a")):
        raise EdgeRulError(f"{table.name}: its voltage or current has no times. Export it again.")
    # The last of each burst, by when all sensors have their new value.
    ends = np.diff(time_s, append=np.inf) > min(
        _SAME_S, np.median(np.diff(series[chosen["current_a"]][0], append=np.inf)) / 2
    )
    time_s = time_s[ends]
    columns = {"time_s": time_s}
    for field, sensor in chosen.items():
        own_s, values = series[sensor]
        slack_s = 0 if field in ("voltage_v", "current_a") else _SAME_S / 2
        rows = np.searchsorted(own_s, time_s + slack_s, side="right") - 1
        columns[field] = np.where(rows >= 0, values[rows], np.nan)
    # What was held until a sensor went silent still counts up to that moment.
    silent = np.isnan(columns["voltage_v"] + columns["current_a"])
    lost = np.flatnonzero(silent[1:]) + 1
    for field in ("voltage_v", "current_a"):
        columns[field][lost] = columns[field][lost - 1]
    held_a, steps_s = np.r_[np.nan, columns["current_a"][:-1]], np.diff(time_s, prepend=time_s[0])
    unread = np.r_[True, silent[:-1]]
    columns["after_gap"] = 1.0 * (unread | ((steps_s > _LONGEST_HOLD_S) & (held_a != 0)))
    pivot = table_from_columns(table.name, FORMAT, columns)
    main = ", ".join(
        f"{chosen[f]} as {f}" for f in ("voltage_v", "current_a", "soc") if f in chosen
    )
    pivot.notes, pivot.is_resolved = [*table.notes, Guess(f"took {main}")], True
    return pivot
