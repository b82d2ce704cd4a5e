"""`edge-rul status`."""

import click

from edge_rul.cli import options, output


@click.command(epilog=options.examples("status --state state"))
@click.option("--state", required=True, type=click.Path(), help="The --state folder of `run`.")
@options.as_json
def status(state: str, as_json: bool) -> None:
    """Say how a monitored pack is doing. The monitor may be running."""
    from edge_rul.monitor.status import state_status

    reports, absence = state_status(state)
    if absence:
        click.echo(output.printable(f"{state}: {absence}."), err=as_json)
    output.packs(reports, as_json)
