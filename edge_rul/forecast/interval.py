"""The conformal interval around log(life / age)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calibrate import conformal_quantile, supported_coverage
from edge_rul.arrays import Array
from edge_rul.forecast.encoding import CAPACITY_WIDTH, SEQUENCE_WIDTH

_KNOTS = np.array([0.0, 0.15, 0.35, 0.6, 0.85, 1.0])  # predicted shares of life left
_FEW_UNITS = 3


def strangeness(inputs: Array, with_channels: bool) -> Array:
    """Widens the interval a little for inputs far from the training mean. About 1 as a rule."""
    summaries = inputs[:, SEQUENCE_WIDTH : None if with_channels else CAPACITY_WIDTH]
    factor: Array = np.maximum(np.mean(summaries.astype(np.float64) ** 2, axis=1), 0.1) ** 0.15
    return factor


@dataclass(frozen=True)
class Interval:
    """Distances in log life below and above the forecast, by the share of life that it leaves."""

    shares_left: Sequence[float]
    below: Sequence[float]
    above: Sequence[float]
    coverage: float
    units: int  # the independent cells, or campaigns, behind it

    @classmethod
    def fit(
        cls, predicted: Array, true: Array, scale: Array, units: Array, coverage: float
    ) -> "Interval":
        """Takes log(life / age) for examples that their network did not train on."""
        left, misses = -np.expm1(-predicted), true - predicted
        nearness = np.exp(-0.5 * ((left - _KNOTS[:, None]) / 0.1) ** 2) + 1e-12
        usual = nearness @ np.abs(misses) / nearness.sum(axis=1)
        usual = np.maximum.accumulate(np.maximum(usual, 0.002 + 0.02 * _KNOTS))
        scores = misses / (np.interp(left, _KNOTS, usual) * scale)
        # Misses lean to one side. Few cells tell that badly, so only half the lean is kept.
        tails = np.maximum(np.quantile(scores, [0.07, 0.93]) * [-1, 1], 1e-3)
        below, above = tails + tails.mean()
        count = len(np.unique(units))
        coverage = supported_coverage(count, coverage)
        # These misses are single members', and the ensemble's are smaller. Counting the unseen
        # cell in full as well made intervals needlessly wide, so its weight fades with the count.
        unseen = min(1.0, _FEW_UNITS / count)
        factor = conformal_quantile(
            np.maximum(-scores / below, scores / above), units, coverage, unseen
        )
        sides = ((factor * side * usual).tolist() for side in (below, above))
        return cls(_KNOTS.tolist(), next(sides), next(sides), coverage, count)

    def bounds(self, predicted: Array, scale: Array) -> tuple[Array, Array]:
        left = -np.expm1(-predicted)
        below, above = (
            scale * np.interp(left, self.shares_left, s) for s in (self.below, self.above)
        )
        return np.maximum(predicted - below, 0), predicted + above
