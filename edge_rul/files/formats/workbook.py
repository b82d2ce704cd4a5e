"""Excel and OpenDocument workbooks, Arbin's among them."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

from edge_rul.errors import EdgeRulError
from edge_rul.files.columns import recognise
from edge_rul.files.options import ReadOptions
from edge_rul.files.table import HEADER_SEARCH_ROWS, Table, as_text, find_header, table_from_rows


def _sheet_rows(sheet: Any) -> Iterator[list[str]]:
    return ([as_text(value) for value in row] for row in sheet.iter_rows())


def read_workbook(name: str, stream: IO[bytes], options: ReadOptions) -> Table:
    """Reads the sheet whose header fits best, and the sheets that continue it."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(stream)
    found = []
    for title in book.sheet_names:
        if (sheet := book.get_sheet_by_name(title)).height:
            head = list(islice(_sheet_rows(sheet), HEADER_SEARCH_ROWS))
            score, index = find_header(head, options)
            # Arbin adds a per-cycle summary under the very headers of its samples.
            score -= title.lower().startswith("statistics")
            found.append((score, title, sheet, head[index], index))
    if not found:
        raise EdgeRulError(f"{name} is empty. Give a workbook with a header and rows.")
    score, title, sheet, header, _ = max(found, key=lambda item: item[0])
    same = [item for item in found if (item[0], item[3]) == (score, header)]
    titles = ", ".join(item[1] for item in same)
    fields = recognise(header, options)
    if len(same) > 1 and "cell" not in fields and "current_a" not in fields:
        rows: Iterator[list[str]] = chain(  # per-cycle sheets: each is a cell
            [["cell", *header]],
            (
                [item[1] if any(row) else "", *row]
                for item in same
                for row in islice(_sheet_rows(item[2]), item[4] + 1, None)
            ),
        )
    else:
        more = (islice(_sheet_rows(item[2]), item[4], None) for item in same[1:])
        rows = chain(_sheet_rows(sheet), *more)
    return table_from_rows(name, "workbook", rows, options, [f"read sheet {titles}"])
