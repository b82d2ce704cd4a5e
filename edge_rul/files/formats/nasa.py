"""The MATLAB files of NASA's ageing tests."""

import re
from collections.abc import Iterator
from datetime import datetime, timezone
from typing import IO

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files.table import (
    Chunk,
    Table,
)


def read_nasa(name: str, stream: IO[bytes]) -> Table:
    from scipy.io import loadmat

    variables = loadmat(stream, simplify_cells=True)
    cells = [
        key for key, value in variables.items() if isinstance(value, dict) and "cycle" in value
    ]
    if len(cells) != 1:
        raise EdgeRulError(f"{name} is not laid out like NASA's files. Save the data as CSV.")
    headers = ["cycle", "step", "time_s", "date", "voltage_v", "current_a", "temperature_c"]

    def chunks() -> Iterator[Chunk]:
        cycle = row = 1
        for step in variables[cells[0]]["cycle"]:
            if step["type"] not in ("charge", "discharge"):
                continue
            data = {key: np.atleast_1d(value) for key, value in step["data"].items()}
            count = len(data["Time"])
            year, month, day, hour, minute, second = (int(x) for x in step["time"])
            start = datetime(year, month, day, hour, minute, second, tzinfo=timezone.utc)
            measured = [data[f"{key}_measured"] for key in ("Voltage", "Current", "Temperature")]
            labels = [np.full(count, cycle), [step["type"]] * count]
            clocks = [data["Time"], start.timestamp() + data["Time"]]
            if count:
                yield Chunk(range(row, row + count), [*labels, *clocks, *measured])
            row += count
            cycle += step["type"] == "discharge"

    return Table(name, "NASA", headers, chunks(), cell=re.sub(r"\W", "_", cells[0]))
