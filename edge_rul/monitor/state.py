"""The monitor's durable state, in SQLite.

A transaction holds finished cycles together with the counters and replay position that they
led to, so a crash at any moment neither loses nor doubles one.
"""

import fcntl
import json
import logging
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files.csv_output import write_csv
from edge_rul.health.records import CycleRecord

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1
MAX_CYCLES = 50_000
_DATABASE = "state.sqlite"
_STORED = [field.name for field in fields(CycleRecord) if field.compare]
_SCHEMA = f"""
BEGIN;
CREATE TABLE cycles (cycle INTEGER PRIMARY KEY, record TEXT NOT NULL, cell_shares BLOB);
CREATE TABLE checkpoint (id INTEGER PRIMARY KEY CHECK (id = 1), content TEXT NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


def _unusable(folder: Path, error: Exception) -> EdgeRulError:
    return EdgeRulError(
        f"{folder}: cannot open the state: {error}. Check permissions and free space; if it is "
        "damaged, restore a backup or give another --state."
    )


def _version(database: sqlite3.Connection, folder: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise EdgeRulError(
            f"{folder} has state version {version}, newer than {FORMAT_VERSION}. Upgrade edge-rul."
        )
    return version


def _records(database: sqlite3.Connection) -> Iterator[CycleRecord]:
    for text, shares in database.execute("SELECT record, cell_shares FROM cycles ORDER BY cycle"):
        yield CycleRecord(**json.loads(text), cell_shares=shares and np.frombuffer(shares, "<f4"))


def _checkpoint(database: sqlite3.Connection) -> dict[str, Any]:
    row = database.execute("SELECT content FROM checkpoint").fetchone()
    return dict(json.loads(row[0])) if row else {}


class StateStore:
    """One monitor's hold on a state folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = folder = Path(folder)
        self._unsaved: list[CycleRecord] = []
        self._failing = False
        try:
            with ExitStack() as resources:
                folder.mkdir(parents=True, exist_ok=True)
                # The kernel drops this lock with the process, however that ends.
                fcntl.flock(
                    resources.enter_context((folder / "lock").open("a")),
                    fcntl.LOCK_EX | fcntl.LOCK_NB,
                )
                self._database = resources.enter_context(
                    closing(sqlite3.connect(folder / _DATABASE, check_same_thread=False))
                )
                is_new = _version(self._database, folder) == 0
                self._database.executescript(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                    "PRAGMA wal_autocheckpoint = 200; PRAGMA cache_size = -256;" + _SCHEMA * is_new
                )
                self._count: int = self._database.execute("SELECT count(*) FROM cycles").fetchone()[
                    0
                ]
                self.checkpoint = _checkpoint(self._database)
                self._resources = resources.pop_all()
        except BlockingIOError as error:
            raise EdgeRulError(
                f"{folder} is in use by another monitor. Stop it, or give another --state."
            ) from error
        except (OSError, ValueError, sqlite3.Error) as error:
            raise _unusable(folder, error) from error

    def records(self) -> Iterator[CycleRecord]:
        try:
            yield from _records(self._database)
        except (ValueError, TypeError, sqlite3.Error) as error:
            raise _unusable(self._folder, error) from error

    def save(self, records: Sequence[CycleRecord], checkpoint: dict[str, Any]) -> bool:
        """On a failing disk, keeps the records for the next call. True if it thinned old ones."""
        self._unsaved += [replace(record, curve=None) for record in records]
        rows = []
        for record in self._unsaved:
            content = {name: getattr(record, name) for name in _STORED}
            shares = (
                None if record.cell_shares is None else record.cell_shares.astype("<f4").tobytes()
            )
            rows.append((record.cycle, json.dumps(content), shares))
        try:
            with self._database as database:
                database.executemany("INSERT INTO cycles VALUES (?, ?, ?)", rows)
                database.execute("REPLACE INTO checkpoint VALUES (1, ?)", [json.dumps(checkpoint)])
                removed = self._thin() if self._count + len(rows) > MAX_CYCLES else 0
        except sqlite3.Error as error:
            if not self._failing:
                _log.error(
                    "%s: cannot save (%s). Carrying on from memory; free some space.",
                    self._folder,
                    error,
                )
            self._failing = True
            return False
        self._count += len(rows) - removed
        self._unsaved, self._failing = [], False
        return removed > 0

    def _thin(self) -> int:
        """Drops every other cycle of the older half, whose fine detail no forecast reads."""
        older = self._database.execute(
            "SELECT cycle FROM cycles ORDER BY cycle LIMIT ?", [MAX_CYCLES // 2]
        )
        dropped = older.fetchall()[MAX_CYCLES // 100 + 1 :: 2]
        self._database.executemany("DELETE FROM cycles WHERE cycle = ?", dropped)
        return len(dropped)

    def close(self) -> None:
        self._resources.close()


def read_state(folder: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """The stored cycles as rows. Safe while a monitor runs."""
    path = Path(folder, _DATABASE)
    if not path.is_file():
        raise EdgeRulError(f"{folder} holds no state. Give the --state folder of `run`.")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            if _version(database, path.parent) == 0:
                return []
            cell = _checkpoint(database).get("cell")
            return [{"cell": cell, **record.to_row()} for record in _records(database)]
    except (ValueError, TypeError, sqlite3.Error) as error:
        raise _unusable(path.parent, error) from error


def export_state(folder: str | os.PathLike[str], out: str | os.PathLike[str]) -> int:
    """Writes the stored cycles as a table that `train` and `predict` read. Returns their count."""
    if not (rows := read_state(folder)):
        raise EdgeRulError(f"{folder} has no finished cycle yet. Export it later.")
    write_csv(rows, out)
    return len(rows)
