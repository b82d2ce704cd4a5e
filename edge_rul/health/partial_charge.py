"""Capacity from a 200 mV stretch of a charge.

For each stretch that the training cells crossed, a robust ridge regression reads the charge per
10 mV and its likeness to some training curves. A few cells cannot choose between settings,
so the fits of all settings are averaged. The error comes from leaving out whole cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from edge_rul.arrays import Array

GRID_V = np.round(np.arange(2.0, 4.401, 0.01), 2)
STRETCH_BINS = 20
_STRIDE_BINS = 5
_LANDMARKS = 24
_PENALTIES = (1e-4, 1e-3, 1e-2, 1e-1)
_SHARPNESSES = (0.1, 0.5)
_MAX_CURVES = 4000


@dataclass(frozen=True)
class ChargeCurve:
    """The charge between neighbouring `GRID_V` (NaN where it has not been), and its current."""

    bins_ah: Array
    current_a: float


@dataclass(frozen=True)
class StretchModel:
    """Charges, currents and capacities are all in units of the reference capacity."""

    first_bin: int
    mean: Array
    spread: Array
    landmarks: Array
    weights: Array
    rate_per_h: float = 0.0
    error: float = 0.0

    def _distances(self, bins: Array) -> tuple[Array, Array]:
        scores = (bins - self.mean) / self.spread
        squares = np.sum(scores**2, 1)[:, None] + np.sum(self.landmarks**2, 1)
        return scores, (squares - 2 * scores @ self.landmarks.T) / STRETCH_BINS

    def design(self, bins: Array) -> Array:
        scores, distances = self._distances(bins)
        likeness = [3 * np.exp(-sharpness * distances) for sharpness in _SHARPNESSES]
        return np.column_stack([np.ones(len(bins)), scores, *likeness])

    def predict(self, bins: Array) -> Array:
        return self.design(bins) @ self.weights

    def applies(self, bins: Array, rate_per_h: float) -> bool:
        """Another current shifts the whole curve, and a strange shape is another chemistry."""
        similar = self._distances(bins[None])[1].min() < 9
        return bool(similar and 0.75 < rate_per_h / self.rate_per_h < 1.33)


def _robust_ridge(design: Array, capacity: Array, penalty: float) -> Array:
    ridge = penalty * np.diag([0.0] + [1.0] * (design.shape[1] - 1))
    trust = np.ones(len(capacity))
    for _ in range(4):  # Huber's weights, so that one odd cycle does not bend the fit
        weighted = design.T * (trust / trust.sum())
        weights = np.linalg.solve(weighted @ design + ridge, weighted @ capacity)
        misses = np.abs(design @ weights - capacity) + 1e-9
        trust = np.minimum(1, 2 * np.median(misses) / misses)
    return weights


def fit_stretch(first_bin: int, bins: Array, capacity: Array) -> StretchModel:
    """`bins` is curves × `STRETCH_BINS`."""
    mean, spread = bins.mean(0), bins.std(0) + 0.02 * bins.mean() + 1e-9
    chosen = np.argsort(capacity)[np.linspace(0, len(capacity) - 1, _LANDMARKS).astype(int)]
    landmarks = np.round((bins[chosen] - mean) / spread, 2)
    model = StretchModel(first_bin, mean, spread, landmarks, np.empty(0))
    design = model.design(bins)
    weights = np.zeros(design.shape[1])
    for penalty, kind in product(_PENALTIES, range(len(_SHARPNESSES))):
        used = np.r_[
            : 1 + STRETCH_BINS, 1 + STRETCH_BINS + kind * _LANDMARKS + np.arange(_LANDMARKS)
        ]
        weights[used] += _robust_ridge(design[:, used], capacity, penalty)
    return replace(model, weights=weights / (len(_PENALTIES) * len(_SHARPNESSES)))


def held_out_error(bins: Array, capacity: Array, cells: Array) -> float:
    """The RMSE over up to five folds of whole cells. `cells` numbers each curve's cell."""
    folds = np.unique(cells, return_inverse=True)[1] % 5
    misses = [
        fit_stretch(0, bins[~out], capacity[~out]).predict(bins[out]) - capacity[out]
        for out in (folds == fold for fold in np.unique(folds))
    ]
    return float(np.sqrt(np.mean(np.concatenate(misses) ** 2)))


@dataclass(frozen=True)
class PartialChargeModel:
    stretches: Sequence[StretchModel] = ()

    @classmethod
    def fit(
        cls, cells: Sequence[Sequence[tuple[ChargeCurve, float]]], reference_ah: float
    ) -> "PartialChargeModel":
        """Takes, for each cell, its charge curves with the capacity measured after each."""
        rows = [(i, curve, ah) for i, cell in enumerate(cells) for curve, ah in cell]
        rows = rows[:: len(rows) // _MAX_CURVES + 1]
        if not rows:
            return cls()
        cell, capacity = (np.array([row[i] for row in rows]) for i in (0, 2))
        bins = np.array([row[1].bins_ah for row in rows], np.float64) / reference_ah
        rates = np.array([row[1].current_a for row in rows]) / reference_ah
        stretches = []
        for first in range(0, len(GRID_V) - STRETCH_BINS, _STRIDE_BINS):
            part = bins[:, first : first + STRETCH_BINS]
            crossed = part.sum(axis=1) > 0.02
            if crossed.sum() >= max(40, len(rows) / 4) and len(set(cell[crossed])) > 1:
                known = part[crossed], capacity[crossed] / reference_ah
                rate, error = (
                    float(np.median(rates[crossed])),
                    held_out_error(*known, cell[crossed]),
                )
                stretches.append(replace(fit_stretch(first, *known), rate_per_h=rate, error=error))
        return cls(sorted(stretches, key=lambda model: model.error))

    def estimate_ah(self, curve: ChargeCurve, reference_ah: float) -> tuple[float, float] | None:
        """Capacity and its standard error, from the best stretch that the charge crossed."""
        for model in self.stretches:
            bins = curve.bins_ah[model.first_bin :][:STRETCH_BINS] / reference_ah
            if not np.isnan(bins).any() and model.applies(bins, curve.current_a / reference_ah):
                return float(model.predict(bins[None])[0]) * reference_ah, max(
                    model.error, 0.003
                ) * reference_ah
        return None

    def to_json(self) -> list[dict[str, Any]]:
        return [{k: np.asarray(v).tolist() for k, v in vars(m).items()} for m in self.stretches]

    @classmethod
    def from_json(cls, stretches: list[dict[str, Any]]) -> "PartialChargeModel":
        arrays: list[dict[str, Any]] = [
            {k: np.array(v) if isinstance(v, list) else v for k, v in m.items()} for m in stretches
        ]
        return cls([StretchModel(**fields) for fields in arrays])
