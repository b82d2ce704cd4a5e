"""The conformal interval around log(life / age)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrate import conformal_quantile, supported_coverage
from edge_rul.arrays import Array

_KNOTS = np.array([0.0, 0.15, 0.35, 0.6, 0.85, 1.0])  # predicted shares of life left


@dataclass(frozen=True)
class Interval:
    """Half-widths in log life, by the share of life that the forecast leaves."""

    shares_left: Sequence[float]
    half_widths: Sequence[float]
    coverage: float
    units: int  # the independent cells, or campaigns, behind it

    @classmethod
    def fit(cls, predicted: Array, true: Array, units: Array, coverage: float) -> "Interval":
        """Takes log(life / age) for examples that their network did not train on."""
        left, misses = -np.expm1(-predicted), np.abs(predicted - true)
        nearness = np.exp(-0.5 * ((left - _KNOTS[:, None]) / 0.1) ** 2) + 1e-12
        # The root keeps one wild cell from setting the shape; the quantile then sets the size.
        usual = (nearness @ np.sqrt(misses) / nearness.sum(axis=1)) ** 2
        usual = np.maximum.accumulate(np.maximum(usual, 0.002 + 0.02 * _KNOTS))
        count = len(np.unique(units))
        coverage = supported_coverage(count, coverage)
        factor = conformal_quantile(misses / np.interp(left, _KNOTS, usual), units, coverage)
        return cls(_KNOTS.tolist(), (factor * usual).tolist(), coverage, count)

    def bounds(self, predicted: Array | float) -> tuple[Array, Array]:
        half = np.interp(-np.expm1(-np.asarray(predicted)), self.shares_left, self.half_widths)
        return np.maximum(predicted - half, 0), predicted + half
