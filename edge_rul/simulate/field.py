"""A simulated pack in service, as awkward as real ones: it is seen only through a cheap BMS.

`service` has the cells' circuit, `duty` their use, and `faults` what can go wrong. Cell k ages as

    Q_k = rating · (S₀ − (S₀ − 0.8)·x^p) · (1 + m_k·(0.4 + x)),   x = age / life
    R_k = R_k,new · (1 + 2.5·(1 − Q_k / rating))

where the SOH when new S₀, the exponent p and each cell's margin m_k over the weakest are drawn
from the seed. The numbers are plausible, and fitted to no real cell.
"""

import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.history import SIMULATED_PREFIX
from edge_rul.samples import Samples
from edge_rul.simulate.duty import MINUTES, USES, plan_day
from edge_rul.simulate.electrodes import LIMITS_V, POINTS, ocv_curve
from edge_rul.simulate.faults import Fault, knee_fraction_left, misread_cells, misread_current
from edge_rul.simulate.service import Cells, CellState, Gauge, Limits, Minutes, count_soc, run_day
from edge_rul.storage import write_file

GAUGES = ("counts", "learns")
_MOST_LOGGED_VALUES = 50_000_000
_CYCLES_PER_DAY = {"home": 0.6, "commuter": 0.27, "fleet": 1.2, "standby": 0.02, "robot": 6.5}
_FIRST_SOC, _SHIPPING_SOC = 0.6, 0.5
_BALANCER_SOC_PER_DAY = 0.0005
_RESISTANCE_PER_FADE = 2.5
_GAP_PROBABILITY, _GAP_MINUTES = 0.04, (20, 900)  # that a day's log has a gap, and its length
_NOISE_STD_V, _RELATIVE_CURRENT_STD = 0.0006, 0.01
_LOWEST_SOH = 0.1  # a knee ends here
_LOWEST_CURVE_SOH = 0.45  # the electrodes' model holds down to here
_MONTH_DAYS = 30  # how often the OCV curve is renewed, and a gauge learns
_ONE_CELL_FAULTS = ("cell_loss", "cell_replaced", "leak", "cell_zero", "cell_stuck")
# Each purpose has its own stream of random numbers, so that a fault changes nothing else.
_AGEING, _CURVE, _SERVICE, _FAULT_CELL, _NEW_CELLS, _FAULT_NOISE = range(6)


class _Ageing(NamedTuple):
    """S₀, p and m of the module's equation."""

    new_soh: float
    exponent: float
    margins: Array

    @classmethod
    def draw(cls, rng: np.random.Generator, cells: int) -> "_Ageing":
        new_soh, exponent = rng.normal(1.005, 0.008), rng.uniform(0.6, 1.1)
        margins = np.abs(rng.normal(0.035, 0.015, cells)) * rng.uniform(0.3, 1.3)
        margins[rng.integers(cells)] = 0
        return cls(new_soh, exponent, margins)

    def soh(self, life_used: float) -> Array:
        weakest = self.new_soh - (self.new_soh - 0.8) * life_used**self.exponent
        soh: Array = weakest * (1 + self.margins * (0.4 + life_used))
        return soh


class FieldDay(NamedTuple):
    """A day's readings, which may be none, and the truth at its end.

    Attributes:
        capacity_ah: The weakest cell's capacity, which is the pack's once it is balanced.
        usable_ah: From the first cell full to the first cell empty, as it is balanced now.
    """

    samples: Samples
    capacity_ah: float
    usable_ah: float


