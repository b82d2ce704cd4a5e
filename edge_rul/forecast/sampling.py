"""Weighing fade curves by a pack's readings, with Bayes' rule.

Reading i of the SOH is modelled as

    yᵢ = curveᵢ + s + dᵢ + eᵢ

s is the pack's offset when new, d a random walk for what no smooth curve follows, and e the error
of measurement. All three are Gaussian, so they are integrated out exactly: given a curve, y is
normal with covariance K = K_s + K_d + K_e. The curves are weighed by that likelihood, with adaptive
multiple importance sampling (Cornuet, Marin, Mira and Robert 2012): where precise readings leave
few curves, more are drawn near those.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)  # one for each dimension
_QUANTILE_TABLE_SIZE = 4096
_CURVES_PER_PROPOSAL = 1024
_ENOUGH_CURVES = 200  # the effective sample size at which no more are drawn
_MOST_PROPOSALS = 7
_GUIDING_CURVES = 25  # the least effective sample size that a new proposal is fitted to
_PROPOSAL_WIDENING = 1.5  # of its variance
_DRIFT_DAYS = 120.0  # the correlation time of an error that follows the seasons


@cache
def _normal_table() -> tuple[Array, Array]:
    """Probabilities and their standard normal quantiles."""
    probabilities = (np.arange(_QUANTILE_TABLE_SIZE) + 0.5) / _QUANTILE_TABLE_SIZE
    return probabilities, np.array([NormalDist().inv_cdf(p) for p in probabilities])


@cache
def normal_points(count: int, dimensions: int = 5) -> Array:
    """Dimensions × count standard normal values, from Richtmyer's low-discrepancy sequence.

    They stand in for random draws, so that the same readings always give the same forecast.
    """
    uniform = np.outer(np.sqrt(_PRIMES[:dimensions]), np.arange(1, count + 1)) % 1
    return np.interp(uniform, *_normal_table())


def normal_probability(scores: Array) -> Array:
    probabilities, quantiles = _normal_table()
    return np.interp(scores, quantiles, probabilities)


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

    def covariance(self, days: Array, std: Array, count: Array) -> Array:
        """K_e, for means of `count` readings each."""
        same_season = np.exp(-np.abs(days[:, None] - days) / _DRIFT_DAYS)
        correlation = np.diag(self.independent / count) + self.drifting * same_season + self.common
        covariance: Array = self.scale**2 * np.outer(std, std) * correlation
        return covariance


# A stated error is taken at its size, and the scatter tells how much of it is independent.
STATED_ERRORS = (
    ErrorModel(1.0, 0.7, 0.2, 0.1, 0.45, 0.45),
    ErrorModel(1.0, 0.15, 0.35, 0.5, 0.3, 0.3),
    ErrorModel(1.0, 0.02, 0.28, 0.7, 0.2, 0.2),
    ErrorModel(2.5, 0.7, 0.2, 0.1, 0.05, 0.05),
)
# An assumed error gives way if many readings prove smoother or rougher.
ASSUMED_ERRORS = (
    ErrorModel(1.0, 0.7, 0.2, 0.1, 0.8, 0.02),
    ErrorModel(0.4, 0.5, 0.4, 0.1, 0.1, 0.28),
    ErrorModel(0.12, 0.5, 0.4, 0.1, 0.03, 0.7),
    ErrorModel(2.0, 0.7, 0.2, 0.1, 0.07, 0.0),
)


def binned(clock: Array, std: Array, series: Sequence[Array], spans: int) -> list[Array]:
    """The standard deviation, the count and each series' mean, in each span that has readings."""
    bins = np.arange(len(clock))
    if len(clock) > spans:
        elapsed = (clock - clock[0]) / max(clock[-1] - clock[0], 1e-9)
        bins = np.unique(np.minimum(elapsed * spans, spans - 1).astype(int), return_inverse=True)[1]
    precision = std**-2
    total, count = np.bincount(bins, precision), np.bincount(bins)
    means = (np.bincount(bins, precision * values) / total for values in series)
    return [np.sqrt(count / total), count, *means]


