"""`edge-rul decode`."""

import click

from edge_rul.cli import options, output


@click.command(
    epilog=options.examples(
        "decode --protocol daly a501900800820000753001f359",
        "decode --protocol pylontech 355#1A006400 356#021300004A01",
    )
)
@click.argument("frames", metavar="HEX...", nargs=-1, required=True)
@click.option(
    "--protocol",
    required=True,
    help="A protocol of docs/sources/README.md, or our own: estimate, days or health.",
)
@click.option("--dbc", type=click.Path(), help="For protocol dbc: the DBC file.")
@click.option("--map", type=click.Path(), help="For protocol dbc or modbus: its map.")
@options.as_json
def decode(frames: tuple[str, ...], protocol: str, as_json: bool, **files: str | None) -> None:
    """Decode a BMS's frames: hex bytes, or CAN frames as ID#DATA."""
    from firmware_bridge.decode import decode_text

    for fields in decode_text(
        protocol, frames, **{name: path for name, path in files.items() if path}
    ):
        if as_json:
            output.emit(fields)
        else:
            output.table(("field", "value"), fields.items())
