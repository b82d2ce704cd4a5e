"""A history as the ageing law reads it: days and cycles, each weighted by the use at the time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.law import CALENDAR, AgeingLaw, factors_of
from edge_rul.history import USE, History, carried_forward
from edge_rul.plan import CYCLES_PER_DAY, PLAN_LIMITS, Plan

C_RATES = ("charge_c_rate", "discharge_c_rate")
OF_CYCLING = ("dod", *C_RATES)
# A history shows its pace once it has either. One afternoon's charge does not.
_LEAST_DAYS, _LEAST_CYCLES = 7.0, 4.0
_SLOWEST_PAST_CYCLES_PER_DAY = 0.1  # a pack that stands now has not always stood
_RECENT_DAYS = (60.0, 365.0)
_USE_LOG_STD = 0.25  # how far a pack's future use may stray from a year of its past
# A few weeks of use tell little of the seasons. This further uncertainty decays with the days seen.
_SHORT_USE_LOG_STD, _SHORT_USE_DECAY_DAYS = 0.5, 120.0


def stated_use(history: History) -> dict[str, Array]:
    """Each kind of use that the history states, at every row. The first value holds before it."""
    found = {}
    for name, values in history.use.items():
        known = values[~np.isnan(values)]
        if known.any() if name in C_RATES else len(known):
            filled = values if len(known) == len(values) else carried_forward(values)
            found[name] = np.clip(np.where(np.isnan(filled), known[0], filled), *PLAN_LIMITS[name])
    return found


def nonstop_cycles_per_day(use: dict[str, float]) -> float | None:
    """What a test rig does at these C-rates. One rate stands for both.

    Only a depth of 0 says that a cell stood. Tables also give C-rates of 0 to a drive profile.
    """
    if use.get("dod") == 0:
        return 0.0
    rates = [use[name] for name in C_RATES if use.get(name)]
    return float(12 / np.mean(1 / np.array(rates))) if rates else None


def _shown_pace(cycles: float, days: float) -> float | None:
    is_shown = days >= _LEAST_DAYS or (cycles >= _LEAST_CYCLES and days > 0)
    return float(cycles / days) if is_shown else None


def counted_cycles_per_day(history: History) -> float | None:
    """Over all that is known of a history with both clocks."""
    if history.age_days is None or not history.has_cycles:
        return None
    cycles, days = history.age_cycles, history.age_days
    if history.start.cycles_known and history.start.days_known:
        return _shown_pace(cycles[-1], days[-1])
    return _shown_pace(cycles[-1] - cycles[0], days[-1] - days[0])


def _recent_cycles_per_day(history: History) -> float | None:
    """Over the last third of the history, but over two months at least and a year at most."""
    if history.age_days is None or not history.has_cycles:
        return None
    cycles, days = history.age_cycles, history.age_days
    since = days[-1] - np.clip((days[-1] - days[0]) / 3, *_RECENT_DAYS)
    first = max(int(np.searchsorted(days, since, side="right")) - 1, 0)
    return _shown_pace(cycles[-1] - cycles[first], days[-1] - days[first])


class Use(NamedTuple):
    """A steady use, with a value for every key of a plan.

    Attributes:
        stated: Those that a history or a plan gave. The others are the law's typical ones.
        unseen: How far each C-rate is from the law's typical one, where its cells stated none.
            Nothing says that they were cycled otherwise, so only a planned change of it counts.
        pace_log_std: How far the cycles a day may stray.
    """

    values: dict[str, float]
    stated: frozenset[str]
    unseen: dict[str, float]
    pace_log_std: float = 0.0

    def planned(self, plan: Plan) -> "Use":
        log_std = 0.0 if CYCLES_PER_DAY in plan else self.pace_log_std
        return Use({**self.values, **plan}, self.stated | set(plan), self.unseen, log_std)

    @property
    def factors(self) -> Array:
        relative = {name: self.values[name] * ratio for name, ratio in self.unseen.items()}
        return factors_of({**self.values, **relative})

    def pace(self, law: AgeingLaw) -> Array:
        """The weighted days and cycles of one day."""
        weights = np.exp(law.slopes @ self.factors)
        pace: Array = weights * [1, self.values[CYCLES_PER_DAY]]
        return pace


@dataclass(frozen=True)
class Exposure:
    """What a history has put its cell through.

    Attributes:
        ages: Terms × rows: the weighted days and cycles, since new or else since the first row.
        factors: Terms × `FACTORS`: the mean of x, over those days and over those cycles.
        use: The recent use, which goes on unless a plan says otherwise.
        cycles_per_day: Over the whole history, counted or assumed.
        has_calendar: False if days are known neither of the history nor of the law's cells. The
            cycle term then stands for all ageing.
        is_pace_assumed: The history has only days, and nothing says how much it was cycled.
    """

    ages: Array
    factors: Array
    use: Use
    cycles_per_day: float
    has_calendar: bool
    is_pace_assumed: bool

    @classmethod
    def of(cls, law: AgeingLaw, history: History) -> "Exposure":
        rows = stated_use(history)
        now = {name: float(values[-1]) for name, values in rows.items()}
        counted, pace = counted_cycles_per_day(history), law.typical[CYCLES_PER_DAY]
        nonstop = nonstop_cycles_per_day(now)
        is_pace_assumed = not history.has_cycles
        if counted is not None:
            pace = counted
        elif nonstop is not None and (law.duty is not None or nonstop == 0):
            pace, is_pace_assumed = nonstop * (law.duty or 0), False
        if not pace:  # a pack that stands has no depth and no rates
            rows = {name: rows[name] for name in rows if name not in OF_CYCLING}
            now = {name: now[name] for name in rows}
        unseen = {
            name: law.typical[name] / now[name]
            for name in C_RATES
            if law.cells and name not in law.tested and now.get(name)
        }
        by_row = {name: rows[name] for name in rows if name not in unseen}
        typical = {name: np.full(len(history), law.typical[name]) for name in USE}
        factors = factors_of({**typical, **by_row})

        has_calendar = history.age_days is not None or not law.cells or "age_days" in law.tested
        clocks = _both_clocks(history, pace)
        if not has_calendar:
            clocks[CALENDAR] = 0
        steps = np.diff(clocks, prepend=0) * np.exp(law.slopes @ factors.T)
        weights = np.maximum(steps, 0) + 1e-12
        mean_factors = weights @ factors / weights.sum(1, keepdims=True)

        recent = _recent_cycles_per_day(history)
        values = {**law.typical, **now, CYCLES_PER_DAY: pace if recent is None else recent}
        stated = frozenset(now) | ({CYCLES_PER_DAY} if counted is not None else set())
        use = Use(values, stated, unseen, _pace_log_std(history, values[CYCLES_PER_DAY]))
        ages = np.maximum(steps.cumsum(1), 0)
        return cls(ages, mean_factors, use, pace, has_calendar, is_pace_assumed)

    def pace(self, law: AgeingLaw, use: Use) -> Array:
        """The weighted days and cycles of one more day in that use."""
        pace = use.pace(law)
        if not (self.has_calendar or CYCLES_PER_DAY in use.stated):
            pace[CALENDAR] = 0
        return pace


def _both_clocks(history: History, cycles_per_day: float) -> Array:
    """Days and cycles at each row. One clock implies the other, and so does its start."""
    cycles, days, start = history.age_cycles, history.age_days, history.start
    past_cycles_per_day = max(cycles_per_day, _SLOWEST_PAST_CYCLES_PER_DAY)
    if days is None:
        days = cycles / past_cycles_per_day
    elif not history.has_cycles:
        cycles = days * cycles_per_day
    elif start.cycles_known and not start.days_known:
        days = days - days[0] + cycles[0] / past_cycles_per_day
    elif start.days_known and not start.cycles_known:
        cycles = cycles - cycles[0] + days[0] * cycles_per_day
    clocks = np.array([days, cycles], float)
    return clocks if history.is_dated else clocks - clocks[:, :1]


def _pace_log_std(history: History, cycles_per_day: float) -> float:
    if history.age_days is None or not history.has_cycles:
        return 0.0
    seen_days = history.age_days[-1] - history.age_days[0]
    short_use = _SHORT_USE_LOG_STD * np.exp(-seen_days / _SHORT_USE_DECAY_DAYS)
    # Use of several cycles a day is a test rig's, which does not vary.
    return float(np.hypot(_USE_LOG_STD, short_use) / max(cycles_per_day, 1.0))
