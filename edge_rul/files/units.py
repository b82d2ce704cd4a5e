"""Units that a file does not state, checked against its values.

A finding is stored as the column's scale, so that the later parts of a long log follow it.
"""

from dataclasses import replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.files.columns import offset_of, scale_of
from edge_rul.files.formats import leafspy
from edge_rul.files.notes import Caution, Guess, Loss
from edge_rul.files.options import ReadOptions
from edge_rul.files.parsing import Parsed
from edge_rul.files.refusals import UnclearError
from edge_rul.files.sources import series_cells
from edge_rul.files.times import looks_packed, packed_format
from firmware_bridge.reading import CELL_RANGE_V, MAX_PACK_V, TEMPERATURE_RANGE_C

_Values = dict[str, Array]
_ROWS_CHECKED = 20_000
# No pack in service stays over 50 °C, though a laboratory may age a cell at 60.
_HOTTEST_PACK_C, _HOTTEST_TEST_C, _WARM_C = 50.0, 64.0, 42.0
_HIGHEST_WHOLE_V = 1000.0  # whole numbers above it are more often a register's than volts
# Values in these ranges are one or more cells in that unit. Others may as well be in 0.01 V.
_RAW_VOLTAGES = (("mV", 2800, 4400), ("mV", 1e4, 1e6), ("uV", 2e6, 1e9))
_FASTEST_LOGGER_S = 0.0009
_KELVIN_RANGE = (233.0, 353.0)


