"""The starter's forecast for a pack in service, and how it tells one from an accelerated test.

The starter's network learned from tests that wear a cell out in months, with laboratory readings.
A pack in service takes years, and its readings scatter by as much as it loses in one. So its life
comes from a population prior (`population`) that its readings update (`posterior`).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.regression import despiked
from edge_rul.forecast.sampling import normal_points
from edge_rul.forecast.verdict import Doubts
from edge_rul.history import History
from edge_rul.legacy.population import ServicePrior
from edge_rul.legacy.posterior import Posterior, Readings, infer
from edge_rul.legacy.wear import DAYS_PER_YEAR, recent_use

# Homes, cars and buses stay under the first pace, and test rigs run above the second.
_SERVICE_CYCLES_PER_DAY, _TEST_CYCLES_PER_DAY = 2.0, 3.0
_SLOW_TEST_CYCLES_PER_DAY = 1.0  # from here on, a laboratory's readings go wholly to the network
# A history shows its pace once it has either. One afternoon's charge does not.
_LEAST_DAYS, _LEAST_CYCLES = 7.0, 4.0
_SLOWEST_PAST_CYCLES_PER_DAY = 0.1  # a pack that stands now has not always stood
# A test's check-ups come every few weeks, from its start.
_TEST_SPACING_DAYS = 45.0
_TEST_LOG_ODDS_IF_FREQUENT, _TEST_LOG_ODDS_IF_RARE = 0.0, -5.0
_TEST_LOG_ODDS_OF_PROTOCOL = 3.0  # added where C-rates are stated
_COLDEST_C = 15.0  # under this, cycling harms about as much as the calendar spares
_EARLY_END_RATE_FACTOR = 2.0
_CELL_LIFE_POINTS = 5
_LIKELY_AN_ERROR = (
    "its capacity reads under the threshold, but by less than a check-up's error: measure it again"
)


class _Use(NamedTuple):
    """Cycles a day: over all that is known, and from now on, with that one's uncertainty."""

    past: float
    future: float
    future_log_std: float


def _use(prior: ServicePrior, history: History) -> _Use:
    typical = prior.typical_cycles_per_day
    if not history.has_cycles:
        return _Use(typical, typical, 0.0)
    cycles, days = history.age_cycles, np.asarray(history.age_days)
    seen = cycles[-1] - cycles[0], days[-1] - days[0]
    whole = (cycles[-1], days[-1]) if all(history.start[:2]) else seen

    def shows_pace(cycles: float, days: float) -> bool:
        return days >= _LEAST_DAYS or (cycles >= _LEAST_CYCLES and days > 0)

    past = float(whole[0] / whole[1]) if shows_pace(*whole) else typical
    recent, log_std = recent_use(
        history, 1 - prior.calendar_fraction, prior.calendar_fraction * typical
    )
    return _Use(past, recent if recent is not None and shows_pace(*seen) else past, log_std)


def _service_days(prior: ServicePrior, cycles: Array | float, days: Array | float) -> Array:
    """Days of typical use that age a pack as much as these cycles and days together."""
    by_use = (1 - prior.calendar_fraction) * np.asarray(cycles) / prior.typical_cycles_per_day
    total: Array = by_use + prior.calendar_fraction * days
    return total


def _heat_factor(prior: ServicePrior, history: History) -> float:
    temperatures_c = history.use.get("temperature_c", np.full(1, np.nan))
    if np.isnan(temperatures_c).all():
        return 1.0
    usual_c = max(float(np.nanmedian(temperatures_c)), _COLDEST_C)
    return float(2 ** (min(usual_c - prior.typical_temperature_c, 60) / prior.doubling_c))


def _service_years(prior: ServicePrior, history: History, cycles_per_day: float) -> Array:
    """The service age at each row, before temperature. One clock's start implies the other's."""
    cycles, days, start = history.age_cycles, np.asarray(history.age_days), history.start
    if not history.is_dated:
        cycles, days = cycles - cycles[0], days - days[0]
    if not history.has_cycles:
        cycles = cycles_per_day * days
    elif start.cycles_known and not start.days_known:
        days = days - days[0] + cycles[0] / max(cycles_per_day, _SLOWEST_PAST_CYCLES_PER_DAY)
    elif start.days_known and not start.cycles_known:
        cycles = cycles - cycles[0] + days[0] * cycles_per_day
    return np.maximum(_service_days(prior, cycles, days), 0) / DAYS_PER_YEAR


def _weight_by_pace(cycles_per_day: float) -> float:
    limits = _SERVICE_CYCLES_PER_DAY, _TEST_CYCLES_PER_DAY
    return float(np.interp(cycles_per_day, limits, (1, 0)))


