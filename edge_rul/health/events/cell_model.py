"""What the windows so far say of each series cell."""

from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.event import Event, Moment
from edge_rul.health.events.self_discharge import SelfDischarge
from edge_rul.health.events.series_cells import SeriesCells, compare, resistance_findings
from edge_rul.health.measurements.circuit_fit import Fit


class Capacities(NamedTuple):
    """Each cell's ln(capacity) less the median cell's, and their usual standard deviation."""

    log_capacity: Array
    std: float
    has_unread: bool


class CellModel:
    def __init__(self) -> None:
        self._cells, self._leak = SeriesCells(), SelfDischarge()

    def update(self, cells_v: Array, days: Array, fit: Fit) -> Capacities:
        """Takes a window. `cells_v` is the fit's points × cells, and `days` their times."""
        found = compare(cells_v, fit)
        self._cells.add(found)
        self._leak.add(float(days[0] + days[-1]) / 2, found)
        std, has_unread = np.median(self._cells.error), np.isnan(found.log_capacity).any()
        return Capacities(self._cells.shrunk(), float(std), bool(has_unread))

    @property
    def leak_per_day(self) -> float | None:
        return self._leak.per_day

    def shares(self) -> Array | None:
        return self._cells.shares()

    def findings(self, resistances_ohm: Array, steps: float) -> dict[str, Any]:
        found = {**self._cells.findings(), **resistance_findings(resistances_ohm, steps)}
        if self._leak.leak:  # balancing would not mend it
            found.pop("unbalanced_cell", None)
        return {**found, "self_discharge_per_day": self.leak_per_day}

    def events(self, now: Moment) -> list[Event]:
        return self._leak.events(now)

    def snapshot(self) -> dict[str, Any]:
        return {"cells": dict(vars(self._cells)), "self_discharge": dict(vars(self._leak))}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._cells = SeriesCells(**snapshot["cells"])
        self._leak = SelfDischarge(**snapshot["self_discharge"])
