"""A flight log as flights: for each battery, its samples from plugging in to unplugging."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from io import BufferedIOBase
from itertools import pairwise

import numpy as np

from edge_rul.arrays import Array
from edge_rul.files.cell_data import FileReport
from edge_rul.files.counters import set_charge, trapezoids_ah
from edge_rul.files.evidence import evidence_of
from edge_rul.files.flights.battery_log import BatteryLog, FlightLog
from edge_rul.files.formats import ardupilot, px4, tlog
from edge_rul.files.notes import Caution, Guess, Loss
from edge_rul.files.refusals import NotDataError
from edge_rul.samples import DATED_S, Samples
from firmware_bridge.protocols.vehicle import LOWEST_PACK_V
from firmware_bridge.reading import CELL_RANGE_V, MAX_CURRENT_A, MAX_PACK_V, TEMPERATURE_RANGE_C

Reader = Callable[[BufferedIOBase], FlightLog]
_READERS = (
    (px4.is_ulog, px4.read_ulog),
    (ardupilot.is_onboard_log, ardupilot.read_onboard_log),
    (tlog.is_tlog, tlog.read_tlog),
)
_UNPLUGGED = 0.55  # of the log's highest voltage; an empty cell under load still has 0.6
_SETTLING = 0.003  # the change per row, as a fraction, of a voltage that decays or ramps up
_MAX_SETTLING_ROWS = 50
_LONGEST_UNCOUNTED_S = 10.0  # the longest interval to integrate the current over
_LONGEST_PAUSE_S = 60.0  # after more, a pack whose voltage has risen may be another
_SHORTEST_SWAP_S, _LONGEST_FLIGHT_PAUSE_S = 1.0, 86400.0
_RECHARGED = 1.02  # of the highest voltage before the pause
_COUNTER_RATIOS = (0.3, 3.0)  # to the integral of the current; beyond them the counter is faulty
_COUNTER_STEP_AH = 0.002  # MAVLink counts in whole mAh
_CELL_SUM_TOLERANCE = 0.05
# As in PX4's 2024-05-01/10_22_33.ulg, and a ground station's log_7_2024-5-1-10-22-33.ulg.
_DATE_IN_NAME = re.compile(
    r"(20\d\d)[-_](\d\d?)[-_](\d\d?)[-_ T/\\](\d\d?)[-_.](\d\d?)[-_.](\d\d?)[^/\\]*$"
)


@dataclass
class Flight:
    """One pack from plugging in to unplugging, or as much of that as was logged.

    Attributes:
        slot: The vehicle's number for the battery, and not a name of the pack.
        set_cells: The cell count that is set in the flight controller, which may be wrong.
    """

    samples: Samples
    report: FileReport
    slot: str
    serial: str | None
    set_cells: int | None

    @property
    def is_dated(self) -> bool:
        return bool(self.samples.time_s[0] > DATED_S)

    @property
    def top_v(self) -> float:
        return float(np.quantile(self.samples.voltage_v, 0.99))


def reader_for(start: bytes) -> Reader | None:
    """The reader of a flight log that starts with these bytes, or None for any other file."""
    return next((read for fits, read in _READERS if fits(start)), None)


def _plugged_in(voltage_v: Array) -> Array:
    """A flight controller on USB power logs on, while the unplugged voltage decays."""
    is_sane = (voltage_v >= LOWEST_PACK_V) & (voltage_v <= MAX_PACK_V)
    if not is_sane.any():
        return is_sane
    plugged = is_sane & (voltage_v > _UNPLUGGED * np.quantile(voltage_v[is_sane], 0.99))
    for edge in np.flatnonzero(np.diff(plugged)).tolist():
        row, inward = (edge, -1) if plugged[edge] else (edge + 1, 1)
        for _ in range(_MAX_SETTLING_ROWS):
            if not 0 <= row + inward < len(plugged):
                break
            if not voltage_v[row] < (1 - _SETTLING) * voltage_v[row + inward]:
                break
            plugged[row], row = False, row + inward
    return plugged


def _damaged_rows(log: BatteryLog) -> Array:
    """Single rows that are far out of line with both neighbours. Onboard logs have no checksum."""

    def is_outside(values: Array, slack: Array | float) -> Array:
        before, own, after = values[:-2], values[1:-1], values[2:]
        low, high = np.minimum(before, after), np.maximum(before, after)
        return (own < low - slack) | (own > high + slack)

    spans_s = log.time_s[2:] - log.time_s[:-2]
    is_odd = is_outside(log.time_s, _SHORTEST_SWAP_S) | is_outside(
        log.voltage_v, np.maximum(log.voltage_v[:-2], log.voltage_v[2:]) / 4
    )
    counts_on = log.drawn_ah[2:] >= log.drawn_ah[:-2]
    is_odd |= counts_on & is_outside(log.drawn_ah, _COUNTER_STEP_AH)
    is_damaged = np.zeros(len(log.time_s), bool)
    is_damaged[1:-1] = is_odd & (spans_s >= 0) & (spans_s <= _LONGEST_UNCOUNTED_S)
    return is_damaged


def _flight_rows(log: BatteryLog) -> Iterator[Array]:
    """The usable rows, split wherever the pack may have been swapped.

    That is where it was unplugged, where the clock or the counter starts again, where the serial
    number changes, and where the voltage has risen during a pause in the log.
    """
    sound = np.flatnonzero(~_damaged_rows(log))
    plugged = _plugged_in(log.voltage_v[sound])
    usable = np.flatnonzero(plugged & (np.abs(log.discharge_a[sound]) <= MAX_CURRENT_A))
    if not len(rows := sound[usable]):
        return
    steps_s, voltage_v = np.diff(log.time_s[rows]), log.voltage_v[rows]
    was_unplugged = np.diff(np.cumsum(~plugged)[usable]) > 0
    starts = was_unplugged & (steps_s > _SHORTEST_SWAP_S)
    starts |= (steps_s < -_SHORTEST_SWAP_S) | (steps_s > _LONGEST_FLIGHT_PAUSE_S)
    drawn_ah = log.drawn_ah[rows]
    starts |= (drawn_ah[1:] < drawn_ah[:-1] / 2 - _COUNTER_STEP_AH) & (drawn_ah[:-1] > 0)
    if log.serials is not None:
        named = np.flatnonzero(log.serials[rows] != "")
        serials = log.serials[rows[named]]
        for change in np.flatnonzero(serials[1:] != serials[:-1]).tolist():
            if not starts[named[change] : named[change + 1]].any():
                starts[named[change + 1] - 1] = True
    for row in np.flatnonzero((steps_s > _LONGEST_PAUSE_S) & ~(np.diff(drawn_ah) >= 0)).tolist():
        starts[row] |= voltage_v[row + 1] > _RECHARGED * voltage_v[max(row - 20, 0) : row + 1].max()
    for begin, end in pairwise([0, *(np.flatnonzero(starts) + 1), len(rows)]):
        if end - begin > 1:
            yield rows[begin:end]


def _settle_sign(log: BatteryLog, current_sign: str | None, notes: list[str]) -> None:
    """Some DroneCAN packs send a discharge as negative, and the flight controller passes it on."""
    rows = (log.voltage_v >= LOWEST_PACK_V) & (np.abs(log.discharge_a) <= MAX_CURRENT_A)
    if current_sign is None and log.discharge_a[rows].sum() < 0:
        samples = Samples(log.time_s[rows], log.voltage_v[rows], -log.discharge_a[rows])
        if evidence_of(samples).sign < 0:
            current_sign = "charge"
            notes.append(Guess(f"turned battery {log.slot}'s current round, as its voltage shows"))
    if current_sign == "charge":
        log.discharge_a = -log.discharge_a
        if np.nansum(log.drawn_ah[rows]) < 0:  # the flight controller has counted that current
            log.drawn_ah = -log.drawn_ah


def _count_charge(samples: Samples, drawn_ah: Array, notes: list[str]) -> None:
    """The flight controller counts at its sensor's full rate, so it sees bursts between rows."""
    integral_ah = trapezoids_ah(samples)
    is_gap = np.r_[True, np.diff(samples.time_s) > _LONGEST_UNCOUNTED_S]
    counted_ah = -np.diff(drawn_ah, prepend=np.nan)
    is_counted = np.isfinite(counted_ah)
    count_ah, sum_ah = (-own[is_counted & ~is_gap].sum() for own in (counted_ah, integral_ah))
    low, high = _COUNTER_RATIOS
    slack_ah = _COUNTER_STEP_AH if count_ah else 0
    if is_counted.any() and not low * sum_ah - slack_ah <= count_ah <= high * sum_ah + slack_ah:
        is_counted[:] = False
        if abs(sum_ah) > _COUNTER_STEP_AH:
            notes.append(
                Guess(
                    f"the log's counter shows {abs(count_ah):.3g} Ah where current times time "
                    f"gives {sum_ah:.3g}: used the current"
                )
            )
    is_lost = is_gap & ~is_counted
    steps_ah = np.where(is_counted, counted_ah, np.where(is_lost, 0, integral_ah))
    set_charge(samples, steps_ah)
    samples.after_gap = is_lost.astype(float)
    if sum_ah < -_COUNTER_STEP_AH:
        notes.append(Caution("its pack gains charge. If it flew, add --current-sign charge"))
    if not samples.current_a.any():
        notes.append(Caution("a battery's current is 0 A throughout. Does it have a sensor?"))


