"""A pack that ESPHome, Home Assistant or another program already reads, from its MQTT topics."""

import json
import logging
import math
import time
from typing import Any

from firmware_bridge.clock import LinkClock
from firmware_bridge.errors import BridgeError
from firmware_bridge.mqtt import new_client, topic_of
from firmware_bridge.reading import MAX_CELLS, Reading
from firmware_bridge.sensor_names import field_of
from firmware_bridge.sources.base import Source
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

_OPTIONS = {
    "voltage": "pack_voltage_v",
    "current": "current_a",
    "soc": "soc",
    "temperature": "temperature_c",
    "cycles": "cycles",
}
_MAX_PAYLOAD_BYTES = 65536


def _number(value: Any) -> float | None:
    try:
        return float(value) if math.isfinite(float(value)) else None
    except (TypeError, ValueError, OverflowError):
        return None  # such as `unavailable`


class MqttSource(Source):
    """Publishers send a value when it changes, so each is held while any of them still arrives."""

    def __init__(self, url: Url, poll_s: float, invert_current: bool) -> None:
        super().__init__(url.text, invert_current)
        self.poll_s, self._hold_s = poll_s, url.take_number("hold_s", 120, 1, 3600)
        self._named = {topic: field for key, field in _OPTIONS.items() if (topic := url.take(key))}
        prefix = topic_of(url).rstrip("/")
        if set(prefix) & set("+#") or not (prefix or self._named):
            raise BridgeError(
                f"{url.text}: give the topic under which the pack's sensors lie, without + or #, "
                "or name them with voltage=TOPIC&current=TOPIC."
            )
        self._topics = [*self._named, *([f"{prefix}/#"] if prefix else [])]
        self._senders: dict[str, str] = {}
        self._values: dict[str, float | None] = {}
        self._ambiguous: set[str] = set()
        self._clock, self._heard_s, self._next_s = LinkClock(), -math.inf, 0.0
        self._client = new_client(
            url, lambda client: client.subscribe([(t, 0) for t in self._topics])
        )
        self._client.on_message = self._on_message
        self._client.loop_start()

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        text = message.payload[:_MAX_PAYLOAD_BYTES].decode(errors="replace")
        values: dict[str, Any] = {message.topic: text}
        if text.lstrip().startswith("{"):
            try:
                values = {f"{message.topic}/{key}": v for key, v in json.loads(text).items()}
            except (ValueError, RecursionError):
                self.stats.bad_frames += 1
        for sender, value in values.items():
            if self._take(sender, _number(value)) and not message.retain:  # that may be years old
                self._heard_s = time.monotonic()

    def _take(self, sender: str, value: float | None) -> bool:
        field = self._named.get(sender)
        if field is None:
            field = field_of(sender.removesuffix("/state"))
            if field is None or field in self._named.values() or len(self._senders) > MAX_CELLS:
                return False
        if (first := self._senders.setdefault(field, sender)) != sender:
            if field in ("pack_voltage_v", "current_a") and field not in self._ambiguous:
                self._ambiguous.add(field)
                option = next(key for key, own in _OPTIONS.items() if own == field)
                _log.error(
                    "%s and %s could each be the pack's. Choose with %s=TOPIC.",
                    first,
                    sender,
                    option,
                )
            return False
        self._values[field] = value
        return True

    def _collect(self) -> list[Reading]:
        if (wait_s := self._next_s - time.monotonic()) > 0:
            time.sleep(min(wait_s, 0.1))
            return []
        self._next_s, values = time.monotonic() + self.poll_s, dict(self._values)
        voltage_v, current_a = values.get("pack_voltage_v"), values.get("current_a")
        is_live = time.monotonic() - self._heard_s < self._hold_s and self._client.is_connected()
        if not is_live or voltage_v is None or current_a is None or self._ambiguous:
            self._gap = True
            return []
        cells_v: list[float] = []
        while cell_v := values.get(f"cell_{len(cells_v) + 1}_v"):
            cells_v.append(cell_v / 1000 if cell_v > 100 else cell_v)
        soc, temperature_c = values.get("soc"), values.get("temperature_c")
        reading = Reading(
            voltage_v,
            current_a,
            None if soc is None else soc / 100,
            tuple(cells_v) or None,
            None if temperature_c is None else (temperature_c,),
            self._clock.now_s(),
            cycles=values.get("cycles"),
        )
        if (reading.cell_sum_error() or 0) > 0.03:  # not all cells have reported yet
            reading.cell_voltages_v = None
        return [reading]

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()
