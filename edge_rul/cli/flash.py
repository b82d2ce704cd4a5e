"""`edge-rul flash`."""

from typing import Any

import click

import edge_rul
from edge_rul.cli import options, output
from edge_rul.cli.run_settings import monitor_settings


@click.command(
    epilog=options.examples(
        "flash bundle user@jetson --source jbd:///dev/ttyUSB0 --publish can://socketcan/can0",
        "flash bundle user@jetson --config run.toml --offline",
        "flash user@jetson --rollback",
    )
)
@click.argument("bundle")
@click.argument("target", metavar="USER@HOST", required=False)
@monitor_settings
@click.option("--state", hidden=True)  # so that one TOML file serves `run` and `flash`
@click.option(
    "--offline", is_flag=True, help="Never fall back on the device's own pip and network."
)
@click.option("--dry-run", is_flag=True, help="Probe the device and change nothing.")
@click.option("--rollback", is_flag=True, help="Go back to the release before.")
@click.option("--prefix", help="The folder on the device.  [default: ~/edge-rul]")
@click.option("--python", default="python3", help="The device's Python.")
@click.option("-o", "--ssh-option", multiple=True, help="Passed to ssh, as in -o Port=2222.")
@options.as_json
def flash(
    bundle: str,
    target: str | None,
    offline: bool,
    dry_run: bool,
    rollback: bool,
    prefix: str | None,
    python: str,
    ssh_option: tuple[str, ...],
    as_json: bool,
    **settings: Any,
) -> None:
    """Install the monitor as a service on a device, over SSH."""
    import export.flash

    if target is None and not rollback:
        raise click.UsageError("Missing argument 'USER@HOST'.")
    device = export.flash.Device(target or bundle, prefix, python, ssh_option)
    if rollback:
        result = export.flash.rollback(device, dry_run=dry_run)
    else:
        options.pack_options(settings)
        given = {
            name: value
            for name, value in settings.items()
            if value is not None and value is not False
        }
        result = edge_rul.flash(bundle, device, given, offline=offline, dry_run=dry_run)
    if as_json:
        output.emit({**result, "dry_run": dry_run})
        return
    output.table(("device", device.target), ((k, v) for k, v in result.items() if k != "releases"))
    planned = (
        f"go back to {result['previous']}"
        if rollback
        else f"install, test and start {result.get('release')}"
    )
    output.say(
        f"Dry run: would {planned}." if dry_run else f"Release {result['current']} is running."
    )
