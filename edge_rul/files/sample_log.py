"""Parsed columns of a sample log as clean samples: units, sign and counters settled here."""

from dataclasses import fields
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files import units
from edge_rul.files.counters import (
    hold_each_current,
    mend_counters,
    reconcile,
    set_charge,
    trapezoids_ah,
)
from edge_rul.files.current import derive_current
from edge_rul.files.evidence import NO_READING
from edge_rul.files.formats import sensor_history
from edge_rul.files.gaps import hold_if_logged_on_change
from edge_rul.files.notes import Caution, Guess, Loss
from edge_rul.files.options import MAX_CYCLE, ReadOptions
from edge_rul.files.parsing import Parsed
from edge_rul.files.refusals import NotDataError
from edge_rul.files.row_order import mend_stray_times, row_order, steady_clock
from edge_rul.files.scales import settle_scales
from edge_rul.files.sign import settle_sign
from edge_rul.files.sources import (
    COUNTERS,
    current_columns,
    current_source,
    series_cells,
    voltage_columns,
)
from edge_rul.history import carried_forward
from edge_rul.samples import Samples
from firmware_bridge.reading import MAX_CURRENT_A, MAX_PACK_V

NASA_CUTOFF_V = 2.7
_Values = dict[str, Array]


def _select(values: _Values, rows: Array) -> None:
    for name in values:
        values[name] = values[name][rows]


def _hold_sparse_values(parsed: Parsed, values: _Values) -> None:
    """Series that were joined by time each fill only their own rows."""
    has_v, has_a = (
        np.logical_or.reduce([~np.isnan(values[name]) for name in names])
        for names in (voltage_columns(values), current_columns(values))
    )
    if np.sum(has_v & has_a) < 0.5 * min(has_v.sum(), has_a.sum()):
        for name in set(values) - {"time_s", "after_gap"}:
            values[name] = carried_forward(values[name])
        parsed.table.note("voltage and current have rows of their own: held each until its next")


def _settle_cells(parsed: Parsed, values: _Values) -> None:
    """Gathers the cells' voltages, and adds them up where the log has no pack voltage."""
    names = series_cells(values)
    if (cells_v := units.cell_voltages(parsed, values)) is None:
        return
    is_empty: Any = np.zeros(len(names), bool)
    if np.isnan(cells_v[0]).any():
        is_empty = np.isnan(cells_v).all(axis=0)
    if "voltage_v" in values:
        units.settle_voltage(parsed, values, cells_v[:, ~is_empty] if is_empty.any() else cells_v)
    if is_empty.all():
        values.setdefault("voltage_v", cells_v[:, 0])
        return
    count = len(names) - int(is_empty[::-1].argmin())
    if count < len(names) and "voltage_v" in values:
        # A board has inputs to spare, unless the pack's voltage has room for those cells too.
        every = len(cells_v) // 1000 + 1
        known_v = cells_v[::every][:, ~is_empty].mean(axis=1)
        if len(ratios := (own := values["voltage_v"][::every] / known_v)[own > 0]):
            count = int(np.clip(np.median(ratios).round(), count, len(names)))
    cells_v, is_empty = cells_v[:, :count], is_empty[:count]
    values["cell_voltages_v"] = np.ascontiguousarray(cells_v)
    if is_empty.any():
        headers = ", ".join(repr(parsed.columns[names[i]].header) for i in np.flatnonzero(is_empty))
        parsed.table.note(Caution(f"there is no voltage in {headers}: kept the other cells"))
    if "voltage_v" not in values:
        # The mean of the others stands in for a cell that is never read.
        values["voltage_v"] = cells_v[:, ~is_empty].mean(axis=1) * count
        parsed.table.note(Guess(f"there is no pack voltage: took the sum of the {count} cells"))


def _drop_unread(parsed: Parsed, values: _Values, most_a: float) -> int:
    """Gives the number of rows that it dropped."""
    voltage_v, current_a = values["voltage_v"], values["current_a"]
    read = (voltage_v > 0) & (voltage_v <= MAX_PACK_V) & (np.abs(current_a) <= most_a)
    read &= ~np.isnan(values["time_s"]) & (current_a != NO_READING)
    if not read.any():
        lacks = {"voltage": not (voltage_v > 0).any(), "current": np.isnan(current_a).all()}
        cause = "".join(
            f" The {name} is empty or impossible in every row: check its column, its unit "
            "(--unit) and the decimal mark (--decimal)."
            for name in filter(lacks.get, lacks)
        )
        raise NotDataError(
            f"{parsed.table.name}: no row has a time, a voltage and a current.{cause}"
        )
    if not read.all():
        _select(values, read)
    return int(np.count_nonzero(~read))


