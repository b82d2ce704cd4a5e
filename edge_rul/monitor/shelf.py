"""Many packs through one link, each with a history of its own.

A connection is a run of readings from one slot with no sign of a swap in it, so all of it is one
pack's. That pack is known by its serial number, or else by a name that the user gives. A
connection with neither is kept apart, as an unnamed pack.
"""

import logging
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import count

from edge_rul.errors import EdgeRulError
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.verdict import as_stale, unknown
from edge_rul.health.records import PackOptions
from edge_rul.models.predict import ModelLike, life_estimator
from edge_rul.monitor.monitor import HEARTBEAT_S, STALE_AFTER_S
from edge_rul.monitor.shelf_folder import NameRequest, ShelfFolder, safe_name
from edge_rul.monitor.shelf_link import LinkReader
from edge_rul.monitor.shelf_packs import OpenPack, ShelfPacks
from edge_rul.monitor.watchdog import notify
from edge_rul.report.pack import day_of, published
from firmware_bridge import Reading, open_sink, open_source
from firmware_bridge.sinks import Sink
from firmware_bridge.sources import Source
from firmware_bridge.sources.recording import is_recording
from firmware_bridge.swaps import SwapDetector
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

_SERIAL_WAIT_S = 15.0  # a DroneCAN tag speaks every 10 s
_PRESENT_S = 5.0  # a pack that has been silent for longer is not the one that a name is meant for
_OVERLAP_S, _MOVE_WAIT_S = 1.0, 5.0  # to tell a pack that has moved from two with one number
_FEWEST_READINGS = 3  # fewer between two swaps are a plug making contact
_NO_PACK, _NONE_CONNECTED = "no pack", "no pack is connected"


@dataclass
class _Connection:
    """Times are the readings' own, except `heard_s`, which is on the monotonic clock."""

    slot: str | None
    began_s: float
    last_s: float = 0.0
    heard_s: float = 0.0
    serial: str | None = None
    serial_since_s: float = 0.0
    rated_ah: float | None = None
    given_name: str | None = None
    refused_name: str | None = None  # its state could not be opened
    name: str | None = None  # of the open pack
    pack: OpenPack | None = None
    unfed: list[Reading] = field(default_factory=list)


def _slot_order(slot: str | None) -> list[int]:
    return [int(part) for part in (slot or "0").split("-")]


def _open_link(text: str) -> Source:
    url = Url.parse(text)
    if url.scheme == "replay" and not (url.options or is_recording(url.path)):
        raise EdgeRulError(
            f"{url.path}: a log is one pack's. Drop --shelf, and give that pack's own folder as "
            "--state. `edge-rul report` reads a whole folder of logs."
        )
    return open_source(text, wait=True, every_pack=True)


