"""Each series cell against the pack's median: its capacity, offset of charge and resistance.

Each window measures all three (`series_cells`), and a scalar Kalman filter follows each with its
error. A leak is a falling offset (`self_discharge`). A cell is named only where it lies beyond a
band around the others, as in BattGP (Schaeffer et al. 2024), and leads each of them by more than
their errors.
"""

import statistics
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.health.event import Event, Moment
from edge_rul.health.events import series_cells
from edge_rul.health.events.constants import CELL, CELL_FIT
from edge_rul.health.events.self_discharge import SelfDischarge
from edge_rul.health.events.series_cells import Comparison
from edge_rul.health.measurements import window as w
from edge_rul.health.measurements.circuit_fit import Fit

_UNREAD_STD, _LEAST_RATIO = 1.0, 0.01
_STD_PER_DEVIATION = 1.4826  # a normal variable's, over its median absolute deviation
# Each tracked value's name in a snapshot, and its error's.
_STORED = (
    ("log_capacity", "error"),
    ("imbalance", "imbalance_error"),
    ("log_resistance", "resistance_error"),
)


class Capacities(NamedTuple):
    """Each cell's ln(capacity) less the median cell's, and their usual standard deviation."""

    log_capacity: Array
    std: float
    has_unread: bool


class Tracked(NamedTuple):
    """One value for each cell, less the median cell's."""

    mean: Array = np.zeros(0)
    std: Array = np.zeros(0)

    def updated(self, measured: Array, std: Array) -> "Tracked":
        if len(self.std) != len(std):
            return Tracked(measured, std)
        innovation, variance = measured - self.mean, self.std**2 / CELL.memory
        # A cell that was damaged or replaced is followed at once.
        excess = (innovation / CELL.jump_sigmas) ** 2 - std**2
        variance = np.where(excess > variance, CELL.jump_sigmas**2 * excess, variance)
        gain = variance / (variance + std**2)
        # Like windows err alike, so many are no surer than the best.
        least_std = np.minimum(std, np.sqrt(variance * CELL.memory**0.5))
        return Tracked(self.mean + gain * innovation, least_std)


def _against_median(values: Array, stds: Array, least_std: float) -> tuple[Array, Array]:
    is_read = ~np.isnan(values)
    # The reference has no error against itself, but it has one against the others.
    stds = np.maximum(stds, max(np.median(stds[is_read]), least_std))
    return np.nan_to_num(values - np.median(values[is_read])), np.where(is_read, stds, _UNREAD_STD)


def _standing_out(values: Array, stds: Array, least: float, least_lead: float = 0.0) -> int | None:
    """The cell, counted from 1, whose value is over `least` and surely the largest."""
    cell = int(values.argmax())
    needed = np.maximum(CELL.sure_sigmas * np.hypot(stds, stds[cell]), least_lead)
    leads = np.delete(values[cell] - values > needed, cell)
    return cell + 1 if values[cell] > least and leads.all() else None


