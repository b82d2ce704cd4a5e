"""The one place that sets an estimate's status, its action and their reasons.

A model gives a `Forecast`: figures, and its own doubts. A pack that is followed by its samples
adds `Evidence`. `decide` makes the estimate of them, and every page and message only shows it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edge_rul.forecast.estimate import Action, Estimate
from edge_rul.health.event import FATAL_KINDS, Event
from edge_rul.history import History
from firmware_bridge import Status

RANGE_SIGMAS = 1.645  # a range of this many standard deviations each way holds 90%
# A cell regains capacity at rest. One that is measured every cycle must clear the threshold by
# this ratio to be sound again.
RECOVERED_RATIO = 1.05
_UNMEASURED_DAYS = 120.0  # after so long without a measurement, no life is stated
_BLIND_DAYS = 7.0  # and after so long with a faulty current, no capacity either
_ROUGH_STD = 0.05  # a capacity that is known less well than this is worth measuring better
# Rules of thumb, fitted to no data: half of what a worn-out pack shows.
_NOTABLE_RESISTANCE_GROWTH, _NOTABLE_SPREAD_V = 1.5, 0.1

_AGEING_EVENTS = ("knee", "self_discharge")  # any other problem may be all that a low SOH shows


class Doubts(NamedTuple):
    """What a model finds in a history. Each text is a reason, in words.

    Attributes:
        waiting: Too little is known for a forecast.
        unfamiliar: The cell is unlike those that the model was trained on.
        has_ended: Its capacity is firmly at or under the threshold.
        has_number: A life would mean something.
        note: A remark that changes no status.
    """

    waiting: str | None = None
    unfamiliar: str | None = None
    has_ended: bool = False
    has_number: bool = True
    note: str | None = None


@dataclass(frozen=True)
class Forecast:
    """A model's answer. Its `estimate` has figures only, and no status or action yet.

    Attributes:
        eol: The threshold, as a state of health (SOH).
        is_rated: SOH is over a known rating, and not just over the first capacity seen.
    """

    estimate: Estimate
    doubts: Doubts
    eol: float
    is_rated: bool = True


@dataclass(frozen=True)
class Evidence:
    """What a pack's samples show besides its estimate's figures and events.

    Attributes:
        day: Of the last reading, counted from the first.
        ended_day: Since when the tracker has had firm evidence of the end of life.
        current_fault: The current's sign or scale has been wrong from the start; the remedy too.
        is_rating_wrong: The capacity says nothing of health until the rating is checked.
        is_tracked: The capacity is the tracker's, and not a cycler's own count or a check-up.
        advice: What would measure the capacity, or measure it better.
        spread_v: Between its highest and its lowest cell, under load.
    """

    day: float = 0.0
    ended_day: float | None = None
    current_fault: str | None = None
    is_rating_wrong: bool = False
    is_tracked: bool = False
    advice: str | None = None
    spread_v: float | None = None
    has_temperature: bool = True


def is_firmly_under(capacity: float, std: float, threshold: float) -> bool:
    return capacity + RANGE_SIGMAS * std <= threshold


def clears(capacity: float, std: float, threshold: float) -> bool:
    """Whether a measurement takes back an end of life."""
    return capacity - std > threshold


def with_earlier_end(
    forecast: Forecast, history: History, rating: float, forecast_of: Callable[[History], Forecast]
) -> Forecast:
    """Keeps an end of life that an earlier row reached, unless a later row has cleared it.

    Args:
        history: Measured, with capacities in the unit of `rating`.
    """
    if forecast.doubts.has_ended or not forecast.doubts.has_number:
        return forecast
    soh, errors = history.capacity_ah / rating, history.capacity_error_ah
    threshold = forecast.eol * (RECOVERED_RATIO if history.is_dense else 1)
    for row in reversed(range(len(soh))):
        std = 0.0 if errors is None else float(np.nan_to_num(errors[row])) / rating
        if clears(soh[row], std, threshold):
            break
        if soh[row] <= forecast.eol and row + 1 < len(soh):
            earlier = forecast_of(history[: row + 1]).doubts
            if earlier.has_ended and not earlier.unfamiliar:
                return replace(forecast, doubts=Doubts(has_ended=True))
    return forecast


def decide(forecast: Forecast, evidence: Evidence | None = None) -> Estimate:
    evidence = evidence or Evidence()
    estimate = _with_status(forecast, evidence)
    action, reasons = _action(estimate, forecast, evidence)
    return replace(estimate, action=action, action_reasons=reasons)


def as_stale(estimate: Estimate, reason: str) -> Estimate:
    """Says only that the verdict is old. Its figures and its action stay."""
    return replace(estimate, status=Status.STALE, reason=reason, last_status=estimate.verdict)


def unknown(cell: str, reason: str) -> Estimate:
    """For a pack of which nothing has been read."""
    return decide(Forecast(Estimate(cell, 0), Doubts(waiting=reason), eol=0.0))


def _with_status(forecast: Forecast, evidence: Evidence) -> Estimate:
    """The first rule that applies."""
    estimate, doubts = forecast.estimate, forecast.doubts
    problems = [event for event in estimate.events if event.is_problem]
    no_health = replace(estimate, capacity_ah=None, capacity_error_ah=None, soh=None)

    if failure := next((event for event in problems if event.kind in FATAL_KINDS), None):
        what = "it has overheated" if failure.kind == "overheating" else "a cell has failed"
        return _ended(no_health, what)
    if evidence.current_fault:
        return _without_life(no_health, Status.WARMING_UP, evidence.current_fault)
    if evidence.is_rating_wrong:
        reason = "its capacity does not fit its rating"
        return _without_life(replace(estimate, soh=None), Status.OUT_OF_DISTRIBUTION, reason)
    if any(event.kind == "settings" for event in problems):
        return _without_life(no_health, Status.WARMING_UP, "a setting does not fit the pack")

    has_ended = evidence.ended_day is not None or (doubts.has_ended and not evidence.is_tracked)
    for event in problems:
        if event.kind == "current_sensor" and evidence.day - event.began_days > _BLIND_DAYS:
            if evidence.ended_day is not None and evidence.ended_day < event.began_days:
                return _ended(no_health)
            return _without_life(no_health, Status.WARMING_UP, "its current reading is faulty")
    if has_ended and not doubts.unfamiliar:
        return _ended(estimate)

    if doubts.waiting:
        error_ah, capacity_ah = estimate.capacity_error_ah or 0, estimate.capacity_ah
        is_rough = capacity_ah is None or error_ah > _ROUGH_STD * capacity_ah
        reason = _advised(doubts.waiting, evidence.advice if is_rough else None)
        return _without_life(estimate, Status.WARMING_UP, reason)
    if estimate.soh is not None and estimate.soh <= forecast.eol:
        estimate = _with_no_life_left(estimate, is_certain=has_ended)
    if doubts.unfamiliar:
        # Calibration says nothing about a cell that is unlike the calibration cells.
        coverage = None if estimate.coverage is None else 0.0
        status = Status.OUT_OF_DISTRIBUTION
        return replace(estimate, status=status, reason=doubts.unfamiliar, coverage=coverage)
    if evidence.is_tracked and (days := estimate.measured_days_ago or 0) > _UNMEASURED_DAYS:
        reason = _advised(f"nothing has measured its capacity for {days:.0f} days", evidence.advice)
        return _without_life(estimate, Status.WARMING_UP, reason)
    return replace(estimate, status=Status.OK, reason=doubts.note)


def _advised(reason: str, advice: str | None) -> str:
    return f"{reason}: {advice}" if advice else reason


def _without_life(estimate: Estimate, status: Status, reason: str) -> Estimate:
    return replace(estimate.without_life(), status=status, reason=reason)


def _with_no_life_left(estimate: Estimate, is_certain: bool) -> Estimate:
    """Each known life becomes 0. Unless that is certain, the late end of its interval stays."""

    def none_left(life: float | None) -> float | None:
        return None if life is None else 0.0

    cells = estimate.cell_rul_cycles
    estimate = replace(
        estimate,
        rul_cycles=none_left(estimate.rul_cycles),
        rul_low_cycles=none_left(estimate.rul_low_cycles),
        rul_days=none_left(estimate.rul_days),
        rul_low_days=none_left(estimate.rul_low_days),
        cell_rul_cycles=cells and tuple(0.0 if life == min(cells) else life for life in cells),
    )
    if not is_certain:
        return estimate
    return replace(
        estimate,
        rul_high_cycles=none_left(estimate.rul_high_cycles),
        rul_high_days=none_left(estimate.rul_high_days),
        cell_rul_cycles=cells and (0.0,) * len(cells),
    )


def _ended(estimate: Estimate, reason: str = "its capacity has reached the threshold") -> Estimate:
    if estimate.rul_cycles is None and estimate.rul_days is None:  # the model gave no number
        if estimate.age_cycles is not None:
            estimate = replace(estimate, rul_cycles=0.0, rul_low_cycles=0.0, rul_high_cycles=0.0)
        if estimate.age_days is not None:
            estimate = replace(estimate, rul_days=0.0, rul_low_days=0.0, rul_high_days=0.0)
    estimate = _with_no_life_left(estimate, is_certain=True)
    return replace(estimate, status=Status.END_OF_LIFE, reason=reason)


def _action(
    estimate: Estimate, forecast: Forecast, evidence: Evidence
) -> tuple[Action, tuple[str, ...]]:
    """The reasons are sentences, and those that call for the action come first."""
    problems = [event for event in estimate.events if event.is_problem]
    if failures := [event for event in problems if event.kind in FATAL_KINDS]:
        return "retire", tuple(map(_finding, failures))
    action, by_capacity = _action_by_capacity(estimate, forecast, problems)
    signs = [*map(_finding, problems), *_signs_under_load(estimate, evidence)]
    if action == "keep logging" and signs:
        return "test", (*signs, by_capacity)
    return action, (*signs, by_capacity) if estimate.soh is None else (by_capacity, *signs)


def _finding(event: Event) -> str:
    """Its message's first sentence. The remedy follows that."""
    return event.message.split(". ")[0].rstrip(".") + "."


