"""`edge-rul explain`."""

import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from edge_rul.cli import options, output

if TYPE_CHECKING:
    from edge_rul.report.workings import Workings


def show(pack: "Workings") -> None:
    """The result comes last, so that it stays in view."""
    from edge_rul.report.workings import MEASUREMENTS_HEADER, SUM_HEADER, TERMS, measurement_row

    output.say(pack.report.estimate.cell)
    if pack.measurements:
        output.table(MEASUREMENTS_HEADER, map(measurement_row, pack.measurements))
        output.say(f"{textwrap.fill(TERMS, 95)}\n")
    if rows := pack.sum_rows():
        output.table(SUM_HEADER, rows)
        output.say()
    for text in (*pack.events(), *pack.consequences(), pack.conclusion()):
        output.say(textwrap.fill(text, 95, break_on_hyphens=False) + "\n")


@click.command(
    epilog=options.examples(
        "explain log.csv --rated-ah 280 --chemistry lfp --out why.html", "explain state"
    )
)
@click.argument("data", metavar="STATE_OR_LOG...", nargs=-1, required=True, type=click.Path())
@click.option("--out", type=click.Path(), help="A page to write, with a plot of the latest fit.")
@click.option("--model", help="A model or bundle, in place of the starter.")
@options.reading
@options.pack
@options.as_json
def explain(data: tuple[str, ...], out: str | None, as_json: bool, **values: Any) -> None:
    """List every measurement behind a pack's capacity, and what became of it."""
    from edge_rul.monitor.explain import pack_workings

    read, pack = options.read_options(values), options.pack_options(values)
    for found in pack_workings(data, out, values["model"], read, pack):
        if as_json:
            estimate = found.report.estimate
            losses = estimate.losses and asdict(estimate.losses)
            for own in found.measurements:
                output.emit({"cell": estimate.cell, **asdict(own), "losses": losses})
        else:
            show(found)
    if not as_json:
        output.say(
            f"The page is {out}." if out else "--out why.html adds a plot of the latest fit."
        )
