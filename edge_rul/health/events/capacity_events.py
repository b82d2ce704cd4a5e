"""Names the tracker's changes of capacity for the owner, where they are large and sure."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_rul.health.event import Event, Moment
from edge_rul.health.events.constants import NAMING
from edge_rul.health.pack_options import PackOptions
from edge_rul.health.tracker import model as tracker
from edge_rul.health.tracker.constants import CHANGES
from edge_rul.health.tracker.measurement_log import Entry


class Named(NamedTuple):
    """The days are those of the latest step, and of the latest replacement of the pack."""

    events: list[Event]
    step_day: float | None
    replaced_day: float | None


def stated_replacement(now: Moment, day: float) -> Event:
    message = "You stated that its cells were replaced. Its age and forecast start anew there."
    return Event.at(now.on_day(day), "capacity_step", message, is_problem=False)


def _knee(entries: Sequence[Entry], found: tracker.Track, since_day: float) -> Event | None:
    """The tracked fade is split where it lies furthest above its chord, and the rates compared.

    They are in Ah per service year, so neither a steady loss nor a pause in use makes a knee.
    """
    rows = np.flatnonzero([entry.day >= since_day for entry in entries])
    if len(rows) <= CHANGES.least_after_knee + 1:
        return None
    capacity, age = np.exp(found.faded - found.faded[rows[0]]), -found.service_years
    first, last = rows[0], rows[-1]
    inner = rows[1 : -CHANGES.least_after_knee]
    chord = np.interp(age[inner], age[[first, last]], capacity[[first, last]])
    split, bend = inner[np.argmax(capacity[inner] - chord)], np.max(capacity[inner] - chord)
    points, days = [first, split, last], np.diff([entries[n].day for n in (first, split, last)])
    spans, losses = np.diff(age[points]), -np.diff(capacity[points])
    if not (bend > NAMING.least_bend and spans.min() > 0 and days.min() > 0):
        return None
    # Each rate's gradient by the three logarithms of capacity.
    gradients = np.array([[1, -1, 0], [0, 1, -1]]) * capacity[points] / spans[:, None]
    gradient = gradients[1] - NAMING.knee_factor * gradients[0]
    variance = gradient @ found.faded_covariance[np.ix_(points, points)] @ gradient
    before, after = max(losses[0] / spans[0], found.usual_rate), losses[1] / spans[1]
    cost = (after - before) * spans[1]
    is_sure = after - NAMING.knee_factor * before > NAMING.knee_sigmas * np.sqrt(max(variance, 0))
    least_cost = NAMING.least_knee_per_year * days[1] / tracker.DAYS_PER_YEAR
    if not (is_sure and cost > least_cost):
        return None
    per_month = 100 * np.maximum(losses, 0) / days * tracker.DAYS_PER_YEAR / 12
    message = (
        f"Its capacity now falls by {per_month[1]:.1f} points a month, against {per_month[0]:.1f} "
        "before. Such a knee seldom slows down again, so plan to replace the pack."
    )
    return Event.at(entries[split].last.on_day(entries[split].day), "knee", message)


def _steps(changes: Sequence[tracker.Change], count: int) -> list[tracker.Change]:
    """A measurement that spans a step reads halfway, and makes two of it. They are joined."""
    joined: list[tracker.Change] = []
    for step in (change for change in changes if change.kind == tracker.STEP):
        if joined and step.entry - joined[-1].entry <= 1:
            earlier = joined.pop()
            step = step._replace(size=earlier.size + step.size, cell=step.cell or earlier.cell)
        joined.append(step)
    return [
        step
        for step in joined
        if abs(step.size) > max(CHANGES.large_step, NAMING.sure_sigmas * step.size_std)
        and NAMING.least_entries <= step.entry <= count - NAMING.least_entries
    ]


def name_changes(
    entries: Sequence[Entry], found: tracker.Track, pack: PackOptions, stated_day: float | None
) -> Named:
    events: list[Event] = []
    open_losses: list[tuple[int, float]] = []  # their places among the events, and their sizes
    step_day = replaced_day = None
    new_ah = pack.rated_ah or math.exp(found.level + found.above_now[0])  # or more, if it was used
    for step in _steps(found.changes, len(entries)):
        before, after = (
            entries[: step.entry][-NAMING.nearby :],
            entries[step.entry :][: NAMING.nearby],
        )
        day = (before[-1].day + after[0].day) / 2
        if stated_day is not None and abs(day - stated_day) < NAMING.same_step_days:
            continue
        cell, std = step.cell, max(min(e.std for e in side) for side in (before, after))
        if not cell and abs(step.size) < NAMING.least_step_per_std * std:
            continue
        step_day, after_ah = day, math.exp(found.level + found.above_now[step.entry])
        before_ah = after_ah / math.exp(step.size)
        sizes = f"from {before_ah:.4g} to {after_ah:.4g} Ah"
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
            elif open_losses and abs(open_losses[-1][1] + step.size) < NAMING.mismatch * step.size:
                cause = "as when a parallel pack is switched on again."
            elif pack.rated_ah and after_ah > NAMING.highest_soh * pack.rated_ah:
                cause = "as when a pack is added. Give the new rating with --rated-ah."
            elif after_ah < NAMING.new_soh * new_ah:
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
    if knee := _knee(entries, found, new_since):
        events.append(knee)
    events = [event.resolved() if event.began_days < new_since else event for event in events]
    return Named(events, step_day, replaced_day)


def wrong_rating(first: Entry, found: tracker.Track, rated_ah: float) -> Event | None:
    first_ah = math.exp(found.level + found.above_now[0])
    margin = math.exp(NAMING.sure_sigmas * found.level_std)
    if (
        first_ah < NAMING.lowest_first_soh * rated_ah
        and first_ah * margin < NAMING.surely_low_soh * rated_ah
    ):
        otherwise = " If both are right, the pack is worn out."
    elif first_ah / margin > NAMING.highest_soh * rated_ah:
        otherwise = ""
    else:
        return None
    message = (
        f"From its first reading it held {first_ah:.4g} Ah, which is {first_ah / rated_ah:.0%} of "
        f"the rating of {rated_ah:g} Ah. Check --rated-ah, and that the current sensor sees all of "
        f"the pack's current, at the right scale.{otherwise}"
    )
    return Event.at(first.first, "settings", message)
