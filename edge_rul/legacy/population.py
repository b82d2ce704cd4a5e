"""The population prior for packs in service: which fade curves are plausible before any reading.

With w the pack's service age (years of typical use), a curve has lost this fraction of the rating:

    steady(w) = rate · w₀ · (w / w₀) ** exponent
    loss(w)   = steady(w) + (knee_factor − 1) · max(steady(w) − knee_loss, 0)

`rate` is the mean loss per year up to the reference age w₀. Once `knee_loss` is gone, the fade runs
`knee_factor` times as fast. docs/model.md gives each parameter's source.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.sampling import normal_probability

# A curve is a point with these coordinates. The first is log(rate / median rate), and the others
# are standard normal under the prior.
PARAMETERS = ("log_rate", "exponent", "knee_loss", "knee_factor", "first_loss")


@dataclass(frozen=True)
class ServicePrior:
    """Losses are fractions of the rating. Each `*_log_std` is that of a log-normal distribution.

    A bundle stores these values, so that it forecasts alike in every release.

    Attributes:
        rate_per_year: The median. Home batteries lose 2 to 3 points a year (Figgener et al.,
            Nature Energy 2024), and cars 2.3 (Geotab 2026).
        outlier_fraction: The packs whose median rate is `outlier_rate_factor` times that, with
            `outlier_rate_log_std`. They let clear readings overrule the prior.
        exponent: The median in typical use or more. It falls to `standing_exponent` with no use,
            as calendar loss goes nearer the root of time.
        calendar_fraction: The part of a typical pack's ageing that goes on when it stands.
        doubling_c: The warming that doubles the rate, from `typical_temperature_c`.
        oldest_loss: A pack of unknown age has lost anything up to this at its first reading.
        start_std: Of the SOH when new; `misrated_start_std` for the packs whose rating is off.
        check_up_std: The error of a field check-up, assumed where a history states none.
        future_log_std: How far the future rate may stray from the curve that the past follows.
        knee_rate_per_year: The fade of a steep knee that begins today, with no sign of it yet.
        test_rate_factor: How much faster an accelerated test fades. It serves to recognise one.
        test_knee_factor: The steepest knee in a test, as a multiple of the fade that is forecast.
        early_fraction: The probability that life ends before the interval. The rest of what
            `coverage` leaves is for packs that outlive it, which does less harm.
    """

    rate_per_year: float = 0.029
    reference_years: float = 4.0
    rate_log_std: float = 0.3
    outlier_fraction: float = 0.15
    outlier_rate_factor: float = 1.5
    outlier_rate_log_std: float = 1.0
    exponent: float = 0.95
    standing_exponent: float = 0.7
    exponent_log_std: float = 0.27
    knee_loss: float = 0.3
    knee_loss_log_std: float = 0.7
    knee_factor: float = 3.0
    knee_factor_log_std: float = 0.4
    typical_cycles_per_day: float = 0.5
    calendar_fraction: float = 0.65
    typical_temperature_c: float = 25.0
    doubling_c: float = 20.0
    oldest_loss: float = 0.35
    start_std: float = 0.02
    misrated_fraction: float = 0.15
    misrated_start_std: float = 0.05
    check_up_std: float = 0.025
    future_log_std: float = 0.2
    knee_rate_per_year: float = 0.3
    test_rate_factor: float = 20.0
    test_rate_log_std: float = 1.0
    test_knee_factor: float = 10.0
    coverage: float = 0.8
    early_fraction: float = 0.04

    @classmethod
    def from_json(cls, values: dict[str, Any] | None) -> "ServicePrior | None":
        return None if values is None else cls(**values)


@dataclass(frozen=True)
class FadeCurves:
    """Curves of the module's equation. Each parameter is a column, with one row per curve."""

    first_year_loss: Array  # steady(1)
    exponent: Array
    knee_loss: Array
    knee_factor: Array

    def loss(self, service_years: Array) -> Array:
        steady = self.first_year_loss * service_years**self.exponent
        loss: Array = steady + (self.knee_factor - 1) * np.maximum(steady - self.knee_loss, 0)
        return loss

    def service_years(self, loss: Array) -> Array:
        """The inverse of `loss`."""
        steady = loss - (1 - 1 / self.knee_factor) * np.maximum(loss - self.knee_loss, 0)
        years: Array = (np.maximum(steady, 0) / self.first_year_loss) ** (1 / self.exponent)
        return years


def curves_of(prior: ServicePrior, parameters: Array) -> FadeCurves:
    """Takes `PARAMETERS` × curves."""
    log_rate, exponent_z, knee_loss_z, knee_factor_z, _ = parameters[:, :, None]
    exponent = prior.exponent * np.exp(prior.exponent_log_std * exponent_z)
    return FadeCurves(
        prior.rate_per_year * np.exp(log_rate) * prior.reference_years ** (1 - exponent),
        exponent,
        prior.knee_loss * np.exp(prior.knee_loss_log_std * knee_loss_z),
        np.maximum(prior.knee_factor * np.exp(prior.knee_factor_log_std * knee_factor_z), 1),
    )


def first_loss(prior: ServicePrior, parameters: Array) -> Array:
    """For a pack of unknown age, what each curve had lost by the first reading: a column."""
    loss: Array = prior.oldest_loss * normal_probability(parameters[-1, :, None])
    return loss


def density(prior: ServicePrior, parameters: Array, accelerated: bool = False) -> Array:
    """The prior's density at each curve's parameters: in service, or else in a test."""
    log_rate, shape = parameters[0], _normal_density(parameters[1:], 1.0).prod(axis=0)
    if accelerated:
        of_rate = _normal_density(
            log_rate - np.log(prior.test_rate_factor), prior.test_rate_log_std
        )
    else:
        usual = _normal_density(log_rate, prior.rate_log_std)
        outlying = _normal_density(
            log_rate - np.log(prior.outlier_rate_factor), prior.outlier_rate_log_std
        )
        of_rate = (1 - prior.outlier_fraction) * usual + prior.outlier_fraction * outlying
    joint: Array = of_rate * shape
    return joint


def _normal_density(values: Array, std: float) -> Array:
    heights: Array = np.exp(-0.5 * (values / std) ** 2) / (std * np.sqrt(2 * np.pi))
    return heights
