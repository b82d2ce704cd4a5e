"""The files of one cell as one log, in time order and without repeats."""

import re
from itertools import combinations, pairwise

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files.cell_data import CellData, warn_once
from edge_rul.files.counters import hold_each_current
from edge_rul.files.formats import sensor_history
from edge_rul.files.notes import Caution, Guess, Loss
from edge_rul.files.sources import current_columns, voltage_columns
from edge_rul.samples import Samples

UNDATED_PAUSE_S = 86400.0  # is put between flights or drives that have no dates
_CLOCK_CHANGE_S = 3700.0  # summer time moves a cycler's clock by an hour
_SAME_CYCLE_S = 120.0  # a file that starts this soon after the last may continue its cycle
_ONE_WAY = 0.8
# What tells the steps of a test apart, and not its cells: a cell's own number is kept.
_STEP_NAME = re.compile(r"((?:cell|batt?(?:ery)?|pack|\bb)[ _-]?\d+)|\d+|(?:dis|d)?(?:charge|chg)")
_SAME_V = 0.001
_MOST_REGENERATED = 0.5  # of the charge that was drawn


def natural_key(text: str) -> list[tuple[int, int | str]]:
    return [(0, int(p)) if p.isdecimal() else (1, p.casefold()) for p in re.split(r"(\d+)", text)]


def _samples(part: CellData) -> Samples:
    assert isinstance(part.data, Samples)
    return part.data


def is_one_discharge(part: CellData) -> bool:
    """Whether a log is like a flight or a drive: it has no cycles, and little charging."""
    log = _samples(part)
    drawn, returned = -log.current_a.clip(max=0).sum(), log.current_a.clip(min=0).sum()
    return log.cycle is None and bool(returned < _MOST_REGENERATED * drawn)


def are_steps_of_one_test(parts: list[CellData]) -> bool:
    """Whether undated logs, numbered alike, each hold a charge or a discharge of one cell in turn.

    If they only look like steps, the first gets a warning that says how to join them.
    """
    logs = [_samples(part) for part in parts]
    if any(p.named or p.starts_s or _samples(p).cycle is not None for p in parts):
        return False
    net = np.array([log.current_a.sum() / (np.abs(log.current_a).sum() or 1) for log in logs])
    if np.mean(np.abs(net) > _ONE_WAY) < _ONE_WAY or not net.min() < 0 < net.max():
        return False
    takes_turns = np.mean(net[1:] * net[:-1] < 0) > 0.6
    swing_v = np.median([np.ptp(log.voltage_v) for log in logs])
    seam_v = np.median([abs(b.voltage_v[0] - a.voltage_v[-1]) for a, b in pairwise(logs)])
    is_one_name = len({_STEP_NAME.sub(r"\1", part.cell.casefold()) for part in parts}) == 1
    if takes_turns and seam_v < swing_v / 2 and is_one_name:
        return True
    parts[0].reports[0].notes.append(
        Caution(
            "each file here holds only a charge or a discharge. If they are one cell's, name them "
            "in their order, and add --cells per-folder"
        )
    )
    return False


def _starts_with(log: Samples, start: Samples) -> bool:
    return bool(
        log.time_s[0] == start.time_s[0]
        and np.array_equal(log.time_s[: len(start)], start.time_s)
        and np.array_equal(log.voltage_v[: len(start)], start.voltage_v)
    )


def drop_repeats(parts: list[CellData]) -> list[CellData]:
    """Drops each log that another repeats or continues from the same first row."""
    kept: list[CellData] = []
    for part in sorted(parts, key=lambda p: (-len(_samples(p)), p.reports[0].file)):
        ours = _samples(part)
        for other in kept:
            if _starts_with(_samples(other), ours):
                part.reports[0].notes.append(Loss(f"dropped: it repeats {other.reports[0].file}"))
                other.reports = other.reports + part.reports
                break
        else:
            kept.append(part)
    return sorted(kept, key=lambda p: natural_key(p.reports[0].file))


def _schedules(parts: list[CellData]) -> list[list[tuple[float, CellData]]]:
    """Each order in which, by their dates or else their clocks, no two logs overlap."""
    forms = set.intersection(*(set(part.starts_s) for part in parts))
    options = [[part.starts_s[form] for part in parts] for form in sorted(forms)]
    if not forms and all(len(set(part.starts_s.values())) == 1 for part in parts):
        options = [[min(part.starts_s.values()) for part in parts]]
    schedules = []
    for starts_s in options or [[float(_samples(part).time_s[0]) for part in parts]]:
        schedule = sorted(zip(starts_s, parts, strict=True), key=lambda item: item[0])
        slack_s = _CLOCK_CHANGE_S if options else 0
        if all(
            a_s + max(np.ptp(_samples(a).time_s) - slack_s, 1e-9) <= b_s
            for (a_s, a), (b_s, _) in pairwise(schedule)
        ):
            schedules.append(schedule)
    return schedules


