"""Which chemistry a window's voltages belong to, and whether they fit the one that was given."""

from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.limits import HIGHEST_CELL_V, LAYERED
from edge_rul.health.measurements.constants import VOLTAGE
from edge_rul.health.measurements.window import moved_by_point_ah

# Where the middle of a cell's charge can lie, without its load; and its top, for most of it.
_MIDDLE_V = {"lfp": (3.14, 3.44), "lto": (2.0, 2.65), LAYERED: (3.46, 4.35)}
_HIGHEST_V = {"lfp": 3.72, "lto": 2.95, LAYERED: 4.46}


def chemistry_at(middle_v: float) -> str | None:
    """The chemistry whose charge has its middle nearest to this voltage."""
    apart_v = {
        name: max(low - middle_v, middle_v - high) for name, (low, high) in _MIDDLE_V.items()
    }
    nearest = min(apart_v, key=apart_v.__getitem__)
    return nearest if apart_v[nearest] < VOLTAGE.nearly_empty_v else None


class Voltages(NamedTuple):
    """Of one cell without its load, weighted by the charge that moved.

    Attributes:
        swing: As a fraction of the capacity.
        margin_v: How wrong the voltage that was taken off for the load may be.
    """

    median_v: float
    high_v: float
    swing: float
    margin_v: float

    @classmethod
    def of(cls, cell_v: Array, drop_v: Array, charge_ah: Array, nominal_ah: float) -> "Voltages":
        unloaded_v = cell_v - drop_v
        order = np.argsort(unloaded_v)
        moved_ah = np.cumsum(moved_by_point_ah(charge_ah, nominal_ah)[order])
        places = np.searchsorted(moved_ah, np.array([0.5, 0.95]) * moved_ah[-1])
        median_v = float(unloaded_v[order][places[0]])
        high_v = float(np.minimum(cell_v, unloaded_v)[order][places[1] :].min())
        # Where charges and discharges are both logged, their drops cancel.
        net_drop_v = abs(float(np.average(drop_v[order], weights=np.diff(moved_ah, prepend=0))))
        return cls(
            median_v, high_v, float(np.ptp(charge_ah)) / nominal_ah, VOLTAGE.drop_error * net_drop_v
        )

    @property
    def is_undivided(self) -> bool:
        return self.median_v > HIGHEST_CELL_V

    def fit(self, chemistry: str, strictly: bool = False) -> bool:
        group = chemistry if chemistry in _MIDDLE_V else LAYERED
        low_v, high_v = _MIDDLE_V[group]
        margin_v = 0.0 if strictly else self.margin_v
        if self.swing < VOLTAGE.wide_swing and not strictly:
            low_v -= VOLTAGE.nearly_empty_v
        is_too_high = self.high_v > _HIGHEST_V[group] + margin_v
        return low_v - margin_v < self.median_v < high_v + margin_v and not is_too_high

    def likely_chemistry(self) -> str | None:
        return next((name for name in _MIDDLE_V if self.fit(name, strictly=True)), None)

    def mismatch(self, chemistry: str, series_cells: int, are_reported: bool) -> str:
        """The sentence of the event. `are_reported` says that the BMS gives each cell's voltage."""
        low_v, high_v = _MIDDLE_V[chemistry if chemistry in _MIDDLE_V else LAYERED]
        remedies = []
        if likely := self.likely_chemistry():
            name = "nmc, nca, lco or lmo" if likely == LAYERED else likely
            remedies.append(f"--chemistry, as they look like {name}")
        if not are_reported:
            remedies.append(f"--series-cells, which is {series_cells}")
        return (
            f"Its cells' voltages do not fit {chemistry.upper()}: they lie around "
            f"{self.median_v:.2f} V and reach {self.high_v:.2f} V, where {low_v} to {high_v} V and "
            f"at most {_HIGHEST_V.get(chemistry, _HIGHEST_V[LAYERED])} V are usual. "
            f"Check {', and '.join(remedies) or '--chemistry'}."
        )
