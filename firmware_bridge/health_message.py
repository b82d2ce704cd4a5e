"""The third, opt-in message: capacity, resistance, the action and the worst problem.

docs/message.md gives the layout to the bit.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from firmware_bridge.errors import BridgeError
from firmware_bridge.message import COUNTER_PERIOD, checksum, framed, serial_scanner

HEALTH_ID_STEP = 0x200  # the parameter group after that of the days
# The order of each is the code on the wire, so new ones go last. Events count from 1.
ACTIONS = ("keep logging", "test", "retire", None)
EVENTS = (
    *("capacity_step", "knee", "self_discharge", "current_sensor", "cell_sensor", "settings"),
    *("overheating", "cell_failure"),
)
OTHER_EVENT, _OTHER_EVENT_CODE = "other", 15
_WORST_FIRST = (
    *("cell_failure", "overheating", "self_discharge", "knee", "capacity_step"),
    *("cell_sensor", "current_sensor", "settings"),
)
_HEADER = bytes([0xE5, 0x48, 1, 8])
_CHECKSUM_MASK = 0xA5  # so that it cannot pass for one of the other two under a wrong id
_CAPACITY_STEP_AH, _NO_CAPACITY = 0.01, 2**18 - 1
_ERROR_STEP, _NO_ERROR = 0.005, 2**5 - 1  # as a fraction of the capacity
_RESISTANCE_STEP_OHM, _NO_RESISTANCE = 1e-4, 2**14 - 1
_LAST_CELL = 2**9 - 1


def worst_problem(details: Mapping[str, Any]) -> Any:
    """Of the events in an estimate's JSON that need attention now, the gravest. Or None."""
    ranks = {kind: rank for rank, kind in enumerate(_WORST_FIRST)}
    problems = [event for event in details.get("events") or () if event["is_problem"]]
    return min(problems, key=lambda event: ranks.get(event["kind"], len(ranks)), default=None)


def _steps(value: float | None, step: float, none: int, rounding: float = 0.5) -> int:
    if value is None or math.isnan(value):
        return none
    return int(min(max(value / step + rounding, 0), none - 1))


@dataclass(frozen=True)
class HealthMessage:
    """It carries the counter of the estimate that it follows. Encoding rounds the error up.

    Attributes:
        capacity_error_ah: One standard deviation.
        event: The kind of the worst problem, or None if there is none.
        cell: The series cell of that problem, counted from 1.
    """

    capacity_ah: float | None = None
    capacity_error_ah: float | None = None
    resistance_ohm: float | None = None
    action: str | None = None
    event: str | None = None
    cell: int | None = None
    counter: int = 0

    @classmethod
    def of(cls, details: Mapping[str, Any], counter: int = 0) -> "HealthMessage":
        """From an estimate's JSON."""
        problem = worst_problem(details) or {}
        return cls(
            details.get("capacity_ah"),
            details.get("capacity_error_ah"),
            details.get("resistance_ohm"),
            details.get("action"),
            problem.get("kind"),
            problem.get("cell"),
            counter,
        )

    def to_payload(self) -> bytes:
        capacity = _steps(self.capacity_ah, _CAPACITY_STEP_AH, _NO_CAPACITY)
        error = _NO_ERROR
        if 0 < capacity < _NO_CAPACITY:
            step_ah = _ERROR_STEP * capacity * _CAPACITY_STEP_AH
            error = _steps(self.capacity_error_ah, step_ah, _NO_ERROR, rounding=1 - 1e-9)
        event = 0
        if self.event is not None:
            event = EVENTS.index(self.event) + 1 if self.event in EVENTS else _OTHER_EVENT_CODE
        bits = (
            capacity
            | error << 18
            | _steps(self.resistance_ohm, _RESISTANCE_STEP_OHM, _NO_RESISTANCE) << 23
            | ACTIONS.index(self.action if self.action in ACTIONS else None) << 37
            | event << 39
            | min(self.cell or 0, _LAST_CELL) << 43
            | self.counter % COUNTER_PERIOD << 52
        )
        body = bits.to_bytes(7, "little")
        return body + bytes([checksum(body) ^ _CHECKSUM_MASK])

    def to_serial(self) -> bytes:
        return framed(_HEADER, self.to_payload())

    @classmethod
    def from_payload(cls, payload: bytes) -> "HealthMessage":
        """Raises BridgeError on a wrong size or checksum. A later release's event is `other`."""
        if len(payload) != 8 or checksum(payload[:7]) ^ _CHECKSUM_MASK != payload[7]:
            raise BridgeError(f"{payload.hex()} is no message of health: wrong size or checksum.")
        bits = int.from_bytes(payload[:7], "little")

        def value(shift: int, none: int, step: float) -> float | None:
            steps = bits >> shift & none
            return None if steps == none else round(steps * step, 8)

        capacity_ah = value(0, _NO_CAPACITY, _CAPACITY_STEP_AH)
        events = dict(enumerate((None, *EVENTS)))
        return cls(
            capacity_ah,
            value(18, _NO_ERROR, _ERROR_STEP * capacity_ah) if capacity_ah else None,
            value(23, _NO_RESISTANCE, _RESISTANCE_STEP_OHM),
            ACTIONS[bits >> 37 & 3],
            events.get(bits >> 39 & 15, OTHER_EVENT),
            bits >> 43 & _LAST_CELL or None,
            bits >> 52,
        )

    @classmethod
    def all_in(cls, data: bytes) -> list["HealthMessage"]:
        """Those among serial bytes."""
        return [cls.from_payload(frame[4:12]) for frame in serial_scanner(_HEADER).feed(data)]
