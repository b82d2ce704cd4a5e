"""Fitting the ageing law to any fade at all, as a nonlinear mixed-effects model.

Cell i has the curve φᵢ = Xᵢ·θ + δᵢ, with θ the type's parameters and δᵢ ~ N(0, C). Around each
cell's best curve, its readings are linearised to a Gaussian likelihood of φᵢ with information Hᵢ
(Lindstrom and Bates 1990). θ then has a normal posterior, and C gets a step of expectation
maximisation. Cells that were aged alike share one cell's weight, so that replicates of a condition
or a batch do not count as evidence of another. Leaving cells out is a subtraction.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.exposure import (
    OF_CYCLING,
    Exposure,
    counted_cycles_per_day,
    nonstop_cycles_per_day,
    stated_use,
)
from edge_rul.forecast.law import BOTH_RATES, CURVE, POPULATION, AgeingLaw, Curves, design
from edge_rul.forecast.pack_law import Readings
from edge_rul.history import History, running_median
from edge_rul.plan import CYCLES_PER_DAY

_SPANS = 16
_ITERATIONS, _SETTLING_ITERATIONS = 60, 6
# Levenberg's damping of θ's step. Where all cells cycle alike, only the sum of the two terms shows,
# and undamped steps swing along that curved ridge and off it.
_DAMPING_PER_ITERATION = 0.4
_DERIVATIVE_STEP = 1e-4
_STEP_FRACTIONS = np.array([1, 0.4, 0.1, 0])
_RATE_GRID = np.linspace(-3, 6, 19)  # of log rate, from which each cell's first curve is chosen
# A type may lie far from the packs in service: this is added to the spread of its log rates.
_TYPE_RATE_STDS = (0.8, 1.1)
# Cells that showed no knee say little against an early one, once linearised. So the type's is held
# closer to the population's, and the rest of its spread is put down to the cells.
_KNEE, _TYPE_KNEE_STD = CURVE.index("knee_loss"), 0.25
# The prior of C, and the cells that it is worth.
_CELL_STDS, _CELL_PRIOR_WORTH = (0.25, 0.25, 0.08, 0.2, 0.5, 0.4), 4.0
# Cells that update a type's law are of a later batch, whose rates differ by this much in log.
_BATCH_RATE_STD, _MOST_INHERITED_WORTH = 0.4, 30
# Tests at one pace cannot tell time from cycles, but a fit would, from the shape of their fade. So
# the calendar term then keeps the population's value and spread.
_CALENDAR_TERM = [CURVE.index("calendar_rate"), CURVE.index("calendar_exponent")]
_LEAST_PACE_RATIO, _FASTEST_SERVICE_CYCLES_PER_DAY, _HELD_FRACTION = 1.5, 2.0, 0.03
_START_STD, _START_PRIOR_WORTH = 0.01, 2.0
_PAST_END_LOSS = 0.02  # readings further under the threshold are left out: a collapse has no law
_RIG_CYCLES_PER_DAY = 6.0  # assumed of cells that have neither days nor C-rates
# What a test that does not state them is taken to have had, if it counts every cycle.
_FULL_CYCLES = {"dod": 1.0, "mean_soc": 0.5}


def _until_end(history: History, eol: float) -> History:
    """Of a measured history. A stated life becomes a last reading."""
    level = running_median(history.capacity_ah) if history.is_dense else history.capacity_ah
    if len(past := np.flatnonzero(level < eol - _PAST_END_LOSS)):
        return history[: max(past[0] + 1, 2)]
    return history


def _readings(law: AgeingLaw, history: History, eol: float) -> tuple[Readings, Exposure]:
    exposure = Exposure.of(law, history)
    readings = Readings.of(history, exposure, _SPANS)
    life = history.life(eol)
    if life is None or life <= history.ages[-1]:
        return readings, exposure
    stretch = life / history.ages[-1]
    end = readings.ages[:, -1:] * stretch
    days, std, count = readings.noise
    noise = np.append(days, days[-1] * stretch), np.append(std, std[-1]), np.append(count, 1)
    ages = np.hstack([readings.ages[:, :-1], end, end])
    return Readings(ages, np.append(readings.soh, eol), noise, readings.is_stated), exposure


def _mean_use(history: History) -> dict[str, float]:
    use = {name: float(values.mean()) for name, values in stated_use(history).items()}
    if (counted := counted_cycles_per_day(history)) is not None:
        use[CYCLES_PER_DAY] = counted
    if history.age_days is not None:
        use["age_days"] = float(history.age_days[-1])
    return use


def use_values(histories: Sequence[History], duty: float) -> dict[str, list[float]]:
    """Each kind of use, with the mean value of every cell that states it."""
    found: dict[str, list[float]] = {}
    for use in map(_mean_use, histories):
        nonstop = nonstop_cycles_per_day(use)
        if nonstop is not None and "age_days" in use:
            use.setdefault(CYCLES_PER_DAY, duty * nonstop)
        for name, value in use.items():
            if use.get(CYCLES_PER_DAY) != 0 or name not in OF_CYCLING:  # else it only stood
                found.setdefault(name, []).append(round(value, 4))
    return found


def _described(prior: AgeingLaw, histories: Sequence[History]) -> AgeingLaw:
    """The prior, with what these cells say of their use and their fade."""
    paces = [(u.get(CYCLES_PER_DAY), nonstop_cycles_per_day(u)) for u in map(_mean_use, histories)]
    duties = [counted / nonstop for counted, nonstop in paces if counted and nonstop]
    duty = float(np.median(duties)) if duties else prior.duty or 1.0
    typical, tested = dict(prior.typical), dict(prior.tested)
    if not prior.cells and all(h.is_dense and "dod" not in h.use for h in histories):
        typical.update(_FULL_CYCLES)
    if not prior.cells and all(h.age_days is None for h in histories):
        typical[CYCLES_PER_DAY] = _RIG_CYCLES_PER_DAY
    for name, values in use_values(histories, duty).items():
        bounds = [*values, *tested.get(name, ())]
        tested[name] = [min(bounds), max(bounds)]
        if name in typical:
            moving = [value for value in values if value or name != CYCLES_PER_DAY]
            typical[name] = float(np.median(moving or [0]))
    lowest = [float(running_median(history.capacity_ah).min()) for history in histories]
    return replace(
        prior,
        typical=typical,
        tested=tested,
        cells=prior.cells + len(histories),
        duty=duty,
        seen_loss=max(prior.seen_loss, prior.start - float(np.quantile(lowest, 0.2))),
        outlier_rate_factor=1.0,
    )


@dataclass(frozen=True)
class LawFit:
    """A fitted law, and what each cell adds to the posterior of θ.

    Attributes:
        information, shifts: Per cell: its part of the precision, and of the precision × the mean.
        prior_information, prior_shift: The same of the prior.
        held_variance: Of the parameters that these cells cannot tell, and that the fit held still.
    """

    law: AgeingLaw
    information: Array
    shifts: Array
    prior_information: Array
    prior_shift: Array
    held_variance: Array

    def without(self, is_left_out: Array) -> AgeingLaw:
        covariance = np.linalg.inv(self.prior_information + self.information[~is_left_out].sum(0))
        mean = covariance @ (self.prior_shift + self.shifts[~is_left_out].sum(0))
        covariance += np.diag(self.held_variance)
        return replace(self.law, mean=mean.tolist(), covariance=covariance.tolist())


class _Cells:
    """All cells' readings, padded to one length. A padded reading has no precision."""

    def __init__(self, law: AgeingLaw, histories: Sequence[History], eol: float) -> None:
        found = [_readings(law, history, eol) for history in histories]
        self.readings = [readings for readings, _ in found]
        self.designs = np.array([design(exposure.factors) for _, exposure in found])
        size = max(len(readings.soh) for readings in self.readings)
        self.ages = np.zeros((2, len(found), size))
        self.soh = np.zeros((len(found), size))
        self.precision = np.zeros((len(found), size, size))
        for index, readings in enumerate(self.readings):
            count = len(readings.soh)
            self.ages[:, index, :count], self.soh[index, :count] = (
                readings.ages[:, :-1],
                readings.soh,
            )

    def choose_noise(self, law: AgeingLaw, curves: Array | None) -> float:
        """Takes each cell's likeliest hypothesis about its errors. Returns the log likelihood."""
        total = 0.0
        residuals = None if curves is None else self.residuals(law, curves)
        for index, readings in enumerate(self.readings):
            noise, count = readings.noise_of(law), len(readings.soh)
            scores = np.log(noise.service_weights + noise.test_weights)
            if residuals is not None:
                scores += noise.log_likelihood(residuals[index, None, :count])[:, 0]
            self.precision[index, :count, :count] = np.linalg.inv(noise.covariance[scores.argmax()])
            total += scores.max()
        return total

    def residuals(self, law: AgeingLaw, curves: Array) -> Array:
        """… × cells × `CURVE` to … × cells × readings."""
        loss = Curves.of(np.moveaxis(curves, -1, 0)).loss(*self.ages)
        residuals: Array = self.soh - law.start + loss
        return residuals

    def best(self, law: AgeingLaw, tried: Array, means: Array, cell_precision: Array) -> Array:
        """Of candidates × cells × `CURVE`, each cell's most probable."""
        residuals, steps = self.residuals(law, tried), tried - means
        misfit = np.einsum(
            "tci,tci->tc", np.einsum("cij,tcj->tci", self.precision, residuals), residuals
        )
        cost = misfit + np.einsum("tci,tci->tc", steps @ cell_precision, steps)
        best: Array = tried[cost.argmin(0), np.arange(len(means))]
        return best

    def linearised(self, law: AgeingLaw, curves: Array) -> tuple[Array, Array]:
        """Each cell's H, and H times the curve that its readings alone would choose."""
        residuals = self.residuals(law, curves)
        moved = self.residuals(law, curves + _DERIVATIVE_STEP * np.eye(len(CURVE))[:, None])
        jacobian = np.moveaxis(moved - residuals, 0, 1) / _DERIVATIVE_STEP
        weighted = jacobian @ self.precision
        information = weighted @ jacobian.swapaxes(1, 2)
        return information, information @ curves[..., None] - weighted @ residuals[..., None]

    def starts(self, law: AgeingLaw, curves: Array) -> Array:
        """Each cell's SOH when new, by generalised least squares."""
        weights = self.precision.sum(1)
        starts: Array = law.start + (weights * self.residuals(law, curves)).sum(1) / weights.sum(1)
        return starts


