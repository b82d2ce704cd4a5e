"""A table as any container yields it: a header, then chunks of columns."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import chain, islice
from typing import Any, NamedTuple

from edge_rul.errors import EdgeRulError
from edge_rul.files.columns import is_unit, recognise, with_unit
from edge_rul.files.options import MAX_ROWS, ReadOptions

HEADER_SEARCH_ROWS = 400
_CHUNK_FIELDS = 100_000
_SUMMARIES = {
    spelling
    for word in ("Total", "Totals", "Sum", "Mean", "Average", "Grand Total")
    for spelling in (word, word.lower(), word.upper(), f"{word}:")
}
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+(?:[eE][-+]?\d+)?\s*")


class Chunk(NamedTuple):
    lines: Sequence[int]
    columns: Sequence[Any]  # each a sequence of text, or an array of numbers


@dataclass
class Table:
    name: str
    format: str
    headers: list[str]
    chunks: Iterator[Chunk]
    notes: list[str] = field(default_factory=list)
    delimiter: str = ""
    cell: str | None = None  # where the file itself names its cell
    preamble: str = ""


def header_score(row: Sequence[str], options: ReadOptions) -> int:
    """How much a row looks like a header that we can use."""
    if len(row) < 2 or len(row) > 5000:
        return 0
    words = [text for text in row if text and not _NUMBER.fullmatch(text)]
    return len(recognise(words, options)) if 2 * len(words) > sum(map(bool, row)) else 0


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions) -> tuple[int, int]:
    """The best score and its row. With no known column, the first row of the usual width."""
    scores = [header_score(row, options) for row in rows]
    if any(scores):
        return max(scores), scores.index(max(scores))
    widths = [len(row) for row in rows]
    return 0, widths.index(max(widths, key=widths.count)) if rows else 0


def table_from_rows(
    name: str, kind: str, rows: Iterable[list[str]], options: ReadOptions, notes: list[str]
) -> Table:
    """Finds the header among the first rows, and chunks what follows."""
    rows = iter(rows)
    head = list(islice(rows, HEADER_SEARCH_ROWS))
    if not any("".join(row).strip() for row in head):
        raise EdgeRulError(f"{name} is empty. Give a file with a header and rows.")
    index = find_header(head, options)[1]
    headers = [text.strip() for text in head[index]]
    while headers and not headers[-1]:
        headers.pop()
    first = index + 1
    below = [text.strip() for text in head[first]] if first < len(head) else []
    if any(map(is_unit, below)) and not any(_NUMBER.fullmatch(text) for text in below):
        below += [""] * len(headers)
        headers = [with_unit(header, unit) for header, unit in zip(headers, below, strict=False)]
        first += 1
    body = chain(head[first:], rows)
    chunks = _chunks(name, body, first + 1, len(headers), head[index:first], notes)
    preamble = "\n".join(" ".join(row)[:200] for row in head[:index])
    return Table(name, kind, headers, chunks, notes, preamble=preamble)


def _chunks(
    name: str,
    rows: Iterator[list[str]],
    line: int,
    width: int,
    header_rows: list[list[str]],
    notes: list[str],
) -> Iterator[Chunk]:
    short: tuple[int, int] | None = None  # only forgiven at the end of the file
    while block := list(islice(rows, max(_CHUNK_FIELDS // max(width, 1), 200))):
        lines: Sequence[int] = range(line, line + len(block))
        line += len(block)
        if line > MAX_ROWS:
            raise EdgeRulError(f"{name} has over {MAX_ROWS:,} rows. Split it.")
        columns = list(zip(*block, strict=False))
        suspects = {"", *_SUMMARIES, *(row[0] for row in header_rows)}
        regular = set(map(len, block)) == {width} and short is None
        if not regular or any(t in suspects or t[0] in "# " for t in set(columns[0])):
            kept = []
            for number, row in zip(lines, block, strict=True):
                if not "".join(row).strip() or row in header_rows or row[0].startswith("# "):
                    continue
                if row[0] in _SUMMARIES:
                    notes.append(f"dropped line {number}, a summary row")
                    continue
                if "".join(row[width:]).strip():
                    raise EdgeRulError(
                        f"{name}, line {number}: {len(row)} fields under a header of {width}. "
                        "Quote values that hold the separator, or save with semicolons."
                    )
                if len(row) < width:
                    short = short or (number, len(row))
                elif short:
                    raise EdgeRulError(
                        f"{name}, line {short[0]}: {short[1]} fields under a header of {width}. "
                        "Mend or remove that line."
                    )
                else:
                    kept.append((number, row[:width]))
            lines = [number for number, _ in kept]
            columns = list(zip(*(row for _, row in kept), strict=True))
        if lines:
            yield Chunk(lines, columns)
    if short:
        notes.append(f"dropped the end of the file from line {short[0]}: its rows are cut short")


def table_from_columns(name: str, kind: str, columns: Mapping[str, Any]) -> Table:
    values = list(columns.values())
    return Table(name, kind, list(columns), iter([Chunk(range(1, len(values[0]) + 1), values)]))


def as_text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)
