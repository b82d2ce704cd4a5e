"""`edge-rul demo`."""

import logging
from dataclasses import asdict

import click

from edge_rul.cli import options, output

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
