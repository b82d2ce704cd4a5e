"""NASA's and CALCE's cells with all that the papers read from them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.options import ReadOptions
from edge_rul.health.cells import Cell, read_cells
from edge_rul.history import History
from edge_rul.papers import indicators

NASA = ("B0005", "B0006", "B0007", "B0018")
CALCE = ("CS2_35", "CS2_36", "CS2_37", "CS2_38")


@dataclass(frozen=True)
class Trace:
    """One row per complete cycle. Like the papers, it drops the others and counts on."""

    name: str
    capacity_ah: Array
    parameters: Array
    timings_s: Array
    profiles: Array
    landmarks: Array

    def __len__(self) -> int:
        return len(self.capacity_ah)

    def first(self, cycles: int) -> "Trace":
        return Trace(self.name, *(column[:cycles] for column in list(vars(self).values())[1:]))

    def history(self) -> History:
        cycles = np.arange(1, len(self) + 1)
        return History(self.name, cycles, cycles.astype(float), self.capacity_ah)


def trace_of(cell: Cell) -> Trace:
    assert cell.samples is not None
    cycles = indicators.cycle_samples(cell.samples, cell.records)
    kept = [(r, c) for r, c in zip(cell.records, cycles, strict=True) if r.complete]
    readers = (
        indicators.discharge_parameters,
        indicators.timing_indicators,
        indicators.profile,
        indicators.ic_landmarks,
    )
    columns = (np.array([read(cycle) for _, cycle in kept], np.float32) for read in readers)
    return Trace(cell.name, np.array([record.discharge_ah for record, _ in kept]), *columns)


def load_traces(data: Path, names: Iterable[str]) -> dict[str, Trace]:
    """Finds each cell's sample log under `data`, or else its files as they were published."""
    files = sorted(path for path in data.rglob("*") if path.is_file())
    traces = {}
    for name in names:
        own = [
            path
            for path in files
            if re.fullmatch(rf"{name}(_[\d_]+)?\.(csv(\.gz)?|mat|xlsx)", path.name)
        ]
        logs = [path for path in own if path.name.startswith(f"{name}.")][:1] or own
        if not logs:
            raise EdgeRulError(
                f"{data} has no sample log of cell {name}, and the methods need more than a "
                "per-cycle table. Run `edge-rul data get nasa` and `edge-rul data get calce`."
            )
        (cell,) = read_cells(logs, ReadOptions(cells="per-folder"))
        if cell.samples is None:
            raise EdgeRulError(f"{logs[0]} is a per-cycle table. The methods need its samples.")
        cell.history.cell = name
        traces[name] = trace_of(cell)
    return traces