class Noise:
    """K, under each hypothesis about s and e.

    Args:
        walk: K_d, among the readings and then the moment for which the state is wanted.
        starts: The standard deviation of s under each hypothesis, with its prior probability.
    """

    def __init__(
        self,
        walk: Array,
        starts: Sequence[tuple[float, float]],
        errors: Sequence[ErrorModel],
        readings: tuple[Array, Array, Array],
    ) -> None:
        cases = list(product(starts, errors))
        self.service_weights = np.array([weight * e.weight for (_, weight), e in cases])
        self.test_weights = np.array([weight * e.test_weight for (_, weight), e in cases])
        state = np.array([start_std**2 + walk for (start_std, _), _ in cases])  # K_s + K_d
        of_errors = [error.covariance(*readings) for error in errors] * len(starts)
        self.covariance = state[:, :-1, :-1] + np.array(of_errors)
        self._precision = np.linalg.inv(self.covariance)
        self._log_determinant = np.linalg.slogdet(self.covariance)[1]
        # Given a curve, s + d now is normal, with mean gain · residuals and this variance.
        self._gain = np.einsum("hij,hj->hi", self._precision, state[:, :-1, -1])
        self._variance = state[:, -1, -1] - np.einsum("hi,hi->h", self._gain, state[:, :-1, -1])

    def log_likelihood(self, residuals: Array) -> Array:
        """Curves × readings to hypotheses × curves, up to a constant."""
        mahalanobis = np.einsum("hci,ci->hc", residuals @ self._precision, residuals)
        log_likelihood: Array = -(mahalanobis + self._log_determinant[:, None]) / 2
        return log_likelihood

    def offsets(self, residuals: Array, hypotheses: Array) -> Array:
        """A draw of s + d now, for each curve's residuals under its hypothesis."""
        mean = np.einsum("ci,ci->c", self._gain[hypotheses], residuals)
        std = np.sqrt(np.maximum(self._variance[hypotheses], 0))
        offsets: Array = mean + std * normal_points(len(mean))[0]
        return offsets


class Normal(NamedTuple):
    """A distribution of a curve's parameters. `root` is its covariance's Cholesky factor."""

    mean: Array
    root: Array

    @classmethod
    def fitted(cls, parameters: Array, weights: Array) -> "Normal":
        """The weights are flattened first, so that a lucky few curves do not decide it."""
        weights = weights / weights.max() + np.finfo(float).tiny
        while _effective_size(weights) < _GUIDING_CURVES:
            weights = weights**0.7
        covariance = _PROPOSAL_WIDENING * np.cov(parameters, aweights=weights)
        root = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(parameters)))
        return cls(np.average(parameters, axis=1, weights=weights), root)

    def points(self) -> Array:
        scores = normal_points(_CURVES_PER_PROPOSAL, len(self.mean))
        points: Array = self.mean[:, None] + self.root @ scores
        return points

    def density(self, parameters: Array) -> Array:
        """Up to a constant that all of one dimension share."""
        scores = np.linalg.inv(self.root) @ (parameters - self.mean[:, None])
        heights: Array = np.exp(-0.5 * (scores**2).sum(axis=0)) / np.diag(self.root).prod()
        return heights


def _effective_size(weights: Array) -> float:
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative**2).sum())


class Weighed(NamedTuple):
    """Parameters × curves, and two arrays of hypotheses × curves.

    Attributes:
        ratio: The likelihood over the proposals' density.
        weights: That, times the prior.
    """

    parameters: Array
    ratio: Array
    weights: Array

    def log_odds(self, hypothesis_weights: Array, density: Array) -> float:
        """The log Bayes factor of another prior against the one of `weights`."""
        evidence = max(hypothesis_weights @ self.ratio @ density, np.finfo(float).tiny)
        return float(np.log(evidence) - np.log(self.weights.sum()))

    def resampled(self, coming_loss: Array, draws: int) -> tuple[Array, Array]:
        """Systematic resampling: the hypothesis and the parameters of each draw.

        The curves are put in order of their coming loss first. The draws then cover fast and slow
        ones evenly, so that sampling noise does not move the forecast from one reading to the next.
        """
        order = np.argsort(coming_loss)
        ordered = self.weights[:, order].T
        cumulative = np.cumsum(ordered)
        picks = np.searchsorted(cumulative, (np.arange(draws) + 0.5) / draws * cumulative[-1])
        ranks, hypotheses = np.unravel_index(picks, ordered.shape)
        return hypotheses, self.parameters[:, order[ranks]]


def weighed(
    first: Sequence[Normal],
    log_likelihood_of: Callable[[Array], Array],
    hypothesis_weights: Array,
    density_of: Callable[[Array], Array],
) -> Weighed:
    """Draws from the `first` proposals, and from further ones until enough curves have weight."""
    proposals = list(first)
    parameters = np.hstack([proposal.points() for proposal in proposals])
    log_likelihood = log_likelihood_of(parameters)
    while True:
        proposed = sum(proposal.density(parameters) for proposal in proposals)
        ratio = np.exp(log_likelihood - log_likelihood.max()) / proposed
        weights = hypothesis_weights[:, None] * ratio * density_of(parameters)
        by_curve = weights.sum(axis=0)
        if _effective_size(by_curve) >= _ENOUGH_CURVES or len(proposals) == _MOST_PROPOSALS:
            return Weighed(parameters, ratio, weights)
        proposals.append(Normal.fitted(parameters, by_curve))
        parameters = np.hstack([parameters, more := proposals[-1].points()])
        log_likelihood = np.hstack([log_likelihood, log_likelihood_of(more)])
