"""Frames typed as text, decoded to readings."""

import logging
import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any
from urllib.parse import quote, urlencode

from firmware_bridge.errors import BridgeError
from firmware_bridge.health_message import HealthMessage
from firmware_bridge.message import DaysMessage, EstimateMessage, MessageDecoder
from firmware_bridge.protocols import CanFrame, Codec, Link, codec_class, protocol_names
from firmware_bridge.reading import Reading, is_plausible
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

ESTIMATE_PROTOCOL = "estimate"
_FURTHER_MESSAGES: dict[str, Any] = {"days": DaysMessage, "health": HealthMessage}
_IDENTITY = ("pack_id", "slot")


def _bytes(text: str) -> bytes:
    try:
        return bytes.fromhex(re.sub(r"0x|\\x|[\s:,.-]", "", text, flags=re.IGNORECASE))
    except ValueError as error:
        raise BridgeError(
            f"{text[:60]!r} is not hex. Give two digits a byte, as in 'dd 03 00', "
            "or CAN frames as in 356#021300004A01."
        ) from error


def _can_frame(text: str) -> CanFrame:
    if not (match := re.fullmatch(r"(?:0[xX])?([0-9a-fA-F]{1,8})#(.*)", text)):
        raise BridgeError(f"{text!r} is no CAN frame. Write it as ID#DATA: 356#021300004A01.")
    return CanFrame(int(match[1], 16), _bytes(match[2]), len(match[1]) > 3)


def _names(link: Link) -> list[str]:
    return protocol_names(link, vehicles=True)


def _readings(codec: Codec[Any], chunks: Sequence[Any]) -> list[Reading]:
    codec.every_pack = True
    codec.identify(chunks[0])
    readings = [reading for chunk in chunks for reading in codec.feed(chunk)]
    if last := codec.finish():
        readings = [*readings[:-1], last, *codec.other_packs]
    return readings


def _fitting_protocols(data: bytes) -> list[str]:
    codecs = {name: codec_class("serial", name)() for name in protocol_names("serial")}
    del codecs["modbus"]  # it has no map of its own
    return [
        name
        for name, codec in codecs.items()
        if any(map(is_plausible, [*codec.feed(data), codec.finish()])) and not codec.is_foreign
    ]


def decode_text(protocol: str, words: Sequence[str], **options: str) -> list[dict[str, Any]]:
    """Decodes hex bytes, or CAN frames written `ID#DATA`. `options` are as in a source URL.

    Raises:
        BridgeError: The text is not hex, or holds no sound frame of that protocol.
    """
    text = " ".join(words)
    if text.startswith("~"):  # these frames are text themselves
        text = "".join(f"{word}\r" for word in text.split()).encode().hex()
    protocol = protocol.lower()
    frames = [_can_frame(w) for w in re.split(r"[\s,;]+", text.strip())] if "#" in text else []
    found: list[dict[str, Any]]
    if protocol == ESTIMATE_PROTOCOL:
        messages = [EstimateMessage.from_payload(frame.data) for frame in frames]
        found = [asdict(m) for m in messages or MessageDecoder().feed(_bytes(text))]
    elif kind := _FURTHER_MESSAGES.get(protocol):
        further = [kind.from_payload(frame.data) for frame in frames]
        found = [asdict(message) for message in further or kind.all_in(_bytes(text))]
    else:
        if not frames and protocol in set(_names("can")) - set(_names("serial")):
            raise BridgeError(f"{protocol} is a CAN protocol. Write each frame as ID#DATA.")
        url = Url.parse(f"decode://{protocol}?{urlencode(options, quote_via=quote)}")
        codec: Codec[Any] = codec_class("can" if frames else "serial", protocol).from_url(url)
        chunks: Sequence[Any] = frames or [_bytes(text)]
        found = [
            {**fields, **{k: v for k, v in asdict(reading).items() if k in _IDENTITY and v}}
            for reading in _readings(codec, chunks)
            if (fields := reading.measurements())
        ]
        if found and codec.advice:
            _log.warning("%s", codec.advice)
        if not found and not frames and (fitting := _fitting_protocols(chunks[0])):
            raise BridgeError(
                f"No sound {protocol} frame in these bytes, but they fit {' and '.join(fitting)}. "
                f"Use --protocol {fitting[0]}."
            )
    if not found:
        raise BridgeError(
            f"No sound {protocol} frame in these bytes: they are cut short, fail their check or "
            "belong to another protocol. Give a whole reply of the BMS."
        )
    return found
