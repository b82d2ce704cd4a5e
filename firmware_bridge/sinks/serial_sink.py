"""Estimates on a serial port."""

import os

from firmware_bridge.errors import BridgeError
from firmware_bridge.links import MAX_BAUD, SerialLink, port_name
from firmware_bridge.sinks.base import LinkSink, Message
from firmware_bridge.sources.base import Source
from firmware_bridge.sources.live import LiveSource
from firmware_bridge.url import Url


class SerialSink(LinkSink[bytes]):
    def __init__(self, url: Url, source: Source | None, wait: bool) -> None:
        baud = int(url.take_number("baud", 115200, 50, MAX_BAUD))
        days, health = url.take_flag("days"), url.take_flag("health")
        port = port_name(url)
        shared = source is not None and os.path.realpath(port) == os.path.realpath(source.name)
        if shared and isinstance(source, LiveSource):
            if source.is_on_vehicle:
                raise BridgeError(
                    f"{port} is the flight controller's port, and edge-rul sends a vehicle "
                    "nothing. Publish on another port, MQTT or HTTP."
                )
            if source.codec.requests:
                raise BridgeError(
                    f"{port} is the BMS's own port. That BMS has no register for an estimate "
                    "and gets read requests only. Publish on another port, CAN or MQTT."
                )
            baud = getattr(source.link, "baud", baud)
        super().__init__(SerialLink(port, baud), days, wait, health)

    def _send(self, message: Message) -> None:
        self._link.send(message.to_serial())
