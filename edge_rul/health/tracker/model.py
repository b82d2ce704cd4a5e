"""The statistical model of capacity over time. It alone weighs sources and rejects outliers.

It is a pure function of the stored measurements. With y = ln(capacity), looking back from now:

    y[i] = level + rate·u[i] + W(u[i]) + Σ changes + Σ loading[i, b]·bias[b] + drift[i] + noise[i]

u is the service age that has passed since measurement i: years, plus cycles / 500. W is a random
walk of the level and of the rate. The biases are shared between measurements, and the drift is an
error that one source keeps for some weeks. All of these are Gaussian, so y is a Gaussian process
with covariance K, and conditioning on y gives the level (Rasmussen and Williams 2006, ch. 2).

The pack ages at one of four paces p = 1, 4, 16 or 64. Its rate is N(0.02·√p, (0.02·p)²), and in a
service year the level walks by 0.005·√p and the rate by 0.01·p.

A change adds β·g[i] + γ·h[i], with β ~ N(μ, σ²) and γ ~ N(0, 1). For a step, g is 1 before it; for
a knee, g is the time that has passed since both it and i; for an outlier, g is 1 at that
measurement. A change also reshapes the OCV curve, so that a later measurement may overstate it or
miss it: h is the error that this measurement then has. With the innovation r = y − E[y],

    d = hᵀK⁻¹h + 1      a = gᵀK⁻¹g − e²/d + 1/σ²      e = gᵀK⁻¹h
    f = hᵀK⁻¹r          b = gᵀK⁻¹r − e·f/d + μ/σ²

its Bayes factor is

    ln BF = (b²/a − μ²/σ² − ln(a·σ²) + f²/d − ln d) / 2

No pack gains capacity steadily, so the rate's prior is cut off at a small gain. That multiplies
each hypothesis's evidence by the posterior probability of a rate above it, over the prior one.

Changes are accepted one at a time, at odds of ten to one. The level is then averaged over the
paces of ageing and over the changes that were not accepted, so that a suspicion widens its error.
That error is at least 0.7 of the least biased measurement's bias, as the loadings are linearised.
A lasting change of the weakest cell against the others raises a step's odds, and gives its μ.
A large step means other or damaged cells, so the biases that belong to the cells start anew there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.measurement import LASTING_BIASES, fraction_kept, shape_std
from edge_rul.health.tracker.constants import CHANGES, ERRORS, FADE
from edge_rul.health.tracker.measurement_log import Entry

STEP, KNEE, OUTLIER = range(3)
DAYS_PER_YEAR = 365.25
_PACES = np.array(FADE.paces, float)
_RATE_MEANS, _RATE_STDS = FADE.rate * np.sqrt(_PACES), FADE.rate_std * _PACES
# Each kind of change: the mean and the standard deviation of β.
_SIZES = np.array(
    [[0, CHANGES.step_std], [CHANGES.knee_per_year, CHANGES.knee_std], [0, CHANGES.outlier_std]]
)


class Change(NamedTuple):
    """Attributes:
    entry: The first after a step, the last before a knee, or the outlier.
    size: The log of the capacity after a step over that before, or a knee's added loss per year.
    cell: The series cell whose own change a step is, counted from 1.
    """

    kind: int
    entry: int
    size: float
    size_std: float
    cell: int | None = None


@dataclass(frozen=True)
class Track:
    """All in ln(Ah). Arrays have one value per entry.

    Attributes:
        level, level_std: The capacity now.
        above_now, above_now_std: How far the true capacity then lay above today's.
        bias, bias_std: The shared error that was found in each entry.
        service_years: The service age that has passed since.
        faded, faded_covariance: As `above_now`, without the steps.
        usual_rate: The prior's loss per service year, at the likeliest pace.
    """

    level: float
    level_std: float
    above_now: Array
    above_now_std: Array
    bias: Array
    bias_std: Array
    service_years: Array
    faded: Array
    faded_covariance: Array
    usual_rate: float
    changes: list[Change]


def _noise_factors(y: Array, variances: Array, sources: Array) -> Array:
    """For each entry: how much its source scatters, over how much it says that it does."""
    factors = np.ones(len(y))
    for source in range(sources.max() + 1):
        rows = np.flatnonzero(sources == source)
        if (count := len(rows) - 1) > 1:
            scores = np.diff(y[rows]) / np.sqrt(variances[rows][1:] + variances[rows][:-1])
            seen = np.quantile(np.abs(scores), 0.68)  # which is 1 for a standard normal variable
            factors[rows] = np.sqrt(
                (ERRORS.stated_noise_count + count * seen**2) / (ERRORS.stated_noise_count + count)
            )
    return factors.clip(ERRORS.least_noise_factor, ERRORS.most_noise_factor)


def _log_normal_cdf(z: Array) -> Array:
    """By the logistic approximation of Page (1977)."""
    log_cdf: Array = -np.logaddexp(0, -1.5976 * z - 0.070566 * z**3)
    return log_cdf


def _cell_steps(entries: Sequence[Entry]) -> dict[int, tuple[int | None, float]]:
    """Where the weakest cell's deficit has jumped: the first entry after, the cell and the rise.

    The cells share the errors that can hide a step in the pack's own capacity.
    """
    numbers = [number for number, entry in enumerate(entries) if entry.weakest_cell]
    fits, count, rises = [entries[number] for number in numbers], CHANGES.cell_fits, []
    if max((fit.weakest_deficit for fit in fits), default=0) < CHANGES.large_step:
        return {}
    for n in range(count, len(fits) - count):  # this fit may span the step, and read halfway
        before, after = fits[n - count : n], fits[n + 1 : n + 1 + 2 * count]
        for weak, sound, sign in ((after, before, 1), (before, after, -1)):
            size = min(e.weakest_deficit for e in weak) - max(e.weakest_deficit for e in sound)
            is_sudden = after[0].day - before[-1].day <= CHANGES.cell_step_days
            if size > 0 and is_sudden and len({e.weakest_cell for e in weak}) == 1:
                rises.append((size, sign, n, weak[0].weakest_cell))
    steps, taken = {}, list[int]()
    for size, sign, n, cell in sorted(rises, reverse=True):
        if all(abs(n - other) > count for other in taken):
            taken.append(n)
            is_before = sign * (fits[n].weakest_deficit - fits[n - 1].weakest_deficit) < size / 2
            steps[numbers[n + is_before]] = cell, sign * size
    return steps


class _Model:
    """The entries' covariance for each pace, and the changes that could be added to it."""

    def __init__(
        self, entries: Sequence[Entry], day: float, cycles: float, c_rate: float, renewed: int = 0
    ) -> None:
        """The biases that belong to the cells are other ones from the entry `renewed` on."""
        hard = np.interp(c_rate, (FADE.gentle_c_rate, FADE.hard_c_rate), (0, 1))
        self.pace_probabilities = np.average([FADE.gentle, FADE.hard], 0, [1 - hard, hard])
        days, at_cycles, self.y, noise_std, counts = np.array(
            [(e.day, e.cycles, e.log_ah, e.noise_std, e.count) for e in entries]
        ).T
        self.years = years = np.maximum(day - days, 0) / DAYS_PER_YEAR
        self.age = age = years + np.maximum(cycles - at_cycles, 0) / FADE.cycles_per_service_year
        self.centre = float(np.median(self.y))

        near, far = np.minimum.outer(age, age), np.maximum.outer(age, age)
        paces, rate_stds = _PACES[:, None, None], _RATE_STDS[:, None, None]
        self.fade_mean = np.outer(_RATE_MEANS, age)
        self.fade = (
            rate_stds**2 * np.outer(age, age)
            + FADE.level_walk_std**2 * paces * near
            + FADE.rate_walk_std**2 * paces**2 * near**2 * (far / 2 - near / 6)
        )

        columns: dict[str, int] = {}
        for entry in entries:
            for name in entry.biases:
                columns.setdefault(name, len(columns))
        loadings = np.zeros((len(entries), len(columns)))
        for row, entry in zip(loadings, entries, strict=True):
            row[[columns[name] for name in entry.biases]] = list(entry.biases.values())
        if renewed:
            is_renewed = np.outer(
                np.arange(len(entries)) >= renewed, [name not in LASTING_BIASES for name in columns]
            )
            # A curve that was learned from the old cells is no better than the family's mean.
            growth = [1 / fraction_kept(name) for name in columns]
            loadings = np.hstack([loadings * ~is_renewed, loadings * is_renewed * growth])
        self.least_bias_std = float(np.sqrt((loadings[renewed:] ** 2).sum(axis=1).min()))
        reshaping = np.array([e.reshaping for e in entries]) * (age - age.mean())[:, None]
        lost_std = ERRORS.reshaping_fraction * np.hypot(FADE.rate, rate_stds)
        self.biases = loadings @ loadings.T + lost_std**2 * (reshaping @ reshaping.T)

        sources = np.unique([entry.source for entry in entries], return_inverse=True)[1]
        lasting = np.exp(-np.abs(np.subtract.outer(days, days)) / ERRORS.drift_days)
        factor = _noise_factors(self.y, noise_std**2 / counts, sources)
        drift_std = ERRORS.drift_fraction * noise_std * np.sqrt(factor)
        drift = np.equal.outer(sources, sources) * lasting * np.outer(drift_std, drift_std)
        self.noise = drift + np.diag((factor * noise_std) ** 2 / counts)

        # Candidates: a step before, a knee at, and an outlier in each entry.
        count = len(entries)
        self.kinds, self.entries = np.repeat([STEP, KNEE, OUTLIER], count), np.tile(range(count), 3)
        before = np.less.outer(np.arange(count), np.arange(count)).astype(float)
        self.regressors = np.hstack([before, np.minimum.outer(years, years), np.eye(count)])
        since_years = np.maximum(-np.subtract.outer(years, years), 0)
        extents = [1 - before, np.minimum(since_years / CHANGES.reshaping_years, 1), 0 * before]
        self.reshaped = np.hstack(extents) * [[shape_std(entry.biases)] for entry in entries]
        odds = CHANGES.per_year * (np.abs(np.diff(years, prepend=years[0])) + 1 / DAYS_PER_YEAR)
        self.log_odds = np.log(np.r_[odds, odds, np.full(count, CHANGES.outlier_probability)])
        self.log_odds[
            [0, *range(max(2 * count - CHANGES.least_after_knee, count), 2 * count)]
        ] = -np.inf
        self.size_mean, self.size_std = _SIZES[self.kinds].T
        self.cells: dict[int, int | None] = {}
        for step, (cell, rise) in _cell_steps(entries).items():
            log_factor = (rise / CHANGES.deficit_std) ** 2 / 2
            log_factor += np.log(CHANGES.deficit_std / CHANGES.step_std)
            if log_factor > 0:
                log_odds = min(self.log_odds[step] + log_factor, np.log(CHANGES.most_cell_odds))
                self.log_odds[step], self.cells[step] = log_odds, cell
                self.size_mean[step] = CHANGES.step_per_deficit * rise
                self.size_std[step] = CHANGES.cell_step_std

    def change_terms(self, accepted: Sequence[int]) -> tuple[Array, Array]:
        """The mean and covariance that these candidates add."""
        regressors = self.regressors[:, accepted]
        scaled = regressors * self.size_std[accepted]
        return regressors @ self.size_mean[accepted], scaled @ scaled.T

    def bias_covariance(self, accepted: Sequence[int]) -> Array:
        """For each pace, with the reshaping by these candidates."""
        covariance: Array = self.biases + self.reshaped[:, accepted] @ self.reshaped[:, accepted].T
        return covariance


