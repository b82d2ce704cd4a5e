"""The ageing law of one pack: its type's, updated by its own readings, and run into the future."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.exposure import Exposure, Use
from edge_rul.forecast.law import (
    BOTH_RATES,
    CURVE,
    CYCLING,
    FACTORS,
    IS_OF_TERM,
    TERMS,
    AgeingLaw,
    Curves,
    design,
)
from edge_rul.forecast.regression import despiked
from edge_rul.forecast.sampling import (
    ASSUMED_ERRORS,
    STATED_ERRORS,
    Noise,
    Normal,
    binned,
    normal_points,
    normal_probability,
    weighed,
)
from edge_rul.history import History
from edge_rul.plan import CYCLES_PER_DAY

_DRAWS, _SPANS = 1024, 12
CHECK_UP_STD = 0.025  # the error of a field check-up, assumed where a history states none
_LEAST_STD = 0.002
# Packs whose rating is off, and the standard deviation of their SOH when new.
_MISRATED_FRACTION, _MISRATED_START_STD = 0.15, 0.05
# Packs unlike the others, as of a bad batch. They let clear readings overrule the law.
_OUTLIER_FRACTION, _OUTLIER_LOG_STD = 0.15, 1.0
_TEST_RATE_FACTOR = 20.0  # how much faster an accelerated test fades than a pack in service
_OLDEST_LOSS = 0.35  # a pack of unknown age has lost anything up to this at its first reading
_FUTURE_LOG_STD = 0.2  # how far the future rate may stray from the curve that the past follows
# The standard deviation of a kind of use that is not stated, or that the law's cells did not state.
UNKNOWN_USE_STD = {
    "temperature_c": 5.0,
    "dod": 0.2,
    "mean_soc": 0.15,
    "charge_c_rate": 0.2,
    "discharge_c_rate": 0.2,
}
_UNKNOWN_PACE_LOG_STD = 1.2  # of the cycles a day, for a history that has only days
# The law's form errs too: by this fraction of the log of any change of rate that it works out.
_FORM_ERROR = 0.25


class Readings(NamedTuple):
    """A history's SOH as means over spans of time.

    Attributes:
        ages: Terms × spans, and in a last column the last reading's own.
        noise: For `ErrorModel.covariance`.
        is_stated: Whether the history states its errors.
    """

    ages: Array
    soh: Array
    noise: tuple[Array, Array, Array]
    is_stated: bool

    @classmethod
    def of(cls, history: History, exposure: Exposure, spans: int = _SPANS) -> "Readings":
        rows = ~np.isnan(history.capacity_ah)
        known, ages = history.measured(), exposure.ages[:, rows]
        std, stated = np.full(len(known), CHECK_UP_STD), known.capacity_error_ah
        is_stated = stated is not None and bool((stated > 0).any())
        if stated is not None:
            std = np.where(stated > 0, np.maximum(stated, _LEAST_STD), std)
        days = known.age_days
        if days is None:
            days = known.age_cycles / max(exposure.cycles_per_day, 0.1)
        soh = despiked(known.capacity_ah) if known.is_dense else known.capacity_ah
        std, count, day, soh, *means = binned(days, std, [days, soh, *ages], spans)
        return cls(np.column_stack([means, ages[:, -1]]), soh, (day, std, count), is_stated)

    def noise_of(self, law: AgeingLaw) -> Noise:
        """The walk grows with the loss: the law's, or the readings' if that is more."""
        loss = Curves.of(law.curve).loss(*self.ages)
        weighted = np.exp(law.curve[: len(TERMS)]) @ self.ages
        grown = max(min(loss[-1], _OLDEST_LOSS), self.soh[0] - self.soh[-1])
        walked = law.walk_variance * grown * weighted / max(weighted[-1], 1e-12)
        starts = (
            (law.start_std, 1 - _MISRATED_FRACTION),
            (_MISRATED_START_STD, _MISRATED_FRACTION),
        )
        errors = STATED_ERRORS if self.is_stated else ASSUMED_ERRORS
        return Noise(np.minimum.outer(walked, walked), starts, errors, self.noise)


def _use_variance(law: AgeingLaw, exposure: Exposure) -> Array:
    """Of each term's log rate, for the kinds of use that only the pack or only the tests state."""
    use, variance = exposure.use, np.zeros((len(TERMS), len(TERMS)))
    for name, std in UNKNOWN_USE_STD.items():
        tested = law.tested.get(name)
        if law.cells and (name in use.stated) != (tested is not None) and name not in use.unseen:
            moved = use.planned({name: use.values[name] + std})
            change = law.slopes @ (moved.factors - use.factors)
            variance += np.outer(change, change)
    if law.cells and exposure.is_pace_assumed and CYCLES_PER_DAY in law.tested:
        variance[CYCLING, CYCLING] += _UNKNOWN_PACE_LOG_STD**2
    return variance


