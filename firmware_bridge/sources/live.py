"""A BMS on a live link: polls or listens, and reconnects for as long as it takes."""

import logging
import time
from collections.abc import Callable
from typing import Generic

from firmware_bridge.clock import LinkClock, split_at_clocks
from firmware_bridge.errors import BridgeError, LinkDownError
from firmware_bridge.links import Link
from firmware_bridge.protocols.base import CanFrame, Codec, Wire
from firmware_bridge.reading import Reading
from firmware_bridge.sources.base import Source

_log = logging.getLogger(__name__)

REPLY_TIMEOUT_S = 1.0
_SLICE_S = 0.1  # how long `read` may wait, so that the caller keeps its heartbeat
_RETRY_S = 0.5
_GREETING_S = 0.3
_ROUND_S = 0.6  # another master's requests to one board come within this
_LONGEST_REST_S = 20.0
_MAX_IGNORED = 5
_MAX_CELL_SUM_ERROR = 0.1


class LiveSource(Source, Generic[Wire]):
    """Args:
    wait: A link that is not there yet is no error.
    listens: It sends nothing, and reads the replies to another master's requests.
    shares: Other sources take turns with it, so it never waits for its own next round.
    find: Tries one more codec, with the link closed. Without it, `codec` is final.
    """

    def __init__(
        self,
        link: Link[Wire],
        codec: Codec[Wire],
        poll_s: float,
        invert_current: bool = False,
        wait: bool = False,
        *,
        listens: bool = False,
        shares: bool = False,
        find: Callable[[], Codec[Wire] | None] | None = None,
    ) -> None:
        super().__init__(link.name, invert_current)
        self.link: Link[Wire] = link
        self.codec: Codec[Wire] = codec
        self.reply_timeout_s = REPLY_TIMEOUT_S * (4 if codec.streams else 0.5 if shares else 1)
        self.poll_s, self.shares = poll_s, shares
        self._listens = listens
        self._find: Callable[[], Codec[Wire] | None] | None = find
        self._clock = LinkClock()
        self._next_poll_s = self._retry_s = 0.0
        self._overheard_s: float | None = None
        self._silences, self._connected = 0, True
        self._ignored: dict[Wire, int] = {}
        self._is_streaming = False
        try:
            while not self._open():
                pass
        except LinkDownError as error:
            link.close()
            if not wait:
                raise
            _log.warning("%s Waiting for it.", error)
            self._connected = False

    def _open(self) -> bool:
        """False while the search goes on. That takes a minute, and the caller has a heartbeat."""
        if self._find:
            if (codec := self._find()) is None:
                return False
            self.codec, self._find = codec, None
        self.link.open()
        self._is_streaming = False
        for request in () if self._listens else self.codec.greeting:
            self.link.send(request)
            time.sleep(_GREETING_S)
        return True

    def close(self) -> None:
        self.link.close()

    def can_ids(self) -> set[int]:
        return self.codec.can_ids()

    def _collect(self) -> list[Reading]:
        readings: list[Reading] = []
        try:
            if not self._connected:
                if time.monotonic() < self._retry_s:
                    time.sleep(0 if self.shares else _RETRY_S)
                    if self.shares:
                        return []
                if not self._open():
                    return []
                self._connected = self._gap = True
                self.stats.reconnects += 1
                _log.info("%s is back.", self.name)
            if self._listens:
                self._overhear(readings)
            elif self.codec.requests:
                self._poll(readings)
            else:
                deadline_s = time.monotonic() + _SLICE_S
                while (left_s := deadline_s - time.monotonic()) > 0:
                    self._receive(left_s, readings)
        except BridgeError as error:
            if self._connected:
                _log.warning("Link lost (%s). Trying again until it is back.", error)
            self._connected, self._retry_s = False, time.monotonic() + _RETRY_S
            self.link.close()
            self.codec.finish()
        self.stats.bad_frames = self.codec.bad_frames
        self.is_simulated = self._clock.virtual_s is not None
        return readings

    def _receive(self, timeout_s: float, readings: list[Reading]) -> bool:
        data = self.link.receive(timeout_s)
        if data is None:
            return False
        for part in split_at_clocks(data):
            self._clock.watch(part)
            now_s = self._clock.now_s()
            if isinstance(part, CanFrame):
                part = part._replace(time_s=now_s)
            for reading in self.codec.feed(part):
                reading.time_s = now_s if reading.time_s is None else reading.time_s
                readings.append(reading)
        return True

    def _overhear(self, readings: list[Reading]) -> None:
        self._receive(0 if self.shares else _SLICE_S, readings)
        answered = [self.codec.is_answered(request) for request in self.codec.requests]
        if answered[0]:
            self._overheard_s = self._overheard_s or time.monotonic()
            if all(answered) or time.monotonic() - self._overheard_s > _ROUND_S:
                self._overheard_s = None
                self._end_round(self._clock.now_s(), readings)

    def _poll(self, readings: list[Reading]) -> None:
        # A virtual BMS sets its own pace, and advances only when it is asked.
        if not self.is_simulated or self._silences:
            if (wait_s := self._next_poll_s - time.monotonic()) > 0:
                time.sleep(0 if self.shares else min(wait_s, _SLICE_S))
                return
            self._next_poll_s = time.monotonic() + self.poll_s
        if not self.is_simulated:
            # Late replies to the last round would pass for answers to this one.
            deadline_s = time.monotonic() + _SLICE_S
            while time.monotonic() < deadline_s and self._receive(0, readings):
                pass
            if not self.codec.streams:
                self.codec.finish()
        asked_s, first = self._clock.now_s(), self.codec.requests[0]
        # A JK beeps at every request, so one that streams is asked again only once it has stopped.
        is_answered = self.codec.is_answered(first) or self._ask(first, readings)
        self._is_streaming = is_answered and self.codec.streams
        if not is_answered:
            self._silences += 1
            self.codec.unanswered()
            if self.shares:  # a silent pack must not take the others' time
                self._next_poll_s = time.monotonic() + min(
                    2.0 ** min(self._silences, 9), _LONGEST_REST_S
                )
            return
        self._silences = 0
        for request in self.codec.requests[1:]:
            # Some firmware lacks a command. It is then asked for only now and again.
            if (ignored := self._ignored.get(request, 0)) < _MAX_IGNORED or ignored % 100 == 0:
                time.sleep(self.codec.request_pause_s * (self._clock.virtual_s is None))
                ignored = -1 if self._ask(request, readings) else ignored
            self._ignored[request] = ignored + 1
        self._end_round(asked_s, readings)

    def _end_round(self, asked_s: float, readings: list[Reading]) -> None:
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
        if not self._is_streaming:
            self.link.send(request)
        while not self.codec.is_answered(request):
            if time.monotonic() - sent_s > self.reply_timeout_s:
                self.stats.timeouts += 1
                return False
            self._receive(_SLICE_S, readings)
        self.stats.latencies_s.append(time.monotonic() - sent_s)
        return True
