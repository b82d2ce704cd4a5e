"""A BMS on a live link: polls or listens, and reconnects for as long as it takes."""

import logging
import time
from typing import Generic

from firmware_bridge.clock import LinkClock
from firmware_bridge.errors import BridgeError, LinkDownError
from firmware_bridge.links import Link
from firmware_bridge.protocols.base import CanFrame, Codec, Wire
from firmware_bridge.reading import Reading
from firmware_bridge.sources.base import Source

_log = logging.getLogger(__name__)

REPLY_TIMEOUT_S = 1.0
_SLICE_S = 0.1  # how long `read` may wait, so that the caller keeps its heartbeat
_RETRY_S = 0.5
_MAX_CELL_SUM_ERROR = 0.1


class LiveSource(Source, Generic[Wire]):
    def __init__(
        self,
        link: Link[Wire],
        codec: Codec[Wire],
        poll_s: float,
        invert_current: bool = False,
        wait: bool = False,
    ) -> None:
        super().__init__(link.name, invert_current)
        self.link: Link[Wire] = link
        self.codec: Codec[Wire] = codec
        self.reply_timeout_s = REPLY_TIMEOUT_S
        self.poll_s = poll_s
        self._clock = LinkClock()
        self._next_poll_s = 0.0
        self._connected = True
        try:
            link.open()
        except LinkDownError as error:
            if not wait:
                raise
            _log.warning("%s Waiting for it.", error)
            self._connected = False

    def close(self) -> None:
        self.link.close()

    def can_ids(self) -> set[int]:
        return self.codec.can_ids()

    def _collect(self) -> list[Reading]:
        readings: list[Reading] = []
        try:
            if not self._connected:
                time.sleep(_RETRY_S)
                self.link.open()
                self._connected = self._gap = True
                self.stats.reconnects += 1
                _log.info("%s is back.", self.name)
            if self.codec.requests:
                self._poll(readings)
            else:
                deadline_s = time.monotonic() + _SLICE_S
                while (left_s := deadline_s - time.monotonic()) > 0:
                    self._receive(left_s, readings)
        except BridgeError as error:
            if self._connected:
                _log.warning("Link lost (%s). Trying again until it is back.", error)
            self._connected = False
            self.link.close()
            self.codec.finish()
        self.stats.bad_frames = self.codec.bad_frames
        self.is_simulated = self._clock.virtual_s is not None
        return readings

    def _receive(self, timeout_s: float, readings: list[Reading]) -> bool:
        data = self.link.receive(timeout_s)
        if data is None:
            return False
        self._clock.watch(data)
        now_s = self._clock.now_s()
        if isinstance(data, CanFrame):
            data = CanFrame(data.can_id, data.data, data.extended, now_s)
        for reading in self.codec.feed(data):
            reading.time_s = now_s if reading.time_s is None else reading.time_s
            readings.append(reading)
        return True

    def _poll(self, readings: list[Reading]) -> None:
        # A virtual BMS sets its own pace, and advances only when it is asked.
        if not self.is_simulated:
            if (wait_s := self._next_poll_s - time.monotonic()) > 0:
                time.sleep(min(wait_s, _SLICE_S))
                return
            self._next_poll_s = time.monotonic() + self.poll_s
            # Late replies to the last round would pass for answers to this one.
            deadline_s = time.monotonic() + _SLICE_S
            while time.monotonic() < deadline_s and self._receive(0, readings):
                pass
            self.codec.finish()
        asked_s = self._clock.now_s()
        for index, request in enumerate(self.codec.requests):
            if index and self._clock.virtual_s is None:
                time.sleep(self.codec.request_pause_s)
            if not self._ask(request, readings) and index == 0:
                break
        if (reading := self.codec.finish()) is None:
            return
        # These protocols' checksums are mere sums. The voltages can vouch for each other.
        if (reading.cell_sum_error() or 0) > _MAX_CELL_SUM_ERROR:
            self.stats.dropped["cells that do not add up to the pack voltage"] += 1
            return
        reading.time_s = asked_s if self._clock.virtual_s is None else self._clock.virtual_s
        readings.append(reading)

    def _ask(self, request: Wire, readings: list[Reading]) -> bool:
        sent_s = time.monotonic()
        self.link.send(request)
        while not self.codec.is_answered(request):
            if time.monotonic() - sent_s > self.reply_timeout_s:
                self.stats.timeouts += 1
                return False
            self._receive(_SLICE_S, readings)
        self.stats.latencies_s.append(time.monotonic() - sent_s)
        return True
