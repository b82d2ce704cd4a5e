"""Briefly trained bundles of every kind. `python -m device_tests.bundles FOLDER` writes those in
int8 that a device would get."""

import logging
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_rul import SimulatedPack, TrainSettings, read_cells
from edge_rul.models.architectures import DEPLOYED
from edge_rul.models.loading import locate
from edge_rul.simulate.pack import write_fleet
from edge_rul.training.exporting import make_bundle
from edge_rul.training.train import train_cells
from export import Bundle, read_bundle, write_bundle
from tests.edge_rul.training.test_curves import curve_table


def bundles(names: Iterable[str], precisions: Iterable[str]) -> Iterator[tuple[str, Bundle]]:
    """The starter, each architecture in each precision, and the deployed ones with curves."""
    logging.disable(logging.WARNING)
    yield "starter", read_bundle(locate("starter"))
    with TemporaryDirectory() as folder:
        logs = read_cells(write_fleet(Path(folder), 4, SimulatedPack(life_cycles=60)))
        curves = read_cells(curve_table(Path(folder, "curves.csv"), range(59, 146, 5)))
    for name in names:
        model = train_cells(logs, TrainSettings(rated_ah=20, model=name, steps=40))
        yield from ((f"{name}-{p}", make_bundle(model, p)) for p in precisions)
    for name in DEPLOYED:
        bundle = make_bundle(train_cells(curves, TrainSettings(0.8, model=name, steps=40)))
        assert bundle.application["curves"], "it was trained without its curves"
        yield f"{name}-curves-int8", bundle


if __name__ == "__main__":
    for name, bundle in bundles(DEPLOYED, ["int8"]):
        write_bundle(bundle, Path(sys.argv[1], name))
