"""What each of a pack's cycles leaves behind, and the history that these records make."""

from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.curve_store import CurveStore, RecordedCurve
from edge_rul.health.event import Event, Moment
from edge_rul.health.limits import Limits
from edge_rul.health.losses import Losses
from edge_rul.health.measurement import COUNTS, GAUGE, FitTrace, Measurement
from edge_rul.health.measurements.partial_charge import ChargeCurve
from edge_rul.health.pack_options import PackOptions as PackOptions
from edge_rul.history import UNSTATED, USE, History, Start

_FIRST_CYCLES = 5  # a cycler's log that starts later gives true ages


@dataclass(frozen=True)
class Findings:
    """What is known of a pack besides its capacity. Cells are counted from 1.

    Attributes:
        gauge: `counts` against a setting, `learns`, or is `unverified`.
        evidence: The sources that the capacity rests on.
        advice: What would measure the capacity, or measure it better.
        offset_a: The current sensor's, beyond what the tracker takes off.
        resistance_ohm: Of the whole pack at 25 °C, over one sampling interval.
        cell_shares: Each cell's capacity over the weakest's.
        cell_imbalances: Each cell's SOC less the median cell's.
        self_discharge_per_day: The fraction of its charge that the worst cell loses in a day,
            beyond what the median cell does.
        leak_days: When each leak of a series cell began, and when it ended or None.
        board_start_cycles: The board's own count of cycles at the first sample.
        retractions: How often all earlier capacities have proved to rest on a false current.
        events: The faults of sensors, cells and settings that last until now.
        now: The last reading's time.
        settings: For each source, the user's settings that it now measures with.
        reported_capacity_ah: The capacity that the device itself states.
        is_coarse: Most of the rows were too far apart to measure well.
        losses: Why it has faded, where slow and wide curves tell.
        fits_profile: Whether its voltage fits the model's profile, once that was tried.
        current_fault: The current's sign or scale has been wrong from the start; the remedy too.
        spread_v: Between the highest and the lowest cell, in its latest discharges.
        resistances_ohm: Pairs of a day and the pack's resistance, from its first reading on.
    """

    gauge: str | None = None
    evidence: list[str] | None = None
    advice: str | None = None
    offset_a: float | None = None
    resistance_ohm: float | None = None
    cell_resistances_ohm: list[float] | None = None
    cell_shares: list[float] | None = None
    cell_imbalances: list[float] | None = None
    weakest_cell: int | None = None
    resistive_cell: int | None = None
    unbalanced_cell: int | None = None
    board_start_cycles: float | None = None
    retractions: int = 0
    self_discharge_per_day: float | None = None
    leak_days: list[list[Any]] | None = None
    events: tuple[Event, ...] = ()
    now: Moment = Moment(0.0, 0.0)
    limits: Limits | None = None
    settings: dict[str, str] = field(default_factory=dict)
    reported_capacity_ah: float | None = None
    is_coarse: bool = False
    losses: Losses | None = None
    fits_profile: bool | None = None
    current_fault: str | None = None
    spread_v: float | None = None
    resistances_ohm: Sequence[Sequence[float]] = ()
    has_temperature: bool = True

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Findings":
        typed = {
            "events": tuple(Event(**event) for event in stored.get("events", ())),
            "now": Moment(*stored.get("now", (0.0, 0.0))),
            "limits": stored.get("limits") and Limits(*stored["limits"]),
            "losses": stored.get("losses") and Losses(**stored["losses"]),
        }
        return cls(**{**stored, **typed})


@dataclass(frozen=True)
class CycleRecord:
    """One finished cycle or, with no `discharge_ah`, a week without one or a change of findings.

    Attributes:
        complete: Whether it ran from full to empty without a gap.
        age_cycles: Equivalent full cycles since the first sample.
        capacity_ah: The best of its `measurements`, raw; None if none is good enough.
        withheld: Why a discharge gave no capacity.
        cell_shares: Each series cell's capacity over the weakest's.
        samples_seen: How many samples this run had taken when the cycle closed.
        measurements: All that ended since the last record. None in a record of an earlier
            release, whose `capacity_ah` is that release's estimate.
        fit: The circuit fit among them, for a plot.
        curves: The series cells' charge and discharge curves, where the current was steady.
    """

    cycle: int
    discharge_ah: float | None
    charge_ah: float | None
    complete: bool
    age_cycles: float
    capacity_ah: float | None
    capacity_error_ah: float | None = None
    elapsed_s: float | None = None
    channels: dict[str, float] = field(default_factory=dict)
    cell_shares: Array | None = field(default=None, compare=False)
    curve: ChargeCurve | None = field(default=None, compare=False)
    samples_seen: int = field(default=0, compare=False)
    findings: Findings | None = field(default=None, compare=False)
    withheld: str | None = None
    measurements: tuple[Measurement, ...] | None = field(default=None, compare=False)
    fit: FitTrace | None = field(default=None, compare=False)
    curves: tuple[RecordedCurve, ...] = field(default=(), compare=False)

    @property
    def rests_on_gauge(self) -> bool:
        measured = (own for own in self.measurements or () if own.capacity_ah == self.capacity_ah)
        return self.capacity_ah is not None and {own.source for own in measured} == {GAUGE}

    def to_row(self) -> dict[str, Any]:
        """The plain numbers, as `cycles` and the state's export give them."""
        return {**{name: getattr(self, name) for name in _ROW_FIELDS}, **self.channels}


