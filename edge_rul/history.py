"""A cell's ageing so far: observations of its capacity, at any spacing, on two clocks."""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from edge_rul.arrays import Array, as_numbers, median
from edge_rul.curves import NO_CURVE, Curves
from edge_rul.errors import EdgeRulError

CHARGE_CHANNELS = ("cc_charge_ah", "cc_time_s", "cv_charge_ah", "cv_time_s")
IC_CHANNELS = ("ic_peak_v", "ic_peak_ah_per_v", "taper_charge_ah")
VMD_CHANNELS = ("vmd_trend_ah", "vmd_ripple_ah")
CHANNELS = (*CHARGE_CHANNELS, *IC_CHANNELS, *VMD_CHANNELS)
USE = ("temperature_c", "dod", "mean_soc", "charge_c_rate", "discharge_c_rate")
CHEMISTRIES = ("lfp", "nmc", "nca", "lco", "lmo", "lto")
_OTHER_NAMES = {"ncm": "nmc", "lifepo": "lfp", "licoo": "lco", "lipo": "lco", "lihv": "lco"}
MEDIAN_CYCLES = 5
_COLUMNS = ("cycle", "age_cycles", "capacity_ah", "age_days", "capacity_error_ah")
_DENSE_STEP_CYCLES, _DENSE_STEP_DAYS = 1.5, 14.0
SIMULATED_PREFIX = "simulated-"  # of a cell's name; whatever is made from it is labelled too


def running_median(values: Array, centred: bool = False) -> Array:
    """The five-row median along the last axis: of each row and the four before it, or centred."""
    before = MEDIAN_CYCLES // 2 if centred else MEDIAN_CYCLES - 1
    count = values.shape[-1]
    padded = np.full((*values.shape[:-1], count + MEDIAN_CYCLES - 1), np.inf)
    padded[..., before : before + count] = values
    # A sorting network: far faster than sorting each window of five.
    rows = [padded[..., start : start + count] for start in range(MEDIAN_CYCLES)]
    for a, b in ((0, 1), (3, 4), (2, 4), (2, 3), (0, 3), (0, 2), (1, 4), (1, 3), (1, 2)):
        rows[a], rows[b] = np.minimum(rows[a], rows[b]), np.maximum(rows[a], rows[b])
    middle: Array = rows[2]
    for index in {*range(min(before, count)), *range(max(count - 2, 0), count)}:
        size = min(index + MEDIAN_CYCLES - before, count) - max(index - before, 0)
        middle[..., index] = (rows[(size - 1) // 2][..., index] + rows[size // 2][..., index]) / 2
    return middle


def carried_forward(values: Array) -> Array:
    """Fills each NaN with the last known value. Those before the first stay."""
    known = ~np.isnan(values)
    filled: Array = values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))]
    return filled


@lru_cache(maxsize=64)
def chemistry_of(text: str | None) -> str | None:
    """Our name for a chemistry, or None if it is none that we know."""
    name = re.sub(r"[^a-z]", "", (text or "").casefold())
    name = _OTHER_NAMES.get(name, name)
    return name if name in CHEMISTRIES else None


AgeSource = Literal["given", "board", "unstated", "assumed new", "assumed used", "used"]


class Start(NamedTuple):
    """Which clocks count from new, and who says so. The others count from the first reading."""

    cycles_known: bool = True
    days_known: bool = True
    source: AgeSource = "given"


UNSTATED = Start(False, False, "unstated")
USED = Start(False, False, "used")


