"""Frames typed as text, decoded to readings."""

import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any
from urllib.parse import quote, urlencode

from firmware_bridge.errors import BridgeError
from firmware_bridge.message import DaysMessage, EstimateMessage, MessageDecoder
from firmware_bridge.protocols import CanFrame, Codec, codec_class, protocol_names
from firmware_bridge.url import Url

ESTIMATE_PROTOCOL = "estimate"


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
    elif protocol == "days":
        days = [DaysMessage.from_payload(frame.data) for frame in frames]
        found = [asdict(message) for message in days or DaysMessage.all_in(_bytes(text))]
    else:
        if not frames and protocol in set(protocol_names("can")) - set(protocol_names("serial")):
            raise BridgeError(f"{protocol} is a CAN protocol. Write each frame as ID#DATA.")
        url = Url.parse(f"decode://{protocol}?{urlencode(options, quote_via=quote)}")
        codec: Codec[Any] = codec_class("can" if frames else "serial", protocol).from_url(url)
        chunks: Sequence[Any] = frames or [_bytes(text)]
        readings = [reading for chunk in chunks for reading in codec.feed(chunk)]
        if last := codec.finish():
            readings = [*readings[:-1], last, *codec.other_packs]
        found = [fields for reading in readings if (fields := reading.measurements())]
    if not found:
        raise BridgeError(
            f"No sound {protocol} frame in these bytes: they are cut short, fail their check or "
            "belong to another protocol. Give a whole reply of the BMS."
        )
    return found
