"""What has happened to a pack, in the owner's words."""

from dataclasses import dataclass, replace
from datetime import datetime, timezone
from typing import Literal, NamedTuple, get_args

from edge_rul.samples import DATED_S

Kind = Literal[
    "capacity_step",
    "knee",
    "self_discharge",
    "current_sensor",
    "cell_sensor",
    "settings",
    "overheating",
    "cell_failure",
]
KINDS: tuple[Kind, ...] = get_args(Kind)  # new kinds go last, as the order may be stored or sent
FATAL_KINDS: tuple[Kind, ...] = ("overheating", "cell_failure")  # they end the pack's life


class Moment(NamedTuple):
    """A time on both clocks: the source's own, and seconds since the first reading."""

    time_s: float
    elapsed_s: float

    @property
    def iso(self) -> str | None:
        """The date and time in UTC, if the source's clock is a calendar's."""
        if not DATED_S < self.time_s < 4 * DATED_S:
            return None
        return datetime.fromtimestamp(round(self.time_s), timezone.utc).isoformat()

    def on_day(self, day: float) -> "Moment":
        """Another moment, that many days after the first reading."""
        return Moment(float(self.time_s + 86400 * day - self.elapsed_s), float(86400 * day))


@dataclass(frozen=True)
class Event:
    """Something that was found in a pack or its sensors.

    Attributes:
        began: The date and time in ISO 8601, or None where the readings have no dates.
        began_days: The same moment, in days since the first reading.
        cell: The series cell that it concerns, counted from 1.
        message: What was found, and the remedy.
        is_problem: It needs attention now. A replaced pack or a string that came back does not.
        other_cell: A second cell, as a loose sense wire spoils the readings on both of its sides.
    """

    kind: Kind
    began: str | None
    began_days: float
    cell: int | None
    message: str
    is_problem: bool = True
    other_cell: int | None = None

    @classmethod
    def at(
        cls,
        moment: Moment,
        kind: Kind,
        message: str,
        cell: int | None = None,
        is_problem: bool = True,
    ) -> "Event":
        return cls(kind, moment.iso, round(moment.elapsed_s / 86400, 2), cell, message, is_problem)

    def resolved(self) -> "Event":
        """The same, now that it is over."""
        return replace(self, is_problem=False)
