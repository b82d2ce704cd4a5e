"""Baselines that extrapolate a cell's own fade: lines, curves and a particle filter."""

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.law import DAYS_PER_YEAR
from edge_rul.forecast.prior import PowerLaw
from edge_rul.forecast.regression import WindowedRegression
from edge_rul.history import History

# A curve that never falls predicts this many times the age. Ten would be exactly right, by
# chance, for every forecast made at a tenth of life.
HORIZON = 7.0
_AHEAD = np.geomspace(1, HORIZON, 400)
# The grid of the double exponential's rates, per age.
_RATES = np.array([-8, -4, -2, -1, -0.5, -0.2, -0.1, -0.05, -0.02, 0, 0.5, 1, 2, 3, 5, 8])
_POINTS = 100
_PARTICLES = 500
FADE_PER_YEAR = 0.03  # of a new cell's capacity: the owner's rule of thumb


def _thinned(ages: Array, capacity_ah: Array) -> tuple[Array, Array]:
    rows = np.unique(np.linspace(0, len(ages) - 1, _POINTS).astype(int))
    return ages[rows] / ages[-1], capacity_ah[rows]


def _crossing(curves_ah: Array, eol_ah: float) -> Array:
    under = curves_ah <= eol_ah
    return np.where(under.any(axis=-1), _AHEAD[under.argmax(axis=-1)], HORIZON)


def linear_life(ages: Array, capacity_ah: Array, eol_ah: float) -> float:
    line = np.polyfit(*_thinned(ages, capacity_ah), 1)
    return float(ages[-1] * _crossing(np.polyval(line, _AHEAD), eol_ah))


def _double_exponential(times: Array, capacity_ah: Array) -> tuple[Array, Array]:
    """Fits a·exp(b·t) + c·exp(d·t): the rates from a grid, and the amplitudes by least squares."""
    pairs = _RATES[np.array(np.triu_indices(len(_RATES), 1)).T]
    bases = np.exp(pairs[:, None, :] * times[None, :, None])
    amplitudes = np.linalg.pinv(bases) @ capacity_ah
    errors = np.sum((np.sum(bases * amplitudes[:, None], -1) - capacity_ah) ** 2, axis=1)
    return amplitudes[errors.argmin()], pairs[errors.argmin()]


def double_exponential_life(ages: Array, capacity_ah: Array, eol_ah: float) -> float:
    amplitudes, rates = _double_exponential(*_thinned(ages, capacity_ah))
    return float(ages[-1] * _crossing(np.exp(np.outer(_AHEAD, rates)) @ amplitudes, eol_ah))


def particle_filter_life(ages: Array, capacity_ah: Array, eol_ah: float) -> float:
    """A bootstrap particle filter of capacity, its rate of fade and that rate's growth.

    Each takes a random walk, and readings have Student's t errors with four degrees of freedom.
    The life is the particles' median crossing of the threshold.
    """
    times, measured_ah = _thinned(ages, capacity_ah)
    rng = np.random.default_rng(0)
    noise_ah = max(1.5 * float(np.median(np.abs(np.diff(measured_ah)))), 5e-4 * measured_ah[0])
    fade_ah = max(float(np.ptp(measured_ah)), noise_ah)
    state = rng.normal(
        [measured_ah[0], 0, 0], [noise_ah, 3 * fade_ah, 5 * fade_ah], (_PARTICLES, 3)
    )
    for step, seen_ah in zip(np.diff(times), measured_ah[1:], strict=True):
        state += np.sqrt(step) * rng.normal(
            0, [3 * noise_ah, 4 * fade_ah, 6 * fade_ah], state.shape
        )
        state[:, 1] += state[:, 2] * step
        state[:, 0] -= state[:, 1] * step
        weights = np.cumsum((1 + ((state[:, 0] - seen_ah) / (3 * noise_ah)) ** 2 / 4) ** -2.5)
        picks = (rng.random() + np.arange(_PARTICLES)) / _PARTICLES * weights[-1]
        state = state[np.searchsorted(weights, picks)]
    level_ah, rate_ah, growth_ah = state.T[..., None]
    # Fade may speed up, but is not carried on to slow down into a recovery.
    curves_ah = level_ah - rate_ah * (_AHEAD - 1) - np.maximum(growth_ah, 0) * (_AHEAD - 1) ** 2 / 2
    return float(ages[-1] * np.median(_crossing(curves_ah, eol_ah)))


CURVE_FITS = {
    "linear fit": linear_life,
    "double-exponential fit": double_exponential_life,
    "particle filter": particle_filter_life,
}


def line_from_new(history: History, eol_ah: float, new_ah: float) -> float:
    """The life left on a straight line from a new cell through the latest capacities."""
    rows = slice(-max(len(history) // 8, 1), None)
    age, lost_ah = history.ages[rows].mean(), new_ah - history.capacity_ah[rows].mean()
    life = age * (new_ah - eol_ah) / lost_ah if lost_ah > 0 else np.inf
    return float(np.clip(life - history.ages[-1], 0, (HORIZON - 1) * history.ages[-1]))


def constant_fade(history: History, eol_ah: float, new_ah: float, in_cycles: bool) -> float | None:
    """The life left at `FADE_PER_YEAR` from the latest capacity. None for a history with no days.

    Days become cycles at the history's mean rate of use.
    """
    if history.age_days is None:
        return None
    margin_ah = max(history.capacity_ah[-1] - eol_ah, 0)
    days = float(margin_ah / (FADE_PER_YEAR * new_ah) * DAYS_PER_YEAR)
    if not in_cycles:
        return days
    seen_days = np.ptp(history.age_days)
    return float(days * np.ptp(history.age_cycles) / seen_days) if seen_days > 0 else None


def power_law(history: History, eol_ah: float, new_ah: float, typical_life: float) -> float:
    """The life left by a Bayesian power law, with broad priors around a line and a typical life."""
    unit_ah = new_ah / 20
    series = WindowedRegression(history.ages / typical_life, history.capacity_ah / unit_ah)
    first, last = np.array([0]), np.array([len(history) - 1])
    points = series.bins(first, last, 12)
    variance = 12 * (series.noise_std(first, last, 0.1) ** 2 / len(history) + 0.1**2 / 4)
    prior = PowerLaw((20.0, 0.2), (0.0, 1.0), (0.0, 0.5))
    posterior = prior.infer(
        points.age,
        points.level,
        np.full((1, 12), 1 / variance[0]),
        np.array([eol_ah / unit_ah]),
        np.array([history.is_dated]),
    )
    return float(max(posterior.left[0] + points.age[0, -1] - series.ages[-1], 0) * typical_life)
