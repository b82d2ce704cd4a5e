"""Names the tracker's changes of capacity for the owner, where they are large and sure."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from edge_rul.health.event import Event, Moment
from edge_rul.health.measurement import CIRCUIT_FIT
from edge_rul.health.pack_options import PackOptions
from edge_rul.health.tracker import model as tracker
from edge_rul.health.tracker.measurement_log import Entry

_SURE_SIGMAS = 2.0  # of its size. That there is a change at all, the tracker has already decided
_LEAST_KNEE_LOSS = 0.03  # as a fraction of the capacity
_LEAST_ENTRIES = 2  # on either side of a step
_LEAST_STEP_PER_STD = 2.0  # a rough measurement's bias can jump by itself, when the use changes
_LEAST_KNEE_PER_YEAR = 0.1
_NEW_SOH = 0.92
_SAME_STEP_DAYS = 30.0
# Packs are retired long before the first, and no maker understates by the second.
_LOWEST_FIRST_SOH, _HIGHEST_SOH = 0.58, 1.2
_SURELY_LOW_SOH = 0.75  # even at two standard deviations more
_CELL_LOST = (
    "Cell {} has suddenly lost about {:.0%} of its capacity against the others. Check its "
    "connections, or replace it."
)
_CELL_GAINED = (
    "Cell {} has suddenly gained about {:.0%} of capacity against the others, as when it is "
    "replaced. The forecast starts from there."
)


class Named(NamedTuple):
    """The days are those of the latest step, and of the latest replacement of the pack."""

    events: list[Event]
    step_day: float | None
    replaced_day: float | None


def stated_replacement(now: Moment, day: float) -> Event:
    message = "You stated that its cells were replaced. Its age and forecast start anew there."
    return Event.at(now.on_day(day), "capacity_step", message, is_problem=False)


def _explaining_cell(weak: Sequence[Entry], sound: Sequence[Entry], size: float) -> int | None:
    """The series cell, if one is weak on one side of the step by most of the step's size."""
    worst = max(weak, key=lambda entry: entry.weakest_deficit)
    least = min(
        entry.weakest_deficit for entry in sound if entry.weakest_cell or entry is sound[-1]
    )
    return worst.weakest_cell if worst.weakest_deficit - least > abs(size) / 2 else None


def _knee(entry: Entry, per_year: float, before_per_year: float) -> Event:
    message = (
        f"Its capacity now falls by {100 * (per_year + before_per_year) / 12:.1f} points a month, "
        f"against {100 * max(before_per_year, 0) / 12:.1f} before. Such a knee seldom slows down "
        "again, so plan to replace the pack."
    )
    return Event.at(entry.last.on_day(entry.day), "knee", message)


def _is_knee(change: tracker.Change, entries: Sequence[Entry], found: tracker.Track) -> bool:
    years = (entries[-1].day - entries[change.entry].day) / tracker.DAYS_PER_YEAR
    least = max(_SURE_SIGMAS * change.size_std, _LEAST_KNEE_PER_YEAR, found.rate_per_year)
    return (
        change.kind == tracker.KNEE
        and change.size > least
        and (change.size * years > _LEAST_KNEE_LOSS)
    )


def _steps(changes: Sequence[tracker.Change], count: int) -> list[tracker.Change]:
    """A measurement that spans a step reads halfway, and makes two of it. They are joined."""
    joined: list[tracker.Change] = []
    for step in (change for change in changes if change.kind == tracker.STEP):
        if joined and step.entry - joined[-1].entry <= 1:
            earlier = joined.pop()
            step = step._replace(size=earlier.size + step.size)
        joined.append(step)
    return [
        step
        for step in joined
        if abs(step.size) > max(tracker.LARGE_STEP, _SURE_SIGMAS * step.size_std)
        and _LEAST_ENTRIES <= step.entry <= count - _LEAST_ENTRIES
    ]


