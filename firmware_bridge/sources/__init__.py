"""Sources of readings, opened by URL."""

import logging
import re
from dataclasses import replace

from firmware_bridge.clock import CLOCK_CAN_ID
from firmware_bridge.errors import BridgeError
from firmware_bridge.links import MAX_BAUD, CanLink, SerialLink, UdpLink, port_name
from firmware_bridge.protocols import VEHICLE_PROTOCOLS, can_codec, codec_class
from firmware_bridge.protocols.register_map import read_register_map
from firmware_bridge.shared_link import SharedPort, Tap
from firmware_bridge.sources.base import Source
from firmware_bridge.sources.can_log import CanLogSource
from firmware_bridge.sources.detect import Search
from firmware_bridge.sources.live import LiveSource
from firmware_bridge.sources.mqtt_source import MqttSource
from firmware_bridge.sources.recording import RecordingSource, holds_several_packs, is_recording
from firmware_bridge.sources.ros_source import RosSource
from firmware_bridge.url import Url

__all__ = ["Source", "open_bus", "open_source"]

_log = logging.getLogger(__name__)

MAX_PACKS = 32
_UDP = re.compile(r"(udp(in)?:(//)?)?[^/]*:\d+")  # as MAVLink's own tools write it


def bus_addresses(text: str) -> list[int]:
    """The packs of a URL like `…?address=1-4,7`. Empty if it names one pack, or none."""
    given = Url.parse(text).options.get("address", "")
    if not re.search("[,-]", given):
        return []
    spans = [re.fullmatch(r"(\d{1,3})(?:-(\d{1,3}))?", part.strip()) for part in given.split(",")]
    found = [n for m in spans if m for n in range(int(m[1]), int(m[2] or m[1]) + 1)]
    if not (all(spans) and 0 < len(found) == len(set(found)) <= MAX_PACKS):
        raise BridgeError(f"address={given}: list up to {MAX_PACKS} packs once each, as in 1-4,7.")
    return found


def has_swapped_packs(text: str) -> bool:
    """Whether the URL is a vehicle's, or that of a link that was set up to name its packs."""
    url = Url.parse(text)
    name, options = url.scheme.partition("+")[0], url.options
    if name == "replay" and is_recording(url.path):
        return holds_several_packs(url.path)
    if name == "modbus" and "map" in options:
        return read_register_map(options["map"]).pack_id is not None
    return (
        name in VEHICLE_PROTOCOLS["serial"]
        or options.get("protocol") in VEHICLE_PROTOCOLS["can"]
        or (name == "csv" and "pack_id" in options.get("columns", ""))
        or (name.startswith("mqtt") and "pack_id" in options)
    )


def _auto(url: Url, baud: int, listens: bool, poll_s: float, invert: bool, wait: bool) -> Source:
    address = int(url.take_number("address", 0, 0, 190)) if "address" in url.options else None
    link = SerialLink(port_name(url), baud, exclusive=True)
    search = Search(link.name, baud or None, address, may_send=not listens)
    return LiveSource(link, codec_class("serial", "jbd")(), poll_s, invert, wait, search=search)


def _serial(
    url: Url, poll_s: float, invert: bool, wait: bool, ports: list[SharedPort] | None
) -> Source:
    name, _, transport = url.scheme.partition("+")
    baud, listens = int(url.take_number("baud", 0, 50, MAX_BAUD)), url.take_flag("listen_only")
    if name in ("auto", "serial"):
        if transport in ("ble", "udp") or ports is not None:
            raise BridgeError(
                f"{url.text}: `auto` finds one BMS on a serial port. Here, name the protocol."
            )
        return _auto(url, baud, listens, poll_s, invert, wait)
    codec = codec_class("serial", name).from_url(url)
    if transport == "ble":
        from firmware_bridge.ble import BleLink

        url.refuse_leftovers()
        if codec.ble is None:
            raise BridgeError(
                f"{url.text}: Bluetooth is for jk02, jbd, daly and daly-modbus, and for eg4-ll."
            )
        return LiveSource(
            BleLink(url.path, codec.ble, codec.other_ble), codec, poll_s, invert, wait
        )
    if transport == "udp" or (name == "mavlink" and not transport and _UDP.fullmatch(url.path)):
        url.refuse_leftovers()
        if codec.requests:
            raise BridgeError(f"{url.text}: UDP only listens, and {name} has to be asked.")
        udp = UdpLink(re.sub("^udp(in)?:(//)?", "", url.path))
        return LiveSource(udp, codec, poll_s, invert, wait)
    link = SerialLink(port_name(url), baud or codec.baud_rates[0], exclusive=bool(codec.requests))
    if ports is None:
        return LiveSource(link, codec, poll_s, invert, wait, listens=listens)
    ports += [] if ports else [SharedPort(link, listens)]
    return LiveSource(Tap(ports[0]), codec, poll_s, invert, wait, listens=listens, shares=True)


def _open(url: Url, wait: bool, ports: list[SharedPort] | None = None) -> Source:
    invert = url.take_flag("invert_current")
    scale = url.take_number("current_scale", 0, 1e-3, 1e3)
    source: Source
    if url.scheme == "replay" and is_recording(url.path):
        url.refuse_leftovers()
        source = RecordingSource(url.path, invert)
    elif url.scheme == "replay":
        log_codec = can_codec(url)
        url.refuse_leftovers()
        source = CanLogSource(url.path, log_codec, invert)
    elif url.scheme == "ros2":
        source = RosSource(url, invert)
    else:
        poll_s = url.take_number("poll_s", 1.0, 0.01, 60)
        if url.scheme in ("mqtt", "mqtts"):
            source = MqttSource(url, poll_s, invert)
        elif url.scheme == "can":
            listens, bus_codec = url.take_flag("listen_only"), can_codec(url)
            clock_ids = [CLOCK_CAN_ID] if bus_codec.can_filters else []
            link = CanLink(url, clock_ids, bus_codec.bitrate, bus_codec.can_filters)
            source = LiveSource(link, bus_codec, poll_s, invert, wait, listens=listens)
        else:
            source = _serial(url, poll_s, invert, wait, ports)
    if scale == source.former_current_scale:
        _log.warning("%s: current_scale=%g is now built in. Remove it.", url.text, scale)
        scale = 0
    source.current_scale = scale or None
    return source


def open_source(text: str, wait: bool = False, every_pack: bool = False) -> Source:
    """Opens a source URL; docs/sources/README.md lists them.

    Args:
        wait: A port or bus that is not there yet is no error, and is opened once it is.
        every_pack: Read all of a vehicle's batteries, each reading with its `slot`. The caller
            must keep them apart, and swapped packs too.

    Raises:
        BridgeError: The URL is wrong, or its port, bus or file is not there.
    """
    if bus_addresses(text):
        raise BridgeError(f"{Url.parse(text).text} names several packs. Here, give one address.")
    source = _open(Url.parse(text), wait)
    source.every_pack = every_pack
    if isinstance(source, LiveSource | CanLogSource):
        source.codec.every_pack = every_pack
    return source


def open_bus(text: str, wait: bool = False) -> dict[int, Source]:
    """A source for each address of one RS-485 bus. Read them in turn, from one thread."""
    url, ports = Url.parse(text), list[SharedPort]()
    addresses = bus_addresses(text)
    if url.scheme.partition("+")[0] == "jk02" and 0 in addresses:
        url.options["listen_only"] = "1"  # the master at address 0 polls the others itself
    return {
        address: _open(replace(url, options={**url.options, "address": str(address)}), wait, ports)
        for address in addresses
    }