@dataclass(frozen=True)
class FieldPack:
    """The same seed gives the same pack, with its own sensor errors, imbalance and climate.

    Attributes:
        age_days: Its age when the readings begin.
        life_years: When its weakest cell reaches 80%, if nothing happens to it.
        gauge: `counts` against the rating, or `learns` the capacity, late and roughly.
        fault: What happens to it. Its day counts from the first reading.
    """

    seed: int = 0
    use: str = "home"
    chemistry: str = "lfp"
    gauge: str = "counts"
    series_cells: int = 8
    rated_ah: float = 100.0
    age_days: float = 0.0
    life_years: float = 7.0
    fault: Fault | None = None

    def __post_init__(self) -> None:
        choices = (self.use, USES), (self.chemistry, ("lfp", "nmc")), (self.gauge, GAUGES)
        for value, known in choices:
            if value not in known:
                raise EdgeRulError(f"A pack in service knows no {value!r}. Use {', '.join(known)}.")
        if self.fault and not all(1 <= cell <= self.series_cells for cell in self.fault_cells):
            cells = " and ".join(map(str, self.fault_cells))
            raise EdgeRulError(
                f"The fault {self.fault.kind} needs cell {cells}, but the pack has cells 1 to "
                f"{self.series_cells}. Choose another cell, or give the pack more."
            )

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, 11, purpose])

    @cached_property
    def _ageing(self) -> _Ageing:
        return _Ageing.draw(self._rng(_AGEING), self.series_cells)

    @cached_property
    def _new_ageing(self) -> _Ageing:
        return _Ageing.draw(self._rng(_NEW_CELLS), self.series_cells)

    @cached_property
    def fault_cells(self) -> tuple[int, ...]:
        """The cells, counted from 1, that the fault touches. Empty if it is the whole pack's."""
        fault, rng = self.fault, self._rng(_FAULT_CELL)
        if fault is None or fault.kind not in (*_ONE_CELL_FAULTS, "loose_wire"):
            return ()
        cell, shared_tap = fault.cell, fault.kind == "loose_wire"
        if cell is None and fault.kind == "cell_replaced":
            cell = int(self._ageing.margins.argmin()) + 1
        elif cell is None:
            cell = int(rng.integers(max(self.series_cells - shared_tap, 1))) + 1
        return (cell, cell + 1) if shared_tap else (cell,)

    @property
    def days_left(self) -> float:
        """From the first reading, if nothing happens to it."""
        return 365.25 * self.life_years - self.age_days

    @property
    def age_cycles(self) -> float:
        """Roughly, as its BMS has counted them by the first reading."""
        return round(_CYCLES_PER_DAY[self.use] * self.age_days)

    def _soh(self, day: float) -> Array:
        """Of each cell's material, whether or not all of it is connected."""
        life_days, fault = 365.25 * self.life_years, self.fault
        soh = self._ageing.soh((self.age_days + day) / life_days)
        if fault is None:
            return soh
        if fault.kind == "cell_replaced":
            cell = self.fault_cells[0] - 1
            soh[cell] *= 1 - fault.amount
            if fault.active(day):
                soh[cell] = self._new_ageing.soh((day - fault.day) / life_days)[cell]
        elif fault.kind == "pack_replaced" and fault.active(day):
            soh = fault.amount * self._new_ageing.soh((day - fault.day) / life_days)
        elif fault.kind == "sudden_loss" and fault.active(day):
            soh *= 1 - fault.amount
        elif fault.kind == "knee" and fault.active(day):
            soh = np.maximum(soh * knee_fraction_left(day - fault.day, fault.amount), _LOWEST_SOH)
        return soh

    def _connected(self, day: float) -> Array:
        """The fraction of each group of parallel cells that carries current."""
        connected, fault = np.ones(self.series_cells), self.fault
        if fault and fault.active(day) and fault.kind == "string_off":
            connected -= fault.amount
        if fault and fault.active(day) and fault.kind == "cell_loss":
            connected[self.fault_cells[0] - 1] -= fault.amount
        return connected

    def capacities_ah(self, day: float) -> Array:
        """The truth for each cell, that many days after the first reading."""
        return self.rated_ah * self._soh(day) * self._connected(day)

    def capacity_ah(self, day: float) -> float:
        """The truth for the pack: its weakest cell's capacity."""
        return float(self.capacities_ah(day).min())

    def _ocv_v(self, soh: float) -> Array:
        rng = self._rng(_CURVE)
        lli_fraction, curvature_v = rng.uniform(0.3, 0.9), rng.uniform(-0.3, 0.25)
        soh = min(max(soh, _LOWEST_CURVE_SOH), 1)
        return ocv_curve(self.chemistry, soh, lli_fraction, curvature_v)

    def rest_curve_v(self, day: float = 0.0) -> tuple[Array, Array]:
        """SOC and OCV of its cells on that day."""
        return np.linspace(0, 1, POINTS), self._ocv_v(self._soh(day).mean())

    def days(self, count: int) -> Iterator[Samples]:
        """A reading a minute while its BMS is awake, with some hours lost now and then."""
        return (day.samples for day in self.days_with_truth(count) if len(day.samples))

    def days_with_truth(self, count: int) -> Iterator[FieldDay]:
        """As `days`, but one for every day, even if the BMS slept through it."""
        run = _Run(self)
        return (run.next_day(day) for day in range(count))


