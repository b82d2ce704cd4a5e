"""All that an owner is shown of one pack, whether as a page or in a terminal."""

import time
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from typing import Any

from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.verdict import RANGE_SIGMAS as RANGE_SIGMAS
from edge_rul.health.event import FATAL_KINDS, Event
from edge_rul.health.records import Findings, PackOptions
from edge_rul.health.tracker.capacity_history import TrackedPoint
from edge_rul.health.use.usage import Usage
from edge_rul.history import History, chemistry_of
from edge_rul.samples import DATED_S
from firmware_bridge import Status

_FURTHEST_DAYS = 100 * 365
_NOMINAL_V = {"lfp": 3.2, "nmc": 3.65, "nca": 3.6, "lco": 3.7, "lmo": 3.75, "lto": 2.3}


def is_dated(time_s: float) -> bool:
    return DATED_S < time_s < 4 * DATED_S


def day_of(time_s: float) -> date:
    """The local date, or today where a log's clock tells none."""
    return date.fromtimestamp(time_s if is_dated(time_s) else time.time())


def end_dates(estimate: Estimate, day: date) -> dict[str, date | None]:
    """When the pack reaches its end of life, counted from the day of its last reading."""
    spans = {
        "eol_date": estimate.rul_days,
        "eol_earliest_date": estimate.rul_low_days,
        "eol_latest_date": estimate.rul_high_days,
    }
    return {
        name: None if days is None else day + timedelta(min(days, _FURTHEST_DAYS))
        for name, days in spans.items()
    }


def published(estimate: Estimate, day: date) -> dict[str, Any]:
    """As MQTT and HTTP give it."""
    dates = {name: own and own.isoformat() for name, own in end_dates(estimate, day).items()}
    return {**estimate.to_json(), **dates}


@dataclass(frozen=True)
class Truth:
    """Known of a simulated pack only."""

    soh: float
    left_days: float


@dataclass(frozen=True)
class Yardstick:
    """What a model measures a pack against. Life ends at `eol` times `rating_ah`.

    Attributes:
        is_rated: The rating is known, and not just the first capacity seen.
        is_starter: The model never saw this type of cell.
    """

    rating_ah: float
    eol: float
    is_rated: bool
    is_starter: bool


