"""Whether a table is a sample log or a table of cycles, and which column holds what."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.files import sources
from edge_rul.files.columns import (
    CURVE_COLUMN,
    HINTS,
    Column,
    is_batterys_temperature,
    recognise,
    recognise_as_sensors,
    sensor_field,
)
from edge_rul.files.formats import sensor_history
from edge_rul.files.notes import Caution, Guess
from edge_rul.files.numbers import holds_numbers
from edge_rul.files.options import ReadOptions
from edge_rul.files.refusals import NotDataError, UnclearError
from edge_rul.files.table import Chunk, Table
from edge_rul.files.times import is_clock_text
from edge_rul.history import CHANNELS, USE

_LOG_NEEDS = ("time_s", "voltage_v", "current_a")
_TABLE_NEEDS = ("cycle", "capacity_ah")
_LOG_USES = (
    *("date", "cell", "cycle", "step", "state", "soc", "temperature_c", "after_gap", "is_mean"),
    *("board_cycles", "nominal_ah", "reported_capacity_ah"),
)
_COUNTERS = ("charge_ah", "discharge_ah")
_CLOCKS = ("cycle", "age_cycles", "age_days")
_TABLE_USES = (
    *("cell", "group", "chemistry", "complete", "age_known", "soh", "capacity_error_ah"),
    *("life_cycles", *_CLOCKS, *_COUNTERS, *CHANNELS, *USE),
)
_NOT_THE_PACKS = re.compile(r"max|min|cell|avg|ambient|chamber|mos|12v|limit", re.IGNORECASE)

_Found = dict[str, list[Column]]


def _seen(table: Table) -> str:
    return ", ".join(map(repr, table.headers[:40]))[:800]


def _curve(found: _Found) -> list[str]:
    return list(filter(CURVE_COLUMN.fullmatch, found))


def _lacks_as_table(found: _Found) -> list[str]:
    serves = {"cycle": _CLOCKS, "capacity_ah": ("capacity_ah", "soh", *_curve(found))}
    return [name for name in _TABLE_NEEDS if not found.keys() & serves[name]]


def _one_row_per_cycle(found: _Found, chunk: Chunk) -> bool:
    keys = [chunk.columns[found[name][0].index] for name in ("cell", *_CLOCKS) if name in found]
    return 1 < len(chunk.lines) == len(set(zip(*keys, strict=True)))


def _is_unfit(name: str, values: Any) -> bool:
    """A header can mislead: a serial number is no voltage, and a test's number no time."""
    if not holds_numbers(values):
        return name != "time_s" or not is_clock_text(values)
    first = {str(value).strip() for value in values[:2000]}
    return (
        len(values) > 20
        and len(first) == 1
        and (name == "time_s" or (name == "voltage_v" and first <= {"0", "0.0"}))
    )


def _by_header_and_values(table: Table, options: ReadOptions, chunk: Chunk | None) -> _Found:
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
    return found


def _add_sensors(table: Table, options: ReadOptions, found: _Found, chunk: Chunk | None) -> None:
    """Fills what a log lacks from headers such as `hv_voltage`, where their values fit too."""
    taken = {column.index for columns in found.values() for column in columns}
    sensors = recognise_as_sensors(table.headers, options, taken)
    voltages = {**sensors, **found}.get("voltage_v")
    voltage = voltages[0].header if voltages else ""
    for name, columns in sensors.items():
        if name == "temperature_c":
            columns = [c for c in columns if is_batterys_temperature(c.header, voltage)]
        if chunk and name != "state":
            columns = [c for c in columns if holds_numbers(chunk.columns[c.index])]
        is_needed = name in _LOG_NEEDS or any(name in n for n in sources.CURRENT_SOURCES.values())
        if name not in found and (len(columns) == 1 or (columns and is_needed)):
            found[name] = columns


def _as_meant(table: Table, options: ReadOptions) -> ReadOptions:
    """A power that was named as the current is still a power."""
    header = options.columns.get("current_a", "")
    if sensor_field(header) != "power_w" or "current_a" in options.units:
        return options
    table.note(Guess(f"read {header!r} as a power, though it was given as the current"))
    columns = {"power_w" if name == "current_a" else name: h for name, h in options.columns.items()}
    return replace(options, columns=columns)


def _find(table: Table, options: ReadOptions, chunk: Chunk | None) -> _Found:
    options = _as_meant(table, options)
    found = _by_header_and_values(table, options, chunk)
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
    if _lacks_as_table(found) or found.keys() >= set(_LOG_NEEDS):
        _add_sensors(table, options, found, chunk)
    if given := sources.current_source(options.columns):  # it outranks a better source's header
        for better in sources.CURRENT_SOURCES:
            if better == given or given == "charge_ah":
                break
            found.pop(better, None)
    if sources.lacking(found) and _lacks_as_table(found):
        raise _missing_columns(table, found)
    return found


