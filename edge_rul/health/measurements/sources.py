"""Runs each source of measurements on the samples, and gathers what they give."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

from edge_rul.arrays import Array
from edge_rul.cycles.tracker import Charge, Cycle
from edge_rul.health.event import Moment
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.limits import GIVEN, PACK, Limits
from edge_rul.health.losses.analysis import LossAnalysis, half_cells
from edge_rul.health.measurement import (
    CIRCUIT_FIT,
    DEVICE,
    FULL_CYCLE,
    GAUGE,
    IC_CURVE,
    FitTrace,
    Measurement,
)
from edge_rul.health.measurements import full_cycle, gauge, ic_curve, voltage_source
from edge_rul.health.measurements.advice import advice
from edge_rul.health.measurements.constants import SENSOR
from edge_rul.health.measurements.voltage_source import VoltageSource
from edge_rul.health.measurements.window import MIN_SWING, Window
from edge_rul.health.pack_options import PackOptions
from edge_rul.health.settings import Settings, corrected, stored_value
from edge_rul.health.use.usage import Usage
from edge_rul.history import chemistry_of
from edge_rul.samples import Samples

_DEPENDS_ON = {
    FULL_CYCLE: full_cycle.DEPENDS_ON,
    CIRCUIT_FIT: voltage_source.DEPENDS_ON,
    IC_CURVE: ic_curve.DEPENDS_ON,
    GAUGE: ("current_gain",),
    DEVICE: (),
}
_WINDOW_DEPENDS_ON = {"current_gain", "series_cells", "rated_ah"}
_UNLIKE_PROFILE = (
    "the model's profile does not fit these cells, so the chemistry's curves were used"
)
_FIRST_WINDOW_POINTS = 250


@dataclass
class _Memory:
    """Attributes:
    partial_fraction: Of the recent cycles.
    steady_windows: In a row, of full cycles alone.
    nominal_ah, reported_ah: The capacity that is set in the BMS, and the one that it states.
    own_limits: The voltages and the C-rate of the latest full cycle.
        coarse_lead: The cycles whose rows were `coarse_step_s` or so apart, less the others.
    """

    partial_fraction: float = 0.0
    was_complete: bool = False
    was_discharged: bool = False
    is_labelled: bool = False
    steady_windows: int = 0
    windows: int = 0
    nominal_ah: float | None = None
    reported_ah: float | None = None
    is_reported_anew: bool = False
    current_std: float = 0.0
    own_limits: list[float] | None = None
    usual_step_s: float = 0.0
    coarse_step_s: float = 0.0
    coarse_lead: int = 0


class Sources:
    """Attributes:
    pending, fit: What has been measured since the caller last took it.
    """

    def __init__(self, options: PackOptions, knowledge: CellKnowledge, usage: Usage) -> None:
        self._options, self._usage = options, usage
        self._fits_voltage = knowledge.fits_voltage
        self.rated_ah = options.rated_ah or knowledge.rated_ah
        self.voltage = VoltageSource(
            options, self.rated_ah, knowledge.curve_for(options), knowledge.profile_for(options)
        )
        self.window, self.gauge, self.memory = Window(1), gauge.Gauge(), _Memory()
        self.losses = LossAnalysis(*half_cells(options))
        self.pending: list[Measurement] = []
        self.fit: FitTrace | None = None
        self._curve_digest = (
            self.voltage.curve.digest if options.ocv and self.voltage.curve else None
        )

    @property
    def settings(self) -> dict[str, Settings]:
        """For each source, the user's settings that it measures with."""
        values = {
            **vars(self._options),
            "chemistry": chemistry_of(self._options.chemistry),
            "ocv": self._curve_digest,
        }
        if self.window.cells > 1:  # reported voltages of cells need no dividing
            del values["series_cells"]
        return {
            source: {name: stored_value(values[name]) for name in names if name in values}
            for source, names in _DEPENDS_ON.items()
        }

    @property
    def limits(self) -> Limits | None:
        return self.voltage.limits(self.window.cells)

    def add(self, measurement: Measurement | None, by_cycler: bool = False) -> None:
        # The regression on one window is for cells whose curves were too narrow for a profile.
        if measurement is None or (measurement.source == IC_CURVE and self.voltage.profile):
            return
        biases = measurement.biases
        if measurement.capacity_ah and not by_cycler:
            gain_std = round(math.hypot(SENSOR.gain_std, self.memory.current_std), 4)
            biases = {**biases, "current_gain": gain_std}
            if self.memory.usual_step_s > SENSOR.coarse_s:
                biases["coarse_rows"] = SENSOR.coarse_std
            if not self._usage.hours_at_temperature.any():
                biases.update(self._seasonal_biases(measurement))
        settings = self.settings[measurement.source]
        self.pending.append(replace(measurement, biases=biases, settings=settings))

    def _seasonal_biases(self, measurement: Measurement) -> dict[str, float]:
        """Without a thermometer, a winter may pass for ageing. Its phase is not known."""
        std = SENSOR.season_std if measurement.source in (FULL_CYCLE, CIRCUIT_FIT) else 0.0
        if measurement.source == CIRCUIT_FIT:
            c_rate = self._usage.means(measurement.capacity_ah).get("discharge_c_rate", 0.0)
            std = min(std + SENSOR.season_std_per_c_rate * c_rate, SENSOR.most_season_std)
        angle = math.tau * measurement.ended.elapsed_s / (365.25 * 86400)
        loadings = {"season_cos": std * math.cos(angle), "season_sin": std * math.sin(angle)}
        return {name: round(size, 4) for name, size in loadings.items() if std}

    def gather(self, block: Array, cells_v: Array, samples: Samples) -> None:
        """See `Window.gather` for `block`."""
        if cells_v.shape[1] != self.window.cells:
            self.drop_window(cells_v.shape[1])
        start = 0
        while start < len(samples):
            stop = self.window.gather(block, cells_v, start, self.rated_ah)
            self._read_device(samples, slice(start, stop))
            if (start := stop) < len(samples):
                self.close_window()
        if samples.soc is not None:
            self.gauge.watch(block[0], block[3], block[2], self.window.scale_ah)

    def _read_device(self, samples: Samples, rows: slice) -> None:
        def latest(column: Array | None) -> float | None:
            if column is None or not len(known := column[rows][column[rows] > 0]):
                return None
            return float(known[-1])

        memory = self.memory
        memory.nominal_ah = latest(samples.nominal_ah) or memory.nominal_ah
        memory.current_std = latest(samples.current_relative_std) or memory.current_std
        if reported_ah := latest(samples.reported_capacity_ah):
            memory.reported_ah, memory.is_reported_anew = reported_ah, True

    def drop_window(self, cells: int | None = None) -> None:
        self.window = Window(cells or self.window.cells, *self.window.clock)

    def _settings_ah(self) -> list[float]:
        return [ah for ah in (self.rated_ah, self.memory.nominal_ah) if ah]

    def close_window(self) -> None:
        # Full cycles need no fit, and a laboratory has thousands of those. Series cells still need
        # comparing, but drift slowly, so that is done ever less often.
        memory, window = self.memory, self.window
        window.end_point()
        is_steady = memory.was_complete and memory.partial_fraction < full_cycle.STEADY_PARTIAL
        is_steady |= memory.is_labelled and memory.partial_fraction < 0.5
        memory.steady_windows = (memory.steady_windows + 1) * is_steady
        is_due = memory.steady_windows in (1, 2, 4) or memory.steady_windows % 8 == 0
        is_wanted = self._fits_voltage and (not is_steady or (window.cells > 1 and is_due))
        if is_wanted and len(window.points) > 1:
            measurement, fit = self.voltage.measure(window)
            self.fit = fit or self.fit
            if fit and self.voltage.profile and self.voltage.memory.fits_profile is False:
                self.add(Measurement(CIRCUIT_FIT, window.began, window.now, reason=_UNLIKE_PROFILE))
            self.add(None if is_steady else measurement)
        if self._fits_voltage and len(window.points) > 1 and (chemistry := self.voltage.chemistry):
            self.losses.watch(window.points, window.scale_ah, chemistry)
        if memory.reported_ah and memory.is_reported_anew:
            self.add(gauge.stated(memory.reported_ah, self._settings_ah(), window.now))
        day = window.now.elapsed_s / 86400
        if len(window.points) > 1:
            self._usage.note_resistance(day, self._cell_findings().get("resistance_ohm"))
            self._usage.note_self_discharge(day, self.voltage.cells.leak_per_day)
        memory.windows, memory.is_reported_anew = memory.windows + 1, False
        window.start_anew()

    def end_charge(self, charge: Charge) -> None:
        now, memory = self.window.now, self.memory
        if not memory.was_discharged:  # else the discharges measure it, and under the right load
            is_pack = self.window.cells > 1 or self._options.series_cells > 1
            temperature_c = self.window.temperature_c
            counted = full_cycle.measure_charge(charge, now, self.limits, temperature_c, is_pack)
            self.add(counted)
        self.add(self.gauge.measure(charge.charge_ah, charge.soc_gain, self._settings_ah(), now))

    def end_cycle(self, cycle: Cycle, is_last: bool) -> None:
        memory = self.memory
        if is_coarse := memory.usual_step_s > SENSOR.coarse_s:
            memory.coarse_step_s = 600 * round(memory.usual_step_s / 600)
        memory.coarse_lead += 1 if is_coarse and not cycle.labelled else -1
        memory.was_complete, memory.is_labelled = cycle.complete, cycle.labelled
        memory.was_discharged = cycle.swing_ah > MIN_SWING * self.window.scale_ah
        weight = max(1 / max(cycle.cycle, 1), 0.1)  # at first a plain mean
        memory.partial_fraction += weight * ((not cycle.complete) - memory.partial_fraction)
        # A first answer does not wait for a whole window.
        if is_last or (not memory.windows and len(self.window.points) >= _FIRST_WINDOW_POINTS):
            self.close_window()
        if not cycle.complete:
            return
        now = self.window.now
        span = now.on_day(max(now.elapsed_s - cycle.discharge_s, 0) / 86400), now
        is_pack = self.window.cells > 1 or self._options.series_cells > 1
        is_divided = cycle.top_v < 5
        conditions, partial = self._usage.discharge_conditions(), memory.partial_fraction
        if cycle.labelled:  # a cycler's count needs no second opinion
            self.pending.clear()
        limits, is_pack = self.limits if is_divided else None, is_pack or not is_divided
        measurement = full_cycle.measure(cycle, span, limits, conditions, is_pack, partial)
        self.add(measurement, by_cycler=cycle.labelled)
        if is_divided and not cycle.labelled and measurement.capacity_ah:
            own = cycle.top_v, cycle.low_v, cycle.mean_current_a / cycle.swing_ah
            memory.own_limits = [round(value, 2) for value in own]

    def _cell_findings(self) -> dict[str, Any]:
        ohms, steps = self.window.resistances_ohm()
        return self.voltage.cells.findings(
            ohms * (self._options.series_cells if len(ohms) == 1 else 1), steps
        )

    def findings(self, now: Moment) -> dict[str, Any]:
        memory, voltage, limits = self.memory, self.voltage, self.limits
        if memory.own_limits and not (limits and limits.source == GIVEN):
            full_v, empty_v, c_rate = memory.own_limits
            limits = Limits(full_v, empty_v, c_rate, source=PACK)
        is_told = bool(self._options.chemistry or voltage.curve)
        coarse_step_s = memory.coarse_step_s * (memory.coarse_lead > 0)
        offset_a = voltage.circuit.offset_a
        return {
            **self._cell_findings(),
            "gauge": self.gauge.verdict,
            "advice": advice(
                voltage.chemistry, voltage.memory.is_undivided, is_told, coarse_step_s
            ),
            "offset_a": offset_a and round(offset_a[0], 4),
            "events": (*voltage.events(), *voltage.cells.events(now)),
            "limits": limits,
            "is_coarse": coarse_step_s > 0,
            "settings": self.settings,
            "reported_capacity_ah": memory.reported_ah,
            "losses": self.losses.losses,
            "fits_profile": voltage.memory.fits_profile if voltage.profile else None,
        }

    def snapshot(self) -> dict[str, Any]:
        return {
            "window": self.window.snapshot(),
            "voltage": self.voltage.snapshot(),
            "losses": self.losses.snapshot(),
            "gauge": asdict(self.gauge),
            "memory": asdict(self.memory),
            "pending": [asdict(measurement) for measurement in self.pending],
            "settings": self.settings,
        }

    def restore(self, snapshot: dict[str, Any], points: Array) -> bool:
        """True if a setting has changed since."""
        self.window = Window.from_snapshot(snapshot["window"], points)
        self.gauge, self.memory = gauge.Gauge(**snapshot["gauge"]), _Memory(**snapshot["memory"])
        self.pending = [Measurement.from_json(fields) for fields in snapshot["pending"]]
        changed = {
            name
            for source, stored in (snapshot["settings"] or {}).items()
            for name in corrected(stored, self.settings[source])
        }
        if changed & _WINDOW_DEPENDS_ON:
            self.drop_window()
        elif "losses" in snapshot:
            self.losses.restore(snapshot["losses"])
        if changed:
            self.memory.windows, self.memory.own_limits = 0, None
        else:
            self.voltage.restore(snapshot["voltage"])
        return bool(changed)
