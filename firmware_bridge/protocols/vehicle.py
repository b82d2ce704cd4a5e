"""What MAVLink and DroneCAN share: several batteries on one link, each of which may be swapped."""

import logging
from collections import Counter
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

from firmware_bridge.errors import BridgeError
from firmware_bridge.protocols.base import HOLD_S
from firmware_bridge.reading import Reading, pack_id_from
from firmware_bridge.swaps import SwapDetector
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

MAX_SLOTS = 32
LOWEST_PACK_V = 2.0  # ArduPilot's fuel monitors pose as batteries of 1 V
LAST_INPUT_NUMBER = 16
_LAST_WORDS_S = 1.0  # what comes this soon after a pack's last status is still that pack's
_CAPACITY_RANGE_AH = (0.05, 5000.0)
_SURVEY_READINGS = 3  # by a battery's third status, every other one has sent its own


class Slot(NamedTuple):
    """A place for a battery. It says nothing of which pack is in it."""

    sender: int  # MAVLink's system id, or DroneCAN's node id
    battery: int
    component: int = 1  # MAVLink's component id, of which 1 is the flight controller

    def __str__(self) -> str:
        return f"{self.sender}-{self.battery}" + f"-{self.component}" * (self.component != 1)


def drone_library(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise BridgeError(
            'MAVLink and DroneCAN need the "drone" extra. '
            'In the edge-rul checkout: pip install ".[drone]"'
        ) from error


def capacity_ah(value_ah: float) -> float | None:
    """None for "unknown", and for what no pack holds: PX4 has sent µAh in place of Ah."""
    low_ah, high_ah = _CAPACITY_RANGE_AH
    return round(value_ah, 4) if low_ah <= value_ah <= high_ah else None


def serial_number(reported: bytes | str | int) -> str | None:
    """None for the number of a power module's input, which PX4 passes on as a serial number."""
    text = pack_id_from(reported)
    return None if text and text.isdecimal() and int(text) <= LAST_INPUT_NUMBER else text


class SlotMemory:
    """Fields that come more seldom than the status, such as the serial number.

    They are forgotten wherever the pack may have been swapped, so that no pack gets another's.
    """

    def __init__(self) -> None:
        self._fields: dict[str, tuple[Any, float]] = {}  # each value, and when it came
        self._swaps = SwapDetector()
        self._is_interrupted = False

    @property
    def last_status_s(self) -> float:
        return self._swaps.last_s

    def remember(self, time_s: float, **fields: Any) -> None:
        known_id = self._fields.get("pack_id", (None, 0.0))[0]
        if known_id is not None and fields.get("pack_id", known_id) != known_id:
            self.unplugged()
        self._fields.update({name: (value, time_s) for name, value in fields.items()})

    def unplugged(self) -> None:
        self._is_interrupted = True
        self._fields.clear()

    def completed(self, status: Reading, time_s: float, has_restarted: bool = False) -> Reading:
        """The status, with the remembered fields that it lacks.

        Args:
            has_restarted: The sender's own counters have begun again.
        """
        if self._swaps.is_after_silence(time_s):
            oldest_s = max(self.last_status_s + _LAST_WORDS_S, time_s - HOLD_S)
            self._fields = {name: held for name, held in self._fields.items() if held[1] > oldest_s}
            self._is_interrupted = True
        is_suspect = self._swaps.may_be_another_pack(status, time_s) or has_restarted
        if is_suspect and not self._is_interrupted:  # otherwise what is left is the new pack's
            self.unplugged()
        known = {
            name: value
            for name, (value, at_s) in self._fields.items()
            if getattr(status, name) is None
            and (name != "cell_voltages_v" or time_s - at_s <= _LAST_WORDS_S)
        }
        after_gap, self._is_interrupted = self._is_interrupted, False
        return replace(status, after_gap=after_gap, **known)


class SlotChoice:
    """Picks the one battery that a source follows, and keeps to it.

    That is battery 0, or the lowest on the link, among those that the URL's options allow.
    """

    def __init__(self, sender_option: str, url: Url | None = None) -> None:
        self._sender_option = sender_option
        self._sender = int(url.take_number(sender_option, -1, 0, 255)) if url else -1
        self._battery = int(url.take_number("battery", -1, 0, 255)) if url else -1
        self._heard: Counter[Slot] = Counter()
        self._chosen: Slot | None = None
        self._mentioned: set[Slot] = set()

    def allows(self, slot: Slot) -> bool:
        return self._sender in (-1, slot.sender) and self._battery in (-1, slot.battery)

    def follows(self, slot: Slot) -> bool:
        """Call it once for each status of an allowed slot."""
        if self._chosen is None:
            self._heard[slot] += 1
            if slot.battery in (0, self._battery) or self._heard[slot] >= _SURVEY_READINGS:
                self._chosen = min(self._heard, key=lambda heard: (heard.battery, heard))
        if self._chosen not in (None, slot) and slot not in self._mentioned:
            self._mentioned.add(slot)
            _log.warning(
                "The link has more than one battery. Reading %s, and not %s. "
                "To choose, add one of these to the URL.",
                *(self._options(one) for one in (self._chosen, slot) if one),
            )
        return slot == self._chosen

    def _options(self, slot: Slot) -> str:
        return f"{self._sender_option}={slot.sender}&battery={slot.battery}"

    def kept(self, found: list[tuple[Slot, Reading]], every_pack: bool) -> list[Reading]:
        """With `every_pack`, the readings of all allowed slots, each marked with its slot."""
        allowed = [(slot, reading) for slot, reading in found if self.allows(slot)]
        if every_pack:
            return [replace(reading, slot=str(slot)) for slot, reading in allowed]
        return [reading for slot, reading in allowed if self.follows(slot)]
