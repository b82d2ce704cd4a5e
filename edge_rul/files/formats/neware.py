"""Neware's files."""

import re
from collections.abc import Iterator
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryDirectory
from typing import IO

from edge_rul.errors import require
from edge_rul.files.table import Table, table_from_columns

_LAYERS = (r"Cycle (Index|ID)[,;\t]", r"[,;\t]Step ", r"[,;\t]{2}(DataPoint|Record)")


def read_neware(name: str, stream: IO[bytes], suffix: str) -> Table:
    reader = require("fastnda", "neware")
    with TemporaryDirectory() as folder:  # the library goes by a file's suffix
        path = Path(folder, f"test{suffix}")
        with path.open("wb") as copy:
            copyfileobj(stream, copy)
        frame = reader.read(path)
    wanted = ("total_time_s", "unix_time_s", "voltage_V", "current_mA", "cycle_count")
    return table_from_columns(name, "Neware", {key: frame[key].to_numpy() for key in wanted})


def is_layered(head: list[str]) -> bool:
    """Cycles, their steps and those steps' samples, each under a header of its own."""
    return len(head) > 2 and all(map(re.match, _LAYERS, head))


def flatten(lines: Iterator[str]) -> Iterator[str]:
    mark, cycle, step = "", "", ""
    for number, line in enumerate(lines):
        if number == 1:
            mark = line[0]
            kind = next((i for i, name in enumerate(line.split(mark)) if "Type" in name), 1)
        if number == 0:
            cycle_header = line
        if number < 2:
            yield ""
        elif number == 2:
            yield f"Cycle Index{mark}Step Type{line[1:]}"
        elif line.startswith(2 * mark):
            yield f"{cycle}{mark}{step}{line[1:]}"
        else:
            fields = line.split(mark)
            # A cycle's line may go straight on with its first step.
            skipped = cycle_header.count(mark) if fields[0] else 0
            cycle, step = fields[0] or cycle, "".join(fields[skipped + kind :][:1])
            yield ""
