"""The estimate message: eight bytes on CAN, and the same eight in a serial frame.

docs/message.md gives the layout to the bit. `firmware/` holds its DBC file and C decoder.
"""

import math
from dataclasses import dataclass
from enum import Enum

from firmware_bridge.errors import BridgeError
from firmware_bridge.framing import FrameScanner, crc8, crc16

DEFAULT_CAN_ID = 0x18FF52E0
DAYS_ID_STEP = 0x100  # the message of days has the next parameter group
MAX_CYCLES = 8190
COUNTER_PERIOD = 16
_NO_CYCLES = 8191
_NO_DAYS = 0xFFFF
_NO_SOH = 255
_COVERAGE_FLOORS = (0.0, 0.66, 0.8, 0.9)
_SERIAL_HEADER = bytes([0xE5, 0x52, 1, 8])  # marker, format version, payload size
_DAYS_HEADER = bytes([0xE5, 0x44, 1, 8])
_SERIAL_SIZE = 14


class Status(str, Enum):
    """How far an estimate can be trusted. The order is the code on the wire."""

    OK = "ok"
    WARMING_UP = "warming_up"
    OUT_OF_DISTRIBUTION = "out_of_distribution"
    END_OF_LIFE = "end_of_life"
    STALE = "stale"

    def __str__(self) -> str:
        return self.value


_STATUSES = tuple(Status)


def checksum(body: bytes) -> int:
    return crc8(body, 0x1D, 0xFF) ^ 0xFF  # SAE J1850


def _field(life: float | None, rounding: float, none: int = _NO_CYCLES) -> int:
    if life is None or math.isnan(life):
        return none
    return int(min(max(life + rounding, 0), none - 1))


def framed(header: bytes, payload: bytes) -> bytes:
    return header + payload + crc16(header + payload).to_bytes(2, "big")


@dataclass(frozen=True)
class EstimateMessage:
    """An estimate as it travels. Encoding rounds the bounds outward and `coverage` down."""

    status: Status
    rul_cycles: float | None = None
    rul_low_cycles: float | None = None
    rul_high_cycles: float | None = None
    soh: float | None = None
    coverage: float = 0.0
    counter: int = 0

    def to_payload(self) -> bytes:
        """The eight data bytes of the CAN frame."""
        soh = _NO_SOH
        if self.soh is not None and math.isfinite(self.soh):
            soh = min(max(round(self.soh * 200), 0), _NO_SOH - 1)
        bits = (
            _field(self.rul_cycles, 0.5)
            | _field(self.rul_low_cycles, 0.0) << 13
            | _field(self.rul_high_cycles, 1 - 1e-9) << 26
            | soh << 39
            | _STATUSES.index(self.status) << 47
            | sum(self.coverage + 1e-9 >= floor for floor in _COVERAGE_FLOORS[1:]) << 50
            | self.counter % COUNTER_PERIOD << 52
        )
        body = bits.to_bytes(7, "little")
        return body + bytes([checksum(body)])

    def to_serial(self) -> bytes:
        """The payload with its serial header and CRC."""
        return framed(_SERIAL_HEADER, self.to_payload())

    @classmethod
    def from_payload(cls, payload: bytes) -> "EstimateMessage":
        """Raises BridgeError on a wrong size, checksum or status."""
        if len(payload) != 8 or checksum(payload[:7]) != payload[7]:
            raise BridgeError(f"{payload.hex()} is no estimate: wrong size or checksum.")
        bits = int.from_bytes(payload[:7], "little")
        if (status := bits >> 47 & 7) >= len(_STATUSES):
            raise BridgeError(f"{payload.hex()} has unknown status {status}. Upgrade edge-rul.")
        fields = (bits >> shift & _NO_CYCLES for shift in (0, 13, 26))
        rul, low, high = (None if field == _NO_CYCLES else field for field in fields)
        soh = bits >> 39 & 0xFF
        return cls(
            _STATUSES[status],
            rul,
            low,
            high,
            None if soh == _NO_SOH else soh / 200,
            _COVERAGE_FLOORS[bits >> 50 & 3],
            bits >> 52,
        )


@dataclass(frozen=True)
class DaysMessage:
    """The second, opt-in message. It carries the counter of the estimate that it follows."""

    status: Status
    rul_days: float | None = None
    rul_low_days: float | None = None
    rul_high_days: float | None = None
    counter: int = 0

    def to_payload(self) -> bytes:
        lives = (self.rul_days, 0.5), (self.rul_low_days, 0.0), (self.rul_high_days, 1 - 1e-9)
        body = b"".join(_field(*life, _NO_DAYS).to_bytes(2, "little") for life in lives)
        body += bytes([_STATUSES.index(self.status) | self.counter % COUNTER_PERIOD << 4])
        # Inverted, so that neither message can pass for the other under a wrong id.
        return body + bytes([checksum(body) ^ 0xFF])

    def to_serial(self) -> bytes:
        return framed(_DAYS_HEADER, self.to_payload())

    @classmethod
    def from_payload(cls, payload: bytes) -> "DaysMessage":
        """Raises BridgeError on a wrong size, checksum or status."""
        sound = len(payload) == 8 and checksum(payload[:7]) ^ 0xFF == payload[7]
        if not sound or payload[6] & 7 >= len(_STATUSES):
            raise BridgeError(f"{payload.hex()} is no message of days: wrong size or checksum.")
        words = (int.from_bytes(payload[at : at + 2], "little") for at in (0, 2, 4))
        days, low, high = (None if word == _NO_DAYS else word for word in words)
        return cls(_STATUSES[payload[6] & 7], days, low, high, payload[6] >> 4)

    @classmethod
    def all_in(cls, data: bytes) -> list["DaysMessage"]:
        """Those among serial bytes."""
        return [cls.from_payload(frame[4:12]) for frame in serial_scanner(_DAYS_HEADER).feed(data)]


def serial_scanner(header: bytes) -> FrameScanner:
    return FrameScanner(header, len(header), lambda _: _SERIAL_SIZE, lambda f: crc16(f) == 0)


class MessageDecoder:
    """The receiving end of a serial link."""

    def __init__(self) -> None:
        self._scanner = serial_scanner(_SERIAL_HEADER)

    def feed(self, data: bytes) -> list[EstimateMessage]:
        messages = []
        for frame in self._scanner.feed(data):
            try:
                messages.append(EstimateMessage.from_payload(frame[4:12]))
            except BridgeError:
                self._scanner.bad_frames += 1
        return messages