def _count_to_cutoff(samples: Samples, discharging: Array, cutoff_v: float) -> None:
    """Counts each discharge up to its first sample under the cut-off, as NASA does."""
    steps_ah = trapezoids_ah(samples)
    if samples.charged_ah is not None and samples.discharged_ah is not None:
        steps_ah = samples.charged_ah - samples.discharged_ah
    starts = discharging & ~np.concatenate([[False], discharging[:-1]])
    if samples.cycle is not None:
        starts[1:] |= np.diff(samples.cycle) != 0
    under = samples.voltage_v < cutoff_v
    under_before: Array = np.cumsum(under) - under
    is_past_cutoff = under_before > np.maximum.accumulate(np.where(starts, under_before, 0))
    samples.discharged_ah = np.where(discharging & ~is_past_cutoff, np.maximum(-steps_ah, 0), 0)
    samples.charged_ah = np.where(discharging, 0, np.maximum(steps_ah, 0))


def _cycle_numbers(parsed: Parsed, cycle: Array) -> Array | None:
    known = ~np.isnan(cycle)
    if not known.any():
        return None
    if np.nanmax(np.abs(cycle)) > MAX_CYCLE:
        raise EdgeRulError(
            f"{parsed.table.name}, column {parsed.columns['cycle'].header!r}: a cycle number is "
            f"over {MAX_CYCLE:,}. Correct it, or name the right column with --column cycle=HEADER."
        )
    if not known.all():  # spreadsheets give the number only on a cycle's first row
        cycle = cycle[np.maximum.accumulate(np.where(known, np.arange(len(cycle)), known.argmax()))]
    return cycle


def to_samples(parsed: Parsed, values: _Values, options: ReadOptions) -> Samples:
    """Consumes `values`, the rows of one cell."""
    table = parsed.table
    if "cycle" in values:
        cycle = _cycle_numbers(parsed, values.pop("cycle"))
        values.update({} if cycle is None else {"cycle": cycle})
    units.settle_time(parsed, values)
    _hold_sparse_values(parsed, values)
    _settle_cells(parsed, values)
    units.settle_voltage(parsed, values, None)
    units.settle_gauge(parsed, values)
    units.settle_temperature(parsed, values, options)
    if current_source(values) in COUNTERS:
        mend_counters(parsed, values)
    derive_current(parsed, values)
    dropped = _drop_unread(parsed, values, np.inf)
    mend_stray_times(values["time_s"], table.notes)
    if (order := row_order(table.name, values, table.notes)) is not None:
        _select(values, order)
    values["time_s"] = steady_clock(values["time_s"], table.notes)
    mend_counters(parsed, values)
    settle_scales(parsed, values, options)
    if dropped := dropped + _drop_unread(parsed, values, MAX_CURRENT_A):
        table.notes.append(Loss(f"dropped {dropped} rows that lack a time, voltage or current"))
    settle_sign(parsed, values, options)
    samples = Samples(
        **{own.name: values[own.name] for own in fields(Samples) if own.name in values}
    )
    is_from_counters = "is_mean" in values and "is_mean" not in parsed.columns
    if table.format == sensor_history.FORMAT or is_from_counters:
        hold_each_current(samples)
    if "counted_ah" in values:
        set_charge(samples, values["counted_ah"])
    reconcile(parsed, samples, values)
    if samples.charged_ah is None and samples.cycle is None and hold_if_logged_on_change(samples):
        parsed.needs_whole = True
        table.note(
            Guess("it has a row only where a value changes: held each current until the next")
        )
    nasa_step = parsed.labels.get("step", {}).get("discharge") if table.format == "NASA" else None
    if nasa_step is not None:
        cutoff_v = NASA_CUTOFF_V if options.cutoff_v is None else options.cutoff_v
        _count_to_cutoff(samples, values["step"] == nasa_step, cutoff_v)
        table.notes.append(f"counted discharge down to {cutoff_v:g} V")
    elif options.cutoff_v is not None:
        discharging = samples.current_a < 0.02 * samples.current_a.min()
        _count_to_cutoff(samples, discharging, options.cutoff_v)
    return samples
