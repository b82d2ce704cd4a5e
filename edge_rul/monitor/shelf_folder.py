"""The folder of a shelf of packs, and how a name reaches the monitor that holds it.

shelf.json          what is known of the packs besides their states
NAME/               one pack's state
unnamed-N/          the state of one connection of a pack that nobody named, and its readings
"""

import hashlib
import json
import logging
import os
import re
import shutil
import time
import uuid
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.health.records import PackOptions
from edge_rul.monitor import folder_lock
from edge_rul.monitor.folder_lock import LOCK
from edge_rul.monitor.reports import MAX_PACKS
from edge_rul.monitor.state import state_folders
from edge_rul.storage import write_file
from export import ExportError
from firmware_bridge.reading import MAX_PACK_ID_CHARACTERS

_log = logging.getLogger(__name__)

FORMAT_VERSION = 1
KEPT_UNNAMED = 20
RECORDING = "readings.jsonl"
_INDEX, _REQUEST, _REPLY = "shelf.json", ".name-request", ".name-reply"
_UNNAMED = re.compile(r"unnamed-(\d+)")
_LONGEST_FOLDER_NAME = 40
_REPLY_TIMEOUT_S, _POLL_S = 60.0, 0.05


def is_shelf(folder: str | os.PathLike[str]) -> bool:
    return os.path.isfile(Path(folder, _INDEX))


def safe_name(name: str) -> str:
    """The pack's folder and MQTT topic. A name that must be changed gets a hash, to stay unique."""
    safe = re.sub(r"[^A-Za-z0-9_-]+", "_", name).lstrip("-")[:_LONGEST_FOLDER_NAME]
    if safe == name and not _UNNAMED.fullmatch(name) and name not in (LOCK, "availability"):
        return name
    return f"{safe}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


@dataclass(frozen=True)
class NameRequest:
    """`options` are fields of `PackOptions` that hold for this pack alone."""

    name: str
    slot: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass
class _Index:
    unnamed_count: int = 0
    shared_serials: list[str] = field(default_factory=list)  # sent by two packs at once
    options: dict[str, dict[str, Any]] = field(default_factory=dict)  # by the pack's name


def _read_index(path: Path) -> _Index:
    if not path.exists():
        return _Index()
    try:
        content = json.loads(path.read_text("utf-8-sig"))
        if (version := content.pop("version")) > FORMAT_VERSION:
            raise EdgeRulError(
                f"{path} has version {version}, newer than {FORMAT_VERSION}. Upgrade edge-rul."
            )
        return _Index(**content)
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise EdgeRulError(
            f"{path} is damaged: {error}. Mend or delete it; the packs' histories are not in it."
        ) from error


