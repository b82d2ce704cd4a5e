"""Estimates on a CAN bus, under an id that nothing else uses or obeys."""

import logging
import time
from collections import deque

from firmware_bridge.errors import BridgeError, LinkDownError
from firmware_bridge.health_message import HEALTH_ID_STEP, HealthMessage
from firmware_bridge.links import CanLink
from firmware_bridge.message import DAYS_ID_STEP, DEFAULT_CAN_ID, DaysMessage, EstimateMessage
from firmware_bridge.protocols.base import CanFrame
from firmware_bridge.sinks.base import LinkSink, Message
from firmware_bridge.sources.base import Source
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

_MAX_STANDARD_ID, _MAX_ID = 0x7FF, 0x1FFFFFFF
_REMEMBERED_FRAMES = 2048  # more than a transmit queue holds
_BURST_S = 0.3
# Each one's option, and how far its id lies after an extended and after a standard `id`.
_FURTHER_MESSAGES: dict[type[Message], tuple[str, int, int]] = {
    DaysMessage: ("days", DAYS_ID_STEP, 1),
    HealthMessage: ("health", HEALTH_ID_STEP, 2),
}
# Mask, value and owner. Whole blocks, since each maker extends its own set within them.
_RESERVED = (
    (0x1FFFFFFF, 0x000, "CANopen network management"),
    (0x1FFFFF00, 0x300, "inverters of low-voltage batteries"),
    (0x1FFFFF00, 0x4200, "inverters of high-voltage batteries"),
    (0x1FFFFF00, 0x7300, "inverters of high-voltage batteries"),
    (0x1FFFFF00, 0x8200, "inverters of high-voltage batteries"),
    (0x1F0000FF, 0x18000020, "Daly commands"),
    (0x1F0000FF, 0x18000040, "Daly commands"),
    (0x1F0000FF, 0x18000080, "Daly commands"),
    (0x1F00FF00, 0x18004000, "Daly replies"),
    (0x1FFFFF00, 0x1806E500, "charger limits"),
)


class CanSink(LinkSink[CanFrame]):
    def __init__(self, url: Url, source: Source | None, wait: bool) -> None:
        first_id = int(url.take_number("id", DEFAULT_CAN_ID, 0, _MAX_ID))
        self._id_of: dict[type[Message], int] = {EstimateMessage: first_id}
        self._options = {first_id: "id"}
        for kind, (name, long_step, short_step) in _FURTHER_MESSAGES.items():
            is_wanted = url.take_flag(name, f"{name}_id" in url.options)
            usual_id = first_id + (long_step if first_id > _MAX_STANDARD_ID else short_step)
            can_id = int(url.take_number(f"{name}_id", usual_id, 0, _MAX_ID))
            if is_wanted:
                self._id_of[kind] = can_id
                self._options.setdefault(can_id, f"{name}_id")
        self._ids = list(self._id_of.values())
        self._listen_s, self._url = url.take_number("listen_s", 1.5, 0.1, 60), url.text
        self._sent: deque[bytes] = deque(maxlen=_REMEMBERED_FRAMES)
        self._yielded = False
        if source is not None and source.is_on_vehicle and source.name == url.path:
            raise BridgeError(
                f"{url.text} is the vehicle's own bus, and edge-rul sends a vehicle nothing. "
                "Publish on another bus, MQTT or HTTP."
            )
        for can_id in self._ids:
            owners = [owner for mask, value, owner in _RESERVED if can_id & mask == value]
            if source is not None and can_id in source.can_ids():
                owners.append("the pack's own protocol")
            if owners or self._ids.count(can_id) > 1:
                raise self._taken(can_id, owners[0] if owners else "our other message")
            if can_id > _MAX_ID:
                raise BridgeError(
                    f"{url.text}: CAN has no id {can_id:#x}. Give ?{self._options[can_id]}=."
                )
        days, health = DaysMessage in self._id_of, HealthMessage in self._id_of
        super().__init__(CanLink(url, only_ids=self._ids), days, wait, health)

    def _taken(self, can_id: int, owner: str) -> BridgeError:
        option = self._options[can_id]
        return BridgeError(
            f"{self._url}: CAN id {can_id:#x} is used by {owner}. Choose another with ?{option}=."
        )

    def _open(self) -> None:
        super()._open()
        try:
            # Frames that our last run left in the controller's queue come once, in a burst. A
            # node that really uses the id is still there after that.
            if (can_id := self._stranger(self._listen_s)) is not None:
                self._drain()
                can_id = self._stranger(self._listen_s)
        except BridgeError as error:  # SocketCAN opens an interface that is down
            raise LinkDownError(str(error)) from error
        if can_id is not None:
            raise self._taken(can_id, "another node on this bus")

    def _drain(self) -> None:
        deadline_s = time.monotonic() + _BURST_S
        while time.monotonic() < deadline_s:
            self._link.receive(0.01)

    def _stranger(self, listen_s: float) -> int | None:
        """The id under which someone else is heard."""
        deadline_s = time.monotonic() + listen_s
        while True:
            frame = self._link.receive(max(deadline_s - time.monotonic(), 0))
            # Interfaces hand our own frames back, and late if no node acknowledged them at first.
            if frame is not None and frame.can_id in self._ids and frame.data not in self._sent:
                return frame.can_id
            if frame is None and time.monotonic() >= deadline_s:
                return None

    def _send(self, message: Message) -> None:
        if not self._yielded and (can_id := self._stranger(0)) is not None:
            self._yielded = True
            _log.error(
                "%s: another node now sends id %#x, so we stopped. Choose a free one with ?id=.",
                self._link.name,
                can_id,
            )
        if not self._yielded:
            if (payload := message.to_payload()) not in self._sent:
                self._sent.append(payload)
            can_id = self._id_of[type(message)]
            self._link.send(CanFrame(can_id, payload, can_id > _MAX_STANDARD_ID))
