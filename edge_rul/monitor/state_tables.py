"""The tables of a state's SQLite database: what they hold, and how older versions are raised."""

import json
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.curve_store import RecordedCurve, is_kept
from edge_rul.health import record_json
from edge_rul.health.records import CycleRecord
from edge_rul.legacy import state as old

# Version 4 has the tables of version 3, and a checksum at the end of each record and checkpoint.
_TABLES = (
    "CREATE TABLE IF NOT EXISTS records "
    "(id INTEGER PRIMARY KEY, record TEXT NOT NULL, cell_shares BLOB)",
    "CREATE TABLE IF NOT EXISTS points (id INTEGER PRIMARY KEY, point BLOB NOT NULL)",
    "CREATE TABLE IF NOT EXISTS checkpoint "
    "(id INTEGER PRIMARY KEY CHECK (id = 1), content TEXT NOT NULL)",
    "CREATE TABLE IF NOT EXISTS fit (id INTEGER PRIMARY KEY CHECK (id = 1), content TEXT NOT NULL)",
    "CREATE TABLE IF NOT EXISTS curves (record INTEGER NOT NULL, direction TEXT NOT NULL, "
    "number INTEGER NOT NULL, content BLOB NOT NULL, PRIMARY KEY (record, direction))",
)
_CHECKSUM = ', "crc32": '


def _sealed(content: dict[str, Any]) -> str:
    """JSON whose last key is the checksum of the text before it, as SQLite checks no content."""
    text = json.dumps(content)[:-1]
    return f"{text}{_CHECKSUM}{zlib.crc32(text.encode())}}}"


def _unsealed(text: str, what: str, needs_checksum: bool) -> dict[str, Any]:
    content = dict(json.loads(text))
    if needs_checksum or "crc32" in content:
        if content.pop("crc32", None) != zlib.crc32(text.rpartition(_CHECKSUM)[0].encode()):
            raise ValueError(f"{what} fails its checksum")
    return content


def version(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def create(database: sqlite3.Connection, format_version: int) -> None:
    for statement in (*_TABLES, f"PRAGMA user_version = {format_version}"):
        database.execute(statement)


def _stored_checkpoint(database: sqlite3.Connection) -> dict[str, Any]:
    row = database.execute("SELECT content FROM checkpoint").fetchone()
    return _unsealed(row[0], "its checkpoint", version(database) > 3) if row else {}


def checkpoint(database: sqlite3.Connection) -> dict[str, Any]:
    """Of version 2 or later, with today's keys. Only a version 2 extractor stays as it was."""
    stored = _stored_checkpoint(database)
    return old.from_version_3(stored) if stored and version(database) <= 3 else stored


def set_checkpoint(database: sqlite3.Connection, content: dict[str, Any]) -> None:
    database.execute("REPLACE INTO checkpoint VALUES (1, ?)", [_sealed(content)])


def records(database: sqlite3.Connection) -> Iterator[CycleRecord]:
    """The last carries the latest findings."""
    (last,) = database.execute("SELECT max(id) FROM records").fetchone()
    with_curves = set()
    if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'curves'").fetchone():
        with_curves = {number for (number,) in database.execute("SELECT record FROM curves")}
    for number, text, shares in database.execute("SELECT * FROM records ORDER BY id"):
        curves = []
        if number in with_curves:
            found = database.execute("SELECT content FROM curves WHERE record = ?", [number])
            curves = [data for (data,) in found]
        record = record_json.record_from(_unsealed(text, f"record {number}", False), shares, curves)
        if number == last:
            findings = _stored_checkpoint(database).get("findings", {})
            record = record_json.with_findings(record, findings)
        yield record


def verify_records(database: sqlite3.Connection) -> None:
    """For a reader that does not need them: this is many times quicker than parsing them."""
    for number, text in database.execute("SELECT id, record FROM records"):
        before, has_checksum, end = text.rpartition(_CHECKSUM)
        if not has_checksum:  # it is of an older version
            json.loads(text)
        elif end != f"{zlib.crc32(before.encode())}}}":
            raise ValueError(f"record {number} fails its checksum")


def version_1(database: sqlite3.Connection) -> tuple[list[CycleRecord], dict[str, Any]]:
    """Its records, and its checkpoint as version 3 has it."""
    return old.read(database, _stored_checkpoint(database))


def insert(database: sqlite3.Connection, new: Sequence[CycleRecord]) -> None:
    for record in new:
        if record.fit:
            database.execute("REPLACE INTO fit VALUES (1, ?)", [json.dumps(record.fit)])
        values = _sealed(record_json.numbers_of(record)), record_json.shares_of(record)
        added = database.execute("INSERT INTO records VALUES (NULL, ?, ?)", values)
        for curve in record.curves:
            _insert_curve(database, added.lastrowid, curve)


def _insert_curve(database: sqlite3.Connection, record: int | None, curve: RecordedCurve) -> None:
    """Also drops the older curves that no forecast reads any more."""
    older = database.execute(
        "SELECT rowid, number FROM curves WHERE direction = ?", [curve.direction]
    )
    dropped = [(row,) for row, number in older if not is_kept(number, curve.number)]
    database.executemany("DELETE FROM curves WHERE rowid = ?", dropped)
    values = record, curve.direction, curve.number, curve.to_bytes()
    database.execute("INSERT INTO curves VALUES (?, ?, ?, ?)", values)


def thin(database: sqlite3.Connection, most_records: int) -> int:
    """Drops every other cycle of the older half, whose fine detail no forecast reads."""
    older = database.execute("SELECT id FROM records ORDER BY id LIMIT ?", [most_records // 2])
    dropped = older.fetchall()[most_records // 100 + 1 :: 2]
    database.executemany("DELETE FROM records WHERE id = ?", dropped)
    database.executemany("DELETE FROM curves WHERE record = ?", dropped)
    return len(dropped)


def points(database: sqlite3.Connection) -> Array:
    """Those of the capacity fit under way."""
    rows = database.execute("SELECT point FROM points ORDER BY id")
    return np.array([np.frombuffer(blob, "<f8") for (blob,) in rows])


def set_points(database: sqlite3.Connection, window: Array, kept: int = 0) -> None:
    """The first `kept` are there already."""
    blobs = (point.tobytes() for point in window[kept:].astype("<f8"))
    database.execute("DELETE FROM points WHERE id >= ?", [kept])
    database.executemany("INSERT INTO points VALUES (?, ?)", enumerate(blobs, kept))


def raise_to_version_3(database: sqlite3.Connection) -> None:
    """In one transaction, so that a crash leaves the old version whole."""
    before = version(database)
    with database:
        database.execute("BEGIN")
        create(database, 3)
        if before == 1:
            cycles, content = version_1(database)
            insert(database, cycles)
            database.execute("DROP TABLE cycles")
        elif content := _stored_checkpoint(database):
            content, window = old.from_version_2(content, points(database))
            set_points(database, window)
        if content:
            set_checkpoint(database, content)
