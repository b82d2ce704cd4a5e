"""Samples in, one record per cycle out. Training, `predict` and the monitor all run this."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.cycles.tracker import Charge, Cycle, CycleTracker, Stretch, Wait
from edge_rul.features.decomposition import IncrementalVmd
from edge_rul.features.incremental_capacity import IncrementalCapacity
from edge_rul.health.capacity import CapacityEstimator
from edge_rul.health.fade_modes import fade_channels
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.partial_charge import GRID_V, ChargeCurve
from edge_rul.health.points import REFERENCE_C, Points
from edge_rul.health.records import CycleRecord, Findings, PackOptions
from edge_rul.health.usage import Usage
from edge_rul.history import IC_CHANNELS, chemistry_of
from edge_rul.samples import Samples

# Of a full cycle: on a cycler, and behind a BMS with its cheaper sensor and looser limits.
_CYCLER_ERROR, _PACK_ERROR, _RARE_ERROR = 0.003, 0.01, 0.02
_RARE_REACH = 0.975  # of the weakest cell's capacity; the filter learns each pack's own
_HEAVY_LOAD_C = 0.4
_FIRST_WINDOW_POINTS = 250


@dataclass
class _Tally:
    """The age so far, and what has gathered since the last record."""

    age_cycles: float = 0.0
    last_cycle: int = 0
    unaged_ah: float = 0.0  # discharged while no capacity was known to divide it by
    first_capacity_ah: float = 0.0
    measured: bool = False
    curve_ah: float = 0.0
    ic_values: tuple[float, ...] = ()
    elapsed_s: float = 0.0
    board_start_cycles: float | None = None
    only_full_cycles: bool = False  # in the window of points so far
    partial_share: float = 0.0  # of the recent cycles
    steady_windows: int = 0  # in a row, of full cycles alone


class FeatureExtractor:
    """Follows one cell or pack in constant memory. Its clocks count from the first sample."""

    def __init__(
        self, options: PackOptions | None = None, knowledge: CellKnowledge | None = None
    ) -> None:
        self._options = options = options or PackOptions()
        self._knowledge = knowledge = knowledge or CellKnowledge()
        self.tracker = CycleTracker(options.max_gap_s, options.current_gain, options.series_cells)
        self.curves = IncrementalCapacity()
        self.usage, self.points = Usage(), Points(1)
        self.capacity = CapacityEstimator(
            options.rated_ah or knowledge.rated_ah,
            knowledge.curve_for(options),
            chemistry_of(options.chemistry),
            options.is_new,
        )
        self._vmd = IncrementalVmd()
        self._tally = _Tally()
        self._curve: ChargeCurve | None = None

    def feed(self, samples: Samples) -> list[CycleRecord]:
        return list(self._follow(self.tracker.feed(samples)))

    def finish(self) -> list[CycleRecord]:
        """Closes the window and the cycle under way, at the end of a log."""
        events = list(self.tracker.finish())
        if any(isinstance(event, Cycle) for event in events):
            self._close_window()
        return list(self._follow(events))

    def distrust_the_past(self) -> CycleRecord:
        """The current so far has proved wrong. The record withdraws what was measured with it."""
        self.points = Points(self.points.cells)
        self.capacity.retract()
        self._tally.measured = False
        return self._record(Wait(self._tally.last_cycle, self._tally.elapsed_s, 0), 0.0, None)

    def _follow(self, events: Iterable[Stretch | Charge | Cycle | Wait]) -> Iterator[CycleRecord]:
        for event in events:
            if isinstance(event, Stretch):
                self._gather(event)
                self._extend_curves(event)
            elif isinstance(event, Charge):
                self._read_charge(event)
            elif isinstance(event, Cycle):
                yield self._record_cycle(event)
            else:
                yield self._record(event, 0.0, self._estimated())

    def _cells_v(self, samples: Samples, count: int) -> Array:
        """Samples × cells. A pack that has reported its cells is not taken for one cell again."""
        if samples.cell_voltages_v is not None:
            return samples.cell_voltages_v
        if count > 1:
            return np.full((len(samples), count), np.nan)
        return samples.voltage_v[:, None] / self._options.series_cells

    def _gather(self, stretch: Stretch) -> None:
        samples, tally = stretch.samples, self._tally
        unknown = np.full(len(samples), np.nan)
        soc, temperature_c = (
            unknown if c is None else c for c in (samples.soc, samples.temperature_c)
        )
        current_a = samples.current_a * self._options.current_gain - self.tracker.offset_a
        block = np.array(
            [samples.time_s, current_a, stretch.step_ah, soc, temperature_c, stretch.after_gap],
            float,
        )
        cells_v = np.ascontiguousarray(self._cells_v(samples, self.points.cells), np.float64)
        if cells_v.shape[1] != self.points.cells:
            self.points = Points(cells_v.shape[1])
        start = 0
        while (start := self.points.gather(block, cells_v, start, self.capacity.rated_ah)) < len(
            soc
        ):
            self._close_window()
        self.usage.add(block)
        if samples.soc is not None:
            time_s, _, step_ah, soc, *_ = block
            self.capacity.gauge.watch(time_s, soc, step_ah, self.points.scale_ah)
        if samples.nominal_ah is not None and samples.nominal_ah[-1] > 0:
            self.capacity.set_nominal(float(samples.nominal_ah[-1]))
        if tally.board_start_cycles is None and samples.board_cycles is not None:
            if len(counts := samples.board_cycles[samples.board_cycles >= 0]):
                tally.board_start_cycles = max(float(counts[0]) - tally.age_cycles, 0.0)

    def _close_window(self) -> None:
        # Full cycles need no fit, and a laboratory has thousands of those. Series cells still need
        # comparing, but drift slowly, so that is done ever less often.
        tally = self._tally
        is_steady = tally.only_full_cycles and (self.points.cells == 1 or tally.partial_share < 0.1)
        tally.steady_windows = (tally.steady_windows + 1) * is_steady
        is_due = tally.steady_windows in (1, 2, 4, 8) or tally.steady_windows % 16 == 0
        if not is_steady or (self.points.cells > 1 and is_due):
            tally.measured |= self.capacity.window(self.points)
        self.points.clear()

    def _extend_curves(self, stretch: Stretch) -> None:
        if stretch.began >= 0 and self.curves.in_use:
            self.curves.reset()
        rows = slice(max(stretch.began, 0), None)
        if not stretch.step_ah[rows].max() > 0:
            return
        samples = stretch.samples[rows]
        cells_v = self._cells_v(samples, len(self.curves.bins_ah))
        if cells_v.shape[1] != len(self.curves.bins_ah):
            self.curves = IncrementalCapacity(cells_v.shape[1])
        current_a = samples.current_a * self._options.current_gain - self.tracker.offset_a
        self.curves.update(cells_v, stretch.step_ah[rows], current_a)

    def _read_charge(self, charge: Charge) -> None:
        tally, curves = self._tally, self.curves
        tally.measured |= self.capacity.charge(charge.charge_ah, charge.soc_gain)
        shares = self.capacity.cells.shares()
        cell = (
            int(shares.argmin()) if shares is not None and len(shares) == len(curves.bins_ah) else 0
        )
        if (curve_ah := float(curves.bins_ah[cell].sum())) > 0:
            first_v, highest_v = (span[cell] for span in curves.span_v)
            crossed = (GRID_V[:-1] >= first_v) & (GRID_V[1:] <= highest_v - 0.01)
            bins_ah = np.where(crossed, curves.window_charge_ah(GRID_V, cell), np.nan)
            curve = ChargeCurve(bins_ah.astype(np.float32), float(curves.steady_current_a[cell]))
            reference_ah = self.capacity.rated_ah or 1.0
            if estimate := self._knowledge.partial_charge.estimate_ah(curve, reference_ah):
                self.capacity.stretch(*estimate)
                tally.measured = True
            if curve_ah > tally.curve_ah:
                found = curves.features(cell)
                tally.ic_values = found.peak_v, found.peak_ah_per_v, float(curves.held_ah[cell])
                tally.curve_ah, self._curve = curve_ah, curve
        curves.reset()

    def _estimated(self) -> tuple[float, float] | None:
        """The capacity, if anything has told of it since the last record."""
        measured, self._tally.measured = self._tally.measured, False
        return self.capacity.known_ah if measured else None

    def _full_cycle(self, cycle: Cycle) -> tuple[float, float]:
        self._tally.measured = False
        is_pack = self.points.cells > 1 or self._options.series_cells > 1
        is_pack |= self.capacity.is_undivided
        error = _PACK_ERROR if is_pack and not cycle.labelled else _CYCLER_ERROR
        if cycle.labelled:  # a test's conditions are part of what it measures
            return self.capacity.full_cycle(cycle.swing_ah, error)
        temperature_c, current_a, load = self.usage.discharge_conditions()
        cold = 0.0 if temperature_c is None else max(REFERENCE_C - temperature_c, 0) / 10
        cutoff = is_pack * min(current_a / cycle.swing_ah / _HEAVY_LOAD_C, 1)
        load *= abs(load) > 0.05
        is_rare = self._tally.partial_share > 0.5
        if not (is_pack and is_rare and self.capacity.has_fitted):
            return self.capacity.full_cycle(cycle.swing_ah, error, cold, load, cutoff)
        # Cells that seldom meet an end have drifted apart, and the first to empty ends the cycle.
        # So it is one witness among others: taken alone, it would look like a sudden loss.
        alone = self.capacity.full_cycle(
            cycle.swing_ah / _RARE_REACH, _RARE_ERROR, cold, load, 1.5, is_rare=True
        )
        return self.capacity.known_ah or alone

    def _record_cycle(self, cycle: Cycle) -> CycleRecord:
        tally = self._tally
        tally.only_full_cycles = cycle.complete
        weight = max(1 / (max(cycle.cycle, 1) + 1), 0.1)  # at first a plain mean
        tally.partial_share += weight * ((not cycle.complete) - tally.partial_share)
        if not self.capacity.has_fitted and len(self.points.window) >= _FIRST_WINDOW_POINTS:
            self._close_window()  # so that a first answer does not wait for a whole window
        known_ah = self._full_cycle(cycle) if cycle.complete else self._estimated()
        # A cycler that logs only some cycles has run the others too.
        aged = max(cycle.cycle - tally.last_cycle - 1, 0) + float(cycle.complete)
        tally.unaged_ah += 0 if cycle.complete else cycle.discharge_ah
        if whole_ah := self._whole_ah():
            aged += tally.unaged_ah / whole_ah
            tally.unaged_ah = 0.0
        self.usage.end_cycle(cycle.swing_ah)
        record = self._record(cycle, aged, known_ah)
        if cycle.complete:
            found = zip(IC_CHANNELS, tally.ic_values, strict=False)
            record.channels.update({name: value for name, value in found if math.isfinite(value)})
        tally.last_cycle, tally.curve_ah, tally.ic_values, self._curve = cycle.cycle, 0.0, (), None
        return record

    def _whole_ah(self) -> float | None:
        known_ah = self.capacity.known_ah
        return known_ah[0] if known_ah else self.capacity.rated_ah

    def _record(
        self, event: Cycle | Wait, aged: float, known_ah: tuple[float, float] | None
    ) -> CycleRecord:
        tally, days = self._tally, (event.elapsed_s - self._tally.elapsed_s) / 86400
        tally.age_cycles, tally.elapsed_s = tally.age_cycles + aged, event.elapsed_s
        self.capacity.age(aged, days)
        self.usage.age(days)
        channels = self.usage.means(self._whole_ah())
        if known_ah:
            tally.first_capacity_ah = tally.first_capacity_ah or known_ah[0]
            channels.update(fade_channels(self._vmd, known_ah[0], tally.first_capacity_ah))
        cycle = event if isinstance(event, Cycle) else None
        return CycleRecord(
            event.cycle,
            cycle.discharge_ah if cycle else None,
            cycle.charge_ah if cycle else None,
            bool(cycle and cycle.complete),
            tally.age_cycles,
            known_ah and known_ah[0],
            known_ah and known_ah[1],
            event.elapsed_s,
            channels,
            self.capacity.cells.shares(),
            self._curve if cycle else None,
            event.samples_seen,
            self.findings(),
            cycle.flaw if cycle and cycle.discharge_ah and not known_ah else None,
        )

    def findings(self) -> Findings:
        return Findings(
            **self.capacity.findings(),
            **self.capacity.cells.findings(*self.points.resistances_ohm()),
            board_start_cycles=self._tally.board_start_cycles,
        )

    def snapshot(self) -> dict[str, Any]:
        """All but `points.window`."""
        return {
            "tracker": self.tracker.snapshot(),
            "curves": self.curves.snapshot(),
            "vmd": self._vmd.snapshot(),
            "capacity": self.capacity.snapshot(),
            "points": self.points.snapshot(),
            "usage": self.usage.snapshot(),
            "tally": asdict(self._tally),
        }

    def restore(self, snapshot: dict[str, Any], window: Array) -> None:
        self.tracker.restore(snapshot["tracker"])
        self.curves = IncrementalCapacity.from_snapshot(snapshot["curves"])
        self._vmd.restore(snapshot["vmd"])
        self.capacity.restore(snapshot["capacity"])
        self.points = Points.from_snapshot(snapshot["points"], window)
        self.usage.restore(snapshot["usage"])
        self._tally = _Tally(**snapshot["tally"])
