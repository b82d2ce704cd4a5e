"""What the training cells looked like, to tell when a cell is unlike them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from edge_rul.arrays import Array, median
from edge_rul.forecast.clock import Clock
from edge_rul.history import History, running_median

_LEVEL_MARGIN = 0.04
_NEW_MARGIN = 0.015
_YOUNG_WEAR = 0.03
_DROP_ROWS = 3
_DROP_MEMORY_ROWS = 50
_SMALLEST_DROP = 0.03
_LEAST_USED_LEVEL = 0.4  # of a new cell's capacity; under it, the units or the type are wrong
_OLDEST_FACTOR, _FASTEST_FACTOR = 1.5, 2.0  # how far past the training cells is out of distribution
TOO_FAST = "it has faded over twice as fast as any training cell"


def first_capacity_ah(history: History) -> float:
    """Of a measured history."""
    return median(history.capacity_ah[: 10 if history.is_dense else 1])


def _drops(history: History) -> Array:
    """Falls over a few cycles, as fractions of the start. Between check-ups nothing is sudden."""
    if not history.is_dense:
        return np.zeros(0)
    level = running_median(history.capacity_ah) / first_capacity_ah(history)
    drops: Array = level[:-_DROP_ROWS] - level[_DROP_ROWS:]
    return drops[2:]


def _fade_per_wear(history: History, wear: Array) -> Array:
    lost = 1 - running_median(history.capacity_ah) / first_capacity_ah(history) - _SMALLEST_DROP
    rates: Array = lost / np.maximum(wear - wear[0], 1e-6)
    return rates


def _usual_step(wears: Sequence[Array]) -> float:
    return float(np.median([np.ptp(wear) / max(len(wear) - 1, 1) for wear in wears]))


@dataclass(frozen=True)
class TrainingRange:
    """Capacities are the training cells' Ah, and ages are wear.

    Attributes:
        new_ah: The least that a new cell has. Clearly under it, a cell counts as used.
        calendar_share: The most of any cell's wear that came from time alone.
        spacing: The usual wear between readings, if most cells had only check-ups.
        oldest: Only in a model without an ageing law, which cannot forecast a far older cell.
        use, lives: The range of each kind of use, and of life on each clock, among the cells that
            got to their end. Both are empty for the starter's networks.
        batches: Their groups, if those are so few that calibration did not leave them out whole.
    """

    start_ah: Sequence[float]
    new_ah: float
    highest_ah: float
    oldest: float | None
    fastest_fade: float
    largest_drop: float
    calendar_share: float
    channels: dict[str, Sequence[float]]
    spacing: float = 0.0
    use: Mapping[str, Sequence[float]] = field(default_factory=dict)
    lives: Mapping[str, Sequence[float]] = field(default_factory=dict)
    batches: Sequence[str] = ()

    @classmethod
    def fit(
        cls, lives: Sequence[History], clock: Clock, channels: Sequence[str]
    ) -> "TrainingRange":
        """Takes each cell's history up to its end of life."""
        starts_ah = [first_capacity_ah(history) for history in lives]
        wears = [clock.wear(history) for history in lives]
        pairs = list(zip(lives, wears, strict=True))
        ranges: dict[str, Sequence[float]] = {}
        for name in channels:
            known = (h.channels[name][~np.isnan(h.channels[name])] for h in lives)
            pooled = np.concatenate([running_median(values) for values in known if len(values)])
            ranges[name] = [float(pooled.min()), float(pooled.max())]
        return cls(
            [min(starts_ah), max(starts_ah)],
            min(starts_ah) * (1 - _NEW_MARGIN),
            max(float(running_median(history.capacity_ah).max()) for history in lives),
            None,
            max(float(_fade_per_wear(*pair).max(initial=0)) for pair in pairs),
            float(np.quantile([_drops(history).max(initial=0) for history in lives], 0.9)),
            max(float(clock.parts(h)[1][-1] / max(wear[-1], 1e-9)) for h, wear in pairs),
            ranges,
            0.0 if 2 * sum(h.is_dense for h in lives) >= len(lives) else _usual_step(wears),
        )

    def readable(self, history: History, wear: Array) -> Array:
        """The rows to read. A model that knows only check-ups reads many rows as a long life."""
        rows = np.arange(len(history))
        if not self.spacing or history.capacity_error_ah is None:
            return rows
        slots = np.floor((wear[-1] - wear) / self.spacing)
        return rows[np.diff(slots, append=-1) != 0]

    def looks_used(self, history: History) -> bool:
        errors_ah = history.capacity_error_ah
        error_ah = 0.0 if errors_ah is None else float(np.nan_to_num(errors_ah[:10]).min())
        first_ah = median(history.capacity_ah[:3])
        return (
            max(first_ah, first_capacity_ah(history)) + min(error_ah, 0.01 * first_ah) < self.new_ah
        )

    def unfamiliar_level(self, history: History, wear: Array, error_ah: float) -> str | None:
        """Another type of cell, or other units."""
        low_ah, high_ah = self.start_ah
        ours_ah = first_capacity_ah(history)
        is_new = history.is_dated and wear[0] <= _YOUNG_WEAR
        least_ah = low_ah * (1 - _LEVEL_MARGIN) if is_new else _LEAST_USED_LEVEL * low_ah
        if not least_ah - 2 * error_ah <= ours_ah <= high_ah * (1 + _LEVEL_MARGIN) + 2 * error_ah:
            return (
                f"its first capacity is {ours_ah / ((low_ah + high_ah) / 2):.3g} times the "
                "training cells': check the units, --rated-ah and the type of cell"
            )
        if median(history.capacity_ah[-5:]) > self.highest_ah * (1 + _LEVEL_MARGIN) + error_ah:
            return "its capacity is higher than any training cell's"
        return None

    def sudden_drop(
        self, history: History, error_ah: float, rows: int = _DROP_MEMORY_ROWS
    ) -> str | None:
        drops, start_ah = _drops(history)[-rows:], first_capacity_ah(history)
        limit = max(2 * self.largest_drop, _SMALLEST_DROP, 4 * error_ah / start_ah)
        if (drop := drops.max(initial=0)) > limit:
            level_ah = running_median(history.capacity_ah)
            before_ah = level_ah[-len(drops) - _DROP_ROWS :][drops.argmax()]
            if before_ah - level_ah[-1] > drop / 2 * start_ah:  # it has not recovered
                return f"its capacity dropped suddenly, by {drop:.1%}"
        return None

    def unfamiliar_fade(self, history: History, wear: Array, error_ah: float) -> str | None:
        if self.oldest and wear[-1] > _OLDEST_FACTOR * self.oldest:
            return "it is far older than the oldest training cell"
        noise = 3 * error_ah / first_capacity_ah(history) / max(wear[-1] - wear[0], 1e-6)
        if _fade_per_wear(history, wear)[-1] - noise > _FASTEST_FACTOR * self.fastest_fade:
            return TOO_FAST
        return None

    def unfamiliar_channel(self, history: History) -> str | None:
        for name, (low, high) in self.channels.items():
            values = history.channels[name]
            value = median(values[~np.isnan(values)][-5:])
            margin = max(high - low, 0.2 * abs(high)) / 2
            if not low - margin <= value <= high + margin:
                return (
                    f"its {name} of {value:.4g} is far outside the trained {low:.4g} to {high:.4g}"
                )
        return None

    # Their released names.
    strange_level, strange_course = unfamiliar_level, unfamiliar_fade
    strange_channel = unfamiliar_channel
