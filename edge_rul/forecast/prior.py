"""The physical prior: capacity falls as a power of age, and Bayes weighs every such curve.

height above the threshold = start × (1 − (age / life) ** power). The start is integrated out
exactly; power, life and, if it is unknown, the age at the first reading lie on a grid.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array

_POWER_SCORES = np.linspace(-2, 2, 9, dtype=np.float32)
_LOG_LEFT = np.linspace(-4.5, 4.5, 56, dtype=np.float32)  # relative to the age
_AGE_SCORES = np.linspace(-1, 1, 12, dtype=np.float32)
_YOUNGEST = 0.01  # of a typical life


class Belief(NamedTuple):
    """Posterior means, one per history. `doubt` is the standard deviation of log `left`."""

    left: Array
    doubt: Array
    log_power: Array
    age: Array


@dataclass(frozen=True)
class PowerLaw:
    """Each pair is a normal distribution's mean and standard deviation."""

    start: tuple[float, float]
    log_life: tuple[float, float]
    log_power: tuple[float, float]

    def believe(
        self, ages: Array, levels: Array, weights: Array, eol: Array, dated: Array
    ) -> Belief:
        """Takes histories × points. Where not `dated`, ages count from the first point."""
        found = np.empty((len(Belief._fields), len(ages)))
        mean, deviation = self.log_life
        unknown = np.exp(mean - 1.2 + (2 + 1.5 * deviation) * _AGE_SCORES).astype(np.float32)
        cases = (dated, np.zeros(1), _POWER_SCORES), (~dated, unknown, _POWER_SCORES[::2])
        for rows, offsets, scores in cases:
            if rows.any():
                heights = levels[rows] - eol[rows, None]
                starts = self.start[0] - eol[rows]
                found[:, rows] = self._solve(
                    ages[rows], heights, weights[rows], starts, offsets, scores
                )
        return Belief(*found)

    def _solve(
        self,
        ages: Array,
        heights: Array,
        weights: Array,
        starts: Array,
        offsets: Array,
        scores: Array,
    ) -> list[Array]:
        # The axes are history, offset, power, and point or life.
        times = ages[:, None, None, :] + offsets[:, None, None]
        age = np.maximum(times[..., -1:], _YOUNGEST * np.exp(self.log_life[0] - self.log_life[1]))
        log_power = (self.log_power[0] + self.log_power[1] * scores)[:, None]
        power = np.exp(log_power)
        run, w, z = (times / age) ** power, weights[:, None, None], heights[:, None, None]
        trust = self.start[1] ** -2

        def total(values: Array) -> Array:
            return values.sum(-1, keepdims=True)

        stretch = np.logaddexp(0, _LOG_LEFT)  # log(life / age)
        fall = np.exp(-power * stretch)
        square = total(w) + trust + fall * (fall * total(w * run**2) - 2 * total(w * run))
        cross = total(w * z) + (trust * starts)[:, None, None, None] - fall * total(w * z * run)
        log_age = np.log(age)
        log_life = log_age + stretch
        belief = cross**2 / square - np.log(square) - scores[:, None] ** 2
        belief -= ((log_life - self.log_life[0]) / self.log_life[1]) ** 2 - 2 * (
            _LOG_LEFT - stretch
        )
        if len(offsets) > 1:  # any share of life is as likely as another
            belief += 2 * (np.log(offsets)[:, None, None] - log_life)
        belief = np.exp((belief - belief.max((1, 2, 3), keepdims=True)).astype(np.float32) / 2)
        belief /= belief.sum((1, 2, 3), keepdims=True)
        by_left = belief.sum(2, keepdims=True)
        log_left, square_left, mean_age = (
            (by_left * value).sum((1, 2, 3))
            for value in (log_age + _LOG_LEFT, (log_age + _LOG_LEFT) ** 2, log_age)
        )
        doubt = np.sqrt(np.maximum(square_left - log_left**2, 0) + 0.01)
        mean_power = belief.sum((1, 3)) @ log_power[:, 0]
        return [np.exp(log_left), doubt, mean_power, np.exp(mean_age)]