_ROW_FIELDS = [own.name for own in fields(CycleRecord) if own.compare and own.name != "channels"]


class RecordTable:
    """Records kept compactly, for years of them on a device, and the history that they make.

    Args:
        channels: The ones to keep, besides those of use.
        store: Keeps the records' curves. Without it the history has none.
    """

    _FIELDS = ("cycle", "age_cycles", "capacity_ah", "elapsed_s", "capacity_error_ah")

    def __init__(self, channels: Sequence[str], store: CurveStore | None = None) -> None:
        self._channels, self._store = (*USE, *channels), store
        self._rows = array("d")
        self._trusted_from = 0
        self._gauge_rows = array("i")
        self.findings = Findings()

    def __len__(self) -> int:
        return len(self._rows) // (len(self._FIELDS) + len(self._channels))

    def add(self, record: CycleRecord) -> None:
        values = [
            *(getattr(record, n) for n in self._FIELDS),
            *map(record.channels.get, self._channels),
        ]
        if record.findings and record.findings.retractions > self.findings.retractions:
            self._trusted_from = len(self)
        if self._store:
            self._store.add(len(self), record.curves)
        if record.rests_on_gauge:
            self._gauge_rows.append(len(self))
        self._rows.extend(np.nan if value is None else value for value in values)
        self.findings = record.findings or self.findings

    def history(self, cell: str, options: PackOptions) -> History:
        """Of the raw capacities, with the age that the user gave, or else that the board counts."""
        columns = np.array(self._rows).reshape(-1, len(self._FIELDS) + len(self._channels)).T
        cycle, age_cycles, capacity_ah, elapsed_s, error_ah = columns[: len(self._FIELDS)]
        capacity_ah[: self._trusted_from] = np.nan
        # A gauge's figures stand only until it proves to count, or something else measures.
        gauge_rows = np.array(self._gauge_rows, int)
        if self.findings.gauge == COUNTS or (np.delete(capacity_ah, gauge_rows) > 0).any():
            capacity_ah[gauge_rows] = np.nan
        series = dict(zip(self._channels, columns[len(self._FIELDS) :], strict=True))
        history = History(
            cell,
            cycle.astype(np.int64),
            age_cycles,
            capacity_ah,
            {name: values for name, values in series.items() if name not in USE},
            elapsed_s / 86400,
            error_ah,
            {name: series[name] for name in USE if not np.isnan(series[name]).all()},
            Start(True, False) if cycle[:1].sum() > _FIRST_CYCLES else UNSTATED,
        )
        if self._store:
            history = replace(history, curves=self._store.curves(len(self)))
            history = history.with_curves_at(np.arange(len(self)) >= self._trusted_from)
        counted = self.findings.board_start_cycles or 0
        # A count near 0 may be a board that was reset, so there the capacity decides.
        if counted > _FIRST_CYCLES and options.age_cycles is None and not options.used:
            start = Start(True, False, "board")
            history = replace(history, age_cycles=age_cycles + counted, start=start)
        return options.applied_to(history)


def history_of(
    cell: str, records: Sequence[CycleRecord], options: PackOptions | None = None
) -> History:
    names = dict.fromkeys(name for record in records for name in record.channels)
    shares = records[-1].cell_shares if records else None
    store = CurveStore.for_training(
        [curve for record in records for curve in record.curves],
        series_cell=0 if shares is None else int(np.argmin(shares)),
    )
    table = RecordTable([name for name in names if name not in USE], store)
    for record in records:
        table.add(record)
    return table.history(cell, options or PackOptions())


def rows_of(records: Sequence[CycleRecord], history: History) -> Iterator[dict[str, Any]]:
    """The records with their history's ages, as a table that reads back as that history."""
    start, days = history.start, np.asarray(history.age_days)
    known = ("0", "days", "cycles", "1")[2 * start.cycles_known + start.days_known]
    for row, record in enumerate(records):
        if (
            record.discharge_ah is not None
            or record.capacity_ah is not None
            or row + 1 == len(records)
        ):
            retracted = np.isnan(history.capacity_ah[row])
            yield {
                "cell": history.cell,
                **record.to_row(),
                **({"capacity_ah": None, "capacity_error_ah": None} if retracted else {}),
                "age_cycles": float(history.age_cycles[row]),
                "age_days": float(days[row]),
                "age_known": "used" if start.source == "used" else known,
            }
