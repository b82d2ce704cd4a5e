"""The monitor's durable state, in SQLite.

A transaction holds finished cycles together with the counters and replay position that they
led to, so a crash at any moment neither loses nor doubles one.
"""

import errno
import json
import logging
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError, NotSavedError
from edge_rul.files.csv_output import write_csv
from edge_rul.forecast.pack_estimator import DAMAGE, STATE_VERSION
from edge_rul.health.measurement import FitTrace
from edge_rul.health.records import CycleRecord, PackOptions, history_of, rows_of
from edge_rul.history import History
from edge_rul.monitor import folder_lock
from edge_rul.monitor import state_tables as tables
from edge_rul.monitor.snapshot import snapshot

_log = logging.getLogger(__name__)

FORMAT_VERSION = STATE_VERSION
MAX_CYCLES = 50_000
DATABASE = "state.sqlite"


def completed(pack: PackOptions, checkpoint: dict[str, Any]) -> PackOptions:
    """The options, with what an earlier run was told of the pack where this one is not."""
    return pack.completed(checkpoint.get("pack", {}))


def _is_disk_full(error: BaseException | None) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return isinstance(error, sqlite3.OperationalError) and "disk" in str(error)


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Turns whatever goes wrong in reading a state into an error that says what to do."""
    try:
        yield
    except (*DAMAGE, OSError, sqlite3.Error) as error:
        is_denied = isinstance(error, OSError | sqlite3.OperationalError)
        if is_denied and not any(sign in str(error) for sign in ("decode", "no such")):
            raise EdgeRulError(
                f"{folder}: cannot open the state: {error}. Check permissions and free space."
            ) from error
        cause = str(error) if isinstance(error, ValueError | sqlite3.Error) else repr(error)
        raise EdgeRulError(
            f"{folder}: the state is damaged ({cause[:200]}), and was left as it is. "
            "Restore a backup, or give another --state."
        ) from error


def _refuse_if_empty(path: Path) -> None:
    """SQLite takes such a file for a new database, and would delete the log beside it."""
    if path.stat().st_size == 0:
        raise ValueError(f"{path.name} is empty")


def _version(database: sqlite3.Connection, folder: Path) -> int:
    if (version := tables.version(database)) > FORMAT_VERSION:
        raise EdgeRulError(
            f"{folder} has state version {version}, newer than {FORMAT_VERSION}. Upgrade edge-rul."
        )
    if version <= 0 and database.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise ValueError("it has no version")
    return version


@contextmanager
def opened(folder: str | os.PathLike[str]) -> Iterator[tuple[sqlite3.Connection, int]]:
    """One moment's view of a state and its version. Safe while a monitor runs."""
    path = Path(folder, DATABASE)
    if not path.is_file():
        raise EdgeRulError(f"{folder} holds no state. Give the --state folder of `run`.")
    with reading(path.parent):
        _refuse_if_empty(path)
        with snapshot(path) as database:
            yield database, _version(database, path.parent)


