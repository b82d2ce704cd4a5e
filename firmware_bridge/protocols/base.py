"""What every protocol implements. Codecs do no I/O."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from firmware_bridge.framing import FrameScanner
from firmware_bridge.reading import Reading
from firmware_bridge.url import Url

_LAST_ADDRESS = 190  # Daly's reach 0xFF from here
HOLD_S = 10.0  # how long a broadcast value stays good without being sent again


class CanFrame(NamedTuple):
    can_id: int
    data: bytes
    extended: bool = False
    time_s: float = 0.0


Wire = TypeVar("Wire", bytes, CanFrame)


class Codec(ABC, Generic[Wire]):
    """One BMS protocol in both directions: `feed` is the host's side, `twin` the board's.

    A polled protocol lists its `requests`, which are all that a source ever sends. Its replies
    gather until `finish`. A broadcast protocol has none, and `feed` returns its readings.
    """

    requests: Sequence[Wire] = ()
    request_pause_s: ClassVar[float] = 0.0
    baud_rates: ClassVar[tuple[int, ...]] = (9600,)  # the usual one first
    addresses: ClassVar[Sequence[int]] = ()  # where boards share a bus; the usual one first
    may_probe: ClassVar[bool] = True  # whether `auto` may send its requests to an unknown board
    has_time: ClassVar[bool] = False
    ble: ClassVar[tuple[str, str, str] | None] = None  # service, notifying and written UUIDs
    greeting: Sequence[Wire] = ()  # read requests that a board wants once, on connecting
    streams = False  # once asked, it goes on sending
    is_foreign = False  # the last reply decoded, but bore the mark of another dialect
    address: int | None = None  # with one, other boards' replies are ignored

    def __init__(self) -> None:
        self.bad_frames = 0
        self._fields: dict[str, Any] = {}
        self._answered: set[Wire] = set()
        self.other_packs: list[Reading] = []  # where the last reply held several

    @classmethod
    def from_url(cls, url: Url) -> "Codec[Wire]":
        """Builds the codec, taking any options of its own from the URL."""
        codec = cls()
        if cls.addresses and "address" in url.options:
            codec.ask(int(url.take_number("address", 0, min(cls.addresses), _LAST_ADDRESS)))
        return codec

    def ask(self, address: int) -> None:
        """Turns its requests to that board."""
        self.address = address

    def unanswered(self) -> None:
        """The first request got no reply. A make with several dialects tries its next."""

    @abstractmethod
    def feed(self, data: Wire) -> list[Reading]:
        """Takes any bytes, or any CAN frame, without raising."""

    @abstractmethod
    def twin(self, reading: Reading, request: Wire | None) -> list[Wire]:
        """What a board in this state answers to `request`, or broadcasts if that is None."""

    def is_answered(self, request: Wire) -> bool:
        return request in self._answered

    def finish(self) -> Reading | None:
        """Ends a round of requests and returns what it gathered."""
        fields, self._fields = self._fields, {}
        self._answered.clear()
        return Reading(**fields) if fields else None

    def can_ids(self) -> set[int]:
        """Ids that belong to the pack, and that nothing else may send."""
        return set()


class FramedCodec(Codec[bytes]):
    """A polled serial protocol whose frames a scanner finds."""

    def __init__(self, scanner: FrameScanner) -> None:
        super().__init__()
        self.scanner = scanner

    @abstractmethod
    def _parse(self, frame: bytes) -> bool:
        """Gathers a checked frame's fields. False means that its content makes no sense."""

    def _is_ours(self, address: int) -> bool:
        return self.address in (None, address)

    def feed(self, data: bytes) -> list[Reading]:
        bad_before = self.scanner.bad_frames
        senseless = sum(not self._parse(frame) for frame in self.scanner.feed(data))
        self.bad_frames += senseless + self.scanner.bad_frames - bad_before
        return []


class BroadcastCodec(Codec[CanFrame]):
    """A CAN protocol that sends unasked. Each new current makes a reading."""

    def __init__(self) -> None:
        super().__init__()
        self._held: dict[str, tuple[Any, float]] = {}

    def _hold(self, name: str, value: Any, time_s: float) -> None:
        self._held[name] = (value, time_s)

    def _snapshot(self, time_s: float) -> Reading:
        held = self._held.items()
        return Reading(**{name: v for name, (v, at_s) in held if abs(time_s - at_s) <= HOLD_S})

    def finish(self) -> Reading | None:
        times_s = [at_s for _, at_s in self._held.values()]
        return self._snapshot(max(times_s)) if times_s else None


def short_uuid(short: str) -> str:
    return f"0000{short}-0000-1000-8000-00805f9b34fb"


def clamp(value: float | None, low: int, high: int) -> int:
    """A twin's value as the integer that fits its field."""
    return min(max(round(value or 0), low), high)
