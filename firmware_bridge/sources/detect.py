"""Finding a serial BMS's protocol and baud rate by sending each protocol's read requests."""

import logging
import time
from itertools import zip_longest

from firmware_bridge.errors import BridgeError
from firmware_bridge.links import SerialLink
from firmware_bridge.protocols import codec_class, protocol_names

_log = logging.getLogger(__name__)

_PROBE_S = 0.5
_ROUNDS = 2  # a sleeping board wakes on the first request and answers the second


def _answers(port: str, name: str, baud: int) -> bool:
    codec = codec_class("serial", name)()
    link = SerialLink(port, baud, exclusive=True)
    link.open()
    try:
        link.send(codec.requests[0])
        deadline_s = time.monotonic() + _PROBE_S
        while time.monotonic() < deadline_s and not codec.is_answered(codec.requests[0]):
            codec.feed(link.receive(_PROBE_S) or b"")
        return codec.is_answered(codec.requests[0])
    finally:
        link.close()


def detect(port: str, baud: int | None = None) -> tuple[str, int]:
    """The protocol and baud rate that the board on `port` answers to."""
    classes = {name: codec_class("serial", name) for name in protocol_names("serial")}
    options = [
        [(name, rate) for rate in ((baud,) if baud else codec.baud_rates)]
        for name, codec in classes.items()
        if codec.requests
    ]
    candidates = [pair for row in zip_longest(*options) for pair in row if pair]
    for name, rate in candidates * _ROUNDS:
        if _answers(port, name, rate):
            _log.info("%s: found %s at %d baud.", port, name, rate)
            return name, rate
    tried = ", ".join(f"{name} at {rate}" for name, rate in candidates)
    raise BridgeError(
        f"{port}: no BMS answered (tried {tried}). Check that TX and RX are crossed, that the "
        "grounds are joined and that the board is awake."
    )