def _cell_step(entries: Sequence[Entry]) -> Event | None:
    """A lasting change of one cell against the others, which the pack's capacity confirms.

    The cells share the errors that can hide such a step from the tracker. The measurement that
    spans the step reads halfway, and is passed over.
    """
    fits = [entry for entry in entries if entry.source == CIRCUIT_FIT]
    for number in reversed(range(_LEAST_ENTRIES, len(fits) - _LEAST_ENTRIES)):
        before, after = fits[number - _LEAST_ENTRIES : number], fits[number + 1 :]
        if after[0].day - before[-1].day > _SAME_STEP_DAYS:
            continue
        for weak, sound in ((after, before), (before, after)):
            cells = {entry.weakest_cell for entry in weak}
            size = min(e.weakest_deficit for e in weak) - max(e.weakest_deficit for e in sound)
            shown = fmean(e.log_ah for e in sound[:2]) - fmean(e.log_ah for e in weak[:2])
            if size > tracker.LARGE_STEP and shown > size / 2 and len(cells) == 1:
                cell, began = cells.pop(), fits[number].last.on_day(fits[number].day)
                message = (_CELL_LOST if weak is after else _CELL_GAINED).format(cell, size)
                return Event.at(began, "capacity_step", message, cell, is_problem=weak is after)
    return None


def name_changes(
    entries: Sequence[Entry], found: tracker.Track, pack: PackOptions, stated_day: float | None
) -> Named:
    events: list[Event] = []
    open_losses: list[tuple[int, float]] = []  # their places among the events, and their sizes
    step_day = replaced_day = None
    for step in _steps(found.changes, len(entries)):
        before, after = entries[max(step.entry - 8, 0) : step.entry], entries[step.entry :][:8]
        day = (before[-1].day + after[0].day) / 2
        if stated_day is not None and abs(day - stated_day) < _SAME_STEP_DAYS:
            continue
        if abs(step.size) < _LEAST_STEP_PER_STD * max(
            min(e.std for e in side) for side in (before, after)
        ):
            continue
        step_day, after_ah = day, math.exp(found.level + found.above_now[step.entry])
        before_ah = after_ah / math.exp(step.size)
        sizes = f"from {before_ah:.4g} to {after_ah:.4g} Ah"
        cell = _explaining_cell(*((after, before) if step.size < 0 else (before, after)), step.size)
        if step.size < 0:
            open_losses.append((len(events), step.size))
            cause = (
                f"Cell {cell} alone has lost it: check its connections, or replace it."
                if cell
                else "Check whether a parallel pack is switched off, or its fuse has blown, and "
                "check the current sensor. If not, the cells are damaged."
            )
            message = f"Its capacity fell suddenly, {sizes}. {cause}"
        else:
            if cell:
                cause = f"as when cell {cell} is replaced. The forecast starts from there."
            elif open_losses and abs(open_losses[-1][1] + step.size) < step.size / 3:
                cause = "as when a parallel pack is switched on again."
            elif pack.rated_ah and after_ah > _HIGHEST_SOH * pack.rated_ah:
                cause = "as when a pack is added. Give the new rating with --rated-ah."
            elif pack.rated_ah and after_ah < _NEW_SOH * pack.rated_ah:
                cause = "as after a repair. If its cells are new, say so with --replaced."
            else:
                cause, replaced_day = "as when it is replaced. Its age starts anew there.", day
            message = f"Its capacity rose suddenly, {sizes}, {cause}"
            for place, _ in open_losses:
                events[place] = events[place].resolved()
            open_losses.clear()
        moment = after[0].last.on_day(day)
        events.append(Event.at(moment, "capacity_step", message, cell, is_problem=step.size < 0))
    new_since = max(replaced_day or 0, stated_day or 0)
    knees = [change for change in found.changes if _is_knee(change, entries, found)]
    if knees := [knee for knee in knees if entries[knee.entry].day >= new_since]:
        per_year = sum(knee.size for knee in knees)
        events.append(_knee(entries[knees[0].entry], per_year, found.rate_per_year))
    events = [event.resolved() if event.began_days < new_since else event for event in events]
    if step_day is None and stated_day is None and (event := _cell_step(entries)):
        events.append(event)
        step_day = event.began_days
    return Named(events, step_day, replaced_day)


def wrong_rating(first: Entry, found: tracker.Track, rated_ah: float) -> Event | None:
    first_ah = math.exp(found.level + found.above_now[0])
    margin = math.exp(2 * found.level_std)
    if first_ah < _LOWEST_FIRST_SOH * rated_ah and first_ah * margin < _SURELY_LOW_SOH * rated_ah:
        otherwise = " If both are right, the pack is worn out."
    elif first_ah / margin > _HIGHEST_SOH * rated_ah:
        otherwise = ""
    else:
        return None
    message = (
        f"From its first reading it held {first_ah:.4g} Ah, which is {first_ah / rated_ah:.0%} of "
        f"the rating of {rated_ah:g} Ah. Check --rated-ah, and that the current sensor sees all of "
        f"the pack's current, at the right scale.{otherwise}"
    )
    return Event.at(first.first, "settings", message)
