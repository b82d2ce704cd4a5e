"""Figures. They use matplotlib without pyplot, so no window or global state is involved."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edge_rul.errors import EdgeRulError, require
from edge_rul.forecast.description import ENSEMBLES, Description, Facts
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.trajectory import trajectory
from edge_rul.health.cells import Cell
from edge_rul.health.measurements.partial_charge import GRID_V
from edge_rul.history import History
from edge_rul.storage import write_file

BLUE, GREY = "#1f6fb2", "#444444"


def plain(text: str) -> str:
    """A user's text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def new_figure(
    rows: int, columns: int, size_in: tuple[float, float] = (5.0, 3.4)
) -> tuple[Any, Any]:
    figure = require("matplotlib.figure").Figure(
        (size_in[0] * columns, size_in[1] * rows), layout="constrained"
    )
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def render(figure: Any, kind: str) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=110)
    return image.getvalue()


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    if (kind := Path(path).suffix[1:].lower()) not in ("png", "svg", "pdf"):
        raise EdgeRulError(f"{path}: a plot's name must end in .png, .svg or .pdf.")
    write_file(Path(path), render(figure, kind))


def draw_trajectory(axis: Any, history: History, estimate: Estimate, eol_ah: float) -> None:
    known = history.measured()
    axis.plot(known.ages, known.capacity_ah, color=GREY, lw=1, label="measured")
    if (estimate.rul_cycles if known.is_cycled else estimate.rul_days) is not None:
        path = trajectory(history, estimate, eol_ah)
        band = f"{estimate.coverage or 0:.0%} interval"
        axis.fill_between(
            path.age_cycles, path.low_ah, path.high_ah, color=BLUE, alpha=0.2, lw=0, label=band
        )
        axis.plot(
            path.age_cycles,
            np.where(path.capacity_ah > eol_ah + 1e-9, path.capacity_ah, np.nan),
            color=BLUE,
            label=f"forecast at cycle {estimate.cycle}",
        )
    axis.axhline(eol_ah, color=GREY, ls=":", lw=1)
    axis.set(
        xlabel="cycles" if known.is_cycled else "days",
        ylabel="SOH" if known.is_soh else "capacity, Ah",
    )


def cells_figure(cells: Sequence[Cell]) -> Any:
    """Every cell's fade and, for the first that has them, IC curves from new to old."""
    charges = (
        [r for r in cell.records if r.curve and not np.isnan(r.curve.bins_ah).all()]
        for cell in cells
    )
    name, records = next(((c.name, r) for c, r in zip(cells, charges, strict=True) if r), ("", []))
    figure, axes = new_figure(1, 2 if records else 1)
    for cell in cells:
        known = cell.history.measured()
        axes[0].plot(
            known.ages if len(known) else known.cycle,
            known.capacity_ah,
            lw=1,
            marker="." * (len(known) < 50),
            label=plain(cell.name),
        )
    axes[0].set(xlabel="cycles, or days", ylabel="capacity, Ah, or SOH", title="Fade")
    if len(cells) <= 8:
        axes[0].legend(frameon=False)
    colours = require("matplotlib").colormaps["viridis"]
    for index in np.unique(np.linspace(0, len(records) - 1, 6 if records else 0).astype(int)):
        curve: Any = records[index].curve
        label = f"cycle {records[index].cycle}"
        axes[1].plot(
            GRID_V[:-1] + 0.005,
            curve.bins_ah / 0.01,
            color=colours(0.9 * index / len(records)),
            label=label,
        )
        axes[1].set(xlabel="voltage, V", ylabel="dQ/dV, Ah/V", title=plain(f"IC curves of {name}"))
        axes[1].legend(frameon=False)
    return figure


def interval_figure(description: Facts) -> Any:
    figure, (axis,) = new_figure(1, 1)
    shown = dict(zip(("capacity only", "with channels"), description.calibration, strict=False))
    unit = "log of life"
    if isinstance(description, Description):
        shown, unit = description.intervals[ENSEMBLES[0]], "the network's standard deviations"
    for label, interval in shown.items():
        used = 100 - 100 * np.array(interval.shares_left)
        (line,) = axis.plot(used, interval.above, label=label)
        axis.plot(used, -np.array(interval.below), color=line.get_color())
    axis.set(
        xlabel="predicted fraction of life used, %", ylabel=f"bounds, in {unit}", title="Interval"
    )
    axis.legend(frameon=False)
    return figure
