"""The extra-trees baseline: what a data scientist would build first."""

from collections.abc import Sequence

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import require
from edge_rul.forecast.encoding import smoothed
from edge_rul.history import MEDIAN_CYCLES, History

_SPANS_CYCLES = np.array([5, 10, 20, 50, 100, 200])
_EXAMPLES_PER_CELL = 60


class TreeBaseline:
    """150 extra trees with leaves of 2, on log(life / age)."""

    def __init__(
        self, histories: Sequence[History], eol_ah: float, channels: Sequence[str]
    ) -> None:
        self._eol_ah, self._channels = eol_ah, channels
        inputs, targets = [], []
        for history in (h.measured() for h in histories):
            if (life := history.life_cycles(eol_ah)) and len(history) >= MEDIAN_CYCLES:
                ages, series = history.age_cycles, smoothed(history, channels)
                wanted = life * np.linspace(0.03, 0.99, _EXAMPLES_PER_CELL)
                for row in np.maximum(np.searchsorted(ages, wanted), MEDIAN_CYCLES - 1):
                    inputs.append(self._inputs(ages[: row + 1], series[:, : row + 1]))
                    targets.append(np.log(life / ages[row]))
        forest = require("sklearn.ensemble").ExtraTreesRegressor
        self._forest = forest(150, min_samples_leaf=2, random_state=0).fit(inputs, targets)

    def _inputs(self, ages: Array, series: Array) -> Array:
        capacity_ah, age = series[0], ages[-1]
        course = np.interp(np.linspace(ages[0], age, 16), ages, capacity_ah)
        spans = np.minimum(_SPANS_CYCLES, max(age - ages[0], 1e-9))
        slopes = (capacity_ah[-1] - np.interp(age - spans, ages, capacity_ah)) / spans
        left_ah = max(capacity_ah[-1] - self._eol_ah, 1e-3 * self._eol_ah)
        levels, changes = series[1:, -1], series[1:, -1] - series[1:, min(4, len(ages) - 1)]
        parts = [
            course,
            course - course[0],
            slopes,
            slopes / left_ah,
            [np.log(age)],
            levels,
            changes,
        ]
        return np.nan_to_num(np.concatenate(parts))

    def lives(self, histories: Sequence[History]) -> Array:
        """Takes measured histories, each cut at its forecast."""
        inputs = [self._inputs(h.age_cycles, smoothed(h, self._channels)) for h in histories]
        lives: Array = np.exp(self._forest.predict(inputs)) * [h.age_cycles[-1] for h in histories]
        return lives