@dataclass(frozen=True)
class PackReport:
    """The facts of a pack. `description.describe` puts them into words.

    Attributes:
        history: In state of health (SOH): capacity as a fraction of the rating.
        points: The tracker's measurements, in Ah. Without them, the history's rows stand for them.
    """

    estimate: Estimate
    history: History
    yardstick: Yardstick
    findings: Findings = field(default_factory=Findings)
    usage: Usage | None = None
    truth: Truth | None = None
    options: PackOptions = field(default_factory=PackOptions)
    points: tuple[TrackedPoint, ...] = ()

    @classmethod
    def of(
        cls,
        model: LifeEstimator,
        pack: PackOptions,
        history: History,
        estimate: Estimate,
        findings: Findings | None = None,
        usage: Usage | None = None,
        points: tuple[TrackedPoint, ...] = (),
    ) -> "PackReport":
        facts, history = model.description, model.in_own_units(history, pack.rated_ah)
        is_rated = bool(pack.rated_ah or history.is_soh or not model.reads_shares)
        rating_ah = model.rating_ah(known, pack.rated_ah) if len(known := history.measured()) else 1
        eol = facts.eol_ah / facts.reference_ah
        yardstick = Yardstick(rating_ah, eol, is_rated, bool(facts.eol_range))
        history = history.scaled(1 / rating_ah)
        return cls(estimate, history, yardstick, findings or Findings(), usage, None, pack, points)

    @property
    def day(self) -> date:
        return day_of(self.usage.last_s if self.usage else 0)

    @property
    def is_dated(self) -> bool:
        return self.usage is not None and is_dated(self.usage.last_s)

    @property
    def elapsed_days(self) -> float:
        """From the first reading to the last."""
        if self.usage and not self.usage.lifetime.began_late:
            return self.usage.lifetime["elapsed_s"] / 86400
        if (days := self.history.age_days) is None or not len(days):
            return 0.0
        return float(days[-1]) - (self.options.age_days or 0)

    def days_since(self, event: Event) -> float:
        """From its beginning to the last reading."""
        if event.began and self.usage and self.is_dated:
            return (
                max(self.usage.last_s - datetime.fromisoformat(event.began).timestamp(), 0) / 86400
            )
        return max(self.elapsed_days - event.began_days, 0)

    @property
    def problems(self) -> list[Event]:
        return [event for event in self.estimate.events if event.is_problem]

    @property
    def has_failed(self) -> bool:
        return any(event.kind in FATAL_KINDS for event in self.problems)

    @property
    def is_stale(self) -> bool:
        return self.estimate.status == Status.STALE

    @property
    def left_out_cells(self) -> set[int]:
        """Those whose voltage is misread, so that nothing is known of them."""
        misread = (own for own in self.problems if own.kind == "cell_sensor")
        return {cell for own in misread for cell in (own.cell, own.other_cell) if cell}

    @property
    def faulty_cells(self) -> set[int]:
        return {own.cell for own in self.problems if own.cell} - self.left_out_cells

    @property
    def steps(self) -> list[Event]:
        return [event for event in self.estimate.events if event.kind == "capacity_step"]

    @property
    def is_renewed(self) -> bool:
        """Its cells were replaced, so that its age is less than the time that it was followed."""
        age_days = self.estimate.age_days
        return bool(self.steps) and age_days is not None and age_days < self.elapsed_days - 1

    @property
    def rating_ah(self) -> float | None:
        """What counts as 100%, where that is known in Ah."""
        if self.options.rated_ah or self.history.is_soh:
            return self.options.rated_ah or self.history.new_ah
        return self.yardstick.rating_ah if len(self.history.measured()) else None

    @property
    def capacity_ah(self) -> float | None:
        """The health in Ah. A table's latest row may differ from it by its noise."""
        if (soh := self.estimate.soh) is None:
            return self.estimate.capacity_ah
        return self.rating_ah and soh * self.rating_ah

    @property
    def energy_kwh(self) -> float | None:
        """The capacity times the pack's mean voltage in use, or else its nominal voltage."""
        voltage_v = self.mean_voltage_v
        if not voltage_v and self.options.series_cells > 1 and self.chemistry in _NOMINAL_V:
            voltage_v = self.options.series_cells * _NOMINAL_V[self.chemistry]
        return self.capacity_ah * voltage_v / 1000 if self.capacity_ah and voltage_v else None

    @property
    def mean_voltage_v(self) -> float | None:
        """Over its discharges, or over its charges if most discharges are not in the log."""
        if self.usage is None:
            return None
        total = self.usage.lifetime.total
        if total.discharged_ah > total.charged_ah / 2:
            return total.discharged_wh / total.discharged_ah or None
        return total.charged_wh / total.charged_ah if total.charged_wh else None

    @property
    def chemistry(self) -> str:
        """Empty if it is not known."""
        return self.history.chemistry or chemistry_of(self.options.chemistry) or ""

    @property
    def series_cells(self) -> int | None:
        """As the BMS reports them, or as given."""
        counted = len(self.findings.cell_shares or self.findings.cell_resistances_ohm or ())
        return cells if (cells := max(counted, self.options.series_cells)) > 1 else None

    @property
    def soh_error(self) -> float | None:
        """One standard deviation."""
        error_ah = self.estimate.capacity_error_ah
        return error_ah / self.rating_ah if error_ah and self.rating_ah else None

    @property
    def soh_range(self) -> tuple[float, float] | None:
        if (soh := self.estimate.soh) is None or not self.soh_error:
            return None
        return max(soh - RANGE_SIGMAS * self.soh_error, 0), soh + RANGE_SIGMAS * self.soh_error

    @property
    def resistances_ohm(self) -> list[float]:
        """Those of the present cells, the oldest first."""
        points = self.usage.lifetime.resistance_ohm.points if self.usage else []
        repairs = (event for event in self.steps if not event.is_problem)
        since_day = max((event.began_days for event in repairs), default=-1.0)
        return [ohm for day, ohm in points if day > since_day]

    @property
    def resistance_ohm(self) -> float | None:
        """The latest that was measured. The estimate has none while the current is steady."""
        return self.estimate.resistance_ohm or next(reversed(self.resistances_ohm), None)

    @property
    def has_temperature(self) -> bool:
        return self.usage is not None and bool(self.usage.hours_at_temperature.any())
