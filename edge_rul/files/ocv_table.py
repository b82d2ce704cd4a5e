"""A cell's rest voltage by SOC, or an electrode's potential, from a user's table."""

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
_MIDDLE_V = {"anode": (0.0, 1.0), "cathode": (3.0, 4.8)}


def _read_columns(path: str | os.PathLike[str], takes_any_two: bool = False) -> Array:
    """The rows of SOC and volts. With `takes_any_two`, a table of two columns needs no names."""
    names, parts = ("soc", "voltage_v"), []
    with open_table(Path(path), ReadOptions()) as table:
        found = recognise(table.headers, ReadOptions())
        if found.keys() >= set(names):
            columns = [found[name][0].index for name in names]
        elif takes_any_two and len(table.headers) == 2:
            voltage = found["voltage_v"][0].index if "voltage_v" in found else 1
            columns = [1 - voltage, voltage]
        else:
            raise EdgeRulError(
                f"{path}: found {', '.join(table.headers[:10])}. Name them soc and voltage_v."
            )
        for chunk in table.chunks:
            if chunk.lines[-1] > _MAX_ROWS:
                raise EdgeRulError(f"{path} has over {_MAX_ROWS:,} rows. Give one cell's curve.")
            raw = {table.headers[index]: chunk.columns[index] for index in columns}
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
    return values[:, ~np.isnan(values).any(axis=0)]


def read_half_cell(path: str | os.PathLike[str], side: str) -> tuple[Array, Array]:
    """An `anode` or a `cathode` against lithium: its charge from 0 to 1, and volts.

    The file's charge may have any unit and direction. The result runs as the cell's charge does.
    """
    charge, voltage_v = _read_columns(path, takes_any_two=True)
    voltage_v = voltage_v / (1000 if voltage_v.max(initial=0) > 100 else 1)
    charge, rows = np.unique(charge, return_inverse=True)
    if len(charge) < 20:
        raise EdgeRulError(f"{path}: give 20 rows or more of the {side}'s charge and voltage.")
    voltage_v = np.bincount(rows, voltage_v) / np.bincount(rows)
    level, (low_v, high_v) = (charge - charge[0]) / np.ptp(charge), _MIDDLE_V[side]
    if not low_v < (middle_v := np.interp(0.5, level, voltage_v)) < high_v:
        raise EdgeRulError(
            f"{path}: halfway it has {middle_v:.3g} V, where the {side} has {low_v:g} to "
            f"{high_v:g} V against lithium. Check that the files and their columns are not swapped."
        )
    sign = 1 if side == "cathode" else -1
    if sign * (voltage_v[-1] - voltage_v[0]) < 0:
        level, voltage_v = 1 - level[::-1], voltage_v[::-1]
    if (np.maximum.accumulate(sign * voltage_v) - sign * voltage_v > 0.05).any():
        raise EdgeRulError(f"{path}: its voltage turns back. Give one charge or one discharge.")
    return level, voltage_v


def read_ocv(path: str | os.PathLike[str]) -> tuple[Array, Array]:
    """SOC as a rising fraction, and volts. Rows at one SOC, such as two branches, are averaged."""
    soc, voltage_v = _read_columns(path)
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
