"""The course of noisy, unevenly spaced series over windows of rows, for many windows at once.

Nothing here reads a row after a window's last, so whatever is built on it is causal.
"""

from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.history import MEDIAN_CYCLES, running_median

_SPIKE = 4.0  # usual steps from the median


def despiked(values: Array) -> Array:
    """Puts the trailing median in place of a spike, and keeps every other value as it is."""
    if len(values) < MEDIAN_CYCLES:
        return values
    median = running_median(values)
    steps = running_median(np.abs(np.diff(values, prepend=values[0])))
    # The first rows have too few behind them, so they are judged together.
    median[:MEDIAN_CYCLES] = median[MEDIAN_CYCLES - 1]
    steps[:MEDIAN_CYCLES] = 2.5 * np.median(np.abs(values[:MEDIAN_CYCLES] - median[0]))
    usual = np.maximum(steps, np.cumsum(steps) / np.arange(1, len(steps) + 1))
    return np.where(np.abs(values - median) > _SPIKE * usual, median, values)


class Line(NamedTuple):
    """A least-squares line: its centre, and the sums of squares and products about that."""

    age: Array
    level: Array
    squares: Array
    products: Array


def _sums(values: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(values)])


class Course:
    """One series. Windows are arrays of first and last rows, both included."""

    def __init__(self, ages: Array, values: Array) -> None:
        self.ages, self.values = ages, values
        self._sums = np.array([_sums(v) for v in (ages, values, ages**2, ages * values)])

    def line(self, first: Array, last: Array) -> Line:
        count = last + 1 - first
        age, level, squares, products = (self._sums[:, last + 1] - self._sums[:, first]) / count
        return Line(
            age, level, count * np.maximum(squares - age**2, 0), count * (products - age * level)
        )

    def recent(self, first: Array, last: Array, shares: Array, rows: int = 3) -> Line:
        """Lines over the last shares of each window, but through `rows` rows at least."""
        first, last = first[:, None], last[:, None]
        since = self.ages[last] - shares * (self.ages[last] - self.ages[first])
        starts = np.minimum(np.searchsorted(self.ages, since - 1e-12), last + 1 - rows)
        return self.line(np.maximum(starts, first), last + 0 * starts)

    def pieces(self, first: Array, last: Array, count: int) -> Line:
        """Each window in pieces of equally many rows. A short one repeats its rows."""
        edges = first[:, None] + (last + 1 - first)[:, None] * np.arange(count + 1) // count
        return self.line(edges[:, :-1], np.maximum(edges[:, 1:] - 1, edges[:, :-1]))

    def scatter(self, first: Array, last: Array, usual: float) -> Array:
        """The noise's standard deviation. With few rows it leans on `usual`."""
        gaps = np.diff(self.ages) + 1e-12
        share = gaps[:-1] / (gaps[:-1] + gaps[1:])
        between = (1 - share) * self.values[:-2] + share * self.values[2:]
        misses = np.abs(self.values[1:-1] - between) / np.sqrt(1 + share**2 + (1 - share) ** 2)
        sums = _sums(np.concatenate([[0.0, 0.0], 1.25 * misses]))
        start = np.minimum(first + 2, last + 1)
        noise: Array = (sums[last + 1] - sums[start] + usual) / (last + 2 - start)
        return noise