class ShelfFolder:
    """One monitor's hold on the folder."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path = Path(path)
        self.is_saved = True
        if state_folders(path) == [path]:
            raise EdgeRulError(
                f"{path} holds the state of one pack, and this source has many. Give another "
                "--state, and move this folder into it under the pack's name."
            )
        try:
            self._lock = folder_lock.hold(path)
            try:
                self._index = _read_index(path / _INDEX)
                (path / _REQUEST).unlink(missing_ok=True)  # it was about an earlier pack
            except BaseException:
                self._lock.close()
                raise
        except OSError as error:
            raise EdgeRulError(
                f"{path}: cannot open the state: {error.strerror}. Check its permissions."
            ) from error

    def _write(self, name: str, content: dict[str, Any]) -> bool:
        try:
            write_file(self.path / name, json.dumps(content, indent=1).encode())
        except ExportError as error:  # a full disk must not end the monitor
            if self.is_saved:
                _log.error("%s", error)
            return False
        return True

    def save(self) -> None:
        self.is_saved = self._write(_INDEX, {"version": FORMAT_VERSION, **asdict(self._index)})

    def close(self) -> None:
        self._lock.close()

    def folder_of(self, name: str) -> Path:
        folder = self.path / safe_name(name)
        if not folder.exists() and len(state_folders(self.path)) >= MAX_PACKS - KEPT_UNNAMED:
            raise EdgeRulError(
                f"{self.path} holds {MAX_PACKS - KEPT_UNNAMED} packs, which is the most. "
                "Move the folders of retired packs elsewhere."
            )
        return folder

    def new_unnamed(self) -> Path:
        self._index.unnamed_count = max(self._index.unnamed_count, *self._unnamed(), 0) + 1
        self.save()
        return self.path / f"unnamed-{self._index.unnamed_count}"

    def _unnamed(self) -> dict[int, Path]:
        matches = (_UNNAMED.fullmatch(path.name) for path in self.path.iterdir())
        return {int(match[1]): self.path / match[0] for match in matches if match}

    def drop_old_unnamed(self, in_use: set[Path]) -> list[Path]:
        """Only short connections go. One that outgrew its recording is a history worth keeping."""
        folders = (path for _, path in sorted(self._unnamed().items()))
        short = [path for path in folders if (path / RECORDING).exists()]
        dropped = [path for path in short[:-KEPT_UNNAMED] if path not in in_use]
        for path in dropped:
            _log.info("Deleting %s: only the newest %d unnamed are kept.", path, KEPT_UNNAMED)
            shutil.rmtree(path, ignore_errors=True)
        return dropped

    def is_shared(self, serial: str) -> bool:
        return serial in self._index.shared_serials

    def mark_shared(self, serial: str) -> None:
        self._index.shared_serials.append(serial)
        self.save()

    def options_of(self, name: str) -> dict[str, Any]:
        return self._index.options.get(name, {})

    def set_options(self, name: str, options: dict[str, Any]) -> None:
        self._index.options[name] = {**self.options_of(name), **options}
        self.save()

    def take_request(self) -> NameRequest | None:
        try:
            text = (self.path / _REQUEST).read_text("utf-8")
            (self.path / _REQUEST).unlink()
            return NameRequest(**json.loads(text))
        except (OSError, ValueError, TypeError):
            return None

    def reply(self, request: NameRequest, text: str, is_done: bool) -> None:
        self._write(_REPLY, {"token": request.token, "text": text, "is_done": is_done})


def name_pack(
    state: str | os.PathLike[str], name: str, *, slot: str | None = None, **options: Any
) -> str:
    """Tells a running `Shelf` which pack is connected, or will be next. Returns its answer.

    Args:
        slot: Which of a vehicle's batteries, where it has several.
        options: Fields of `PackOptions`, such as `rated_ah`. They are remembered for this pack, in
            place of the monitor's own.

    Raises:
        EdgeRulError: No monitor holds the folder, or it refuses the name.
    """
    folder, name = Path(state), name.strip()
    if not 0 < len(name) <= MAX_PACK_ID_CHARACTERS or not name.isprintable():
        raise EdgeRulError(f"Give a name of 1 to {MAX_PACK_ID_CHARACTERS} printable characters.")
    if _UNNAMED.fullmatch(name):
        raise EdgeRulError(f"{name} is what a pack without a name is called. Choose another.")
    request = NameRequest(name, slot, {key: own for key, own in options.items() if own is not None})
    PackOptions(**request.options)
    if folder.is_dir() and not os.access(folder, os.W_OK):
        raise EdgeRulError(f"You may not write in {folder}. Run this as the monitor's user.")
    if not (is_shelf(folder) and folder_lock.is_held(folder)):
        raise EdgeRulError(
            f"No monitor of swapped packs is running on {folder}. "
            "Start `edge-rul run --shelf` first, and give its --state here."
        )
    write_file(folder / _REQUEST, json.dumps(asdict(request)).encode())
    deadline_s = time.monotonic() + _REPLY_TIMEOUT_S
    while time.monotonic() < deadline_s:
        path = folder / _REPLY
        reply = json.loads(path.read_text("utf-8")) if path.exists() else {}
        if reply.get("token") == request.token:
            if not reply["is_done"]:
                raise EdgeRulError(reply["text"])
            return str(reply["text"])
        time.sleep(_POLL_S)
    (folder / _REQUEST).unlink(missing_ok=True)
    raise EdgeRulError(f"The monitor on {folder} does not answer. Check its log, and try again.")
