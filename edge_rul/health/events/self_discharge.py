"""Finds a series cell that keeps losing charge against the others.

A leak lowers a cell's SOC at both ends of the charge. A small or fading cell falls behind at one
end only, so the lesser loss of the two ends counts.
"""

from dataclasses import dataclass, field

import numpy as np

from edge_rul.health.event import Event, Moment
from edge_rul.health.events.series_cells import Comparison

_KEPT_DAYS, _KEPT_WINDOWS, _LEAST_WINDOWS, _LEAST_DAYS = 120.0, 14, 4, 15.0
_MOST_STD = 0.03
# Sound cells differ by under 1% a month, and a balancer keeps up with that.
_LEAST_PER_DAY, _LEAST_LOSS = 0.001, 0.05
_RECOVERED_SOC = 0.025
_STEADY_FRACTION = 0.75  # of the windows must show a further loss


@dataclass
class SelfDischarge:
    """Attributes:
    windows: The latest: each its day, followed by each cell's SOC less the median cell's, at
        the low end and then at the high end.
    per_day: The SOC that the worst cell loses in a day, beyond what the median cell does.
    leak: The cell from 0, the day on which it began, and its loss per day.
    """

    windows: list[list[float]] = field(default_factory=list)
    per_day: float | None = None
    leak: list[float] | None = None

    def add(self, day: float, found: Comparison) -> None:
        if not np.nanmedian(found.imbalance_std) < _MOST_STD:
            return
        ends = found.end_imbalances
        latest = np.nan_to_num(ends - np.nanmedian(ends, axis=1, keepdims=True)).round(4)
        kept = [r for r in self.windows if day - r[0] < _KEPT_DAYS and len(r) == latest.size + 1]
        self.windows = [*kept, [day, *latest.ravel().tolist()]][-_KEPT_WINDOWS:]
        behind = -latest.max(axis=0)
        if self.leak and behind[int(self.leak[0]) % len(behind)] < _RECOVERED_SOC:
            self.leak = None
        table = np.array(self.windows)
        for first in range(len(table) - _LEAST_WINDOWS + 1):
            days, socs = table[first:, 0], table[first:, 1:].reshape(-1, *latest.shape)
            if np.ptp(days) < _LEAST_DAYS:
                break
            losses = -np.diff(socs, axis=0)  # windows × ends × cells
            # The median ignores a single jump, such as a cell that was damaged or replaced.
            rates = np.median(losses / np.maximum(np.diff(days), 0.1)[:, None, None], axis=0)
            rates = np.minimum(rates, losses.sum(axis=0) / np.ptp(days)).min(axis=0)
            cell = int(rates.argmax())
            if first == 0:
                self.per_day = round(max(float(rates[cell]), 0.0), 5)
            is_steady = np.mean(losses[..., cell] > 0) >= _STEADY_FRACTION
            if rates[cell] > _LEAST_PER_DAY and is_steady:
                if min(rates[cell] * np.ptp(days), behind[cell]) > _LEAST_LOSS:
                    began = self.leak[1] if self.leak and self.leak[0] == cell else days[0]
                    self.per_day = round(float(rates[cell]), 5)
                    self.leak = [cell, float(began), self.per_day]
                    return

    def events(self, now: Moment) -> list[Event]:
        if self.leak is None:
            return []
        cell, day, per_day = self.leak
        message = (
            f"Cell {cell + 1:.0f} loses {per_day:.2%} of its charge a day against the others, "
            "which balancing cannot mend. It may have an internal short circuit, or its balancer "
            "may be stuck on. Have it checked soon."
        )
        return [Event.at(now.on_day(day), "self_discharge", message, int(cell) + 1)]
