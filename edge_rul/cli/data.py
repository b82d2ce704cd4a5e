"""`edge-rul data`."""

import click

import edge_rul
from edge_rul.cli import options, output


@click.group(epilog=options.examples("data get nasa"))
def data() -> None:
    """Download public ageing data."""


@data.command(epilog=options.examples("data get calce --out data"))
@click.argument("name", type=click.Choice(["nasa", "calce"]))
@click.option("--out", type=click.Path(), default="data", help="Unpack into a subfolder of this.")
@click.option("--mirror", metavar="URL", help="A folder that holds the publisher's archives.")
@options.as_json
def get(name: str, out: str, mirror: str | None, as_json: bool) -> None:
    """Download NASA's or CALCE's cells from their publishers."""
    from edge_rul.files.download import DATASETS

    with output.progress_bar("Downloading") as progress:
        folder = edge_rul.download(name, out, mirror=mirror, progress=progress)
    if as_json:
        output.emit({"folder": str(folder), "credit": DATASETS[name].credit})
    else:
        output.say(f"{folder} holds data of {DATASETS[name].credit}. Credit them when you use it.")
