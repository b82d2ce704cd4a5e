"""Which of the population's fade curves a pack's readings support, by Bayes' rule.

Reading i, at service age wᵢ, is modelled as

    yᵢ = 1 − loss(wᵢ) + s + d(wᵢ) + eᵢ

`loss` is one of the prior's curves. s is the pack's offset from its rating when new, d a random
walk for what no smooth curve follows, and e the error of measurement. All three are Gaussian, so
they are integrated out exactly: given a curve, y is normal with covariance K = K_s + K_d + K_e.
The curves are weighed by that likelihood, with adaptive multiple importance sampling (Cornuet,
Marin, Mira and Robert 2012): where precise readings leave few curves, more are drawn near those.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.legacy.population import (
    PARAMETERS,
    FadeCurves,
    ServicePrior,
    curves_of,
    density,
    first_loss,
    normal_points,
)

_CURVES_PER_PROPOSAL, _DRAWS = 1024, 2048
# The mean and standard deviation of log rate in the first proposals: usual packs, and all others.
_FIRST_LOG_RATES = ((0.0, 0.45), (1.0, 1.6))
_ENOUGH_CURVES = 200  # the effective sample size at which no more are drawn
_MOST_PROPOSALS = 7
_GUIDING_CURVES = 25  # the least effective sample size that a new proposal is fitted to
_PROPOSAL_WIDENING = 1.5  # of its variance
_BINS = 12  # a longer history is averaged over this many spans of time
_WALK_VARIANCE_PER_LOSS = 2e-4  # d has a standard deviation of 0.6 points once 20 are lost
_DRIFT_DAYS = 120.0  # the correlation time of an error that follows the seasons
_LEAST_STD = 0.002


class ErrorModel(NamedTuple):
    """One hypothesis about e. The three fractions of its variance add up to one.

    Attributes:
        scale: Multiplies each reading's standard deviation.
        independent, drifting, common: New with each reading, shared with those of the same season,
            and shared by all.
        weight: Its prior probability, for a pack in service.
        test_weight: The same, for a cell in a laboratory.
    """

    scale: float
    independent: float
    drifting: float
    common: float
    weight: float
    test_weight: float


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


def _binned(readings: Readings, std: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Service age, day, SOH, standard deviation and count, of each span that has readings."""
    days = readings.days
    bins = np.arange(len(days))
    if len(days) > _BINS:
        elapsed = (days - days[0]) / max(days[-1] - days[0], 1e-9)
        bins = np.unique(np.minimum(elapsed * _BINS, _BINS - 1).astype(int), return_inverse=True)[1]
    precision = std**-2
    total, count = np.bincount(bins, precision), np.bincount(bins)
    years, day, soh = (
        np.bincount(bins, precision * values) / total
        for values in (readings.service_years, days, readings.soh)
    )
    return years, day, soh, np.sqrt(count / total), count


def _error_covariance(model: ErrorModel, days: Array, std: Array, count: Array) -> Array:
    """K_e, for means of `count` readings each."""
    same_season = np.exp(-np.abs(days[:, None] - days) / _DRIFT_DAYS)
    correlation = np.diag(model.independent / count) + model.drifting * same_season + model.common
    covariance: Array = model.scale**2 * np.outer(std, std) * correlation
    return covariance


class _Likelihood:
    """The probability of the readings given a curve, under each hypothesis about s and e."""

    def __init__(self, prior: ServicePrior, readings: Readings) -> None:
        self._prior, self._readings = prior, readings
        std = np.full(len(readings.soh), prior.check_up_std)
        if readings.std is not None:
            std = np.where(readings.std > 0, np.maximum(readings.std, _LEAST_STD), std)
        years, days, self._soh, std, count = _binned(readings, std)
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
        cases = list(product(starts, _ASSUMED_ERRORS if readings.std is None else _STATED_ERRORS))
        self.service_weights = np.array([weight * e.weight for (_, weight), e in cases])
        self.test_weights = np.array([weight * e.test_weight for (_, weight), e in cases])
        state = np.array([start_std**2 + walk for (start_std, _), _ in cases])  # K_s + K_d
        errors = np.array([_error_covariance(error, days, std, count) for _, error in cases])
        covariance = state[:, :-1, :-1] + errors
        self._precision = np.linalg.inv(covariance)
        self._log_determinant = np.linalg.slogdet(covariance)[1]
        # Given a curve, s + d now is normal, with mean gain · residuals and this variance.
        self._gain = np.einsum("hij,hj->hi", self._precision, state[:, :-1, -1])
        self._variance = state[:, -1, -1] - np.einsum("hi,hi->h", self._gain, state[:, :-1, -1])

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
        residuals = self._soh - self._expected(parameters)[1][:, :-1]
        mahalanobis = np.einsum("hci,ci->hc", residuals @ self._precision, residuals)
        log_likelihood: Array = -(mahalanobis + self._log_determinant[:, None]) / 2
        return log_likelihood

    def state(self, parameters: Array, hypotheses: Array) -> tuple[Array, Array]:
        """Columns of the service age, and of a draw of the true SOH, at the last reading."""
        ages, soh = self._expected(parameters)
        offset = np.einsum("ci,ci->c", self._gain[hypotheses], self._soh - soh[:, :-1])
        std = np.sqrt(np.maximum(self._variance[hypotheses], 0))
        return ages[:, -1:], (soh[:, -1] + offset + std * normal_points(len(soh))[0])[:, None]


