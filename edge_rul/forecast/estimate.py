"""The answer for one cell or pack."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from edge_rul.health.event import Event
from edge_rul.health.losses import Losses
from firmware_bridge import EstimateMessage
from firmware_bridge import Status as Status

Action = Literal["retire", "test", "keep logging"]
_AGE_NOTES = {
    "board": "its age is the board's cycle count",
    "assumed used": "taken as used, of unknown age; give --age-cycles or --age-days if you know it",
}


def span_in_words(days: float) -> str:
    return f"{days:.0f} days" if days < 730 else f"{days / 365.25:.1f} years"


@dataclass(frozen=True)
class Estimate:
    """Remaining life in equivalent full cycles and in days. What is not known is None.

    Attributes:
        capacity_ah: The capacity now, and `soh` is that over the rating. From a per-cycle table it
            is the latest row's, and `soh` is its level without the noise.
        coverage: The probability of the intervals that held-out cells back.
        age_cycles, age_days: Since new or, where no age is known, since the first reading.
        reason: Why the status is not `ok`.
        rul_days: From ageing by the calendar, and by use at its recent rate.
        weakest_cell: The series cell with the least capacity, counted from 1.
        cell_rul_cycles: Each series cell's own remaining life.
        age_source: `given`, `board`, `assumed new`, `assumed used` or `used`.
        view: Which kind of history the interval is calibrated for.
        gauge: The board's SOC only `counts` against a setting, `learns`, or is `unverified`.
        resistance_ohm: The pack's, at 25 °C.
        resistive_cell, unbalanced_cell: A series cell that stands out in that way.
        events: What has happened to the pack or its sensors. Empty for a sound pack.
        measured_days_ago: The time from the last measurement of capacity to the last reading.
        full_v, empty_v, rated_c_rate: The limits of one cell between which capacity is stated.
        limits_source: They were `given`, the `pack` keeps to them, or they are the `chemistry`'s
            or the model's `profile`'s, or the ends of the OCV `curve` that was given.
        losses: Why it has faded, where slow and wide curves tell.
        reported_capacity_ah: The capacity that the device itself states.
        curves: For a model that reads curves: the direction and voltages that it read, or
            `not read:` and why.
        action, action_reasons: What to do with the pack, and the sentences that say why.
        last_status: While the status is `stale`, the one that it had before.
        resistance_growth: Its latest resistance over the first of the present cells.
        model, release: The model and the release of edge-rul that made the estimate.
        last_reading: Its date and time in ISO 8601, where the readings have dates.
        basis: What the life rests on, in words.
        law_weight: The ageing law's weight in the life, from 0 to 1. The networks have the rest.
        use: The use from now on that the life is for, by the keys of a plan.
        use_source: For each of those, whether it was `planned`, `measured` or `assumed`.
        untested: In words, each part of that use which the training cells never had.
        gains: Changes of use that would lengthen the life, the best first. Each has a plan's `key`
            and `value`, and the `factor` on the time left, with its `low` and `high` ends.
    """

    cell: str
    cycle: int
    status: Status = Status.WARMING_UP
    capacity_ah: float | None = None
    soh: float | None = None
    rul_cycles: float | None = None
    rul_low_cycles: float | None = None
    rul_high_cycles: float | None = None
    coverage: float | None = None
    age_cycles: float | None = 0.0
    reason: str | None = None
    capacity_error_ah: float | None = None
    rul_days: float | None = None
    weakest_cell: int | None = None
    cell_rul_cycles: tuple[float, ...] | None = None
    simulated: bool = False
    rul_low_days: float | None = None
    rul_high_days: float | None = None
    age_days: float | None = None
    age_source: str | None = None
    view: str | None = None
    gauge: str | None = None
    resistance_ohm: float | None = None
    resistive_cell: int | None = None
    unbalanced_cell: int | None = None
    events: tuple[Event, ...] = ()
    measured_days_ago: float | None = None
    full_v: float | None = None
    empty_v: float | None = None
    rated_c_rate: float | None = None
    limits_source: str | None = None
    reported_capacity_ah: float | None = None
    curves: str | None = None
    action: Action = "test"
    action_reasons: tuple[str, ...] = ()
    last_status: Status | None = None
    resistance_growth: float | None = None
    model: str | None = None
    release: str | None = None
    last_reading: str | None = None
    basis: str | None = None
    law_weight: float | None = None
    use: dict[str, float] | None = field(default=None, hash=False)
    use_source: dict[str, str] | None = field(default=None, hash=False)
    untested: list[str] | None = field(default=None, hash=False)
    gains: list[dict[str, Any]] | None = field(default=None, hash=False)
    losses: Losses | None = None

    @property
    def verdict(self) -> Status:
        """The status, or the one before it went stale."""
        return self.last_status or self.status

    def without_life(self) -> "Estimate":
        """The same, with nothing that belongs to a forecast."""
        return replace(
            self,
            rul_cycles=None,
            rul_low_cycles=None,
            rul_high_cycles=None,
            rul_days=None,
            rul_low_days=None,
            rul_high_days=None,
            cell_rul_cycles=None,
            coverage=None,
            view=None,
            basis=None,
            law_weight=None,
            untested=None,
            gains=None,
        )

    def to_json(self) -> dict[str, Any]:
        fields = {n: list(v) if isinstance(v, tuple) else v for n, v in asdict(self).items()}
        last_status = self.last_status and self.last_status.value
        return {**fields, "status": self.status.value, "last_status": last_status}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Estimate":
        typed = dict(fields)
        for name in ("cell_rul_cycles", "action_reasons"):
            if fields.get(name) is not None:
                typed[name] = tuple(fields[name])
        typed["events"] = tuple(Event(**event) for event in fields.get("events", ()))
        typed["losses"] = fields.get("losses") and Losses(**fields["losses"])
        for name in ("status", "last_status"):
            typed[name] = fields.get(name) and Status(fields[name])
        return cls(**typed)

    def in_words(self) -> str:
        parts = []
        if self.rul_cycles is not None and (self.rul_high_cycles or not self.rul_high_days):
            parts.append(f"{self.rul_cycles:.0f} cycles left")
            if self.rul_high_cycles and self.coverage:
                bounds = f"{self.rul_low_cycles:.0f} to {self.rul_high_cycles:.0f}"
                parts[0] += f" ({self.coverage:.0%}: {bounds})"
        if self.rul_days:
            parts.append(f"about {span_in_words(self.rul_days)}")
            if self.rul_high_days and self.coverage:
                low, high = map(span_in_words, (self.rul_low_days or 0, self.rul_high_days))
                parts[-1] += f" ({low} to {high})"
        for kind in ("weakest", "resistive", "unbalanced"):
            if number := getattr(self, f"{kind}_cell"):
                parts.append(f"{kind} cell {number}")
        if self.gauge == "counts":
            parts.append("its gauge only counts")
        if self.curves and self.curves.startswith("not read"):
            parts.append(f"curves {self.curves}")
        if self.untested:
            parts.append(f"never tested: {', '.join(self.untested)}")
        parts += [event.message.rstrip(".") for event in self.events if event.is_problem]
        notes = self.reason, _AGE_NOTES.get(self.age_source or "")
        return "; ".join([*parts, *filter(None, notes), *["simulated"] * self.simulated])

    def to_message(self, counter: int = 0) -> EstimateMessage:
        life = self.rul_cycles, self.rul_low_cycles, self.rul_high_cycles
        return EstimateMessage(self.status, *life, self.soh, self.coverage or 0.0, counter)
