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
# current, take from a full discharge; and what a cut-off under load leaves in the pack; and how
# far the generic LFP curve's knees lie from this pack's empty and full.
CAPACITY, CURVE, GAUGE, STRETCH, COLD, LOAD, CUTOFF, KNEES, RANGES = range(9)
# Fits over one part of a flat curve err alike, season after season. So the last states are how
# many of its own errors a fit is off, when it is centred at each of these SOCs.
_CENTRES = np.array([0.25, 0.5, 0.75])
_RANGE_ERROR, _OWN_ERROR, _ROUGH = 1.0, 0.7, 0.02
UNKNOWN = 3.0
_PRIOR_MEANS = (0.0, 0.0, 0.0, 0.0, -0.02, -0.01, 0.0, 0.0)
_PRIOR_ERRORS = (10 * UNKNOWN, UNKNOWN, UNKNOWN, 0.005, 0.02, 0.015, 0.018, 0.018)
_DRIFT_PER_ROOT_CYCLE, _DRIFT_PER_ROOT_DAY = 0.0015, 0.0015
_OUTLIER = 3.0


class CapacityFilter:
    def __init__(self) -> None:
        self._mean = np.r_[_PRIOR_MEANS, np.zeros(len(_CENTRES))]
        self._covariance = np.diag(np.r_[_PRIOR_ERRORS, np.full(len(_CENTRES), _RANGE_ERROR)] ** 2)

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

    def _absorb(self, capacity_ah: float, error: float, row: Array, belief: float = 0.5) -> None:
        """`belief` is how much of an outlier is taken for a change of the pack."""
        surprise, variance = self._surprise(capacity_ah, row)
        if (excess := (surprise / _OUTLIER) ** 2 - variance - error**2) > 0:
            # Either it is an outlier or the pack has changed. If it repeats, the pack has.
            self._covariance[CAPACITY, CAPACITY] += belief * excess
            variance += excess
        spread = self._covariance @ row
        self._mean += spread * surprise / (variance + error**2)
        self._covariance -= np.outer(spread, spread) / (variance + error**2)

    def update(self, capacity_ah: float, error: float, bias: int | None = None) -> None:
        """`error` is a share, and the part that differs from one such reading to the next."""
        row = np.zeros(len(self._mean))
        row[[CAPACITY, bias or CAPACITY]] = 1
        self._absorb(capacity_ah, error, row)

    def new_curve(self, scale_error: float) -> None:
        self.forget(CURVE, scale_error)
        for state in range(RANGES, len(self._mean)):
            self.forget(state, _RANGE_ERROR)

    def plateau_fit(self, capacity_ah: float, error: float, centre_soc: float) -> None:
        """Takes a fit of a flat voltage curve."""
        row = np.zeros(len(self._mean))
        row[[CAPACITY, CURVE]] = 1
        nearness = np.array([np.interp(centre_soc, _CENTRES, one) for one in np.eye(len(_CENTRES))])
        row[RANGES:] = error * nearness / np.linalg.norm(nearness)
        self._absorb(capacity_ah, _OWN_ERROR * error, row, 0.5 / (1 + (error / _ROUGH) ** 2))

    def full_cycle(
        self,
        swing_ah: float,
        error: float,
        cold: float = 0.0,
        load: float = 0.0,
        cutoff: float = 0.0,
        *,
        is_rare: bool = False,
    ) -> tuple[float, float]:
        """Takes a discharge from full to empty, which is what capacity means.

        Returns:
            What it would have been at 25 °C and the usual current, and the error of that.
        """
        row = np.zeros(len(self._mean))
        row[[COLD, LOAD, CUTOFF]] = cold, load, cutoff
        seen = row + np.eye(len(row))[CAPACITY]
        if not is_rare:  # then it outranks all that came before
            surprise, variance = self._surprise(swing_ah, seen)
            self._covariance[CAPACITY, CAPACITY] += max(surprise**2 - 4 * (variance + error**2), 0)
        self._absorb(swing_ah, error, seen)
        doubt = math.sqrt(error**2 + row @ self._covariance @ row)
        return swing_ah * math.exp(-row @ self._mean), doubt

    def snapshot(self) -> dict[str, Any]:
        return {"mean": self._mean.tolist(), "covariance": self._covariance.tolist()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """States that the snapshot lacks keep their priors."""
        count = len(snapshot["mean"])
        self._mean[:count], self._covariance[:count, :count] = (
            snapshot["mean"],
            snapshot["covariance"],
        )
