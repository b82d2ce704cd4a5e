"""Parsed columns of a sample log as clean samples: units, sign and counters settled here."""

from dataclasses import replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.counters import UNITS, hold_each_current, reconcile, trapezoids_ah
from edge_rul.files.formats import sensor_history
from edge_rul.files.notes import Guess, Loss
from edge_rul.files.options import MAX_CYCLE, ReadOptions
from edge_rul.files.parsing import Parsed
from edge_rul.files.row_order import row_order, steady_clock
from edge_rul.files.times import looks_packed
from edge_rul.history import carried_forward
from edge_rul.samples import Samples
from firmware_bridge.reading import CELL_RANGE_V, MAX_CURRENT_A, MAX_PACK_V

NASA_CUTOFF_V = 2.7
_Values = dict[str, Array]


def _select(values: _Values, rows: Array) -> None:
    for name in values:
        values[name] = values[name][rows]


def _check_time_unit(parsed: Parsed, values: _Values) -> None:
    """A time with no unit is taken for seconds, unless the dates beside it say otherwise."""
    column = parsed.columns["time_s"]
    if parsed.dated_span and column.scale is None and len(values["time_s"]) == len(parsed.lines):
        rows, span_s = parsed.dated_span
        own = values["time_s"][rows - 1] - values["time_s"][0]
        for unit, scale in UNITS["time_s"].items():
            if span_s > 30 and own > 0 and abs(span_s / own / scale - 1) < 0.1:
                values["time_s"] *= scale
                parsed.columns["time_s"] = replace(column, scale=scale)
                parsed.table.notes.append(
                    Guess(f"read {column.header!r} in {unit}, as its dates show")
                )


def _hold_sparse_values(parsed: Parsed, values: _Values) -> None:
    """Series that were joined by time each fill only their own rows."""
    has_v, has_a = (~np.isnan(values[name]) for name in ("voltage_v", "current_a"))
    if np.sum(has_v & has_a) < 0.5 * min(has_v.sum(), has_a.sum()):
        for name in set(values) - {"time_s", "after_gap"}:
            values[name] = carried_forward(values[name])
        parsed.table.notes.append(
            "voltage and current have rows of their own: held each until its next"
        )


def _drop_unread(parsed: Parsed, values: _Values) -> None:
    voltage_v, current_a = values["voltage_v"], values["current_a"]
    for name, limit, unit in (("voltage_v", MAX_PACK_V, "mV"), ("current_a", MAX_CURRENT_A, "mA")):
        if np.mean(np.abs(values[name]) > limit) > 0.5:
            raise EdgeRulError(
                f"{parsed.table.name}, column {parsed.columns[name].header!r}: most values are "
                f"over {limit:g}. If they are in {unit}, add --unit {name}={unit}."
            )
    read = (voltage_v > 0) & (voltage_v <= MAX_PACK_V) & (np.abs(current_a) <= MAX_CURRENT_A)
    read &= ~np.isnan(values["time_s"])
    if not read.any():
        raise EdgeRulError(f"{parsed.table.name}: no row has a time, a voltage and a current.")
    if not read.all():
        parsed.table.notes.append(
            Loss(f"dropped {np.count_nonzero(~read)} rows that lack a time, voltage or current")
        )
        _select(values, read)


