"""Sources of readings, opened by URL."""

from firmware_bridge.links import MAX_BAUD, CanLink, SerialLink, port_name
from firmware_bridge.protocols import can_codec, codec_class
from firmware_bridge.sources.base import Source
from firmware_bridge.sources.can_log import CanLogSource
from firmware_bridge.sources.detect import detect
from firmware_bridge.sources.live import LiveSource
from firmware_bridge.sources.recording import RecordingSource, is_recording
from firmware_bridge.url import Url

__all__ = ["Source", "open_source"]


def open_source(text: str, wait: bool = False) -> Source:
    """Opens a source URL; docs/sources/README.md lists them.

    Args:
        wait: A port or bus that is not there yet is no error, and is opened once it is.

    Raises:
        BridgeError: The URL is wrong, or its port, bus or file is not there.
    """
    url = Url.parse(text)
    invert = url.take_flag("invert_current")
    if url.scheme == "replay":
        if is_recording(url.path):
            url.refuse_leftovers()
            return RecordingSource(url.path, invert)
        log_codec = can_codec(url)
        url.refuse_leftovers()
        return CanLogSource(url.path, log_codec, invert)
    poll_s = url.take_number("poll_s", 1.0, 0.01, 60)
    if url.scheme == "can":
        bus_codec = can_codec(url)
        return LiveSource(CanLink(url), bus_codec, poll_s, invert, wait)
    name = url.scheme.partition("+")[0]
    baud = int(url.take_number("baud", 0, 50, MAX_BAUD))
    if name in ("auto", "serial"):
        port = port_name(url)
        name, baud = detect(port, baud or None)
        codec = codec_class("serial", name)()
    else:
        codec = codec_class("serial", name).from_url(url)
        port = port_name(url)
    link = SerialLink(port, baud or codec.baud_rates[0], exclusive=bool(codec.requests))
    return LiveSource(link, codec, poll_s, invert, wait)
