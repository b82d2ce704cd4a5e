"""What the user says of a pack."""

import logging
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from numbers import Real
from typing import Any

from edge_rul.errors import FieldError
from edge_rul.health.event import Moment
from edge_rul.health.limits import check_limits
from edge_rul.history import CHEMISTRIES, USED, History, Start, chemistry_of
from edge_rul.plan import Plan, checked_plan

_log = logging.getLogger(__name__)

_STILL_NEW = 30  # cycles, and days
_AGE = ("age_cycles", "age_days", "used")
_FILES = {"ocv": "OCV curve", "anode": "anode's curve", "cathode": "cathode's curve"}
_LIMITS = ("full_v", "empty_v", "rated_c_rate")
_CELLS = ("rated_ah", "chemistry", "series_cells", "current_gain", "replaced")


class _UnstatedCount(int):
    """A default that counts as 1, yet can be told from a 1 that the user gave."""


class _UnstatedGain(float):
    """The same for a factor."""


_ONE_CELL, _NO_GAIN = _UnstatedCount(1), _UnstatedGain(1)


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
        anode, cathode: CSV files of each electrode's voltage against lithium by its charge, which
            tell more closely why the cells fade.
    """

    rated_ah: float | None = None
    series_cells: int = _ONE_CELL
    age_cycles: float | None = None
    current_gain: float = _NO_GAIN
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
    anode: str | os.PathLike[str] | None = None
    cathode: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "plan", checked_plan(self.plan))
        for name in "rated_ah series_cells age_cycles age_days current_gain max_gap_s".split():
            value = getattr(self, name)
            number = float(value) if isinstance(value, Real) else math.nan
            if value is not None and not (0 < number < math.inf or (number == 0 and "age" in name)):
                raise FieldError(f"`{name}` is {value!r}. Give a positive number.")
        if self.series_cells != int(self.series_cells):
            raise FieldError(f"`series_cells` is {self.series_cells}. Give a whole number.")
        if self.used and (self.age_cycles, self.age_days) != (None, None):
            raise FieldError("`used` says that the age is not known. Give it or an age, not both.")
        if self.chemistry is not None and chemistry_of(self.chemistry) is None:
            raise FieldError(
                f"`chemistry` {self.chemistry}: unknown. Use one of {', '.join(CHEMISTRIES)}."
            )
        check_limits(chemistry_of(self.chemistry), self.full_v, self.empty_v, self.rated_c_rate)
        self.replaced_day(Moment(math.inf, math.inf))

    def stated(self) -> dict[str, Any]:
        """The options that the user gave."""
        values = {own.name: getattr(self, own.name) for own in fields(self)}
        return {
            name: value
            for name, value in values.items()
            if not isinstance(value, _UnstatedCount | _UnstatedGain | None)
            and value is not False
            and value != {}
        }

    def remembered(self) -> dict[str, Any]:
        """Those that a state keeps for its next run."""
        kept = {n: v for n, v in self.stated().items() if n in (*_AGE, *_LIMITS, *_CELLS)}
        paths = {name: path for name in _FILES if (path := getattr(self, name))}
        return {**kept, **{name: os.path.abspath(path) for name, path in paths.items()}}

    def completed(self, remembered: dict[str, Any]) -> "PackOptions":
        """With what an earlier run was told of the pack, where this one is not."""
        stated = self.stated()
        outdated = list(_AGE) if stated.keys() & set(_AGE) else []
        before = chemistry_of(remembered.get("chemistry"))
        if self.chemistry and before and chemistry_of(self.chemistry) != before:
            outdated += [*_LIMITS, *_FILES]  # they were those of the other chemistry
        kept = {n: v for n, v in remembered.items() if n not in (*stated, *outdated)}
        for name, words in _FILES.items():
            if name in kept and not os.path.isfile(kept[name]):
                _log.warning(
                    "Its %s is no longer at %s, so it goes without.", words, kept.pop(name)
                )
        return replace(self, **kept)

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
            raise FieldError(
                f"`replaced` {text}: give a date such as 2026-03-14, or a number of days since "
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
            raise FieldError(
                f"`age_days`: {history.cell!r} has no dates to count from. Give `age_cycles`."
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
