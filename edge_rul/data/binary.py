"""Workbooks, Parquet, Neware's and NASA's files, each as a table."""

import re
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta, timezone
from itertools import chain, islice
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np

from edge_rul.data.columns import recognise
from edge_rul.data.options import MAX_ROWS, ReadOptions
from edge_rul.data.table import HEADER_SEARCH_ROWS, Chunk, Table, find_header, table_from_rows
from edge_rul.errors import EdgeRulError, require


def table_from_columns(name: str, kind: str, columns: Mapping[str, Any]) -> Table:
    values = list(columns.values())
    return Table(name, kind, list(columns), iter([Chunk(range(1, len(values[0]) + 1), values)]))


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)


def _sheet_rows(sheet: Any) -> Iterator[list[str]]:
    return ([_text(value) for value in row] for row in sheet.iter_rows())


def read_workbook(name: str, stream: IO[bytes], options: ReadOptions) -> Table:
    """Reads the sheet whose header fits best, and the sheets that continue it."""
    book = require("python_calamine").CalamineWorkbook.from_filelike(stream)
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


def read_parquet(name: str, stream: IO[bytes], options: ReadOptions) -> Table:
    types = require("pyarrow").types
    file = require("pyarrow.parquet").ParquetFile(stream)
    if file.metadata.num_rows > MAX_ROWS:
        raise EdgeRulError(f"{name} has over {MAX_ROWS:,} rows. Split it.")
    headers = file.schema_arrow.names
    used = {column.index for found in recognise(headers, options).values() for column in found}

    def values(column: Any) -> Any:
        if types.is_floating(column.type) or types.is_integer(column.type):
            return column.to_numpy(zero_copy_only=False)
        return [_text(value) for value in column.to_pylist()]

    def chunks() -> Iterator[Chunk]:
        row = 1
        for batch in file.iter_batches():
            columns = [values(c) if i in used else () for i, c in enumerate(batch.columns)]
            yield Chunk(range(row, row + batch.num_rows), columns)
            row += batch.num_rows

    return Table(name, "Parquet", headers, chunks())


def read_neware(name: str, stream: IO[bytes], suffix: str) -> Table:
    reader = require("fastnda", "neware")
    with TemporaryDirectory() as folder:  # the library goes by a file's suffix
        path = Path(folder, f"test{suffix}")
        with path.open("wb") as copy:
            copyfileobj(stream, copy)
        frame = reader.read(path)
    wanted = ("total_time_s", "unix_time_s", "voltage_V", "current_mA", "cycle_count")
    return table_from_columns(name, "Neware", {key: frame[key].to_numpy() for key in wanted})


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
