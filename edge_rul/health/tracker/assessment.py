"""What the stored measurements say of a pack now: which of them count, and what they show."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.event import Event
from edge_rul.health.events import capacity_events
from edge_rul.health.measurement import (
    CIRCUIT_FIT,
    CLAIMS,
    COUNTS,
    GAUGE,
    LEARNS,
    MAX_STD,
    ONLY_COUNTS,
    UNVERIFIED,
)
from edge_rul.health.pack_options import PackOptions
from edge_rul.health.records import Findings
from edge_rul.health.settings import Settings, corrected
from edge_rul.health.tracker import model as tracker
from edge_rul.health.tracker.constants import ERRORS, FADE
from edge_rul.health.tracker.measurement_log import Entry
from edge_rul.health.tracker.rating_prior import with_rating

_UNJUDGED = "it is not yet clear whether the gauge only counts against a setting"
_UNCONFIRMED = "the voltage does not confirm it"
_OUTLIER = "it lies too far from the other measurements"
_AWAITS_NEXT = "it lies far from the earlier measurements, and the next will tell if that is real"
_CUT_SHORT = "a leaking cell kept the pack from giving what its cells hold"
_SPANS_REPLACEMENT = "the cells were replaced while it was measured"


@dataclass
class Assessment:
    """Arrays and lists have one value per entry of the log.

    Attributes:
        capacity_ah, error_ah: Now, with one standard deviation. None if too little is known.
        bias, bias_std: What to subtract from an entry's ln(capacity).
        reasons: Why an entry was not used, or None.
        step_day: When the latest step was, in days since the first reading.
        replaced_day: When the cells were last replaced, as stated or found.
        tracked_ah: The tracker's capacity at the time of each entry, or NaN.
        is_rating_wrong: The capacity says nothing of health until the rating is checked.
    """

    bias: Array
    bias_std: Array
    reasons: list[str | None]
    gauge: str | None
    capacity_ah: float | None = None
    error_ah: float | None = None
    events: list[Event] = field(default_factory=list)
    step_day: float | None = None
    replaced_day: float | None = None
    is_rating_wrong: bool = False
    tracked_ah: Array | None = None


def _marked_down(entry: Entry, settings: Mapping[str, Settings | str]) -> Entry:
    """What rests on a setting that was corrected keeps its trend, but not its level."""
    if not (wrong := corrected(entry.settings, settings.get(entry.source, {}))):
        return entry
    label = f"{entry.source} with {wrong}"
    biases = {f"{name} of {label}": size for name, size in entry.biases.items()}
    return replace(entry, biases={**biases, label: ERRORS.other_settings_std})


def _confirmed_std(claims: list[Entry], others: list[Entry], found: tracker.Track) -> float | None:
    """How closely the voltage confirms the latest of a BMS's figures. None if it denies them."""
    latest, days = claims[-ERRORS.recent_claims :], np.array([entry.day for entry in others])
    nearest = [int(np.abs(days - entry.day).argmin()) for entry in latest]
    apart = np.median([e.log_ah for e in latest] - found.above_now[nearest]) - found.level
    own_std = math.hypot(ERRORS.least_claim_std, latest[-1].noise_std / math.sqrt(len(latest)))
    if abs(apart) > ERRORS.agreement_sigmas * math.hypot(found.level_std, own_std):
        return None
    return max(found.level_std, ERRORS.least_claim_std)


def _latest(*days: float | None) -> float | None:
    return max((day for day in days if day is not None), default=None)


def _service_years(pack: PackOptions, findings: Findings) -> float | None:
    """At the first reading."""
    cycles = pack.age_cycles
    if cycles is None and not pack.used and pack.age_days is None:
        cycles = findings.board_start_cycles or None
    if cycles is None and pack.age_days is None:
        return None
    years = (pack.age_days or 0) / tracker.DAYS_PER_YEAR
    return years + (cycles or 0) / FADE.cycles_per_service_year


