"""The ageing law: how fast a use wears a type of cell. It is the one clock of every forecast.

After D days and N equivalent full cycles, a cell has lost this fraction of its rating:

    calendar = 0.1 · (k_D · ∫ exp(β_D · x) dD) ** p
    cycling  = 0.1 · (k_N · ∫ exp(β_N · x) dN) ** q
    loss     = calendar + cycling + (κ − 1) · ramp(cycling + ρ · calendar − knee)

x holds the `FACTORS` of its use at each moment. Past the knee the fade runs up to κ times as fast.
The sum of two power laws, each continued from its own state when the use changes, is the form of
BLAST-Lite's models (Gasper et al., NREL). The law has no recovery, and no order of stresses.

A cell's curve is the logs of k_D, k_N, p, q, knee and κ. These and β are jointly normal: that is
what is known of the type. Each cell then differs from its type by a further normal step.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.plan import CYCLES_PER_DAY

DAYS_PER_YEAR = 365.25
CALENDAR, CYCLING = TERMS = (0, 1)
CURVE = (
    "calendar_rate",
    "cycle_rate",
    "calendar_exponent",
    "cycle_exponent",
    "knee_loss",
    "knee_factor",
)
BOTH_RATES = np.array([1.0, 1.0, 0, 0, 0, 0])  # the direction in which a curve only runs faster
_UNIT_LOSS = 0.1  # a rate is 1 over the days, or the cycles, in which its term loses this
_CALENDAR_IN_KNEE = 0.5  # ρ
_KNEE_WIDTH = 0.15  # of the ramp's bend, as a fraction of the knee's loss
_BISECTIONS = 14
_ByTerm = Array | Sequence[Any]
_AHEAD_LOG_RANGE = (-9.0, 5.0)  # around the time in which the faster term loses `_UNIT_LOSS`


def _arrhenius(temperature_c: Array) -> Array:
    """0 at 25 °C and 1 at 35 °C, and linear in 1 / T."""
    steps: Array = (temperature_c - 25) / 10 * 308.15 / (np.maximum(temperature_c, -60) + 273.15)
    return steps


class Factor(NamedTuple):
    """One entry of x, which is 0 in a typical pack's use, and the population's β for it."""

    term: int
    use: str
    of: Callable[[Array], Array]
    mean: float
    std: float


# The population's values are assumed, from the usual findings of ageing tests.
FACTORS = (
    Factor(CALENDAR, "temperature_c", _arrhenius, 0.5, 0.2),
    Factor(CALENDAR, "mean_soc", lambda soc: soc - 0.6, 1.2, 0.9),
    Factor(CALENDAR, "mean_soc", lambda soc: (soc - 0.6) ** 2, 0.0, 1.5),
    Factor(CYCLING, "temperature_c", _arrhenius, 0.2, 0.3),
    Factor(CYCLING, "temperature_c", lambda c: np.maximum(20 - c, 0) / 10, 0.4, 0.4),
    Factor(CYCLING, "dod", lambda dod: dod - 0.6, 0.8, 0.9),
    Factor(CYCLING, "mean_soc", lambda soc: soc - 0.6, 0.5, 1.0),
    Factor(CYCLING, "charge_c_rate", lambda rate: np.log1p(rate) - np.log1p(0.3), 0.6, 0.7),
    Factor(CYCLING, "discharge_c_rate", lambda rate: np.log1p(rate) - np.log1p(0.3), 0.2, 0.4),
)
IS_OF_TERM = np.array([[factor.term == term for factor in FACTORS] for term in TERMS])


def factors_of(use: Mapping[str, Any]) -> Array:
    """… × `FACTORS`: x, from a value or an array for every kind of use."""
    return np.stack([factor.of(np.asarray(use[factor.use], float)) for factor in FACTORS], -1)


def design(factors: Array) -> Array:
    """`CURVE` × the law's parameters: how a curve depends on them, given each term's mean x."""
    matrix = np.eye(len(CURVE), len(CURVE) + len(FACTORS))
    matrix[: len(TERMS), len(CURVE) :] = IS_OF_TERM * factors
    return matrix


class Curves(NamedTuple):
    """Curves of the module's equation. Days and cycles here are already weighted by exp(β · x)."""

    calendar_rate: Array
    cycle_rate: Array
    calendar_exponent: Array
    cycle_exponent: Array
    knee_loss: Array
    knee_factor: Array

    @classmethod
    def of(cls, logs: Array) -> "Curves":
        """Takes `CURVE` × …. Each parameter gets a last axis, which runs along the ages."""
        rates, shape = np.clip(logs[:2], -30, 5), np.clip(logs[2:], -6, 5)
        exponents = np.clip(shape[:2], -2, 1.5)
        return cls(*np.exp(np.concatenate([rates, exponents, shape[2:]]))[..., None])

    def loss(self, days: Array | float, cycles: Array | float) -> Array:
        calendar = _UNIT_LOSS * (self.calendar_rate * days) ** self.calendar_exponent
        cycling = _UNIT_LOSS * (self.cycle_rate * cycles) ** self.cycle_exponent
        past_knee = cycling + _CALENDAR_IN_KNEE * calendar - self.knee_loss
        width = _KNEE_WIDTH * self.knee_loss
        ramp = np.clip(past_knee + width, 0, 2 * width) ** 2 / (4 * width)
        ramp += np.maximum(past_knee - width, 0)
        loss: Array = calendar + cycling + np.maximum(self.knee_factor - 1, 0) * ramp
        return loss

    def time_to(self, loss: Array | float, start: _ByTerm, pace: _ByTerm) -> Array:
        """When each curve reaches `loss`, from the days and cycles `start`, growing at `pace`."""
        fastest = np.maximum(self.calendar_rate * pace[0], self.cycle_rate * pace[1]) + 1e-12
        low, high = _AHEAD_LOG_RANGE
        log_time, step = np.full(np.broadcast(fastest, loss).shape, (low + high) / 2), high - low
        for _ in range(_BISECTIONS):
            time, step = np.exp(log_time) / fastest, step / 2
            reached = self.loss(start[0] + pace[0] * time, start[1] + pace[1] * time) > loss
            log_time += np.where(reached, -step / 2, step / 2)
        time = np.exp(log_time) / fastest
        return np.where(self.loss(*start) < loss, time, 0.0)


