"""Turns a window of points into a measurement: checks it, fits one cell, and compares the rest."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health import limits as lim
from edge_rul.health.event import Event, Moment
from edge_rul.health.events.cell_model import CellModel
from edge_rul.health.measurement import CIRCUIT_FIT, FitTrace, Measurement
from edge_rul.health.measurements import window as w
from edge_rul.health.measurements.chemistry import Voltages
from edge_rul.health.measurements.circuit_fit import CircuitFit, Fit, trace
from edge_rul.health.measurements.constants import VOLTAGE
from edge_rul.health.measurements.ocv import OcvCurve
from edge_rul.health.measurements.ocv_family import OcvFamily, families_of, family_around
from edge_rul.health.measurements.profile import Profile
from edge_rul.health.measurements.profile_fit import fit_profile
from edge_rul.health.measurements.solver import MOST_POINTS, usable_points
from edge_rul.health.pack_options import PackOptions
from edge_rul.history import chemistry_of

# The rating scales the fit's priors.
DEPENDS_ON = (
    *("current_gain", "full_v", "empty_v", "rated_c_rate"),
    *("chemistry", "series_cells", "rated_ah", "ocv"),
)

_TOO_LITTLE = f"the charge never moved by {w.MIN_SWING:.0%} of the rating without a gap"
_UNDIVIDED = "the count of series cells is not known"
_WRONG_VOLTAGES = "the voltages do not fit the chemistry and the count of cells"
_POOR_FIT = "the circuit model does not fit the voltage"
_TOO_FLAT = "the voltage says too little over this part of the charge"


@dataclass
class _Memory:
    """Attributes:
    chemistry: As the voltages last showed it.
    mismatch: When the voltages stopped fitting the settings, on both clocks, and how.
    """

    chemistry: str | None = None
    is_undivided: bool = False
    highest_v: float = 0.0
    capacity_ah: float | None = None
    mismatch: list[Any] | None = None
    fits_profile: bool | None = None


class VoltageSource:
    """`curve` is the cells' own OCV, from a file or from a model of an earlier release.

    `profile` is that of a model's training cells.
    """

    def __init__(
        self,
        options: PackOptions,
        rated_ah: float | None,
        curve: OcvCurve | None,
        profile: Profile | None = None,
    ) -> None:
        self.profile = profile
        self._options, self._rated_ah, self.curve = options, rated_ah, curve
        self.memory, self.circuit = _Memory(), CircuitFit()
        self.cells = CellModel()

    @property
    def chemistry(self) -> str | None:
        if given := chemistry_of(self._options.chemistry):
            return given
        if self.curve:
            top_v = self.curve.voltage_v[-1]
            return "lto" if top_v < 3 else "lfp" if self.curve.is_flat else lim.LAYERED
        seen = self.memory.chemistry
        if self.profile and seen in (None, lim.group_of(self.profile.chemistry)):
            return self.profile.chemistry
        return seen

    def limits(self, reported_cells: int) -> lim.Limits | None:
        if (chemistry := self.chemistry) is None:
            return None
        options = self._options
        cells = reported_cells if reported_cells > 1 else options.series_cells
        usual = lim.usual_limits(chemistry, cells, self.memory.highest_v)
        if self.curve:
            empty_v, full_v = self.curve.voltage_v[[0, -1]].round(3).tolist()
            usual = lim.Limits(full_v, empty_v, 0.0, source=lim.CURVE)
        elif (
            self.profile and self.memory.fits_profile is not False and cells < lim.CLOSED_PACK_CELLS
        ):
            usual = self.profile.limits
        return lim.with_given(usual, options.full_v, options.empty_v, options.rated_c_rate)

    def _families(self, chemistry: str) -> tuple[OcvFamily, ...]:
        families = families_of(chemistry)
        return (family_around(self.curve, families[0]),) if self.curve else families

    def events(self) -> list[Event]:
        found = self.memory.mismatch
        return [Event.at(Moment(*found[:2]), "settings", found[2])] if found else []

    def _refusal(self, voltages: Voltages, window: w.Window) -> str | None:
        memory, given = self.memory, chemistry_of(self._options.chemistry)
        memory.is_undivided = voltages.is_undivided and self._options.series_cells == 1
        if memory.is_undivided:
            return _UNDIVIDED
        if not (memory.chemistry and voltages.fit(memory.chemistry)):
            memory.chemistry = voltages.likely_chemistry()
        if (chemistry := self.chemistry) and voltages.fit(chemistry):
            return None
        if given:
            message = voltages.mismatch(given, self._options.series_cells, window.cells > 1)
            memory.mismatch = [*(memory.mismatch or window.began)[:2], message]
        return _WRONG_VOLTAGES

    def measure(self, window: w.Window) -> tuple[Measurement, FitTrace | None]:
        def refused(reason: str) -> tuple[Measurement, None]:
            return Measurement(CIRCUIT_FIT, window.began, window.now, reason=reason), None

        memory = self.memory
        nominal_ah = (
            self._rated_ah or memory.capacity_ah or VOLTAGE.capacity_per_swing * window.scale_ah
        )
        cell, points = _fitted_cell(window.points, nominal_ah)
        if not len(points):
            self.cells.update_unfitted(window)
            return refused(_TOO_LITTLE)
        cells_v, (ohms, steps) = points[:, w.CELLS :], window.resistances_ohm()
        ohm = float(ohms[cell]) if steps >= 1 and ohms[cell] > 0 else None
        drop_v = (ohm or w.TYPICAL_V_PER_C_RATE / nominal_ah) * points[:, w.CURRENT_A]
        drop_v *= np.exp(-w.RESISTANCE_PER_C * points[:, w.ABOVE_25_C])
        mean_v = np.nanmean(cells_v, axis=1)
        voltages = Voltages.of(mean_v, drop_v, points[:, w.CHARGE_AH], nominal_ah)
        if reason := self._refusal(voltages, window):
            return refused(reason)
        rest_v = mean_v - np.maximum(drop_v, 0)
        memory.highest_v = max(memory.highest_v, float(np.sort(rest_v)[-2]))
        chemistry, limits = self.chemistry, self.limits(window.cells)
        assert chemistry and limits
        families, is_lfp = self._families(chemistry), chemistry == "lfp"
        offset_a = self.circuit.offset_prior_a(nominal_ah)
        fit = self.circuit.fit(points, cells_v[:, cell], families, is_lfp, limits, nominal_ah, ohm)
        if self.profile:
            own = fit_profile(points, cells_v[:, cell], self.profile, limits, nominal_ah, offset_a)
            fit = self._better(fit, own)
        fit_trace = trace(fit, points, cell + 1 if window.cells > 1 else None)
        if fit.is_poor:
            self.cells.update_unfitted(window)
            return refused(_POOR_FIT)[0], fit_trace
        memory.mismatch = None
        span = (window.now.on_day(points[row, w.ELAPSED_S] / 86400) for row in (0, -1))
        measurement = self._of_weakest_cell(fit, points, cell, *span)
        if measurement.relative_std > VOLTAGE.useless_std:
            return refused(_TOO_FLAT)[0], fit_trace
        memory.capacity_ah = measurement.capacity_ah
        return measurement, fit_trace

    def _better(self, generic: Fit, own: Fit | None) -> Fit:
        """The surer of the fits with the chemistry's family and with the profile."""
        std = math.inf if generic.is_poor else generic.relative_std
        is_denied = own is None or (
            std <= VOLTAGE.most_std_to_deny and generic.excludes(own.capacity_ah, own.relative_std)
        )
        self.memory.fits_profile = not is_denied
        return (
            generic
            if own is None or is_denied or std < min(own.relative_std, VOLTAGE.sure_std)
            else own
        )

    def _of_weakest_cell(
        self, fit: Fit, points: Array, cell: int, began: Moment, ended: Moment
    ) -> Measurement:
        capacity_ah, noise_std, biases = fit.capacity_ah, fit.noise_std, dict(fit.biases)
        weakest, deficit = None, 0.0
        if (cells_v := points[:, w.CELLS :]).shape[1] > 1:
            found = self.cells.update(cells_v, points[:, w.ELAPSED_S] / 86400, fit)
            shrunk = found.log_capacity
            weakest, deficit = int(shrunk.argmin()) + 1, round(float(-shrunk.min()), 4)
            capacity_ah *= math.exp(shrunk.min() - shrunk[cell])
            unsure = min(found.std, 0.025)
            noise_std = math.hypot(noise_std, unsure / 2)
            biases["weakest_cell"] = round(unsure, 4)
            if found.has_unread:
                biases["unread_cell"] = VOLTAGE.unread_cell_std
        return Measurement(
            CIRCUIT_FIT,
            began,
            ended,
            capacity_ah,
            noise_std,
            biases,
            fit.reshaping,
            weakest_cell=weakest,
            weakest_deficit=deficit,
        )

    def snapshot(self) -> dict[str, Any]:
        own = {"memory": asdict(self.memory), "circuit": asdict(self.circuit)}
        return {**own, **self.cells.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.memory, self.circuit = _Memory(**snapshot["memory"]), CircuitFit(**snapshot["circuit"])
        self.cells.restore(snapshot)


def _fitted_cell(points: Array, nominal_ah: float) -> tuple[int, Array]:
    """The cell that swings most reaches the curve's steep ends first, and so is best anchored."""
    cells_v = points[:, w.CELLS :]
    missing = np.isnan(cells_v).mean(axis=0) if len(points) else np.ones(1)
    if missing.min() == 1:
        return 0, points[:0]
    candidates = np.flatnonzero(missing <= missing.min() + VOLTAGE.most_missing)
    ordered_v = np.sort(cells_v[:, candidates], axis=0)  # NaN sorts last
    known = (~np.isnan(ordered_v)).sum(axis=0)
    tops_v = ordered_v[known - 1 - known // 100, np.arange(len(candidates))]
    cell = int(candidates[np.argmax(tops_v - ordered_v[known.min() // 100])])
    points = usable_points(points[~np.isnan(cells_v[:, cell])], nominal_ah)
    if len(points) > MOST_POINTS:
        # Thinned evenly along the voltage's path, which keeps its turns and steep ends.
        moved = np.abs(np.diff(points[:, w.CELLS + cell], prepend=0)).clip(0, 0.04) + 0.01
        marks = np.floor(np.cumsum(moved) / moved.sum() * MOST_POINTS)
        points = usable_points(points[np.diff(marks, prepend=-1) > 0], nominal_ah)
    return cell, points
