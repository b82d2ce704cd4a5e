"""Samples in, one record per cycle out. Training, `predict` and the monitor all run this."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.cycles.tracker import Charge, Cycle, CycleTracker, Stretch
from edge_rul.features.decomposition import IncrementalVmd
from edge_rul.features.incremental_capacity import IncrementalCapacity
from edge_rul.health.capacity import CapacityFilter, SocCapacity
from edge_rul.health.fade_modes import fade_channels
from edge_rul.health.partial_charge import GRID_V, ChargeCurve, PartialChargeModel
from edge_rul.health.records import CycleRecord, PackOptions
from edge_rul.health.series_cells import updated_shares
from edge_rul.history import IC_CHANNELS
from edge_rul.samples import Samples


@dataclass
class _Progress:
    """What has gathered since the last record, and the age so far."""

    age_cycles: float = 0.0
    last_cycle: int = 0
    unaged_ah: float = 0.0  # discharged while no capacity was known to divide it by
    first_capacity_ah: float = 0.0
    measured: bool = False
    curve_ah: float = 0.0
    ic_values: tuple[float, ...] = ()


class FeatureExtractor:
    """Follows one cell or pack in constant memory.

    Args:
        model: Reads capacity from partial charges, in units of `reference_ah`.
    """

    def __init__(
        self,
        options: PackOptions | None = None,
        model: PartialChargeModel | None = None,
        reference_ah: float | None = None,
    ) -> None:
        self._options = options or PackOptions()
        self._model = model or PartialChargeModel()
        self._reference_ah = reference_ah or 1.0
        self.tracker = CycleTracker(self._options.max_gap_s, self._options.current_gain)
        self.curves = IncrementalCapacity()
        self._vmd = IncrementalVmd()
        self._by_soc = SocCapacity()
        self._filter = CapacityFilter()
        self._progress = _Progress(age_cycles=self._options.age_cycles)
        self._shares: Array | None = None
        self._curve: ChargeCurve | None = None

    def feed(self, samples: Samples) -> list[CycleRecord]:
        return list(self._follow(self.tracker.feed(samples)))

    def finish(self) -> list[CycleRecord]:
        """Closes the cycle under way, at the end of a log."""
        return list(self._follow(self.tracker.finish()))

    def _follow(self, events: Iterable[Stretch | Charge | Cycle]) -> Iterator[CycleRecord]:
        for event in events:
            if isinstance(event, Stretch):
                self._extend_curves(event)
            elif isinstance(event, Charge):
                self._read_charge(event)
            else:
                yield self._record(event)

    def _extend_curves(self, stretch: Stretch) -> None:
        samples = stretch.samples
        cells_v = samples.cell_voltages_v
        if stretch.restart and self.curves.in_use:
            self.curves.reset()
        if not stretch.step_ah.max() > 0:
            return
        count = len(self.curves.bins_ah)
        if cells_v is None:
            cells_v = samples.voltage_v[:, None] / self._options.series_cells
            cells_v = cells_v if count == 1 else np.full((len(samples), count), np.nan)
        elif cells_v.shape[1] != count:
            self.curves = IncrementalCapacity(cells_v.shape[1])
        current_a = samples.current_a * self._options.current_gain - self.tracker.offset_a
        self.curves.update(cells_v, stretch.step_ah, current_a)

    def _read_charge(self, charge: Charge) -> None:
        progress, curves = self._progress, self.curves
        progress.measured |= self._by_soc.add(charge.charge_ah, charge.soc_gain)
        self._shares = updated_shares(self._shares, curves)
        cell = 0
        if self._shares is not None and len(self._shares) == len(curves.bins_ah):
            cell = int(self._shares.argmin())
        if (curve_ah := float(curves.bins_ah[cell].sum())) > 0:
            first_v, highest_v = (span[cell] for span in curves.span_v)
            crossed = (GRID_V[:-1] >= first_v) & (GRID_V[1:] <= highest_v - 0.01)
            bins_ah = np.where(crossed, curves.window_charge_ah(GRID_V, cell), np.nan)
            curve = ChargeCurve(bins_ah.astype(np.float32), float(curves.steady_current_a[cell]))
            if estimate := self._model.estimate_ah(curve, self._reference_ah):
                self._filter.update(*estimate)
                progress.measured = True
            if curve_ah > progress.curve_ah:
                found = curves.features(cell)
                progress.ic_values = found.peak_v, found.peak_ah_per_v, float(curves.held_ah[cell])
                progress.curve_ah, self._curve = curve_ah, curve
        curves.reset()

    def _record(self, cycle: Cycle) -> CycleRecord:
        progress = self._progress
        if cycle.complete:
            self._filter.reset(cycle.swing_ah)
        by_soc = None if cycle.complete else self._by_soc.estimate_ah()
        capacity_ah, error_ah = self._filter.fused_ah(by_soc)
        # A cycler that logs only some cycles has run the others too.
        aged = max(cycle.cycle - progress.last_cycle - 1, 0) + float(cycle.complete)
        progress.unaged_ah += 0 if cycle.complete else cycle.discharge_ah
        if whole_ah := (self._options.rated_ah if math.isnan(capacity_ah) else capacity_ah):
            aged += progress.unaged_ah / whole_ah
            progress.unaged_ah = 0.0
        self._filter.age(aged)
        self._by_soc.age(aged)
        measured = (cycle.complete or progress.measured) and aged > 0
        channels = {}
        if measured:
            progress.first_capacity_ah = progress.first_capacity_ah or capacity_ah
            channels = fade_channels(self._vmd, capacity_ah, progress.first_capacity_ah)
        if cycle.complete:
            found = zip(IC_CHANNELS, progress.ic_values, strict=False)
            channels.update({name: value for name, value in found if math.isfinite(value)})
        record = CycleRecord(
            cycle.cycle,
            cycle.discharge_ah,
            cycle.charge_ah,
            cycle.complete,
            progress.age_cycles + aged,
            capacity_ah if measured else None,
            error_ah if measured else None,
            cycle.elapsed_s,
            channels,
            self._shares,
            self._curve,
            cycle.samples_seen,
        )
        self._progress = _Progress(
            record.age_cycles, cycle.cycle, progress.unaged_ah, progress.first_capacity_ah
        )
        self._curve = None
        return record

    def snapshot(self) -> dict[str, Any]:
        return {
            "tracker": self.tracker.snapshot(),
            "curves": self.curves.snapshot(),
            "vmd": self._vmd.snapshot(),
            "by_soc": asdict(self._by_soc),
            "filter": asdict(self._filter),
            "progress": asdict(self._progress),
            "shares": None if self._shares is None else self._shares.tolist(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.tracker.restore(snapshot["tracker"])
        self.curves = IncrementalCapacity.from_snapshot(snapshot["curves"])
        self._vmd.restore(snapshot["vmd"])
        self._by_soc = SocCapacity(**snapshot["by_soc"])
        self._filter = CapacityFilter(**snapshot["filter"])
        self._progress = _Progress(**snapshot["progress"])
        self._shares = None if snapshot["shares"] is None else np.array(snapshot["shares"])
