"""What is known of a fleet as a whole, from a small record of each pack."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

from edge_rul.fleet.pace import Pace, standing_out
from edge_rul.fleet.replacements import Replacements, replacements
from edge_rul.forecast.estimate import Action, Estimate
from edge_rul.report.pack import PackReport, end_dates

SILENT_DAYS = 7
_LEAST_PACKS = 3  # of a fleet
_COLUMNS = (
    "status soh capacity_ah capacity_error_ah age_days age_cycles rul_days rul_low_days "
    "rul_high_days rul_cycles rul_low_cycles rul_high_cycles coverage model release last_reading "
    "simulated"
).split()


class FleetPack(NamedTuple):
    """One pack of a fleet.

    Attributes:
        folder: Its state's, if it has one.
        action, reasons, order: From the comparison with the other packs.
        day: That of its last reading, or today where the readings have no dates.
        link, listed: Its page, and its cells in a list of packs.
        json_row: As text, which takes less memory.
        passport: Its data for the passport, or why it has none.
    """

    estimate: Estimate
    folder: str | None
    action: Action
    reasons: list[str]
    order: tuple[Any, ...]
    eol: float
    day: date
    pace: Pace | None
    link: str
    listed: str = ""
    json_row: str | None = None
    passport: dict[str, Any] | str | None = None


class Damaged(NamedTuple):
    name: str
    folder: str
    error: str


@dataclass(frozen=True)
class FleetReport:
    """`packs` has the worst first. Where one page holds them all, `reports` has them in full."""

    packs: list[FleetPack]
    damaged: list[Damaged]
    reports: list[PackReport] = field(default_factory=list)

    @property
    def is_fleet(self) -> bool:
        return len(self.packs) >= _LEAST_PACKS

    @cached_property
    def day(self) -> date:
        """That of the newest reading. A clock that runs ahead of ours does not count."""
        days = (own.day for own in self.packs if own.estimate.last_reading)
        return max((day for day in days if day <= date.today()), default=date.today())

    @cached_property
    def silent(self) -> list[FleetPack]:
        """The longest silent first."""
        found = (own for own in self.packs if (self.day - own.day).days > SILENT_DAYS)
        return sorted(found, key=lambda own: own.day)

    @cached_property
    def fast_faders(self) -> list[tuple[FleetPack, float]] | None:
        """Each with its pace over the usual pack's, the fastest first. None if none can tell."""
        judged = [(own, own.pace) for own in self.packs if own.pace]
        if (ratios := standing_out([pace for _, pace in judged])) is None:
            return None
        found = [(judged[index][0], ratio) for index, ratio in ratios.items()]
        return sorted(found, key=lambda pair: -pair[1])

    @cached_property
    def replacements(self) -> Replacements:
        return replacements(
            [(own.estimate, min(own.day, self.day)) for own in self.packs], self.day
        )

    @cached_property
    def models(self) -> Counter[tuple[str | None, str | None]]:
        """How many packs each model and release serve."""
        return Counter((own.estimate.model, own.estimate.release) for own in self.packs)

    def _comparisons(self) -> Iterator[tuple[FleetPack, dict[str, Any]]]:
        ratios = {id(own): round(ratio, 2) for own, ratio in self.fast_faders or ()}
        for rank, own in enumerate(self.packs, 1):
            yield own, {"rank": rank, "folder": own.folder, "fast_fade_ratio": ratios.get(id(own))}

    def table_rows(self) -> Iterator[dict[str, Any]]:
        """Flat, for a spreadsheet. A state that could not be read has only its `error`."""
        for own, comparison in self._comparisons():
            yield {
                "cell": own.estimate.cell,
                "action": own.action,
                "action_reasons": " ".join(own.reasons),
                **{name: getattr(own.estimate, name) for name in _COLUMNS},
                **end_dates(own.estimate, own.day),
                "events": " ".join(e.kind for e in own.estimate.events if e.is_problem),
                **comparison,
                "error": None,
            }
        for name, folder, error in self.damaged:
            yield {"cell": name, "folder": folder, "error": error}

    def json_rows(self) -> Iterator[dict[str, Any]]:
        """Needs a report that was made `with_json`. Every row has every key."""
        row: dict[str, Any] = {}
        for own, comparison in self._comparisons():
            yield (row := {**json.loads(own.json_row or "{}"), **comparison, "error": None})
        for name, folder, error in self.damaged:
            yield {**dict.fromkeys(row), "cell": name, "folder": folder, "error": error}
