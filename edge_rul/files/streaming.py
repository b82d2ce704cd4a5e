"""A long log in parts, so that memory does not grow with it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge_rul.files.archive import open_archive, size_of
from edge_rul.files.columns import check_options
from edge_rul.files.flights.reading import reader_for
from edge_rul.files.formats import sensor_history
from edge_rul.files.formats.flight_csv import is_flight_csv
from edge_rul.files.gaps import GapTally
from edge_rul.files.one_file import FileReport, with_further_questions
from edge_rul.files.opening import open_stream, open_table
from edge_rul.files.options import ReadOptions
from edge_rul.files.parsing import Parsed, parse
from edge_rul.files.refusals import NotDataError, UnclearError
from edge_rul.files.sample_log import to_samples
from edge_rul.files.sources import current_columns
from edge_rul.files.table import Chunk, Table
from edge_rul.samples import Samples

LONG_BYTES = 2**25
_PART_ROWS = 200_000
_NEED_THE_WHOLE = {"cell", "charge_ah", "capacity_ah", "charge_energy_wh"}


def is_long(path: Path) -> bool:
    """Whether it is a single file that is worth reading in parts."""
    inside = open_archive(path)
    file = path if inside is None else inside
    packing = 8 if file.name.casefold().endswith(".gz") else 1
    if not file.is_file() or packing * size_of(file) <= LONG_BYTES:
        return False
    with open_stream(path) as stream:
        return reader_for(start := stream.peek(16)) is None and not is_flight_csv(start)


def _part(first: Chunk, chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    yield first
    last = first
    while last.lines[-1] - first.lines[0] < _PART_ROWS and (chunk := next(chunks, None)):
        yield (last := chunk)


def _stands_alone(parsed: Parsed) -> bool:
    if not parsed.is_log or _NEED_THE_WHOLE & parsed.values.keys() or len(parsed.starts_s) > 1:
        return False
    is_sparse = np.isnan(parsed.values[current_columns(parsed.columns)[0]]).mean() > 0.4
    return not (is_sparse or (np.diff(parsed.values["time_s"]) < 0).any())


def _parts(table: Table, options: ReadOptions, report: FileReport) -> Iterator[Samples | None]:
    if options.cutoff_v or table.format in ("NASA", sensor_history.LONG_FORM):
        yield None
        return
    end_s, parsed, gaps = -np.inf, None, GapTally()
    for first in table.chunks:
        is_first = parsed is None
        parsed = parse(replace(table, chunks=_part(first, table.chunks)), options, parsed)
        if not _stands_alone(parsed):
            yield None
            return
        units = dict(parsed.columns)
        report.rows += len(parsed.lines)
        try:
            samples = to_samples(parsed, parsed.values, options)
        except NotDataError:  # the logger was reading nothing for all of this part
            yield None
            return
        # If a part shows a unit that those before did not, they were misread.
        if (
            samples.time_s[0] < end_s
            or parsed.needs_whole
            or not (is_first or parsed.columns == units)
        ):
            yield None
            return
        end_s = samples.time_s[-1]
        report.format, report.notes = table.format, table.notes
        report.columns = {name: column.header for name, column in parsed.columns.items()}
        gaps.add(samples)
        yield samples
    gaps.note(table.note)


def stream_log(path: Path, options: ReadOptions, report: FileReport) -> Iterator[Samples | None]:
    """Ends with None if the file turns out to need reading whole.

    That is one with several cells, counters, rows out of order, or dates that could be read in
    two ways: there, what comes late decides how the start is read.
    """
    check_options(options)
    try:
        with open_table(path, options) as table:
            yield from _parts(table, options, report)
    except UnclearError as error:
        raise with_further_questions(error, path, options) from None
