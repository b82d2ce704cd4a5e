"""Sinks for estimates, opened by URL."""

from collections.abc import Callable

from firmware_bridge.errors import BridgeError
from firmware_bridge.sinks.base import Sink
from firmware_bridge.sinks.can_sink import CanSink
from firmware_bridge.sinks.mqtt_sink import MqttSink
from firmware_bridge.sinks.ros_sink import RosSink
from firmware_bridge.sinks.serial_sink import SerialSink
from firmware_bridge.sources.base import Source
from firmware_bridge.url import Url

__all__ = ["Sink", "open_sink"]

_SINKS: dict[str, Callable[[Url, Source | None, bool], Sink]] = {
    "serial": SerialSink,
    "can": CanSink,
    **dict.fromkeys(("mqtt", "mqtts"), lambda url, *_: MqttSink(url)),
    "ros2": lambda url, source, _: RosSink(url, source),
}


def open_sink(text: str, source: Source | None = None, wait: bool = False) -> Sink:
    """Opens a sink URL. Given the `source`, it keeps off that BMS's port and CAN ids.

    Args:
        wait: A port or bus that is not there yet is no error, and is opened once it is.

    Raises:
        BridgeError: The URL is wrong, its port or bus is not there, or its id is taken.
    """
    url = Url.parse(text)
    scheme = "serial" if url.scheme.startswith("serial+") else url.scheme
    if scheme not in _SINKS:
        known = ", ".join(f"{own}://" for own in _SINKS)
        raise BridgeError(f"{url.text}: cannot publish on {url.scheme}://. Use one of {known}.")
    return _SINKS[scheme](url, source, wait)