def _is_of_one_pace(law: AgeingLaw) -> bool:
    slowest, fastest = law.tested.get(CYCLES_PER_DAY, (0, 0))
    return fastest < _LEAST_PACE_RATIO * slowest and slowest > _FASTEST_SERVICE_CYCLES_PER_DAY


def _weights(histories: Sequence[History]) -> Array:
    sizes = Counter(history.group for history in histories)
    return np.array([1 / sizes[h.group] if h.group else 1.0 for h in histories])


def fit_law(histories: Sequence[History], eol: float, prior: AgeingLaw = POPULATION) -> LawFit:
    """Takes measured histories of SOH, of known age. None of them need have reached `eol`.

    Args:
        prior: The population's law, or that of a model to update.
    """
    histories = [_until_end(history, eol) for history in histories]
    first = [float(np.median(h.capacity_ah[: 10 if h.is_dense else 1])) for h in histories]
    prior_mean, prior_covariance = np.array(prior.mean), np.array(prior.covariance)
    usual_cell = np.array(prior.cell_covariance)
    young = [soh for soh, h in zip(first, histories, strict=True) if h.ages[0] < 0.1 * h.ages[-1]]
    start = float(np.median(young)) if young and not prior.cells else prior.start
    law = _described(replace(prior, start=start), histories)
    if not prior.cells:
        prior_covariance[:2, :2] += np.diag(np.square(_TYPE_RATE_STDS))
        prior_covariance[_KNEE, _KNEE] = _TYPE_KNEE_STD**2
        usual_cell = np.diag(np.square(_CELL_STDS))
        usual_cell[0, 1] = usual_cell[1, 0] = 0.5 * _CELL_STDS[0] * _CELL_STDS[1]
    else:
        prior_covariance[:2, :2] += _BATCH_RATE_STD**2 * (1 + np.eye(2)) / 2
    held = np.zeros(len(prior_mean))  # variance that the fit must leave as it is
    if not prior.cells and _is_of_one_pace(law):
        held[_CALENDAR_TERM] = np.diag(prior_covariance)[_CALENDAR_TERM]
        scales = np.where(held, _HELD_FRACTION, 1)
        prior_covariance *= np.outer(scales, scales)
    worth = _CELL_PRIOR_WORTH + min(prior.cells, _MOST_INHERITED_WORTH)
    cells, weights = _Cells(law, histories, eol), _weights(histories)
    spread_weights = np.sqrt(weights)
    prior_information = np.linalg.inv(prior_covariance)
    # The readings' ages are weighted with the prior's β, so a curve holds only β's change from it.
    offsets = cells.designs[:, :, len(CURVE) :] @ prior_mean[len(CURVE) :]
    mean, means = prior_mean, cells.designs @ prior_mean - offsets
    cell_covariance = usual_cell + prior_covariance[: len(CURVE), : len(CURVE)]
    cells.choose_noise(law, None)
    tried = means + _RATE_GRID[:, None, None] * BOTH_RATES
    curves = cells.best(law, tried, means, 0.1 * np.linalg.inv(cell_covariance))
    for iteration in range(_ITERATIONS):
        if iteration in (_SETTLING_ITERATIONS, 2 * _SETTLING_ITERATIONS):
            starts = cells.starts(law, curves)
            variance = np.sum((starts - law.start) ** 2) + _START_PRIOR_WORTH * _START_STD**2
            law = replace(
                law, start_std=float(np.sqrt(variance / (len(starts) + _START_PRIOR_WORTH)))
            )
            cells.choose_noise(law, curves)
        own, pull = cells.linearised(law, curves)
        cell_precision = np.linalg.inv(cell_covariance)
        given_type = np.linalg.inv(own + cell_precision)
        passed = weights[:, None, None] * cells.designs.swapaxes(1, 2) @ cell_precision @ given_type
        information = passed @ own @ cells.designs
        shifts = (passed @ (pull + own @ offsets[..., None]))[..., 0]
        precision = prior_information + information.sum(0)
        gradient = prior_information @ prior_mean + shifts.sum(0) - precision @ mean
        damping = _DAMPING_PER_ITERATION * iteration * np.eye(len(mean))
        mean = mean + np.linalg.solve(precision + damping, gradient)
        means = cells.designs @ mean - offsets
        step = (given_type @ (pull + cell_precision @ means[..., None]))[..., 0] - curves
        curves = cells.best(
            law, curves + _STEP_FRACTIONS[:, None, None] * step, means, cell_precision
        )
        deviations = (curves - means)[..., None]
        squares = deviations @ deviations.swapaxes(1, 2) + given_type
        cell_covariance = np.tensordot(spread_weights, squares, 1) + worth * usual_cell
        cell_covariance /= spread_weights.sum() + worth
    law = replace(law, cell_covariance=cell_covariance.tolist())
    # The prior's shift takes up what is left of the gradient, so that all cells give this mean.
    fit = LawFit(
        law, information, shifts, prior_information, precision @ mean - shifts.sum(0), held
    )
    return replace(fit, law=fit.without(np.zeros(len(histories), bool)))