def assess(
    entries: Sequence[Entry], findings: Findings, pack: PackOptions, cycles: float, c_rate: float
) -> Assessment:
    """At the time of `findings`, by which the pack has done `cycles` since its first reading.

    `c_rate` is its usual rate of discharge.
    """
    day, stated_day = findings.now.elapsed_s / 86400, pack.replaced_day(findings.now)
    stated_s = -math.inf if stated_day is None else 86400 * stated_day
    zeros, leak_days = np.zeros(len(entries)), findings.leak_days or ()
    result = Assessment(zeros, zeros.copy(), [None] * len(entries), findings.gauge)
    usable: dict[int, Entry] = {}
    for number in sorted(range(len(entries)), key=lambda n: entries[n].day):
        entry = entries[number]
        if entry.source == GAUGE and findings.gauge == COUNTS:
            result.reasons[number] = ONLY_COUNTS
        elif (
            entry.count == 1
            and entry.first.elapsed_s < stated_s - 86400
            and (stated_s < entry.last.elapsed_s)
        ):
            result.reasons[number] = _SPANS_REPLACEMENT
        elif not any(began < entry.day < (end or math.inf) for began, end in leak_days):
            usable[number] = _marked_down(entry, findings.settings)
        elif entry.source == CIRCUIT_FIT:
            # A cell that lies far behind is never full, so it is a poor match for the others.
            usable[number] = _marked_down(replace(entry, weakest_cell=None), findings.settings)
        else:
            result.reasons[number] = _CUT_SHORT

    def tracked(chosen: list[Entry]) -> tracker.Track:
        earlier = sum(86400 * entry.day < stated_s for entry in chosen)
        return tracker.track(chosen, day, cycles, c_rate, earlier * (earlier < len(chosen)))

    # The voltage speaks first. A BMS's own figure is trusted as far as that can confirm it.
    others = [entry for entry in usable.values() if entry.source not in CLAIMS]
    found = tracked(others) if others else None
    is_checked = found is not None and found.level_std <= MAX_STD
    for source in CLAIMS:
        claims = {number: entry for number, entry in usable.items() if entry.source == source}
        verdict = findings.gauge and UNVERIFIED
        if claims and found and is_checked:
            std = _confirmed_std(list(claims.values()), others, found)
            verdict = COUNTS if std is None else findings.gauge
            for number, entry in claims.items():
                if std is None:
                    del usable[number]
                    result.reasons[number] = _UNCONFIRMED
                else:
                    usable[number] = replace(entry, biases={**entry.biases, source: std})
        if source == GAUGE and findings.gauge is None:
            for number in claims.keys() & usable.keys():
                del usable[number]
                result.reasons[number] = _UNJUDGED
        if source == GAUGE and (claims or findings.gauge == LEARNS):
            result.gauge = verdict

    chosen, numbers = list(usable.values()), list(usable)
    if stated_day is not None:
        result.step_day = result.replaced_day = stated_day
        result.events.append(capacity_events.stated_replacement(findings.now, stated_day))
    if not chosen or 86400 * chosen[-1].day < stated_s:
        return result
    if found is None or len(chosen) > len(others):
        found = tracked(chosen)
    for change in found.changes:
        if change.kind == tracker.OUTLIER:
            is_last = change.entry == len(chosen) - 1
            result.reasons[numbers[change.entry]] = _AWAITS_NEXT if is_last else _OUTLIER

    level, std = found.level, found.level_std
    if pack.rated_ah and others:
        # The prior is on the capacity at the first measurement, or just after a stated replacement.
        first = sum(86400 * entry.day < stated_s for entry in chosen)
        offset = found.above_now[first] - math.log(pack.rated_ah)
        years = 0.0 if first else _service_years(pack, findings)
        log_soh, std = with_rating(level + offset, std, years, found.above_now_std[first])
        level = float(log_soh - offset)
    result.bias[numbers] = found.bias + found.level - level
    result.bias_std[numbers] = found.bias_std
    result.tracked_ah = np.full(len(entries), np.nan)
    result.tracked_ah[numbers] = np.exp(level + found.above_now)
    is_known = found.level_std <= MAX_STD and std <= ERRORS.most_stated_std
    if is_known:
        result.capacity_ah, result.error_ah = math.exp(level), math.exp(level) * std

    named = capacity_events.name_changes(chosen, replace(found, level=level), pack, stated_day)
    result.events += named.events
    result.step_day = _latest(named.step_day, stated_day)
    result.replaced_day = _latest(named.replaced_day, stated_day)
    if pack.rated_ah and result.replaced_day is None:
        if event := capacity_events.wrong_rating(chosen[0], found, pack.rated_ah):
            result.events.append(event)
            result.is_rating_wrong = True
    return result