def _look_like(table: Table, name: str, found: _Found) -> list[str]:
    """The unused headers that hint at a field, those of the whole pack first."""
    taken = {column.index for columns in found.values() for column in columns}
    hint = HINTS.get(name)
    headers = [h for i, h in enumerate(table.headers) if i not in taken and hint and hint.search(h)]
    return sorted(headers, key=lambda header: bool(_NOT_THE_PACKS.search(header)))


def _missing_columns(table: Table, found: _Found) -> EdgeRulError:
    if len(found) <= 1 and sensor_history.lacks_only_times(table):
        return NotDataError(
            f"{table.name} looks like a history of sensors, but has no column for the time of "
            "each row. Export it with its times, under last_changed or time."
        )
    is_log = len(sources.lacking(found)) < 3 and "cycle" not in found
    is_log |= "voltage_v" in found or "current_a" in found
    is_log |= any(re.search("volt|current", header, re.IGNORECASE) for header in table.headers)
    missing = sources.lacking(found) if is_log else _lacks_as_table(found)
    reason = sources.why_not_enough(found) if is_log else ""
    message = (
        f"{table.name}: no column for {' or '.join(missing)}. Found {_seen(table)}. {reason}"
        "A table needs cycle, age_cycles or age_days, and capacity_ah or soh; a sample log needs "
        f"time_s, voltage_v and current_a. Name yours with --column {missing[0]}=HEADER."
    )
    likely = {name: headers[0] for name in missing if (headers := _look_like(table, name, found))}
    if len(set(likely.values())) == len(missing):
        return UnclearError(
            message, *(w for n in missing for w in ("--column", f"{n}={likely[n]}"))
        )
    return (EdgeRulError if len(found) > 1 else NotDataError)(message)


def _refuse_twins(table: Table, found: _Found, names: Sequence[str]) -> None:
    for name in names:
        if len(columns := found.get(name, [])) > 1:
            first = columns[0]
            is_unique = table.headers.count(first.header) == 1
            raise UnclearError(
                f"{table.name}: {' and '.join(repr(c.header) for c in columns)} could each be "
                f"{name}. Choose with --column {name}=HEADER, or by its place, as in "
                f"--column '{name}=#{first.index + 1}'.",
                *("--column", f"{name}={first.header if is_unique else f'#{first.index + 1}'}"),
            )


def _log_columns(table: Table, found: _Found) -> dict[str, Column]:
    needed = ["time_s", "voltage_v", *sources.current_columns(found)]
    _refuse_twins(table, found, [*needed, "cell", "cycle"])
    wanted = [*needed, *_LOG_USES, *sources.series_cells(found)]
    if "current_a" in found:
        wanted += ["counted_ah", "remaining_ah"] * (table.format == "recording")
        has_both = all(name in found for name in _COUNTERS)
        is_one_sided = any(name in found for name in _COUNTERS)
        wanted += _COUNTERS if has_both else () if is_one_sided else ["capacity_ah"]
        wanted += ["power_w"] * ("cycle" not in found)  # it may have a sign that the current lacks
    # Where a row holds two readings side by side, the cells go with the chosen current.
    current = found[needed[2]][0]
    reading = table.headers[: current.index].count(current.header)
    columns = {n: found[n][min(reading, len(found[n]) - 1)] for n in wanted if n in found}
    main = (*needed, "soc", "temperature_c")
    guessed = [f"{c.header!r} as {n}" for n, c in columns.items() if c.is_guess and n in main]
    if guessed:
        table.note(Guess(f"took {', '.join(guessed)}"))
    for name in ("soc", "temperature_c"):
        if name not in columns and (unused := _look_like(table, name, found)):
            kind = str if "cycle" in columns else Caution  # a cycler's test needs neither
            table.note(
                kind(
                    f"did not use {', '.join(map(repr, unused[:4]))}. If one is the battery's "
                    f"{name}, add --column {name}=HEADER"
                )
            )
    return columns


def check_headers(table: Table, options: ReadOptions) -> None:
    """Refuses a table by its header alone, before any row is read."""
    _find(table, options, None)


def choose(table: Table, options: ReadOptions, first: Chunk) -> tuple[bool, dict[str, Column]]:
    """Whether the table is a sample log, and the column of each field that is to be read."""
    found = _find(table, options, first)
    could_be_table = not _lacks_as_table(found)
    per_cycle = could_be_table and _one_row_per_cycle(found, first)
    # A summary of cycles has counters, a voltage and a time too.
    only_counts = could_be_table and sources.current_source(found) == "charge_ah"
    if not (sources.lacking(found) or per_cycle or only_counts):
        return True, _log_columns(table, found)
    if "current_a" in found and "voltage_v" in found and not per_cycle:
        raise EdgeRulError(
            f"{table.name}: no column for time_s. Found {_seen(table)}. "
            "Name it with --column time_s=HEADER."
        )
    _refuse_twins(table, found, (*_TABLE_NEEDS, "cell"))
    wanted = (*_TABLE_NEEDS, *_TABLE_USES, *_curve(found))
    return False, {name: found[name][0] for name in wanted if name in found}