@dataclass(frozen=True)
class AgeingLaw:
    """What is known of a type of cell. A bundle stores it, so it forecasts alike in every release.

    Attributes:
        mean, covariance: Of the type's `CURVE` parameters, and then of β.
        cell_covariance: Of a cell's curve around its type's.
        typical: The use that stands in for what a history does not state.
        tested: The lowest and highest value of each kind of use that the cells stated.
        cells: How many cells it was fitted to; 0 for the population's law.
        seen_loss: The loss that those cells got to.
        duty: The fraction of their time that they were cycled, which turns C-rates into cycles
            a day where one clock is missing. None if the C-rates say nothing of that.
        start, start_std: Of the SOH when new.
        walk_variance: Per unit of loss, of the random walk that no smooth curve follows.
        outlier_rate_factor: How much faster the packs fade that are unlike the others.
        widening: Multiplies the log of the interval's ends over the life.
        early_fraction: The probability that life ends before the interval. The rest of what
            `coverage` leaves is for packs that outlive it, which does less harm.
    """

    mean: Sequence[float]
    covariance: Sequence[Sequence[float]]
    cell_covariance: Sequence[Sequence[float]]
    typical: dict[str, float]
    tested: dict[str, Sequence[float]] = field(default_factory=dict)
    cells: int = 0
    seen_loss: float = 0.0
    duty: float | None = None
    start: float = 1.0
    start_std: float = 0.02
    walk_variance: float = 2e-4
    outlier_rate_factor: float = 1.0
    widening: float = 1.0
    coverage: float = 0.8
    early_fraction: float = 0.04

    @cached_property
    def curve(self) -> Array:
        return np.array(self.mean[: len(CURVE)])

    @cached_property
    def slopes(self) -> Array:
        """Terms × `FACTORS`: the mean of β."""
        slopes: Array = IS_OF_TERM * np.array(self.mean[len(CURVE) :])
        return slopes


def _covariance(stds: Sequence[float], rates_correlation: float) -> list[list[float]]:
    matrix = np.diag(np.square(stds))
    matrix[0, 1] = matrix[1, 0] = rates_correlation * stds[0] * stds[1]
    rows: list[list[float]] = matrix.round(6).tolist()
    return rows


# Packs in service. In typical use they lose 2.9 points a year over their first four: homes lose 2
# to 3 (Figgener et al., Nature Energy 2024), and cars 2.3 (Geotab 2026). The rest is assumed.
POPULATION = AgeingLaw(
    mean=[
        *np.log([1 / (5.3 * DAYS_PER_YEAR), 1 / 1900, 0.85, 1.1, 0.21, 3.0]).round(4).tolist(),
        *(factor.mean for factor in FACTORS),
    ],
    covariance=_covariance([0.32, 0.32, 0.28, 0.28, 0.6, 0.4, *(f.std for f in FACTORS)], 0.5),
    cell_covariance=_covariance([0.2, 0.2, 0.08, 0.08, 0.2, 0.2], 0.5),
    typical={
        CYCLES_PER_DAY: 0.5,
        "temperature_c": 25.0,
        "dod": 0.6,
        "mean_soc": 0.6,
        "charge_c_rate": 0.3,
        "discharge_c_rate": 0.3,
    },
    outlier_rate_factor=1.5,
)
