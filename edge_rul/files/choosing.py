"""Whether a table is a sample log or a table of cycles, and which column holds what."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files import readings, sources
from edge_rul.files.columns import (
    CURVE_COLUMN,
    DOUBTFUL,
    GIVEN,
    HINTED,
    NAMELESS,
    UNKNOWN,
    Column,
    candidates,
    is_batterys_temperature,
    likeliest,
    recognise,
    sensor_field,
)
from edge_rul.files.notes import Caution, Guess
from edge_rul.files.numbers import holds_numbers
from edge_rul.files.options import ReadOptions
from edge_rul.files.probe import Probe, clock_values, first_chunks, probe_of
from edge_rul.files.readings import Found, close_call
from edge_rul.files.refusals import NotDataError, UnclearError
from edge_rul.files.table import Chunk, Table
from edge_rul.files.times import clock_score, is_clock_text
from edge_rul.history import CHANNELS, USE
from firmware_bridge.sensor_names import could_be_percent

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
BARE_VALUES = ("state", "_value", "value", "mean", "reading", "val", "#2")
_CLOCK_MARGIN, _STEADY_CLOCK = 2.0, 7.0


class LacksColumnsError(NotDataError):
    """A log has a voltage or a current, but not both. Its other sensors may be in other files."""


def _curve(found: Found) -> list[str]:
    return list(filter(CURVE_COLUMN.fullmatch, found))


def _lacks_as_table(found: Found) -> list[str]:
    serves = {"cycle": _CLOCKS, "capacity_ah": ("capacity_ah", "soh", *_curve(found))}
    return [name for name in _TABLE_NEEDS if not found.keys() & serves[name]]


def _one_row_per_cycle(found: Found, chunk: Chunk) -> bool:
    keys = [chunk.columns[found[name][0].index] for name in ("cell", *_CLOCKS) if name in found]
    return 1 < len(chunk.lines) == len(set(zip(*keys, strict=True)))


def _spelled(table: Table, options: ReadOptions) -> Found:
    found = recognise(table.headers, options)
    for name in options.columns.keys() - found.keys():
        raise EdgeRulError(
            f"{table.name}: no column {options.columns[name]!r}. {_seen(table)} Correct --column."
        )
    # A bare "capacity" beside a discharge capacity may be anything, unless we exported it.
    chosen = "capacity_ah" in options.columns or {"age_cycles", "capacity_ah"} <= found.keys()
    if "discharge_ah" in found and not chosen:
        found["capacity_ah"] = found["discharge_ah"]
    return found


def as_meant(table: Table, options: ReadOptions) -> ReadOptions:
    """A power that was named as the current is still a power."""
    header = options.columns.get("current_a", "")
    if sensor_field(header) != "power_w" or "current_a" in options.units:
        return options
    table.note(Guess(f"read {header!r} as a power, though it was given as the current"))
    columns = {"power_w" if name == "current_a" else name: h for name, h in options.columns.items()}
    return replace(options, columns=columns)


def _has_no_header(table: Table) -> bool:
    return table.headers[:1] == ["#1"]


def _seen(table: Table) -> str:
    if _has_no_header(table):
        return f"It has no header, so its columns are called #1 to #{len(table.headers)}."
    return f"Found {', '.join(map(repr, table.headers[:40]))[:800]}."


def missing_columns(
    table: Table, found: Found, chosen: dict[str, Column], probe: Probe | None
) -> EdgeRulError:
    """It suggests a column only where the values bear it out, or say nothing against it."""
    named = {name for name, columns in found.items() if columns[0].is_named}
    hinted = {name for name, columns in found.items() if columns[0].prior >= HINTED}
    measured = hinted & {"voltage_v", *chain(*sources.CURRENT_SOURCES.values())} - {*_COUNTERS}
    is_log = bool(measured) or not named & {*_CLOCKS, *(() if probe else ("capacity_ah", "soh"))}
    missing = sources.lacking([*chosen, *sources.series_cells(named)])
    missing = missing if is_log else _lacks_as_table({name: [] for name in named})
    reason = sources.why_not_enough({*chosen, *named} - {*missing}) if is_log else ""
    if "voltage_v" in missing and (others := found.get("voltage_v", [])[:1]):
        if re.search("volt", others[0].header, re.IGNORECASE):
            reason = f"{others[0].header!r} does not seem to be the pack's voltage. {reason}"
    if not reason and is_log and chosen:
        reason = "A sample log needs time_s, voltage_v and current_a. "
    reason = reason or (
        "A table needs cycle, age_cycles or age_days, and capacity_ah or soh; a sample log needs "
        "time_s, voltage_v and current_a. "
    )
    message = (
        f"{table.name}: no column for {' or '.join(missing)}. {_seen(table)} {reason}"
        f"Name yours with --column {missing[0]}={'#N' if _has_no_header(table) else 'HEADER'}."
    )
    if "time_s" in chosen and not hinted - {"time_s", "date", "state"}:
        is_wide = _has_no_header(table) and len(table.headers) > 2
        if not is_wide and any(header.casefold() in BARE_VALUES for header in table.headers):
            return LacksColumnsError(message)  # its file's name may say what it holds
    if is_log and probe and "time_s" in chosen and not named & readings.ONE_WAY:
        likely = {n: found[n][0] for n in missing if n in hinted and not found[n][0].is_named}
        likely = readings.suggestion(found, probe) or likely
        if likely.keys() >= set(missing):
            options = (readings.option_for(n, likely[n], table.headers) for n in missing)
            return UnclearError(message, *chain(*options))
    if is_log and "time_s" in chosen and named - {"time_s", "date"}:
        return LacksColumnsError(message)
    return (EdgeRulError if len(named) > 1 and (measured or "cycle" in named) else NotDataError)(
        message
    )


def check_headers(table: Table, options: ReadOptions) -> None:
    """Refuses a table whose header alone shows that it holds no data of ours."""
    found = candidates(table.headers, options)
    named = {name: own[0] for name, own in found.items() if own[0].prior >= HINTED}
    named |= {"time_s": named["date"]} if "date" in named else {}
    if _lacks_as_table(_spelled(table, options)) and sources.lacking(named):
        raise missing_columns(table, found, named, None)


def _is_a_clock(values: Any) -> bool:
    """A header can mislead: a test's number is no time."""
    is_constant = len(values) > 20 and len({str(value).strip() for value in values[:2000]}) == 1
    return not is_constant and (holds_numbers(values) or is_clock_text(values))


