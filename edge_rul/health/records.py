"""What is known of a pack beforehand, and what each of its cycles leaves behind."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.health.partial_charge import ChargeCurve
from edge_rul.history import History


@dataclass(frozen=True)
class PackOptions:
    """Facts about a pack that its samples do not tell.

    Attributes:
        rated_ah: Its rated capacity, if that is not the training cells'.
        series_cells: Divides the pack's voltage for IC curves, where cells are not reported.
        age_cycles: Its age when the samples begin.
        current_gain: Multiplies the measured current.
        max_gap_s: The longest interval to count charge over; see `CycleTracker`.
    """

    rated_ah: float | None = None
    series_cells: int = 1
    age_cycles: float = 0.0
    current_gain: float = 1.0
    max_gap_s: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (
                0 < value < math.inf or (name, value) == ("age_cycles", 0)
            ):
                raise EdgeRulError(
                    f"--{name.replace('_', '-')} is {value}. Give a positive number."
                )


@dataclass(frozen=True)
class CycleRecord:
    """One finished cycle.

    Attributes:
        complete: Whether it ran from full to empty without a gap.
        age_cycles: Equivalent full cycles so far.
        capacity_ah: Measured or estimated in this cycle; None if it told nothing new.
        cell_shares: Each series cell's capacity over the weakest's.
        samples_seen: How many samples this run had taken when the cycle closed.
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

    def to_row(self) -> dict[str, Any]:
        """The plain numbers, as `cycles` and the state's export give them."""
        skipped = ("channels", "cell_shares", "curve", "samples_seen")
        return {**{k: v for k, v in vars(self).items() if k not in skipped}, **self.channels}


def history_of(cell: str, records: Sequence[CycleRecord]) -> History:
    names = dict.fromkeys(name for record in records for name in record.channels)
    return History(
        cell,
        np.array([record.cycle for record in records], np.int64),
        np.array([record.age_cycles for record in records], np.float64),
        np.array([record.capacity_ah for record in records], np.float64),
        {n: np.array([record.channels.get(n) for record in records], np.float64) for n in names},
    )
