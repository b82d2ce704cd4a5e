"""`edge-rul report`."""

from typing import Any

import click

import edge_rul
from edge_rul.cli import options, output


@click.command(
    epilog=options.examples(
        "report history.csv --rated-ah 280 --chemistry lfp --out pack.html",
        "report state --out pack.html",
    )
)
@click.argument("data", metavar="STATE_OR_LOG...", nargs=-1, required=True, type=click.Path())
@click.option("--out", type=click.Path(), default="pack.html", help="The page to write.")
@click.option("--model", help="A model or bundle, in place of the starter.")
@options.starter_eol
@options.reading
@options.pack
@options.as_json
def report(data: tuple[str, ...], out: str, as_json: bool, **values: Any) -> None:
    """Write a page on a pack's health, for its owner."""
    from edge_rul.monitor.reports import pack_reports, write_page

    model = None
    if values["model"] or values["eol"] is not None:
        model = edge_rul.load(values["model"] or "starter").with_eol(values["eol"])
    found = pack_reports(data, model, options.read_options(values), options.pack_options(values))
    output.packs(write_page(found, out), as_json)
    if not as_json:
        output.say(f"The page is {out}.")