def _action_by_capacity(
    estimate: Estimate, forecast: Forecast, problems: list[Event]
) -> tuple[Action, str]:
    soh, limit = estimate.soh, f"the limit of {forecast.eol:.0%}"
    has_ended = estimate.status == Status.END_OF_LIFE
    if soh is None and has_ended:
        return "retire", f"It was under {limit} when it could last be measured."
    if soh is None:
        return "test", "Its health is not known yet."
    holds = f"It holds about {soh:.0%}"
    if has_ended and all(event.kind in _AGEING_EVENTS for event in problems):
        how = "very likely" if soh <= forecast.eol else "and has been measured"
        return "retire", f"{holds}, {how} under {limit}."
    if not forecast.is_rated and soh > forecast.eol:  # it may have been worn at its first reading
        return "test", "Its health cannot be judged without --rated-ah."
    error_ah, capacity_ah = estimate.capacity_error_ah, estimate.capacity_ah
    soh_std = soh * error_ah / capacity_ah if error_ah and capacity_ah else 0.0
    if has_ended:
        return "test", f"It measures about {soh:.0%}, but a fault may be the cause."
    if is_firmly_under(soh, soh_std, forecast.eol):  # by its fade since it was last measured
        return "test", f"{holds}, but no measurement has confirmed that it is under {limit}."
    if soh - RANGE_SIGMAS * soh_std <= forecast.eol:
        return "test", f"{holds}, and may be under {limit}."
    return "keep logging", f"{holds}, very likely over {limit}."


def _signs_under_load(estimate: Estimate, evidence: Evidence) -> list[str]:
    signs = []
    if (growth := estimate.resistance_growth or 0) >= _NOTABLE_RESISTANCE_GROWTH:
        cause = "" if evidence.has_temperature else ", unless it is only colder now"
        signs.append(f"Its resistance has risen by {growth - 1:.0%}{cause}.")
    if (spread_v := evidence.spread_v or 0) >= _NOTABLE_SPREAD_V:
        signs.append(f"Under load its cells are {1000 * spread_v:.0f} mV apart.")
    return signs