class _Proposal(NamedTuple):
    """A normal distribution of the parameters. `root` is its covariance's Cholesky factor."""

    mean: Array
    root: Array

    @classmethod
    def around_rate(cls, log_rate: float, log_rate_std: float) -> "_Proposal":
        others = len(PARAMETERS) - 1
        return cls(np.array([log_rate] + [0.0] * others), np.diag([log_rate_std] + [1.0] * others))

    @classmethod
    def fitted(cls, parameters: Array, weights: Array) -> "_Proposal":
        """The weights are flattened first, so that a lucky few curves do not decide it."""
        weights = weights / weights.max() + np.finfo(float).tiny
        while _effective_size(weights) < _GUIDING_CURVES:
            weights = weights**0.7
        covariance = _PROPOSAL_WIDENING * np.cov(parameters, aweights=weights)
        root = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(PARAMETERS)))
        return cls(np.average(parameters, axis=1, weights=weights), root)

    def points(self) -> Array:
        points: Array = self.mean[:, None] + self.root @ normal_points(_CURVES_PER_PROPOSAL)
        return points

    def density(self, parameters: Array) -> Array:
        """Up to a constant that all proposals share."""
        scores = np.linalg.inv(self.root) @ (parameters - self.mean[:, None])
        heights: Array = np.exp(-0.5 * (scores**2).sum(axis=0)) / np.diag(self.root).prod()
        return heights


def _effective_size(weights: Array) -> float:
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative**2).sum())


def _resampled(
    prior: ServicePrior, parameters: Array, weights: Array, service_years: float
) -> tuple[Array, Array]:
    """Systematic resampling of hypotheses × curves: the hypothesis and the curve of each draw.

    The curves are put in order of their coming loss first. The draws then cover fast and slow
    ones evenly, so that sampling noise does not move the forecast from one reading to the next.
    """
    curves, now = curves_of(prior, parameters), np.array(service_years)
    order = np.argsort((curves.loss(now + prior.reference_years) - curves.loss(now))[:, 0])
    ordered = weights[:, order].T
    cumulative = np.cumsum(ordered)
    picks = np.searchsorted(cumulative, (np.arange(_DRAWS) + 0.5) / _DRAWS * cumulative[-1])
    ranks, hypotheses = np.unravel_index(picks, ordered.shape)
    return hypotheses, order[ranks]


def infer(prior: ServicePrior, readings: Readings) -> Posterior:
    """Weighs curves under every hypothesis about s and e, and draws from the result."""
    likelihood = _Likelihood(prior, readings)
    proposals = [_Proposal.around_rate(*log_rate) for log_rate in _FIRST_LOG_RATES]
    parameters = np.hstack([proposal.points() for proposal in proposals])
    log_likelihood = likelihood.log_of(parameters)
    while True:
        proposed = sum(proposal.density(parameters) for proposal in proposals)
        ratio = np.exp(log_likelihood - log_likelihood.max()) / proposed
        weights = likelihood.service_weights[:, None] * ratio * density(prior, parameters)
        by_curve = weights.sum(axis=0)
        if _effective_size(by_curve) >= _ENOUGH_CURVES or len(proposals) == _MOST_PROPOSALS:
            break
        proposals.append(_Proposal.fitted(parameters, by_curve))
        parameters = np.hstack([parameters, more := proposals[-1].points()])
        log_likelihood = np.hstack([log_likelihood, likelihood.log_of(more)])

    def log_odds(accelerated: bool) -> float:
        evidence = likelihood.test_weights @ ratio @ density(prior, parameters, accelerated)
        return float(np.log(max(evidence, np.finfo(float).tiny)) - np.log(weights.sum()))

    hypotheses, picked = _resampled(prior, parameters, weights, readings.service_years[-1])
    service_years, soh = likelihood.state(parameters[:, picked], hypotheses)
    curves = curves_of(prior, parameters[:, picked])
    return Posterior(curves, service_years, soh, log_odds(True), log_odds(False))
