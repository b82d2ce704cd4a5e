"""Users' files as cells with a history, whether they hold samples or cycles."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths, read_data
from edge_rul.files.history_table import CycleTable
from edge_rul.files.one_file import FileReport
from edge_rul.files.options import ReadOptions
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.records import CycleRecord, PackOptions, history_of, rows_of
from edge_rul.history import History
from edge_rul.samples import Samples

_log = logging.getLogger(__name__)
# Notes that mean a loss or a guess are worth a warning. `inspect` shows all of them.
_WARNED = ("dropped", "joined", "not UTF-8", "its capacity counters", "the voltage falls")


@dataclass
class Cell:
    """A cell's history. One from a sample log also has its `samples` and their `records`."""

    history: History
    reports: list[FileReport] = field(default_factory=list)
    samples: Samples | None = None
    records: list[CycleRecord] = field(default_factory=list)
    table: CycleTable | None = None

    @property
    def name(self) -> str:
        return self.history.cell

    def require_samples(self, method: str) -> Samples:
        if self.samples is None:
            raise EdgeRulError(
                f"Cell {self.name!r} comes from a per-cycle table, but {method} reads the samples "
                "within each cycle. Give sample logs, or use another model."
            )
        return self.samples

    def early_full_cycles(self, count: int = 3) -> list[Samples]:
        """The samples of its first full cycles that also began empty."""
        if self.samples is None:
            return []
        pairs = [(a, b) for a, b in pairwise(self.records) if a.complete and b.complete][:count]
        return [self.samples[a.samples_seen : b.samples_seen] for a, b in pairs]

    def cycles(self) -> Iterator[dict[str, Any]]:
        """One row per cycle, with None for what is unknown."""
        if self.table is not None:
            return _table_rows(self.name, self.table)
        return rows_of(self.records, self.history)


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _table_rows(name: str, table: CycleTable) -> Iterator[dict[str, Any]]:
    history = table.history.in_ah()
    more = {**history.channels, **history.use}
    if history.age_days is not None:
        more["age_days"] = history.age_days
    if table.history.is_soh:
        more["soh"] = table.history.capacity_ah
    for row, cycle in enumerate(history.cycle.tolist()):
        record = CycleRecord(
            cycle,
            _known(table.discharge_ah[row]),
            _known(table.charge_ah[row]),
            bool(table.complete[row]),
            0.0,
            None if history.is_soh else _known(history.capacity_ah[row]),
            channels={n: float(v[row]) for n, v in more.items() if not math.isnan(v[row])},
        )
        yield {"cell": name, **record.to_row(), "age_cycles": _known(history.age_cycles[row])}


def follow(
    name: str,
    samples: Samples,
    pack: PackOptions | None = None,
    knowledge: CellKnowledge | None = None,
) -> Cell:
    """Runs a whole log through the extractor."""
    from edge_rul.health.extractor import FeatureExtractor  # tables need no Numba

    extractor = FeatureExtractor(pack, knowledge)
    records = extractor.feed(samples) + extractor.finish()
    if offset_a := extractor.tracker.offset_a:
        _log.warning("%s: corrected a current offset of %.4g A.", name, offset_a)
    return Cell(history_of(name, records, pack), samples=samples, records=records)


def iter_cells(
    paths: Paths,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
    knowledge: CellKnowledge | None = None,
) -> Iterator[Cell]:
    warned: set[tuple[str, str]] = set()
    for found in read_data(paths, options):
        for report in found.reports:
            for note in report.notes:
                if any(word in note for word in _WARNED) and (report.file, note) not in warned:
                    warned.add((report.file, note))
                    _log.warning("%s: %s.", report.file, note)
        if isinstance(found.data, Samples):
            cell = follow(found.cell, found.data, pack, knowledge)
        else:
            history = (pack or PackOptions()).applied_to(found.data.history)
            cell = Cell(replace(history, cell=found.cell), table=found.data)
        cell.reports = found.reports
        yield cell


def read_cells(
    paths: Paths, options: ReadOptions | None = None, pack: PackOptions | None = None
) -> list[Cell]:
    """Reads cycler exports, BMS logs and per-cycle tables, from files and folders.

    Raises:
        EdgeRulError: A file cannot be read, or could be read in more than one way.
    """
    return list(iter_cells(paths, options, pack))