def _settle_sign(parsed: Parsed, values: _Values, options: ReadOptions) -> None:
    current_a, notes = values["current_a"], parsed.table.notes
    if options.current_sign == "discharge":
        current_a *= -1
    if current_a.min() >= 0:
        for name in ("state", "step"):
            labels = parsed.labels.get(name, {})
            codes = [
                c
                for t, c in labels.items()
                if t == "D" or "disch" in t.lower() or "dchg" in t.lower()
            ]
            if codes:
                current_a[np.isin(values[name], codes)] *= -1
                notes.append(
                    f"the current has no sign: took it from {parsed.columns[name].header!r}"
                )
                break
    # Voltage steps up whenever the current steps toward charging.
    steps_a, steps_v = np.diff(current_a[:500_000]), np.diff(values["voltage_v"][:500_000])
    large = np.abs(steps_a) > 0.2 * np.abs(current_a[:500_000]).max()
    if large.sum() >= 3 and np.mean(steps_a[large] * steps_v[large] < 0) > 0.8:
        finding = "the voltage falls when the current rises, so its sign looks reversed"
        if options.current_sign is None:
            raise EdgeRulError(
                f"{parsed.table.name}, column {parsed.columns['current_a'].header!r}: {finding}. "
                "If positive current discharges, add --current-sign discharge."
            )
        notes.append(Guess(finding))
    elif large.sum() >= 6 and current_a.min() >= 0 and options.current_sign is None:
        if np.mean(steps_a[large] * steps_v[large] < 0) > 0.3:
            raise EdgeRulError(
                f"{parsed.table.name}: the current is never negative, yet the cell discharges. "
                "Name the column that says charge or discharge with --column state=HEADER."
            )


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
    spent = under_before > np.maximum.accumulate(np.where(starts, under_before, 0))
    samples.discharged_ah = np.where(discharging & ~spent, np.maximum(-steps_ah, 0), 0)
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
    _check_time_unit(parsed, values)
    _hold_sparse_values(parsed, values)
    _drop_unread(parsed, values)
    if not parsed.starts_s and looks_packed(values["time_s"]):
        raise EdgeRulError(
            f"{table.name}, column {parsed.columns['time_s'].header!r}: "
            f"{values['time_s'][0]:.0f} looks like the digits of a date, not seconds. "
            "Give its format, such as --time-format %m%d%H%M%S."
        )
    if not parsed.starts_s and parsed.columns["time_s"].scale is None:
        first = values["time_s"][0]
        if first > 1e11:
            values["time_s"] /= 1000
            table.notes.append("read the time as milliseconds since 1970")
        elif 3e4 < first < 6e4 and 0 < np.median(np.abs(np.diff(values["time_s"][:1000]))) < 0.01:
            raise EdgeRulError(
                f"{table.name}: time {first} may be a spreadsheet's date. "
                "Add --unit time_s=days if it is, or --unit time_s=s."
            )
    if (order := row_order(table.name, values, table.notes)) is not None:
        _select(values, order)
    _settle_sign(parsed, values, options)
    samples = Samples(
        steady_clock(values["time_s"], table.notes),
        values["voltage_v"],
        values["current_a"],
        **{
            name: values.get(name)
            for name in ("cycle", "soc", "temperature_c", "after_gap", "board_cycles", "nominal_ah")
        },
    )
    if samples.soc is not None:
        if (
            parsed.columns["soc"].scale is None
            and np.mean((samples.soc > 65535) & (samples.soc <= 1e6)) > 0.3
        ):
            samples.soc /= 1e6  # as LeafSpy logs it
        if parsed.columns["soc"].scale is None and np.any(
            (samples.soc > 1.5) & (samples.soc <= 100)
        ):
            samples.soc /= 100
        samples.soc[(samples.soc < 0) | (samples.soc > 1.05)] = np.nan
    if names := sorted((n for n in values if n.startswith("cell_")), key=lambda n: int(n[5:-2])):
        cells_v = np.stack([values.pop(name) for name in names], axis=1)
        if not CELL_RANGE_V[0] <= cells_v.min() <= cells_v.max() <= CELL_RANGE_V[1]:
            cells_v[(cells_v > 1000) & (cells_v < 5000)] /= 1000  # no cell has a thousand volts
            cells_v[(cells_v < CELL_RANGE_V[0]) | (cells_v > CELL_RANGE_V[1])] = np.nan
        samples.cell_voltages_v = cells_v
    if table.format == sensor_history.FORMAT:
        hold_each_current(samples)
    reconcile(parsed, samples, values)
    nasa_step = parsed.labels.get("step", {}).get("discharge") if table.format == "NASA" else None
    if nasa_step is not None:
        cutoff_v = NASA_CUTOFF_V if options.cutoff_v is None else options.cutoff_v
        _count_to_cutoff(samples, values["step"] == nasa_step, cutoff_v)
        table.notes.append(f"counted discharge down to {cutoff_v:g} V")
    elif options.cutoff_v is not None:
        discharging = samples.current_a < 0.02 * samples.current_a.min()
        _count_to_cutoff(samples, discharging, options.cutoff_v)
    return samples
