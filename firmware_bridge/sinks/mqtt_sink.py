"""Estimates as JSON on MQTT, with Home Assistant discovery."""

import hashlib
import json
import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from firmware_bridge.errors import BridgeError
from firmware_bridge.message import EstimateMessage
from firmware_bridge.sinks.base import CLOSE_TIMEOUT_S, Sink
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

PASSWORD_VARIABLE = "EDGE_RUL_MQTT_PASSWORD"
# Key, name, unit and scale of each Home Assistant sensor.
_SENSORS = (
    ("rul_cycles", "Remaining life", "cycles", 1),
    ("rul_low_cycles", "Remaining life, low", "cycles", 1),
    ("rul_high_cycles", "Remaining life, high", "cycles", 1),
    ("rul_days", "Remaining days", "d", 1),
    ("capacity_ah", "Capacity", "Ah", 1),
    ("soh", "State of health", "%", 100),
    ("status", "Status", None, 1),
)


def _checked_topic(url: Url, topic: str) -> str:
    if not topic or topic[0] == "$" or set(topic) & set("+#") or not topic.isprintable():
        raise BridgeError(
            f"{url.text}: {topic!r} is no topic to publish on. Give one without + or #, "
            "as in mqtt://host/battery/garage."
        )
    return topic


def _discovery_messages(prefix: str, topic: str) -> dict[str, str]:
    node = "edge_rul_" + hashlib.sha256(topic.encode()).hexdigest()[:12]
    messages = {}
    for key, name, unit, scale in _SENSORS:
        value = f"value_json.{key}"
        config: dict[str, Any] = {
            "name": name,
            "unique_id": f"{node}_{key}",
            "state_topic": topic,
            "availability_topic": f"{topic}/availability",
            "value_template": f"{{{{ {value} }}}}",
            "device": {"identifiers": [node], "name": topic, "manufacturer": "edge-rul"},
        }
        if unit:
            template = f"{{{{ ({value} * {scale}) | round(2) if {value} is number else None }}}}"
            config.update(unit_of_measurement=unit, state_class="measurement")
            config["value_template"] = template
        messages[f"{prefix}/sensor/{node}/{key}/config"] = json.dumps(config)
    return messages


class MqttSink(Sink):
    """paho's own thread connects and reconnects, so a dead broker costs nothing."""

    def __init__(self, url: Url) -> None:
        try:
            from paho.mqtt.client import Client
            from paho.mqtt.enums import CallbackAPIVersion
        except ImportError as error:
            raise BridgeError(
                'MQTT needs the "mqtt" extra. In the edge-rul checkout: pip install ".[mqtt]"'
            ) from error
        self._name = url.text
        self._topic = _checked_topic(url, unquote(url.target.partition("/")[2]))
        self._availability = f"{self._topic}/availability"
        prefix = _checked_topic(url, url.take("discovery_prefix") or "homeassistant")
        self._retained = _discovery_messages(prefix, self._topic)
        if not url.take_flag("discovery", default=True):
            self._retained.clear()
        self._retained[self._availability] = "online"
        self._complained = False
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        secure = url.scheme == "mqtts"
        try:
            address = urlsplit(f"//{url.target}")
            if address.username:
                password = unquote(address.password or "") or os.environ.get(PASSWORD_VARIABLE)
                if path := url.take("password_file"):
                    password = Path(path).read_text("utf-8").strip()
                client.username_pw_set(unquote(address.username), password)
            if secure:
                client.tls_set(url.take("ca"), url.take("cert"), url.take("key"))
            client.connect_async(address.hostname or "", address.port or (8883 if secure else 1883))
        except (OSError, ValueError) as error:
            raise BridgeError(f"{url.text}: {error}. Check the host, port and files.") from error
        url.refuse_leftovers()
        client.will_set(self._availability, "offline", retain=True)
        client.reconnect_delay_set(1, 30)
        client.on_connect = self._on_connect
        client.on_connect_fail = lambda *_: self._complain("unreachable, or its TLS is not trusted")
        client.loop_start()

    def _complain(self, cause: str) -> None:
        if not self._complained:
            _log.warning("%s: the broker is %s. Trying again.", self._name, cause)
        self._complained = True

    def _on_connect(self, client: Any, _data: Any, _flags: Any, reason: Any, _extra: Any) -> None:
        if reason.is_failure:
            self._complain(f"refusing us ({reason})")
            return
        self._complained = False
        for topic, payload in list(self._retained.items()):
            client.publish(topic, payload, retain=True)

    def publish(self, message: EstimateMessage, details: Mapping[str, Any]) -> None:
        # QoS 0 queues nothing during an outage. The newest estimate is sent on connecting.
        self._retained[self._topic] = json.dumps({**details, "counter": message.counter})
        if self._client.is_connected():
            self._client.publish(self._topic, self._retained[self._topic], retain=True)

    def close(self) -> None:
        with suppress(RuntimeError, ValueError):
            goodbye = self._client.publish(self._availability, "offline", qos=1, retain=True)
            goodbye.wait_for_publish(CLOSE_TIMEOUT_S)
        self._client.disconnect()
        self._client.loop_stop()
