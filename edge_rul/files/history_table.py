"""Parsed columns of a per-cycle table as a cell's history."""

from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.options import MAX_CYCLE
from edge_rul.files.parsing import Parsed
from edge_rul.history import CHANNELS, History

_TRUE = ("1", "1.0", "1,0", "true", "yes", "y", "wahr", "vrai", "")
_FALSE = ("0", "0.0", "0,0", "false", "no", "n", "falsch", "faux")


@dataclass
class CycleTable:
    """A history, with the columns that only `cycles` shows."""

    history: History
    discharge_ah: Array
    charge_ah: Array
    complete: Array


def _complete(parsed: Parsed, values: dict[str, Array], rows: Array) -> Array:
    if "complete" not in values:
        return np.ones(len(rows), bool)
    texts = [text.casefold() for text in parsed.labels["complete"]]
    for code, text in enumerate(texts):
        if text not in _TRUE + _FALSE and np.any(hits := values["complete"] == code):
            place = parsed.place("complete", rows[hits.argmax()])
            raise EdgeRulError(f"{place}: {text[:40]!r} is neither 1 nor 0. Correct it.")
    complete: Array = np.isin(texts, _TRUE)[values["complete"]]
    return complete


def to_cycle_table(parsed: Parsed, cell: str, rows: Array) -> CycleTable:
    """The given rows of the file, which belong to one cell."""
    notes = parsed.table.notes
    cycle, capacity_ah = parsed.values["cycle"], parsed.values["capacity_ah"]
    rows = rows[~(np.isnan(cycle[rows]) & np.isnan(capacity_ah[rows]))]
    valid = (cycle[rows] >= 0) & (cycle[rows] <= MAX_CYCLE) & (cycle[rows] % 1 == 0)
    if not valid.all():
        raise EdgeRulError(
            f"{parsed.place('cycle', rows[valid.argmin()])}: a cycle must be a whole number from "
            f"0 to {MAX_CYCLE:,}. Correct it, or remove the row."
        )
    rows = rows[np.argsort(cycle[rows], kind="stable")]
    again = np.flatnonzero(np.diff(cycle[rows]) == 0)
    for first, second in zip(rows[again], rows[again + 1], strict=True):
        if not np.array_equal(capacity_ah[first], capacity_ah[second], equal_nan=True):
            raise EdgeRulError(
                f"{parsed.place('cycle', second)}: cycle {cycle[first]:.0f} of {cell!r} is also on "
                f"line {parsed.lines[first]}, with another capacity. Remove one or, if the file "
                "holds several cells, name their column with --column cell=HEADER."
            )
    if len(again):
        notes.append(f"{cell}: dropped {len(again)} repeated rows")
        rows = np.delete(rows, again + 1)
    values = {name: column[rows] for name, column in parsed.values.items()}
    usable = values["capacity_ah"] > 0
    if np.sum(values["capacity_ah"] < 0) > usable.sum() and not usable[:5].any():
        raise EdgeRulError(
            f"{parsed.place('capacity_ah', rows[0])}: the capacities of {cell!r} are negative. "
            "Give them as positive numbers."
        )
    if not usable.all():
        notes.append(f"{cell}: {np.count_nonzero(~usable)} cycles have no capacity, or none over 0")
    complete = _complete(parsed, values, rows) & usable
    age_cycles = values["cycle"] + (len(rows) and values["cycle"][0] == 0)
    if "age_cycles" in values:  # our own export, in which partial cycles have capacities too
        age_cycles = values["age_cycles"]
        if len(bad := np.flatnonzero(~(np.diff(age_cycles, prepend=0) >= 0))):
            raise EdgeRulError(
                f"{parsed.place('age_cycles', rows[bad[0]])}: the age is missing or falls. "
                "Correct it, or remove the column."
            )
        usable &= np.diff(age_cycles, prepend=0) > 0
    else:
        usable = complete
    history = History(
        cell,
        values["cycle"].astype(np.int64),
        age_cycles,
        np.where(usable, values["capacity_ah"], np.nan),
        {name: values[name] for name in CHANNELS if name in values},
    )
    discharge_ah = values.get("discharge_ah", values["capacity_ah"])
    return CycleTable(
        history, discharge_ah, values.get("charge_ah", np.full(len(rows), np.nan)), complete
    )
