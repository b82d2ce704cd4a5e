"""Commands about models: train, export, predict and evaluate."""

import logging
from typing import TYPE_CHECKING, Any

import click

import edge_rul
from edge_rul.cli import options, output

if TYPE_CHECKING:
    from edge_rul.forecast.loading import AnyDescription

_log = logging.getLogger(__name__)


def _written(path: str, description: "AnyDescription", as_json: bool) -> None:
    if as_json:
        output.emit({"path": path, **description.summary()})
    else:
        output.table(("wrote", path), description.summary().items())


@click.command(
    epilog=options.examples(
        "train fleet.csv --eol-ah 0.88 --out model",
        "train logs/ --rated-ah 1.1 --eol 0.8 --model dae-lstm --out model",
        "train new_cells/ --rated-ah 50 --from starter --out model",
    )
)
@options.data
@click.option("--out", required=True, type=click.Path(), help="The model's folder.")
@click.option("--eol-ah", type=float, help="The capacity at which life ends.")
@click.option("--rated-ah", type=float, help="The cells' rated capacity.")
@click.option("--eol", type=float, help="End of life as a share of --rated-ah.  [default: 0.8]")
@click.option(
    "--model",
    metavar="NAME",
    help=(
        "cnn-lstm-attention (the default), dae-lstm, lstm-transformer, sae-vmd-rvm or "
        "masked-transfer."
    ),
)
@click.option("--seed", default=0, help="The same seed gives the same model.")
@click.option("--coverage", default=0.9, help="The interval's probability.")
@click.option(
    "--channel",
    multiple=True,
    metavar="NAME",
    help="Use these indicators, or `none`, instead of all that the cells have.",
)
@click.option("--augment", type=click.Choice(["app", "vae-gan"]), help="Add generated fade curves.")
@click.option("--from", "start_from", metavar="MODEL", help="Fine-tune this model, or `starter`.")
@click.option("--steps", default=1200, help="Optimiser steps.")
@options.reading
@options.as_json
def train(
    data: tuple[str, ...], out: str, channel: tuple[str, ...], as_json: bool, **values: Any
) -> None:
    """Train a model on ageing tests, and calibrate its interval."""
    names = (
        "eol_ah",
        "rated_ah",
        "eol",
        "model",
        "seed",
        "coverage",
        "augment",
        "start_from",
        "steps",
    )
    channels = [name for name in channel if name != "none"] if channel else None
    settings = edge_rul.TrainSettings(channels=channels, **{name: values[name] for name in names})
    with output.progress_bar("Training") as progress:
        description = edge_rul.train(
            data, out, settings, options=options.read_options(values), progress=progress
        )
    _written(out, description, as_json)


@click.command(
    epilog=options.examples(
        "export model --out bundle", "export model --precision fp16 --tensorrt --out bundle"
    )
)
@click.argument("model")
@click.option("--out", required=True, type=click.Path(), help="The bundle's folder.")
@click.option("--precision", type=click.Choice(["int8", "fp16", "fp32"]), default="int8")
@click.option(
    "--tensorrt", is_flag=True, help="Also build, check and cache an engine for this GPU."
)
@options.as_json
def export(model: str, out: str, precision: str, tensorrt: bool, as_json: bool) -> None:
    """Make a model into a bundle for a device, checked against the float model."""
    _written(
        out, edge_rul.export_model(model, out, precision=precision, tensorrt=tensorrt), as_json
    )


@click.command(
    epilog=options.examples(
        "predict bundle fleet.csv --cell A3 --at-cycle 200",
        "predict starter log.csv --rated-ah 100",
    )
)
@click.argument("model", metavar="MODEL_OR_BUNDLE")
@options.data
@click.option("--cell", help="Only this cell.")
@click.option("--at-cycle", type=int, help="Forecast from this cycle, not the last.")
@options.starter_eol
@options.runtime
@options.reading
@options.pack
@options.as_json
def predict(model: str, data: tuple[str, ...], as_json: bool, **values: Any) -> None:
    """Estimate each cell's remaining life."""
    estimates = edge_rul.predict(
        edge_rul.load(model, values["runtime"]).with_eol(values["eol"]),
        data,
        cell=values["cell"],
        at_cycle=values["at_cycle"],
        options=options.read_options(values),
        pack=options.pack_options(values),
    )
    if any(estimate.simulated for estimate in estimates):
        _log.warning("The model or the cells are simulated, so this says nothing of real cells.")
    if as_json:
        for estimate in estimates:
            output.emit(estimate.to_json())
    else:
        rows = (
            (e.cell, e.cycle, e.capacity_ah, e.soh and f"{e.soh:.1%}", e.status, e.in_words())
            for e in estimates
        )
        output.table(("cell", "cycle", "capacity_ah", "soh", "status", "remaining life"), rows)


@click.command(
    epilog=options.examples(
        "evaluate bundle test.csv --baseline-data fleet.csv --report report.html"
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
    """Measure error and coverage on finished cells, beside the baselines."""
    with output.progress_bar("Evaluating"):
        evaluation = edge_rul.evaluate(
            edge_rul.load(model, values["runtime"]).with_eol(values["eol"]),
            data,
            baseline_data=values["baseline_data"],
            options=options.read_options(values),
            pack=options.pack_options(values),
        )
    for note in evaluation.notes:
        _log.info("%s", note)
    if report:
        edge_rul.write_report(evaluation, report)
    if as_json:
        for row in evaluation.scores:
            output.emit(row)
        return
    rows = []
    for row in evaluation.scores:
        percents = [part["life_error_percent"] for part in (row, *row["stages"].values())]
        percents += [row["coverage"] and 100 * row["coverage"], row["width_percent"]]
        rows.append(
            [row["method"], row["cells"], *(None if p is None else f"{p:.1f}%" for p in percents)]
        )
    output.table(
        ("method", "cells", "life error", "early", "middle", "late", "covers", "width"), rows
    )
