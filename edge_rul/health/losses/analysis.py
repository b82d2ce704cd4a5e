"""Keeps a pack's first and latest slow, wide curve, and what it lost between them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import product
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.files.ocv_table import read_half_cell
from edge_rul.health.losses.constants import LOSSES
from edge_rul.health.losses.electrode_fit import SlowCurve, TwoElectrodes
from edge_rul.health.losses.electrodes import Electrode, published
from edge_rul.health.losses.modes import MODES, Losses
from edge_rul.health.measurements import window as w
from edge_rul.health.pack_options import PackOptions

_LEAST_POINTS, _MOST_PAIRS, _LIKELY_COST = 20, 3, 4.0


def half_cells(options: PackOptions) -> list[Electrode | None]:
    """The anode and the cathode that the user gave."""
    paths = {"anode": options.anode, "cathode": options.cathode}
    return [Electrode.through(*read_half_cell(p, side)) if p else None for side, p in paths.items()]


def slow_curves(points: Array, cell: int, nominal_ah: float, is_lfp: bool) -> Iterator[SlowCurve]:
    """Those of a window's points that ran one way, slowly and steadily, from end to end."""
    c_rate = points[:, w.CURRENT_A] / nominal_ah
    is_kept = (np.abs(c_rate) > LOSSES.rest_c_rate) & ~np.isnan(points[:, w.CELLS + cell])
    points, c_rate = points[is_kept], c_rate[is_kept]
    is_new = (np.diff(points[:, w.SEGMENT].round()) != 0) | (c_rate[1:] * c_rate[:-1] < 0)
    low_v, high_v = LOSSES.lfp_wide_v if is_lfp else LOSSES.wide_v
    for rows in np.split(np.arange(len(points)), np.flatnonzero(is_new) + 1):
        if len(rows) < _LEAST_POINTS or (size := np.median(abs(c_rate[rows]))) > LOSSES.most_c_rate:
            continue
        day, rows = points[rows[-1], w.ELAPSED_S] / 86400, rows[:: 1 if c_rate[rows[0]] > 0 else -1]
        charge_ah, voltage_v = points[rows, w.CHARGE_AH], points[rows, w.CELLS + cell]
        is_wide = voltage_v[0] < low_v and voltage_v[-1] > high_v
        is_steady = np.median(np.abs(np.diff(c_rate[rows]))) < LOSSES.steady_change * size
        if is_wide and is_steady and np.ptp(charge_ah) > LOSSES.least_swing * nominal_ah:
            columns = (charge_ah - charge_ah[0]).round(7), voltage_v.round(5), c_rate[rows].round(4)
            temperature_c = w.REFERENCE_C + float(points[rows, w.ABOVE_25_C].mean())
            yield SlowCurve(float(day), temperature_c, *(column.tolist() for column in columns))


def likely_cells(
    anodes: Sequence[Electrode], cathodes: Sequence[Electrode], first: SlowCurve
) -> list[TwoElectrodes]:
    """The pairs that fit best. One side is searched at a time, as all pairs would take long."""
    tried: dict[tuple[Electrode, Electrode], TwoElectrodes] = {}
    anode, cathode = anodes[0], cathodes[0]
    for side in (1, 0, 1):
        for pair in product([anode], cathodes) if side else product(anodes, [cathode]):
            if pair not in tried:
                tried[pair] = TwoElectrodes(*pair, first)
        anode, cathode = min(tried, key=lambda pair: tried[pair].first_cost)
    return sorted(tried.values(), key=lambda cell: cell.first_cost)[:_MOST_PAIRS]


