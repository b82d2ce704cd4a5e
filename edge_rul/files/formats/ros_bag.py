"""Bags of ROS 1 and ROS 2, read with rosbags: each battery's `BatteryState` messages as a table.

A ROS 2 bag is a folder of storage files, sqlite3 or MCAP. Each is read on its own, so a bag opens
without its metadata.yaml too, which a recorder that was cut off never wrote.
"""

import math
import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from edge_rul.errors import EdgeRulError, require
from edge_rul.files.archive import Location, check_unpacked, size_of
from edge_rul.files.notes import Guess, Loss
from edge_rul.files.options import MAX_FILE_BYTES, MAX_ROWS
from edge_rul.files.refusals import NotDataError
from edge_rul.files.table import Table, table_from_columns
from firmware_bridge import Reading
from firmware_bridge.ros.battery_state import (
    MESSAGE_TYPE,
    OWN_FRAME_ID,
    UNKNOWN_A,
    BatteryStates,
    location_of,
)

FORMAT = "ROS bag"
_SUFFIXES = {b"#ROSBAG ": ".bag", b"\x89MCAP": ".mcap", b"SQLite f": ".db3"}
_ZSTD = b"\x28\xb5\x2f\xfd"
_STORAGE_FILE = re.compile(r"(?i)\.(db3|mcap)(\.zstd)?$")
_BLOCK_BYTES = 2**20
_MAX_BATTERIES = 64
_COLUMNS = ("time_s", "voltage_v", "current_a", "soc", "temperature_c", "nominal_ah", "after_gap")


def is_bag(path: Location, start: bytes) -> bool:
    """`start` is the file's first eight bytes. Other programs write sqlite3 and zstd too."""
    if start.startswith((b"SQLite f", _ZSTD)):
        return bool(_STORAGE_FILE.search(path.name.removesuffix(".gz")))
    return start.startswith(tuple(_SUFFIXES))


def bag_contents(folder: Location) -> list[Location]:
    """A folder's entries, with each ROS 2 bag as its storage files, which then join as logs do."""

    def storage(own: Location) -> list[Location]:
        entries: list[Location] = list(own.iterdir()) if own.is_dir() else []
        is_a_bag = any(entry.name == "metadata.yaml" for entry in entries)
        return [entry for entry in entries if is_a_bag and _STORAGE_FILE.search(entry.name)]

    return storage(folder) or [file for own in folder.iterdir() for file in storage(own) or [own]]


def _zstd() -> Any:
    return require("backports.zstd", "ros")


def _plain_file(path: Location, stream: IO[bytes], resources: ExitStack) -> Path:
    """rosbags takes a file on disk, and tells its kind by its suffix. Any other is copied."""
    if stream.read(len(_ZSTD)) == _ZSTD:
        stream.seek(0)
        stream = resources.enter_context(_zstd().open(stream))
    stream.seek(0)
    block = stream.read(_BLOCK_BYTES)
    suffix = next((own for mark, own in _SUFFIXES.items() if block.startswith(mark)), None)
    if suffix is None:
        raise NotDataError(f"{path} holds no ROS bag. Give a .bag, .db3 or .mcap file.")
    # rosbags puts a database's path into a URI as it stands.
    if isinstance(path, Path) and path.suffix == suffix and not set(str(path)) & set("?#%"):
        with path.open("rb") as file:
            if file.read(8) == block[:8]:
                return path
    copy = Path(resources.enter_context(TemporaryDirectory()), f"bag{suffix}")
    with copy.open("wb") as file:
        while block:
            file.write(block)
            check_unpacked(str(path), file.tell(), size_of(path), MAX_FILE_BYTES)
            block = stream.read1(_BLOCK_BYTES)  # type: ignore[attr-defined]
    return copy


def _decoder(connection: Any, is_ros_1: bool) -> Callable[[bytes], Any]:
    """By the bag's own definition. Before Iron, sqlite3 bags have none, and ROS 2's one serves."""
    types = require("rosbags.typesys", "ros")
    if connection.msgdef.format.name == "MSG" and connection.msgdef.data:
        store = types.get_typestore(types.Stores.EMPTY)
        store.register(types.get_types_from_msg(connection.msgdef.data, MESSAGE_TYPE))
    else:
        store = types.get_typestore(types.Stores.ROS2_HUMBLE)
    read = store.deserialize_ros1 if is_ros_1 else store.deserialize_cdr
    return lambda raw: read(raw, MESSAGE_TYPE)


def _messages(name: str, file: Path) -> Generator[tuple[str, float, Any], None, None]:
    """Each battery message with its topic and the time at which it was recorded."""
    is_ros_1 = file.suffix == ".bag"
    with require("rosbags.rosbag1" if is_ros_1 else "rosbags.rosbag2", "ros").Reader(file) as bag:
        if not (connections := [c for c in bag.connections if c.msgtype == MESSAGE_TYPE]):
            raise NotDataError(
                f"{name} is a ROS bag with no sensor_msgs/BatteryState topic. Record the battery's."
            )
        decoders: dict[int, Callable[[bytes], Any]] = {}
        for count, (connection, time_ns, raw) in enumerate(bag.messages(connections)):
            if count >= MAX_ROWS:
                raise EdgeRulError(f"{name} has over {MAX_ROWS:,} battery messages. Split it.")
            if not is_ros_1 and raw[: len(_ZSTD)] == _ZSTD:
                raw = _zstd().ZstdDecompressor().decompress(raw, _BLOCK_BYTES)
            if connection.id not in decoders:
                decoders[connection.id] = _decoder(connection, is_ros_1)
            yield connection.topic, time_ns / 1e9, decoders[connection.id](raw)


