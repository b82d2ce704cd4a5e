"""Capacity from one voltage window of a charge.

For each window that the training cells crossed, a robust ridge regression reads x, the
standardised charge per 10 mV, and its likeness to some training curves lⱼ, the landmarks:

    capacity = w₀ + wᵀx + Σⱼ Σₛ vⱼₛ · 3 exp(−s · mean((x − lⱼ)²))

A few cells cannot choose the penalty or the sharpness s, so the fits of all settings are averaged.
The standard deviation is the root mean square error on cells that were left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.curves import CHARGE
from edge_rul.health.measurements.constants import REGRESSION
from edge_rul.history import History

GRID_V = np.round(np.arange(2.0, 4.401, 0.01), 2)
WINDOW_BINS = STRETCH_BINS = 20  # the second is its released name
# The width and the stride of the windows, in bins. Any 200 mV of a charge holds a narrow one.
_WINDOWS = ((WINDOW_BINS, 5), (16, 4))
_LANDMARKS = 24
_MAX_CURVES, _MIN_CURVES = 2000, 40
_FOLDS = 5


@dataclass(frozen=True)
class ChargeCurve:
    """The charge between neighbouring `GRID_V` (NaN where it has not been), and its current.

    The current is NaN if a table does not give it.
    """

    bins_ah: Array
    current_a: float


@dataclass(frozen=True)
class WindowModel:
    """Charges, currents and capacities are all in units of the reference capacity.

    Attributes:
        mean, spread: The mean and the standard deviation of each bin.
        rate_per_h: The training curves' median C-rate, or 0 if it was not known.
        other_rates_per_h: Further C-rates that training cells had.
        error: The standard deviation of its answers.
    """

    first_bin: int
    mean: Array
    spread: Array
    landmarks: Array
    weights: Array
    rate_per_h: float = 0.0
    error: float = 0.0
    other_rates_per_h: Sequence[float] = ()

    def _distances(self, bins: Array) -> tuple[Array, Array]:
        scores = (bins - self.mean) / self.spread
        squares = np.sum(scores**2, 1)[:, None] + np.sum(self.landmarks**2, 1)
        return scores, (squares - 2 * scores @ self.landmarks.T) / len(self.mean)

    def design(self, bins: Array) -> Array:
        scores, distances = self._distances(bins)
        likeness = [3 * np.exp(-sharpness * distances) for sharpness in REGRESSION.sharpnesses]
        return np.column_stack([np.ones(len(bins)), scores, *likeness])

    def predict(self, bins: Array) -> Array:
        return self.design(bins) @ self.weights

    def applies(self, bins: Array, rate_per_h: float) -> bool:
        """Another current shifts the whole curve, and an unfamiliar shape is another chemistry."""
        if self.rate_per_h and not np.isnan(rate_per_h):
            ratios = rate_per_h / np.array([self.rate_per_h, *self.other_rates_per_h])
            if not (
                (ratios > 1 / REGRESSION.rate_tolerance) & (ratios < REGRESSION.rate_tolerance)
            ).any():
                return False
        return bool(self._distances(bins[None])[1].min() < REGRESSION.farthest_landmark)


def _robust_ridge(design: Array, capacity: Array, penalty: float) -> Array:
    ridge = penalty * np.diag([0.0] + [1.0] * (design.shape[1] - 1))
    huber = np.ones(len(capacity))
    for _ in range(4):  # Huber's weights, so that one odd cycle does not bend the fit
        weighted = design.T * (huber / huber.sum())
        weights = np.linalg.solve(weighted @ design + ridge, weighted @ capacity)
        residuals = np.abs(design @ weights - capacity) + 1e-9
        huber = np.minimum(1, 2 * np.median(residuals) / residuals)
    return weights


def fit_window(first_bin: int, bins: Array, capacity: Array) -> WindowModel:
    """`bins` is curves × the window's bins."""
    mean, spread = bins.mean(0), bins.std(0) + 0.02 * bins.mean() + 1e-9
    chosen = np.argsort(capacity)[np.linspace(0, len(capacity) - 1, _LANDMARKS).astype(int)]
    landmarks = np.round((bins[chosen] - mean) / spread, 2)
    model = WindowModel(first_bin, mean, spread, landmarks, np.empty(0))
    design, linear = model.design(bins), 1 + len(mean)
    weights = np.zeros(design.shape[1])
    for penalty, kind in product(REGRESSION.penalties, range(len(REGRESSION.sharpnesses))):
        used = np.r_[:linear, linear + kind * _LANDMARKS + np.arange(_LANDMARKS)]
        weights[used] += _robust_ridge(design[:, used], capacity, penalty)
    return replace(
        model, weights=weights / (len(REGRESSION.penalties) * len(REGRESSION.sharpnesses))
    )


def held_out_error(bins: Array, capacity: Array, cells: Array) -> float:
    """The RMSE over up to five folds of whole cells. `cells` numbers each curve's cell."""
    folds = np.unique(cells, return_inverse=True)[1] % _FOLDS
    residuals = [
        fit_window(0, bins[~out], capacity[~out]).predict(bins[out]) - capacity[out]
        for out in (folds == fold for fold in np.unique(folds))
    ]
    return float(np.sqrt(np.mean(np.concatenate(residuals) ** 2)))