def _prior(law: AgeingLaw, exposure: Exposure) -> Array:
    """The covariance of this pack's curve."""
    matrix = design(exposure.factors)
    covariance: Array = matrix @ np.array(law.covariance) @ matrix.T + law.cell_covariance
    covariance[: len(TERMS), : len(TERMS)] += _use_variance(law, exposure)
    return covariance


def _normal(mean: Array, covariance: Array, rate_factor: float = 1, rate_std: float = 0) -> Normal:
    """With a last coordinate, from which an unknown first age is drawn."""
    whole = np.eye(len(CURVE) + 1)
    whole[:-1, :-1] = covariance + rate_std**2 * np.outer(BOTH_RATES, BOTH_RATES)
    return Normal(np.append(mean + np.log(rate_factor) * BOTH_RATES, 0), np.linalg.cholesky(whole))


@dataclass(frozen=True)
class PackLaw:
    """Equally likely draws of a pack's curve and state. Each is a column, with a row per draw.

    Attributes:
        logs: `CURVE` × draws.
        ages, soh: The weighted days and cycles, and the true SOH, at the last reading.
        unseen: The weighted days and cycles that have passed since.
        test_log_odds: The log Bayes factor for an accelerated test, against a pack in service.
        laboratory_log_odds: The same for a laboratory's readings of a cell that fades as slowly.
    """

    law: AgeingLaw
    exposure: Exposure
    logs: Array
    ages: Array
    soh: Array
    unseen: Array
    is_dated: bool = True
    test_log_odds: float = 0.0
    laboratory_log_odds: float = 0.0

    @classmethod
    def of(
        cls, law: AgeingLaw, history: History, exposure: Exposure, rating_known: bool = True
    ) -> "PackLaw":
        """Takes a history of SOH with at least one reading.

        Args:
            rating_known: If not, SOH is a fraction of the first reading, and so is 1 there.
        """
        readings = Readings.of(history, exposure)
        noise, covariance = readings.noise_of(law), _prior(law, exposure)
        past = {**exposure.use.values, CYCLES_PER_DAY: exposure.cycles_per_day}
        past_pace = exposure.pace(law, exposure.use._replace(values=past))

        def expected(parameters: Array) -> tuple[Array, Array]:
            """Terms × curves × ages since new, and curves × ages of the SOH before s and d."""
            curves, ages = Curves.of(parameters[:-1]), readings.ages[:, None]
            if not history.is_dated:
                first_loss = _OLDEST_LOSS * normal_probability(parameters[-1, :, None])
                days = curves.time_to(first_loss, (0, 0), past_pace)
                ages = ages + past_pace[:, None, None] * days
            soh = law.start - curves.loss(*ages)
            if not rating_known:
                soh += 1 - soh[:, :1]
            return np.broadcast_to(ages, (len(TERMS), *soh.shape)), soh

        usual = _normal(law.curve, covariance)
        outlying = _normal(law.curve, covariance, law.outlier_rate_factor, _OUTLIER_LOG_STD)

        def density(parameters: Array) -> Array:
            of_usual, of_outlying = usual.density(parameters), outlying.density(parameters)
            return (1 - _OUTLIER_FRACTION) * of_usual + _OUTLIER_FRACTION * of_outlying

        # A type's own cells may be read in a laboratory as well as in the field.
        weights = noise.service_weights + noise.test_weights * bool(law.cells)
        found = weighed(
            [_normal(law.curve, 1.3 * covariance), _normal(law.curve, covariance, np.e, 1.6)],
            lambda tried: noise.log_likelihood(readings.soh - expected(tried)[1][:, :-1]),
            weights,
            density,
        )
        curves, now = Curves.of(found.parameters[:-1]), readings.ages[:, -1]
        horizon = now + past_pace * Curves.of(law.curve).time_to(0.1, (0, 0), past_pace)
        hypotheses, drawn = found.resampled(
            (curves.loss(*horizon) - curves.loss(*now))[:, 0], _DRAWS
        )
        ages, soh = expected(drawn)
        accelerated = _normal(law.curve, covariance, _TEST_RATE_FACTOR, _OUTLIER_LOG_STD)
        return cls(
            law,
            exposure,
            drawn[:-1],
            ages[..., -1:],
            (soh[:, -1] + noise.offsets(readings.soh - soh[:, :-1], hypotheses))[:, None],
            exposure.ages[:, -1] - now,
            history.is_dated,
            found.log_odds(noise.test_weights, accelerated.density(found.parameters)),
            found.log_odds(noise.test_weights, density(found.parameters)),
        )

    @classmethod
    def unread(
        cls, law: AgeingLaw, exposure: Exposure, draws: int = _DRAWS, rate_factor: float = 1.0
    ) -> "PackLaw":
        """Before any reading: a cell of the type that has been through as much."""
        root = np.linalg.cholesky(_prior(law, exposure))
        logs = law.curve[:, None] + root @ normal_points(draws, 2 * len(CURVE))[len(CURVE) :]
        logs += np.log(rate_factor) * BOTH_RATES[:, None]
        ages = np.broadcast_to(exposure.ages[:, None, -1:], (len(TERMS), draws, 1))
        soh = law.start + law.start_std * normal_points(draws)[0, :, None]
        return cls(
            law, exposure, logs, ages, soh - Curves.of(logs).loss(*ages), np.zeros(len(TERMS))
        )

    def starting_from(self, soh: float, std: float) -> "PackLaw":
        """A tracker has read the same readings, so its level replaces ours, and is not fused.

        Each draw keeps its rank, since a pack that holds more than it seems to also fades slower.
        """
        draws = soh + std * (self.soh - self.soh.mean()) / max(self.soh.std(), 1e-9)
        ages = self.ages + self.unseen[:, None, None]
        return replace(self, soh=draws, ages=ages, unseen=0 * self.unseen)

    def thinned(self, draws: int) -> "PackLaw":
        step = max(len(self.soh) // draws, 1)
        rows = slice(step // 2, None, step)
        return replace(self, logs=self.logs[:, rows], ages=self.ages[:, rows], soh=self.soh[rows])

    def pace(self, use: Use) -> Array:
        """Terms × draws × 1: the weighted days and cycles of a day in that use.

        Where it differs from the past, β matters. Given a draw's curve, β is normal.
        """
        law, count = self.law, len(self.soh)
        change = IS_OF_TERM * (use.factors - self.exposure.factors)
        pace = self.exposure.pace(law, use)[:, None]
        if np.abs(change).max() < 1e-6:
            return np.broadcast_to(pace, (len(TERMS), count))[..., None]
        of_change = np.pad(change, ((0, 0), (len(CURVE), 0))) @ np.array(law.covariance)
        cross = of_change @ design(self.exposure.factors).T
        gain = cross @ np.linalg.inv(_prior(law, self.exposure))
        by_factor = _FORM_ERROR * law.slopes * change
        covariance = of_change[:, -len(FACTORS) :] @ change.T - gain @ cross.T
        covariance += np.diag((by_factor**2).sum(1) + 1e-12)
        errors = gain @ (self.logs - law.curve[:, None])
        errors += np.linalg.cholesky(covariance) @ normal_points(count)[3:]
        paces: Array = (pace * np.exp(errors))[..., None]
        return paces

    def days_to_lose(self, margin: Array | float, *uses: Use) -> Array:
        """Draws × uses: the days from the last reading in which each loses `margin` more."""
        curves, paces = Curves.of(self.logs), np.concatenate([self.pace(use) for use in uses], -1)
        days = curves.time_to(curves.loss(*self.ages) + np.maximum(margin, 0), self.ages, paces)
        strayed: Array = days * np.exp(_FUTURE_LOG_STD * normal_points(len(days))[1, :, None])
        return strayed

    def soh_after(self, days: Array, use: Use) -> Array:
        """Draws × days from the last reading."""
        curves = Curves.of(self.logs)
        strayed = np.exp(-_FUTURE_LOG_STD * normal_points(len(self.soh))[1, :, None])
        later = self.ages + self.pace(use) * strayed * np.asarray(days, float)
        return np.maximum(self.soh + curves.loss(*self.ages) - curves.loss(*later), 0)

    def days_left(self, eol: float, use: Use) -> Array:
        return self.days_to_lose(self.soh - eol, use)[:, 0]

    def best_days(self, days_left: Array, eol: float, use: Use) -> float:
        """The life that is stated: that of the draws which have not yet reached `eol`.

        It has the least expected |error| / life, as their median under weights of 1 / life.
        """
        if not (alive := self.soh[:, 0] > eol).any():
            return 0.0
        left = days_left[alive]
        # A pack that is met at random is likelier long-lived, which cancels those weights. For a
        # new one, the plain median can be compared with the tests' lives.
        if not (self.is_dated and self.ages.any()):
            return float(np.median(left))
        rates, order = np.exp(self.law.curve[: len(TERMS)]), np.argsort(left)
        per_day = max(rates @ self.exposure.pace(self.law, use), 1e-12)
        lives = rates @ self.ages[:, alive, 0] / per_day + left
        cumulative = np.cumsum(1 / np.maximum(lives, 1e-3)[order])
        return float(left[order][np.searchsorted(cumulative, cumulative[-1] / 2)])
