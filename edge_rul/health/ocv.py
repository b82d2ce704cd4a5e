"""A cell's rest voltage by SOC, with how far it can be trusted: given, generic or measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.samples import Samples

SOC = np.linspace(0, 1, 201)
_OVERHANG = 0.5  # a fit may try states beyond both ends
# Typical shapes against graphite, in volts at these SOCs. They are fitted to no one cell.
_KNOTS = (0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.97, 0.99, 1)
_GENERIC = {
    "lfp": "2.6 2.92 3.11 3.2 3.245 3.28 3.292 3.296 3.3 3.318 3.335 3.339 3.345 3.39 3.53",
    "nmc": "3.0 3.2 3.35 3.45 3.545 3.605 3.66 3.725 3.815 3.905 3.995 4.085 4.15 4.175 4.19",
    "nca": "2.9 3.05 3.2 3.34 3.48 3.575 3.65 3.735 3.835 3.925 4.02 4.09 4.15 4.175 4.19",
    "lco": "3.0 3.4 3.6 3.68 3.735 3.77 3.795 3.825 3.875 3.94 4.01 4.095 4.16 4.18 4.19",
    "lmo": "3.0 3.25 3.45 3.6 3.75 3.84 3.9 3.95 3.985 4.02 4.06 4.1 4.15 4.175 4.19",
    "lto": "1.8 1.98 2.07 2.12 2.17 2.2 2.23 2.26 2.3 2.35 2.42 2.51 2.6 2.64 2.68",
}
_FLAT_V_PER_SOC = 0.25


@dataclass(frozen=True)
class OcvCurve:
    """Arrays along `SOC`.

    Attributes:
        error_v, error_soc: How far the true curve may lie above or beside it.
        scale_error: How far its 0 to 1 may be from the pack's empty to full.
    """

    voltage_v: Array
    error_v: Array
    error_soc: Array
    scale_error: float

    @classmethod
    def through(
        cls, soc: Any, voltage_v: Any, error_v: float, error_soc: float, scale_error: float
    ) -> "OcvCurve":
        rising_v = np.maximum.accumulate(np.interp(SOC, soc, voltage_v))
        return cls(rising_v, np.full(len(SOC), error_v), np.full(len(SOC), error_soc), scale_error)

    @property
    def is_flat(self) -> bool:
        """Whether, like LFP's, its middle says next to nothing."""
        return bool(np.ptp(np.interp([0.3, 0.9], SOC, self.voltage_v)) < 0.6 * _FLAT_V_PER_SOC)

    def at(self, soc: Array) -> Array:
        ends_v = self.voltage_v[0] - 8 * _OVERHANG, self.voltage_v[-1] + 4 * _OVERHANG
        return np.interp(
            soc, np.r_[-_OVERHANG, SOC, 1 + _OVERHANG], np.r_[ends_v[0], self.voltage_v, ends_v[1]]
        )

    def slope(self, soc: Array, reach: float = 0.006) -> Array:
        slope: Array = (self.at(soc + reach) - self.at(soc - reach)) / (2 * reach)
        return slope

    def soc_at(self, voltage_v: Array) -> Array:
        return np.interp(voltage_v, self.voltage_v + 1e-9 * SOC, SOC)

    def to_json(self) -> dict[str, Any]:
        return {name: np.round(value, 5).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "OcvCurve":
        arrays = (np.array(fields[name]) for name in ("voltage_v", "error_v", "error_soc"))
        return cls(next(arrays), next(arrays), next(arrays), fields["scale_error"])


def own_curve(soc: Array, voltage_v: Array) -> OcvCurve:
    return OcvCurve.through(soc, voltage_v, 0.004, 0.006, 0.012)


def generic_curve(chemistry: str) -> OcvCurve:
    knots_v = np.array(_GENERIC[chemistry].split(), float)
    if chemistry == "lfp":
        return OcvCurve.through(_KNOTS, knots_v, 0.012, 0.05, 0.045)
    return OcvCurve.through(_KNOTS, knots_v, 0.035, 0.03, 0.045)


def likely_chemistry(cell_v: Array) -> str | None:
    """The family that such cell voltages belong to. It only gives a learned curve its start."""
    middle_v = float(np.median(cell_v))
    if 3.0 < middle_v < 3.45 and np.quantile(cell_v, 0.95) < 3.7:
        return "lfp"
    return "nmc" if 3.0 < middle_v < 4.35 else "lto" if 1.9 < middle_v < 2.8 else None


def measured_curve(cycles: Sequence[Samples], series_cells: int = 1) -> OcvCurve | None:
    """The middle between charge and discharge, over cycles that ran from empty to full and back.

    Each side counts by the other's current, which cancels a constant resistance.
    """
    curves, gaps = [], []
    for cycle in cycles:
        steps_ah = cycle.current_a * np.diff(cycle.time_s, prepend=cycle.time_s[0]).clip(0, 3600)
        cells_v = cycle.cell_voltages_v
        cell_v = cycle.voltage_v / series_cells if cells_v is None else cells_v.mean(axis=1)
        # A cycle is only cut once the next charge is under way, so its start lies at the end.
        sides, order = [], np.roll(np.arange(len(cycle)), -np.cumsum(steps_ah).argmin() - 1)
        for sign in (1, -1):
            is_on = (sign * cycle.current_a > 0.01 * np.abs(cycle.current_a).max()) & (cell_v > 0)
            if len(rows := order[is_on[order]]) >= 20:
                done = np.cumsum(steps_ah[rows]) / steps_ah[rows].sum()
                along = SOC if sign > 0 else 1 - SOC
                sides += [np.interp(along, done, v[rows]) for v in (cell_v, sign * cycle.current_a)]
        if len(sides) == 4:
            up_v, up_a, down_v, down_a = sides
            curves.append((up_v * down_a + down_v * up_a) / (up_a + down_a))
            gaps.append(np.median(up_v - down_v))
    if not curves:
        return None
    spread_v = float(np.median(np.std(curves, axis=0)))
    error_v = float(np.hypot(0.005 + 0.05 * abs(np.median(gaps)), spread_v))
    return OcvCurve.through(SOC, np.median(curves, axis=0), error_v, 0.015, 0.02)