class CellModel:
    def __init__(self) -> None:
        self._capacity = self._offset = self._resistance = Tracked()
        self._leak, self._found = SelfDischarge(), dict[str, Any]()
        self._curve: tuple[Array, Array] | None = None

    def update(self, cells_v: Array, days: Array, fit: Fit) -> Capacities:
        """Takes a window. `cells_v` is the fit's points × cells, and `days` their times."""
        if fit.problem.is_lfp:
            reference = series_cells.fitted_reference(fit)
        else:
            nodes = self._curve = fit.problem.ocv_nodes(fit.solution.unknowns)
            reference = series_cells.median_reference(cells_v, nodes, fit.solution.overpotential_v)
        found = series_cells.compare(cells_v, days, reference)
        self.add(found)
        std, has_unread = np.median(self._capacity.std), np.isnan(found.log_capacity).any()
        return Capacities(self._shrunk(), float(std), bool(has_unread))

    def update_unfitted(self, window: w.Window) -> None:
        """Takes a window that has no fit, if an earlier fit has shown a curve with no plateau."""
        points, (ohms, _) = window.points, window.resistances_ohm()
        points = points[~np.isnan(points[:, w.CELLS :]).all(axis=1)]
        if self._curve is None or window.cells == 1 or len(points) < CELL_FIT.least_points:
            return
        ohm = np.median(np.nan_to_num(ohms, nan=w.TYPICAL_V_PER_C_RATE / window.scale_ah))
        ohm = ohm * np.exp(-w.RESISTANCE_PER_C * points[:, w.ABOVE_25_C])
        load_v = CELL_FIT.lasting_per_step * ohm * points[:, w.CURRENT_A]
        cells_v, days = points[:, w.CELLS :], points[:, w.ELAPSED_S] / 86400
        reference = series_cells.median_reference(cells_v, self._curve, load_v)
        self.add(series_cells.compare(cells_v, days, reference))

    def add(self, found: Comparison) -> None:
        if np.isnan(found.log_capacity).all():
            return
        measured, std = _against_median(found.log_capacity, found.capacity_std, CELL.least_std)
        self._capacity = self._capacity.updated(measured, std)
        self._resistance = self._resistance.updated(
            *_against_median(found.log_resistance, found.resistance_std, CELL.least_resistance_std)
        )
        # All cells share the reference's own slope, which has to go before the median is taken.
        to_middle, slopes = 0.5 - found.soc, np.expm1(-found.log_capacity)
        offset, std = _against_median(
            found.offset + np.nanmedian(slopes) * to_middle, found.offset_std, CELL.least_std
        )
        log_capacity, capacity_std = self._shrunk(), self._capacity.std
        self._leak.add(found._replace(offset=offset, offset_std=std), log_capacity, capacity_std)
        self._offset = self._offset.updated(
            offset + np.expm1(-log_capacity) * to_middle, np.hypot(std, capacity_std * to_middle)
        )
        self._found = self._name_cells()

    def _shrunk(self) -> Array:
        """Log capacities, drawn toward the median as far as they are unsure."""
        mean, std = self._capacity
        shrunk: Array = mean / (1 + std**2 / (CELL.spread_std**2 + mean**2 / CELL_FIT.student_nu))
        return shrunk

    @property
    def leak_per_day(self) -> float | None:
        return self._leak.per_day

    def shares(self) -> Array | None:
        """Each cell's capacity over the weakest's, if they are known well enough."""
        stds = self._capacity.std.tolist()
        if not stds or statistics.median(stds) > CELL.shown_std:
            return None
        shrunk = self._shrunk()
        return np.exp(shrunk - shrunk.min())

    def _name_cells(self) -> dict[str, Any]:
        capacity, offset, found = self._capacity, self._offset, dict[str, Any]()
        if (shares := self.shares()) is None:
            return found
        found["cell_shares"] = shares.round(4).tolist()
        found["cell_imbalances"] = offset.mean.round(4).tolist()
        found["weakest_cell"] = _standing_out(-capacity.mean, capacity.std, 0, CELL.least_weakness)
        if not self._leak.leak:  # balancing would not mend that
            # A small cell is always off in mid-charge, by up to what it lacks.
            apart = np.abs(offset.mean) - np.abs(capacity.mean)
            stds = np.hypot(offset.std, capacity.std)
            found["unbalanced_cell"] = _standing_out(apart, stds, CELL.least_imbalance)
        return found

    def _with_steps(self, resistances_ohm: Array) -> Tracked:
        """The resistances by steps of the current, unless the windows' are much surer.

        Steps show a poor contact best. But cells that are read one after another scatter widely
        under a changing load, and their scatter about the windows' values is that error.
        """
        median = statistics.median  # numpy's is slow on few values, and this runs for every cycle
        ratios = resistances_ohm / median(resistances_ohm.tolist())
        stepped = np.log(np.maximum(ratios, _LEAST_RATIO))
        is_tracked = len(self._resistance.mean) == len(stepped)
        apart = stepped - self._resistance.mean if is_tracked else stepped
        std = max(_STD_PER_DEVIATION * median(np.abs(apart).tolist()), CELL.least_resistance_std)
        if is_tracked and std > CELL.steps_preferred * median(self._resistance.std.tolist()):
            return self._resistance
        return Tracked(stepped, np.full(len(stepped), std))

    def findings(self, resistances_ohm: Array, steps: float) -> dict[str, Any]:
        """`resistances_ohm` are by `steps` of the current. An unread cell is like the others."""
        found = {**self._found, "self_discharge_per_day": self.leak_per_day}
        found["leak_days"], resistance = self._leak.days or None, self._resistance
        known_ohm = resistances_ohm[~np.isnan(resistances_ohm)].tolist()
        if steps >= CELL.least_steps and known_ohm:
            resistances_ohm = np.nan_to_num(resistances_ohm, nan=statistics.median(known_ohm))
            found["resistance_ohm"] = round(total_ohm := float(resistances_ohm.sum()), 7)
            if len(resistances_ohm) > 1:
                resistance = self._with_steps(resistances_ohm)
                shares = np.exp(resistance.mean) / np.exp(resistance.mean).sum()
                found["cell_resistances_ohm"] = (total_ohm * shares).round(7).tolist()
        if len(resistance.mean):
            found["resistive_cell"] = _standing_out(*resistance, np.log1p(CELL.least_resistance))
        return found

    def events(self, now: Moment) -> list[Event]:
        return self._leak.events(now)

    def snapshot(self) -> dict[str, Any]:
        cells: dict[str, Any] = {}
        for names, own in zip(
            _STORED, (self._capacity, self._offset, self._resistance), strict=True
        ):
            cells.update(zip(names, (own.mean.tolist(), own.std.tolist()), strict=True))
        cells["curve"] = self._curve and pack(np.array(self._curve))
        return {"cells": cells, "self_discharge": self._leak.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Versions 2 and 3 kept no resistances, and one error for capacity and offset."""
        cells = {"imbalance_error": snapshot["cells"]["error"], **snapshot["cells"]}
        self._capacity, self._offset, self._resistance = (
            Tracked(np.array(cells.get(mean, [])), np.array(cells.get(std, [])))
            for mean, std in _STORED
        )
        if cells.get("curve"):
            soc, voltage_v = unpack(cells["curve"]).reshape(2, -1)
            self._curve = soc, voltage_v
        self._leak.restore(snapshot["self_discharge"], self._shrunk())
        self._found = self._name_cells()
