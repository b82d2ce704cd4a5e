"""A bench session: the monitor on a scratch state, with a recording and checks of the link."""

import os
import statistics
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from tempfile import TemporaryDirectory

from calibrate import CalibrationError, fit_gain
from edge_rul.errors import EdgeRulError
from edge_rul.files.csv_output import write_csv
from edge_rul.forecast.estimate import Estimate
from edge_rul.health.cells import follow
from edge_rul.health.measurements.ocv import SOC, measured_curve
from edge_rul.health.records import PackOptions
from edge_rul.models.predict import ModelLike
from edge_rul.monitor.monitor import Monitor
from edge_rul.samples import Samples
from firmware_bridge import Reading, Status
from firmware_bridge.checks import Check, ReadingChecks, link_checks
from firmware_bridge.sources.recording import Recorder

_MAX_BLOCKS = 400_000  # days, at a reading a second


@dataclass(frozen=True)
class EstimateCheck(Check):
    """What the session found of the pack. The figures are those of an `Estimate`."""

    status: str = ""
    capacity_ah: float | None = None
    capacity_error_ah: float | None = None
    soh: float | None = None
    rul_cycles: float | None = None
    rul_low_cycles: float | None = None
    rul_high_cycles: float | None = None
    coverage: float | None = None
    curves: str | None = None


def _estimate_check(estimate: Estimate) -> Check:
    names = {own.name for own in fields(EstimateCheck)}
    figures = {name: value for name, value in estimate.to_json().items() if name in names}
    detail = estimate.in_words()
    if estimate.capacity_ah is not None:
        detail = f"{estimate.capacity_ah:.3g} Ah; {detail}"
    if estimate.status in (Status.OK, Status.END_OF_LIFE):
        return EstimateCheck("capacity and life", "pass", detail, **figures)
    is_unfamiliar = estimate.status == Status.OUT_OF_DISTRIBUTION
    return EstimateCheck(
        "capacity and life", "warn" if is_unfamiliar else "skip", detail, **figures
    )


class Bench:
    """Use it as a context manager. While it runs, `latest` is the newest reading.

    Args:
        record: A new file for the readings, which `replay://` plays back exactly.
        reference_current_a: A meter's reading of a steady current, to find the sensor's gain.
        ocv_out: A file for the cells' rest voltage, from a session with a full cycle in it.
    """

    def __init__(
        self,
        model: ModelLike,
        source: str,
        publish: Sequence[str] = (),
        *,
        pack: PackOptions | None = None,
        record: str | os.PathLike[str] | None = None,
        reference_current_a: float | None = None,
        ocv_out: str | os.PathLike[str] | None = None,
    ) -> None:
        self.latest: Reading | None = None
        self.currents_a: deque[float] = deque(maxlen=600)
        self._pack, self._ocv_out = pack or PackOptions(), ocv_out
        self._checks = ReadingChecks(self._pack.rated_ah)
        self._kept: deque[Samples] | None = deque(maxlen=_MAX_BLOCKS) if ocv_out else None
        self._reference_a = reference_current_a
        self._recorder: Recorder | None = None
        with ExitStack() as resources:
            state = resources.enter_context(TemporaryDirectory())
            self.monitor = resources.enter_context(
                Monitor(
                    model,
                    source,
                    state,
                    publish,
                    pack=pack,
                    stale_after_s=10,
                    on_readings=self._take,
                    patient=False,
                )
            )
            if self.monitor.feed.source is None:
                raise EdgeRulError(
                    f"{source} is a log, with no link to test. Replay it with `run`."
                )
            self.source = self.monitor.feed.source
            if record:
                self._recorder = Recorder(os.fspath(record))
                resources.callback(self._recorder.close)
            self._resources = resources.pop_all()

    def __enter__(self) -> "Bench":
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def _take(self, readings: list[Reading]) -> None:
        self.latest = readings[-1]
        for reading in readings:
            self._checks.watch(reading)
        if self._kept is not None:
            self._kept.append(Samples.from_readings(readings))
        self.currents_a.extend(reading.current_a or 0.0 for reading in readings)
        if self._recorder:
            self._recorder.write(readings, self.source.is_simulated)

    def run(self, duration_s: float | None = None) -> list[Check]:
        self.monitor.run(duration_s)
        self.monitor.close_cycle()
        watched = self._checks
        readings, *others = link_checks(self.source.stats)
        if readings.result == "fail":
            readings = replace(readings, remedy=self.source.silence_remedy())
        checks = [
            readings,
            *others,
            watched.current_sign(),
            *watched.current_scale(),
            watched.cell_sum(),
            _estimate_check(self.monitor.estimate),
        ]
        if self._reference_a is not None and self.currents_a:
            try:
                gain = fit_gain(statistics.median(self.currents_a), self._reference_a)
                checks.append(
                    Check("current gain", "pass", f"give `run` --current-gain {gain:.4f}")
                )
            except CalibrationError as error:
                checks.append(Check("current gain", "fail", str(error)))
        return checks + ([self._write_curve(self._ocv_out)] if self._ocv_out else [])

    def _write_curve(self, path: str | os.PathLike[str]) -> Check:
        curve = None
        if self._kept:
            cell = follow("bench", Samples.joined(self._kept), self._pack)
            curve = measured_curve(cell.early_full_cycles(), self._pack.series_cells)
        if curve is None:
            remedy = "Within one session: charge it, empty it, charge it and empty it again."
            return Check("voltage curve", "fail", "no whole cycle from empty", remedy)
        pairs = zip(SOC.round(3), curve.voltage_v.round(4), strict=True)
        write_csv(({"soc": soc, "voltage_v": voltage_v} for soc, voltage_v in pairs), path)
        return Check("voltage curve", "pass", f"give `run` --ocv {path}")
