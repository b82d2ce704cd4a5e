"""Samples in, one record per cycle out. Training, `predict` and the monitor all run this."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.cycles.tracker import Charge, Cycle, CycleTracker, SampleRun, Wait
from edge_rul.features.curve_recorder import CurveRecorder
from edge_rul.features.decomposition import IncrementalVmd
from edge_rul.features.incremental_capacity import IncrementalCapacity
from edge_rul.health.current_guard import CurrentGuard, SourceCurrent
from edge_rul.health.event import Event
from edge_rul.health.fade_modes import fade_channels
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.measurement import COUNTS, GAUGE, MAX_STD, Measurement
from edge_rul.health.measurements import ic_curve
from edge_rul.health.measurements.partial_charge import ChargeCurve
from edge_rul.health.measurements.sources import Sources
from edge_rul.health.records import CycleRecord, Findings, PackOptions
from edge_rul.health.screening.sensors import Screening
from edge_rul.health.use.usage import Usage
from edge_rul.history import IC_CHANNELS
from edge_rul.jit import kernel
from edge_rul.samples import Samples

_MOST_PARTS_OF_A_CHARGE = 3  # gaps can cut one charge into a few


@dataclass
class _Progress:
    """The age so far, and what has gathered since the last record."""

    age_cycles: float = 0.0
    last_cycle: int = 0
    unaged_ah: float = 0.0  # discharged while no capacity was known to divide it by
    charges_in_a_row: int = 0
    first_capacity_ah: float = 0.0
    capacity_ah: float = 0.0  # roughly: it only turns charge into cycles
    capacity_std: float = 1.0
    curve_ah: float = 0.0
    ic_values: tuple[float, ...] = ()
    elapsed_s: float = 0.0
    board_start_cycles: float | None = None
    retractions: int = 0
    replaced: str | None = None  # the last replacement that the owner stated and that has come


@kernel()
def _extremes_v(cells_v: Array, lowest_v: Array, highest_v: Array) -> None:
    for k in range(len(cells_v)):
        low_v, high_v = np.inf, -np.inf
        for cell in range(cells_v.shape[1]):
            cell_v = cells_v[k, cell]  # a comparison with NaN is false, which skips it
            low_v = cell_v if cell_v < low_v else low_v
            high_v = cell_v if cell_v > high_v else high_v
        lowest_v[k], highest_v[k] = (low_v, high_v) if low_v <= high_v else (np.nan, np.nan)


class FeatureExtractor:
    """Follows one cell or pack in constant memory. Its clocks count from the first sample."""

    def __init__(
        self,
        options: PackOptions | None = None,
        knowledge: CellKnowledge | None = None,
        current: SourceCurrent | None = None,
    ) -> None:
        self._options = options = options or PackOptions()
        self._knowledge = knowledge = knowledge or CellKnowledge()
        cells, gain = options.series_cells, options.current_gain
        self.tracker = CycleTracker(options.max_gap_s, gain, cells, knowledge.cell_limits(options))
        self.curves, self.usage = IncrementalCapacity(), Usage()
        self.sources = Sources(options, knowledge, self.usage)
        self._screening = Screening(options.rated_ah, cells, gain, options.replaced_day)
        self.guard = CurrentGuard(options, current or SourceCurrent())
        self._vmd, self._progress = IncrementalVmd(), _Progress()
        self._curve: ChargeCurve | None = None
        self._recorder = CurveRecorder()
        self._unread_charge: tuple[IncrementalCapacity, int] | None = None
        self._faults: list[Event] = []
        self._current_fault: str | None = None
        self._is_current_faulty = self._has_new_settings = False

    @property
    def points(self) -> Array:
        """Those of the circuit fit's window. They only grow, and so are stored apart."""
        return self.sources.window.points

    def feed(self, samples: Samples) -> list[CycleRecord]:
        self._notice_replacement()
        records = self.notice_changes()
        for corrected in self.guard.watch(samples):
            records += self.notice_changes() + self._screen(corrected)
        return records + self.notice_changes()

    def _screen(self, samples: Samples) -> list[CycleRecord]:
        records = []
        for part in self._screening.screen(samples):
            records += self.notice_changes()
            if self._is_current_faulty:
                still = np.zeros(len(part))
                part = replace(part, current_a=still, soc=None, charged_ah=None, discharged_ah=None)
            records += self._follow(self.tracker.feed(part))
        return records + self.notice_changes()

    def finish(self) -> list[CycleRecord]:
        """Closes the window and the cycle under way, at the end of a log."""
        self.guard.finish()
        changes = self.notice_changes()
        self._recorder.end_run()
        records = list(self._follow(self.tracker.finish(), is_last=True))
        if not records and self.sources.window.now.elapsed_s > self._progress.elapsed_s:
            self.sources.close_window()
            if self.sources.pending or self._faults:
                records.append(self._record(self.tracker.wait()))
        return changes + records

    def notice_changes(self) -> list[CycleRecord]:
        """A record, if a sensor has failed or recovered or a setting is new, to say so at once."""
        screening = self._screening
        if self.guard.is_past_wrong:
            self._distrust_the_past()
        elif not self._has_new_settings and (
            screening.events == self._faults and self.guard.fault == self._current_fault
        ):
            return []
        if screening.is_current_faulty != self._is_current_faulty:
            self.sources.drop_window()
            self.tracker.lose_count()
        self._faults, self._is_current_faulty = screening.events, screening.is_current_faulty
        self._current_fault, self._has_new_settings = self.guard.fault, False
        return [self._record(self.tracker.wait())]

    def _notice_replacement(self) -> None:
        stated = self._options.replaced
        if stated is not None and str(stated) != self._progress.replaced:
            if self._options.replaced_day(self.sources.window.now) is not None:
                self._progress.replaced = str(stated)
                self.sources.losses.forget()
                if self._is_current_faulty:
                    self._screening.forget()

    def _distrust_the_past(self) -> None:
        """The current so far has proved wrong. The next record withdraws what it measured."""
        self.guard.is_past_wrong = False
        self.tracker.lose_count()
        old, progress = self.sources, self._progress
        self.sources = Sources(self._options, self._knowledge, self.usage)
        old.drop_window()
        self.sources.window = old.window
        self._screening.forget()
        self._recorder.discard()
        progress.retractions += 1
        progress.capacity_ah, progress.capacity_std = 0.0, 1.0

    def _follow(
        self, events: Iterable[SampleRun | Charge | Cycle | Wait], is_last: bool = False
    ) -> Iterator[CycleRecord]:
        for event in events:
            if isinstance(event, SampleRun):
                self._gather(event)
                self._extend_curves(event)
            elif isinstance(event, Charge):
                self._read_charge(event)
            elif isinstance(event, Cycle):
                yield self._record_cycle(event, is_last)
            else:
                yield self._record(event)

    def _cells_v(self, samples: Samples, count: int) -> Array:
        """Samples × cells. A pack that has reported its cells is not taken for one cell again."""
        if samples.cell_voltages_v is not None:
            return samples.cell_voltages_v
        if count > 1:
            return np.full((len(samples), count), np.nan)
        return samples.voltage_v[:, None] / self._options.series_cells

    def _gather(self, run: SampleRun) -> None:
        samples, progress, sources = run.samples, self._progress, self.sources
        cells_v = np.ascontiguousarray(self._cells_v(samples, sources.window.cells), np.float64)
        block, limits = np.empty((10, len(samples))), sources.limits
        # The rows that `lifetime` lists. The window reads the first six.
        columns = (
            samples.time_s,
            samples.current_a * self._options.current_gain - self.tracker.offset_a,
            run.step_ah,
            samples.soc,
            samples.temperature_c,
            run.after_gap,
            samples.voltage_v,
            None,
            limits and limits.empty_v - limits.empty_std_v,
        )
        for row, column in zip(block, columns, strict=False):
            row[:] = np.nan if column is None else column
        sources.gather(block, cells_v + np.nan if self._is_current_faulty else cells_v, samples)
        if self._knowledge.keeps_lifetime:
            _extremes_v(cells_v, block[7], block[9])
            self.usage.add(block)
        else:
            self.usage.add_to_means(block)
        if self._knowledge.records_curves:
            time_s, current_a, step_ah, _, temperature_c, after_gap = block[:6]
            self._recorder.add(time_s, current_a, step_ah, temperature_c, after_gap, cells_v)
        if progress.board_start_cycles is None and samples.board_cycles is not None:
            if len(counts := samples.board_cycles[samples.board_cycles >= 0]):
                progress.board_start_cycles = max(float(counts[0]) - progress.age_cycles, 0.0)

    def _extend_curves(self, run: SampleRun) -> None:
        if run.began >= 0 and self.curves.in_use:
            self.curves.reset()
        rows = slice(max(run.began, 0), None)
        if not run.step_ah[rows].max() > 0:
            return
        samples = run.samples[rows]
        cells_v = self._cells_v(samples, len(self.curves.bins_ah))
        if cells_v.shape[1] != len(self.curves.bins_ah):
            self.curves = IncrementalCapacity(cells_v.shape[1])
        current_a = samples.current_a * self._options.current_gain - self.tracker.offset_a
        self.curves.update(cells_v, run.step_ah[rows], current_a)

    def _read_charge(self, charge: Charge) -> None:
        progress, curves, sources = self._progress, self.curves, self.sources
        sources.end_charge(charge)
        progress.charges_in_a_row += 1
        if progress.charges_in_a_row > _MOST_PARTS_OF_A_CHARGE:  # the discharges are not logged
            progress.unaged_ah += charge.charge_ah
        shares = sources.voltage.cells.shares()
        is_known = shares is not None and len(shares) == len(curves.bins_ah)
        cell = int(np.argmin(shares)) if shares is not None and is_known else 0
        if (curve_ah := float(curves.bins_ah[cell].sum())) > 0:
            curve, model = ic_curve.charge_curve(curves, cell), self._knowledge.partial_charge
            sources.add(ic_curve.measure(curve, model, sources.rated_ah or 1.0, sources.window.now))
            if curve_ah > progress.curve_ah:
                progress.curve_ah, self._curve = curve_ah, curve
                self._unread_charge = curves, cell
                self.curves = IncrementalCapacity(len(curves.bins_ah))
        self.curves.reset()

    def _find_ic_values(self) -> None:
        """Of the cycle's largest charge. It is put off, since only full cycles use them."""
        if self._unread_charge:
            (curves, cell), self._unread_charge = self._unread_charge, None
            found = curves.features(cell)
            self._progress.ic_values = (
                found.peak_v,
                found.peak_ah_per_v,
                float(curves.held_ah[cell]),
            )

    def _record_cycle(self, cycle: Cycle, is_last: bool) -> CycleRecord:
        progress = self._progress
        self.sources.memory.usual_step_s = self.tracker.usual_step_s
        self.sources.end_cycle(cycle, is_last)
        self.usage.end_cycle(cycle.swing_ah)
        # A cycler that logs only some cycles has run the others too.
        skipped = max(cycle.cycle - progress.last_cycle - 1, 0)
        progress.age_cycles += skipped + cycle.complete
        progress.unaged_ah += 0 if cycle.complete else cycle.discharge_ah
        progress.charges_in_a_row *= not cycle.discharge_ah and not cycle.labelled
        record = self._record(cycle)
        if cycle.complete:
            self._find_ic_values()
            found = zip(IC_CHANNELS, progress.ic_values, strict=False)
            record.channels.update({name: value for name, value in found if math.isfinite(value)})
        progress.last_cycle, progress.curve_ah, progress.ic_values = cycle.cycle, 0.0, ()
        self._curve = self._unread_charge = None
        return record

    def _best(self, measurements: list[Measurement]) -> Measurement | None:
        usable = [m for m in measurements if m.capacity_ah and m.relative_std <= MAX_STD]
        if self.sources.gauge.verdict in (None, COUNTS):
            usable = [measurement for measurement in usable if measurement.source != GAUGE]
        best, progress = min(usable, key=lambda m: m.relative_std, default=None), self._progress
        if best and best.capacity_ah:
            progress.first_capacity_ah = progress.first_capacity_ah or best.capacity_ah
            progress.capacity_std *= 1.1  # so that a newer and rougher one takes over in time
            if best.relative_std <= progress.capacity_std:
                progress.capacity_ah, progress.capacity_std = best.capacity_ah, best.relative_std
        return best

    def _record(self, event: Cycle | Wait) -> CycleRecord:
        progress, sources = self._progress, self.sources
        measurements, fit, sources.pending, sources.fit = sources.pending, sources.fit, [], None
        best = self._best(measurements)
        if whole_ah := progress.capacity_ah or sources.rated_ah:
            progress.age_cycles += progress.unaged_ah / whole_ah
            progress.unaged_ah = 0.0
        self.usage.age((event.elapsed_s - progress.elapsed_s) / 86400)
        progress.elapsed_s, channels = event.elapsed_s, self.usage.means(whole_ah)
        if best and best.capacity_ah:
            channels.update(fade_channels(self._vmd, best.capacity_ah, progress.first_capacity_ah))
        cycle = event if isinstance(event, Cycle) else None
        return CycleRecord(
            event.cycle,
            cycle.discharge_ah if cycle else None,
            cycle.charge_ah if cycle else None,
            bool(cycle and cycle.complete),
            progress.age_cycles,
            best.capacity_ah if best else None,
            best.capacity_error_ah if best else None,
            event.elapsed_s,
            channels,
            sources.voltage.cells.shares(),
            self._curve if cycle else None,
            event.samples_seen,
            self.findings(),
            cycle.flaw if cycle and cycle.discharge_ah and not best else None,
            tuple(measurements),
            fit,
            curves=self._recorder.end_cycle() if cycle else (),
        )

    def findings(self) -> Findings:
        now, progress = self.sources.window.now, self._progress
        found, faults = self.sources.findings(now), list(self._faults)
        # A sensor that the screening saw fail has a date, and was right until then.
        current_fault = None if self._is_current_faulty else self._current_fault
        if current_fault:
            message = f"{current_fault[0].upper()}{current_fault[1:]}."
            faults.append(Event.at(now.on_day(0), "current_sensor", message))
        typical = self.usage.discharges.typical() if self._knowledge.keeps_lifetime else None
        return Findings(
            **{**found, "events": (*faults, *found["events"])},
            current_fault=current_fault,
            spread_v=typical.spread_v if typical and typical.spread_v > 0 else None,
            resistances_ohm=self.usage.lifetime.resistance_ohm.points,
            has_temperature=bool(self.usage.hours_at_temperature.any()),
            now=now,
            board_start_cycles=progress.board_start_cycles,
            retractions=progress.retractions,
        )

    def snapshot(self) -> dict[str, Any]:
        """All but `points`."""
        self._find_ic_values()
        return {
            "tracker": self.tracker.snapshot(),
            "curves": self.curves.snapshot(),
            "recorder": self._recorder.snapshot(),
            "vmd": self._vmd.snapshot(),
            "guard": self.guard.snapshot(),
            "screening": self._screening.snapshot(),
            "sources": self.sources.snapshot(),
            "usage": self.usage.snapshot(),
            "progress": asdict(self._progress),
        }

    def restore(self, snapshot: dict[str, Any], points: Array) -> None:
        self.tracker.restore(snapshot["tracker"])
        self.curves = IncrementalCapacity.from_snapshot(snapshot["curves"])
        self._recorder = CurveRecorder.from_snapshot(snapshot.get("recorder"))
        self._vmd.restore(snapshot["vmd"])
        self._screening.restore(snapshot["screening"])
        self._faults = self._screening.events
        self.guard.restore(snapshot["guard"])
        self._current_fault = snapshot["guard"].get("judged", [None])[-1]
        self._is_current_faulty = self._screening.is_current_faulty
        self.usage.restore(snapshot["usage"])
        self._progress, self._unread_charge = _Progress(**snapshot["progress"]), None
        self._has_new_settings = self.sources.restore(snapshot["sources"], points)
        if self._has_new_settings:
            self._screening.forget()
        self._notice_replacement()