def losses_between(
    cells: Sequence[TwoElectrodes], first: SlowCurve, later: SlowCurve
) -> Losses | None:
    """The mean over these pairs of electrodes. None if none fits, or no loss can be told."""
    fits = [cell.losses_until(later) for cell in cells]
    if not (fits := [fit for fit in fits if fit.misfit < LOSSES.worst_misfit]):
        return None
    costs = np.array([fit.cost for fit in fits])
    # Each pair's misfit is one error and not many, so its evidence is tempered.
    weights = np.exp(-(costs - costs.min()) / (2 * _LIKELY_COST))
    lost = np.average([fit.lost for fit in fits], axis=0, weights=weights)
    spreads = [fit.covariance + np.outer(fit.lost - lost, fit.lost - lost) for fit in fits]
    covariance = np.average(spreads, axis=0, weights=weights) + LOSSES.least_loss_std**2 * np.eye(3)
    for side, name in enumerate(cells[0].names, 1):
        if name:  # a published electrode is not this cell's
            covariance[side, side] += (LOSSES.library_std_per_loss * np.abs(lost).max()) ** 2
    stds = np.sqrt(np.diag(covariance))
    if not len(told := np.flatnonzero(stds <= LOSSES.most_loss_std)):
        return None
    top = int(lost.argmax())
    lead_stds = np.sqrt(np.abs(stds[top] ** 2 + stds**2 - 2 * covariance[top]))
    is_clear = (lost[top] - lost >= LOSSES.largest_sigmas * lead_stds)[told[told != top]].all()
    figures: dict[str, Any] = {}
    for number, mode in enumerate(MODES):
        figures[mode] = round(float(lost[number]), 4) if number in told else None
        figures[f"{mode}_error"] = round(float(stds[number]), 4) if number in told else None
    largest = MODES[top] if is_clear and top in told and lost[top] > 2 * stds[top] else None
    days = round(first.day, 2), round(later.day, 2)
    return Losses(**figures, since_days=days[0], at_days=days[1], largest=largest)


class LossAnalysis:
    """Curves are compared only with those of the same direction, since hysteresis parts them.

    Args:
        anode, cathode: The user's half-cell curves. Published ones stand in for those not given.
    """

    def __init__(self, anode: Electrode | None = None, cathode: Electrode | None = None) -> None:
        self._given = anode, cathode
        self._digests = [own and own.digest for own in self._given]
        self.forget()

    def forget(self) -> None:
        """The cells are other ones from now on."""
        self._first: dict[bool, SlowCurve] = {}
        self._latest: SlowCurve | None = None
        self._cells: dict[bool, list[TwoElectrodes]] = {}
        self._series_cell, self._chemistry = 0, ""
        self.losses: Losses | None = None
        self._is_stale = False

    def watch(self, points: Array, nominal_ah: float, chemistry: str) -> None:
        """Takes a window's points. It follows the series cell that swung most at first."""
        cells_v = points[:, w.CELLS :]
        if chemistry != self._chemistry or self._series_cell >= cells_v.shape[1]:
            self.forget()
        if chemistry == "lto":  # its flat anode shows nothing
            return
        if not self._first:
            swings_v = np.fmax.reduce(cells_v) - np.fmin.reduce(cells_v)
            self._series_cell, self._chemistry = int(np.nan_to_num(swings_v).argmax()), chemistry
        for curve in slow_curves(points, self._series_cell, nominal_ah, chemistry == "lfp"):
            first = self._first.setdefault(curve.c_rate[0] > 0, curve)
            is_alike = abs(curve.temperature_c - first.temperature_c) < LOSSES.most_apart_c
            if is_alike and curve is not first:
                self._latest, self._is_stale = curve, True
        self._update()

    def _update(self) -> None:
        if not (self._is_stale and (latest := self._latest)):
            return
        first = self._first[is_charge := latest.c_rate[0] > 0]
        if is_charge not in self._cells:
            anodes, cathodes = (
                [own] if own else published(side, self._chemistry, is_charge)
                for side, own in zip(MODES[1:], self._given, strict=True)
            )
            self._cells[is_charge] = likely_cells(anodes, cathodes, first)
        self.losses = found = losses_between(self._cells[is_charge], first, latest)
        self._is_stale = False
        if found and (found.lithium or 0) < -LOSSES.replaced_gain:
            self._first, self._cells, self._latest, self.losses = (
                {is_charge: latest},
                {},
                None,
                None,
            )

    def snapshot(self) -> dict[str, Any]:
        return {
            "first": list(self._first.values()),
            "latest": self._latest,
            "series_cell": self._series_cell,
            "chemistry": self._chemistry,
            "losses": self.losses and asdict(self.losses),
            "electrodes": self._digests,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        curves = [SlowCurve(*stored) for stored in snapshot["first"]]
        self._first, self._cells = {curve.c_rate[0] > 0: curve for curve in curves}, {}
        self._latest = snapshot["latest"] and SlowCurve(*snapshot["latest"])
        self._series_cell, self._chemistry = snapshot["series_cell"], snapshot["chemistry"]
        self.losses = snapshot["losses"] and Losses(**snapshot["losses"])
        self._is_stale = snapshot["electrodes"] != self._digests
        self._update()