class Shelf:
    """As `Monitor`, for a link on which packs are swapped. Each has a folder under `state`.

    Args:
        publish: Serial, CAN and MQTT sinks get the estimate of the connected pack, or of the one
            in the worst health. MQTT also gets a topic for each pack, and a page lists them all.
        cell: The name of a pack that sends no serial number and is never swapped.
        pack: Holds for every pack. `name_pack` can give one options of its own.
        stale_after_s: The silence after which a pack counts as disconnected.

    Raises:
        EdgeRulError, firmware_bridge.BridgeError: The folder cannot be opened, or a URL is wrong.
    """

    def __init__(
        self,
        model: ModelLike,
        source: str | Source,
        state: str | os.PathLike[str],
        publish: Sequence[str] = (),
        *,
        cell: str | None = None,
        pack: PackOptions | None = None,
        stale_after_s: float = STALE_AFTER_S,
        on_estimate: Callable[[Estimate], None] = lambda _: None,
        on_readings: Callable[[list[Reading]], None] = lambda _: None,
    ) -> None:
        if pack and pack.replaced is not None:
            raise EdgeRulError(
                "--replaced is about one pack, and this source has many. Once the monitor runs, "
                "give it with that pack's name: edge-rul name NAME --replaced DATE."
            )
        self._fixed_name, self._on_estimate = cell, on_estimate
        with ExitStack() as resources:
            source = _open_link(source) if isinstance(source, str) else source
            self.source = resources.enter_context(source)
            self._folder = ShelfFolder(state)
            resources.callback(self._folder.close)
            self._sinks: list[Sink] = []
            for url in publish:
                if url.lower().startswith("mqtt"):  # Home Assistant would chart all packs as one
                    url += ("&" if "?" in url else "?") + "discovery=0"
                if not url.lower().startswith("http://"):
                    self._sinks.append(open_sink(url, source, wait=True))
                    resources.callback(self._sinks[-1].close)
            callbacks = {"on_estimate": on_estimate, "on_readings": on_readings}
            self._packs = ShelfPacks(
                life_estimator(model),
                source,
                self._folder,
                publish,
                pack or PackOptions(),
                callbacks,
            )
            resources.callback(self._packs.close)
            self._folder.save()
            self._resources = resources.pop_all()
        self._gone_after_s = max(stale_after_s, 3 * source.poll_s)
        self._connections: dict[str | None, _Connection] = {}
        self._swaps: dict[str | None, SwapDetector] = {}
        self._next_names: dict[str | None, str] = {}  # by slot, or under None for any
        self._last_estimates: dict[str, Estimate] = {}
        self._counter, self._is_stopped = count(), False
        self._published_s = self._taken_s = -math.inf

    def __enter__(self) -> "Shelf":
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def stop(self) -> None:
        """Makes `run` return. Safe from a signal handler or another thread."""
        self._is_stopped = True

    @property
    def estimate(self) -> Estimate:
        """The connected pack's. Of several, an unmeasured one's, or else the least healthy."""
        packs = [connection.pack for connection in list(self._connections.values())]
        if not packs:
            return as_stale(unknown(_NO_PACK, _NONE_CONNECTED), _NONE_CONNECTED)
        if None in packs:
            return unknown(_NO_PACK, "the pack is not identified yet")
        return min((pack.estimate for pack in packs if pack), key=lambda own: own.soh or 0.0)

    def run(self, duration_s: float | None = None) -> list[Estimate]:
        """Runs until `stop`, the end of a replay, or for `duration_s`.

        Returns:
            The last estimate of each pack that was connected.
        """
        notify("READY=1")
        if not self.source.is_replay:
            _log.info("Waiting for a pack. Each gets a folder of its own in %s.", self._folder.path)
        end_s = time.monotonic() + (math.inf if duration_s is None else duration_s)
        reader = LinkReader(self.source)
        try:
            while time.monotonic() < end_s and not (self._is_stopped or reader.is_finished):
                self._take(reader.take())
                self._drop_silent_packs(self._gone_after_s)
                if request := self._folder.take_request():
                    self._answer(request)
                if time.monotonic() - self._published_s >= HEARTBEAT_S:
                    self._publish()
                    self._packs.save_the_absent()
            self._take(reader.stop())
        finally:
            reader.stop()
            for connection in list(self._connections.values()):
                self._end(connection)
        self._packs.require_saved()
        if self.source.is_replay and not self.source.stats.readings:
            raise EdgeRulError("The replay has no usable reading. Check its protocol.")
        return list(self._last_estimates.values())

    def _take(self, readings: list[Reading]) -> None:
        self._taken_s = time.monotonic()  # the time that the packs' monitors take is no silence
        for reading in readings:
            connection, time_s = self._connection_of(reading), reading.time_s or 0.0
            connection.last_s, connection.heard_s = time_s, self._taken_s
            connection.rated_ah = reading.rated_ah or connection.rated_ah
            if reading.pack_id and not connection.serial:
                connection.serial, connection.serial_since_s = reading.pack_id, time_s
            if self.source.is_on_vehicle and not reading.full_ah:
                # With no gauge in the pack, this is only a count against a setting, often wrong.
                reading.soc = None
            connection.unfed.append(reading)
        for connection in list(self._connections.values()):
            if connection.slot in self._connections:  # a pack that moved has ended its old one
                self._feed(connection, connection.last_s - connection.began_s >= _SERIAL_WAIT_S)

    def _connection_of(self, reading: Reading) -> _Connection:
        slot, time_s = reading.slot, reading.time_s or 0.0
        swaps = self._swaps.setdefault(slot, SwapDetector(self.source.poll_s))
        is_new = swaps.may_be_another_pack(reading, time_s) or reading.after_gap
        if before := self._connections.get(slot):
            if before.serial and reading.pack_id:
                is_same_serial = reading.pack_id == before.serial
                is_new = not is_same_serial or (is_new and self._folder.is_shared(before.serial))
            if not is_new:
                return before
            if before.pack or before.serial or len(before.unfed) >= _FEWEST_READINGS:
                self._end(before)
            elif before.given_name:
                self._next_names[slot] = before.given_name
        self._connections[slot] = _Connection(slot, time_s)
        return self._connections[slot]

    def _drop_silent_packs(self, longest_s: float) -> None:
        for connection in list(self._connections.values()):
            silence_s = self._taken_s - connection.heard_s
            if silence_s > longest_s and not self.source.is_replay:
                if estimate := self._end(connection):
                    self._on_estimate(as_stale(estimate, "the pack is disconnected"))

    def _end(self, connection: _Connection) -> Estimate | None:
        if connection.unfed:
            self._feed(connection, has_waited=True)
        self._connections.pop(connection.slot, None)
        return self._put_away(connection)

    def _put_away(self, connection: _Connection, is_finished: bool = True) -> Estimate | None:
        pack, connection.pack, connection.name = connection.pack, None, None
        if pack is None:
            return None
        self._packs.put_away(pack, is_finished)
        self._last_estimates[pack.folder.name] = pack.estimate
        return pack.estimate

    def _feed(self, connection: _Connection, has_waited: bool) -> None:
        """Readings are held until the pack is known, or a serial number has had time to come."""
        if connection.unfed:
            name = self._name_of(connection, has_waited)
            if name is not None and name != connection.name:
                self._open_named(connection, name)
            if connection.pack is None and has_waited:
                self._open_unnamed(connection)
        if connection.pack:
            readings, connection.unfed = connection.unfed, []
            connection.pack.feed(readings)

    def _name_of(self, connection: _Connection, has_waited: bool) -> str | None:
        others = [other for other in self._connections.values() if other is not connection]
        if connection.serial and not self._folder.is_shared(connection.serial):
            self._next_names.pop(connection.slot, None)
            if not others:
                self._next_names.pop(None, None)
            name = connection.serial if self._owns_serial(connection, others) else None
        else:
            if has_waited and connection.pack is None and connection.given_name is None:
                connection.given_name = self._waiting_name(connection, others)
            name = connection.given_name
        return None if name == connection.refused_name else name

    def _waiting_name(self, connection: _Connection, others: list[_Connection]) -> str | None:
        """A name that was given before the pack came."""
        name = self._next_names.pop(connection.slot, None)
        if name is None and (name := self._next_names.pop(None, None)) and others:
            _log.warning("Several batteries have come. Name %s again, with --slot.", name)
            return None
        if connection.slot == min(self._swaps, key=_slot_order):
            name = name or self._fixed_name
        return None if name in (other.name for other in others) else name

    def _owns_serial(self, connection: _Connection, others: list[_Connection]) -> bool:
        """Where another slot has the same number, the pack has moved or two packs share it."""
        rival = next((other for other in others if other.serial == connection.serial), None)
        if rival is None or rival.serial is None:
            return True
        both_since_s = max(rival.serial_since_s, connection.serial_since_s)
        if min(rival.last_s, connection.last_s) > both_since_s + _OVERLAP_S:
            _log.warning("Two packs send the number %s, so it identifies neither.", rival.serial)
            self._folder.mark_shared(rival.serial)
            for own in (rival, connection):
                if own.name == own.serial:
                    self._put_away(own, is_finished=False)
            return False
        if connection.last_s > both_since_s + _MOVE_WAIT_S:
            self._end(rival)
            return True
        return connection.serial_since_s < rival.serial_since_s

    def _open_named(self, connection: _Connection, name: str) -> EdgeRulError | None:
        try:
            if connection.pack and connection.name is None:
                connection.pack = self._packs.rename(connection.pack, name, connection.rated_ah)
            else:
                self._put_away(connection)
                connection.pack = self._packs.open(name, connection.rated_ah)
        except EdgeRulError as error:  # one pack's damaged state must not stop the others
            _log.error("%s This pack is followed as an unnamed one.", error)
            connection.refused_name = name
            return error
        connection.name = name
        _log.info("Following pack %s.", name)
        return None

    def _open_unnamed(self, connection: _Connection) -> None:
        connection.pack = self._packs.open(None, connection.rated_ah)
        slot = f" --slot {connection.slot}" * (len(self._connections) > 1)
        _log.warning(
            "This pack cannot be told from others, so it is kept apart as %s. While it is "
            "connected, say which it is: edge-rul name NAME --state %s%s",
            connection.pack.folder.name,
            self._folder.path,
            slot,
        )

    def _answer(self, request: NameRequest) -> None:
        try:
            self._folder.reply(request, self._apply(request), is_done=True)
        except EdgeRulError as error:
            self._folder.reply(request, str(error), is_done=False)

    def _meant_by(self, request: NameRequest) -> _Connection | None:
        self._drop_silent_packs(max(_PRESENT_S, 3 * self.source.poll_s))
        present = self._connections
        slots = ", ".join(map(str, sorted(present, key=_slot_order)))
        if request.slot is None and len(present) > 1:
            raise EdgeRulError(f"Several batteries are connected. Choose with --slot: {slots}.")
        if request.slot is not None and not self.source.is_on_vehicle:
            raise EdgeRulError("This link has one battery. Drop --slot.")
        if request.slot is not None and request.slot not in self._swaps and present:
            raise EdgeRulError(f"There is no slot {request.slot}. Choose from {slots}.")
        meant = present.get(request.slot) if request.slot else next(iter(present.values()), None)
        for other in present.values():
            if other is not meant and other.name == request.name:
                raise EdgeRulError(f"{request.name} is in slot {other.slot}. Give another name.")
        if meant and meant.serial not in (None, request.name):
            if not self._folder.is_shared(meant.serial or ""):
                raise EdgeRulError(
                    f"This pack sends the serial number {meant.serial}, which is its name."
                )
        return meant

    def _apply(self, request: NameRequest) -> str:
        name, connection = request.name, self._meant_by(request)
        is_known = (self._folder.path / safe_name(name)).exists()
        described = f"{name}, {'which has a history here' if is_known else 'a new pack'}"
        if request.options:
            self._folder.set_options(name, request.options)
        if connection is None:
            self._next_names[request.slot] = name
            return f"No pack is connected. The next one will be {described}."
        before, connection.given_name, connection.refused_name = connection.name, name, None
        if before == name and request.options:
            self._put_away(connection, is_finished=False)
        if connection.name != name and (error := self._open_named(connection, name)):
            raise error
        if before not in (None, name):
            return f"From now on the connected pack is {described}. Until now it was {before}."
        return f"The connected pack is {described}."

    def _publish(self) -> None:
        self._published_s = time.monotonic()
        notify("WATCHDOG=1")
        estimate = self.estimate
        message, details = estimate.to_message(next(self._counter)), published(estimate, day_of(0))
        for sink in self._sinks:
            sink.publish(message, details)
