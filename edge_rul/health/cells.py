"""Users' files as cells with a history, whether they hold samples or cycles."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from edge_rul.errors import EdgeRulError, FieldError
from edge_rul.files.folders import Paths, as_paths, read_data
from edge_rul.files.history_table import CycleTable
from edge_rul.files.notes import Caution
from edge_rul.files.one_file import FileReport, file_cell
from edge_rul.files.options import ReadOptions
from edge_rul.files.streaming import is_long, stream_log
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.records import CycleRecord, PackOptions, history_of, rows_of
from edge_rul.history import History
from edge_rul.samples import Samples

if TYPE_CHECKING:
    from edge_rul.health.use.usage import Usage

_log = logging.getLogger(__name__)


@dataclass
class Cell:
    """A cell's history. One from a sample log also has its `samples` and their `records`.

    Attributes:
        pack: The user's options, with what a flight log adds to them.
    """

    history: History
    reports: list[FileReport] = field(default_factory=list)
    samples: Samples | None = None
    records: list[CycleRecord] = field(default_factory=list)
    table: CycleTable | None = None
    usage: "Usage | None" = None
    pack: PackOptions = field(default_factory=PackOptions)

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


def _followed(
    name: str,
    parts: Iterable[Samples | None],
    pack: PackOptions | None,
    knowledge: CellKnowledge | None,
) -> Cell | None:
    from edge_rul.health.extractor import FeatureExtractor  # tables need no Numba

    extractor, records = FeatureExtractor(pack, knowledge), []
    for samples in parts:
        if samples is None:
            return None
        records += extractor.feed(samples)
    records += extractor.finish()
    if offset_a := extractor.tracker.offset_a:
        _log.warning("%s: corrected a current offset of %.4g A.", name, offset_a)
    pack = pack or PackOptions()
    if (
        records
        and pack.replaced is not None
        and pack.replaced_day(extractor.findings().now) is None
    ):
        raise FieldError(
            f"`replaced` {pack.replaced} is not within the readings of {name}. Give a date before "
            "the last one or, if they have no dates, the number of days since the first."
        )
    reasons = Counter(record.withheld for record in records if record.withheld)
    is_fitted = any(record.capacity_ah and not record.complete for record in records)
    is_cycled = sum(bool(record.charge_ah) for record in records) > len(records) / 2
    if reasons.total() > len(records) / 2 and is_cycled and not is_fitted:
        reason, count = reasons.most_common(1)[0]
        if knowledge and not knowledge.fits_voltage:
            reason += ". To measure it from the voltage, add --chemistry"
        _log.warning("%s: most cycles have no capacity; in %d of them %s.", name, count, reason)
    return Cell(history_of(name, records, pack), records=records, usage=extractor.usage, pack=pack)


def follow(
    name: str,
    samples: Samples,
    pack: PackOptions | None = None,
    knowledge: CellKnowledge | None = None,
) -> Cell:
    """Runs a whole log through the extractor."""
    cell = _followed(name, [samples], pack, knowledge)
    assert cell is not None
    return replace(cell, samples=samples)


def _warn(reports: Iterable[FileReport], warned: set[tuple[str, str]]) -> None:
    for report in reports:
        for note in report.notes:
            if isinstance(note, Caution) and (report.file, note) not in warned:
                warned.add((report.file, note))
                _log.warning("%s: %s.", report.file, note)


def iter_cells(
    paths: Paths,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
    knowledge: CellKnowledge | None = None,
    needs_samples: bool = True,
) -> Iterator[Cell]:
    """Without `needs_samples`, one long log is read in constant memory and keeps none."""
    listed, options, warned = as_paths(paths), options or ReadOptions(), set[tuple[str, str]]()
    if pack and pack.rated_ah:  # it tells mA from A in a column with no unit
        options = replace(options, rated_ah=pack.rated_ah)
    if not needs_samples and len(listed) == 1 and is_long(listed[0]) and not options.cells:
        report = FileReport(str(listed[0]))
        parts = stream_log(listed[0], options, report)
        if (cell := _followed(file_cell(listed[0]), parts, pack, knowledge)) and report.rows:
            _warn([report], warned)
            yield replace(cell, reports=[report])
            return
    for found in read_data(listed, options):
        _warn(found.reports, warned)
        if isinstance(found.data, Samples):
            own = pack or PackOptions()
            if found.series_cells and "series_cells" not in own.stated():
                own = replace(own, series_cells=found.series_cells)
            cell = follow(found.cell, found.data, own, knowledge)
        else:
            history = (pack or PackOptions()).applied_to(found.data.history)
            cell = Cell(
                replace(history, cell=found.cell), table=found.data, pack=pack or PackOptions()
            )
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
