"""The TOML map that says which Modbus registers are a pack's values."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firmware_bridge.errors import BridgeError
from firmware_bridge.protocols.signal_map import SERIES, read_toml
from firmware_bridge.reading import MAX_CELLS, MEASURED

SHIPPED = {p.stem: p for p in sorted((Path(__file__).parents[1] / "maps/modbus").glob("*.toml"))}
_TYPES = {"u16": ">H", "i16": ">h", "u32": ">I", "i32": ">i"}


@dataclass(frozen=True)
class Block:
    """One request. Only Modbus's two reading functions can be named."""

    start: int
    count: int
    function: int = 3

    def __post_init__(self) -> None:
        numbers = all(type(value) is int for value in vars(self).values())
        if not (
            numbers
            and self.function in (3, 4)
            and 0 <= self.start < 65536
            and 2 <= self.count <= 125
        ):
            raise ValueError("a read has function 3 or 4, a start, and a count from 2 to 125")


@dataclass(frozen=True)
class Register:
    """value = (raw − offset) × scale. A series has `count` slots, or what `count_at` holds."""

    register: int
    scale: float = 1.0
    offset: float = 0.0
    type: str = "u16"
    count: int = 1
    count_at: int | None = None

    def __post_init__(self) -> None:
        if self.type not in _TYPES or not float(self.scale) or not 0 < self.count <= MAX_CELLS:
            raise ValueError(f"give a scale other than 0, and a type among {', '.join(_TYPES)}")
        float(self.offset)

    @property
    def words(self) -> int:
        return struct.calcsize(_TYPES[self.type]) // 2

    @property
    def span(self) -> range:
        return range(self.register, self.register + self.count * self.words)

    def read(self, registers: Mapping[int, bytes]) -> list[float] | None:
        if any(number not in registers for number in self.span):
            return None
        raws = struct.iter_unpack(_TYPES[self.type], b"".join(registers[n] for n in self.span))
        values = [round((raw - self.offset) * self.scale, 6) + 0.0 for (raw,) in raws]
        if self.count_at is None:
            return values
        count = registers.get(self.count_at)
        return None if count is None else values[: int.from_bytes(count, "big")]

    def write(self, values: list[float], registers: dict[int, bytes]) -> None:
        """For a twin."""
        signed, bits = self.type[0] == "i", 16 * self.words
        low = -(1 << bits - 1) if signed else 0
        for index, value in enumerate(values[: self.count]):
            raw = min(max(round(value / self.scale + self.offset), low), low + (1 << bits) - 1)
            data = struct.pack(_TYPES[self.type], raw)
            for word in range(self.words):
                registers[self.register + index * self.words + word] = data[2 * word :][:2]
        if self.count_at is not None:
            registers[self.count_at] = struct.pack(">H", min(len(values), self.count))


@dataclass(frozen=True)
class RegisterMap:
    """Board n is asked at n + `ask_offset`, and replies as n + `reply_offset`."""

    reads: tuple[Block, ...]
    fields: dict[str, Register]
    address: int = 1
    ask_offset: int = 0
    reply_offset: int = 0


def read_register_map(name: str) -> RegisterMap:
    """Reads a map file, or the shipped map of that name."""
    document: dict[str, Any] = read_toml(name, SHIPPED, "register map")
    place = "[[read]]"
    try:
        reads = tuple(Block(**table) for table in document.pop("read", ()))
        fields = {}
        for place in (key for key in MEASURED if key in document):
            fields[place] = found = Register(**document.pop(place))
            read = {n for block in reads for n in range(block.start, block.start + block.count)}
            if (
                not {*found.span, found.register if found.count_at is None else found.count_at}
                <= read
            ):
                raise ValueError("no [[read]] covers its registers")
            if found.count > 1 and place not in SERIES:
                raise ValueError("it is one value, and has no count")
        place = "the top"
        if not {"pack_voltage_v", "current_a"} <= fields.keys():
            raise ValueError("a map needs [pack_voltage_v] and [current_a]")
        if not all(type(value) is int and 0 <= value <= 247 for value in document.values()):
            raise ValueError(f"{', '.join(document)} must each be an address, or a known table")
        return RegisterMap(reads, fields, **document)
    except (TypeError, ValueError) as error:
        raise BridgeError(f"{name}, {place}: {error}. See docs/sources/modbus.md.") from error
