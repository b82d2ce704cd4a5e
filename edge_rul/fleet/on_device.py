"""The device's side of `collect`. It is sent over SSH, so it needs only the standard library.

It changes no state. Its stdin holds, as JSON, the hashes of the blocks that the host has of each
file. Its stdout has a line `BEGIN`, since a login script may print first, and then for each file
a line of JSON, followed by that many blocks: each a `BLOCK_HEADER` and the compressed bytes.
A last line of JSON has `end`, or `error`.
"""

from __future__ import annotations

import hashlib
import json
import os
import sqlite3
import struct
import sys
import tempfile
import zlib
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

BEGIN = b"edge-rul states, version 1\n"
BLOCK_BYTES = 4096  # SQLite's page, so a changed row costs one block
BLOCK_HEADER = struct.Struct(">II")  # the block's number, and its compressed size
DATABASE, SHELF_INDEX = "state.sqlite", "shelf.json"


def block_hashes(content: bytes) -> list[str]:
    blocks = (content[at : at + BLOCK_BYTES] for at in range(0, len(content), BLOCK_BYTES))
    return [hashlib.blake2b(block, digest_size=8).hexdigest() for block in blocks]


def databases(state: Path) -> list[Path]:
    """One pack's, or those of a rack or a shelf."""
    return sorted([*state.glob(DATABASE), *state.glob(f"*/{DATABASE}")])


def opened(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, timeout=30))


def consistent_copy(path: Path) -> bytes:
    """The database at one moment, as one file. A backup keeps each page in its place."""
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, DATABASE)
        with opened(path) as source, closing(sqlite3.connect(target)) as copy:
            copy.execute("PRAGMA synchronous = OFF")
            source.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
        return target.read_bytes()


def write_line(fields: dict[str, Any]) -> None:
    sys.stdout.buffer.write(json.dumps(fields).encode() + b"\n")


def send_file(name: str, content: bytes, known: list[str]) -> None:
    hashes = block_hashes(content)
    changed = [number for number, own in enumerate(hashes) if known[number : number + 1] != [own]]
    digest = hashlib.sha256(content).hexdigest()
    write_line({"name": name, "size": len(content), "sha256": digest, "blocks": len(changed)})
    for number in changed:
        packed = zlib.compress(content[number * BLOCK_BYTES : (number + 1) * BLOCK_BYTES])
        sys.stdout.buffer.write(BLOCK_HEADER.pack(number, len(packed)) + packed)


def send(state: Path) -> None:
    known = json.load(sys.stdin)
    sys.stdout.buffer.write(b"\n" + BEGIN)
    if not (paths := [*databases(state), *state.glob(SHELF_INDEX)]):
        write_line({"error": f"{state} holds no state. Give its --prefix, or its --state."})
        return
    for path in paths:
        name = path.relative_to(state).as_posix()
        try:
            content = consistent_copy(path) if path.name == DATABASE else path.read_bytes()
        except (OSError, sqlite3.Error) as error:
            write_line({"name": name, "problem": f"{path} cannot be read: {error}."})
        else:
            send_file(name, content, known.get(name, []))
    write_line({"end": True})


def is_reading(state: Path) -> bool | None:
    statuses = []
    for path in databases(state):
        with suppress(sqlite3.Error, ValueError, KeyError, TypeError), opened(path) as database:
            (text,) = database.execute("SELECT content FROM checkpoint").fetchone()
            statuses.append(json.loads(text)["shown"]["estimate"]["status"])
    return any(status != "stale" for status in statuses) if statuses else None


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    prefix = request["prefix"] or ("/opt/edge-rul" if os.geteuid() == 0 else "~/edge-rul")
    folder = Path(request.get("state") or f"{prefix}/state").expanduser().resolve()
    if request["action"] == "send":
        send(folder)
    else:
        sys.stdout.buffer.write(b"\n")
        write_line({"is_reading": is_reading(folder)})
