"""One steady clock from a message's stamp and the time at which it was received."""

_DATED_S = 1e9  # a clock that reads less counts from a boot, and not from 1970
_JITTER_S = 1.0
_LONGEST_LEAP_S = 86400.0


class MessageClock:
    """Starts at the time of receipt, and goes on by the stamps, which no queue or replay delays.

    Where a stamp is 0, stuck, or set back or far forward, the time between receipts stands in.

    Attributes:
        unstamped: How many messages that was needed for.
    """

    def __init__(self) -> None:
        self.unstamped = 0
        self._time_s: float | None = None
        self._offset_s: float | None = None  # our time less the stamp
        self._stamp_s = self._received_s = 0.0

    def time_s(self, stamp_s: float, received_s: float) -> tuple[float, bool]:
        """The message's time, and whether its stamp leapt, so that readings may be missing."""
        if self._time_s is None:
            self._time_s = stamp_s if stamp_s > _DATED_S > received_s else received_s
            self._received_s = received_s
        by_receipt_s = self._time_s + max(received_s - self._received_s, 0)
        time_s, has_leapt = by_receipt_s, False
        if stamp_s > 0 and stamp_s != self._stamp_s:
            if self._offset_s is not None:
                time_s = stamp_s + self._offset_s
                is_now_dated = stamp_s > _DATED_S > self._stamp_s
                is_far = time_s > by_receipt_s + _LONGEST_LEAP_S
                has_leapt = is_far and (is_now_dated or received_s > _DATED_S)
                if has_leapt or time_s < self._time_s - _JITTER_S:
                    time_s = by_receipt_s
                    self.unstamped += 1
            self._offset_s, self._stamp_s = time_s - stamp_s, stamp_s
        else:
            self.unstamped += 1
        self._time_s, self._received_s = max(time_s, self._time_s), received_s
        return self._time_s, has_leapt
