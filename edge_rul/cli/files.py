"""Commands about users' files: cycles, inspect and data get."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

import edge_rul
from edge_rul.cli import options, output


@click.command(
    epilog=options.examples(
        "cycles cell_7/", "cycles log.csv --column current_a=Amps --out cycles.csv"
    )
)
@options.data
@click.option("--out", type=click.Path(), help="Write a CSV file instead.")
@options.reading
@options.pack
@options.as_json
def cycles(data: tuple[str, ...], out: str | None, as_json: bool, **values: Any) -> None:
    """Show cycler exports, BMS logs or per-cycle tables as cycles."""
    from edge_rul.data.writing import write_csv
    from edge_rul.features.cells import iter_cells

    cells = iter_cells(data, options.read_options(values), options.pack_options(values))
    rows = (row for cell in cells for row in cell.cycles())
    if out:
        if Path(out).resolve() in [Path(path).resolve() for path in data]:
            raise click.BadParameter(
                f"{out} is also the input. Choose another name.", param_hint="--out"
            )
        write_csv(rows, out)
    elif as_json:
        for row in rows:
            output.emit(row)
    else:
        keys = ("cell", "cycle", "discharge_ah", "charge_ah", "complete", "capacity_ah")
        output.table(keys, ([row[key] for key in keys] for row in rows))


def _inspect_model(path: str, plot: str | None, as_json: bool) -> None:
    from edge_rul.evaluation import plots
    from edge_rul.forecast.description import Description
    from edge_rul.forecast.loading import describe

    description = describe(path)
    facts = {"path": path, **description.summary()}
    if as_json:
        output.emit(facts)
    else:
        output.table(("fact", "value"), facts.items())
    if plot and isinstance(description, Description):
        plots.save(plots.interval_figure(description), plot)


def _inspect_data(
    paths: list[str], plot: str | None, as_json: bool, values: dict[str, Any]
) -> None:
    from edge_rul.evaluation import plots

    cells = edge_rul.read_cells(paths, options.read_options(values), options.pack_options(values))
    for report in {id(r): r for cell in cells for r in cell.reports}.values():
        if as_json:
            output.emit(asdict(report))
            continue
        output.say(f"{report.file}: {report.format}, {report.rows:,} rows")
        output.say(
            "  " + ", ".join(f"{name} = {header!r}" for name, header in report.columns.items())
        )
        for note in report.notes:
            output.say(f"  {note}")
    keys = ("cell", "cycles", "with_capacity", "first_ah", "last_ah", "fade")
    rows = []
    for cell in cells:
        known_ah = cell.history.measured().capacity_ah.tolist()
        ends_ah = (known_ah[0], known_ah[-1]) if known_ah else (None, None)
        rows.append(
            (cell.name, len(cell.history), len(known_ah), *ends_ah, output.sparkline(known_ah))
        )
    if as_json:
        for row in rows:
            output.emit(dict(zip(keys[:-1], row, strict=False)))
    else:
        output.table(keys, rows)
    if plot:
        plots.save(plots.cells_figure(cells), plot)


@click.command(epilog=options.examples("inspect cell_7/ --plot cell_7.png", "inspect starter"))
@options.data
@click.option(
    "--plot",
    type=click.Path(),
    help="Draw fade and IC curves, or a model's interval, to this file.",
)
@options.reading
@options.pack
@options.as_json
def inspect(data: tuple[str, ...], plot: str | None, as_json: bool, **values: Any) -> None:
    """Show what was understood of files, a model or a bundle."""
    from edge_rul.forecast.loading import is_model

    for path in filter(is_model, data):
        _inspect_model(path, plot, as_json)
    if files := [path for path in data if not is_model(path)]:
        _inspect_data(files, plot, as_json, values)


@click.group(epilog=options.examples("data get nasa"))
def data() -> None:
    """Download public ageing data."""


@data.command(epilog=options.examples("data get calce --out data"))
@click.argument("name", type=click.Choice(["nasa", "calce"]))
@click.option("--out", type=click.Path(), default="data", help="Unpack into a subfolder of this.")
@click.option("--mirror", metavar="URL", help="A folder that holds the publisher's archives.")
@options.as_json
def get(name: str, out: str, mirror: str | None, as_json: bool) -> None:
    """Download NASA's or CALCE's cells from their publishers."""
    from edge_rul.data.download import DATASETS

    with output.progress_bar("Downloading") as progress:
        folder = edge_rul.download(name, out, mirror=mirror, progress=progress)
    if as_json:
        output.emit({"folder": str(folder), "credit": DATASETS[name].credit})
    else:
        output.say(f"{folder} holds data of {DATASETS[name].credit}. Credit them when you use it.")