def time_column(table: Table, options: ReadOptions, found: Found, first: Chunk) -> Column | None:
    """A header that spells a time or a date, or else the column that runs most like a clock."""
    spelled = [c for name in ("time_s", "date") for c in found.get(name, ()) if not c.is_guess]
    for column in spelled:
        if "time_s" in options.columns or _is_a_clock(first.columns[column.index]):
            twins = [c for c in found.get("time_s", ()) if c.prior == column.prior]
            if len(twins) > 1 and column in twins:
                raise close_call(table.name, "time_s", twins, table.headers)
            return column
    scores: dict[Column, float] = {}
    clocks, head = {}, first_chunks(table, first)
    for column in (c for c in found.get("time_s", ()) if c.is_guess and c.prior != DOUBTFUL):
        if column.prior == UNKNOWN and scores:  # they come last
            break
        parts = [chunk.columns[column.index] for chunk in head()]
        clocks[column] = clock_values(table, options, parts)
        score = clock_score(clocks[column], is_clock_text(parts[0]))
        if score > (_STEADY_CLOCK if column.prior == UNKNOWN else 0):
            scores[column] = column.prior + score
    if not scores:  # with no other candidate, parsing a spelled one names the line and the value
        return next(iter(spelled), None)
    best = max(scores, key=scores.__getitem__)
    if best.prior == NAMELESS and not is_clock_text(first.columns[best.index]):
        close = [c for c, score in scores.items() if score > scores[best] - _CLOCK_MARGIN]
        if rivals := [c for c in close if np.ptp(np.nan_to_num(clocks[c] - clocks[best]))]:
            raise close_call(table.name, "time_s", [best, *rivals], table.headers)
    return best


def _with_the_rest(
    table: Table, chosen: dict[str, Column], names: list[str], found: Found, probe: Probe
) -> dict[str, Column]:
    """Adds a column for each of `names` that has one."""
    current = chosen[sources.current_columns(chosen)[0]]
    voltage = chosen.get("voltage_v") or found[sources.series_cells(found)[0]][0]
    # Where a row holds two readings side by side, the cells go with the chosen current.
    reading = table.headers[: current.index].count(current.header)
    columns, taken = dict(chosen), {column.index for column in chosen.values()}

    def fits(name: str, column: Column) -> bool:
        if name == "capacity_ah" and column.scale is None and column.prior != GIVEN:
            if could_be_percent(probe.known(column)) and probe.is_soc(column, voltage):
                return False
        if not column.is_guess or name == "state" or name.startswith("cell_"):
            return column.is_named
        if name == "temperature_c" and not is_batterys_temperature(column.header, voltage.header):
            return False
        if column.is_named:
            return bool(probe.known(column).any())
        return name == "soc" and column.prior >= HINTED and probe.is_soc(column, voltage)

    for name in (name for name in names if name not in chosen):
        if own := likeliest(
            [c for c in found.get(name, ()) if c.index not in taken and fits(name, c)]
        ):
            twins = [c for c in own if c.header == readings.beside(own, voltage).header]
            columns[name] = twins[min(reading, len(twins) - 1)]
    return columns