class _Run:
    """A pack's state from one day to the next."""

    def __init__(self, pack: FieldPack) -> None:
        self.pack, count, rated_ah = pack, pack.series_cells, float(pack.rated_ah)
        self.rng = rng = pack._rng(_SERVICE)
        self.fault_rng = pack._rng(_FAULT_NOISE)
        soc = _FIRST_SOC + rng.normal(0, rng.uniform(0.003, 0.015), count)
        self.state = CellState(soc, *np.zeros((4, count)))
        gain, offset_a = rng.normal(1, 0.005), rng.normal(0, 0.001) * rated_ah
        self.gauge = Gauge(_FIRST_SOC, rated_ah, gain, offset_a, charged=False)
        self.new_ohm = rng.uniform(0.04, 0.09) / rated_ah * rng.lognormal(0, 0.07, count)
        self.voltage_offsets_v = rng.normal(0, 0.001, count)
        self.load_factor = rng.uniform(0.7, 1.3)
        self.mean_c, self.seasonal_c = rng.uniform(15, 27), rng.uniform(2, 11)
        self.season_phase = rng.uniform(0, 2 * np.pi)
        hysteresis_range_v = (0.008, 0.018) if pack.chemistry == "lfp" else (0.002, 0.008)
        self.hysteresis_v = rng.uniform(*hysteresis_range_v)
        self.minutes = np.arange(MINUTES)
        self.daily_c = 2 * np.sin(2 * np.pi * self.minutes / MINUTES)
        self.ocv_v = np.empty((count, POINTS))
        self.board_cycles = pack.age_cycles
        self.logged_soc = _FIRST_SOC  # parts from the gauge's when the current is misread
        self.last_good_v: Array | None = None
        self.parked_soc = soc.copy()  # of a string that is switched off

    def next_day(self, day: int) -> FieldDay:
        pack, rng, soc = self.pack, self.rng, self.state.soc
        if day % _MONTH_DAYS == 0:
            self._renew_curves(day)
            learned_ah = pack.capacity_ah(day) * rng.normal(1.005, 0.01)
            if pack.gauge == "learns":
                self.gauge = self.gauge._replace(capacity_ah=learned_ah)
        if pack.fault:
            self._change_cells(pack.fault, day)
        season = np.sin(2 * np.pi * day / 365.25 + self.season_phase)
        plan = plan_day(pack.use, season, self.load_factor, self.gauge.soc, rng)
        if plan.resets_gauge:  # else its count would drift, as it is never full
            self.gauge = self.gauge._replace(soc=float(soc.mean()))
        temperature_c = self.mean_c + self.seasonal_c * season + self.daily_c
        cells = self._cells(day)
        limits = Limits(*LIMITS_V[pack.chemistry], plan.lowest_soc, plan.highest_soc)
        record, self.gauge = run_day(
            self.state, cells, self.gauge, limits, plan.demand_c * pack.rated_ah, temperature_c
        )
        if self.gauge.charged:  # the balancer bleeds the fullest cells
            soc -= np.minimum(soc - soc.min(), _BALANCER_SOC_PER_DAY)
        samples = self._logged(day, record, temperature_c)
        in_gap = (self.minutes - rng.uniform(0, MINUTES)) % MINUTES < rng.uniform(*_GAP_MINUTES)
        seen = plan.awake & ~(in_gap & (rng.random() < _GAP_PROBABILITY))
        usable_ah = (soc * cells.capacity_ah).min() + ((1 - soc) * cells.capacity_ah).min()
        return FieldDay(samples[seen], float(cells.capacity_ah.min()), max(float(usable_ah), 0.0))

    def _renew_curves(self, day: int) -> None:
        pack = self.pack
        self.ocv_v[:] = pack.rest_curve_v(day)[1]
        if pack.fault and pack.fault.kind == "cell_replaced":  # unlike the others, before and after
            cell = pack.fault_cells[0] - 1
            self.ocv_v[cell] = pack._ocv_v(pack._soh(day)[cell])

    def _change_cells(self, fault: Fault, day: int) -> None:
        """What happens at once, when a fault begins or ends."""
        soc, rng = self.state.soc, self.fault_rng
        if fault.kind == "knee" and fault.active(day):
            self._renew_curves(day)
        elif fault.kind == "string_off" and day == fault.day:
            self.parked_soc = soc.copy()
        elif fault.kind == "string_off" and fault.active(day - 1) and not fault.active(day):
            soc += fault.amount * (self.parked_soc - soc)  # the strings share their charge
        elif fault.kind in ("sudden_loss", "pack_replaced", "cell_replaced") and day == fault.day:
            self._renew_curves(day)
            if fault.kind == "pack_replaced":
                for values in self.state:
                    values[:] = 0
                soc += rng.normal(_SHIPPING_SOC, 0.005, len(soc))
                self.new_ohm = self.new_ohm.mean() * rng.lognormal(0, 0.07, len(soc))
                self.gauge = self.gauge._replace(soc=_SHIPPING_SOC, charged=False)
            elif fault.kind == "cell_replaced":
                # The fitter charges the new cell to be full when the others are, or nearly.
                cell, soh = self.pack.fault_cells[0] - 1, self.pack._soh(day)
                to_full = np.median((1 - soc) * soh)
                soc[cell] = min(1 - to_full / soh[cell] + rng.normal(0, 0.01), 1)

    def _cells(self, day: int) -> Cells:
        pack, fault = self.pack, self.pack.fault
        soh, connected, leak = pack._soh(day), pack._connected(day), np.zeros(pack.series_cells)
        if fault and fault.kind == "leak" and fault.active(day):
            leak[pack.fault_cells[0] - 1] = fault.amount / MINUTES
        ohm = self.new_ohm * (1 + _RESISTANCE_PER_FADE * (1 - soh)) / connected
        return Cells(pack.rated_ah * soh * connected, ohm, self.ocv_v, self.hysteresis_v, leak)

    def _logged(self, day: int, record: Minutes, temperature_c: Array) -> Samples:
        """The day as the BMS reports it: with noise, rounded, and through any faulty sensor."""
        pack, fault = self.pack, self.pack.fault
        noise_v = self.rng.normal(0, _NOISE_STD_V, record.cells_v.shape)
        cells_v = (record.cells_v + self.voltage_offsets_v + noise_v).round(3)
        voltage_v, sensed_a, soc = cells_v.sum(axis=1), record.sensed_a, record.gauge_soc
        current_a = sensed_a * self.rng.normal(1, _RELATIVE_CURRENT_STD, MINUTES)
        if fault and fault.event == "current_sensor" and day >= fault.day:
            if fault.active(day):
                sensed_a = misread_current(fault, sensed_a, pack.rated_ah)
                current_a = misread_current(fault, current_a, pack.rated_ah)
            soc = count_soc(self.logged_soc, sensed_a, record.reset_soc, self.gauge.capacity_ah)
        if fault and fault.event == "cell_sensor" and fault.active(day):
            cell = pack.fault_cells[0] - 1
            if self.last_good_v is None:
                self.last_good_v = cells_v[0]
            cells_v = misread_cells(fault, cells_v, cell, self.last_good_v[cell], self.fault_rng)
            voltage_v = cells_v.sum(axis=1) if fault.summed_voltage else voltage_v
        else:
            self.last_good_v = cells_v[-1]
        self.logged_soc = soc[-1]
        self.board_cycles += np.maximum(-sensed_a, 0).sum() / 60 / pack.rated_ah
        return Samples(
            60.0 * (day * MINUTES + self.minutes),
            voltage_v.round(2),
            current_a.round(1),
            soc=soc.round(2),
            temperature_c=temperature_c.round(),
            cell_voltages_v=cells_v,
            board_cycles=np.full(MINUTES, np.floor(self.board_cycles)),
            nominal_ah=np.full(MINUTES, pack.rated_ah),
        )


def write_log(path: str | os.PathLike[str], pack: FieldPack, days: int) -> None:
    """As CSV. Its `cell` column marks every estimate from it as simulated."""
    names = ["time_s", "voltage_v", "current_a", "soc", "temperature_c", "board_cycles"]
    cells = [f"cell_{number}_v" for number in range(1, pack.series_cells + 1)]
    if days * MINUTES * len(names + cells) > _MOST_LOGGED_VALUES:
        raise EdgeRulError(
            f"{path} would hold over {_MOST_LOGGED_VALUES:,} values. Give fewer days or cells."
        )
    text = io.BytesIO()
    text.write(",".join(["cell", *names, *cells]).encode() + b"\n")
    row = f"{SIMULATED_PREFIX}{pack.use}" + ",%.10g" * len(names + cells)
    for day in pack.days(days):
        np.savetxt(
            text, np.column_stack([getattr(day, n) for n in (*names, "cell_voltages_v")]), row
        )
    write_file(Path(path), text.getvalue())
