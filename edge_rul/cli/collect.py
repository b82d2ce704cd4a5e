"""`edge-rul collect`."""

from typing import Any

import click

from edge_rul.cli import hosts_file, options


@click.command(epilog=options.examples("collect --hosts hosts.txt --out fleet"))
@click.option("--hosts", required=True, type=click.Path(), help="A file with a device per line.")
@click.option("--out", required=True, type=click.Path(), help="The folder to keep up to date.")
@click.option("--state", help="The devices' state folder, if `flash` did not install them.")
@hosts_file.parallel_option
@hosts_file.device_options
@options.as_json
def collect(hosts: str, out: str, parallel: int, as_json: bool, **fleet: Any) -> None:
    """Fetch the states of many devices, over SSH."""
    from edge_rul.fleet import collection

    results = collection.collect(hosts_file.read_hosts(hosts, fleet), out, parallel=parallel)
    hosts_file.show_results(results, as_json)
