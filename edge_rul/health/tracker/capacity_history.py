"""Follows a pack's records, and runs the tracker on the measurements in them."""

from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.event import Moment
from edge_rul.health.measurement import EARLIER_RELEASE, Explanation, Measurement
from edge_rul.health.records import CycleRecord, Findings, PackOptions
from edge_rul.health.tracker.assessment import Assessment, assess
from edge_rul.health.tracker.constants import ERRORS
from edge_rul.health.tracker.measurement_log import MeasurementLog

_WITHDRAWN = "the current that it was measured with proved wrong"
_OF_OLD_CELLS = "it measured the cells that have since been replaced"
_BEFORE_STEP = "it was made before the step in capacity"


class TrackedPoint(NamedTuple):
    """A measurement less its bias, at the middle of its time, and the tracker's capacity then."""

    day: float
    capacity_ah: float
    std_ah: float
    tracked_ah: float
    measurements: int


def measurements_of(record: CycleRecord) -> tuple[Measurement, ...]:
    if record.measurements is not None or not record.capacity_ah:
        return record.measurements or ()
    moment = Moment(0.0, record.elapsed_s or 0.0)
    noise_std = max(
        (record.capacity_error_ah or 0) / record.capacity_ah, ERRORS.least_earlier_noise_std
    )
    bias = {"earlier_count": ERRORS.earlier_count_std}
    if not record.complete:
        bias = {"earlier_fit": ERRORS.earlier_fit_std}
    return (Measurement(EARLIER_RELEASE, moment, moment, record.capacity_ah, noise_std, bias),)


class CapacityHistory:
    """Arrays have one value per record."""

    def __init__(self, pack: PackOptions) -> None:
        self._pack, self._findings, self._log = pack, Findings(), MeasurementLog()
        self._days, self._cycles = array("d"), array("d")
        self._by_cycler = self._earlier = self._first_trusted_row = 0
        self._c_rate = 0.0
        self._found: Assessment | None = None

    def add(self, record: CycleRecord) -> None:
        findings, row = record.findings or self._findings, len(self._days)
        if findings.retractions > self._findings.retractions:
            self._log, self._first_trusted_row = MeasurementLog(), row
            self._by_cycler = self._earlier = 0
        self._findings, self._found = findings, None
        self._days.append((record.elapsed_s or 0.0) / 86400)
        self._c_rate = record.channels.get("discharge_c_rate", self._c_rate)
        self._cycles.append(record.age_cycles)
        for measurement in measurements_of(record):
            if measurement.capacity_ah:
                self._by_cycler += not measurement.biases
                self._earlier += measurement.source == EARLIER_RELEASE
                began, ended = map(self._cycles_at, (measurement.began, measurement.ended))
                self._log.add(measurement, row, (began, ended))

    def _cycles_at(self, moment: Moment) -> float:
        return self._cycles[
            min(bisect_left(self._days, moment.elapsed_s / 86400), len(self._days) - 1)
        ]

    def days(self) -> Array:
        return np.array(self._days)

    def assessment(self) -> Assessment | None:
        """None where the records' own capacities stand: a cycler's, or an earlier release's."""
        new = len(self._log) - self._earlier
        stands = 2 * self._by_cycler > new or not new
        if not self._days or (stands and self._pack.replaced is None and len(self._log)):
            return None
        if self._found is None:
            findings = self._findings
            if not findings.now.elapsed_s:  # an earlier release kept no clock with its findings
                findings = replace(findings, now=Moment(0.0, 86400 * self._days[-1]))
            self._found = assess(
                self._log.entries, findings, self._pack, self._cycles[-1], self._c_rate
            )
        return self._found

    def _used(self) -> Array:
        """For each entry of the log."""
        found = self.assessment()
        if found is None:
            return np.ones(len(self._log.entries), bool)
        return np.array([reason is None for reason in found.reasons], bool)

    def _reason(self, number: int) -> str | None:
        """Why that entry is no part of today's capacity. One before a step is still history."""
        if (found := self.assessment()) is None:
            return None
        day, reason = self._log.entries[number].day, found.reasons[number]
        if reason is None and found.replaced_day is not None and day < found.replaced_day:
            return _OF_OLD_CELLS
        if reason is None and found.step_day is not None and day < found.step_day:
            return _BEFORE_STEP
        return reason

    def corrected(self) -> tuple[Array, Array]:
        """Each record's used measurements less their biases, as one capacity and its error."""
        found, (rows, entries, log_ah, noise_std) = self.assessment(), self._log.columns()
        assert found is not None
        weights = self._used()[entries] / (noise_std**2 + found.bias_std[entries] ** 2)
        totals = np.bincount(rows, weights, len(self._days)).astype(float)
        totals[totals == 0] = np.nan
        sums = np.bincount(rows, weights * (log_ah - found.bias[entries]), len(self._days))
        capacity_ah = np.exp(sums / totals)
        return capacity_ah, capacity_ah / np.sqrt(totals)

    def points(self) -> tuple[TrackedPoint, ...]:
        """For a chart, in the order of time. Empty where the records' own capacities stand."""
        found = self.assessment()
        if found is None or found.tracked_ah is None:
            return ()
        points = []
        for number in np.flatnonzero(self._used() & ~np.isnan(found.tracked_ah)):
            entry = self._log.entries[number]
            own_ah = float(np.exp(entry.log_ah - found.bias[number]))
            std_ah = own_ah * float(np.hypot(entry.noise_std, found.bias_std[number]))
            tracked_ah = float(found.tracked_ah[number])
            points.append(TrackedPoint(entry.day, own_ah, std_ah, tracked_ah, entry.count))
        return tuple(sorted(points))

    def rows_after(self, day: float) -> Array:
        """Whether all of a record's measurements were made after that day."""
        rows, entries, *_ = self._log.columns()
        is_before = np.array([entry.day < day for entry in self._log.entries], bool)
        after: Array = np.bincount(rows, (is_before & self._used())[entries], len(self._days)) == 0
        return after

    def evidence(self) -> list[str]:
        """The sources of the measurements that today's capacity rests on."""
        entries = enumerate(self._log.entries)
        sources = dict.fromkeys(e.source for number, e in entries if not self._reason(number))
        return [] if list(sources) == [EARLIER_RELEASE] else list(sources)

    def measured_days_ago(self) -> float | None:
        entries = zip(self._log.entries, self._used(), strict=True)
        ended_s = max((entry.last.elapsed_s for entry, used in entries if used), default=None)
        return None if ended_s is None else round(max(self._days[-1] - ended_s / 86400, 0.0), 2)

    def explain(self, records: Iterable[CycleRecord]) -> Iterator[Explanation]:
        """`records` are those that were added."""
        found, entries = self.assessment(), iter(self._log.columns()[1])
        for row, record in enumerate(records):
            for own in measurements_of(record):
                reason, corrected_ah = own.reason, None
                if own.capacity_ah and row < self._first_trusted_row:
                    reason = _WITHDRAWN
                elif own.capacity_ah:
                    entry = next(entries)
                    reason = self._reason(entry)
                    bias = found.bias[entry] if found else 0.0
                    corrected_ah = None if reason else own.capacity_ah * float(np.exp(-bias))
                yield Explanation(
                    own.ended.iso,
                    round(own.ended.elapsed_s / 86400, 3),
                    own.source,
                    own.capacity_ah,
                    own.capacity_error_ah,
                    corrected_ah,
                    reason is None,
                    reason,
                )