def _is_sound(bins: Array) -> Array:
    """Which curves crossed the window, and without a spike from a fault in the log."""
    crossed = bins.sum(axis=1) > REGRESSION.least_window_charge
    if not crossed.any():
        return crossed
    peaks = np.abs(bins).max(axis=1)
    sound: Array = crossed & (peaks < 3 * np.median(peaks[crossed]))
    return sound


def _windows_to_fit(bins: Array, cells: Array, width: int, stride: int) -> dict[int, Array]:
    """Each window's first bin and its sound curves. The windows reach both ends of the curves."""
    usable = {}
    for first in range(len(GRID_V) - width):
        used = _is_sound(bins[:, first : first + width])
        if used.sum() >= max(_MIN_CURVES, len(bins) / 4) and len(set(cells[used])) > 1:
            usable[first] = used
    ends = min(usable, default=0), max(usable, default=0)
    return {first: used for first, used in usable.items() if first % stride == 0 or first in ends}


def _with_rates(model: WindowModel, rates_per_h: Array, cells: Array) -> WindowModel:
    by_cell = np.array([np.median(rates_per_h[cells == cell]) for cell in np.unique(cells)])
    if np.isnan(by_cell).any():
        return model
    median = float(np.median(rates_per_h))
    others = {round(float(rate), 2) for rate in by_cell if abs(rate / median - 1) > 0.1}
    return replace(model, rate_per_h=median, other_rates_per_h=sorted(others - {0}))


def table_charges(history: History, reference_ah: float) -> Iterator[tuple[int, ChargeCurve]]:
    """The charge curves that a table gave, each with its row."""
    if (curves := history.curves.get(CHARGE)) is None:
        return
    rows = curves.rows
    rows = rows[np.isnan(curves.current_a[curves.of_row[rows]])]  # a log's have a current
    bins_ah = curves.bins_ah(rows, GRID_V)[0].astype(np.float32)
    currents_a = curves.rates_per_h(rows, reference_ah) * reference_ah
    for row, own_ah, current_a in zip(rows, bins_ah, currents_a, strict=True):
        yield int(row), ChargeCurve(own_ah, float(current_a))


@dataclass(frozen=True)
class PartialChargeModel:
    """`windows` has a model for each voltage window, the most accurate first."""

    windows: Sequence[WindowModel] = ()

    @property
    def stretches(self) -> Sequence[WindowModel]:
        """The released name of `windows`."""
        return self.windows

    @classmethod
    def fit(
        cls, cells: Sequence[Sequence[tuple[ChargeCurve, float]]], reference_ah: float
    ) -> "PartialChargeModel":
        """Takes, for each cell, its charge curves with the capacity measured after each."""
        rows = [(i, curve, ah) for i, cell in enumerate(cells) for curve, ah in cell]
        if not rows:
            return cls()
        # At random, since a fixed stride could fall in step with a test's schedule.
        drawn = np.sort(np.random.default_rng(0).permutation(len(rows))[:_MAX_CURVES])
        rows = [rows[index] for index in drawn]
        cell, capacity_ah = (np.array([row[i] for row in rows]) for i in (0, 2))
        bins = np.array([row[1].bins_ah for row in rows], np.float64) / reference_ah
        rates_per_h = np.array([row[1].current_a for row in rows]) / reference_ah
        models = []
        for width, stride in _WINDOWS:
            for first, used in _windows_to_fit(bins, cell, width, stride).items():
                known = bins[used, first : first + width], capacity_ah[used] / reference_ah
                model = _with_rates(fit_window(first, *known), rates_per_h[used], cell[used])
                models.append(replace(model, error=held_out_error(*known, cell[used])))
        return cls(sorted(models, key=lambda model: model.error))

    def estimate_ah(self, curve: ChargeCurve, reference_ah: float) -> tuple[float, float] | None:
        """Capacity and its standard deviation, from the best window that the charge crossed."""
        for model in self.windows:
            bins = curve.bins_ah[model.first_bin :][: len(model.mean)] / reference_ah
            if not np.isnan(bins).any() and model.applies(bins, curve.current_a / reference_ah):
                capacity = float(model.predict(bins[None])[0])
                return capacity * reference_ah, max(
                    model.error, REGRESSION.least_std
                ) * reference_ah
        return None

    def with_capacities(self, history: History, reference_ah: float) -> History:
        """A table that has charge curves and no capacity at all, with those that they give."""
        if not (self.windows and history.curves and np.isnan(history.capacity_ah).all()):
            return history
        found = np.full((len(history), 2), np.nan)
        for row, curve in table_charges(history, reference_ah):
            found[row] = self.estimate_ah(curve, reference_ah) or np.nan
        return replace(history, capacity_ah=found[:, 0], capacity_error_ah=found[:, 1])

    def to_json(self) -> list[dict[str, Any]]:
        return [{k: np.asarray(v).tolist() for k, v in vars(m).items()} for m in self.windows]

    @classmethod
    def from_json(cls, windows: list[dict[str, Any]]) -> "PartialChargeModel":
        arrays: list[dict[str, Any]] = [
            {k: np.array(v) if isinstance(v, list) else v for k, v in m.items()} for m in windows
        ]
        return cls([WindowModel(**fields) for fields in arrays])


StretchModel, fit_stretch = WindowModel, fit_window  # their released names
