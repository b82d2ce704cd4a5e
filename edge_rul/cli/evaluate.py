"""`edge-rul evaluate`."""

import logging
from typing import Any

import click

import edge_rul
from edge_rul.cli import options, output

_log = logging.getLogger(__name__)


def _of_method(parts: dict[str, list[dict[str, Any]]], method: str) -> dict[str, Any]:
    return {
        name: {key: value for key, value in row.items() if key != "method"}
        for name, rows in parts.items()
        for row in rows
        if row["method"] == method
    }


@click.command(
    epilog=options.examples(
        "evaluate bundle test.csv --baseline-data fleet.csv --report report.html",
        "evaluate bundle collected_states/",
    )
)
@click.argument("model", metavar="MODEL_OR_BUNDLE")
@options.data
@click.option("--report", type=click.Path(), help="Write one self-contained HTML page.")
@click.option(
    "--baseline-data",
    multiple=True,
    type=click.Path(),
    help="The model's training data, for the trees to learn from.",
)
@options.starter_eol
@options.runtime
@options.reading
@options.pack
@options.as_json
def evaluate(
    model: str, data: tuple[str, ...], report: str | None, as_json: bool, **values: Any
) -> None:
    """Measure error, coverage and steadiness beside the baselines."""
    with output.progress_bar("Evaluating"):
        evaluation = edge_rul.evaluate(
            edge_rul.load(model, values["runtime"]).with_eol(values["eol"]),
            data,
            baseline_data=values["baseline_data"],
            options=options.read_options(values),
            pack=options.pack_options(values),
        )
    drift = getattr(evaluation, "drift", None)
    for note in evaluation.notes:
        if drift and not as_json and note in drift.lines():
            output.say(note)
        else:
            _log.info("%s", note)
    if report:
        edge_rul.write_report(evaluation, report)
    if as_json:  # a row for each method, with its figures in the other views and conditions
        for row in evaluation.scores or [{"method": "model", "cells": 0}]:
            if drift and row["method"] == "model":
                row = {**row, "drift": drift.to_json()}
            parts = {"views": evaluation.views, "conditions": evaluation.conditions}
            output.emit({**row, **{n: _of_method(own, row["method"]) for n, own in parts.items()}})
        return
    if not evaluation.scores:
        return
    rows = []
    views = {"full": evaluation.scores, **evaluation.conditions, **evaluation.views}
    for view, row in ((view, row) for view, own in views.items() for row in own):
        percents = [part["life_error_percent"] for part in (row, *row["stages"].values())]
        percents += [
            row["coverage"] and 100 * row["coverage"],
            row["width_percent"],
            row["movement_percent"],
        ]
        rows.append(
            [
                view,
                row["method"],
                row["cells"],
                *(None if p is None else f"{p:.1f}%" for p in percents),
            ]
        )
    output.table(
        (
            "view",
            "method",
            "cells",
            "life error",
            "early",
            "middle",
            "late",
            "covers",
            "width",
            "moves",
        ),
        rows,
    )