def _measured_cells(cells_v: Array, voltage_v: Array) -> Array | None:
    """None unless the cells were measured. Without a smart pack, PX4 just divides the voltage."""
    cells_v = np.where((cells_v >= CELL_RANGE_V[0]) & (cells_v <= CELL_RANGE_V[1]), cells_v, np.nan)
    if not (read := np.flatnonzero(~np.isnan(cells_v).all(axis=0))).size:
        return None
    cells_v = cells_v[:, : read[-1] + 1]
    whole = ~np.isnan(cells_v[:, read]).any(axis=1)
    if not whole.any() or np.ptp(cells_v[whole][:, read], axis=1).max() == 0:
        return None
    count = np.median(voltage_v[whole] / cells_v[whole][:, read].mean(axis=1))
    if count < cells_v.shape[1] * (1 - _CELL_SUM_TOLERANCE):
        return None
    unlogged = max(round(count) - cells_v.shape[1], 0)  # a message has room for only so many
    return np.pad(cells_v, ((0, 0), (0, unlogged)), constant_values=np.nan)


def _flight(log: BatteryLog, rows: Array, report: FileReport) -> Flight:
    columns = {name: values[rows] for name, values in log.columns.items()}
    voltage_v = log.voltage_v[rows]
    serial = None if log.serials is None else next(filter(None, log.serials[rows]), None)
    if "cell_voltages_v" in columns:
        if (cells_v := _measured_cells(columns.pop("cell_voltages_v"), voltage_v)) is not None:
            columns["cell_voltages_v"] = cells_v
    if not serial and "cell_voltages_v" not in columns:
        columns.pop("soc", None)  # a plain pack has no gauge: this is the flight controller's guess
    for name, (low, high) in (("soc", (0, 1)), ("temperature_c", TEMPERATURE_RANGE_C)):
        if name in columns:
            columns[name][(columns[name] < low) | (columns[name] > high)] = np.nan
    samples = Samples(
        np.maximum.accumulate(log.time_s[rows]),
        voltage_v,
        0.0 - log.discharge_a[rows],
        **{name: values for name, values in columns.items() if not np.isnan(values).all()},
    )
    if log.set_ah:
        samples.nominal_ah = np.full(len(rows), log.set_ah)
    _count_charge(samples, log.drawn_ah[rows], report.notes)
    return Flight(samples, report, log.slot, serial, log.set_cells)


