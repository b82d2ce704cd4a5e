"""What every source of readings offers."""

import logging
import math
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from dataclasses import dataclass, field

from firmware_bridge.reading import MAX_CURRENT_A, TEMPERATURE_RANGE_C, Reading, impossibility

_log = logging.getLogger(__name__)

_MAX_C_RATE, _MAX_VEHICLE_C_RATE = 30, 200  # racing drones draw bursts of over 100C


@dataclass
class LinkStats:
    readings: int = 0
    bad_frames: int = 0
    timeouts: int = 0
    reconnects: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # impossible readings, by reason
    latencies_s: deque[float] = field(default_factory=lambda: deque(maxlen=1000))
    reply_delay_s: float = 0.0  # how long the protocol allows a reply to take
    has_other_master: bool = False  # another device polls the bus that we poll
    pack_ids: dict[str | None, str] = field(default_factory=dict)  # the latest, by slot
    swaps: int = 0  # how often another serial number has taken a pack's place


class Source(ABC):
    """Readings with a time, a voltage and a current. Faults of the link never raise."""

    is_replay = False
    is_simulated = False
    is_on_vehicle = False
    poll_s = 0.0
    shares = False  # it takes turns on a bus, and so never waits
    current_scale: float | None = None  # as the user gave it
    former_current_scale: float | None = None  # a correction that its protocol no longer needs

    def __init__(self, name: str, invert_current: bool = False) -> None:
        self.name = name
        self.stats = LinkStats()
        self.finished = False
        self.max_current_a = MAX_CURRENT_A
        self.invert_current = invert_current
        self.every_pack = False  # its reader keeps swapped packs apart
        # By slot: the newest reading, and `time.monotonic()` when it came.
        self.latest: dict[str | None, tuple[Reading, float]] = {}
        self._gap = False  # a subclass sets it where readings were lost
        self._last_ids: dict[str | None, str | None] = {}  # of the previous reading in each slot
        self._slots_after_gap: set[str | None] = set()

    @abstractmethod
    def _collect(self) -> list[Reading]: ...

    @abstractmethod
    def close(self) -> None: ...

    def expect_rating(self, rated_ah: float) -> None:
        """From now on, drops currents that no pack of that size could carry."""
        self.max_current_a = (_MAX_VEHICLE_C_RATE if self.is_on_vehicle else _MAX_C_RATE) * rated_ah

    def can_ids(self) -> set[int]:
        """Ids that belong to the pack."""
        return set()

    def silence_remedy(self) -> str:
        """What to do if no reading comes."""
        return "Check wiring, protocol and baud rate."

    def read(self) -> list[Reading]:
        """What has arrived, or nothing after a short wait."""
        accepted = []
        for reading in self._collect():
            reading.scale_current((self.current_scale or 1) * (-1 if self.invert_current else 1))
            self._blank_dead_cells(reading)
            if reason := impossibility(reading, self.max_current_a):
                if reason not in self.stats.dropped:
                    _log.warning("%s: dropping readings with %s.", self.name, reason)
                self.stats.dropped[reason] += 1
                if reading.after_gap:
                    self._slots_after_gap.add(reading.slot)
                continue
            self._blank_dead_sensors(reading)
            self._mark_gap(reading)
            self._count_swaps(reading)
            accepted.append(reading)
        now_s = time.monotonic()
        self.latest.update({reading.slot: (reading, now_s) for reading in accepted})
        self.stats.readings += len(accepted)
        return accepted

    def _mark_gap(self, reading: Reading) -> None:
        """A gap in the link is one in each battery on it. Another serial number is a gap too."""
        slot, last_id = reading.slot, self._last_ids.setdefault(reading.slot, None)
        if self._gap:
            self._slots_after_gap, self._gap = set(self._last_ids), False
        is_other_pack = bool(last_id and reading.pack_id and reading.pack_id != last_id)
        reading.after_gap |= is_other_pack or slot in self._slots_after_gap
        self._slots_after_gap.discard(slot)
        self._last_ids[slot] = reading.pack_id

    def _count_swaps(self, reading: Reading) -> None:
        if reading.pack_id is None:
            return
        before = self.stats.pack_ids.get(reading.slot, reading.pack_id)
        self.stats.pack_ids[reading.slot] = reading.pack_id
        self.stats.swaps += before != reading.pack_id
        if before != reading.pack_id and not self.every_pack:
            _log.warning(
                "%s: pack %s has taken the place of %s. To keep them apart, use `run --shelf`.",
                self.name,
                reading.pack_id,
                before,
            )

    def _blank_dead_cells(self, reading: Reading) -> None:
        """The rest of the reading stands, so that the monitor can name the cell and go on."""
        if dead := reading.dead_cells():
            self.stats.dropped["a cell voltage out of range (that value only)"] += 1
            cells_v = enumerate(reading.cell_voltages_v or ())
            reading.cell_voltages_v = tuple(math.nan if n in dead else v for n, v in cells_v)

    def _blank_dead_sensors(self, reading: Reading) -> None:
        """A dead temperature sensor must not cost every reading its voltage and current."""
        low_c, high_c = TEMPERATURE_RANGE_C
        found_c = reading.temperatures_c or ()
        if any(c < low_c or c > high_c for c in found_c):
            self.stats.dropped["a temperature out of range (that value only)"] += 1
            reading.temperatures_c = tuple(c if low_c <= c <= high_c else math.nan for c in found_c)

    def __enter__(self) -> "Source":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
