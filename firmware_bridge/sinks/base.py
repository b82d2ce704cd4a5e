"""What every sink offers: publishing that never blocks and never raises."""

import logging
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Generic

from firmware_bridge.errors import BridgeError
from firmware_bridge.links import Link
from firmware_bridge.message import EstimateMessage
from firmware_bridge.protocols.base import Wire

_log = logging.getLogger(__name__)

_QUEUE_SIZE = 256
CLOSE_TIMEOUT_S = 2.0


class Sink(ABC):
    @abstractmethod
    def publish(self, message: EstimateMessage, details: Mapping[str, Any]) -> None:
        """Sends the message, or all of `details` where the medium has room for them."""

    @abstractmethod
    def close(self) -> None: ...


class LinkSink(Sink, Generic[Wire]):
    """Sends from a thread of its own, so that a stuck link holds up nothing else."""

    def __init__(self, link: Link[Wire]) -> None:
        self._link: Link[Wire] = link
        self._queue: queue.Queue[EstimateMessage | None] = queue.Queue(_QUEUE_SIZE)
        self._thread = threading.Thread(target=self._work, daemon=True, name=link.name)
        self._thread.start()

    @abstractmethod
    def _send(self, message: EstimateMessage) -> None: ...

    def publish(self, message: EstimateMessage, details: Mapping[str, Any]) -> None:
        self._enqueue(message)

    def _enqueue(self, message: EstimateMessage | None) -> None:
        if self._queue.full():
            with suppress(queue.Empty):
                self._queue.get_nowait()
        self._queue.put_nowait(message)

    def _work(self) -> None:
        working = True
        while (message := self._queue.get()) is not None:
            if not working and not self._queue.empty():
                continue  # after a fault only the newest estimate is worth sending
            try:
                if not working:
                    self._link.open()
                self._send(message)
                working = True
            except BridgeError as error:
                if working:
                    _log.warning("Cannot publish (%s). Trying again with each estimate.", error)
                working = False
                self._link.close()
        self._link.close()

    def close(self) -> None:
        self._enqueue(None)
        self._thread.join(CLOSE_TIMEOUT_S)
