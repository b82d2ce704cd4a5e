"""The rack batteries whose frames are ASCII hex between `~` and CR, in four dialects."""

import re
import struct
from typing import Any, ClassVar, NamedTuple

from firmware_bridge.framing import FrameScanner
from firmware_bridge.protocols.base import FramedCodec, clamp
from firmware_bridge.reading import Reading

_READ_VALUES, _PACE_VERSION = 0x42, 0x25
_HEADER = re.compile(rb"~[0-9A-Fa-f]{12}")
_ENVELOPE = 18  # the characters around the data


class Dialect(NamedTuple):
    """Offsets are into the tail, which follows the temperatures and starts with current, voltage
    and remaining charge. The first of `tails` is the usual size."""

    version: int
    device: int
    zero_c_dk: int
    per_a: int
    per_v: int
    per_ah: int
    full_at: int
    cycles_at: int
    tails: tuple[int, ...]
    soc: tuple[int, int] | None = None  # its offset, and its units in a whole
    uncounted_sensors: int = 0


def _length(characters: int) -> int:
    return (-sum(characters >> shift & 0xF for shift in (0, 4, 8)) & 0xF) << 12 | characters


def _frame(dialect: Dialect, address: int, command: int, data: bytes) -> bytes:
    header = struct.pack(
        ">4BH", dialect.version, address, dialect.device, command, _length(2 * len(data))
    )
    text = (header + data).hex().upper().encode()
    return b"~%s%04X\r" % (text, -sum(text) & 0xFFFF)


def _frame_size(header: bytes) -> int | None:
    if not _HEADER.fullmatch(header) or _length((length := int(header[9:], 16)) & 0xFFF) != length:
        return None
    return None if length % 2 else _ENVELOPE + (length & 0xFFF)


def _is_valid(frame: bytes) -> bool:
    is_hex = re.fullmatch(rb"~[0-9A-Fa-f]+\r", frame)
    return bool(is_hex) and int(frame[-5:-1], 16) == -sum(frame[1:-5]) & 0xFFFF


