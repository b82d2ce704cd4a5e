"""MQTT messages of a pack's sensors, gathered into a reading."""

import json
import logging
import math
import re
from collections.abc import Iterator
from typing import Any

from firmware_bridge.reading import MAX_CELLS, Reading
from firmware_bridge.sensor_names import CHARGE_LEFT, could_be_percent, field_of

_log = logging.getLogger(__name__)

OPTIONS = {
    "voltage": "pack_voltage_v",
    "current": "current_a",
    "soc": "soc",
    "temperature": "temperature_c",
    "cycles": "cycles",
}
_MAX_PAYLOAD_BYTES, _MAX_NAME, _MAX_DEPTH = 65536, 300, 4


def _number(value: Any) -> float | None:
    try:
        return float(value) if math.isfinite(float(value)) else None
    except (TypeError, ValueError, OverflowError):
        return None  # such as `unavailable`


def _leaves(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and depth < _MAX_DEPTH:
        for key, inner in value.items():
            yield from _leaves(f"{name}/{key}", inner, depth + 1)
    else:
        yield name, value


class SensorTopics:
    """Holds each sensor's last value. `named` has the fields of the topics that the user chose."""

    def __init__(self, named: dict[str, str]) -> None:
        self.values: dict[str, float | None] = {}
        self.bad_frames = 0
        self._named = named
        self._senders: dict[str, str] = {}
        self._ambiguous: set[str] = set()
        self._is_left_in_ah = False

    def feed(self, topic: str, payload: bytes) -> bool:
        """Takes any message without raising, and says whether it shows that the board is alive."""
        content: Any = payload[:_MAX_PAYLOAD_BYTES].decode(errors="replace")
        if content.lstrip().startswith("{"):
            try:
                content = json.loads(content)
            except (ValueError, RecursionError):
                self.bad_frames += 1
                return False
            if "rul_cycles" in content:  # our own estimate, published under the same topic
                return False
        taken = [self._take(sender, _number(value)) for sender, value in _leaves(topic, content)]
        return any(taken)

    def _field(self, sender: str) -> str | None:
        bare = re.sub("/(state|value)$", "", sender)
        if field := self._named.get(sender) or self._named.get(sender.removesuffix("/value")):
            return field
        field = field_of(bare) if len(bare) <= _MAX_NAME else None
        if field is None or field in self._named.values():
            return None
        return None if field.startswith("cell_") and int(field[5:-2]) > MAX_CELLS else field

    def _take(self, sender: str, value: float | None) -> bool:
        if (field := self._field(sender)) is None:
            return False
        if (first := self._senders.setdefault(field, sender)) != sender:
            if field in ("pack_voltage_v", "current_a") and field not in self._ambiguous:
                self._ambiguous.add(field)
                option = next(key for key, own in OPTIONS.items() if own == field)
                message = "%s and %s could each be the pack's. Choose with %s=TOPIC."
                _log.error(message, first, sender, option)
            return False
        if field == CHARGE_LEFT and value is not None:
            self._is_left_in_ah |= not could_be_percent([value])
        self.values[field] = value
        return field != "temperature_c"  # that may be the room's, from another device

    def reading(self, time_s: float) -> Reading | None:
        values = dict(self.values)  # another thread feeds it
        voltage_v, current_a = values.get("pack_voltage_v"), values.get("current_a")
        if voltage_v is None or current_a is None or self._ambiguous:
            return None
        cells_v: list[float] = []
        while cell_v := values.get(f"cell_{len(cells_v) + 1}_v"):
            cells_v.append(cell_v / 1000 if cell_v > 100 else cell_v)
        left, temperature_c = values.get(CHARGE_LEFT), values.get("temperature_c")
        percent = values.get("soc", None if self._is_left_in_ah else left)
        reading = Reading(
            voltage_v,
            current_a,
            None if percent is None else percent / 100,
            tuple(cells_v) or None,
            None if temperature_c is None else (temperature_c,),
            time_s,
            cycles=values.get("cycles"),
            remaining_ah=left if self._is_left_in_ah else None,
            full_ah=values.get("full_ah") or None,
        )
        if (reading.cell_sum_error() or 0) > 0.03:  # not all cells have reported yet
            reading.cell_voltages_v = None
        return reading
