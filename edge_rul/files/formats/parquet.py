"""Parquet files."""

from collections.abc import Iterator
from typing import IO, Any

from edge_rul.errors import EdgeRulError, require
from edge_rul.files.columns import NAMELESS, candidates
from edge_rul.files.options import MAX_ROWS, ReadOptions
from edge_rul.files.table import Chunk, Table, as_text


def read_parquet(name: str, stream: IO[bytes], options: ReadOptions) -> Table:
    types = require("pyarrow", "parquet").types
    file = require("pyarrow.parquet", "parquet").ParquetFile(stream)
    if file.metadata.num_rows > MAX_ROWS:
        raise EdgeRulError(f"{name} has over {MAX_ROWS:,} rows. Split it.")
    headers = file.schema_arrow.names
    used = {
        c.index for own in candidates(headers, options).values() for c in own if c.prior >= NAMELESS
    }

    def values(column: Any) -> Any:
        if types.is_floating(column.type) or types.is_integer(column.type):
            return column.to_numpy(zero_copy_only=False)
        return [as_text(value) for value in column.to_pylist()]

    def chunks() -> Iterator[Chunk]:
        row = 1
        for batch in file.iter_batches():
            columns = [
                values(c) if i in used else [""] * len(c) for i, c in enumerate(batch.columns)
            ]
            yield Chunk(range(row, row + batch.num_rows), columns)
            row += batch.num_rows

    return Table(name, "Parquet", headers, chunks())
