"""Delimited text in any encoding and with any separator."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files.formats import sensor_history
from edge_rul.files.formats.layouts import LAYOUTS
from edge_rul.files.notes import Guess
from edge_rul.files.options import MAX_FILE_BYTES, MAX_LINE_CHARS, ReadOptions
from edge_rul.files.table import HEADER_SEARCH_ROWS, Table, find_header, readable, table_from_rows
from edge_rul.files.text_block import TextBlock

_DELIMITERS = ",;\t| "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# No longer than a line may be, so only a line that crosses into a block can be too long.
_FIRST_BLOCK_CHARS, _BLOCK_CHARS = 2**17, MAX_LINE_CHARS
csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_CHARS))
_LONGEST_QUOTED_CHARS = 9999  # a quote that stays open for longer is a stray one


def _encoding(name: str, start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return "utf-8-sig"
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\n" in start and not re.search(rb"[\x01-\x08\x0e-\x19]", start):
        return "utf-8-sig"  # a logger that lost power leaves zeros
    raise EdgeRulError(
        f"{name} is a binary file of an unknown kind. Export it from the cycler as text or Excel."
    )


def _blocks(name: str, text: IO[str], notes: list[str]) -> Iterator[tuple[bytes, int]]:
    """Whole lines in UTF-8, and their count. A quoted field of several lines stays in one block."""
    note = Guess("not UTF-8: read as Windows-1252 (for another code page, give --encoding)")
    rest, size, line = "", 0, 1
    while block := text.read(_BLOCK_CHARS if size else _FIRST_BLOCK_CHARS):
        if not block.isascii() and block != (block := readable(block)):
            notes += [note] * (note not in notes)
        if (size := size + len(block)) > MAX_FILE_BYTES:
            raise EdgeRulError(f"{name} unpacks to over {MAX_FILE_BYTES >> 30} GiB. Split it.")
        if "\0" in block or "\x1a" in block:  # looking is far quicker than replacing
            block = block.replace("\0", "").replace("\x1a", "")
        begun = len(rest) - rest.rfind("\n") - 1
        if begun + (block.find("\n") if "\n" in block else len(block)) > MAX_LINE_CHARS:
            line += rest.count("\n")
            raise EdgeRulError(
                f"{name}, line {line}: it has over {MAX_LINE_CHARS:,} characters. Is this a table?"
            )
        block = rest + block
        end = block.rfind("\n") + 1
        if (
            '"' in block
            and block.count('"', 0, end) % 2
            and len(block) - block.rfind('"', 0, end) < _LONGEST_QUOTED_CHARS
        ):
            end = block.rfind("\n", 0, block.rfind('"', 0, end)) + 1
        block, rest = block[:end], block[end:]
        if block:
            yield (lines := _counted(block))
            line += lines[1]
    if rest:
        yield _counted(rest.removesuffix("\n") + "\n")


def _counted(block: str) -> tuple[bytes, int]:
    """numpy counts several times as fast as `str.count`."""
    encoded = block.encode()
    return encoded, int(np.count_nonzero(np.frombuffer(encoded, np.uint8) == ord("\n")))


def _lines_of(block: tuple[bytes, int]) -> list[str]:
    return block[0].decode().replace("\ufeff", "").split("\n")[:-1]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.removeprefix("# ").split()
    if line and '"' not in line and f"{delimiter} " not in line and not line.startswith(" "):
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _rows(name: str, lines: Iterator[str], delimiter: str) -> Iterator[list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        yield from map(str.split, lines) if delimiter == " " else reader
    except csv.Error as error:
        raise EdgeRulError(
            f"{name}, about {reader.line_num} lines below the header: {error}. "
            "Look for a stray quotation mark there or above."
        ) from error


def read_text(name: str, stream: IO[bytes], options: ReadOptions) -> Table:
    encoding = options.encoding or _encoding(name, stream.read(4096))
    stream.seek(0)
    notes: list[str] = []
    try:
        errors = "surrogateescape" if encoding == "utf-8-sig" else "strict"
        text = io.TextIOWrapper(stream, encoding, errors)
    except LookupError as error:
        raise EdgeRulError(f"--encoding {encoding}: unknown. Try cp1252 or gbk.") from error
    blocks, first = _blocks(name, text, notes), list[str]()
    while len(first) < HEADER_SEARCH_ROWS and (block := next(blocks, None)) is not None:
        first += _lines_of(block)
    lines: Iterator[str] = iter(first)
    if layout := next((own for own in LAYOUTS if own.fits(first[:HEADER_SEARCH_ROWS])), None):
        lines = layout.flatten(chain(first, chain.from_iterable(map(_lines_of, blocks))))
        blocks = iter(())
    head = list(islice(lines, HEADER_SEARCH_ROWS))
    long_form = None
    ranking = {}
    for delimiter in [d for d in _DELIMITERS if any(d in line for line in head)] or [","]:
        rows = [_split(line, delimiter) for line in head]
        score, index = find_header(rows, options)
        if (own_row := sensor_history.header_row(rows)) is not None:
            score, index, long_form = 9999, own_row, own_row
        fitting = sum(len(row) == len(rows[index]) > 1 for row in rows[index + 1 :])
        ranking[delimiter] = (score * (fitting > 0 or delimiter != " "), fitting, index)
    delimiter = max(ranking, key=lambda d: ranking[d][:2])
    # Titles are free text, so only the rows below the header are held to CSV's quoting.
    below = ranking[delimiter][2] + 1
    rows_above = [_split(line, delimiter) for line in head[:below]]
    body = _rows(name, chain(head[below:], lines), delimiter)
    rest = (TextBlock(*b, delimiter, lambda own: _rows(name, iter(own), delimiter)) for b in blocks)
    kind = layout.name if layout else "text"
    table = table_from_rows(name, kind, chain(rows_above, body), options, notes, rest, below - 1)
    table.delimiter = delimiter
    if long_form is not None:
        table.format = sensor_history.LONG_FORM
    elif len(table.headers) < 4:
        sensor_history.refuse_without_times(name, rows_above)
    return table
