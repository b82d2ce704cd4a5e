"""Incremental capacity (dQ/dV) of a charge, built sample by sample on a fixed voltage grid.

Charge is binned by voltage and never divided by a voltage step, so noise and quantisation only
smear the curve. All charge is accounted for: it is in a bin, or in `held_ah`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from edge_rul.arrays import Array, pack, unpack
from edge_rul.errors import EdgeRulError
from edge_rul.jit import kernel

BIN_V = 0.005
BINS = 600
# Edges lie between whole millivolts, so every bin holds the same five codes of a 1 mV sensor.
LOWEST_V = 1.4995
EDGES_V = LOWEST_V + BIN_V * np.arange(BINS + 1)
VOLTAGE_V = EDGES_V[:-1] + BIN_V / 2
_NOISE_V = 0.005
_FALLEN_V = 0.02
# Rows of the state, each with one value per cell.
_LAST, _HIGHEST, _FIRST, _HELD, _STEADY_A, _TAPER_FROM, _AMPERE_AH = range(7)


@kernel()
def _accumulate(
    bins_ah: Array, state: Array, cells_v: Array, step_ah: Array, current_a: Array
) -> None:
    for k in range(len(step_ah)):
        charge_ah, now_a = step_ah[k], current_a[k]
        if not charge_ah > 0:
            continue
        for cell in range(cells_v.shape[1]):
            s, voltage_v = state[cell], cells_v[k, cell]
            if not LOWEST_V < voltage_v < LOWEST_V + BIN_V * (BINS - 1):
                s[_HELD] += charge_ah
                continue
            if np.isnan(s[_LAST]):
                s[_LAST] = s[_HIGHEST] = s[_FIRST] = voltage_v
            # With the current down and no new height reached, this is a taper, not the curve.
            if now_a >= 0.9 * s[_STEADY_A]:
                s[_STEADY_A] += 0.5 * max(now_a - s[_STEADY_A], 0.0)
                s[_TAPER_FROM] = max(s[_HIGHEST], voltage_v)
            elif voltage_v > s[_TAPER_FROM] + 3 * _NOISE_V:
                s[_STEADY_A] = now_a
            else:
                s[_HELD] += charge_ah
                continue
            s[_HIGHEST] = max(s[_HIGHEST], voltage_v)
            # After a pause the voltage climbs through bins that are already counted.
            if voltage_v < s[_HIGHEST] - _FALLEN_V:
                s[_HELD] += charge_ah
                continue
            voltage_v = max(voltage_v, s[_HIGHEST] - _NOISE_V)
            s[_AMPERE_AH] += now_a * charge_ah
            low = (min(s[_LAST], voltage_v) - LOWEST_V) * (1 / BIN_V)
            high = (max(s[_LAST], voltage_v) - LOWEST_V) * (1 / BIN_V)
            s[_LAST] = voltage_v
            first, last = int(low), int(high)
            if first == last:
                bins_ah[cell, first] += charge_ah
                continue
            per_bin_ah = charge_ah / (high - low)
            bins_ah[cell, first] += per_bin_ah * (first + 1 - low)
            for index in range(first + 1, last):
                bins_ah[cell, index] += per_bin_ah
            bins_ah[cell, last] += per_bin_ah * (high - last)


@dataclass(frozen=True)
class IcFeatures:
    """The tallest peak, the most prominent other one and the valley between. NaN if absent."""

    peak_v: float = np.nan
    peak_ah_per_v: float = np.nan
    second_peak_v: float = np.nan
    second_peak_ah_per_v: float = np.nan
    valley_v: float = np.nan
    valley_ah_per_v: float = np.nan


class IncrementalCapacity:
    """The IC curves of a pack's series cells, from 1.5 to 4.5 V, in constant memory."""

    voltage_v = VOLTAGE_V

    def __init__(self, cells: int = 1) -> None:
        self.bins_ah = np.zeros((cells, BINS))
        self._state = np.zeros((cells, _AMPERE_AH + 1))
        self.reset()

    def reset(self) -> None:
        """Starts a new charge."""
        self.bins_ah[:] = 0
        self.in_use = False
        self._state[:] = 0
        self._state[:, :_HELD] = np.nan

    def update(
        self, cell_voltages_v: ArrayLike, charge_ah: ArrayLike, current_a: ArrayLike
    ) -> None:
        """Adds one sample or many. `charge_ah` is the charge since the one before.

        Args:
            cell_voltages_v: One value per cell, or samples × cells.
        """
        step_ah = np.array(charge_ah, np.float64, ndmin=1)
        now_a = np.array(current_a, np.float64, ndmin=1)
        cells_v = np.array(cell_voltages_v, np.float64, order="C")
        if cells_v.size != len(step_ah) * len(self.bins_ah) or now_a.shape != step_ah.shape:
            raise EdgeRulError(
                f"Each of {len(step_ah)} samples needs one current and {len(self.bins_ah)} "
                "voltages."
            )
        self.in_use = True
        _accumulate(
            self.bins_ah, self._state, cells_v.reshape(-1, len(self.bins_ah)), step_ah, now_a
        )

    @property
    def held_ah(self) -> Array:
        """Per cell, the charge off the curve: tapers, recoveries from a pause, no voltage."""
        return self._state[:, _HELD]

    @property
    def steady_current_a(self) -> Array:
        """Per cell, the curve's mean current by charge, which one pulse does not move."""
        mean_a: Array = self._state[:, _AMPERE_AH] / np.maximum(self.bins_ah.sum(axis=1), 1e-30)
        return mean_a

    @property
    def span_v(self) -> tuple[Array, Array]:
        """Per cell, the voltages at which the charge began and peaked."""
        return self._state[:, _FIRST], self._state[:, _HIGHEST]

    def window_charge_ah(self, edges_v: ArrayLike, cell: int = 0) -> Array:
        """The charge between each pair of neighbouring voltages."""
        below_ah = np.concatenate([[0.0], np.cumsum(self.bins_ah[cell])])
        return np.asarray(np.diff(np.interp(np.asarray(edges_v), EDGES_V, below_ah)))

    def dq_dv(self, cell: int = 0, smoothing_v: float = 0.01) -> Array:
        """Ah/V at `voltage_v` smoothed by a Gaussian, and NaN where the charge has not been."""
        first_v, highest_v = self._state[cell, _FIRST], self._state[cell, _HIGHEST]
        # The last bins hold the start of the constant-voltage phase.
        crossed = (EDGES_V[:-1] >= first_v) & (EDGES_V[1:] <= highest_v - 2 * _NOISE_V)
        width = max(smoothing_v / BIN_V, 1e-3)
        weights = np.exp(-0.5 * (np.arange(-int(4 * width), int(4 * width) + 1) / width) ** 2)
        smoothed = np.convolve(self.bins_ah[cell] * crossed, weights, "same")
        support = np.where(crossed, np.convolve(crossed, weights, "same"), np.nan)
        curve: Array = smoothed / support / BIN_V
        return curve

    def dv_dq(self, cell: int = 0, smoothing_v: float = 0.01) -> tuple[Array, Array]:
        """The charge so far in Ah, and the differential voltage there in V/Ah."""
        curve = self.dq_dv(cell, smoothing_v)
        charge_ah = np.cumsum(self.bins_ah[cell]) - self.bins_ah[cell] / 2
        return charge_ah[curve > 0], 1 / curve[curve > 0]

    def features(self, cell: int = 0, smoothing_v: float = 0.01) -> IcFeatures:
        curve = self.dq_dv(cell, smoothing_v)
        peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
        if not len(peaks):
            return IcFeatures()
        tallest = peaks[np.argmax(curve[peaks])]
        valleys = [
            min(p, tallest) + np.argmin(curve[min(p, tallest) : max(p, tallest) + 1]) for p in peaks
        ]
        best = np.argmax(curve[peaks] - curve[valleys])
        if curve[peaks[best]] - curve[valleys[best]] < 0.01 * curve[tallest]:
            return IcFeatures(*_vertex(curve, tallest))
        points = (tallest, peaks[best], valleys[best])
        return IcFeatures(*(value for index in points for value in _vertex(curve, int(index))))

    def snapshot(self) -> dict[str, Any]:
        return {"bins_ah": pack(self.bins_ah), "state": pack(self._state)}

    @classmethod
    def from_snapshot(cls, snapshot: dict[str, Any]) -> "IncrementalCapacity":
        bins_ah = unpack(snapshot["bins_ah"]).reshape(-1, BINS)
        curves = cls(len(bins_ah))
        curves.bins_ah[:] = bins_ah
        state = unpack(snapshot["state"]).reshape(len(bins_ah), -1)
        curves._state[:, _AMPERE_AH] = state[:, _STEADY_A] * bins_ah.sum(axis=1)  # up to version 3
        curves._state[:, : state.shape[1]] = state
        curves.in_use = True
        return curves


def _vertex(curve: Array, index: int) -> tuple[float, float]:
    """An extremum between the grid's points, from the parabola through three."""
    left, middle, right = curve[index - 1 : index + 2]
    curvature = left - 2 * middle + right
    shift = 0.5 * (left - right) / curvature if curvature else 0.0
    return float(VOLTAGE_V[index] + shift * BIN_V), float(middle - 0.25 * (left - right) * shift)
