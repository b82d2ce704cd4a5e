"""How many packs reach their end of life in each quarter, with a range.

A pack's days left, d, are taken as split normal in ln(d + 30), through its best guess and the ends
of its interval. Packs are forecast by the same model, so their errors are not independent: each
pack's normal score is √ρ·shared + √(1 − ρ)·own. ρ is assumed, and fitted to no fleet.
"""

from collections.abc import Sequence
from datetime import date
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from edge_rul.forecast.estimate import Estimate
from firmware_bridge import Status

QUARTERS, COVERAGE = 12, 0.9
SHARED_VARIANCE = 0.5  # ρ
_OFFSET_DAYS = 30.0  # so that an interval may begin at zero
_DRAWS = 400


class Quarter(NamedTuple):
    """The expected count with its range: within the quarter, and from now to its end."""

    name: str
    expected: float
    low: int
    high: int
    total_expected: float
    total_low: int
    total_high: int


class Replacements(NamedTuple):
    """The quarters count only the `forecast` packs.

    Attributes:
        to_retire: Those whose action says so.
        at_end: Others, whose best guess is that no life is left.
        unknown: Those that have no forecast in days.
    """

    to_retire: int
    at_end: int
    unknown: int
    forecast: int
    quarters: list[Quarter]


def _is_due(estimate: Estimate) -> bool:
    return estimate.action == "retire" or 0 in (estimate.rul_days, estimate.rul_cycles)


def _has_forecast(estimate: Estimate) -> bool:
    life = estimate.rul_low_days, estimate.rul_days, estimate.rul_high_days, estimate.coverage
    return estimate.verdict == Status.OK and None not in life and bool(estimate.coverage)


def replacements(packs: Sequence[tuple[Estimate, date]], today: date) -> Replacements:
    """Takes each pack's estimate, and the day of its last reading."""
    left = [(own, day) for own, day in packs if not _is_due(own)]
    known = [(own, day) for own, day in left if _has_forecast(own)]
    to_retire = sum(own.action == "retire" for own, _ in packs)
    counts = to_retire, len(packs) - len(left) - to_retire, len(left) - len(known), len(known)
    if not known:
        return Replacements(*counts, [])
    lives = np.array([(e.rul_low_days, e.rul_days, e.rul_high_days) for e, _ in known], float)
    low, middle, high = np.log(lives.T + _OFFSET_DAYS)
    scores = np.array([NormalDist().inv_cdf((1 + (e.coverage or 0)) / 2) for e, _ in known])
    days_ago = np.array([(today - day).days for _, day in known])

    first = 4 * today.year + (today.month - 1) // 3
    numbers = range(first, first + QUARTERS)
    end_days = [(date((n + 1) // 4, 3 * ((n + 1) % 4) + 1, 1) - today).days for n in numbers]
    rng, drawn = np.random.default_rng(0), np.empty((_DRAWS, QUARTERS))
    for draw, row in enumerate(drawn):
        shared = NormalDist().inv_cdf((draw + 0.5) / _DRAWS)
        own = rng.standard_normal(len(known))
        error = (np.sqrt(SHARED_VARIANCE) * shared + np.sqrt(1 - SHARED_VARIANCE) * own) / scores
        logs = middle + error * np.where(error < 0, middle - low, high - middle)
        quarter = np.searchsorted(end_days, np.exp(logs) - _OFFSET_DAYS - days_ago, side="right")
        row[:] = np.bincount(quarter, minlength=QUARTERS + 1)[:QUARTERS]

    def spread(values: np.ndarray) -> tuple[float, int, int]:
        lowest, highest = np.quantile(values, [(1 - COVERAGE) / 2, (1 + COVERAGE) / 2])
        return round(float(values.mean()), 1), int(lowest), int(np.ceil(highest))

    totals = drawn.cumsum(axis=1)
    quarters = [
        Quarter(f"{n // 4} Q{n % 4 + 1}", *spread(drawn[:, k]), *spread(totals[:, k]))
        for k, n in enumerate(numbers)
    ]
    return Replacements(*counts, quarters)