class TildeCodec(FramedCodec):
    dialect: ClassVar[Dialect]

    def __init__(self) -> None:
        super().__init__(FrameScanner(b"~", 13, _frame_size, _is_valid))
        self.requests = (self._request(self.addresses[0]),)
        self._asked = _READ_VALUES  # a reply does not say what it answers

    def _request(self, address: int) -> bytes:
        return _frame(self.dialect, address, _READ_VALUES, bytes([address]))

    def ask(self, address: int) -> None:
        super().ask(address)
        self.requests = (self._request(address),)

    def _tail_fields(self, tail: bytes) -> dict[str, Any]:
        dialect = self.dialect

        def word(at: int) -> int:
            return int(struct.unpack_from(">H", tail, at)[0])

        remaining, full = word(4), word(dialect.full_at)
        if full == 0xFFFF and len(tail) >= 17:  # Pylontech's modules of over 65 Ah
            remaining, full = (int.from_bytes(tail[at : at + 3], "big") for at in (11, 14))
        fields = {
            "current_a": struct.unpack_from(">h", tail)[0] / dialect.per_a,
            "pack_voltage_v": word(2) / dialect.per_v,
            "cycles": word(dialect.cycles_at),
        }
        if full:
            fields.update(remaining_ah=remaining / dialect.per_ah, full_ah=full / dialect.per_ah)
            fields["soc"] = round(remaining / full, 4)
        if dialect.soc:
            at, whole = dialect.soc
            fields["soc"] = word(at) / whole
        return fields

    def _packs(self, data: bytes, count: int, tail_size: int | None) -> list[dict[str, Any]]:
        """With no `tail_size`, the tail is all the rest. Raises struct.error if they do not fit."""
        packs, at = [], 2
        for _ in range(count):
            series = []
            for more in (0, self.dialect.uncounted_sensors):
                size = struct.unpack_from("B", data, at)[0] + more
                series.append(struct.unpack_from(f">{size}H", data, at + 1))
                at += 1 + 2 * size
            tail = data[at:][:tail_size]
            at += len(tail)
            if len(tail) < (tail_size or min(self.dialect.tails)) or not series[0]:
                raise struct.error
            packs.append(
                {
                    "cell_voltages_v": tuple(mv / 1000 for mv in series[0]),
                    "temperatures_c": tuple((dk - self.dialect.zero_c_dk) / 10 for dk in series[1]),
                    **self._tail_fields(tail),
                }
            )
        if at != len(data):
            raise struct.error
        return packs

    def _parse(self, frame: bytes) -> bool:
        raw = bytes.fromhex(frame[1:-5].decode())
        address, device, code, data = raw[1], raw[2], raw[3], raw[6:]
        if code >= 0x40:  # our own echo, or an inverter's request
            self._asked = code
            return True
        asked, self._asked = self._asked, _READ_VALUES
        if asked != _READ_VALUES or not self._is_ours(address):
            return True
        if code or device != self.dialect.device or len(data) < 2:
            return False
        # The second byte is the pack's number, or the count of packs if all were asked for.
        shapes = [(data[1], size) for size in self.dialect.tails if data[1] > 1]
        for count, tail_size in (*shapes, (1, None)):
            try:
                first, *others = self._packs(data, count, tail_size)
            except struct.error:
                continue
            # Pace's reply fits Pylontech's layout, but its current has another unit.
            self.is_foreign = (raw[0] == _PACE_VERSION) != (self.dialect.version == _PACE_VERSION)
            self._fields.update(first)
            self.other_packs = [Reading(**fields) for fields in others]
            self._answered.add(self.requests[0])
            return True
        return False

    def twin(self, reading: Reading, request: bytes | None) -> list[bytes]:
        dialect, address = self.dialect, self.addresses[0] if self.address is None else self.address
        degrees = [c * 10 + dialect.zero_c_dk for c in reading.temperatures_c or ()]
        degrees += degrees[:1] * dialect.uncounted_sensors or [0] * dialect.uncounted_sensors
        data = bytes([0, address])
        cells_mv = [v * 1000 for v in reading.cell_voltages_v or ()]
        for words, more in ((cells_mv, 0), (degrees, dialect.uncounted_sensors)):
            data += struct.pack(
                f">B{len(words)}H", len(words) - more, *(clamp(w, 0, 0xFFFF) for w in words)
            )
        full = clamp((reading.full_ah or reading.rated_ah or 50) * dialect.per_ah, 0, 0xFFFE)
        tail = bytearray(dialect.tails[0])
        struct.pack_into(
            ">h", tail, 0, clamp((reading.current_a or 0) * dialect.per_a, -0x8000, 0x7FFF)
        )
        values = {
            2: (reading.pack_voltage_v or 0) * dialect.per_v,
            4: (reading.soc or 0) * full,
            dialect.full_at: full,
            dialect.cycles_at: reading.cycles,
        }
        for at, value in values.items():
            struct.pack_into(">H", tail, at, clamp(value, 0, 0xFFFF))
        if dialect.soc:
            at, whole = dialect.soc
            struct.pack_into(">H", tail, at, clamp((reading.soc or 0) * whole, 0, whole))
        return [_frame(dialect, address, 0, data + tail)]


class PaceCodec(TildeCodec):
    dialect = Dialect(_PACE_VERSION, 0x46, 2730, 100, 1000, 100, 7, 9, (13, 14))
    addresses = (1, 0, *range(2, 17))


class SeplosCodec(TildeCodec):
    dialect = Dialect(0x20, 0x46, 2731, 100, 100, 100, 7, 13, (27, 15), soc=(9, 1000))
    addresses = range(16)
    baud_rates = (19200, 9600)


class PylontechRs485Codec(TildeCodec):
    dialect = Dialect(0x20, 0x46, 2731, 10, 1000, 1000, 7, 9, (11, 17))
    addresses = range(2, 18)
    baud_rates = (115200, 9600)


class Eg4LifepowerCodec(TildeCodec):
    dialect = Dialect(0x20, 0x4A, 2730, 100, 100, 100, 6, 8, (13,), (11, 100), uncounted_sensors=2)
    addresses = range(1, 17)

    def _request(self, address: int) -> bytes:
        return _frame(self.dialect, address, _READ_VALUES, b"")