def _date_from_name(flights: list[Flight], report: FileReport) -> None:
    if any(flight.is_dated for flight in flights) or not (
        match := _DATE_IN_NAME.search(report.file)
    ):
        return
    with suppress(ValueError):
        year, month, day, hour, minute, second = map(int, match.groups())
        start = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
        shift_s = start.timestamp() - min(flight.samples.time_s[0] for flight in flights)
        for flight in flights:
            flight.samples.time_s += shift_s
        report.notes.append("it has no GPS time: took the date from its name")


def _describe(flight: Flight) -> str:
    samples = flight.samples
    assert samples.discharged_ah is not None and samples.charged_ah is not None
    return (
        f"battery {flight.slot}{f', serial number {flight.serial}' if flight.serial else ''}: "
        f"{len(samples):,} samples in {np.ptp(samples.time_s):.1f} s, from "
        f"{samples.voltage_v[0]:.2f} to {samples.voltage_v[-1]:.2f} V, up to "
        f"{-samples.current_a.min():.4g} A, "
        f"{(samples.discharged_ah - samples.charged_ah).sum():.4g} Ah drawn"
    )


def flights_of(name: str, log: FlightLog, current_sign: str | None) -> list[Flight]:
    """Raises NotDataError if no battery in the log has both a voltage and a current."""
    report = FileReport(name, log.format, columns=dict(log.columns), notes=log.notes)
    if log.is_damaged:
        report.notes.append(Loss("left out the parts of it that are damaged"))
    flights = []
    for battery in log.batteries:
        _settle_sign(battery, current_sign, report.notes)
        own = [_flight(battery, rows, report) for rows in _flight_rows(battery)]
        report.rows += len(battery.time_s)
        report.notes += map(_describe, own)
        if lost := len(battery.time_s) - sum(len(flight.samples) for flight in own):
            report.notes.append(
                f"battery {battery.slot}: dropped {lost:,} rows that are damaged, or have no "
                "current or no pack"
            )
        flights += own
    if not flights:
        what = (
            "no battery with both a voltage and a current" if log.batteries else "no battery data"
        )
        raise NotDataError(
            f"{name} is a flight log with {what}. "
            "Set up the vehicle's battery monitor with a current sensor, and fly again."
        )
    _date_from_name(flights, report)
    return flights
