"""Estimates on a CAN bus, under an id that nothing else uses or obeys."""

import logging
import time
from collections import deque

from firmware_bridge.errors import BridgeError
from firmware_bridge.links import CanLink
from firmware_bridge.message import COUNTER_PERIOD, DEFAULT_CAN_ID, EstimateMessage
from firmware_bridge.protocols.base import CanFrame
from firmware_bridge.sinks.base import LinkSink
from firmware_bridge.sources.base import Source
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

_MAX_STANDARD_ID = 0x7FF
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
    def __init__(self, url: Url, source: Source | None) -> None:
        self._id = int(url.take_number("id", DEFAULT_CAN_ID, 0, 0x1FFFFFFF))
        listen_s = url.take_number("listen_s", 1.5, 0.1, 60)
        self._sent: deque[bytes] = deque(maxlen=COUNTER_PERIOD)
        self._yielded = False
        owners = [owner for mask, value, owner in _RESERVED if self._id & mask == value]
        if source is not None and self._id in source.can_ids():
            owners.append("the pack's own protocol")
        link = CanLink(url, only_id=self._id)
        if not owners:
            link.open()
            if self._hears_another_sender(link, listen_s):
                link.close()
                owners.append("another node on this bus")
        if owners:
            raise BridgeError(
                f"{url.text}: CAN id {self._id:#x} is used by {owners[0]}. "
                "Choose a free one with ?id=."
            )
        super().__init__(link)

    def _hears_another_sender(self, link: CanLink, listen_s: float) -> bool:
        deadline_s = time.monotonic() + listen_s
        while True:
            frame = link.receive(max(deadline_s - time.monotonic(), 0))
            # Some interfaces hand our own frames back.
            if frame is not None and frame.can_id == self._id and frame.data not in self._sent:
                return True
            if frame is None and time.monotonic() >= deadline_s:
                return False

    def _send(self, message: EstimateMessage) -> None:
        assert isinstance(self._link, CanLink)
        if not self._yielded and self._hears_another_sender(self._link, 0):
            self._yielded = True
            _log.error(
                "%s: another node now sends id %#x, so we stopped. Choose a free one with ?id=.",
                self._link.name,
                self._id,
            )
        if not self._yielded:
            self._sent.append(payload := message.to_payload())
            self._link.send(CanFrame(self._id, payload, self._id > _MAX_STANDARD_ID))
