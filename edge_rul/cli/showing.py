"""Commands that show the product at work: demo and reproduce."""

import logging
from dataclasses import asdict
from typing import Any

import click

from edge_rul.cli import options, output
from edge_rul.errors import require

_log = logging.getLogger(__name__)

_NEXT_STEPS = """\
These cells were simulated, so this shows the way, not the accuracy. With your own data:

  edge-rul inspect my_cells/
  edge-rul train my_cells/ --rated-ah 1.1 --eol 0.8 --out model
  edge-rul export model --out bundle
  edge-rul run bundle --source jbd:///dev/ttyUSB0 --publish can://socketcan/can0 --state state

With no ageing data, give `starter --rated-ah X` in place of the bundle."""


@click.command(epilog=options.examples("demo", "demo --seed 3 --out demo-3"))
@click.option("--out", type=click.Path(), default="demo-output", help="The folder for its files.")
@click.option("--seed", type=click.IntRange(0, 2**31), default=0)
@options.as_json
def demo(out: str, seed: int, as_json: bool) -> None:
    """Go the whole way on simulated cells."""
    from edge_rul.demo import run_demo

    result = run_demo(out, seed, _log.info)
    shown = list(result.received.items())[1 :: max(len(result.received) // 12, 1)]
    truths = [max(result.true_life_cycles - cycle, 0) for cycle, _ in shown]
    if as_json:
        for (cycle, message), truth in zip(shown, truths, strict=True):
            output.emit(
                {"cycle": cycle, **asdict(message), "true_rul_cycles": truth, "simulated": True}
            )
        return
    output.say("\nWhat the BMS's side received, beside the simulated truth:\n")
    rows = (
        (c, m.status, m.soh, m.rul_cycles, m.rul_low_cycles, m.rul_high_cycles, t)
        for (c, m), t in zip(shown, truths, strict=True)
    )
    output.table(("cycle", "status", "soh", "rul_cycles", "low", "high", "truth"), rows)
    output.say(f"\nThe plot is {result.plot}.\n{_NEXT_STEPS}")


@click.command(
    epilog=options.examples(
        "reproduce --data data", "reproduce dae-lstm --data data --scheduler tcp://head:8786"
    )
)
@click.argument("method", required=False)
@click.option(
    "--data",
    required=True,
    type=click.Path(exists=True, file_okay=False),
    help="A folder with NASA's and CALCE's cells; see `data get`.",
)
@click.option(
    "--out",
    type=click.Path(),
    default="results",
    help="For tables, plots and finished jobs. A second run resumes from it.",
)
@click.option("--quick", is_flag=True, help="Only show that everything runs.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--workers", type=click.IntRange(1), help="Local processes.  [default: one per core]")
@options.as_json
def reproduce(method: str | None, data: str, out: str, as_json: bool, **values: Any) -> None:
    """Reproduce the five papers' tables, as published and causally.

    METHOD is dae-lstm, lstm-transformer, masked-transfer, cnn-lstm-attention, sae-vmd-rvm or
    ranking. Without it, all run.
    """
    require("torch")
    from edge_rul.reproduce import command

    with output.progress_bar("Reproducing") as progress:
        rows, text = command.reproduce(data, out, method, progress=progress, **values)
    if as_json:
        for row in rows:
            output.emit(asdict(row))
    else:
        output.say(text)