class _Conditioned:
    """The model with some changes accepted. The first axis of each array is the pace."""

    def __init__(self, model: _Model, accepted: list[int]) -> None:
        change_mean, change_covariance = model.change_terms(accepted)
        self.biases = model.bias_covariance(accepted)
        covariance = FADE.level_std**2 + model.fade + self.biases + model.noise + change_covariance
        self.precision = np.linalg.inv(covariance)
        innovation = model.y - model.centre - model.fade_mean - change_mean
        self.weights = np.einsum("pij,pj->pi", self.precision, innovation)
        misfit = (innovation * self.weights).sum(axis=1) + np.linalg.slogdet(covariance)[1]
        self.log_evidence = np.log(model.pace_probabilities) - misfit / 2

        # The letters are those of the module's equations, as paces × candidates.
        g, h = model.regressors, model.reshaped
        self.precision_g, self.precision_h = self.precision @ g, self.precision @ h
        self.d = (h * self.precision_h).sum(axis=1) + 1
        self.e, self.f = (g * self.precision_h).sum(axis=1), self.weights @ h
        self.a = (g * self.precision_g).sum(axis=1) - self.e**2 / self.d + model.size_std**-2
        self.b = self.weights @ g - self.e * self.f / self.d + model.size_mean / model.size_std**2
        standard_mean = model.size_mean / model.size_std
        log_factor = self.b**2 / self.a - standard_mean**2 - np.log(self.a * model.size_std**2)
        log_factor += self.f**2 / self.d - np.log(self.d)
        self.with_change = self.log_evidence[:, None] + model.log_odds + log_factor / 2
        self.with_change[:, accepted] = -np.inf
        possible = self._log_possible_rate(model)
        self.log_evidence += possible[:, 0]
        self.with_change += possible[:, 1:]

    def _coefficient(self, regressor: Array, prior_variances: Array) -> tuple[Array, Array]:
        """Posterior means and variances of a regressor's coefficient, about its prior mean.

        They are paces × hypotheses: with no further change, and then with each candidate.
        """
        prior = prior_variances[:, None]
        mean = prior * (self.weights @ regressor)[:, None]
        variance = prior - prior**2 * (self.precision @ regressor @ regressor)[:, None]
        with_h = prior * (regressor @ self.precision_h)
        with_g = prior * (regressor @ self.precision_g) - with_h * self.e / self.d
        return (
            np.hstack([mean, mean - with_h * self.f / self.d - with_g * self.b / self.a]),
            np.hstack([variance, variance + with_h**2 / self.d + with_g**2 / self.a]),
        )

    def _log_possible_rate(self, model: _Model) -> Array:
        means, variances = self._coefficient(model.age, _RATE_STDS**2)
        margin = (_RATE_MEANS - FADE.least_rate)[:, None]
        posterior = _log_normal_cdf((margin + means) / np.sqrt(np.maximum(variances, 1e-12)))
        ratio: Array = posterior - _log_normal_cdf(margin / _RATE_STDS[:, None])
        return ratio

    def next_change(self, kinds: Array) -> int | None:
        """A step or a knee whose time is unsure is judged over all of its times together."""
        each = np.logaddexp.reduce(self.with_change, axis=0)
        steps, knees, outliers = each.reshape(3, -1)
        totals = np.logaddexp.reduce(steps), np.logaddexp.reduce(knees), outliers.max()
        if max(totals) < np.logaddexp.reduce(self.log_evidence) + np.log(CHANGES.accepted_odds):
            return None
        return int(np.where(kinds == np.argmax(totals), each, -np.inf).argmax())

    def change(self, model: _Model, accepted: int) -> Change:
        """The posterior of one that was accepted, at the likeliest pace."""
        pace, regressor = int(self.log_evidence.argmax()), model.regressors[:, accepted]
        kind, prior_variance = int(model.kinds[accepted]), model.size_std[accepted] ** 2
        size = model.size_mean[accepted] + prior_variance * regressor @ self.weights[pace]
        variance = prior_variance - prior_variance**2 * regressor @ self.precision[pace] @ regressor
        cell = model.cells.get(accepted) if size * model.size_mean[accepted] > 0 else None
        size *= -1 if kind == STEP else 1
        std = float(np.sqrt(max(variance, 0)))
        return Change(kind, int(model.entries[accepted]), float(size), std, cell)

    def level(self) -> tuple[float, float]:
        """Its mean over the centre and its standard deviation, over all hypotheses."""
        ones = np.ones(self.weights.shape[1])
        means, variances = self._coefficient(ones, np.full(len(_PACES), FADE.level_std**2))
        log_weights = np.hstack([self.log_evidence[:, None], self.with_change])
        weights = np.exp(log_weights - log_weights.max())
        level = float(np.average(means, weights=weights))
        return level, float(np.sqrt(np.average(variances + (means - level) ** 2, weights=weights)))


