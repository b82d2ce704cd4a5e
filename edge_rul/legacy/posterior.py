"""Which of the population's fade curves a pack's readings support, by Bayes' rule.

Reading i, at service age wᵢ, is modelled as

    yᵢ = 1 − loss(wᵢ) + s + d(wᵢ) + eᵢ

`loss` is one of the prior's curves. `forecast/sampling.py` defines the rest, and does the weighing.
The constants here are those with which stored models were calibrated.
"""

from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.sampling import ErrorModel, Noise, Normal, binned, weighed
from edge_rul.legacy.population import (
    PARAMETERS,
    FadeCurves,
    ServicePrior,
    curves_of,
    density,
    first_loss,
)

_DRAWS = 2048
# The mean and standard deviation of log rate in the first proposals: usual packs, and all others.
_FIRST_LOG_RATES = ((0.0, 0.45), (1.0, 1.6))
_BINS = 12  # a longer history is averaged over this many spans of time
_WALK_VARIANCE_PER_LOSS = 2e-4  # d has a standard deviation of 0.6 points once 20 are lost
_LEAST_STD = 0.002

# A stated error is taken at its size, and the scatter tells how much of it is independent.
_STATED_ERRORS = (
    ErrorModel(1.0, 0.7, 0.2, 0.1, 0.45, 0.45),
    ErrorModel(1.0, 0.15, 0.35, 0.5, 0.3, 0.3),
    ErrorModel(1.0, 0.02, 0.28, 0.7, 0.2, 0.2),
    ErrorModel(2.5, 0.7, 0.2, 0.1, 0.05, 0.05),
)
# An assumed error gives way if many readings prove smoother or rougher.
_ASSUMED_ERRORS = (
    ErrorModel(1.0, 0.7, 0.2, 0.1, 0.8, 0.02),
    ErrorModel(0.4, 0.5, 0.4, 0.1, 0.1, 0.28),
    ErrorModel(0.12, 0.5, 0.4, 0.1, 0.03, 0.7),
    ErrorModel(2.0, 0.7, 0.2, 0.1, 0.07, 0.0),
)


@dataclass(frozen=True)
class Readings:
    """A pack's capacities as fractions of its rating, in order of age.

    Attributes:
        service_years: Since new if `age_known`, and else since the first reading.
        std: Each reading's standard deviation; None where the history states none.
        rating_known: If not, SOH is a fraction of the first reading, and so is 1 there.
    """

    service_years: Array
    days: Array
    soh: Array
    std: Array | None = None
    age_known: bool = True
    rating_known: bool = True


@dataclass(frozen=True)
class Posterior:
    """Equally likely draws of the pack's state at its last reading, one row each.

    Attributes:
        test_log_odds: The log Bayes factor for an accelerated test, against a pack in service.
        laboratory_log_odds: The same for a laboratory's readings of a cell that fades as slowly.
    """

    curves: FadeCurves
    service_years: Array
    soh: Array
    test_log_odds: float
    laboratory_log_odds: float


class _Likelihood:
    """The probability of the readings given a curve, under each hypothesis about s and e."""

    def __init__(self, prior: ServicePrior, readings: Readings) -> None:
        self._prior, self._readings = prior, readings
        std = np.full(len(readings.soh), prior.check_up_std)
        if readings.std is not None:
            std = np.where(readings.std > 0, np.maximum(readings.std, _LEAST_STD), std)
        series = readings.service_years, readings.days, readings.soh
        std, count, years, days, self._soh = binned(readings.days, std, series, _BINS)
        # The last age is the last reading's, for which the state is wanted.
        self._years = years = np.append(years, readings.service_years[-1])

        # d grows with the loss: the typical pack's, or that which the readings show, if it is more.
        seen_rate = (self._soh[0] - self._soh[-1]) / max(years[-1], 1e-3)
        walk_per_year = _WALK_VARIANCE_PER_LOSS * max(prior.rate_per_year, seen_rate)
        walk = walk_per_year * np.minimum.outer(years, years)

        starts = (
            (prior.start_std, 1 - prior.misrated_fraction),
            (prior.misrated_start_std, prior.misrated_fraction),
        )
        errors = _ASSUMED_ERRORS if readings.std is None else _STATED_ERRORS
        self.noise = Noise(walk, starts, errors, (days, std, count))

    def _expected(self, parameters: Array) -> tuple[Array, Array]:
        """Curves × ages: the service age since new, and the SOH before s and d."""
        curves, ages = curves_of(self._prior, parameters), self._years[None]
        if not self._readings.age_known:
            ages = ages + curves.service_years(first_loss(self._prior, parameters))
        soh = 1 - curves.loss(ages)
        if not self._readings.rating_known:
            soh += 1 - soh[:, :1]
        return np.broadcast_to(ages, soh.shape), soh

    def log_of(self, parameters: Array) -> Array:
        """Hypotheses × curves, up to a constant."""
        return self.noise.log_likelihood(self._soh - self._expected(parameters)[1][:, :-1])

    def state(self, parameters: Array, hypotheses: Array) -> tuple[Array, Array]:
        """Columns of the service age, and of a draw of the true SOH, at the last reading."""
        ages, soh = self._expected(parameters)
        offsets = self.noise.offsets(self._soh - soh[:, :-1], hypotheses)
        return ages[:, -1:], (soh[:, -1] + offsets)[:, None]


def _around_rate(log_rate: float, log_rate_std: float) -> Normal:
    others = len(PARAMETERS) - 1
    return Normal(np.array([log_rate] + [0.0] * others), np.diag([log_rate_std] + [1.0] * others))


def infer(prior: ServicePrior, readings: Readings) -> Posterior:
    """Weighs curves under every hypothesis about s and e, and draws from the result."""
    likelihood = _Likelihood(prior, readings)
    found = weighed(
        [_around_rate(*log_rate) for log_rate in _FIRST_LOG_RATES],
        likelihood.log_of,
        likelihood.noise.service_weights,
        lambda parameters: density(prior, parameters),
    )

    def log_odds(accelerated: bool) -> float:
        heights = density(prior, found.parameters, accelerated)
        return found.log_odds(likelihood.noise.test_weights, heights)

    curves, now = curves_of(prior, found.parameters), np.array(readings.service_years[-1])
    coming_loss = (curves.loss(now + prior.reference_years) - curves.loss(now))[:, 0]
    hypotheses, drawn = found.resampled(coming_loss, _DRAWS)
    service_years, soh = likelihood.state(drawn, hypotheses)
    return Posterior(curves_of(prior, drawn), service_years, soh, log_odds(True), log_odds(False))
