"""A live pack as it is at this moment, for the top of its page."""

import time
from collections.abc import Collection
from datetime import datetime
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.features.incremental_capacity import IncrementalCapacity
from edge_rul.report import markup
from edge_rul.report.canvas import Canvas, bars, padded
from edge_rul.report.pack import PackReport, is_dated
from edge_rul.report.wording import duration
from edge_rul.samples import Samples

_LISTED_CELLS = 32
_LATE_S = 10.0


class IcCurve(NamedTuple):
    """Incremental capacity, dQ/dV, over the voltages that a charge has crossed."""

    voltage_v: Array
    ah_per_v: Array
    cell: int

    @classmethod
    def of(cls, curves: IncrementalCapacity) -> "IcCurve | None":
        """Of the first cell that was read, or None until a charge has gone far enough."""
        index = int(np.argmax(curves.bins_ah.any(axis=1)))
        ah_per_v = curves.dq_dv(index)
        if (crossed := ~np.isnan(ah_per_v)).sum() <= 2:
            return None
        return cls(curves.voltage_v[crossed], ah_per_v[crossed], index + 1)


class Now(NamedTuple):
    """The last row of `samples` is the latest reading. It arrived at `heard_s`, a wall time."""

    samples: Samples
    heard_s: float
    curve: IcCurve | None


def _latest(column: Array | None, form: str) -> str:
    return "not reported" if column is None or np.isnan(column[-1]) else form.format(column[-1])


def now_facts(now: Now) -> list[tuple[str, str]]:
    samples = now.samples
    read_s = samples.time_s[-1] if is_dated(samples.time_s[-1]) else now.heard_s
    when = f"{datetime.fromtimestamp(read_s).astimezone():%H:%M:%S %Z}"
    if (silent_s := time.time() - now.heard_s) > _LATE_S:
        when += f", {duration(silent_s / 86400) if silent_s >= 120 else f'{silent_s:.0f} s'} ago"
    current_a = samples.current_a[-1]
    direction = ", charging" if current_a > 0 else ", discharging" if current_a < 0 else ""
    return [
        ("Voltage", _latest(samples.voltage_v, "{:.2f} V")),
        ("Current", _latest(samples.current_a, "{:+.2f} A") + direction),
        ("State of charge", _latest(samples.soc, "{:.0%}")),
        ("Temperature", _latest(samples.temperature_c, "{:.0f} °C")),
        ("Read at", when),
    ]


def _cells(samples: Samples, left_out: Collection[int], faulty: Collection[int]) -> tuple[str, str]:
    """A chart, and the voltages as text."""
    if samples.cell_voltages_v is None:
        return "", ""
    read_v, listed = samples.cell_voltages_v[-1], ""
    numbers = range(1, len(read_v) + 1)
    cells_v = np.where(np.isin(numbers, list(left_out)), np.nan, read_v)
    if np.isnan(cells_v).all():
        return "", ""
    if len(cells_v) <= _LISTED_CELLS:
        shown = ("no reading" if np.isnan(v) else f"{v:.3f} V" for v in read_v)
        listed = markup.facts(
            (f"Cell {n}, left out" if n in left_out else f"Cell {n}", own)
            for n, own in enumerate(shown, 1)
        )
    if len(cells_v) == 1:
        return "", listed
    text = (
        f"Cell {np.nanargmin(cells_v) + 1} is the lowest, at {np.nanmin(cells_v):.3f} V, and cell "
        f"{np.nanargmax(cells_v) + 1} the highest, at {np.nanmax(cells_v):.3f} V."
    )
    title, offsets_mv = "Each cell's voltage less the median, mV", cells_v - np.nanmedian(cells_v)
    chart = bars(title, list(map(str, numbers)), 1000 * offsets_mv, least_span=10, faulty=faulty)
    return chart, markup.tags("p", [text]) + listed


def _curve(curve: IcCurve | None) -> str:
    if curve is None:
        return ""
    canvas = Canvas(120, padded(curve.voltage_v, 0.05), (0, max(1.05 * curve.ah_per_v.max(), 1e-3)))
    canvas.grid(3)
    canvas.numbered_foot(4, "{:.2f} V")
    canvas.path(curve.voltage_v, curve.ah_per_v, "line")
    return canvas.figure(f"Incremental capacity (IC) of cell {curve.cell}'s latest charge, Ah/V")


def now_section(now: Now | None, report: PackReport) -> str:
    if now is None:
        return markup.section("Now", markup.note("No reading has arrived yet."))
    chart, cells = _cells(now.samples, report.left_out_cells, report.faulty_cells)
    waiting = "" if now.curve else "The incremental capacity (IC) curve appears during a charge."
    figures = markup.row([chart, _curve(now.curve)])
    title, kind = ("The last reading", "quiet") if report.is_stale else ("Now", "now")
    readings = f'<div class="{kind}">{markup.facts(now_facts(now))}{cells}</div>'
    return markup.section(title, readings, figures, markup.note(waiting))
