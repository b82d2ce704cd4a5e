"""The one cycle tracker, for files and live readings alike."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from calibrate import OffsetEstimator
from edge_rul.arrays import Array
from edge_rul.cycles import counting
from edge_rul.cycles.ends import (
    FULL_SWING,
    MOST_UNSEEN,
    CellLimits,
    judge_ends,
    left_over,
    missed_by_charge,
    unseen_at_top,
)
from edge_rul.samples import Samples

_BLOCK_SAMPLES = 16384
_RECENT_CYCLES = 20
_STEADY_PEAK = 2.0  # over the mean current
_AT_TOP = 0.01  # of the discharge
_SURELY_EMPTY = 0.66  # voltage plunges down here, so where the last sample falls is chance


@dataclass(frozen=True)
class SampleRun:
    """Samples between two events. A charge can only have begun at `began`, unless that is -1."""

    samples: Samples
    step_ah: Array
    after_gap: Array
    began: int


@dataclass(frozen=True)
class Wait:
    """A week in which no cycle ended. `cycle` is the last that did."""

    cycle: int
    elapsed_s: float
    samples_seen: int


@dataclass(frozen=True)
class Charge:
    """An unbroken charge, and the SOC that the BMS says it gained (NaN if it does not say).

    Attributes:
        missed: If it ran from empty to full, the fraction that it left out at the ends.
        span_v: Its first voltage, and its highest.
    """

    charge_ah: float
    soc_gain: float
    missed: float | None = None
    span_v: tuple[float, float] = (math.nan, math.nan)


@dataclass(frozen=True)
class Cycle:
    """A charge and the discharge after it.

    Attributes:
        swing_ah: The net charge from top to bottom.
        top_v, low_v, unloaded_low_v: Of the fullest and the emptiest cell.
        discharge_s: The time under load.
        left_over: The fraction that it left above the lower limit that was given.
        unseen: The most that it may have begun short of full, if no charge led up to it.
    """

    cycle: int
    discharge_ah: float
    charge_ah: float
    complete: bool
    swing_ah: float
    elapsed_s: float
    samples_seen: int
    labelled: bool
    flaw: str | None
    top_v: float
    low_v: float
    unloaded_low_v: float
    discharge_s: float
    left_over: float = 0.0
    unseen: float = 0.0

    @property
    def mean_current_a(self) -> float:
        return 3600 * self.discharge_ah / self.discharge_s if self.discharge_s else 0.0


class Verdict(NamedTuple):
    """Whether a discharge ran from full to empty, its net charge, why not, and all that it drew."""

    complete: bool
    swing_ah: float
    flaw: str | None = None
    discharge_ah: float = 0.0
    left_over: float = 0.0
    unseen: float = 0.0


class CycleTracker:
    """Counts charge, corrects the sensor's offset and cuts cycles, in constant memory.

    Args:
        max_gap_s: The longest interval to count charge over. By default an hour for a cycler's
            log, and otherwise two minutes or five usual intervals.
        current_gain: Multiplies the measured current.
        series_cells: Their count, where the samples do not have their voltages.
    """

    def __init__(
        self,
        max_gap_s: float | None = None,
        current_gain: float = 1.0,
        series_cells: int = 1,
        limits: CellLimits | None = None,
    ) -> None:
        self._cells, self._limits = series_cells, limits or CellLimits()
        self._reported_cells: int | None = None
        self._array = counting.new_state()
        self._state = counting.Counters.from_buffer(self._array.data)
        self._state.max_gap_s = self._max_gap_s = max_gap_s or 0.0
        self._gain = current_gain
        self._offset = OffsetEstimator()
        self._recent: deque[list[float]] = deque(maxlen=_RECENT_CYCLES)
        self._last_empty: list[float] | None = None
        self._was_empty = False
        self._cycle: int | None = None
        self._label_shift = self._samples_seen = 0
        # The verdict on a discharge that came before its cycle's charge.
        self._early: Verdict | None = None

    @property
    def offset_a(self) -> float:
        """The sensor's offset that is being subtracted."""
        return self._state.offset_a

    @property
    def usual_step_s(self) -> float:
        return float(self._state.usual_step_s)

    def wait(self) -> Wait:
        """The present moment, for a record that no cycle ends."""
        return Wait(self._cycle or 0, self._state.elapsed_s, self._samples_seen)

    def lose_count(self) -> None:
        """Charge has moved unseen, so the discharge under way measures nothing."""
        self._state.gap_since_top = self._state.has_gap = 1
        self._state.start_v = self._state.resumed_ah = np.nan

    def feed(self, samples: Samples) -> Iterator[SampleRun | Charge | Cycle | Wait]:
        """Yields what happens, in order. How the samples are chunked changes nothing."""
        for first in range(0, len(samples), _BLOCK_SAMPLES):
            part = samples[first : first + _BLOCK_SAMPLES]
            block = self._block(part)
            steps = np.empty((2, len(part)))
            start = 0
            while start < len(part):
                stop, event, began = counting.advance(self._array, block, start, steps)
                self._samples_seen += stop - start
                if stop > start:
                    step_ah, gaps = steps[:, start:stop]
                    yield SampleRun(part[start:stop], step_ah, gaps, max(began - start, -1))
                start = stop
                if event == counting.CHARGE_ENDED:
                    yield from self._end_charge()
                    if self._early and self._state.phase == counting.DISCHARGING:
                        yield from self._split_early()
                elif event == counting.TURNED:
                    yield from self._turn()
                elif event in (counting.NEW_LABEL, counting.RECHARGED):
                    yield from self._cut(even_if_idle=False)
                elif event == counting.LONG_WAIT:
                    yield self.wait()

    def finish(self) -> Iterator[Charge | Cycle]:
        """Closes the cycle under way, at the end of a log."""
        return self._cut(even_if_idle=self._cycle is None and not np.isnan(self._state.time_s))

    def _cut(self, even_if_idle: bool) -> Iterator[Charge | Cycle]:
        s = self._state
        if s.phase == counting.CHARGING:
            yield from self._end_charge()
        if s.charged_ah or s.discharged_ah or even_if_idle:
            yield self._close(s.charged_ah)
        s.label_seen = s.has_discharge = 0
        if s.phase == counting.DISCHARGING:
            s.top_ah = s.valley_ah = s.net_ah
            s.taper_a = s.top_soc = s.high_v = np.nan

    def _block(self, samples: Samples) -> Array:
        block = np.empty((counting.GAP + 1, len(samples)))
        block[counting.TIME] = samples.time_s
        block[counting.CURRENT] = samples.current_a * self._gain
        block[[counting.VOLTAGE, counting.LOW, counting.HIGH]] = samples.voltage_v
        if (cells_v := samples.cell_voltages_v) is not None:
            self._cells = self._reported_cells = cells_v.shape[1]
            counting.scale_extremes(block, np.ascontiguousarray(cells_v, np.float64))
        optional = (
            samples.soc,
            samples.cycle,
            samples.charged_ah,
            samples.discharged_ah,
            samples.after_gap,
        )
        for row, column in enumerate(optional, counting.SOC):
            block[row] = np.nan if column is None else column
        return block

    def _end_charge(self) -> Iterator[Charge]:
        s = self._state
        charge_ah, missed = s.top_ah - s.start_ah, missed_by_charge(s, self._cells, self._limits)
        span_v = s.start_v / self._cells, s.charge_high_v / self._cells
        yield Charge(charge_ah, s.top_soc - s.start_soc, missed, span_v)
        s.start_ah, s.start_soc = s.net_ah, s.valley_soc
        s.start_v, s.start_a, s.charge_high_v = s.voltage_v, s.current_a, np.nan

    def _turn(self) -> Iterator[Cycle]:
        s = self._state
        # A cycler's cycle may start with its discharge. Only a second charge in it is a new one.
        if s.has_discharge and (s.has_charge or not s.label_seen):
            yield self._close(s.valley_charged_ah)
            self._label_shift += bool(s.label_seen)
        elif s.has_discharge:
            self._early = self._judge()
            s.high_v = np.nan
        s.phase, s.has_charge, s.top_ah, s.gap_since_top = counting.CHARGING, 1, s.net_ah, 0

    def _split_early(self) -> Iterator[Cycle]:
        """A second discharge has begun under one cycle number, so the first is a cycle apart."""
        assert self._early is not None
        s, (complete, swing_ah, _, first_ah, *_) = self._state, self._early
        high_v, low_v, second_ah = s.high_v, s.low_v, s.discharged_ah - first_ah
        # The charge between them goes with the first, unless that only emptied a new cell.
        with_first = complete or swing_ah > 0.8 * s.charged_ah
        s.discharged_ah = first_ah
        yield self._close(s.charged_ah if with_first else 0.0)
        self._label_shift += 1
        s.discharged_ah, s.has_discharge, s.has_charge = second_ah, 1, not with_first
        s.high_v, s.low_v = high_v, low_v

    def _judge(self) -> Verdict:
        s = self._state
        swing_ah = s.top_ah - s.valley_ah if s.has_discharge else 0.0
        full = empty = False
        if swing_ah > 0:
            full, empty = judge_ends(s, self._cells, swing_ah, self._limits)
        is_first = not (self._recent or s.has_charge)
        unseen = self._unseen(swing_ah, full) if is_first or s.gap_since_top else 0.0
        is_unbroken = unseen <= MOST_UNSEEN
        if self._recent:
            high_v, low_v, taper_a = np.sort(self._recent, axis=0).T  # NaN sorts last
            quarter = len(self._recent) // 4
            empty = empty and s.low_v <= max(1.1 * low_v[quarter], _SURELY_EMPTY * s.high_v)
            # Never the highest alone, which may be one stray reading.
            full = full and s.high_v >= 0.98 * high_v[-1 - max(quarter, len(high_v) > 1)]
            full = full and not s.taper_a > max(3 * taper_a[quarter], 0.1 * s.peak_a)
        if swing_ah > 0 and s.low_v <= FULL_SWING * s.high_v:
            # A new cell's first voltage says nothing of where its charges will end.
            self._recent.append([0.0 if is_first else s.high_v, s.low_v, s.taper_a])
        self._balance(empty)
        self._was_empty = bool(empty)
        s.largest_swing_ah = max(0.99 * s.largest_swing_ah, swing_ah)
        flaws = {
            "the log has a gap": not is_unbroken and s.has_charge,
            "the discharge did not end empty": not empty,
            "no charge came before the discharge": not is_unbroken,
            "the discharge did not begin full": not (full or is_first or s.gap_since_top),
        }
        flaw = next((words for words, holds in flaws.items() if holds), None)
        left = left_over(s, self._cells, self._limits) if empty else 0.0
        return Verdict(flaw is None, swing_ah, flaw, s.discharged_ah, left, min(unseen, 1.0))

    def _unseen(self, swing_ah: float, was_charged_full: bool) -> float:
        """The most that a discharge began short of full, if the log starts or breaks at its top."""
        s = self._state
        if not abs(s.top_ah - s.resumed_ah) < _AT_TOP * swing_ah or 0 < s.top_soc < 0.6:
            return math.inf
        # A drive ends at a peak of its load, so both ends would be guesses. The fit reads those.
        is_steady = s.peak_a * s.discharge_s / 3600 < _STEADY_PEAK * swing_ah
        unseen = unseen_at_top(s, self._cells, swing_ah, self._limits) if is_steady else math.inf
        if s.has_charge and was_charged_full and self._was_empty:
            # Logs often leave out the rests. Then as much comes out as went in from empty.
            unseen = min(unseen, 2 * abs(s.valley_charged_ah / swing_ah - 1))
        return unseen

    def _balance(self, empty: bool) -> None:
        """From empty to empty, whatever charge the sensor has counted is its own error."""
        s = self._state
        if empty and self._last_empty and not s.has_gap:
            raw_ah, elapsed_s = self._last_empty
            rest_a = s.rest_as / s.rest_s if s.rest_s else None
            self._offset.add(s.valley_raw_ah - raw_ah, s.valley_elapsed_s - elapsed_s, rest_a)
            s.offset_a = self._offset.estimate_a(smallest_a=0.005 * s.peak_a)
        if empty or s.has_gap:
            self._last_empty = [s.valley_raw_ah, s.valley_elapsed_s] if empty else None
        s.rest_as = s.rest_s = s.has_gap = 0

    def _close(self, charge_ah: float) -> Cycle:
        s = self._state
        complete, swing_ah, flaw, _, left, unseen = self._early or self._judge()
        number = 1 if self._cycle is None else self._cycle + 1
        if s.label_seen:
            number = max(int(s.label) + self._label_shift, 0 if self._cycle is None else number)
            self._label_shift = number - int(s.label)
        cycle = Cycle(
            number,
            s.discharged_ah,
            float(charge_ah),
            complete,
            swing_ah,
            s.elapsed_s,
            self._samples_seen,
            bool(s.label_seen),
            flaw,
            s.high_v / self._cells,
            s.low_v / self._cells,
            s.unloaded_low_v / self._cells,
            s.discharge_s,
            left,
            unseen,
        )
        s.reported_s = s.elapsed_s
        self._cycle, self._early = number, None
        s.charged_ah -= charge_ah
        s.valley_charged_ah = s.discharged_ah = s.has_charge = s.has_discharge = 0
        if s.phase != counting.CHARGING:
            s.high_v = np.nan
        s.low_v, s.unloaded_low_v, s.tail_v, s.discharge_s = np.nan, np.nan, np.nan, 0
        s.peak_a *= 0.9
        return cycle

    def snapshot(self) -> dict[str, Any]:
        return {
            "counters": {name: getattr(self._state, name) for name in counting.STATE.names or ()},
            "offset": self._offset.snapshot(),
            "recent": list(self._recent),
            "last_empty": self._last_empty,
            "was_empty": self._was_empty,
            "cycle": self._cycle,
            "label_shift": self._label_shift,
            "early": self._early,
            "reported_cells": self._reported_cells,
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        for name, value in snapshot["counters"].items():
            setattr(self._state, name, value)
        self._state.max_gap_s = self._max_gap_s
        self._offset = OffsetEstimator(snapshot["offset"])
        self._recent = deque(snapshot["recent"], maxlen=_RECENT_CYCLES)
        self._last_empty = snapshot["last_empty"]
        self._was_empty = snapshot.get("was_empty", False)
        self._cycle = snapshot["cycle"]
        self._label_shift = snapshot["label_shift"]
        self._early = snapshot["early"] and Verdict(*snapshot["early"])
        self._reported_cells = snapshot.get("reported_cells")
        self._cells = self._reported_cells or self._cells


Stretch = SampleRun  # its released name
