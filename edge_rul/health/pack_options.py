"""What the user says of a pack."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from edge_rul.errors import EdgeRulError
from edge_rul.health.event import Moment
from edge_rul.health.limits import check_limits
from edge_rul.history import CHEMISTRIES, USED, History, Start, chemistry_of
from edge_rul.plan import Plan, checked_plan

_STILL_NEW = 30  # cycles, and days


@dataclass(frozen=True)
class PackOptions:
    """Facts about a pack that its samples do not tell.

    Attributes:
        rated_ah: Its rated capacity, if that is not the training cells'.
        series_cells: Divides the pack's voltage for IC curves, where cells are not reported.
        age_cycles, age_days: Its age when the samples begin; 0 is new.
        current_gain: Multiplies the measured current.
        max_gap_s: The longest interval to count charge over; see `CycleTracker`.
        used: It is not new, and its age is not known.
        chemistry: For the prior of life, and for the family of OCV curves.
        ocv: A CSV file of one cell's rest voltage by SOC.
        full_v, empty_v: One cell's voltage limits, between which capacity is stated.
        rated_c_rate: The discharge rate at which `empty_v` is reached; 0 for a rest voltage.
        replaced: When its cells were replaced by new ones: a date in ISO 8601, or a number of
            days since the first reading.
        plan: Its use from now on, as in `{"temperature_c": 20}` or `["temperature_c=20"]`. What
            is not planned goes on as it is.
    """

    rated_ah: float | None = None
    series_cells: int = 1
    age_cycles: float | None = None
    current_gain: float = 1.0
    max_gap_s: float | None = None
    age_days: float | None = None
    used: bool = False
    chemistry: str | None = None
    ocv: str | os.PathLike[str] | None = None
    full_v: float | None = None
    empty_v: float | None = None
    rated_c_rate: float | None = None
    replaced: str | float | None = None
    plan: Plan | Sequence[str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "plan", checked_plan(self.plan))
        for name in "rated_ah series_cells age_cycles age_days current_gain max_gap_s".split():
            value = getattr(self, name)
            if value is not None and not (0 < value < math.inf or (value == 0 and "age" in name)):
                raise EdgeRulError(
                    f"--{name.replace('_', '-')} is {value}. Give a positive number."
                )
        if self.used and (self.age_cycles, self.age_days) != (None, None):
            raise EdgeRulError(
                "--used says that the age is not known. Give it or an age, not both."
            )
        if self.chemistry is not None and chemistry_of(self.chemistry) is None:
            raise EdgeRulError(
                f"--chemistry {self.chemistry}: unknown. Use one of {', '.join(CHEMISTRIES)}."
            )
        check_limits(chemistry_of(self.chemistry), self.full_v, self.empty_v, self.rated_c_rate)
        self.replaced_day(Moment(math.inf, math.inf))

    @property
    def is_new(self) -> bool:
        ages = [age for age in (self.age_cycles, self.age_days) if age is not None]
        return bool(ages) and max(ages) <= _STILL_NEW

    def replaced_day(self, now: Moment) -> float | None:
        """`replaced` in days since the first reading, or None if that has not come by `now`."""
        if self.replaced is None:
            return None
        text = str(self.replaced).strip()
        if re.fullmatch(r"\d{1,5}(\.\d*)?", text):
            return float(text) if float(text) * 86400 <= now.elapsed_s else None
        try:
            time_s = datetime.fromisoformat(text.replace("Z", "+00:00")).timestamp()
        except (ValueError, OverflowError) as error:
            raise EdgeRulError(
                f"--replaced {text}: give a date such as 2026-03-14, or a number of days since "
                "the first reading."
            ) from error
        return (now.elapsed_s - (now.time_s - time_s)) / 86400 if time_s <= now.time_s else None

    def applied_to(self, history: History) -> History:
        """The history with the age and chemistry that the user gave."""
        history = replace(history, chemistry=chemistry_of(self.chemistry) or history.chemistry)
        if self.used:
            return replace(history, start=USED)
        if self.age_cycles is None and self.age_days is None:
            return history
        is_new = 0 in (self.age_cycles, self.age_days) and not (self.age_cycles or self.age_days)
        days = history.age_days
        if days is None and self.age_days and not history.is_dated:
            raise EdgeRulError(
                f"--age-days: {history.cell!r} has no dates to count from. Give --age-cycles."
            )
        start = Start(
            is_new or self.age_cycles is not None or history.start.cycles_known,
            is_new or self.age_days is not None or history.start.days_known,
        )
        return replace(
            history,
            age_cycles=history.age_cycles + (self.age_cycles or 0),
            age_days=None if days is None else days + (self.age_days or 0),
            start=start,
        )
