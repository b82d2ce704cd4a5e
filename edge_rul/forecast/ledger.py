"""The records of a sampled cell or pack, and the estimate that they give."""

from array import array
from dataclasses import replace
from statistics import median

import numpy as np

from edge_rul.arrays import Array
from edge_rul.curve_store import CurveStore
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.forecast.verdict import Evidence, Forecast, clears, decide, is_firmly_under
from edge_rul.health.event import Event
from edge_rul.health.past import Past
from edge_rul.health.records import CycleRecord, Findings, PackOptions, RecordTable
from edge_rul.health.tracker.assessment import Assessment
from edge_rul.health.tracker.capacity_history import CapacityHistory
from edge_rul.history import History, Start

_TREND_POINTS = 3  # at either end of the resistance's timeline


def _resistance_growth(findings: Findings, events: list[Event]) -> float | None:
    """The latest resistance over the first of the present cells, each a median of three."""
    repairs = (own for own in events if own.kind == "capacity_step" and not own.is_problem)
    since_day = max((event.began_days for event in repairs), default=-1.0)
    ohms = [ohm for day, ohm in findings.resistances_ohm if day > since_day]
    if len(ohms) < 2 * _TREND_POINTS:
        return None
    return median(ohms[-_TREND_POINTS:]) / median(ohms[:_TREND_POINTS])


class Ledger:
    """The part of a `PackEstimator` that follows the records.

    Attributes:
        ended_day: Since when the tracker has had firm evidence of the end of life.
    """

    def __init__(
        self, cell: str, model: LifeEstimator, pack: PackOptions, past: Past | None = None
    ) -> None:
        self._cell, self._pack, self._past = cell, pack, past
        self._model = model.with_plan(pack.plan)
        self._table = RecordTable(
            model.description.inputs.channels, CurveStore(model.curve_voltages_v)
        )
        self.capacity = CapacityHistory(pack)
        self._shares, self._cells = array("f"), 0
        self._estimate: Estimate | None = None
        self._highest_ah = 0.0
        self.ended_day: float | None = None

    def add(self, record: CycleRecord) -> None:
        retractions = self._table.findings.retractions
        self.load(record)
        if self._table.findings.retractions > retractions:
            self.ended_day = None
        self._judge_end(record)

    def load(self, record: CycleRecord) -> None:
        """As `add`, for a record whose effect on `ended_day` the caller knows already."""
        self._estimate = None
        self._highest_ah = max(self._highest_ah, record.capacity_ah or 0.0)
        self._table.add(record)
        self.capacity.add(record)
        shares = self._shares[-self._cells :] if record.cell_shares is None else record.cell_shares
        if len(shares) != self._cells or not self._model.reads_past_shares:
            self._shares, self._cells = array("f"), len(shares)
        self._shares.extend(shares)

    def _judge_end(self, record: CycleRecord) -> None:
        """Only a measurement or a replacement moves the end of life. Passing time does not."""
        replaced_day = self._pack.replaced_day(self._table.findings.now)
        if replaced_day is not None and (self.ended_day or 0) <= replaced_day:
            self.ended_day = None
        if not record.capacity_ah:
            return
        facts, measured = (
            self._model.description,
            (record.capacity_ah, record.capacity_error_ah or 0),
        )
        eol, rated_ah = facts.eol_ah / facts.reference_ah, self._pack.rated_ah
        if rated_ah is None and not self._model.reads_soh:
            rated_ah = facts.reference_ah
        if self.ended_day is None and clears(*measured, eol * (rated_ah or self._highest_ah)):
            return  # which spares most records the tracker's run
        found = self.capacity.assessment()
        if found is None or not (found.capacity_ah and found.error_ah):
            return
        threshold_ah = eol * (rated_ah or first_capacity_ah(self.history().measured()))
        if clears(*measured, threshold_ah):
            if found.capacity_ah > threshold_ah:
                self.ended_day = None
        elif is_firmly_under(found.capacity_ah, found.error_ah, threshold_ah):
            self.ended_day = self.ended_day or (record.elapsed_s or 0.0) / 86400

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

    def _forecast(self, found: Assessment | None) -> Forecast:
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
        forecast = self._model.forecast(history, rated_ah, shares, level=level)
        has_stepped = found is not None and found.step_day and found.replaced_day is None
        if has_stepped and level and forecast.doubts.unfamiliar:
            # Only the whole history can tell a worn-out pack from one of another size.
            whole = self._model.forecast(self.history(), rated_ah, shares, level=level)
            if whole.doubts.has_ended and not whole.doubts.unfamiliar:
                forecast = whole
        if level is None and forecast.doubts.waiting and self.capacity.evidence():
            rough = forecast.doubts._replace(waiting="its capacity is known too roughly yet")
            forecast = replace(forecast, doubts=rough) if found else forecast
        if level is None or forecast.estimate.capacity_ah is None:
            return forecast
        soh = level[0] / self._model.rating_ah(history.measured(), rated_ah)
        tracked = replace(
            forecast.estimate, capacity_ah=level[0], capacity_error_ah=level[1], soh=soh
        )
        return replace(forecast, estimate=tracked)

    def estimate(self) -> Estimate:
        """At the last record."""
        self._estimate = self._estimate or self._decided()
        return self._estimate

    def _decided(self) -> Estimate:
        findings, found = self._table.findings, self.capacity.assessment()
        forecast = self._forecast(found)
        events = [*findings.events, *(found.events if found else ())]
        full_v, empty_v, c_rate, _, _, source = findings.limits or (None,) * 6
        figures = replace(
            forecast.estimate,
            gauge=found.gauge if found else findings.gauge,
            resistance_ohm=findings.resistance_ohm,
            resistance_growth=_resistance_growth(findings, events),
            weakest_cell=findings.weakest_cell,
            resistive_cell=findings.resistive_cell,
            unbalanced_cell=findings.unbalanced_cell,
            events=tuple(sorted(events, key=lambda event: event.began_days)),
            measured_days_ago=self.capacity.measured_days_ago(),
            full_v=full_v,
            empty_v=empty_v,
            rated_c_rate=c_rate,
            limits_source=source,
            losses=findings.losses,
            reported_capacity_ah=findings.reported_capacity_ah,
            last_reading=findings.now.iso,
        )
        replaced_day, ended_day = found.replaced_day if found else None, self.ended_day
        if replaced_day is not None and ended_day is not None and ended_day <= replaced_day:
            ended_day = None
        evidence = Evidence(
            day=findings.now.elapsed_s / 86400,
            ended_day=ended_day,
            current_fault=findings.current_fault,
            is_rating_wrong=found is not None and found.is_rating_wrong,
            is_tracked=found is not None and found.capacity_ah is not None,
            advice=findings.advice,
            spread_v=findings.spread_v,
            has_temperature=findings.has_temperature,
        )
        return decide(replace(forecast, estimate=figures), evidence)