@dataclass
class History:
    """Equally long arrays, in order of age.

    Attributes:
        cycle: The cycles' numbers, or in a table of check-ups the rows'.
        age_cycles: Equivalent full cycles at each row. All NaN if that clock is missing.
        capacity_ah: NaN where a row measured none, as when a cycle was cut short.
        channels: Further indicators, NaN where missing.
        age_days: The other clock, if there is one.
        capacity_error_ah: One standard deviation. Without it, the scatter is taken.
        use: How the cell had been used up to each row; the keys are among `USE`.
        group: Cells that were aged alike, and so stay in one fold.
        is_soh: The capacities are fractions of a new cell's, not Ah.
        new_ah: What such a fraction is of, where the table has Ah too.
        curves: Its charge curves, its discharge curves or both, by direction.
        stated_life_cycles: The life that a table gives for a cell whose rows stop early. It is
            a label for training and scoring. No forecast reads it.
    """

    cell: str
    cycle: Array
    age_cycles: Array
    capacity_ah: Array
    channels: dict[str, Array] = field(default_factory=dict)
    age_days: Array | None = None
    capacity_error_ah: Array | None = None
    use: dict[str, Array] = field(default_factory=dict)
    start: Start = Start()
    chemistry: str | None = None
    group: str | None = None
    is_soh: bool = False
    new_ah: float | None = None
    curves: dict[str, Curves] = field(default_factory=dict)
    stated_life_cycles: float | None = None

    def __post_init__(self) -> None:
        columns = vars(self)
        for name in _COLUMNS:
            if columns[name] is not None and type(columns[name]) is not np.ndarray:
                columns[name] = as_numbers(f"History.{name}", columns[name])
        for name, column in chain(
            ((name, columns[name]) for name in _COLUMNS), self.channels.items(), self.use.items()
        ):
            if column is not None and len(column) != len(self.cycle):
                raise EdgeRulError(
                    f"The history of {self.cell!r} has {len(column)} rows of {name}, and "
                    f"{len(self.cycle)} of cycle. Give each a value for every row, or NaN."
                )
        for name in ("age_cycles", "age_days"):
            ages = columns[name]
            if ages is not None and len(ages) > 1 and ages[-1] < ages[0]:
                raise self._out_of_order(name, ages, int(np.argmax(np.diff(ages) < 0)) + 1)

    def _out_of_order(self, name: str, ages: Array, row: int) -> EdgeRulError:
        return EdgeRulError(
            f"In the history of {self.cell!r}, {name} falls from {ages[row - 1]:g} to "
            f"{ages[row]:g} at row {row}. Sort the rows by age, with the oldest first."
        )

    def check(self) -> None:
        """What costs too much to check each time that a history is made.

        Raises:
            EdgeRulError: An age is missing or out of order, or a capacity is not positive.
        """
        name = "age_cycles" if self.has_cycles else "age_days"
        ages, capacity_ah = getattr(self, name), self.capacity_ah
        if ages is None or not np.isfinite(ages).all():
            raise EdgeRulError(
                f"The history of {self.cell!r} lacks an age in some rows. "
                "Give age_cycles or age_days for every row."
            )
        if (falls := np.diff(ages) < 0).any():
            raise self._out_of_order(name, ages, int(falls.argmax()) + 1)
        if (is_wrong := (capacity_ah <= 0) | np.isinf(capacity_ah)).any():
            raise EdgeRulError(
                f"In the history of {self.cell!r}, capacity_ah is {capacity_ah[is_wrong][0]:g} at "
                f"row {is_wrong.argmax()}. Give a positive number, or NaN where none was measured."
            )

    def __len__(self) -> int:
        return len(self.cycle)

    def __getitem__(self, rows: slice | Array) -> "History":
        return replace(
            self,
            cycle=self.cycle[rows],
            age_cycles=self.age_cycles[rows],
            capacity_ah=self.capacity_ah[rows],
            channels={name: values[rows] for name, values in self.channels.items()},
            age_days=None if self.age_days is None else self.age_days[rows],
            capacity_error_ah=(
                None if self.capacity_error_ah is None else self.capacity_error_ah[rows]
            ),
            use={name: values[rows] for name, values in self.use.items()},
            curves={direction: curves[rows] for direction, curves in self.curves.items()},
        )

    @property
    def has_cycles(self) -> bool:
        return not np.isnan(self.age_cycles[:1]).any()

    @property
    def is_dated(self) -> bool:
        """Whether its age is known on either clock."""
        has_days = self.age_days is not None
        return (self.has_cycles and self.start.cycles_known) or (has_days and self.start.days_known)

    @property
    def is_cycled(self) -> bool:
        """Whether it is measured in cycles, as opposed to standing or known in days only."""
        return self.age_days is None or bool(self.age_cycles[-1] > self.age_cycles[0])

    @property
    def ages(self) -> Array:
        """Its own clock: cycles if it is cycled, or else days."""
        return self.age_cycles if self.age_days is None or self.is_cycled else self.age_days

    @property
    def is_dense(self) -> bool:
        """Whether about every cycle has a row. Monthly check-ups of an idle pack do not count."""
        steps = self.age_cycles[1:] - self.age_cycles[:-1]
        if len(steps) < MEDIAN_CYCLES or not 0 < median(steps) <= _DENSE_STEP_CYCLES:
            return False
        days = self.age_days
        return days is None or bool(days[-1] - days[0] <= _DENSE_STEP_DAYS * len(steps))

    def until(self, cycle: float) -> "History":
        """What was known at the end of that cycle."""
        known = self[: int(np.searchsorted(self.cycle, cycle, side="right"))]
        return replace(known, stated_life_cycles=None)

    def with_curves_at(self, is_kept: Array) -> "History":
        """Without the curves of the other rows."""
        curves = {
            direction: replace(own, of_row=np.where(is_kept, own.of_row, NO_CURVE))
            for direction, own in self.curves.items()
        }
        return replace(self, curves=curves)

    def measured(self) -> "History":
        """Only the rows that have a capacity."""
        unknown = np.isnan(self.capacity_ah)
        return self[~unknown] if unknown.any() else self

    def in_ah(self) -> "History":
        """Its capacities in Ah, if it has them as fractions and knows of what."""
        if not (self.is_soh and self.new_ah):
            return self
        return replace(self, is_soh=False).scaled(self.new_ah)

    def scaled(self, factor: float) -> "History":
        errors_ah = self.capacity_error_ah
        return replace(
            self,
            capacity_ah=self.capacity_ah * factor,
            capacity_error_ah=None if errors_ah is None else errors_ah * factor,
            channels={n: v * factor if "_ah" in n else v for n, v in self.channels.items()},
            curves={direction: curves.scaled(factor) for direction, curves in self.curves.items()},
        )

    def as_soh(self, rated_ah: float | None) -> "History":
        """Its capacities as fractions of the rating, or else of its first."""
        if self.is_soh or not len(known := self.measured()):
            return self
        return replace(self, is_soh=True).scaled(1 / (rated_ah or known.capacity_ah[0]))

    def crossing(self, clock: Array, eol_ah: Array | float) -> Array:
        """Where on `clock` the centred median first reaches each threshold; NaN if never.

        The history must be measured. Between check-ups it is interpolated, and the last two
        stand as they are: a median would lose a cell that only just got there. A table does not
        say which threshold its stated life is for, so that answers for any that was not reached.
        """
        level_ah, dense = running_median(self.capacity_ah, centred=True), self.is_dense
        if not dense:
            level_ah[:2], level_ah[-2:] = self.capacity_ah[:2], self.capacity_ah[-2:]
        rows = np.searchsorted(-np.minimum.accumulate(level_ah), -np.asarray(eol_ah))
        after, before = np.minimum(rows, len(self) - 1), np.clip(rows - 1, 0, len(self) - 1)
        back = (eol_ah - level_ah[after]) / np.maximum(level_ah[before] - level_ah[after], 1e-12)
        ages = clock[after] - (0 if dense else back) * (clock[after] - clock[before])
        return np.where(rows < len(self), ages, self._stated_life_on(clock))

    def _stated_life_on(self, clock: Array) -> float:
        """The stated life on any clock, which is taken to run on at its mean pace. Else NaN."""
        cycles_seen = self.age_cycles[-1] - self.age_cycles[0]
        if self.stated_life_cycles is None or not cycles_seen > 0:
            return np.nan
        cycles_left = self.stated_life_cycles - self.age_cycles[-1]
        return float(clock[-1] + cycles_left * (clock[-1] - clock[0]) / cycles_seen)

    def life(self, eol_ah: float) -> float | None:
        """The age on its own clock at which it reaches `eol_ah`, or None if it never does."""
        known = self.measured()
        age = float(known.crossing(known.ages, eol_ah)) if len(known) else np.nan
        return None if np.isnan(age) else age

    def life_cycles(self, eol_ah: float) -> float | None:
        """The cycles after which it reaches `eol_ah`, or None if it never does."""
        return self.life(eol_ah) if len(self) and self.is_cycled else None
