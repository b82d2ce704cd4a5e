"""`edge-rul history`."""

import click

import edge_rul
from edge_rul.cli import options, output


@click.command(epilog=options.examples("history --state state --out pack.csv"))
@click.option("--state", required=True, type=click.Path(), help="The folder that `run` keeps.")
@click.option("--out", required=True, type=click.Path(), help="The CSV file to write.")
@options.as_json
def history(state: str, out: str, as_json: bool) -> None:
    """Export a monitor's cycles as a table that train and predict read."""
    count = edge_rul.export_state(state, out)
    if as_json:
        output.emit({"path": out, "cycles": count})
    else:
        output.say(f"Wrote {count} cycles to {out}.")
