"""All that an owner is shown of one pack, whether as a page or in a terminal."""

import math
import time
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.health.records import Findings, PackOptions
from edge_rul.health.usage import Usage
from edge_rul.history import History
from edge_rul.samples import DATED_S
from firmware_bridge import Status

_FURTHEST_DAYS = 100 * 365


def day_of(time_s: float) -> date:
    """The local date, or today where a log's clock tells none."""
    return date.fromtimestamp(time_s if DATED_S < time_s < 4 * DATED_S else time.time())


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
    """`history` is in SOH."""

    estimate: Estimate
    history: History
    yardstick: Yardstick
    findings: Findings = field(default_factory=Findings)
    usage: Usage | None = None
    truth: Truth | None = None

    @classmethod
    def of(
        cls,
        model: LifeEstimator,
        pack: PackOptions,
        history: History,
        estimate: Estimate,
        findings: Findings | None = None,
        usage: Usage | None = None,
    ) -> "PackReport":
        facts, history = model.description, model.in_own_units(history, pack.rated_ah)
        is_rated = bool(pack.rated_ah or history.is_soh or not model.reads_shares)
        rating_ah = model.rating_ah(known, pack.rated_ah) if len(known := history.measured()) else 1
        eol = facts.eol_ah / facts.reference_ah
        yardstick = Yardstick(rating_ah, eol, is_rated, bool(facts.eol_range))
        return cls(
            estimate, history.scaled(1 / rating_ah), yardstick, findings or Findings(), usage
        )

    @property
    def day(self) -> date:
        return day_of(self.usage.last_s if self.usage else 0)

    @property
    def is_dated(self) -> bool:
        return self.usage is not None and self.usage.last_s > DATED_S

    @property
    def soh_error(self) -> float | None:
        errors = self.history.measured().capacity_error_ah
        return None if errors is None or not len(errors) or not errors[-1] > 0 else errors[-1]

    def urgency(self) -> tuple[float, ...]:
        """Sorts the worst pack first, and last those of which nothing is known."""
        estimate = self.estimate
        figures = estimate.rul_days, estimate.rul_cycles, estimate.soh
        alive = estimate.status != Status.END_OF_LIFE
        return (alive, *(math.inf if value is None else value for value in figures))
