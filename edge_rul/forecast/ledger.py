"""The records of a sampled cell or pack, and the estimate that they give."""

from array import array
from dataclasses import replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.health.past import Past
from edge_rul.health.records import CycleRecord, Findings, PackOptions, RecordTable
from edge_rul.history import History
from firmware_bridge import Status


class Ledger:
    """`predict` and the monitor both estimate through this, so a log and its replay agree."""

    def __init__(
        self, cell: str, model: LifeEstimator, pack: PackOptions, past: Past | None = None
    ) -> None:
        self._cell, self._model, self._pack, self._past = cell, model, pack, past
        self._table = RecordTable(model.description.inputs.channels)
        self._shares, self._cells = array("f"), 0

    def add(self, record: CycleRecord) -> None:
        self._table.add(record)
        shares = self._shares[-self._cells :] if record.cell_shares is None else record.cell_shares
        if len(shares) != self._cells or not self._model.reads_past_shares:
            self._shares, self._cells = array("f"), len(shares)
        self._shares.extend(shares)

    def _cell_shares(self, rows: int) -> Array | None:
        """Series cells × rows. Before the first that are kept, those stand in."""
        if not self._cells:
            return None
        kept = np.array(self._shares, float).reshape(-1, self._cells).T
        if kept.shape[1] == 1:
            return np.broadcast_to(kept, (self._cells, rows))
        return kept[:, np.maximum(np.arange(-rows, 0), -kept.shape[1])]

    @property
    def findings(self) -> Findings:
        return self._table.findings

    def history(self) -> History:
        history = self._table.history(self._cell, self._pack)
        return self._past.before(history) if self._past else history

    def estimate(self) -> Estimate:
        history, findings = self.history(), self.findings
        shares = self._cell_shares(len(history))
        estimate = self._model.estimate(history, self._pack.rated_ah, shares)
        reason = estimate.reason
        if estimate.status == Status.WARMING_UP and findings.advice:
            if estimate.capacity_ah is None or "roughly" in (reason or ""):
                reason = f"{reason}: {findings.advice}"
        return replace(
            estimate,
            reason=reason,
            gauge=findings.gauge,
            resistance_ohm=findings.resistance_ohm,
            weakest_cell=findings.weakest_cell,
            resistive_cell=findings.resistive_cell,
            unbalanced_cell=findings.unbalanced_cell,
        )
