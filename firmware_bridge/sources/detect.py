"""Finding a serial BMS's protocol, baud rate and address.

It listens first, and then sends only each protocol's first read request. Every make ignores the
others': none has its start byte, or passes its check. A trigger that is a write is never a probe.
"""

import logging
import time
from collections import deque
from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

from firmware_bridge.errors import BridgeError, LinkDownError
from firmware_bridge.links import SerialLink
from firmware_bridge.protocols import Codec, codec_class, protocol_names
from firmware_bridge.reading import Reading, impossibility

_log = logging.getLogger(__name__)

_PROBE_S, _LISTEN_S = 0.25, 1.2
_BYTES_PER_REPLY = 320


class Board(NamedTuple):
    protocol: str
    baud: int
    codec: Codec[bytes]


def _is_plausible(reading: Reading | None) -> bool:
    """Dialects answer each other's requests, but then the cells do not add up."""
    return (
        reading is not None
        and not impossibility(reading)
        and (reading.cell_sum_error() or 0) < 0.05
    )


def _answers(port: str, board: Board) -> bool:
    codec, link = board.codec, SerialLink(port, board.baud, exclusive=True)
    link.open()
    try:
        for request in codec.requests[:1]:
            link.send(request)
        deadline_s = time.monotonic() + (_PROBE_S if codec.requests else _LISTEN_S)
        latest_s = deadline_s + 10 * _BYTES_PER_REPLY / board.baud
        while time.monotonic() < deadline_s:
            if data := link.receive(_PROBE_S):
                deadline_s = latest_s
            if any(map(_is_plausible, codec.feed(data or b""))):
                return True
            if codec.requests and codec.is_answered(codec.requests[0]):
                return _is_plausible(codec.finish()) and not codec.is_foreign
        return False
    finally:
        link.close()


def _candidates(baud: int | None) -> Iterator[Board]:
    """The usual first: each make's first rate and address, its other rates, then its addresses."""
    classes = {name: codec_class("serial", name) for name in protocol_names("serial")}
    classes = {name: kind for name, kind in classes.items() if kind.may_probe and not kind.has_time}
    options = [
        [(name, rate) for rate in ((baud,) if baud else kind.baud_rates)]
        for name, kind in classes.items()
    ]
    pairs = [pair for row in zip_longest(*options) for pair in row if pair]
    yield from (Board(name, rate, classes[name]()) for name, rate in pairs)
    for name, rate in pairs:  # a sleeping board has woken by now, and some have a second dialect
        codec = classes[name]()
        codec.unanswered()
        yield Board(name, rate, codec)
    for rank in range(1, 17):
        for name, rate in pairs:
            for address in classes[name].addresses[rank : rank + 1]:
                codec = classes[name]()
                codec.ask(address)
                yield Board(name, rate, codec)


class Search:
    """Goes through the candidates, as many at a time as its caller can wait for."""

    def __init__(self, port: str, baud: int | None = None) -> None:
        self._port, self._baud = port, baud
        self._left: deque[Board] = deque()

    def step(self) -> Board | None:
        """Probes the next. Raises LinkDownError after the last, and then starts again."""
        self._left = self._left or deque(_candidates(self._baud))
        try:
            found = _answers(self._port, board := self._left.popleft())
        except BridgeError:
            self._left.clear()  # a port that comes back may have any board on it
            raise
        if found:
            at = "" if board.codec.address is None else f", address {board.codec.address}"
            _log.info("%s: found %s at %d baud%s.", self._port, board.protocol, board.baud, at)
            return board
        if not self._left:
            raise LinkDownError(
                f"{self._port}: no BMS answered. Check that TX and RX are crossed, that the "
                "grounds are joined and that the board is awake. A JK PB is never probed: name "
                f"it, as in jk02://{self._port}."
            )
        return None


def detect(port: str, baud: int | None = None) -> tuple[str, int]:
    """The protocol and baud rate that the board on `port` answers to."""
    search = Search(port, baud)
    while (board := search.step()) is None:
        pass
    return board[:2]
