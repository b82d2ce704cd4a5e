"""Neware's files."""

from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryDirectory
from typing import IO

from edge_rul.errors import require
from edge_rul.files.table import (
    Table,
    table_from_columns,
)


def read_neware(name: str, stream: IO[bytes], suffix: str) -> Table:
    reader = require("fastnda", "neware")
    with TemporaryDirectory() as folder:  # the library goes by a file's suffix
        path = Path(folder, f"test{suffix}")
        with path.open("wb") as copy:
            copyfileobj(stream, copy)
        frame = reader.read(path)
    wanted = ("total_time_s", "unix_time_s", "voltage_V", "current_mA", "cycle_count")
    return table_from_columns(name, "Neware", {key: frame[key].to_numpy() for key in wanted})
