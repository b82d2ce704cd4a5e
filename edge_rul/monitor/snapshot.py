"""One moment's view of a state's database, which needs no right to write beside it."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def snapshot(path: Path) -> Iterator[sqlite3.Connection]:
    """SQLite must write to undo a crash or to index its log. Where it may not, it gets a copy."""
    with ExitStack() as resources:
        try:
            # Reading makes a log and its index, which only a connection that may write removes.
            # It would also write back a log that is there already, so that one is left alone.
            has_log = any(Path(f"{path}-{kind}").exists() for kind in ("wal", "journal"))
            database = resources.enter_context(_transaction(path, "ro" if has_log else "rw"))
        except sqlite3.OperationalError:
            files, mode = _files(path), "ro"
            # If they change, a monitor has just started, and has made the original readable.
            if files == _files(path):
                folder = Path(resources.enter_context(TemporaryDirectory()))
                for name, content in files.items():
                    (folder / name).write_bytes(content)
                path, mode = folder / path.name, "rw"
            database = resources.enter_context(_transaction(path, mode))
        yield database


@contextmanager
def _transaction(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode={mode}", uri=True)) as database:
        database.execute("BEGIN")
        database.execute("PRAGMA user_version").fetchone()  # only a read opens the files
        yield database


def _files(path: Path) -> dict[str, bytes]:
    files = {path.name: path.read_bytes()}
    for name in (f"{path.name}-wal", f"{path.name}-journal"):
        with suppress(FileNotFoundError):
            files[name] = path.with_name(name).read_bytes()
    return files