class StateStore:
    """One monitor's hold on a state folder. On a full disk it keeps what it is given, for later.

    Attributes:
        checkpoint: The latest one, whether the disk has taken it or not.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = folder = Path(folder)
        self.checkpoint: dict[str, Any] = {}
        self._lock: IO[str] | None = None
        self._database: sqlite3.Connection | None = None
        self._unsaved: list[CycleRecord] = []
        self._also: Callable[[sqlite3.Connection], None] = lambda _: None
        self._window = self._saved_window = np.empty(0)
        self._count, self._failure, self._has_copy = 0, "", False
        try:
            with reading(folder):
                self._load(self._connect())
        except EdgeRulError as error:
            if not _is_disk_full(error.__cause__):
                self.close()
                raise
            self._load_without_writing(error)

    def _connect(self) -> sqlite3.Connection:
        path = self.folder / DATABASE
        self._lock = self._lock or folder_lock.hold(self.folder)
        if not path.exists():
            # It gets its name only once it is whole, so an empty file can only be a damaged one.
            (new := path.with_suffix(".new")).unlink(missing_ok=True)
            with closing(sqlite3.connect(new)) as database:
                database.execute("PRAGMA journal_mode = OFF")
                tables.create(database, FORMAT_VERSION)
            new.replace(path)
        _refuse_if_empty(path)
        with ExitStack() as on_failure:
            database = sqlite3.connect(path, check_same_thread=False)
            on_failure.callback(database.close)
            version = _version(database, self.folder)
            if version:
                tables.checkpoint(database)  # a damaged one is found before anything is written
            if version in (1, 2):
                self._keep_copy(database)
            database.executescript(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                "PRAGMA wal_autocheckpoint = 200; PRAGMA cache_size = -256;"
            )
            if version == 0:
                tables.create(database, FORMAT_VERSION)
            elif version < 3:
                tables.raise_to_version_3(database)
            on_failure.pop_all()
        self._database = database
        return database

    def _keep_copy(self, database: sqlite3.Connection) -> None:
        """So that the older release can still be gone back to."""
        if not self._has_copy:
            name = f"state.v{tables.version(database)}.sqlite"
            with closing(sqlite3.connect(self.folder / name)) as copy:
                database.backup(copy)
        self._has_copy = True

    def _load(self, database: sqlite3.Connection) -> None:
        (self._count,) = database.execute("SELECT count(*) FROM records").fetchone()
        self.checkpoint = tables.checkpoint(database)
        self._window = self._saved_window = tables.points(database)

    def _load_without_writing(self, refusal: EdgeRulError) -> None:
        if (self.folder / DATABASE).exists():
            with ExitStack() as on_failure:
                on_failure.callback(self.close)
                with opened(self.folder) as (database, version):
                    if version in (1, 2):  # raising it takes room
                        raise refusal
                    if version:
                        self._load(database)
                on_failure.pop_all()

    def records(self) -> Iterator[CycleRecord]:
        if self._database is not None:
            with reading(self.folder):
                yield from tables.records(self._database)
        elif self._count:
            with opened(self.folder) as (database, _):
                yield from tables.records(database)
        yield from self._unsaved

    @property
    def has_records(self) -> bool:
        return bool(self._count or self._unsaved)

    @property
    def is_saved(self) -> bool:
        return not self._failure

    def window(self) -> Array:
        """The points of the capacity fit under way."""
        return self._window

    def save(
        self,
        records: Sequence[CycleRecord],
        checkpoint: dict[str, Any],
        window: Array,
        also: Callable[[sqlite3.Connection], None] = lambda _: None,
    ) -> bool:
        """`also` writes within the same transaction. True if it thinned old records."""
        self._unsaved += [replace(record, curve=None) for record in records]
        self.checkpoint, self._window, self._also = checkpoint, window.copy(), also
        return self.flush()

    def flush(self) -> bool:
        """Writes what `save` was given, and keeps it if that fails."""
        window, saved = self._window, self._saved_window
        # The window only grows until it starts anew, and flash memory is spared the rest.
        has_grown = 0 < len(saved) <= len(window) and window[0].tobytes() == saved[0].tobytes()
        try:
            database = self._database or self._connect()
            if is_older := tables.version(database) < FORMAT_VERSION:
                self._keep_copy(database)
            with database:
                database.execute("BEGIN")
                if is_older:
                    tables.create(database, FORMAT_VERSION)
                tables.insert(database, self._unsaved)
                tables.set_points(database, window, len(saved) if has_grown else 0)
                tables.set_checkpoint(database, self.checkpoint)
                is_full = self._count + len(self._unsaved) > MAX_CYCLES
                removed = tables.thin(database, MAX_CYCLES) if is_full else 0
                self._also(database)
        except (OSError, sqlite3.Error) as error:
            if self.is_saved:
                _log.error(
                    "%s: cannot save (%s). Carrying on from memory; free some space.",
                    self.folder,
                    error,
                )
            self._failure = str(error)
            # A checkpoint shares lists with the running estimator, and is read back as JSON.
            self.checkpoint = json.loads(json.dumps(self.checkpoint))
            return False
        self._count += len(self._unsaved) - removed
        self._unsaved, self._saved_window, self._failure = [], window, ""
        return removed > 0

    def require_saved(self) -> None:
        if not self.is_saved:
            raise NotSavedError(
                f"{self.folder}: the run's last readings could not be saved ({self._failure}). "
                "Free some space. A replay then goes on from what was saved."
            )

    def close(self) -> None:
        for held in (self._database, self._lock):
            if held is not None:
                held.close()


@dataclass(frozen=True)
class StoredPack:
    records: list[CycleRecord]
    checkpoint: dict[str, Any]
    fit: FitTrace | None = None

    def history(self) -> History:
        pack = completed(PackOptions(), self.checkpoint)
        return history_of(self.checkpoint.get("cell") or "pack", self.records, pack)


def state_folders(folder: str | os.PathLike[str]) -> list[Path]:
    """The folder if it holds one pack's state, or else those of the packs on a bus."""
    if Path(folder, DATABASE).is_file():
        return [Path(folder)]
    found = (path.parent for path in Path(folder).glob(f"*/{DATABASE}"))
    return sorted(found, key=lambda path: (len(path.name), path.name))


def read_pack(folder: str | os.PathLike[str]) -> StoredPack:
    """Safe while a monitor runs. It changes nothing, not even an old version."""
    with opened(folder) as (database, version):
        if version == 0:
            return StoredPack([], {})
        if version == 1:
            return StoredPack(*tables.version_1(database))
        fit = version > 2 and database.execute("SELECT content FROM fit").fetchone()
        trace = FitTrace(*json.loads(fit[0])) if fit else None
        return StoredPack(list(tables.records(database)), tables.checkpoint(database), trace)


def read_state(folder: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The stored cycles as rows."""
    stored = read_pack(folder)
    return list(rows_of(stored.records, stored.history()))


def export_state(folder: str | os.PathLike[str], out: str | os.PathLike[str]) -> int:
    """Writes the stored cycles as a table that `train` and `predict` read. Returns their count."""
    if not (rows := read_state(folder)):
        raise EdgeRulError(f"{folder} has no finished cycle yet. Export it later.")
    write_csv(rows, out)
    return len(rows)
