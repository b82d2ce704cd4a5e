"""`edge-rul flash`."""

from typing import Any

import click

import edge_rul
from edge_rul.cli import hosts_file, options, output
from edge_rul.cli.run_settings import monitor_settings


@click.command(
    epilog=options.examples(
        "flash bundle user@jetson --source jbd:///dev/ttyUSB0 --publish can://socketcan/can0",
        "flash bundle user@jetson --config run.toml --offline",
        "flash user@jetson --rollback",
        "flash bundle --hosts hosts.txt --config run.toml",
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
@hosts_file.device_options
@click.option("--hosts", type=click.Path(), help="A file with a device per line, for a fleet.")
@click.option("--trial", type=click.IntRange(1), default=2, help="How many of them get it first.")
@click.option(
    "--trial-s",
    type=click.FloatRange(0),
    default=75.0,
    help="How long those must run well, before the rest follow.",
)
@hosts_file.parallel_option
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
    hosts: str | None,
    trial: int,
    trial_s: float,
    parallel: int,
    as_json: bool,
    **settings: Any,
) -> None:
    """Install the monitor as a service on a device or a fleet, over SSH."""
    import export.flash

    options.pack_options(settings)
    given = {n: value for n, value in settings.items() if value is not None and value is not False}
    if hosts is not None:
        from edge_rul.fleet.rollout import flash_fleet

        if target is not None:
            raise click.UsageError("Give USER@HOST or --hosts, not both.")
        fleet = {**settings, "prefix": prefix, "python": python, "ssh_option": ssh_option}
        results = flash_fleet(
            bundle,
            hosts_file.read_hosts(hosts, fleet),
            given,
            trial=trial,
            trial_s=trial_s,
            parallel=parallel,
            offline=offline,
            dry_run=dry_run,
            rollback=rollback,
        )
        hosts_file.show_results(results, as_json)
        return
    if target is None and not rollback:
        raise click.UsageError("Missing argument 'USER@HOST', or --hosts.")
    device = export.flash.Device(target or bundle, prefix, python, ssh_option)
    if rollback:
        result = export.flash.rollback(device, dry_run=dry_run)
    else:
        result = edge_rul.flash(bundle, device, given, offline=offline, dry_run=dry_run)
    if as_json:
        output.emit({**result, "dry_run": dry_run})
        return
    shown = ((name, value) for name, value in result.items() if name not in ("releases", "process"))
    output.table(("device", device.target), shown)
    planned = (
        f"go back to {result['previous']}"
        if rollback
        else f"install, test and start {result.get('release')}"
    )
    output.say(
        f"Dry run: would {planned}." if dry_run else f"Release {result['current']} is running."
    )
