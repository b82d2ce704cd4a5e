"""Tables as CSV that our readers and spreadsheets both read as meant."""

import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from edge_rul.files.one_file import FORMULA_STARTS
from edge_rul.storage import write_file


def _field(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
        return f"'{value}"
    return int(value) if isinstance(value, bool) else value


def write_csv(rows: Iterable[dict[str, Any]], path: str | os.PathLike[str]) -> None:
    """Writes atomically. Text that a spreadsheet would run as a formula gets an apostrophe."""
    listed = [{name: _field(value) for name, value in row.items()} for row in rows]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in listed for name in row)))
    writer.writeheader()
    writer.writerows(listed)
    write_file(Path(path), text.getvalue().encode())
