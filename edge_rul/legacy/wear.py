"""Two clocks as one: cumulative damage, to which both cycles and days add (Miner's rule).

    wear = per_cycle · cycles + per_day · days

The code calls this damage "wear". Its unit is a typical training cell's life.
"""

from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.history import History

# Assumed where the training cells cannot tell standing from cycling.
CALENDAR_LIFE_DAYS = 15 * 365.0
DAYS_PER_YEAR = 365.25
_SLOWEST_PAST_USE = 0.1  # cycles a day; a pack that stands now has not always stood
_RECENT_DAYS = (60.0, 365.0)
_USE_LOG_STD = 0.25  # how far a pack's future use may stray from a year of its past
# A few weeks of use tell little of the seasons. This further uncertainty decays with the days seen.
_SHORT_USE_LOG_STD, _SHORT_USE_DECAY_DAYS = 0.5, 120.0


def _rate_per_day(history: History, first: int = 0) -> float | None:
    if history.age_days is None or not history.has_cycles:
        return None
    cycles, days = (c[-1] - c[first] for c in (history.age_cycles, history.age_days))
    if history.start.cycles_known and history.start.days_known and not days > 0:
        cycles, days = history.age_cycles[-1], history.age_days[-1]
    return float(cycles / days) if days > 0 else None


def recent_use(history: History, per_cycle: float, per_day: float) -> tuple[float | None, float]:
    """Cycles a day from now on, and the standard deviation of its log, from a history with both.

    The rate is that of the last third of the history, within two months to a year. It is None
    where no time has passed. A change of use widens it by the change in wear per day.
    """
    days = np.asarray(history.age_days)
    seen_days = float(days[-1] - days[0])
    since = days[-1] - np.clip(seen_days / 3, *_RECENT_DAYS)
    first = max(int(np.searchsorted(days, since, side="right")) - 1, 0)
    recent, overall = _rate_per_day(history, first), _rate_per_day(history)
    short_use = _SHORT_USE_LOG_STD * np.exp(-seen_days / _SHORT_USE_DECAY_DAYS)
    log_std = float(np.hypot(_USE_LOG_STD, short_use))
    if recent is None or overall is None:
        return None, log_std
    change = np.log((per_cycle * recent + per_day) / (per_cycle * overall + per_day))
    # Use of several cycles a day is a test rig's, which does not vary.
    return recent, float(np.hypot(log_std / max(recent, 1.0), change))


@dataclass(frozen=True)
class Pace:
    """How wear turns into cycles and days from now on. None for a clock that is not known.

    Attributes:
        calendar_share: The part of the wear that comes from time alone.
        use_log_std: The standard deviation of the log of the future rate of use.
    """

    cycles: float | None
    days: float | None
    calendar_share: float = 0.0
    use_log_std: float = 0.0

    @property
    def doubt(self) -> float:
        """An earlier name of `use_log_std`."""
        return self.use_log_std


@dataclass(frozen=True)
class WearClock:
    """A typical life is None on a clock that the training cells did not have.

    Attributes:
        per_cycle, per_day: The wear of each, where a history has both clocks.
    """

    typical_cycles: float | None
    typical_days: float | None
    per_cycle: float
    per_day: float

    def _weights(self, history: History) -> tuple[float, float]:
        if history.has_cycles and history.age_days is not None:
            return self.per_cycle, self.per_day
        if history.has_cycles:
            return 1 / (self.typical_cycles or np.inf), 0.0
        return 0.0, 1 / (self.typical_days or np.inf)

    def reads(self, history: History) -> bool:
        return any(self._weights(history))

    def parts(self, history: History) -> tuple[Array, Array]:
        """The wear by use and by time, at each row. One clock's start implies the other's."""
        per_cycle, per_day = self._weights(history)
        cycles = np.nan_to_num(history.age_cycles)
        days = np.zeros(len(history)) if history.age_days is None else history.age_days
        start = history.start
        if per_day and history.has_cycles and start.cycles_known != start.days_known:
            rate = _rate_per_day(history)
            if start.cycles_known:
                rate = max(1.0 if rate is None else rate, _SLOWEST_PAST_USE)
                days = days - days[0] + cycles[0] / rate
            else:
                cycles = cycles - cycles[0] + days[0] * (rate or 0.0)
        return per_cycle * cycles, per_day * days

    def wear(self, history: History) -> Array:
        by_use, by_time = self.parts(history)
        wear: Array = by_use + by_time
        return wear

    def pace(self, history: History) -> Pace:
        """At the recent rate of use."""
        per_cycle, per_day = self._weights(history)
        if history.age_days is None:
            return Pace(1 / per_cycle, None)
        if not history.has_cycles:
            return Pace(None, 1 / per_day)
        cycles_per_day, log_std = recent_use(history, per_cycle, per_day)
        if cycles_per_day is None:
            return Pace(1 / per_cycle if per_cycle else None, None)
        wear_per_day = per_cycle * cycles_per_day + per_day
        return Pace(
            cycles_per_day / wear_per_day, 1 / wear_per_day, per_day / wear_per_day, log_std
        )
