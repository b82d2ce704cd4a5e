"""A cell's ageing so far, one row per cycle."""

from dataclasses import dataclass, field

import numpy as np

from edge_rul.arrays import Array

CHARGE_CHANNELS = ("cc_charge_ah", "cc_time_s", "cv_charge_ah", "cv_time_s")
IC_CHANNELS = ("ic_peak_v", "ic_peak_ah_per_v", "taper_charge_ah")
VMD_CHANNELS = ("vmd_trend_ah", "vmd_ripple_ah")
CHANNELS = (*CHARGE_CHANNELS, *IC_CHANNELS, *VMD_CHANNELS)
MEDIAN_CYCLES = 5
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
    median: Array = rows[2]
    for index in {*range(min(before, count)), *range(max(count - 2, 0), count)}:
        size = min(index + MEDIAN_CYCLES - before, count) - max(index - before, 0)
        median[..., index] = (rows[(size - 1) // 2][..., index] + rows[size // 2][..., index]) / 2
    return median


@dataclass
class History:
    """Equally long arrays in order of age.

    Attributes:
        cycle: The cycles' numbers.
        age_cycles: Equivalent full cycles at the end of each.
        capacity_ah: NaN where a cycle measured none, as when it was cut short.
        channels: Further indicators per cycle, NaN where missing.
    """

    cell: str
    cycle: Array
    age_cycles: Array
    capacity_ah: Array
    channels: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cycle)

    def __getitem__(self, rows: slice | Array) -> "History":
        channels = {name: values[rows] for name, values in self.channels.items()}
        columns = self.cycle[rows], self.age_cycles[rows], self.capacity_ah[rows]
        return History(self.cell, *columns, channels)

    def until(self, cycle: float) -> "History":
        """What was known at the end of that cycle."""
        return self[: int(np.searchsorted(self.cycle, cycle, side="right"))]

    def measured(self) -> "History":
        """Only the cycles that have a capacity."""
        unknown = np.isnan(self.capacity_ah)
        return self[~unknown] if unknown.any() else self

    def life_cycles(self, eol_ah: float) -> float | None:
        """The age at which the centred median first reaches `eol_ah`, or None if it never does."""
        measured = self.measured()
        reached = np.flatnonzero(running_median(measured.capacity_ah, centred=True) <= eol_ah)
        return float(measured.age_cycles[reached[0]]) if len(reached) else None
