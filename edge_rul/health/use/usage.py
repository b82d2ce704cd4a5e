"""How a pack is used: its temperature, SOC, depth and rates, and the time spent at each."""

from typing import Any

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.health.use.constants import USAGE
from edge_rul.health.use.discharges import Discharges
from edge_rul.health.use.lifetime import (
    CURRENT,
    HIGHEST_V,
    SOC,
    STEP_AH,
    TEMPERATURE,
    TIME,
    Lifetime,
)
from edge_rul.jit import kernel

TEMPERATURE_EDGES_C = np.arange(USAGE.coldest_c, USAGE.hottest_c + 1, USAGE.band_c)
SOC_EDGES = np.linspace(0, 1, 11)
# Each is a weighted sum with its weight. The last is over the latest discharge alone.
_TEMPERATURE, _SOC, _CHARGE, _DISCHARGE, _DEPTH, _CYCLE_TEMPERATURE, _CYCLE_CURRENT = range(7)


@kernel()
def _add(sums: Array, last: Array, at_c: Array, at_soc: Array, block: Array) -> None:
    for k in range(block.shape[1]):
        time_s, current_a, step_ah = block[TIME, k], block[CURRENT, k], block[STEP_AH, k]
        soc, temperature_c = block[SOC, k], block[TEMPERATURE, k]
        step_s = 0.0 if np.isnan(last[0]) else max(time_s - last[0], 0.0)
        hours = min(step_s, USAGE.longest_step_s) / 3600
        last[0] = time_s
        if not np.isnan(temperature_c):
            sums[_TEMPERATURE, 0] += hours * temperature_c
            sums[_TEMPERATURE, 1] += hours
            band = int((temperature_c - USAGE.coldest_c) // USAGE.band_c)
            at_c[min(max(band, 0), len(at_c) - 1)] += hours
        if not np.isnan(soc):
            sums[_SOC, 0] += hours * soc
            sums[_SOC, 1] += hours
            at_soc[min(max(int(soc * len(at_soc)), 0), len(at_soc) - 1)] += hours
        row = _CHARGE if step_ah > 0 else _DISCHARGE
        sums[row, 0] += step_ah * current_a
        sums[row, 1] += abs(step_ah)
        if step_ah < 0:
            sums[_CYCLE_CURRENT, 0] += step_ah * current_a
            sums[_CYCLE_CURRENT, 1] -= step_ah
            if not np.isnan(temperature_c):
                sums[_CYCLE_TEMPERATURE, 0] -= step_ah * temperature_c
                sums[_CYCLE_TEMPERATURE, 1] -= step_ah


class Usage:
    """Means over about the last year, and hours in each band since the first reading.

    It also feeds the pack's `lifetime` record, and its latest `discharges`.
    """

    def __init__(self) -> None:
        self._sums, self._last = np.zeros((7, 2)), np.full(1, np.nan)
        self.hours_at_temperature = np.zeros(len(TEMPERATURE_EDGES_C) - 1)
        self.hours_at_soc = np.zeros(len(SOC_EDGES) - 1)
        self.lifetime, self.discharges = Lifetime(), Discharges()

    def add(self, block: Array) -> None:
        """Takes rows × readings, with the rows that `lifetime` lists. Unknown values are NaN."""
        if missing := HIGHEST_V + 1 - len(block):
            block = np.vstack([block, np.full((missing, block.shape[1]), np.nan)])
        self.add_to_means(block)
        self.lifetime.add(block)
        self.discharges.add(block)

    def add_to_means(self, block: Array) -> None:
        """As `add`, but leaves out the lifetime record and the discharges."""
        _add(self._sums, self._last, self.hours_at_temperature, self.hours_at_soc, block)

    def note_resistance(self, elapsed_days: float, ohm: float | None) -> None:
        """The whole pack's resistance at 25 °C."""
        if ohm is not None and ohm > 0:
            self.lifetime.resistance_ohm.add(elapsed_days, ohm)

    def note_self_discharge(self, elapsed_days: float, soc_per_day: float | None) -> None:
        """How fast the worst cell loses charge against the others."""
        if soc_per_day is not None:
            self.lifetime.self_discharge.add(elapsed_days, soc_per_day)

    @property
    def last_s(self) -> float:
        """The latest reading's time, or 0."""
        return float(np.nan_to_num(self._last[0]))

    def _mean(self, row: int) -> float | None:
        total, weight = self._sums[row]
        return float(total / weight) if weight > 0 else None

    def discharge_conditions(self) -> tuple[float | None, float, float]:
        """The latest discharge's temperature and current, and the log of that over the usual."""
        now_a, usual_a = self._mean(_CYCLE_CURRENT), self._mean(_DISCHARGE)
        load = float(np.log(now_a / usual_a)) if now_a and usual_a and now_a * usual_a > 0 else 0.0
        return self._mean(_CYCLE_TEMPERATURE), now_a or 0.0, load

    def end_cycle(self, depth_ah: float) -> None:
        self._sums[_DEPTH] += depth_ah**2, depth_ah  # by charge, as deep cycles do the ageing
        self._sums[_CYCLE_TEMPERATURE:] = 0

    def age(self, days: float) -> None:
        self._sums[:_CYCLE_TEMPERATURE] *= np.exp(-days / USAGE.memory_days)

    def means(self, capacity_ah: float | None) -> dict[str, float]:
        found = {"temperature_c": self._mean(_TEMPERATURE), "mean_soc": self._mean(_SOC)}
        for name, row in (
            ("dod", _DEPTH),
            ("charge_c_rate", _CHARGE),
            ("discharge_c_rate", _DISCHARGE),
        ):
            if capacity_ah and (value := self._mean(row)):
                found[name] = min(value / capacity_ah, 1 if name == "dod" else np.inf)
        # A BMS with no gauge sends 0, and a stuck gauge stays in one band through deep cycles.
        is_moved = (found.get("dod") or 0) > 2 * SOC_EDGES[1]
        if not found["mean_soc"] or (is_moved and np.count_nonzero(self.hours_at_soc) == 1):
            del found["mean_soc"]
        return {name: round(value, 4) for name, value in found.items() if value is not None}

    def _arrays(self) -> dict[str, Array]:
        return {
            "sums": self._sums,
            "last": self._last,
            "hours_at_temperature": self.hours_at_temperature,
            "hours_at_soc": self.hours_at_soc,
        }

    def snapshot(self) -> dict[str, Any]:
        return {
            **{name: pack(values) for name, values in self._arrays().items()},
            "lifetime": self.lifetime.snapshot(),
            "discharges": self.discharges.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, values in self._arrays().items():
            values[:] = unpack(snapshot[name]).reshape(values.shape)
        if "lifetime" in snapshot:
            self.lifetime = Lifetime.from_snapshot(snapshot["lifetime"])
            self.discharges = Discharges.from_snapshot(snapshot["discharges"])
        else:  # a state of version 2 kept no record
            self.lifetime = Lifetime(began_late=not np.isnan(self._last[0]))
