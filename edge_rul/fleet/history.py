"""`history`: the cycles of one state or of many, with their curves, as one table."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edge_rul.curves import CHARGE, NO_CURVE
from edge_rul.errors import EdgeRulError
from edge_rul.files.csv_output import write_csv
from edge_rul.files.folders import Paths
from edge_rul.fleet.states import find_states, names_of
from edge_rul.fleet.workers import Workers
from edge_rul.health.records import rows_of
from edge_rul.history import History
from edge_rul.monitor.state import read_pack, reading

_log = logging.getLogger(__name__)

MAX_EXPORTED_PACKS = 200


def _curve_columns(history: History, row: int) -> dict[str, float]:
    """As a cycler gives them: a discharge counts up as the voltage falls."""
    columns = {}
    for direction, curves in history.curves.items():
        if (index := curves.of_row[row]) == NO_CURVE:
            continue
        charge_ah = curves.charge_ah[0, index] * curves.scale
        if direction != CHARGE:
            charge_ah = np.nanmax(charge_ah) - charge_ah
        for voltage_v, own_ah in zip(curves.voltage_v, charge_ah, strict=True):
            if not np.isnan(own_ah):
                columns[f"{direction}_ah_{1000 * voltage_v:.0f}mv"] = float(f"{own_ah:.6g}")
    return columns


def _rows(folder: Path, name: str | None) -> Iterator[dict[str, Any]]:
    stored = read_pack(folder)
    history = stored.history()
    ages = zip(history.cycle.tolist(), np.asarray(history.age_days).tolist(), strict=True)
    row_at = {age: row for row, age in reversed(list(enumerate(ages)))}
    for fields in rows_of(stored.records, history):
        row = row_at.get((fields["cycle"], fields["age_days"]))
        curves = {} if row is None else _curve_columns(history, row)
        yield {**fields, "cell": name or fields["cell"], **curves}


def export_states(paths: Paths, out: str | os.PathLike[str]) -> int:
    """Writes a table that `train` and `predict` read, and gives its count of cycles."""
    folders, others = find_states(paths)
    if others:
        raise EdgeRulError(f"{others[0]} holds no state. Give the --state folder of `run`.")
    if len(folders) > MAX_EXPORTED_PACKS:
        raise EdgeRulError(
            f"A table holds up to {MAX_EXPORTED_PACKS} packs. Give fewer; `train` and `evaluate` "
            "read states as they are."
        )
    is_one, rows = len(folders) == 1, list[dict[str, Any]]()
    for folder, name in zip(folders, names_of(folders, Workers()), strict=True):
        try:
            with reading(folder):
                rows += list(_rows(folder, None if is_one else name))
        except EdgeRulError as error:
            if is_one:
                raise
            _log.warning("Left out %s", error)
    if not rows:
        raise EdgeRulError(f"{folders[0]} has no finished cycle yet. Export it later.")
    names = list(dict.fromkeys(name for row in rows for name in row))
    of_curves = sorted(name for name in names if "_ah_" in name and name.endswith("mv"))
    rows[0] = dict.fromkeys([*(n for n in names if n not in of_curves), *of_curves]) | rows[0]
    write_csv(rows, out)
    return len(rows)
