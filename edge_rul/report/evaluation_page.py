"""An evaluation as one self-contained HTML page."""

import base64
import os
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from edge_rul.evaluation.evaluate import Evaluation
from edge_rul.evaluation.scores import MODEL, STAGES
from edge_rul.report import plots
from edge_rul.report.markup import document, tags
from edge_rul.storage import write_file

_SHOWN_CELLS = 6
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 64rem; margin: 2rem auto; padding: 0 1rem;
       color: #222; background: #fff; overflow-wrap: anywhere }
img { max-width: 100%; width: 31rem; vertical-align: top } .examples img { width: 21rem }
 .scroll { overflow-x: auto }
.note { background: #fff4d6; padding: .4rem .8rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
"""


def _percent(value: float | None, scale: float = 1) -> str:
    return "–" if value is None else f"{value * scale:.1f}%"


def _table(name: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    head = "".join(f"<th>{escape(text)}</th>" for text in header)
    body = "".join("<tr>" + "".join(f"<td>{escape(t)}</td>" for t in row) + "</tr>" for row in rows)
    return (
        '<div class="scroll"><table '
        f'id="{name}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'
    )


def _image(figure: Any, description: str) -> str:
    data = base64.b64encode(plots.render(figure, "png")).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _against_truth(evaluation: Evaluation) -> Any:
    """Each plot is an image of its own, so that a phone shows one under the other."""
    figure, (scatter,) = plots.new_figure(1, 1)
    own = [f for f in evaluation.forecasts if f.method == MODEL]
    true, life, share = np.array([(f.true_cycles, f.life_cycles, f.share) for f in own]).T
    figure.colorbar(scatter.scatter(true, life, c=100 * share, s=12), label="made at % of life")
    scatter.axline((true.mean(), true.mean()), slope=1, color=plots.GREY, lw=1)
    scatter.set(xlabel="true life", ylabel="predicted life")
    return figure


def error_by_stage(evaluation: Evaluation) -> Any:
    legend_in = 0.2 * ((len(evaluation.scores) + 1) // 2)
    figure, (by_stage,) = plots.new_figure(1, 1, (5.0, 3.4 + legend_in))
    for row in evaluation.scores:
        chosen = [f for f in evaluation.forecasts if f.method == row["method"]]
        shares = np.unique([f.share for f in chosen])
        errors = [
            np.mean([abs(f.life_cycles / f.true_cycles - 1) for f in chosen if f.share == s])
            for s in shares
        ]
        by_stage.semilogy(
            100 * shares,
            100 * np.array(errors),
            label=row["method"],
            lw=2.5 if row["method"] == MODEL else 1,
        )
    by_stage.set(xlabel="forecast made at % of life", ylabel="life error, %")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _examples(evaluation: Evaluation, errors: dict[str, float]) -> str:
    ranked = sorted(evaluation.histories, key=lambda history: errors[history.cell])
    picks = np.unique(np.linspace(0, len(ranked) - 1, _SHOWN_CELLS).astype(int))
    images = []
    for history in (ranked[i] for i in picks):
        figure, (axis,) = plots.new_figure(1, 1, (3.4, 2.7))
        halfway = history.ages <= max((history.life(evaluation.eol_ah) or 0) / 2, history.ages[1])
        estimate = evaluation.forecaster.estimate(history[halfway], evaluation.rated_ah)
        plots.draw_trajectory(axis, history, estimate, evaluation.eol_ah)
        axis.set_title(plots.plain(history.cell[:40]), fontsize=9)
        images.append(_image(figure, f"{history.cell}: its capacity, and a forecast with its band"))
    return f'<div class="examples">{"".join(images)}</div>'


def _parts(title: str, kind: str, scores: dict[str, list[dict[str, Any]]]) -> str:
    """A section with the scores of each view or condition, if there are any."""
    rows = [
        [
            label,
            row["method"],
            _percent(row["life_error_percent"]),
            _percent(row["coverage"], 100),
            _percent(row["width_percent"]),
        ]
        for label, own in scores.items()
        for row in own
    ]
    header = [kind, "method", "life error", "covers", "width, of life"]
    return f"<h2>{title}</h2>{_table(f'{kind}s', header, rows)}" if rows else ""


def write_report(evaluation: Evaluation, path: str | os.PathLike[str]) -> None:
    """Writes the page. It loads nothing and runs nothing."""
    if not evaluation.scores:  # packs in service, of which none has worn out
        body = tags("h1", ["Does the model hold?"]) + tags("p", evaluation.notes)
        write_file(Path(path), document("edge-rul evaluation", body).encode())
        return
    description, model = evaluation.forecaster.description, evaluation.scores[0]
    by_cell: dict[str, list[Any]] = {}
    for forecast in (f for f in evaluation.forecasts if f.method == MODEL):
        by_cell.setdefault(forecast.cell, []).append(forecast)
    errors = {
        c: float(np.mean([abs(f.life_cycles / f.true_cycles - 1) for f in fs]))
        for c, fs in by_cell.items()
    }
    methods = [
        [
            row["method"],
            *(_percent(part["life_error_percent"]) for part in (row, *row["stages"].values())),
            _percent(row["movement_percent"]),
        ]
        for row in evaluation.scores
    ]
    stages = [
        [name, _percent(part["coverage"], 100), _percent(part["width_percent"])]
        for name, part in {"all": model, **model["stages"]}.items()
    ]
    cells = [
        [c, f"{by_cell[c][0].true_cycles:.0f}", _percent(errors[c], 100)]
        for c in sorted(errors, key=errors.__getitem__, reverse=True)
    ]
    precision = "This is the float model. Evaluate a bundle to see what its precision costs."
    if shift := description.validation.get("shift_from_float_percent"):
        precision = (
            f"Against the float model, this {description.validation['precision']} bundle "
            "moves predicted life by "
            f"{shift['mean']:.2f}% on average and {shift['largest']:.2f}% at most, on the "
            "calibration cells."
        )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>edge-rul evaluation</title><style>{_STYLE}</style>',
        f"<h1>Life error {_percent(model['life_error_percent'])}</h1>",
        f"<p>{escape(description.architecture)}, on {model['cells']} cells, with end of life at "
        f"{evaluation.eol_ah:.4g} Ah. Life error is the mean of |predicted − true| / true life, "
        f"for forecasts at 10, 20 … 90% of each life. {model['flagged']} of {model['forecasts']} "
        "forecasts were flagged as out of distribution, and count like the others.</p>",
        *(f'<p class="note">{escape(note)}</p>' for note in evaluation.notes),
        "<h2>Against the baselines</h2>",
        _table("methods", ["life error", "all", *STAGES, "moves"], methods),
        "<p>The last column is steadiness: how far the predicted life moves from one forecast to "
        "the next, as a fraction of the true life.</p>",
        _image(_against_truth(evaluation), "Predicted against true life"),
        _image(error_by_stage(evaluation), "Each method's error, by stage of life"),
        _parts("By condition and batch", "condition", evaluation.conditions),
        _parts("As a device would have seen them", "view", evaluation.views),
        f"<h2>The {description.calibration[-1].coverage:.0%} interval</h2>",
        _table("interval", ["third of life", "covers", "width, of life"], stages),
        f"<h2>Precision</h2><p id=precision>{escape(precision)}</p>",
        "<h2>Forecasts at half of life, from the best cell to the worst</h2>",
        _examples(evaluation, errors),
        "<details><summary>Every cell</summary>",
        _table("cells", ["cell", "true life", "life error"], cells),
        "</details></html>",
    ]
    write_file(Path(path), "\n".join(parts).encode())
