"""`edge-rul scan`."""

import click

from edge_rul.cli import options, output


@click.command(epilog=options.examples("scan", "scan --duration-s 30"))
@click.option("--duration-s", type=options.POSITIVE, default=10.0)
@options.as_json
def scan(duration_s: float, as_json: bool) -> None:
    """List the Bluetooth boards in range, each with a URL to try."""
    from firmware_bridge import ble

    rows = [
        {
            "source": f"{protocol}+ble://{board.address}",
            "name": board.name,
            "signal_dbm": board.signal_dbm,
        }
        for board in ble.scan(duration_s)
        for protocol in board.protocols
    ]
    if as_json:
        for row in rows:
            output.emit(row)
    elif rows:
        output.table(list(rows[0]), (list(row.values()) for row in rows))
    else:
        output.say("No board was heard. One that is connected to its app does not advertise.")
