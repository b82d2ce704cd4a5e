"""Finds a series cell that loses charge against the others, in the history of its offset.

For each cell, and each day t₀ on which a leak may have begun, weighted least squares fit

    offset(t) = a − loss · max(t − t₀, 0) / (now − t₀)

and the best t₀ dates the leak. The loss's error is that of the offsets, widened by their misfit. A
cell whose capacity has changed by some fraction may have moved by as much without a leak, so that
is taken off.
"""

from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.health.event import Event, Moment
from edge_rul.health.events.constants import CELL, CELL_FIT, LEAK
from edge_rul.health.events.series_cells import Comparison

_OFFSET, _STD, _SOC, _LOG_CAPACITY, _ROWS = range(5)
_EARLIER_STD = 0.01  # of an offset in a state of version 3, which kept none


class Leak(NamedTuple):
    """`cell` is counted from 0. It loses `per_day` of SOC, and lies `behind` the median by now."""

    cell: int
    began_day: float
    per_day: float
    behind: float = 0.0


def _losses(days: Array, offsets: Array, stds: Array, onsets: Array) -> tuple[Array, Array, Array]:
    """The loss, its standard deviation and the fit's χ², each as onsets × cells."""
    ramps = np.maximum(days - onsets[:, None], 0) / (days[-1] - onsets[:, None])
    weights = stds**-2
    total = weights.sum(axis=0)
    centred = offsets - (weights * offsets).sum(axis=0) / total
    precision = ramps**2 @ weights - (ramps @ weights) ** 2 / total
    loss = -ramps @ (weights * centred) / precision
    chi_square = (weights * centred**2).sum(axis=0) - loss**2 * precision
    misfit = np.maximum(chi_square / max(len(days) - 2, 1), 1)
    return loss, np.sqrt(misfit / precision), chi_square


class SelfDischarge:
    """Attributes:
    per_day: The SOC that the worst cell loses in a day, beyond what the median cell does.
    """

    def __init__(self) -> None:
        self._days, self._windows = np.zeros(0), np.zeros((0, _ROWS, 0))  # windows × rows × cells
        self.per_day: float | None = None
        self.leak: Leak | None = None
        self._mended: list[list[float]] = []

    @property
    def days(self) -> list[list[Any]]:
        """When each leak began, and when it ended or None."""
        return [*self._mended, *([[self.leak.began_day, None]] if self.leak else [])]

    def add(self, found: Comparison, log_capacity: Array, capacity_std: Array) -> None:
        """Takes a window against the median cell, and the cells' capacities as tracked so far."""
        latest = np.array([[found.offset, found.offset_std, found.soc, log_capacity]])
        if self._windows.shape[1:] != latest.shape[1:]:
            self._days, self._windows, self.leak = np.zeros(0), latest[:0], None
        age_days = found.day - self._days
        kept = np.flatnonzero((age_days > 0) & (age_days < LEAK.kept_days))[1 - LEAK.kept_windows :]
        self._days = days = np.append(self._days[kept], found.day)
        self._windows = np.concatenate([self._windows[kept], latest.round(4)])
        offsets, stds, socs, log_capacities = self._windows.transpose(1, 0, 2)

        slope = np.expm1(-log_capacity)
        behind = -found.offset - np.maximum(slope * (1 - found.soc), -slope * found.soc)
        if self.leak and behind[cell := self.leak.cell] + found.offset_std[cell] < LEAK.recovered:
            self._mended, self.leak = [*self._mended, [self.leak.began_day, found.day]], None
        if not len(onsets := np.arange(days[0], days[-1] - 1)):
            return
        # A small cell's offset depends on the SOC, so all are moved to one.
        apart = socs - np.average(socs, axis=0, weights=stds**-2)
        offsets = offsets - slope * apart
        # A wrong slope of the OCV makes a steady offset seem to move, in proportion to its size.
        mistaken = CELL_FIT.difference_std * np.median(offsets, axis=0)
        variances = stds**2 + (capacity_std * apart) ** 2 + mistaken**2
        losses, loss_stds, chi_squares = _losses(days, offsets, np.sqrt(variances), onsets)
        span_days = days[-1] - days[0]
        if span_days > LEAK.rate_days and np.median(loss_stds[0]) < LEAK.most_rate_std * span_days:
            self.per_day = round(max(float(losses[0].max() / span_days), 0.0), 5)

        best, cells = chi_squares.argmin(axis=0), np.arange(len(slope))
        began, loss, std = onsets[best], losses[best, cells], loss_stds[best, cells]
        rates = loss / (days[-1] - began)
        # Whole modules drift, as each has its own chip to feed. Two cells may leak at once.
        others = np.sort(losses, axis=1)[best, -min(3, len(cells))]
        is_leaking = loss > LEAK.least_lead * others
        earlier = log_capacities[np.searchsorted(days, began, "right") - 1, cells]
        loss -= np.maximum(np.abs(log_capacity - earlier) - CELL.sure_sigmas * capacity_std, 0)
        is_leaking &= loss > np.maximum(LEAK.least_loss, LEAK.sure_sigmas * std)
        is_leaking &= (rates > LEAK.least_per_day) & (behind > LEAK.least_behind)
        if self.leak is None and is_leaking.any():
            cell = int(np.argmax(loss * is_leaking))
            self.leak = Leak(cell, float(began[cell]), 0.0)
        if self.leak and is_leaking[cell := self.leak.cell]:
            self.per_day = round(float(rates[cell]), 5)
            self.leak = self.leak._replace(per_day=self.per_day, behind=float(behind[cell]))

    def events(self, now: Moment) -> list[Event]:
        if self.leak is None:
            return []
        cell, day, per_day, behind = self.leak
        lacking = f"The pack gives about {behind:.0%} less than its cells hold. " if behind else ""
        message = (
            f"Cell {cell + 1} loses {per_day:.2%} of its charge a day against the others, "
            f"which balancing cannot mend. {lacking}The cell may have an internal short circuit, "
            "or its balancer may be stuck on. Have it checked soon."
        )
        return [Event.at(now.on_day(day), "self_discharge", message, cell + 1)]

    def snapshot(self) -> dict[str, Any]:
        history = {"days": self._days.tolist(), "history": pack(self._windows)}
        return {**history, "per_day": self.per_day, "leak": self.leak, "mended": self._mended}

    def restore(self, snapshot: dict[str, Any], log_capacity: Array) -> None:
        self.per_day, leak = snapshot["per_day"], snapshot["leak"]
        self.leak = Leak(int(leak[0]), *leak[1:]) if leak else None
        self._mended = snapshot.get("mended", [])
        if days := snapshot.get("days"):
            self._days = np.array(days)
            self._windows = unpack(snapshot["history"]).reshape(len(days), _ROWS, -1)
        elif rows := snapshot.get("windows"):  # version 3: the day, and the offsets at both ends
            table = np.array(rows)
            offsets = table[:, 1:].reshape(len(rows), 2, -1).mean(axis=1)
            if offsets.shape[1] == len(log_capacity):
                columns = np.broadcast_arrays(offsets, _EARLIER_STD, 0.5, log_capacity)
                self._days, self._windows = table[:, 0], np.stack(columns, axis=1)
