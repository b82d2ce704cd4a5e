"""The records of a sampled cell or pack, kept compactly, and the estimate that they give."""

from array import array
from dataclasses import replace

import numpy as np

from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import Forecaster
from edge_rul.health.records import CycleRecord
from edge_rul.history import History

_RECENT_USE_S = 60 * 86400.0
_FIELDS = ("cycle", "age_cycles", "capacity_ah", "elapsed_s")


class Ledger:
    """`predict` and the monitor both estimate through this, so a log and its replay agree."""

    def __init__(self, cell: str, forecaster: Forecaster, rated_ah: float | None) -> None:
        self._cell, self._forecaster, self._rated_ah = cell, forecaster, rated_ah
        self._channels = forecaster.description.inputs.channels
        self._rows = array("d")
        self._shares = array("f")
        self._cells = 0
        self._error_ah: float | None = None

    def __len__(self) -> int:
        return len(self._rows) // (len(_FIELDS) + len(self._channels))

    def add(self, record: CycleRecord) -> None:
        if record.cell_shares is not None and len(record.cell_shares) != self._cells:
            # The first comparison of the cells stands in for the cycles before it.
            self._cells = len(record.cell_shares)
            self._shares = array("f", record.cell_shares) * len(self)
        if self._cells:
            last = self._shares[-self._cells :]
            self._shares.extend(
                last if record.cell_shares is None else array("f", record.cell_shares)
            )
        values = [
            *(getattr(record, name) for name in _FIELDS),
            *map(record.channels.get, self._channels),
        ]
        self._rows.extend(np.nan if value is None else value for value in values)
        self._error_ah = record.capacity_error_ah or self._error_ah

    def estimate(self) -> Estimate:
        columns = np.array(self._rows).reshape(-1, len(_FIELDS) + len(self._channels)).T
        cycle, ages, capacity_ah, elapsed_s = columns[: len(_FIELDS)]
        channels = dict(zip(self._channels, columns[len(_FIELDS) :], strict=True))
        shares = (
            np.array(self._shares, np.float64).reshape(-1, self._cells).T if self._cells else None
        )
        history = History(self._cell, cycle, ages, capacity_ah, channels)
        estimate = self._forecaster.estimate(history, self._rated_ah, shares)
        rul_days = None
        if estimate.rul_cycles is not None:
            first = min(
                int(np.searchsorted(elapsed_s, elapsed_s[-1] - _RECENT_USE_S)), len(ages) - 3
            )
            if (used_cycles := ages[-1] - ages[first]) > 0:
                days = (elapsed_s[-1] - elapsed_s[first]) / 86400
                rul_days = round(float(estimate.rul_cycles * days / used_cycles), 1)
        weakest = None if shares is None else int(shares[:, -1].argmin()) + 1
        return replace(
            estimate, rul_days=rul_days, weakest_cell=weakest, capacity_error_ah=self._error_ah
        )