def _posterior(covariance: Array, precision: Array, weights: Array) -> tuple[Array, Array]:
    """Of one term of the model, at each entry: its mean and standard deviation."""
    variance = np.diag(covariance) - ((covariance @ precision) * covariance).sum(axis=1)
    return covariance @ weights, np.sqrt(np.maximum(variance, 0))


def track(
    entries: Sequence[Entry], day: float, cycles: float, c_rate: float = 0.0, stated_step: int = 0
) -> Track:
    """The capacity at `day` and `cycles`.

    Args:
        entries: At least one, in the order of time.
        c_rate: The usual rate of discharge.
        stated_step: The first entry after a step that the owner has stated, if there is one.
    """
    model = _Model(entries, day, cycles, c_rate)
    accepted = [stated_step] if stated_step else []
    found = _Conditioned(model, accepted)
    while len(accepted) < CHANGES.most and (change := found.next_change(model.kinds)) is not None:
        accepted.append(change)
        found = _Conditioned(model, accepted)
    changes = sorted((found.change(model, c) for c in accepted), key=lambda change: change.entry)
    steps = [c.entry for c in changes if c.kind == STEP and abs(c.size) > CHANGES.large_step]
    if renewed := max([stated_step, *steps]):
        model = _Model(entries, day, cycles, c_rate, renewed)
        found = _Conditioned(model, accepted)
    # The latest measurement may be an outlier or a step's first. Only the next can tell.
    settled = [change for change in accepted if change != len(model.kinds) - 1]
    level, level_std = (found if settled == accepted else _Conditioned(model, settled)).level()
    level_std = max(level_std, ERRORS.unresolved_bias * model.least_bias_std)

    pace = int(found.log_evidence.argmax())
    precision, weights = found.precision[pace], found.weights[pace]
    mean, covariance = model.change_terms([c for c in accepted if model.kinds[c] != OUTLIER])
    moved, moved_std = _posterior(model.fade[pace] + covariance, precision, weights)
    knee_mean, knees = model.change_terms([c for c in accepted if model.kinds[c] == KNEE])
    fade = model.fade[pace] + knees
    return Track(
        model.centre + level,
        level_std,
        model.fade_mean[pace] + mean + moved,
        moved_std,
        *_posterior(found.biases[pace], precision, weights),
        model.age,
        model.fade_mean[pace] + knee_mean + fade @ weights,
        fade - fade @ precision @ fade,
        float(_RATE_MEANS[pace]),
        changes,
    )