class _Battery:
    """The rows of one location on one topic. Packs may take turns there."""

    def __init__(self) -> None:
        self.states = BatteryStates()
        self.serials: list[str | None] = []
        self._columns: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))
        self._fractions = 0  # the rows from before `percentage` was seen to run to 100

    def add(self, message: Any, received_s: float) -> None:
        own: Reading = self.states.reading(message, received_s)
        values = own.time_s, own.pack_voltage_v, own.current_a, own.soc, own.temperature_c
        row = dict(zip(_COLUMNS, (*values, own.setting_ah, own.after_gap), strict=True))
        row.update({f"cell_{n}_v": v for n, v in enumerate(own.cell_voltages_v or (), 1)})
        for name, value in row.items():
            if value is not None:
                self._filled(name).append(value)
        last = self.serials[-1] if self.serials else None
        self.serials.append(last if own.pack_id in (None, last) else own.pack_id)
        self._fractions += not self.states.is_percent

    def _filled(self, name: str) -> "array[float]":
        column = self._columns[name]
        column.extend([math.nan] * (len(self.serials) - len(column)))
        return column

    def columns(self) -> dict[str, Any]:
        found = {name: np.array(self._filled(name)) for name in self._columns}
        if self.states.is_percent:
            found["soc"][: self._fractions] /= 100
        return found

    def lack(self) -> str | None:
        if "voltage_v" not in self._columns:
            return "voltage"
        if not (np.abs(self._columns.get("current_a", ())) > UNKNOWN_A).any():
            return "current"
        return None

    def notes(self, place: str) -> Iterator[str]:
        if self.states.is_percent:
            yield Guess(f"the percentage on {place} runs to 100: divided it by 100")
        if count := self.states.clock.unstamped:
            yield f"{count:,} messages on {place} have no usable stamp: took the time of recording"


def _batteries(name: str, messages: Iterable[tuple[str, float, Any]]) -> dict[str, _Battery]:
    found: defaultdict[str, _Battery] = defaultdict(_Battery)
    for topic, received_s, message in messages:
        if message.header.frame_id != OWN_FRAME_ID:
            found[" ".join(filter(None, (topic, location_of(message))))].add(message, received_s)
        if len(found) > _MAX_BATTERIES:
            raise EdgeRulError(f"{name} holds over {_MAX_BATTERIES} batteries. Split it by topic.")
    return found


def _pack_names(batteries: dict[str, _Battery]) -> list[str]:
    """For each row, its serial number or else its place. A topic that repeats one stays apart."""
    topics = Counter(
        serial
        for _, serial in {
            (p.split()[0], s) for p, own in batteries.items() for s in set(own.serials)
        }
    )
    names: list[str] = []
    for place, battery in batteries.items():
        first, short = next(filter(None, battery.serials), None), place.strip("/")
        known = {s: f"{s} {short}" if topics[s] > 1 else s for s in set(battery.serials) if s}
        names += (known[own] if (own := serial or first) else short for serial in battery.serials)
    return names


def read_bag(path: Location, stream: IO[bytes]) -> Table:
    name = str(path)
    with ExitStack() as resources:
        messages = _messages(name, _plain_file(path, stream, resources))
        try:
            found = _batteries(name, resources.enter_context(closing(messages)))
        except (EdgeRulError, PermissionError):
            raise
        except Exception as error:  # rosbags, sqlite3 and the codecs share no exception
            raise EdgeRulError(
                f"{name} is damaged or cut short ({error}). Copy it again. If its recorder was cut "
                "off, mend it with `rosbag reindex` for ROS 1, or `mcap recover`."
            ) from error
    lacks = {place: lack for place, own in found.items() if (lack := own.lack())}
    reasons = [f"{place} gives no {lack}" for place, lack in lacks.items()]
    if not (batteries := {place: own for place, own in found.items() if place not in lacks}):
        raise NotDataError(
            f"{name}: {'; '.join(reasons) or 'its battery topic has no messages'}. "
            "Capacity needs a driver that measures both voltage and current."
        )
    parts = [battery.columns() for battery in batteries.values()]
    columns: dict[str, Any] = {
        key: np.concatenate([own.get(key, np.nan * own["time_s"]) for own in parts])
        for key in dict.fromkeys(key for own in parts for key in own)
    }
    if len(found) > 1 or any(any(own.serials) for own in batteries.values()):
        columns["cell"] = _pack_names(batteries)
    table = table_from_columns(name, FORMAT, columns)
    table.notes += [Loss(f"{reason}: left it out") for reason in reasons]
    table.notes += [note for place, own in batteries.items() for note in own.notes(place)]
    return table
