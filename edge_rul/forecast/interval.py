"""A conformal interval around a forecast, by how much of its life the forecast leaves a cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calibrate import conformal_quantile, supported_coverage
from edge_rul.arrays import Array

KNOTS = np.array([0.0, 0.15, 0.35, 0.6, 0.85, 1.0])  # predicted shares of life left
_FEW_UNITS = 3


@dataclass(frozen=True)
class Interval:
    """Distances below and above the forecast, in the unit of the misses that it was fitted to."""

    shares_left: Sequence[float]
    below: Sequence[float]
    above: Sequence[float]
    coverage: float
    units: int  # the independent cells, or campaigns, behind it

    @classmethod
    def fit(
        cls,
        shares_left: Array,
        misses: Array,
        scales: Array,
        units: Array,
        coverage: float,
        shape: Callable[[Array], Array],
        caution: float = 1.0,
    ) -> "Interval":
        """Takes true minus predicted, for examples that their network did not train on.

        Args:
            shape: Given the examples' nearness to each knot, the usual scaled miss there.
            caution: Lengthens the lower side, so that the misses are packs that outlive it.
        """
        nearness = np.exp(-0.5 * ((shares_left - KNOTS[:, None]) / 0.1) ** 2) + 1e-12
        usual = shape(nearness / nearness.sum(axis=1, keepdims=True))
        scores = misses / (np.interp(shares_left, KNOTS, usual) * scales)
        # Misses lean to one side. Few cells tell that badly, so only half the lean is kept.
        tails = np.maximum(np.quantile(scores, [0.07, 0.93]) * [-1, 1], 1e-3)
        below, above = (tails + tails.mean()) * [caution, 1]
        count = len(np.unique(units))
        coverage = supported_coverage(count, coverage)
        # These misses are single members', and the ensemble's are smaller. Counting the unseen
        # cell in full as well made intervals needlessly wide, so its weight fades with the count.
        unseen = min(1.0, _FEW_UNITS / count)
        factor = conformal_quantile(
            np.maximum(-scores / below, scores / above), units, coverage, unseen
        )
        sides = ((factor * side * usual).tolist() for side in (below, above))
        return cls(KNOTS.tolist(), next(sides), next(sides), coverage, count)

    def distances(self, share_left: Array, scale: Array) -> tuple[Array, Array]:
        below, above = (
            scale * np.interp(share_left, self.shares_left, s) for s in (self.below, self.above)
        )
        return below, above