def _test_weight(history: History, log_bayes_factor: float) -> float:
    """The probability that a measured history is a test's, rounded off to 0 and 1 at its ends."""
    days = np.asarray(history.age_days)
    gaps = np.diff(days, prepend=0)
    frequent = len(days) > 1 and max(gaps[0], np.median(gaps[1:])) <= _TEST_SPACING_DAYS
    log_odds = _TEST_LOG_ODDS_IF_FREQUENT if frequent else _TEST_LOG_ODDS_IF_RARE
    if frequent and {"charge_c_rate", "discharge_c_rate"} <= history.use.keys():
        log_odds += _TEST_LOG_ODDS_OF_PROTOCOL
    probability = 1 / (1 + np.exp(-np.clip(log_odds + log_bayes_factor, -50, 50)))
    return float(np.interp(probability, (0.1, 0.9), (0, 1)))


def _least_relative_error(left: Array, age: Array) -> float:
    """The value with the least expected |error| / life: the median under weights of 1 / life."""
    order = np.argsort(left)
    cumulative = np.cumsum(1 / np.maximum(age + left, 1e-3)[order])
    return float(left[order][np.searchsorted(cumulative, cumulative[-1] / 2)])


@dataclass(frozen=True)
class ServiceForecast:
    """What is inferred of a pack in service.

    Attributes:
        in_service: 1 for a pack in service, and 0 for an accelerated test.
        weight: This forecast's, against the network's. It is less than `in_service` for a slow
            test, since the network learned from just such readings.
        heat: The factor by which its temperature speeds up the service age.
        unseen_years: The service age that has passed since the last reading.
    """

    prior: ServicePrior
    posterior: Posterior
    in_service: float
    weight: float
    use: _Use
    heat: float
    unseen_years: float
    has_cycles: bool
    age_known: bool

    @classmethod
    def of(
        cls, prior: ServicePrior, history: History, rating_known: bool = True
    ) -> "ServiceForecast | None":
        """Takes a history of SOH with at least one reading. None unless it may be in service."""
        if history.age_days is None:
            return None
        use = _use(prior, history)
        if not (in_service := _weight_by_pace(use.past)):
            return None
        heat, rows = _heat_factor(prior, history), ~np.isnan(history.capacity_ah)
        years, known = heat * _service_years(prior, history, use.past), history[rows]
        std = known.capacity_error_ah
        readings = Readings(
            years[rows],
            np.asarray(known.age_days),
            despiked(known.capacity_ah) if known.is_dense else known.capacity_ah,
            std if std is not None and (std > 0).any() else None,
            history.is_dated,
            rating_known,
        )
        exponents = prior.standing_exponent, prior.exponent
        exponent = float(np.interp(use.past, (0, prior.typical_cycles_per_day), exponents))
        posterior = infer(replace(prior, exponent=exponent), readings)
        slow_test = 0.0
        if not history.has_cycles:
            if not (in_service := 1 - _test_weight(known, posterior.test_log_odds)):
                return None
        elif readings.std is None:
            log_odds = max(posterior.laboratory_log_odds, posterior.test_log_odds)
            slow_test = _test_weight(known, log_odds) * min(use.past / _SLOW_TEST_CYCLES_PER_DAY, 1)
        unseen_years = float(years[-1] - readings.service_years[-1])
        return cls(
            prior,
            posterior,
            in_service,
            in_service * (1 - slow_test),
            use,
            heat,
            unseen_years,
            history.has_cycles,
            history.is_dated,
        )

    def starting_from(self, soh: float, std: float) -> "ServiceForecast":
        """A tracker has read the same readings, so its level replaces ours, and is not fused."""
        draws = soh + std * normal_points(len(self.posterior.soh))[0, :, None]
        years = self.posterior.service_years + self.unseen_years
        posterior = replace(self.posterior, soh=draws, service_years=years)
        return replace(self, posterior=posterior, unseen_years=0.0)

    def _years_to_lose(self, margin: Array | float) -> Array:
        """For each draw, the service years in which its curve loses `margin` more."""
        curves, now = self.posterior.curves, self.posterior.service_years
        ahead = curves.service_years(curves.loss(now) + np.maximum(margin, 0)) - now
        stray = np.exp(self.prior.future_log_std * normal_points(len(now))[1])
        years: Array = np.maximum(ahead[:, 0], 0) * stray
        return years

    def _expected_years(self, eol: float) -> float:
        """The life that is stated: that of the draws which have not yet reached `eol`."""
        margin = self.posterior.soh - eol
        if not (alive := margin[:, 0] > 0).any():
            return 0.0
        left = self._years_to_lose(margin)[alive]
        if not self.age_known:
            # A pack that is met at random is likelier long-lived, which cancels those weights.
            return float(np.median(left))
        return _least_relative_error(left, self.posterior.service_years[alive, 0])

    def _years_per_day(self, cycles_per_day: Array | float) -> Array:
        return self.heat * _service_days(self.prior, cycles_per_day, 1.0) / DAYS_PER_YEAR

    def _earliest_days(self, margin: float) -> float:
        """The days that a knee from today needs for `margin`, or a fade that is already faster."""
        if margin <= 0:
            return 0.0
        at_present_fade = np.median(self._years_to_lose(margin)) / self._years_per_day(
            self.use.future
        )
        in_a_knee = margin / self.prior.knee_rate_per_year * DAYS_PER_YEAR
        return float(min(in_a_knee, at_present_fade / _EARLY_END_RATE_FACTOR))

    def _lives(self, eol: float, earliest_days: float) -> tuple[Array, Array]:
        """The life left, its early end and its late end: in days, and in cycles."""
        margin, pace = self.posterior.soh - eol, self.use.future
        years, alive = self._years_to_lose(margin), margin[:, 0] > 0
        paces = pace * np.exp(self.use.future_log_std * normal_points(len(years))[2])
        early, late = self.prior.early_fraction, self.prior.early_fraction + self.prior.coverage
        expected_days = self._expected_years(eol) / self._years_per_day(pace)
        unseen_days = self.unseen_years / self._years_per_day(pace)
        days = years / self._years_per_day(paces)
        found = []
        for draws, per_day in ((days, 1.0), (days * paces, pace)):
            low = max(np.quantile(draws, early), earliest_days * per_day)
            high = np.quantile(draws[alive], late) if alive.any() else 0.0
            life = max(expected_days * per_day, low)
            found.append(
                np.maximum(np.array([life, low, max(high, life)]) - unseen_days * per_day, 0)
            )
        return found[0], found[1]

    def _cell_fractions(self, eol: float, cell_shares: Array) -> Array:
        """Each series cell's life over the pack's. A larger cell has a lower threshold."""
        shares = np.linspace(cell_shares.min(), cell_shares.max(), _CELL_LIFE_POINTS)
        years = [self._expected_years(eol / share) for share in (1.0, *shares)]
        left = np.maximum(np.array(years) - self.unseen_years, 1e-9)
        return np.interp(cell_shares, shares, np.maximum.accumulate(left[1:])) / left[0]

    def applied_to(
        self, estimate: Estimate, eol: float, shown_soh: float, cell_shares: Array | None = None
    ) -> Estimate:
        """Takes the network's estimate, and gives it this forecast's life, by `weight`."""
        earliest_days = self._earliest_days(shown_soh - eol)
        days, cycles = self._lives(eol, earliest_days)
        unseen_days = self.unseen_years / float(self._years_per_day(self.use.future))
        least_days = self.in_service * (earliest_days - unseen_days)

        def blended(ours: Array, least: float, *networks: float | None) -> list[float]:
            """The weighted geometric mean. Adding one keeps a zero from swallowing the other."""
            theirs = np.array([o if n is None else n for o, n in zip(ours, networks, strict=True)])
            mean = np.expm1(self.weight * np.log1p(ours) + (1 - self.weight) * np.log1p(theirs))
            return [round(max(float(value), least), 2) for value in mean]

        life, low, high = blended(
            days, least_days, estimate.rul_days, estimate.rul_low_days, estimate.rul_high_days
        )
        estimate = replace(estimate, rul_days=life, rul_low_days=low, rul_high_days=high)
        if self.has_cycles:
            life, low, high = blended(
                cycles,
                least_days * self.use.future,
                estimate.rul_cycles,
                estimate.rul_low_cycles,
                estimate.rul_high_cycles,
            )
            estimate = replace(estimate, rul_cycles=life, rul_low_cycles=low, rul_high_cycles=high)
            if cell_shares is not None:
                lives = np.round(life * self._cell_fractions(eol, cell_shares), 2)
                estimate = replace(estimate, cell_rul_cycles=tuple(lives.tolist()))
        return replace(estimate, coverage=self.prior.coverage)