def log_columns(
    table: Table, found: Found, chosen: dict[str, Column], probe: Probe
) -> dict[str, Column]:
    """Adds to a chosen time, voltage and current all else that a sample log uses."""
    wanted = [*_LOG_USES, *sources.series_cells(found)]
    if "current_a" in chosen:
        wanted += ["counted_ah", "remaining_ah"] * (table.format == "recording")
        counters = [name for name in _COUNTERS if name in found]
        wanted += counters if len(counters) == 2 else [] if counters else ["capacity_ah"]
        wanted += ["power_w"] * ("cycle" not in found)  # it may have a sign that the current lacks
        if "capacity_ah" in chosen and (len(counters) == 2 or found["capacity_ah"][0].is_named):
            del chosen["capacity_ah"]  # one that is named so comes first
    return _with_the_rest(table, chosen, wanted, found, probe)


def note_choices(
    table: Table, columns: dict[str, Column], found: Found, shown: Callable[[str], str] = repr
) -> None:
    """Says what was guessed, and names the unused columns that may be what the log lacks."""
    main = ("time_s", "voltage_v", *sources.current_columns(columns), "soc", "temperature_c")
    guessed = [f"{shown(c.header)} as {n}" for n, c in columns.items() if c.is_guess and n in main]
    if guessed:
        table.note(Guess(f"took {', '.join(guessed)}"))
    taken = {column.index for column in columns.values()}
    for name in ("soc", "temperature_c"):
        unused = [shown(c.header) for c in found.get(name, ()) if c.index not in taken]
        if unused and name not in columns:
            kind = str if "cycle" in columns else Caution  # a cycler's test needs neither
            remedy = f"If one is the battery's {name}, add --column {name}=HEADER"
            table.note(kind(f"did not use {', '.join(unused[:4])}. {remedy}"))


def _as_log(table: Table, options: ReadOptions, first: Chunk) -> dict[str, Column]:
    found = candidates(table.headers, options)
    if (clock := time_column(table, options, found, first)) is None:
        named = {name: own[0] for name, own in found.items() if own[0].is_named}
        raise missing_columns(table, found, named, None)
    if clock in found.get("date", ()):
        del found["date"]
    others = {name: [c for c in own if c.index != clock.index] for name, own in found.items()}
    found = {name: own for name, own in others.items() if own}
    probe = probe_of(table, options, first, clock)
    if (cell := found.get("cell", [None])[0]) and cell.prior != GIVEN:
        is_a_remark = sum(bool(str(own).strip()) for own in first.columns[cell.index][:200]) == 1
        if (is_a_remark and len(first.lines) > 1) or not probe.names_cells(cell):
            found.setdefault("soc", []).append(replace(found.pop("cell")[0], prior=HINTED))
    chosen = {
        "time_s": clock,
        **readings.voltage_and_current(table.name, table.headers, found, probe),
    }
    if clock.prior <= NAMELESS and "current_a" in chosen:
        if probe.has_counter_for_clock(chosen["current_a"]):
            del chosen["time_s"]
    if sources.lacking([*chosen, *sources.series_cells(found)]):
        raise missing_columns(table, found, chosen, probe)
    for name in ("cell", "cycle"):
        if len(twins := likeliest(found.get(name, []))) > 1:
            raise close_call(table.name, name, twins, table.headers)
    if clock.is_guess and "date" not in found:  # a date may stand beside a time of day
        days = [c for c in found.get("time_s", ()) if c.prior >= NAMELESS]
        if days := [c for c in days if _is_a_day(first.columns[c.index][0])]:
            chosen["date"] = days[0]
    note_choices(table, columns := log_columns(table, found, chosen, probe), found)
    return columns


def _is_a_day(value: Any) -> bool:
    return bool(re.fullmatch(r"\s*\d{1,4}([-/.])\d\d?\1\d{2,4}\s*", str(value)))


def choose(table: Table, options: ReadOptions, first: Chunk) -> tuple[bool, dict[str, Column]]:
    """Whether the table is a sample log, and the column of each field that is to be read."""
    options = as_meant(table, options)
    found = _spelled(table, options)
    if _lacks_as_table(found):
        return True, _as_log(table, options, first)
    # A summary of cycles has counters, a voltage and a time too.
    named = {
        name for name, own in candidates(table.headers, options).items() if own[0].prior >= HINTED
    }
    has_samples = sources.voltage_columns(named) and sources.current_source(named - {*_COUNTERS})
    if has_samples and not _one_row_per_cycle(found, first):
        try:
            return True, _as_log(table, options, first)
        except EdgeRulError:
            if {"voltage_v", "current_a"} <= found.keys():
                raise
    for name in (*_TABLE_NEEDS, "cell"):
        if len(found.get(name, ())) > 1:
            raise close_call(table.name, name, found[name], table.headers)
    wanted = (*_TABLE_NEEDS, *_TABLE_USES, *_curve(found))
    return False, {name: found[name][0] for name in wanted if name in found}
