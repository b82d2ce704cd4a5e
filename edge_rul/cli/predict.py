"""`edge-rul predict`."""

import logging
from typing import Any

import click

import edge_rul
from edge_rul.cli import options, output

_log = logging.getLogger(__name__)


@click.command(
    epilog=options.examples(
        "predict bundle fleet.csv --cell A3 --at-cycle 200",
        "predict starter log.csv --rated-ah 100",
        "predict bundle --plan cycles_per_day=1 --plan temperature_c=30",
    )
)
@click.argument("model", metavar="MODEL_OR_BUNDLE")
@click.argument("data", nargs=-1, type=click.Path())
@click.option("--cell", help="Only this cell.")
@click.option("--at-cycle", type=int, help="Forecast from this cycle, not the last.")
@options.starter_eol
@options.runtime
@options.reading
@options.pack
@options.as_json
def predict(model: str, data: tuple[str, ...], as_json: bool, **values: Any) -> None:
    """Estimate each cell's remaining life. With --plan and no data, a new pack's."""
    estimates = edge_rul.predict(
        edge_rul.load(model, values["runtime"]).with_eol(values["eol"]),
        data or None,
        cell=values["cell"],
        at_cycle=values["at_cycle"],
        options=options.read_options(values),
        pack=options.pack_options(values),
    )
    if any(estimate.simulated for estimate in estimates):
        _log.warning("The model or the cells are simulated, so this says nothing of real cells.")
    if as_json:
        for estimate in estimates:
            output.emit(estimate.to_json())
    else:
        rows = (
            (e.cell, e.cycle, e.capacity_ah, e.soh and f"{e.soh:.1%}", e.status, e.in_words())
            for e in estimates
        )
        output.table(("cell", "cycle", "capacity_ah", "soh", "status", "remaining life"), rows)