def _with_steepest_knee(estimate: Estimate, factor: float) -> Estimate:
    """The network's early end is no sooner than if its fade were `factor` times as fast."""

    def early(low: float | None, life: float | None) -> float | None:
        return low if low is None or life is None else max(low, round(life / factor, 2))

    return replace(
        estimate,
        rul_low_cycles=early(estimate.rul_low_cycles, estimate.rul_cycles),
        rul_low_days=early(estimate.rul_low_days, estimate.rul_days),
    )


def with_service_life(
    estimate: Estimate,
    doubts: Doubts,
    prior: ServicePrior,
    history: History,
    eol: float,
    *,
    rating_known: bool = True,
    level_std: float | None = None,
    cell_shares: Array | None = None,
) -> tuple[Estimate, Doubts]:
    """The network's estimate, with the population's life in its place if the pack is in service.

    Args:
        history: In SOH, with at least one reading.
        level_std: Given if the estimate's `soh` is a tracker's: its standard deviation.
        cell_shares: Each series cell's capacity over the pack's.
    """
    estimate = _with_steepest_knee(estimate, prior.test_knee_factor)
    forecast = ServiceForecast.of(prior, history, rating_known)
    shown_soh = estimate.soh
    if forecast is None or shown_soh is None:
        return estimate, doubts
    if level_std is not None:
        forecast = forecast.starting_from(shown_soh, level_std)
    is_one_reading = level_std is None and forecast.weight == 1 and not doubts.unfamiliar
    if doubts.has_ended and is_one_reading and np.median(forecast.posterior.soh) > eol:
        doubts = Doubts(note=_LIKELY_AN_ERROR)
    return forecast.applied_to(estimate, eol, shown_soh, cell_shares), doubts
