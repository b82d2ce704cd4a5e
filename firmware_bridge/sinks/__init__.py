"""Sinks for estimates, opened by URL."""

from firmware_bridge.errors import BridgeError
from firmware_bridge.sinks.base import Sink
from firmware_bridge.sinks.can_sink import CanSink
from firmware_bridge.sinks.mqtt_sink import MqttSink
from firmware_bridge.sinks.serial_sink import SerialSink
from firmware_bridge.sources.base import Source
from firmware_bridge.url import Url

__all__ = ["Sink", "open_sink"]


def open_sink(text: str, source: Source | None = None, wait: bool = False) -> Sink:
    """Opens a sink URL. Given the `source`, it keeps off that BMS's port and CAN ids.

    Args:
        wait: A port or bus that is not there yet is no error, and is opened once it is.

    Raises:
        BridgeError: The URL is wrong, its port or bus is not there, or its id is taken.
    """
    url = Url.parse(text)
    if url.scheme.partition("+")[0] == "serial":
        return SerialSink(url, source, wait)
    if url.scheme == "can":
        return CanSink(url, source, wait)
    if url.scheme in ("mqtt", "mqtts"):
        return MqttSink(url)
    raise BridgeError(
        f"{url.text}: cannot publish on {url.scheme}://. Use serial://, can://, mqtt:// or mqtts://."
    )
