"""What every sink offers: publishing that never blocks and never raises."""

import logging
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Generic

from firmware_bridge.errors import BridgeError, LinkDownError
from firmware_bridge.health_message import HealthMessage
from firmware_bridge.links import Link
from firmware_bridge.message import DaysMessage, EstimateMessage
from firmware_bridge.protocols.base import Wire

_log = logging.getLogger(__name__)

Message = EstimateMessage | DaysMessage | HealthMessage
_QUEUE_SIZE = 256
CLOSE_TIMEOUT_S = 2.0


class Sink(ABC):
    @abstractmethod
    def publish(self, message: EstimateMessage, details: Mapping[str, Any]) -> None:
        """Sends the message, or all of `details` where the medium has room for them."""

    @abstractmethod
    def close(self) -> None: ...


class LinkSink(Sink, Generic[Wire]):
    """Sends from a thread of its own, so that a stuck link holds up nothing else.

    Args:
        days: Sends the message of days after each estimate.
        wait: A link that is down is no error, and is tried again with each estimate.
        health: Sends the message of health after each estimate.
    """

    def __init__(self, link: Link[Wire], days: bool, wait: bool, health: bool = False) -> None:
        self._link: Link[Wire] = link
        self._days, self._health, self._working = days, health, True
        try:
            self._open()
        except BridgeError as error:
            link.close()
            if not (wait and isinstance(error, LinkDownError)):
                raise
            self._fail(error)
        self._queue: queue.Queue[Sequence[Message] | None] = queue.Queue(_QUEUE_SIZE)
        self._thread = threading.Thread(target=self._work, daemon=True, name=link.name)
        self._thread.start()

    def _open(self) -> None:
        self._link.open()

    @abstractmethod
    def _send(self, message: Message) -> None: ...

    def publish(self, message: EstimateMessage, details: Mapping[str, Any]) -> None:
        messages: list[Message] = [message]
        if self._days:
            days, low, high = (details.get(f"rul{part}_days") for part in ("", "_low", "_high"))
            messages.append(DaysMessage(message.status, days, low, high, message.counter))
        if self._health:
            messages.append(HealthMessage.of(details, message.counter))
        self._enqueue(messages)

    def _enqueue(self, messages: Sequence[Message] | None) -> None:
        if self._queue.full():
            with suppress(queue.Empty):
                self._queue.get_nowait()
        self._queue.put_nowait(messages)

    def _fail(self, error: BridgeError) -> None:
        if self._working:
            _log.warning("Cannot publish (%s). Trying again with each estimate.", error)
        self._working = False
        self._link.close()

    def _work(self) -> None:
        while (messages := self._queue.get()) is not None:
            if not self._working and not self._queue.empty():
                continue  # after a fault only the newest estimate is worth sending
            try:
                if not self._working:
                    self._open()
                for message in messages:
                    self._send(message)
                self._working = True
            except BridgeError as error:
                self._fail(error)
        self._link.close()

    def close(self) -> None:
        self._enqueue(None)
        self._thread.join(CLOSE_TIMEOUT_S)
