"""Any CAN pack that has a DBC file."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cantools.database
from cantools.database.can import Database, Message, Signal
from cantools.database.errors import Error

from firmware_bridge.errors import BridgeError
from firmware_bridge.framing import crc8
from firmware_bridge.protocols.base import BroadcastCodec, CanFrame
from firmware_bridge.protocols.signal_map import SCALARS, SERIES, SHIPPED, FieldRule, read_map
from firmware_bridge.reading import MAX_CELLS, Reading
from firmware_bridge.url import Url


@dataclass(frozen=True)
class _Binding:
    field: str
    index: int  # position in a series
    rule: FieldRule
    flag: str | None
    message: Message
    signal: Signal


def _bind(database: Database, field: str, rule: FieldRule) -> list[_Binding]:
    message_name, _, signal_name = rule.signal.rpartition(".")
    pattern = re.compile(re.escape(signal_name).replace(r"\*", r"(\d+)"))
    found = [
        (match[1] if match.groups() else "0", message, signal)
        for message in database.messages
        if message_name in ("", message.name)
        for signal in message.signals
        if (match := pattern.fullmatch(signal.name))
    ]
    found.sort(key=lambda item: int(item[0]))
    if not 0 < len(found) <= (MAX_CELLS if field in SERIES else 1):
        raise BridgeError(
            f"[{field}] {rule.signal} matches {len(found)} signals of the DBC file. "
            "Write it as MESSAGE.SIGNAL, spelled as in that file."
        )
    bindings = []
    for index, (number, message, signal) in enumerate(found):
        flag = rule.flag and rule.flag.replace("*", number)
        if flag and all(other.name != flag for other in message.signals):
            raise BridgeError(f"[{field}] {message.name} has no flag {flag}. Correct the map.")
        bindings.append(_Binding(field, index, rule, flag, message, signal))
    return bindings


def _load(path: str) -> Database:
    try:
        database = cantools.database.load_file(path, strict=False)
    except (OSError, ValueError, Error) as error:
        raise BridgeError(f"{path}: cannot read the DBC file: {error}. Check dbc=.") from error
    if not isinstance(database, Database):
        raise BridgeError(f"{path} describes diagnostics, not CAN messages. Give a DBC file.")
    return database


class DbcCodec(BroadcastCodec):
    def __init__(self, database: Database, rules: dict[str, FieldRule]) -> None:
        super().__init__()
        self._ids = {message.frame_id for message in database.messages}
        self._messages: dict[tuple[int, bool], tuple[Message, dict[str, _Binding]]] = {}
        self._polynomials: dict[int, int] = {}
        self._series: dict[str, list[float]] = {name: [] for name in SERIES}
        for field, rule in rules.items():
            for binding in _bind(database, field, rule):
                message = binding.message
                key = message.frame_id, message.is_extended_frame
                self._messages.setdefault(key, (message, {}))[1][binding.signal.name] = binding
                if rule.crc8_polynomial is not None:
                    self._polynomials[message.frame_id] = rule.crc8_polynomial

    @classmethod
    def from_url(cls, url: Url) -> "DbcCodec":
        path, map_name = url.take("dbc"), url.take("map")
        if path is None:
            raise BridgeError(f"{url.text}: name the pack's DBC file with dbc=FILE.")
        database = _load(path)
        for name in [map_name] if map_name else SHIPPED:
            rules = read_map(name)
            try:
                return cls(database, rules)
            except BridgeError as error:
                if map_name:
                    raise BridgeError(f"{map_name}: {error}") from error
        raise BridgeError(
            f"{path} fits none of the shipped maps ({', '.join(SHIPPED)}). "
            "Write one as docs/sources/dbc.md shows, and add map=FILE."
        )

    def feed(self, data: CanFrame) -> list[Reading]:
        if (entry := self._messages.get((data.can_id, data.extended))) is None:
            return []
        message, bindings = entry
        polynomial = self._polynomials.get(data.can_id)
        try:
            signals: Any = message.decode(data.data, decode_choices=False)
        except (cantools.database.DecodeError, ValueError):
            signals = None
        if signals is None or (polynomial is not None and crc8(data.data, polynomial)):
            self.bad_frames += 1
            return []
        has_current = False
        for name, raw in signals.items():
            if binding := bindings.get(name):
                rule = binding.rule
                flagged = binding.flag is not None and signals.get(binding.flag) != rule.flag_valid
                valid = not flagged and not any(abs(raw - x) < 1e-6 for x in rule.not_ready)
                value = round(raw * rule.scale, 6) + 0.0 if valid else None
                self._store(binding, value, data.time_s)
                has_current |= valid and binding.field == "current_a"
        if not has_current:
            return []
        reading = self._snapshot(data.time_s)
        return [] if reading.pack_voltage_v is None else [reading]

    def _store(self, binding: _Binding, value: float | None, time_s: float) -> None:
        if binding.field in SCALARS:
            self._hold(binding.field, value, time_s)
            return
        # A series is as long as its last value that was ever valid: DBC files list spare slots.
        series = self._series[binding.field]
        if value is not None:
            series.extend([math.nan] * (binding.index + 1 - len(series)))
        if binding.index < len(series):
            series[binding.index] = math.nan if value is None else value
            self._hold(binding.field, series, time_s)

    def _snapshot(self, time_s: float) -> Reading:
        reading = super()._snapshot(time_s)
        reading.cell_voltages_v = tuple(reading.cell_voltages_v or ()) or None
        reading.temperatures_c = tuple(reading.temperatures_c or ()) or None
        return reading

    def twin(self, reading: Reading, request: CanFrame | None) -> list[CanFrame]:
        # Current goes last, since it is what completes a reading.
        ordered = sorted(
            self._messages.values(),
            key=lambda m: any(b.field == "current_a" for b in m[1].values()),
        )
        return [frame for entry in ordered for frame in self._twin_frames(reading, *entry)]

    def _twin_frames(
        self, reading: Reading, message: Message, bindings: dict[str, _Binding]
    ) -> Iterator[CanFrame]:
        pages: dict[int, dict[str, float]] = {}
        raw: dict[str, float] = {signal.name: 0 for signal in message.signals}
        for name, binding in bindings.items():
            value = getattr(reading, binding.field)
            if binding.field in SERIES:
                value = value[binding.index] if binding.index < len(value or ()) else None
            if binding.flag:
                raw[binding.flag] = binding.rule.flag_valid ^ (value is None)
            if value is not None:
                signal = binding.signal
                half = 1 << signal.length - 1
                low, high = (-half, half - 1) if signal.is_signed else (0, 2 * half - 1)
                steps = (value / binding.rule.scale - signal.offset) / signal.scale
                raw[name] = min(max(round(steps), low), high)
                page = signal.multiplexer_ids[0] if signal.multiplexer_ids else 0
                pages[page] = {signal.multiplexer_signal: page} if signal.multiplexer_signal else {}
        for selector in pages.values():
            data = message.encode({**raw, **selector}, scaling=False, strict=False)
            if (polynomial := self._polynomials.get(message.frame_id)) is not None:
                data = data[:-1] + bytes([crc8(data[:-1], polynomial)])
            yield CanFrame(message.frame_id, data, message.is_extended_frame)

    def can_ids(self) -> set[int]:
        return self._ids
