"""A pack that ESPHome, Home Assistant or another program already reads, from its MQTT topics."""

import math
import time
from typing import Any

from firmware_bridge.clock import LinkClock
from firmware_bridge.errors import BridgeError
from firmware_bridge.mqtt import new_client, topic_of
from firmware_bridge.protocols.sensor_topics import OPTIONS, SensorTopics
from firmware_bridge.reading import Reading
from firmware_bridge.sources.base import Source
from firmware_bridge.url import Url


class MqttSource(Source):
    """Publishers send a value when it changes, so each is held while any of them still arrives."""

    def __init__(self, url: Url, poll_s: float, invert_current: bool) -> None:
        super().__init__(url.text, invert_current)
        self.poll_s, self._hold_s = poll_s, url.take_number("hold_s", 120, 1, 3600)
        named = {topic: field for key, field in OPTIONS.items() if (topic := url.take(key))}
        prefix = topic_of(url).rstrip("/")
        if set(prefix) & set("+#") or not (prefix or named):
            raise BridgeError(
                f"{url.text}: give the topic under which the pack's sensors lie, without + or #, "
                "or name them with voltage=TOPIC&current=TOPIC."
            )
        self._topics = [*named, *([f"{prefix}/#"] if prefix else [])]
        self._sensors = SensorTopics(named)
        self._clock, self._heard_s, self._next_s = LinkClock(), -math.inf, 0.0
        self._client = new_client(
            url, lambda client: client.subscribe([(t, 0) for t in self._topics])
        )
        self._client.on_message = self._on_message
        self._client.loop_start()

    def _on_message(self, _client: Any, _data: Any, message: Any) -> None:
        is_alive = self._sensors.feed(message.topic, message.payload)
        self.stats.bad_frames = self._sensors.bad_frames
        if is_alive and not message.retain:  # that may be years old
            self._heard_s = time.monotonic()

    def _collect(self) -> list[Reading]:
        if (wait_s := self._next_s - time.monotonic()) > 0:
            time.sleep(min(wait_s, 0.1))
            return []
        self._next_s = time.monotonic() + self.poll_s
        is_live = time.monotonic() - self._heard_s < self._hold_s and self._client.is_connected()
        if is_live and (reading := self._sensors.reading(self._clock.now_s())):
            return [reading]
        self._gap = True
        return []

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()
