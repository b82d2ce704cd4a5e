"""A table as any container yields it: a header, then chunks of columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from itertools import chain, islice
from typing import Any, NamedTuple, Protocol

from edge_rul.errors import EdgeRulError
from edge_rul.files import sources
from edge_rul.files.columns import HINTED, candidates, is_unit, with_unit
from edge_rul.files.formats import leafspy
from edge_rul.files.odd_rows import OddRows
from edge_rul.files.options import MAX_ROWS, ReadOptions
from edge_rul.files.refusals import NotDataError

HEADER_SEARCH_ROWS = 400
_CHUNK_FIELDS = 100_000
_WHOLE_LOG = 20
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_WITHOUT_NUMBERS = str.maketrans("", "", "0123456789+-.")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+(?:[eE][-+]?\d+)?\s*")
_VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/ TZeE+-]*(?:[AP]M)?")


class Chunk(NamedTuple):
    lines: Any  # each row's line in the file, as a sequence or an array
    columns: Sequence[Any]  # each a sequence of text, or an array of numbers


class Rows(NamedTuple):
    """Lines that follow each other, and have yet to be checked."""

    first_line: int
    rows: Iterator[list[str]]


class Block(Protocol):
    """Whole lines of a long file."""

    def parts(self, line: int, odd_rows: OddRows) -> Iterator[Chunk | Rows]:
        """Its sound rows as columns and the others as they are, ending with `Rows`."""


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
    # Where the reader has already chosen the columns: our name for each, to its header.
    chosen: dict[str, str] = field(default_factory=dict)
    # What the values have shown: `current_sign`, and our name for a column to its unit.
    inferred: dict[str, str] = field(default_factory=dict)

    def note(self, note: str) -> None:
        """Once only, though each cell and each part of a long log may find the same."""
        if note not in self.notes:
            self.notes.append(note)


def header_score(row: Sequence[str], options: ReadOptions) -> int:
    """How much a row looks like a header that we can use."""
    if len(row) < 2 or len(row) > 5000 or _is_data(row):
        return 0
    words = [text for text in row if text and not _NUMBER.fullmatch(text)]
    if 2 * len(words) <= sum(map(bool, row)):
        return 0
    by_name = replace(options, columns={k: v for k, v in options.columns.items() if v[:1] != "#"})
    known = {n: own[0] for n, own in candidates(words, by_name).items() if own[0].prior >= HINTED}
    # A summary above the samples has known words too, but not all that a log needs.
    is_whole = not sources.lacking(["time_s" if name == "date" else name for name in known])
    return sum(1 if own.is_guess else 2 for own in known.values()) + _WHOLE_LOG * is_whole


def _is_data(row: Sequence[str]) -> bool:
    filled = [text for text in row if text]
    return len(filled) > 1 and 2 * sum(bool(_VALUE.fullmatch(text)) for text in filled) > len(
        filled
    )


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions) -> tuple[int, int]:
    """The best score and its row. With no known column, the first row of the usual width."""
    widths = [len(row) for row in rows]
    usual_width = Counter(widths).most_common(1)[0][0] if rows else 0
    # Rows that differ only in their numbers score alike, so the first stands for them all.
    scores: dict[str, tuple[int, int]] = {}
    for index, row in enumerate(rows):
        if (words := "\n".join(row).translate(_WITHOUT_NUMBERS)) not in scores:
            score = header_score(row, options)
            # One hint is as likely to be a word of a title, and a log's samples are its most rows.
            fits = len(row) <= usual_width <= len(row) + 1  # rows may end with a separator
            scores[words] = score * (score > 1) + _WHOLE_LOG * (score > _WHOLE_LOG and fits), index
    if (best := max(scores.values(), key=lambda own: own[0], default=(0, 0)))[0]:
        if best[0] < _WHOLE_LOG and len(rows) == HEADER_SEARCH_ROWS:
            # The samples' own header may be in words that we do not know, below a summary.
            last = max(at for at, row in enumerate(rows) if not _is_data(row) or at == best[1])
            if best[1] + 2 < last < len(rows) / 2 and len(set(rows[last]) - {""}) > 2:
                return best[0], last
        return best
    return 0, widths.index(usual_width) if rows else 0


def table_from_rows(
    name: str,
    kind: str,
    rows: Iterable[list[str]],
    options: ReadOptions,
    notes: list[str],
    blocks: Iterable[Block] = (),
    header_row: int | None = None,
) -> Table:
    """Finds the header among the first rows, and chunks what follows, and then the `blocks`."""
    rows = iter(rows)
    head = list(islice(rows, HEADER_SEARCH_ROWS))
    if not any("".join(row).strip() for row in head):
        raise NotDataError(f"{name} is empty. Give a file with a header and rows.")
    index = find_header(head, options)[1] if header_row is None else header_row
    headers = [text.strip() for text in head[index]]
    if _is_data(headers):
        notes.append("it has no header: called its columns #1, #2 and so on")
        headers = [f"#{number}" for number in range(1, len(headers) + 1)]
        odd_rows = OddRows(name, len(headers), [], notes)
        chunks = _chunks(name, Rows(index + 1, chain(head[index:], rows)), blocks, odd_rows)
        return Table(name, kind, headers, chunks, notes)
    while headers and not headers[-1]:
        headers.pop()
    first = index + 1
    below = [text.strip() for text in head[first]] if first < len(head) else []
    if not any(map(_NUMBER.fullmatch, below)) and any(map(is_unit, below)):
        below += [""] * len(headers)
        headers = [with_unit(header, unit) for header, unit in zip(headers, below, strict=False)]
        first += 1
    body = chain(head[first:], rows)
    is_aligned = None
    if leafspy.fits(headers):
        kind, is_aligned = leafspy.FORMAT, leafspy.alignment_check(headers)
    odd_rows = OddRows(name, len(headers), head[index:first], notes, is_aligned)
    chunks = _chunks(name, Rows(first + 1, body), blocks, odd_rows)
    preamble = "\n".join(" ".join(row)[:200] for row in head[:index])
    return Table(name, kind, headers, chunks, notes, preamble=preamble)


def _chunks(name: str, start: Rows, blocks: Iterable[Block], odd_rows: OddRows) -> Iterator[Chunk]:
    batch_rows = max(_CHUNK_FIELDS // max(odd_rows.width, 1), 200)
    line = 0  # the next to be read; `parts` looks it up as each block begins
    parts = chain([start], chain.from_iterable(block.parts(line, odd_rows) for block in blocks))
    for part in parts:
        if isinstance(part, Chunk):
            odd_rows.passed(part.lines)
            yield part
            continue
        line = part.first_line
        while line <= MAX_ROWS and (batch := list(islice(part.rows, batch_rows))):
            lines, rows = odd_rows.sift(range(line, line + len(batch)), batch)
            line += len(batch)
            if rows:
                yield Chunk(lines, list(zip(*rows, strict=True)))
        if line > MAX_ROWS:
            raise EdgeRulError(f"{name} has over {MAX_ROWS:,} rows. Split it.")
    odd_rows.finish()


def table_from_columns(name: str, kind: str, columns: Mapping[str, Any]) -> Table:
    values = list(columns.values())
    return Table(name, kind, list(columns), iter([Chunk(range(1, len(values[0]) + 1), values)]))


def plain_text(text: str) -> str:
    """A name without the differences that cannot be seen: no-break spaces, or accents set apart."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def readable(name: str) -> str:
    """Text whose bytes were not UTF-8, which Python keeps as surrogates, read as Windows-1252."""

    def decoded(match: re.Match[str]) -> str:
        return match[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")

    return re.sub("[\udc80-\udcff]+", decoded, name)


def as_text(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None else str(value)
