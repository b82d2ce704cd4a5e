"""How a pack behaves under load, discharge by discharge: a flight, a drive or a night.

A discharge ends at a pause in the log of over ten minutes, or when the pack is charged. Its
voltage is fitted by least squares, with q the charge drawn so far and I the current drawn:

    V = c₀ + c₁·q + c₂·q² + c₃·q³ − R·I

The cubic stands for the open-circuit voltage. The sag is R times the usual current, which is the
mean of I weighted by charge. R is told apart from the cubic only by changes of the current, so a
steady discharge with no rest before or after it has no sag.
"""

import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.health.use.constants import DISCHARGE
from edge_rul.health.use.lifetime import CURRENT, GAP, HIGHEST_V, LOWEST_V, STEP_AH, TIME, VOLTAGE
from edge_rul.jit import kernel

_TERMS = 6  # 1, q, q², q³, −I and V

_NAMES = "last_s readings drawn_ah returned_ah weight_ah current_sum spread_sum spread_ah".split()
_STATE = np.dtype([(name, np.float64) for name in _NAMES])


class Discharge(NamedTuple):
    """What is not known is NaN.

    Attributes:
        sag_v: How far the pack's voltage lay under its open-circuit voltage, at `current_a`.
        spread_v: The highest cell's voltage less the lowest's, as a mean weighted by charge.
    """

    drawn_ah: float
    current_a: float
    sag_v: float
    spread_v: float


@kernel()
def _gather(state: Array, moments: Array, block: Array, start: int) -> int:
    """Returns the reading before which a discharge has ended, or else the block's length."""
    s, terms = state[0], np.ones(_TERMS)
    for k in range(start, block.shape[1]):
        paused = block[GAP, k] > 0 and not 0 <= block[TIME, k] - s.last_s < DISCHARGE.pause_s
        if paused or s.returned_ah > DISCHARGE.recharged * s.drawn_ah:
            if s.readings >= DISCHARGE.least_readings and s.drawn_ah > 0:
                return k
            s.readings = s.drawn_ah = s.returned_ah = s.weight_ah = 0
            s.current_sum = s.spread_sum = s.spread_ah = 0
            moments[:] = 0
        s.last_s = block[TIME, k]
        out_ah, out_a = -block[STEP_AH, k], -block[CURRENT, k]
        if math.isnan(out_ah + out_a + block[VOLTAGE, k]):
            continue
        q = s.drawn_ah - s.returned_ah + out_ah
        s.drawn_ah = max(s.drawn_ah, q)
        s.returned_ah = s.drawn_ah - q
        if out_ah > 0:
            s.weight_ah += out_ah
            s.current_sum += out_ah * out_a
            spread_v = block[HIGHEST_V, k] - block[LOWEST_V, k]
            if spread_v > 0:
                s.spread_sum += out_ah * spread_v
                s.spread_ah += out_ah
        terms[1], terms[2], terms[3], terms[4], terms[5] = q, q**2, q**3, -out_a, block[VOLTAGE, k]
        for row in range(_TERMS):
            for column in range(_TERMS):
                moments[row, column] += terms[row] * terms[column]
        s.readings += 1
    return block.shape[1]


@kernel()
def _resistance_ohm(moments: Array) -> float:
    """R of the module's fit from its sums of products, or NaN where they do not fix it."""
    scale, normal = np.empty(_TERMS), moments.copy()
    for term in range(_TERMS):
        scale[term] = math.sqrt(moments[term, term])
        if scale[term] == 0:
            return math.nan
    for row in range(_TERMS):
        for column in range(_TERMS):
            normal[row, column] /= scale[row] * scale[column]
    # Gaussian elimination of the cubic leaves the products of I and V that it cannot explain.
    for term in range(4):
        if normal[term, term] > 1e-12:
            for row in range(term + 1, _TERMS):
                factor = normal[row, term] / normal[term, term]
                for column in range(term + 1, _TERMS):
                    normal[row, column] -= factor * normal[term, column]
    current_current, current_voltage, voltage_voltage = normal[4, 4], normal[4, 5], normal[5, 5]
    if current_current < 1e-6 or current_voltage <= 0:
        return math.nan
    slope = current_voltage / current_current
    residual_var = max(voltage_voltage - slope * current_voltage, 0) / (moments[0, 0] - 5)
    if math.sqrt(residual_var / current_current) > DISCHARGE.most_sag_std * slope:
        return math.nan
    return float(slope * scale[5] / scale[4])


class Discharges:
    """The latest `DISCHARGE.kept` discharges, in constant memory."""

    def __init__(self) -> None:
        self._state, self._moments = np.zeros(1, _STATE), np.zeros((_TERMS, _TERMS))
        self._ended: list[Discharge] = []

    def add(self, block: Array) -> None:
        start = 0
        while (start := _gather(self._state, self._moments, block, start)) < block.shape[1]:
            self._ended = self.latest()
            self._state["readings"] = 0

    def latest(self) -> list[Discharge]:
        """Oldest first, and last the one under way."""
        s, found = self._state[0], list(self._ended)
        if s["readings"] >= DISCHARGE.least_readings and s["drawn_ah"] > 0:
            current_a = float(s["current_sum"] / s["weight_ah"])
            spread_v = float(s["spread_sum"] / s["spread_ah"]) if s["spread_ah"] else math.nan
            sag_v = current_a * _resistance_ohm(self._moments)
            found.append(Discharge(float(s["drawn_ah"]), current_a, sag_v, spread_v))
        least_ah = DISCHARGE.least_drawn * max((own.drawn_ah for own in found), default=0)
        return [own for own in found if own.drawn_ah >= least_ah][-DISCHARGE.kept :]

    def typical(self) -> Discharge | None:
        """The median of each figure over the latest discharges."""
        if not (found := self.latest()):
            return None
        known = ([v for v in column if not math.isnan(v)] for column in zip(*found, strict=True))
        return Discharge(*(statistics.median(v) if v else math.nan for v in known))

    def snapshot(self) -> dict[str, Any]:
        return {
            "counters": {name: float(self._state[name][0]) for name in _NAMES},
            "moments": pack(self._moments),
            "ended": pack(np.array(self._ended)),
        }

    @classmethod
    def from_snapshot(cls, snapshot: dict[str, Any]) -> "Discharges":
        restored = cls()
        for name, value in snapshot["counters"].items():
            restored._state[name] = value
        restored._moments[:] = unpack(snapshot["moments"]).reshape(_TERMS, _TERMS)
        rows = unpack(snapshot["ended"]).reshape(-1, len(Discharge._fields))
        restored._ended = [Discharge(*row) for row in rows.tolist()]
        return restored
