"""Rows as Markdown, and panels as a figure."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edge_rul.papers.study import OUR_RMSE, Panel, Row
from edge_rul.report import plots


def _figure(values: Sequence[float]) -> str:
    if not len(values):
        return ""
    digits = 4 if 0.9 < abs(np.median(values)) < 1 else 3
    middle, low, high = (f"{f(values):.{digits}g}" for f in (np.median, np.min, np.max))
    return middle if low == high else f"{middle} ({low}–{high})"


def _table(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    return "\n".join(
        [
            "| " + " | ".join(header) + " |",
            "|" + "---|" * len(header),
            *("| " + " | ".join(line) + " |" for line in lines),
        ]
    )


def markdown(name: str, leak: str | None, rows: Sequence[Row]) -> str:
    if leak is None:
        cases = {
            case: {r.metric: _figure(r.causal) for r in rows if r.case == case}
            for case in (r.case for r in rows)
        }
        header = ["causal life error, %", *cases[rows[0].case]]
        lines = [[case, *values.values()] for case, values in cases.items()]
        return f"## {name}\n\n{_table(header, lines)}\n"
    headline = [row for row in rows if row.headline]
    ours = np.median([np.median(row.published) for row in headline])
    theirs = np.median([row.paper or np.nan for row in headline])
    lines = [
        [
            r.case,
            r.metric,
            "" if r.paper is None else f"{r.paper:g}",
            _figure(r.published),
            _figure(r.causal),
        ]
        for r in rows
    ]
    second = ""
    if own := [np.median(row.causal) for row in rows if row.metric == OUR_RMSE]:
        second = f"With the recipe marked ours, causally, it is {np.median(own):.3g}.\n"
    return (
        f"## {name}\n\nAs published, {leak}.\n"
        f"Our median RMSE as published is {ours:.3g}: {ours / theirs:.2f} times the paper's "
        f"{theirs:.3g}.\n{second}\n"
        f"{_table(['case', 'figure', 'paper', 'as published', 'causal'], lines)}\n"
    )


def draw(panels: Sequence[Panel], path: Path) -> None:
    figure, axes = plots.new_figure((len(panels) + 2) // 3, min(len(panels), 3), (4.0, 2.8))
    for axis, panel in zip(axes, panels, strict=False):
        for label, (x, y) in panel.lines.items():
            axis.plot(x, y, label=label, lw=1, color=plots.GREY if label == "measured" else None)
        axis.set(title=panel.title, xlabel=panel.axes[0], ylabel=panel.axes[1])
        axis.legend(frameon=False, fontsize=7)
    for axis in axes[len(panels) :]:
        axis.remove()
    plots.save(figure, path)
