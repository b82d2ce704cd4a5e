"""A pack's measurements in bounded memory: old ones that agree are averaged into one entry."""

import math
from array import array
from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.event import Moment
from edge_rul.health.measurement import Measurement
from edge_rul.health.settings import Settings
from edge_rul.health.tracker.constants import LOG


@dataclass
class Entry:
    """The mean of `count` measurements of one source. See `Measurement`.

    Attributes:
        noise_std: Of one of them.
        first, last: When the earliest began, and the latest ended.
    """

    source: str
    settings: Settings | str
    first: Moment
    last: Moment
    day: float
    cycles: float
    log_ah: float
    noise_std: float
    biases: dict[str, float]
    reshaping: tuple[float, float]
    weakest_cell: int | None
    weakest_deficit: float
    count: int = 1

    @property
    def std(self) -> float:
        """Of one of them, with its biases."""
        return math.hypot(self.noise_std, *self.biases.values())

    def merge(self, later: "Entry") -> None:
        precisions = self.count / self.noise_std**2, later.count / later.noise_std**2
        weight = precisions[1] / sum(precisions)

        def mean(own: float, other: float) -> float:
            return own + weight * (other - own)

        self.day, self.cycles = mean(self.day, later.day), mean(self.cycles, later.cycles)
        self.log_ah = mean(self.log_ah, later.log_ah)
        self.biases = {
            name: mean(self.biases.get(name, 0.0), later.biases.get(name, 0.0))
            for name in {**self.biases, **later.biases}
        }
        lithium, electrode = map(mean, self.reshaping, later.reshaping)
        self.reshaping, self.last = (lithium, electrode), later.last
        self.count += later.count
        self.noise_std = math.sqrt(self.count / sum(precisions))


class MeasurementLog:
    """Of each measurement with a capacity it keeps the record's row, the value and the entry."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self._rows, self._entry_numbers = array("i"), array("i")
        self._log_ah, self._noise_std = array("d"), array("f")

    def __len__(self) -> int:
        return len(self._rows)

    def columns(self) -> tuple[Array, Array, Array, Array]:
        """Each measurement's row, entry, logarithm of capacity and noise."""
        return (
            np.array(self._rows, int),
            np.array(self._entry_numbers, int),
            np.array(self._log_ah),
            np.array(self._noise_std, float),
        )

    def add(self, measurement: Measurement, row: int, cycles_at: tuple[float, float]) -> None:
        """`cycles_at` is the cycles at the measurement's beginning and end."""
        assert measurement.capacity_ah
        log_ah = math.log(measurement.capacity_ah)
        self._rows.append(row)
        self._entry_numbers.append(len(self.entries))
        self._log_ah.append(log_ah)
        self._noise_std.append(measurement.noise_std)
        self.entries.append(
            Entry(
                measurement.source,
                measurement.settings,
                measurement.began,
                measurement.ended,
                (measurement.began.elapsed_s + measurement.ended.elapsed_s) / 2 / 86400,
                sum(cycles_at) / 2,
                log_ah,
                measurement.noise_std,
                dict(measurement.biases),
                measurement.reshaping,
                measurement.weakest_cell,
                measurement.weakest_deficit,
            )
        )
        if len(self.entries) > LOG.most_entries:
            self._merge()

    def _neighbours(self) -> list[tuple[float, int, int]]:
        """Successive entries of one source, with what it would cost to average them."""
        now, pairs = self.entries[-1].day, []
        latest: dict[tuple[str, str], int] = {}
        for number, entry in enumerate(self.entries[: -LOG.never_merged]):
            kind = entry.source, str(entry.settings)
            if (earlier_number := latest.get(kind)) is not None:
                earlier = self.entries[earlier_number]
                span_days = (entry.last.elapsed_s - earlier.first.elapsed_s) / 86400
                blur = span_days / (abs(now - entry.day) + 1e-3) ** 0.5
                variance = earlier.noise_std**2 + entry.noise_std**2
                # A step or an outlier must not be averaged away.
                disagreement = (entry.log_ah - earlier.log_ah) ** 2 / (4 * variance)
                pairs.append(((blur + 1e-6) * (1 + disagreement**2), earlier_number, number))
            latest[kind] = number
        return sorted(pairs)

    def _merge(self) -> None:
        target = np.arange(len(self.entries))
        touched: set[int] = set()
        for _, earlier, later in self._neighbours():
            if len(self.entries) - len(touched) // 2 > LOG.after_merging:
                if not {earlier, later} & touched:
                    self.entries[earlier].merge(self.entries[later])
                    touched |= {earlier, later}
                    target[later] = earlier
        kept = target == np.arange(len(target))
        self.entries = [entry for entry, keep in zip(self.entries, kept, strict=True) if keep]
        numbers = np.frombuffer(self._entry_numbers, np.intc)
        numbers[:] = (np.cumsum(kept) - 1)[target][numbers]
