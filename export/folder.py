"""Versioned folders of files under a JSON index: written atomically, checked when read."""

import hashlib
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from export.errors import ExportError

MAX_FILE_BYTES = 256 * 2**20


def sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def cache_folder() -> Path:
    """Where downloads and built engines are kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edge-rul"


def _digest(index: dict[str, Any]) -> str:
    return sha256(
        json.dumps({k: v for k, v in index.items() if k != "sha256"}, sort_keys=True).encode()
    )


def write_file(path: Path, data: bytes) -> None:
    """Replaces one file, so that a reader sees the old content or the new."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            file.write(data)
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if temporary.exists():
            temporary.unlink()
        raise ExportError(
            f"{path}: cannot write: {error.strerror}. Choose another place."
        ) from error


@dataclass(frozen=True)
class FolderFormat:
    kind: str
    index_name: str
    version: int
    file_names: tuple[str, ...]

    def holds(self, path: Path) -> bool:
        return (path / self.index_name).is_file()

    def check_target(self, path: Path) -> None:
        """Refuses a place where writing would destroy anything but an older folder of this kind."""
        ours = {self.index_name, *self.file_names}
        if path.exists() and not (path.is_dir() and {p.name for p in path.iterdir()} <= ours):
            raise ExportError(
                f"{path} exists and is not just a {self.kind}, so it is left alone. "
                "Choose another --out."
            )
        parent = next(p for p in path.resolve().parents if p.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise ExportError(f"{path}: cannot write in {parent}. Choose another --out.")

    def write(self, path: Path, index: dict[str, Any], files: dict[str, bytes]) -> None:
        self.check_target(path)
        path = path.resolve()
        hashes = {name: sha256(data) for name, data in files.items()}
        header = {"format": f"edge-rul-{self.kind}", "format_version": self.version}
        index = json.loads(json.dumps({**header, "files": hashes, **index}, allow_nan=False))
        index["sha256"] = _digest(index)
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in index.items())
        files = {**files, self.index_name: ("{\n" + ",\n".join(lines) + "\n}\n").encode()}
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
            try:
                for name, data in files.items():
                    write_file(scratch / "new" / name, data)
                if path.exists():
                    path.rename(scratch / "old")
                (scratch / "new").rename(path)
            finally:
                if (scratch / "old").exists() and not path.exists():
                    (scratch / "old").rename(path)
                shutil.rmtree(scratch, ignore_errors=True)
        except OSError as error:
            raise ExportError(
                f"{path}: cannot write: {error.strerror}. Choose another --out."
            ) from error

    def read(self, path: Path) -> tuple[dict[str, Any], dict[str, bytes]]:
        if not self.holds(path):
            raise ExportError(
                f"{path} is no {self.kind}: it has no {self.index_name}. Check the path."
            )
        try:
            index = json.loads(self._read_file(path / self.index_name))
            version = index["format_version"]
            if version > self.version:
                raise ExportError(
                    f"{path} has format version {version}, newer than the {self.version} that "
                    "this edge-rul reads. Upgrade edge-rul."
                )
            if index["sha256"] != _digest(index):
                raise ValueError("its content does not match its hash")
            hashes = {name: index["files"][name] for name in self.file_names}
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise self._damaged(path / self.index_name, str(error)) from error
        files = {name: self._read_file(path / name) for name in hashes}
        for name, data in files.items():
            if sha256(data) != hashes[name]:
                raise self._damaged(path / name, f"its hash is not the one in {self.index_name}")
        return index, files

    def _read_file(self, path: Path) -> bytes:
        try:
            if path.stat().st_size > MAX_FILE_BYTES:
                raise self._damaged(path, f"it is over {MAX_FILE_BYTES >> 20} MiB")
            return path.read_bytes()
        except OSError as error:
            raise self._damaged(path, str(error.strerror)) from error

    def _damaged(self, path: Path, cause: str) -> ExportError:
        return ExportError(f"{path} is damaged: {cause}. Copy or make the {self.kind} again.")
