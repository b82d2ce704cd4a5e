"""What reading gives: each cell's data, and what was understood of its files."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from edge_rul.files.archive import Location
from edge_rul.files.history_table import CycleTable
from edge_rul.files.notes import Caution
from edge_rul.files.table import readable
from edge_rul.samples import Samples

_MOST_ALIKE_WARNINGS = 3


@dataclass
class FileReport:
    """What was understood of a file, and what was dropped or mended."""

    file: str
    format: str = "skipped"
    rows: int = 0
    columns: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass
class CellData:
    """The data of one cell or pack.

    Attributes:
        named: The file's content gave the name.
        starts_s: Its first date under each format that fits.
        series_cells: For a flight log, the likeliest count if it is a LiPo or lithium-ion pack.
        inferred: The `current_sign`, and each column's unit, as far as its values have shown them.
    """

    cell: str
    data: Samples | CycleTable
    reports: list[FileReport]
    named: bool = False
    starts_s: dict[str, float] = field(default_factory=dict)
    series_cells: int | None = None
    inferred: dict[str, str] = field(default_factory=dict)


def warn_once(reports: list[FileReport]) -> None:
    """Leaves one warning for what many files share. The others keep it as a note, for `inspect`."""
    alike: defaultdict[str, list[tuple[FileReport, int]]] = defaultdict(list)
    for report in reports:
        for index, note in enumerate(report.notes):
            if isinstance(note, Caution):
                alike[re.sub(r"[\d.,]+", "", note)].append((report, index))
    for (first, at), *others in alike.values():
        if len(others) >= _MOST_ALIKE_WARNINGS:
            note = first.notes[at]
            first.notes[at] = type(note)(f"{note} (likewise in {len(others)} other files)")
            for report, index in others:
                report.notes[index] = str(report.notes[index])


def file_cell(path: Location) -> str:
    name = re.sub(r"\.(gz|zip)$", "", readable(path.name), flags=re.IGNORECASE)
    return re.sub(r"(\.bdf)?\.([a-z]\w{1,6}|\d{3})$", "", name, flags=re.IGNORECASE) or name
