"""Boards that speak Modbus RTU, each described by a register map.

No Modbus library fits: codecs do no I/O, Daly answers from another address than it is asked at,
and only the framing of two reading functions is needed.
"""

import struct
from collections.abc import Sequence
from typing import ClassVar

from firmware_bridge.errors import BridgeError
from firmware_bridge.framing import FrameScanner, modbus_crc, modbus_frame
from firmware_bridge.protocols.base import Codec, FramedCodec
from firmware_bridge.protocols.register_map import Block, RegisterMap, read_register_map
from firmware_bridge.protocols.signal_map import SERIES
from firmware_bridge.reading import Reading
from firmware_bridge.url import Url

_REQUEST = struct.Struct(">BBHH")
_REQUEST_SIZE = 8


def _frame_size(header: bytes) -> int | None:
    if header[1] not in (3, 4):
        return None
    if modbus_crc(header) == 0:
        return _REQUEST_SIZE
    # Daly's own software asks for 127 registers, two more than Modbus allows.
    return header[2] + 5 if 4 <= header[2] <= 254 and header[2] % 2 == 0 else None


class ModbusCodec(FramedCodec):
    """With several maps, it tries each in turn until one is answered."""

    shipped: ClassVar[tuple[str, ...]] = ()
    addresses: ClassVar[Sequence[int]] = (*range(1, 17), 0)
    request_pause_s = 0.02

    def __init__(self, maps: Sequence[RegisterMap] = ()) -> None:
        super().__init__(
            FrameScanner(b"", _REQUEST_SIZE, _frame_size, lambda f: modbus_crc(f) == 0)
        )
        self._maps = list(maps or map(read_register_map, self.shipped))
        self._registers: dict[int, bytes] = {}
        self._overheard: tuple[int, int, int] | None = None
        self._use(self._maps[0])

    def _board(self, chosen: RegisterMap) -> int:
        return chosen.address if self.address is None else self.address

    def _use(self, chosen: RegisterMap) -> None:
        self._map, address = chosen, self._board(chosen) + chosen.ask_offset & 0xFF
        self.requests = tuple(
            modbus_frame(_REQUEST.pack(address, b.function, b.start, b.count)) for b in chosen.reads
        )

    def ask(self, address: int) -> None:
        super().ask(address)
        self._use(self._map)

    def unanswered(self) -> None:
        self._use(self._maps[(self._maps.index(self._map) + 1) % len(self._maps)])

    def _map_of(self, sender: int) -> RegisterMap | None:
        for own in self._maps:
            board = sender - own.reply_offset
            if 0 <= board <= 16 and self._is_ours(board) or board == self._board(own):
                return own
        return None

    def _start_of(self, function: int, count: int) -> int | None:
        """A reply does not say where it starts. The request before it does, or else its size."""
        overheard, self._overheard = self._overheard, None
        if overheard and (overheard[0], overheard[2]) == (function, count):
            return overheard[1]
        blocks = zip(self._map.reads, self.requests, strict=True)
        same = [
            (r in self._answered, b.start)
            for b, r in blocks
            if (b.function, b.count) == (function, count)
        ]
        if same:
            return min(same, key=lambda item: item[0])[1]
        first = self._map.reads[0]
        return first.start if first.function == function and count > first.count else None

    def _parse(self, frame: bytes) -> bool:
        if len(frame) == _REQUEST_SIZE:
            self._overheard = _REQUEST.unpack_from(frame)[1:]
            return True
        if (chosen := self._map_of(frame[0])) is None:
            return True
        if chosen is not self._map:
            self._use(chosen)
        if (start := self._start_of(frame[1], count := frame[2] // 2)) is None:
            return False
        for block, request in zip(chosen.reads, self.requests, strict=True):
            if block.function == frame[1]:
                numbers = range(
                    max(start, block.start), min(start + count, block.start + block.count)
                )
                self._registers.update({n: frame[3 + 2 * (n - start) :][:2] for n in numbers})
                self._answered.update([request] * bool(numbers))
        for name, register in chosen.fields.items():
            if (values := register.read(self._registers)) is not None:
                if name == "cell_voltages_v":
                    values = [v for v in values if v]  # slots without a cell
                if name in SERIES or values[0] or not name.endswith("_ah"):
                    self._fields[name] = tuple(values) if name in SERIES else values[0]
        return True

    def finish(self) -> Reading | None:
        self._registers.clear()
        return super().finish()

    def twin(self, reading: Reading, request: bytes | None) -> list[bytes]:
        registers: dict[int, bytes] = {}
        for name, register in self._map.fields.items():
            value = getattr(reading, name)
            values = list(value or ()) if name in SERIES else [value or 0]
            if name == "temperatures_c" and register.count_at is None:
                values = (values or [25.0]) * register.count
            register.write(values, registers)
        block: Block = self._map.reads[self.requests.index(request or self.requests[0])]
        data = b"".join(registers.get(block.start + n, b"\0\0") for n in range(block.count))
        sender = self._board(self._map) + self._map.reply_offset & 0xFF
        return [modbus_frame(bytes([sender, block.function, len(data)]) + data)]


class DalyModbusCodec(ModbusCodec):
    shipped = ("daly-d2", "daly-81")
    addresses = range(1, 17)
    ble = ("fff0", "fff1", "fff2")


class Eg4LlCodec(ModbusCodec):
    shipped = ("eg4-ll",)


class SeplosV3Codec(ModbusCodec):
    shipped = ("seplos-v3",)
    baud_rates = (19200,)


class OwnMapCodec(ModbusCodec):
    """`modbus://…?map=FILE`. With no map it has the shape of a plain one, for its twin."""

    shipped = ("eg4-ll",)
    may_probe = False

    @classmethod
    def from_url(cls, url: Url) -> Codec[bytes]:
        if (name := url.take("map")) is None:
            raise BridgeError(f"{url.text}: name the board's register map with map=FILE.")
        codec = cls([read_register_map(name)])
        if "address" in url.options:
            codec.ask(int(url.take_number("address", 1, 0, 247)))
        return codec
