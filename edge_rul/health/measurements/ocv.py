"""One cell's open-circuit voltage (OCV) by state of charge (SOC): given, or measured."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.samples import Samples

SOC = np.linspace(0, 1, 201)
_OVERHANG = 0.5  # a fit may try states beyond both ends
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

    @property
    def digest(self) -> str:
        """Tells this curve from another, whatever its file is called."""
        return f"{zlib.crc32(np.round(1000 * self.voltage_v).astype('<i4').tobytes()):08x}"

    def at(self, soc: Array) -> Array:
        ends_v = self.voltage_v[0] - 8 * _OVERHANG, self.voltage_v[-1] + 4 * _OVERHANG
        return np.interp(
            soc, np.r_[-_OVERHANG, SOC, 1 + _OVERHANG], np.r_[ends_v[0], self.voltage_v, ends_v[1]]
        )

    def to_json(self) -> dict[str, Any]:
        return {name: np.round(value, 5).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "OcvCurve":
        arrays = (np.array(fields[name]) for name in ("voltage_v", "error_v", "error_soc"))
        return cls(next(arrays), next(arrays), next(arrays), fields["scale_error"])


def own_curve(soc: Array, voltage_v: Array) -> OcvCurve:
    return OcvCurve.through(soc, voltage_v, 0.004, 0.006, 0.012)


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
