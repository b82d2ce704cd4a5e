"""`collect`: a copy of each device's running state, of which only the changed blocks travel.

FOLDER/HOST/state.sqlite        the last whole copy; a rack or a shelf has a folder for each pack
FOLDER/HOST/state.sqlite.part   that copy with the blocks that came before a cut

A part takes the copy's place only once its hash is that of the device's snapshot.
"""

import fcntl
import hashlib
import json
import os
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from tempfile import TemporaryFile
from typing import IO, Any

from edge_rul.errors import EdgeRulError
from edge_rul.fleet.hosts import DEVICE_SCRIPT, PARALLEL, Host, HostResult, on_each, unattended
from edge_rul.fleet.on_device import (
    BEGIN,
    BLOCK_BYTES,
    BLOCK_HEADER,
    DATABASE,
    SHELF_INDEX,
    block_hashes,
    databases,
)
from export.flash.ssh import DeviceError

MAX_STATE_BYTES = 1 << 30
_PART = ".part"
_REMOVED = "removed.sqlite"
_LONGEST_LINE = 1 << 16
_GARBLED = "What it sent is no state. Run collect again."


def _part_of(path: Path) -> Path:
    return path.with_name(path.name + _PART)


def _best_known(path: Path) -> bytes:
    """What the next copy is built on."""
    return next((own.read_bytes() for own in (_part_of(path), path) if own.is_file()), b"")


def _known_blocks(folder: Path) -> dict[str, list[str]]:
    found = (folder.glob(f"{name}*") for name in (DATABASE, f"*/{DATABASE}", SHELF_INDEX))
    names = {own.relative_to(folder).as_posix().removesuffix(_PART) for g in found for own in g}
    return {name: block_hashes(_best_known(folder / name)) for name in names}


def _place(folder: Path, name: str) -> Path:
    """A device names only its states, and only within its own folder."""
    parts = PurePosixPath(name).parts
    if not (
        name in (DATABASE, SHELF_INDEX)
        or (len(parts) == 2 and parts[1] == DATABASE and parts[0].strip("./"))
    ):
        raise DeviceError(_GARBLED)
    return folder / name


def _read_exactly(stream: IO[bytes], size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise EOFError
    return data


def _read_line(stream: IO[bytes]) -> bytes:
    if not (line := stream.readline(_LONGEST_LINE)).endswith(b"\n"):
        raise EOFError
    return line


def _receive(stream: IO[bytes], path: Path, header: dict[str, Any]) -> int:
    """Brings one file up to date, and gives the bytes that this took."""
    part, size, received = _part_of(path), header["size"], 0
    if size > MAX_STATE_BYTES:
        raise DeviceError(f"{header['name']} is over the limit of {MAX_STATE_BYTES >> 20} MB.")
    if not part.exists():
        content = _best_known(path)
        if not header["blocks"] and hashlib.sha256(content).hexdigest() == header["sha256"]:
            return 0
        part.parent.mkdir(parents=True, exist_ok=True)
        part.write_bytes(content)
    with part.open("r+b") as file:
        for _ in range(header["blocks"]):
            number, length = BLOCK_HEADER.unpack(_read_exactly(stream, BLOCK_HEADER.size))
            if number * BLOCK_BYTES >= size or length > 2 * BLOCK_BYTES:
                raise DeviceError(_GARBLED)
            file.seek(number * BLOCK_BYTES)
            file.write(zlib.decompressobj().decompress(_read_exactly(stream, length), BLOCK_BYTES))
            received += BLOCK_HEADER.size + length
        file.truncate(size)
        os.fsync(file.fileno())
    if hashlib.sha256(part.read_bytes()).hexdigest() != header["sha256"]:
        part.unlink()
        raise DeviceError(f"The copy of {header['name']} is not the original. Run collect again.")
    for log in path.parent.glob(f"{path.name}-*"):  # SQLite would apply an old log to the new file
        log.unlink()
    part.replace(path)
    return received


def _collect_from(host: Host, folder: Path) -> HostResult:
    sent, problems, received = set(), [], 0
    with TemporaryFile() as known:
        known.write(json.dumps(_known_blocks(folder)).encode())
        known.seek(0)
        request = {"action": "send", "state": host.state}
        with host.device.running(DEVICE_SCRIPT, request, known) as stream:
            while _read_line(stream) != BEGIN:
                pass
            try:
                while "end" not in (header := json.loads(_read_line(stream))):
                    if "error" in header:
                        raise DeviceError(header["error"])
                    sent.add(path := _place(folder, header["name"]))
                    if "problem" in header:
                        problems.append(header["problem"])
                    else:
                        received += _receive(stream, path, header)
            except (ValueError, KeyError, TypeError, zlib.error) as error:
                raise DeviceError(_GARBLED) from error
    # A pack that was renamed would count twice. Its copy is kept, under a name that none reads.
    removed = [path for path in databases(folder) if path not in sent]
    for path in removed:
        path.replace(path.with_name(_REMOVED))
    notes = [f"It no longer has {path.relative_to(folder)}: see {_REMOVED}." for path in removed]
    return HostResult(
        host.name,
        "failed" if problems else "collected" if received else "unchanged",
        " ".join([*problems, *notes]),
        packs=len(databases(folder)),
        received_bytes=received,
    )


def collect(
    hosts: Sequence[Host], out: str | os.PathLike[str], *, parallel: int = PARALLEL
) -> list[HostResult]:
    """Copies each host's states to a folder of its name in `out`, while its monitor runs.

    A host that fails keeps its last whole copy, and the next call resumes where it was cut off.
    """
    hosts, out = unattended(hosts), Path(out)
    if any((out / name).exists() for name in (DATABASE, SHELF_INDEX)):
        raise EdgeRulError(f"{out} is a monitor's own state. Collect into another folder.")
    try:
        out.mkdir(parents=True, exist_ok=True)
        lock = (out / ".lock").open("a")
    except OSError as error:
        raise EdgeRulError(f"{out}: cannot write: {error.strerror}. Choose a folder.") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise EdgeRulError(f"Another collect is writing to {out}. Let it finish.") from error
        return on_each(hosts, lambda host: _collect_from(host, out / host.folder_name), parallel)
