"""A cell's rest voltage by SOC, from a user's table."""

import os
from pathlib import Path

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.columns import recognise
from edge_rul.files.numbers import decimal_marks, parse_numbers
from edge_rul.files.opening import open_table
from edge_rul.files.options import ReadOptions

_MAX_ROWS = 100_000


def read_ocv(path: str | os.PathLike[str]) -> tuple[Array, Array]:
    """SOC as a rising fraction, and volts. Rows at one SOC, such as two branches, are averaged."""
    names, parts = ("soc", "voltage_v"), []
    with open_table(Path(path), ReadOptions()) as table:
        found = recognise(table.headers, ReadOptions())
        if not found.keys() >= set(names):
            raise EdgeRulError(
                f"{path}: found {', '.join(table.headers[:10])}. Name them soc and voltage_v."
            )
        columns = [found[name][0] for name in names]
        for chunk in table.chunks:
            if chunk.lines[-1] > _MAX_ROWS:
                raise EdgeRulError(f"{path} has over {_MAX_ROWS:,} rows. Give one cell's curve.")
            raw = {column.header: chunk.columns[column.index] for column in columns}
            texts = {name: v for name, v in raw.items() if not isinstance(v, np.ndarray)}
            marks = decimal_marks(table.name, texts, table.delimiter)
            parts.append(
                [
                    parse_numbers(
                        v, marks.get(name, "."), f"{path}, line {{}}, column {name!r}", chunk.lines
                    )
                    for name, v in raw.items()
                ]
            )
    values = np.hstack(parts) if parts else np.empty((2, 0))
    soc, voltage_v = values[:, ~np.isnan(values).any(axis=0)]
    soc = soc / (100 if soc.max(initial=0) > 1.5 else 1)
    voltage_v = voltage_v / (1000 if voltage_v.max(initial=0) > 1000 else 1)
    soc, rows = np.unique(soc, return_inverse=True)
    voltage_v = np.bincount(rows, voltage_v) / np.bincount(rows)
    if len(soc) < 5 or soc[0] > 0.1 or soc[-1] < 0.9:
        raise EdgeRulError(f"{path}: give five rows or more, from SOC 0 to 1 (or to 100).")
    if not 1 < voltage_v.min() <= voltage_v.max() < 5:
        raise EdgeRulError(
            f"{path}: its voltages run from {voltage_v.min():.4g} to {voltage_v.max():.4g}. "
            "Give one cell's, not the pack's."
        )
    if (falls := np.maximum.accumulate(voltage_v) - voltage_v > 0.03).any():
        raise EdgeRulError(
            f"{path}: the voltage falls as SOC rises, at {soc[falls.argmax()]:.3g}. "
            "If the column is depth of discharge, give 1 minus it."
        )
    return soc, voltage_v