def _typical(column: Array) -> Array:
    """The known values among evenly spread rows."""
    picked = column[:: len(column) // _ROWS_CHECKED + 1]
    return picked[~np.isnan(picked)]


def _is_unstated(parsed: Parsed, values: _Values, name: str) -> bool:
    return name in values and name in parsed.columns and parsed.columns[name].scale is None


def _rescale(parsed: Parsed, values: _Values, name: str, scale: float, offset: float = 0) -> None:
    values[name] *= scale
    if offset:
        values[name] += offset
    parsed.columns[name] = replace(parsed.columns[name], scale=scale, offset=offset)


def read_as(parsed: Parsed, values: _Values, name: str, unit: str, reason: str) -> None:
    _rescale(parsed, values, name, scale_of(name, unit), offset_of(name, unit))
    parsed.table.inferred[name] = unit
    shown = "°F" if unit == "F" else unit
    parsed.table.note(
        Guess(
            f"read {parsed.columns[name].header!r} in {shown}, as {reason} "
            f"(to confirm or change that, add --unit {name}=UNIT)"
        )
    )


def _ask(parsed: Parsed, name: str, finding: str, unit: str) -> UnclearError:
    return UnclearError(
        f"{parsed.table.name}, column {parsed.columns[name].header!r}: {finding}. "
        f"If it is in {unit}, add --unit {name}={unit}.",
        *("--unit", f"{name}={unit}"),
    )


def settle_time(parsed: Parsed, values: _Values) -> None:
    """A time with no unit is in seconds, unless its values or the dates beside it say otherwise."""
    column, time_s, table = parsed.columns["time_s"], values["time_s"], parsed.table
    if parsed.dated_span and column.scale is None and len(time_s) == len(parsed.lines):
        rows, span_s = parsed.dated_span
        own = time_s[rows - 1] - time_s[0]
        for unit in ("s", "ms", "minutes", "hours", "days") if span_s > 30 and own > 0 else ():
            if abs(span_s / own / (scale := scale_of("time_s", unit)) - 1) < 0.1:
                _rescale(parsed, values, "time_s", scale)
                if scale != 1:
                    table.note(Guess(f"read {column.header!r} in {unit}, as its dates show"))
    if parsed.starts_s or not len(known := time_s[:100_000][~np.isnan(time_s[:100_000])]):
        return
    if looks_packed(known):
        form = packed_format(known)
        raise UnclearError(
            f"{table.name}, column {column.header!r}: {known[0]:.0f} looks like the digits of a "
            f"date, not seconds. Give its format, such as --time-format {form}.",
            *("--time-format", form),
        )
    if column.scale not in (None, 1) or parsed.columns["time_s"] != column:
        return
    for least, scale, unit in ((1e17, 1e-9, "nano"), (1e14, 1e-6, "micro"), (1e11, 1e-3, "milli")):
        if known[0] > least:
            _rescale(parsed, values, "time_s", scale)
            kind = str if column.scale is None else Guess  # its header said seconds
            table.note(kind(f"read the time as {unit}seconds since 1970"))
            return
    if column.scale is None and 3e4 < known[0] < 6e4 and len(known) > 1:
        if 0 < (step := np.median(np.abs(np.diff(known[:1000])))) < _FASTEST_LOGGER_S:
            read_as(parsed, values, "time_s", "days", "it runs like a spreadsheet's date")
        elif 0 < step < 0.05:
            raise UnclearError(
                f"{table.name}: time {known[0]} may be a spreadsheet's date. "
                "Add --unit time_s=days if it is, or --unit time_s=s.",
                *("--unit", "time_s=days"),
            )


def settle_temperature(parsed: Parsed, values: _Values, options: ReadOptions) -> None:
    name = "temperature_c"
    if name not in values or not len(known := _typical(values[name])):
        return
    median, header = float(np.median(known)), parsed.columns[name].header
    is_test = not parsed.is_log or bool({"cycle", "step"} & parsed.columns.keys())
    hottest_c = _HOTTEST_TEST_C if is_test else _HOTTEST_PACK_C
    if parsed.is_log and not is_test and not known.any():
        del values[name]  # a logger's column for a sensor that it does not have
        return
    if not _is_unstated(parsed, values, name):
        if median > hottest_c and name not in options.units:
            parsed.table.note(
                Caution(
                    f"{header!r} is typically {median:.0f} °C, which is too hot for a battery. "
                    f"If it is in °F, add --unit {name}=F"
                )
            )
    elif _KELVIN_RANGE[0] < median < _KELVIN_RANGE[1] and np.any(known % 1):
        read_as(parsed, values, name, "K", f"it is typically {median:.0f}")
    elif median > TEMPERATURE_RANGE_C[1]:
        del values[name]
        parsed.table.note(
            Loss(
                f"left out {header!r}, which is typically {median:.0f}. If it is in tenths of a "
                f"degree or in kelvin, add --unit {name}=0.1C or --unit {name}=K"
            )
        )
        return
    elif median > hottest_c:
        read_as(parsed, values, name, "F", f"{median:.0f} °C would be too hot for a battery")
    elif median > _WARM_C and not is_test:
        parsed.table.note(
            Guess(
                f"read {header!r}, typically {median:.0f}, in °C. "
                f"If it is in °F, add --unit {name}=F"
            )
        )
    column = values[name]
    column[(column < TEMPERATURE_RANGE_C[0]) | (column > TEMPERATURE_RANGE_C[1])] = np.nan


def cell_voltages(parsed: Parsed, values: _Values) -> Array | None:
    """Takes the cells' columns out of `values`, as rows × cells in volts."""
    if not (names := series_cells(values)):
        return None
    cells_v = np.stack([values.pop(name) for name in names], axis=1)
    if not CELL_RANGE_V[0] <= cells_v.min() <= cells_v.max() <= CELL_RANGE_V[1]:
        if parsed.table.format == leafspy.FORMAT:
            np.abs(cells_v, out=cells_v)
        cells_v[(cells_v > 1000) & (cells_v < 5000)] /= 1000  # no cell has a thousand volts
        cells_v[(cells_v < CELL_RANGE_V[0]) | (cells_v > CELL_RANGE_V[1])] = np.nan
    return cells_v


def settle_voltage(parsed: Parsed, values: _Values, cells_v: Array | None) -> None:
    if cells_v is not None and _is_unstated(parsed, values, "voltage_v"):
        every = len(cells_v) // 1000 + 1
        sums_v = cells_v[::every].sum(axis=1)
        ratios = _typical(values["voltage_v"][::every] / np.where(sums_v > 0, sums_v, np.nan))
        for unit in ("0.1V", "0.01V", "mV") if len(ratios) else ():
            if abs(np.median(ratios) * scale_of("voltage_v", unit) - 1) < 0.02:
                read_as(parsed, values, "voltage_v", unit, "the sum of the cells shows")
    known = _typical(values["voltage_v"])
    is_raw = _is_unstated(parsed, values, "voltage_v") and not np.any(known % 1)
    most_v = _HIGHEST_WHOLE_V if is_raw else MAX_PACK_V
    if not len(known) or (usual := np.median(known)) <= most_v:
        return
    finding = f"most values are over {most_v:g}"
    unit = next((own for own, low, high in _RAW_VOLTAGES if low < usual < high), "")
    # A current that comes from a power would inherit a wrong guess.
    if not (unit and "current_a" in values and _is_unstated(parsed, values, "voltage_v")):
        raise _ask(parsed, "voltage_v", finding, "mV" if usual > MAX_PACK_V else "0.01V")
    read_as(parsed, values, "voltage_v", unit, finding)


def settle_gauge(parsed: Parsed, values: _Values) -> None:
    """The SOC as a fraction, and the device's own figure for the capacity in Ah."""
    if _is_unstated(parsed, values, "soc"):
        soc = values["soc"]
        is_leafspy = parsed.table.format == leafspy.FORMAT and bool(np.any(soc > 100))
        if is_leafspy or np.mean((soc > 65535) & (soc <= 1e6)) > 0.3:
            _rescale(parsed, values, "soc", 1e-6)
        elif len(known := _typical(soc)) and 105 < np.median(known) <= known.max() <= 1000:
            read_as(parsed, values, "soc", "permille", "it runs up to 1,000")
        elif np.any((soc > 1.5) & (soc <= 100)):
            _rescale(parsed, values, "soc", 0.01)
    if "soc" in values:
        values["soc"][(values["soc"] < 0) | (values["soc"] > 1.05)] = np.nan
    if (reported := values.get("reported_capacity_ah")) is not None:
        if _is_unstated(parsed, values, "reported_capacity_ah") and np.any(reported > 1e4):
            is_leafspy = parsed.table.format == leafspy.FORMAT
            scale = leafspy.AHR_SCALE if is_leafspy else 1e-3
            _rescale(parsed, values, "reported_capacity_ah", scale)
        reported[reported <= 0] = np.nan
