"""The answer for one cell or pack."""

from dataclasses import asdict, dataclass
from typing import Any

from firmware_bridge import EstimateMessage, Status


@dataclass(frozen=True)
class Estimate:
    """Remaining life in equivalent full cycles. What is not known is None.

    Attributes:
        capacity_ah: The latest capacity. `soh` is its five-cycle median over the reference.
        coverage: The probability of the interval that held-out cells back.
        reason: Why the status is not `ok`.
        rul_days: `rul_cycles` at the recent rate of use.
        weakest_cell: The series cell with the least capacity, counted from 1.
        cell_rul_cycles: Each series cell's own remaining life.
    """

    cell: str
    cycle: int
    status: Status
    capacity_ah: float | None = None
    soh: float | None = None
    rul_cycles: float | None = None
    rul_low_cycles: float | None = None
    rul_high_cycles: float | None = None
    coverage: float | None = None
    age_cycles: float = 0.0
    reason: str | None = None
    capacity_error_ah: float | None = None
    rul_days: float | None = None
    weakest_cell: int | None = None
    cell_rul_cycles: tuple[float, ...] | None = None
    simulated: bool = False

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "status": self.status.value}

    def in_words(self) -> str:
        parts = []
        if self.rul_cycles is not None:
            parts.append(f"{self.rul_cycles:.0f} cycles left")
        if self.rul_high_cycles and self.coverage:
            bounds = f"{self.rul_low_cycles:.0f} to {self.rul_high_cycles:.0f}"
            parts[0] += f" ({self.coverage:.0%}: {bounds})"
        if self.rul_days:
            parts.append(f"about {self.rul_days:.0f} days")
        if self.weakest_cell:
            parts.append(f"weakest cell {self.weakest_cell}")
        return "; ".join([*parts, *filter(None, [self.reason]), *["simulated"] * self.simulated])

    def to_message(self, counter: int = 0) -> EstimateMessage:
        life = self.rul_cycles, self.rul_low_cycles, self.rul_high_cycles
        return EstimateMessage(self.status, *life, self.soh, self.coverage or 0.0, counter)
