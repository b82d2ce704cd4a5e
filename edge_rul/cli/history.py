"""`edge-rul history`."""

import click

from edge_rul.cli import options, output


@click.command(epilog=options.examples("history --state state --out pack.csv"))
@click.option(
    "--state",
    required=True,
    multiple=True,
    type=click.Path(),
    help="The folder that `run` keeps, or that `collect` fills.",
)
@click.option("--out", required=True, type=click.Path(), help="The CSV file to write.")
@options.as_json
def history(state: tuple[str, ...], out: str, as_json: bool) -> None:
    """Export monitors' cycles and curves as a table that train and predict read."""
    from edge_rul.fleet.history import export_states

    count = export_states(state, out)
    if as_json:
        output.emit({"path": out, "cycles": count})
    else:
        output.say(f"Wrote {count} cycles to {out}.")