def follow_each_other(parts: list[CellData]) -> bool:
    return bool(_schedules(parts))


def join(cell: str, parts: list[CellData]) -> CellData:
    if len(parts) == 1:
        return CellData(cell, parts[0].data, parts[0].reports)
    schedules = _schedules(parts)
    files = ", ".join(part.reports[0].file for part in parts[:3])
    if len({tuple(id(part) for _, part in schedule) for schedule in schedules}) > 1:
        raise EdgeRulError(
            f"{files}: their order depends on whether dates give the day or the month first. "
            "Give --time-format, such as '%d/%m/%Y %H:%M:%S'."
        )
    if not schedules and all(part.starts_s for part in parts):
        raise EdgeRulError(
            f"{files}: these overlap in time, so they cannot all be cell {cell!r}. "
            "Remove the extra export, or add --cells per-file."
        )
    schedule = schedules[0] if schedules else [(0.0, part) for part in parts]
    logs = [_samples(part) for _, part in schedule]
    end_s, last_cycle = -np.inf, -np.inf
    are_trips = not schedules and all(map(is_one_discharge, parts))
    for (start_s, _), log in zip(schedule, logs, strict=True):
        log.time_s = log.time_s - log.time_s[0] + max(start_s, end_s + are_trips * UNDATED_PAUSE_S)
        if are_trips:
            log.after_gap = np.zeros(len(log)) if log.after_gap is None else log.after_gap
            log.after_gap[0] = 1
        continues = log.time_s[0] - end_s < _SAME_CYCLE_S
        end_s = log.time_s[-1]
        if log.cycle is not None:
            if log.cycle[0] < last_cycle or (
                log.cycle[0] == last_cycle and not (continues and log.cycle[0] > 1)
            ):
                log.cycle = log.cycle - log.cycle[0] + last_cycle + 1
            last_cycle = log.cycle[-1]
    reports = [report for _, part in schedule for report in part.reports]
    warn_once(reports)
    order = "time" if schedules else "name, as they have no dates"
    order += ", and a day apart" * are_trips
    reports[0].notes.append(
        Guess(f"joined {len(parts)} files as cell {cell!r}, in order of {order}")
    )
    return CellData(cell, Samples.joined(logs), reports)


def are_downloads_of_one_pack(parts: list[CellData]) -> bool:
    """Whether several sensor histories have the same sensors, and agree where they overlap."""
    if len(parts) < 2 or any(part.reports[0].format != sensor_history.FORMAT for part in parts):
        return False
    named = [part.reports[0].columns for part in parts]
    sensors = {
        tuple(own[n] for n in (*voltage_columns(own), *current_columns(own))) for own in named
    }
    return len(sensors) == 1 and all(
        _agree(_samples(a), _samples(b)) for a, b in combinations(parts, 2)
    )


def _agree(one: Samples, other: Samples) -> bool:
    """Where two downloads of one pack overlap in full detail, they have the same rows."""
    if one.time_s[0] > other.time_s[-1] or other.time_s[0] > one.time_s[-1]:
        return True
    one, other = (log if log.is_mean is None else log[log.is_mean == 0] for log in (one, other))
    if not len(other):
        return True
    shared = np.flatnonzero((one.time_s > other.time_s[0]) & (one.time_s < other.time_s[-1]))
    others_v = np.interp(one.time_s[shared], other.time_s, other.voltage_v)
    return not len(shared) or bool(np.median(np.abs(one.voltage_v[shared] - others_v)) < _SAME_V)


def merge_downloads(cell: str, parts: list[CellData]) -> CellData:
    """In an overlap the earlier download is kept, as a later one may have only hourly means."""
    parts = sorted(parts, key=lambda part: _samples(part).time_s[-1])
    merged = _samples(parts[0])
    for log in map(_samples, parts[1:]):
        pieces = [log[log.time_s < merged.time_s[0]], merged, log[log.time_s > merged.time_s[-1]]]
        merged = Samples.joined([piece for piece in pieces if len(piece)])
    hold_each_current(merged)  # anew, since rows at the seams have other neighbours now
    reports = [part.reports[0] for part in parts]
    warn_once(reports)
    reports[0].notes.append(Guess(f"joined {len(parts)} downloads of the same sensors as {cell!r}"))
    return CellData(cell, merged, reports)
