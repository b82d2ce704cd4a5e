"""Commands on and for the device: run, history, doctor and flash."""

from typing import Any

import click

import edge_rul
from edge_rul.cli import config, options, output

_source = click.option(
    "--source",
    metavar="URL",
    help="The BMS, as in jbd:///dev/ttyUSB0 or can://socketcan/can0?dbc=pack.dbc.",
)
_settings = options.group(
    config.option,
    _source,
    click.option(
        "--publish",
        multiple=True,
        metavar="URL",
        help="serial:///dev/ttyTHS1, can://socketcan/can0 or mqtt://host/topic.",
    ),
    click.option("--cell", help="The pack's name in estimates."),
    click.option(
        "--stale-after-s",
        type=options.POSITIVE,
        default=30.0,
        help="The silence after which the status is stale.",
    ),
    options.starter_eol,
    options.runtime,
    options.pack,
)


@click.command(
    epilog=options.examples(
        "run bundle --source jbd:///dev/ttyUSB0 --publish can://socketcan/can0 --state state",
        "run starter --rated-ah 100 --source replay://log.csv --state state",
        "run bundle --config run.toml",
    )
)
@click.argument("bundle")
@_settings
@click.option(
    "--state", required=True, type=click.Path(), help="The folder that keeps the pack's history."
)
@click.option("--duration-s", type=options.POSITIVE, help="Stop after this long.")
@options.reading
@options.as_json
def run(bundle: str, source: str | None, state: str, as_json: bool, **values: Any) -> None:
    """Monitor a live pack, and publish its remaining life."""
    if source is None:
        raise click.UsageError("Missing option '--source'.")

    def show(estimate: "edge_rul.Estimate") -> None:
        if as_json:
            output.emit(estimate.to_json())
        else:
            capacity = f"{estimate.capacity_ah:.4g} Ah, " if estimate.capacity_ah else ""
            output.say(
                f"cycle {estimate.cycle}: {capacity}{estimate.status}: {estimate.in_words()}"
            )

    monitor = edge_rul.Monitor(
        edge_rul.load(bundle, values["runtime"]).with_eol(values["eol"]),
        source,
        state,
        values["publish"],
        cell=values["cell"],
        pack=options.pack_options(values),
        options=options.read_options(values),
        stale_after_s=values["stale_after_s"],
        on_estimate=show,
    )
    with monitor, output.stopping_on_signals(monitor.stop):
        monitor.run(values["duration_s"])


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


@click.command(epilog=options.examples("doctor", "doctor bundle --runtime tensorrt"))
@click.argument("bundle", default="starter")
@options.runtime
@click.option("--self-test", is_flag=True, help="Only run the bundle, and fill the caches.")
@options.as_json
def doctor(bundle: str, runtime: str, self_test: bool, as_json: bool) -> None:
    """Check this machine: ports, CAN, clock, runtimes and versions."""
    from edge_rul.monitor import doctor as checks

    output.report_checks(
        [checks.self_test(bundle, runtime)] if self_test else checks.doctor(bundle, runtime),
        as_json,
    )


@click.command(
    epilog=options.examples(
        "flash bundle user@jetson --source jbd:///dev/ttyUSB0 --publish can://socketcan/can0",
        "flash bundle user@jetson --config run.toml --offline",
        "flash user@jetson --rollback",
    )
)
@click.argument("bundle")
@click.argument("target", metavar="USER@HOST", required=False)
@_settings
@click.option("--state", hidden=True)  # so that one TOML file serves `run` and `flash`
@click.option("--offline", is_flag=True, help="Bring all packages from this host.")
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
        given = {name: value for name, value in settings.items() if value is not None}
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
