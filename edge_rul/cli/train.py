"""`edge-rul train`."""

from typing import Any

import click

import edge_rul
from edge_rul.cli import options, output
from edge_rul.cli.report import scheduler_option


@click.command(
    epilog=options.examples(
        "train fleet.csv --eol-ah 0.88 --out model",
        "train logs/ --rated-ah 1.1 --eol 0.8 --model dae-lstm --out model",
        "train new_cells/ --rated-ah 50 --from old_model --out model",
        "train collected_states/ --from old_model --out model",
    )
)
@options.data
@click.option("--out", required=True, type=click.Path(), help="The model's folder.")
@click.option("--eol-ah", type=float, help="The capacity at which life ends.")
@click.option("--rated-ah", type=float, help="The cells' rated capacity.")
@click.option("--eol", type=float, help="End of life as a fraction of --rated-ah.  [default: 0.8]")
@click.option(
    "--model",
    metavar="NAME",
    help=(
        "cnn-lstm-attention (the default), dae-lstm, lstm-transformer, sae-vmd-rvm, "
        "masked-transfer, or one that another package adds."
    ),
)
@click.option("--seed", default=0, help="The same seed gives the same model.")
@click.option("--coverage", default=0.9, help="The interval's probability.")
@click.option(
    "--channel",
    multiple=True,
    metavar="NAME",
    help="Use these indicators, `curves` or `none`, instead of all that the cells have.",
)
@click.option(
    "--augment",
    type=click.Choice(["app", "vae-gan", "masked"]),
    help="Add generated fade curves, or masked pretraining.",
)
@click.option(
    "--from",
    "start_from",
    metavar="MODEL",
    help=(
        "Update this model's ageing law and fine-tune its networks. With `starter`, the law also "
        "counts for familiar cells, as it does by default for up to 16; with `none`, it does not."
    ),
)
@click.option("--steps", default=1200, help="Optimiser steps.")
@click.option("--chemistry", metavar="NAME", help="lfp, nmc, nca, lco, lmo or lto.")
@click.option("--full-v", type=float, help="One cell's upper voltage limit.")
@click.option("--empty-v", type=float, help="One cell's lower voltage limit.")
@click.option("--rated-c-rate", type=float, help="The discharge rate that reaches --empty-v.")
@scheduler_option
@options.reading
@options.as_json
def train(
    data: tuple[str, ...], out: str, channel: tuple[str, ...], as_json: bool, **values: Any
) -> None:
    """Train a model on ageing tests or monitors' states, and calibrate it."""
    names = (
        "eol_ah",
        "rated_ah",
        "eol",
        "model",
        "seed",
        "coverage",
        "augment",
        "start_from",
        "steps",
        "chemistry",
        "full_v",
        "empty_v",
        "rated_c_rate",
    )
    channels = [name for name in channel if name != "none"] if channel else None
    settings = edge_rul.TrainSettings(channels=channels, **{name: values[name] for name in names})
    with output.progress_bar("Training") as progress:
        description = edge_rul.train(
            data,
            out,
            settings,
            options=options.read_options(values),
            progress=progress,
            scheduler=values["scheduler"],
        )
    output.written(out, description, as_json)
