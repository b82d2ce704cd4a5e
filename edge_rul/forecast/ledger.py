"""The records of a sampled cell or pack, and the estimate that they give."""

from array import array
from dataclasses import replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.curve_store import CurveStore
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.health.past import Past
from edge_rul.health.records import CycleRecord, Findings, PackOptions, RecordTable
from edge_rul.health.tracker.assessment import Assessment
from edge_rul.health.tracker.capacity_history import CapacityHistory
from edge_rul.history import History, Start
from firmware_bridge import Status

_UNMEASURED_DAYS = 120.0  # after so long without a measurement, no life is stated
_BLIND_DAYS = 7.0  # and after so long with a faulty current, no capacity either
_ROUGH_STD = 0.05  # a capacity that is known less well than this is worth measuring better


def _without_life(estimate: Estimate, status: Status, reason: str) -> Estimate:
    lives: dict[str, Any] = {name: None for name in vars(estimate) if "rul_" in name}
    return replace(estimate, **lives, coverage=None, view=None, status=status, reason=reason)


class Ledger:
    """`predict` and the monitor both estimate through this, so a log and its replay agree."""

    def __init__(
        self, cell: str, model: LifeEstimator, pack: PackOptions, past: Past | None = None
    ) -> None:
        self._cell, self._model, self._pack, self._past = cell, model, pack, past
        self._table = RecordTable(
            model.description.inputs.channels, CurveStore(model.curve_voltages_v)
        )
        self.capacity = CapacityHistory(pack)
        self._shares, self._cells = array("f"), 0

    def add(self, record: CycleRecord) -> None:
        self._table.add(record)
        self.capacity.add(record)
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
        findings = self._table.findings
        return replace(findings, evidence=self.capacity.evidence() or findings.evidence)

    def _own_history(self) -> History:
        history = self._table.history(self._cell, self._pack)
        if self.capacity.assessment() is None:
            return history
        capacity_ah, error_ah = self.capacity.corrected()
        return replace(history, capacity_ah=capacity_ah, capacity_error_ah=error_ah)

    def history(self) -> History:
        """All of it, with each measurement less the bias that the tracker has found in it."""
        history = self._own_history()
        return self._past.before(history) if self._past else history

    def _since_last_step(self, found: Assessment) -> History:
        """What a forecast may read. A replaced pack's age starts anew."""
        if found.step_day is None:
            return self.history()
        history, days = self._own_history(), self.capacity.days()
        is_after = self.capacity.rows_after(found.step_day)
        history = history.with_curves_at(is_after & (days > found.step_day))
        history = replace(history, capacity_ah=np.where(is_after, history.capacity_ah, np.nan))
        if found.replaced_day is None:
            return history
        cycles = history.age_cycles - np.interp(found.replaced_day, days, history.age_cycles)
        renewed = replace(history, age_cycles=cycles, age_days=days - found.replaced_day)
        return replace(renewed, start=Start())[int(np.searchsorted(days, found.replaced_day)) :]

    def _forecast(self, found: Assessment | None) -> Estimate:
        rated_ah, level = self._pack.rated_ah, None
        history = self.history() if found is None else self._since_last_step(found)
        if found is not None and found.capacity_ah and found.error_ah:
            level = found.capacity_ah, found.error_ah
            if found.step_day and not (rated_ah or found.replaced_day) and self._model.reads_shares:
                rated_ah = first_capacity_ah(self.history().measured())  # as before the step
        elif found is not None and (found.step_day or not self._past):
            history = replace(history, capacity_ah=np.full(len(history), np.nan))
        elif found is not None:
            own = np.arange(len(history)) >= len(history) - len(self._table)
            history = replace(history, capacity_ah=np.where(own, np.nan, history.capacity_ah))
        shares = self._cell_shares(len(history))
        estimate = self._model.estimate(history, rated_ah, shares, level=level)
        has_stepped = found is not None and found.step_day and found.replaced_day is None
        if has_stepped and level and estimate.status == Status.OUT_OF_DISTRIBUTION:
            # Only the whole history can tell a worn-out pack from one of another size.
            whole = self._model.estimate(self.history(), rated_ah, shares, level=level)
            if whole.status == Status.END_OF_LIFE:
                estimate = whole
        if level is None or estimate.capacity_ah is None:
            return estimate
        soh = level[0] / self._model.rating_ah(history.measured(), rated_ah)
        return replace(estimate, capacity_ah=level[0], capacity_error_ah=level[1], soh=soh)

    def _withheld(self, estimate: Estimate, found: Assessment | None) -> Estimate:
        """Takes away what a fault, a wrong setting or a long silence leaves unknown."""
        findings, today = self._table.findings, self._table.findings.now.elapsed_s / 86400
        blank = replace(estimate, capacity_ah=None, capacity_error_ah=None, soh=None)
        for event in findings.events:
            if event.kind == "settings":
                return _without_life(blank, Status.WARMING_UP, "a setting does not fit the pack")
            if event.kind == "current_sensor" and today - event.began_days > _BLIND_DAYS:
                return _without_life(blank, Status.WARMING_UP, "its current reading is faulty")
        if found is not None and found.is_rating_wrong:
            reason = "its capacity does not fit its rating"
            return _without_life(replace(estimate, soh=None), Status.OUT_OF_DISTRIBUTION, reason)
        silent_days = estimate.measured_days_ago or 0
        if found is not None and silent_days > _UNMEASURED_DAYS and estimate.status == Status.OK:
            reason = f"nothing has measured its capacity for {silent_days:.0f} days"
            return _without_life(estimate, Status.WARMING_UP, f"{reason}: {findings.advice}")
        error_ah, capacity_ah = estimate.capacity_error_ah or 0, estimate.capacity_ah
        needs_more = capacity_ah is None or error_ah > _ROUGH_STD * capacity_ah
        if estimate.status == Status.WARMING_UP and findings.advice and needs_more:
            return replace(estimate, reason=f"{estimate.reason}: {findings.advice}")
        return estimate

    def estimate(self) -> Estimate:
        findings, found = self._table.findings, self.capacity.assessment()
        events = [*findings.events, *(found.events if found else ())]
        full_v, empty_v, c_rate, _, _, source = findings.limits or (None,) * 6
        estimate = replace(
            self._forecast(found),
            gauge=found.gauge if found else findings.gauge,
            resistance_ohm=findings.resistance_ohm,
            weakest_cell=findings.weakest_cell,
            resistive_cell=findings.resistive_cell,
            unbalanced_cell=findings.unbalanced_cell,
            events=tuple(sorted(events, key=lambda event: event.began_days)),
            measured_days_ago=self.capacity.measured_days_ago(),
            full_v=full_v,
            empty_v=empty_v,
            rated_c_rate=c_rate,
            limits_source=source,
            reported_capacity_ah=findings.reported_capacity_ah,
        )
        return self._withheld(estimate, found)
