"""One file as the cells that it holds."""

from contextlib import ExitStack
from dataclasses import replace
from itertools import islice

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.archive import Location
from edge_rul.files.cell_data import CellData, FileReport, file_cell
from edge_rul.files.columns import CURVE_COLUMN, check_options
from edge_rul.files.flights.reading import Flight, flights_of, reader_for
from edge_rul.files.formats import sensor_history
from edge_rul.files.formats.flight_csv import is_flight_csv, read_flight_csv
from edge_rul.files.gaps import GapTally
from edge_rul.files.history_table import CycleTable, capacity_column, to_cycle_table
from edge_rul.files.notes import Guess
from edge_rul.files.opening import open_stream, open_table, seekable
from edge_rul.files.options import ReadOptions
from edge_rul.files.parsing import Parsed, parse
from edge_rul.files.questions import all_at_once
from edge_rul.files.refusals import UnclearError
from edge_rul.files.sample_log import to_samples
from edge_rul.files.sources import voltage_columns
from edge_rul.files.table import Table
from edge_rul.files.units import settle_temperature
from edge_rul.samples import Samples

__all__ = ["CellData", "FileReport", "file_cell", "read_file", "read_flights"]

FORMULA_STARTS = ("=", "+", "-", "@")
_TRIAL_CHUNKS = 30  # of about a megabyte each: enough to find what else is unclear


def _has_a_measurement(parsed: Parsed, rows: Array) -> Array:
    names = voltage_columns(parsed.values) if parsed.is_log else [capacity_column(parsed)]
    if names[0] not in parsed.values:
        names = list(filter(CURVE_COLUMN.fullmatch, parsed.values))
    return np.any([~np.isnan(parsed.values[name][rows]) for name in names], axis=0)


def with_further_questions(
    first: UnclearError, path: Location, options: ReadOptions
) -> UnclearError:
    return all_at_once(first, str(path), options, lambda own: _read(path, own, _TRIAL_CHUNKS))


def read_flights(path: Location, options: ReadOptions) -> list[Flight] | None:
    """None if the file is no flight log. Given its columns, a converted one is a plain table."""
    with open_stream(path) as stream:
        if read := reader_for(start := stream.peek(16)):
            return flights_of(str(path), read(seekable(path, stream)), options.current_sign)
        if is_flight_csv(start) and not (options.columns or options.units):
            return flights_of(str(path), read_flight_csv(str(path), stream), options.current_sign)
    return None


def read_file(path: Location, options: ReadOptions) -> list[CellData]:
    try:
        return _read(path, options)
    except UnclearError as error:
        raise with_further_questions(error, path, options) from None


def _read(path: Location, options: ReadOptions, max_chunks: int | None = None) -> list[CellData]:
    check_options(options)
    with open_table(path, options) as table:
        table.chunks = islice(table.chunks, max_chunks)
        if table.format == sensor_history.LONG_FORM:
            table = sensor_history.pivoted([table], options)
        return _cells(path, table, options)


def read_together(paths: list[Location], options: ReadOptions) -> list[CellData]:
    """Files that each hold only some of one pack's sensors."""
    with ExitStack() as stack:
        tables = [stack.enter_context(open_table(path, options)) for path in paths]
        own = [
            sensor_history.in_long_form(t, file_cell(p), options)
            for t, p in zip(tables, paths, strict=True)
        ]
        table = sensor_history.pivoted(own, options)
        table.note(Guess(f"joined the sensors of {len(paths)} files by their times, as one pack"))
        return _cells(paths[0], table, options)


def _cells(path: Location, table: Table, options: ReadOptions) -> list[CellData]:
    if table.chosen:
        units = {name: unit for name, unit in options.units.items() if name != "time_s"}
        options = replace(options, columns=table.chosen, units=units, time_format=None)
    parsed = parse(table, options)
    headers = {name: column.header for name, column in parsed.columns.items()}
    report = FileReport(str(path), table.format, len(parsed.lines), headers, table.notes)
    named = "cell" in parsed.values or table.cell is not None
    groups: dict[str, np.ndarray | None] = {table.cell or file_cell(path): None}
    if "cell" in parsed.values:
        codes = parsed.values.pop("cell")
        order = np.argsort(codes, kind="stable")
        labels = list(parsed.labels["cell"])
        parts = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        groups = {labels[codes[rows[0]]]: rows for rows in parts}
        if (blank := groups.pop("", None)) is not None:
            if len(filled := blank[_has_a_measurement(parsed, blank)]):
                raise EdgeRulError(
                    f"{parsed.place('cell', filled[0])}: the row names no cell. Fill it in."
                )
    if not parsed.is_log:
        settle_temperature(parsed, parsed.values, options)
    cells = []
    for name, rows in groups.items():
        if name.startswith(tuple(f"'{start}" for start in FORMULA_STARTS)):
            name = name[1:]  # the guard that keeps a name from being a spreadsheet formula
        data: Samples | CycleTable
        if parsed.is_log:
            values = (
                parsed.values if rows is None else {n: v[rows] for n, v in parsed.values.items()}
            )
            # Each cell's values are as the file has them, so each settles its units anew.
            data = to_samples(replace(parsed, columns=dict(parsed.columns)), values, options)
            GapTally().add(data).note(table.note)
        else:
            data = to_cycle_table(parsed, name, np.arange(report.rows) if rows is None else rows)
        cells.append(CellData(name, data, [report], named, parsed.starts_s, None, table.inferred))
    if not cells:
        raise EdgeRulError(f"{path} has a header but no data. Export it again.")
    return cells
