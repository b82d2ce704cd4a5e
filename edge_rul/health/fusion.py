"""All evidence of a pack's capacity, fused by its errors in one Kalman filter.

Each kind of evidence has a bias of its own that no repetition removes, so the biases are states
too. A curve that was learned from the pack has an unknown bias: it tracks fade, and gives Ah only
once something else has said what the pack held.
"""

import math
from typing import Any

import numpy as np

from edge_rul.arrays import Array

# The log of the capacity; the biases; and what ten degrees of cold, and e times the usual
# current, take from a full discharge; and what a cut-off under load leaves in the pack.
CAPACITY, CURVE, GAUGE, STRETCH, COLD, LOAD, CUTOFF = range(7)
UNKNOWN = 3.0
_PRIOR_MEANS = (0.0, 0.0, 0.0, 0.0, -0.02, -0.01, 0.0)
_PRIOR_ERRORS = (10 * UNKNOWN, UNKNOWN, UNKNOWN, 0.005, 0.02, 0.015, 0.018)
_DRIFT_PER_ROOT_CYCLE, _DRIFT_PER_ROOT_DAY = 0.0015, 0.0015
_OUTLIER = 3.0


class CapacityFilter:
    def __init__(self) -> None:
        self._mean = np.array(_PRIOR_MEANS)
        self._covariance = np.diag(np.square(_PRIOR_ERRORS))

    @property
    def capacity_ah(self) -> float:
        return math.exp(self._mean[CAPACITY])

    @property
    def error(self) -> float:
        """As a share of the capacity."""
        return math.sqrt(max(self._covariance[CAPACITY, CAPACITY], 0))

    def bias(self, state: int) -> float:
        return float(self._mean[state])

    def age(self, cycles: float, days: float) -> None:
        drift = cycles * _DRIFT_PER_ROOT_CYCLE**2 + days * _DRIFT_PER_ROOT_DAY**2
        self._covariance[CAPACITY, CAPACITY] += drift

    def forget(self, state: int, error: float) -> None:
        """Starts a bias anew, as its source has changed."""
        self._mean[state] = self._covariance[state] = self._covariance[:, state] = 0
        self._covariance[state, state] = error**2

    def doubt(self, least: float) -> None:
        """Keeps the capacity's error from falling under `least`."""
        self._covariance[CAPACITY, CAPACITY] += max(least**2 - self.error**2, 0)

    def disown(self, state: int) -> None:
        """A source has proved wrong, and with it whatever the capacity owed to it."""
        self.forget(state, UNKNOWN)
        self.forget(CAPACITY, _PRIOR_ERRORS[CAPACITY])

    def _surprise(self, capacity_ah: float, row: Array) -> tuple[float, float]:
        return math.log(capacity_ah) - row @ self._mean, row @ self._covariance @ row

    def _absorb(self, capacity_ah: float, error: float, row: Array) -> None:
        surprise, variance = self._surprise(capacity_ah, row)
        if (excess := (surprise / _OUTLIER) ** 2 - variance - error**2) > 0:
            # Either it is an outlier or the pack has changed. If it repeats, the pack has.
            self._covariance[CAPACITY, CAPACITY] += excess / 2
            variance += excess
        spread = self._covariance @ row
        self._mean += spread * surprise / (variance + error**2)
        self._covariance -= np.outer(spread, spread) / (variance + error**2)

    def update(self, capacity_ah: float, error: float, bias: int | None = None) -> None:
        """`error` is a share, and the part that differs from one such reading to the next."""
        row = np.zeros(len(self._mean))
        row[[CAPACITY, bias or CAPACITY]] = 1
        self._absorb(capacity_ah, error, row)

    def full_cycle(
        self,
        swing_ah: float,
        error: float,
        cold: float = 0.0,
        load: float = 0.0,
        cutoff: float = 0.0,
    ) -> tuple[float, float]:
        """Takes a discharge from full to empty, which is what capacity means.

        Returns:
            What it would have been at 25 °C and the usual current, and the error of that.
        """
        row = np.zeros(len(self._mean))
        row[[COLD, LOAD, CUTOFF]] = cold, load, cutoff
        seen = row + np.eye(len(row))[CAPACITY]
        surprise, variance = self._surprise(swing_ah, seen)
        self._covariance[CAPACITY, CAPACITY] += max(surprise**2 - 4 * (variance + error**2), 0)
        self._absorb(swing_ah, error, seen)
        doubt = math.sqrt(error**2 + row @ self._covariance @ row)
        return swing_ah * math.exp(-row @ self._mean), doubt

    def snapshot(self) -> dict[str, Any]:
        return {"mean": self._mean.tolist(), "covariance": self._covariance.tolist()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._mean, self._covariance = np.array(snapshot["mean"]), np.array(snapshot["covariance"])
