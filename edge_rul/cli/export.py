"""`edge-rul export`."""

import click

import edge_rul
from edge_rul.cli import options, output


@click.command(
    epilog=options.examples(
        "export model --out bundle", "export model --precision fp16 --tensorrt --out bundle"
    )
)
@click.argument("model")
@click.option("--out", required=True, type=click.Path(), help="The bundle's folder.")
@click.option("--precision", type=click.Choice(["int8", "fp16", "fp32"]), default="int8")
@click.option(
    "--tensorrt", is_flag=True, help="Also build, check and cache an engine for this GPU."
)
@options.as_json
def export(model: str, out: str, precision: str, tensorrt: bool, as_json: bool) -> None:
    """Make a model into a bundle for a device, checked against the float model."""
    output.written(
        out, edge_rul.export_model(model, out, precision=precision, tensorrt=tensorrt), as_json
    )
