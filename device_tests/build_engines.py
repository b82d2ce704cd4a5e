"""Builds every architecture in every precision with NVIDIA's TensorRT for RTX, which needs no GPU.

It shares its parser and builder with the Jetson's TensorRT, but is not the same. No engine runs.
"""

import logging
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_rul import SimulatedPack, TrainSettings, read_cells
from edge_rul.models.architectures import ARCHITECTURES
from edge_rul.models.loading import locate
from edge_rul.simulate.pack import write_fleet
from edge_rul.training.exporting import make_bundle
from edge_rul.training.train import train_cells
from export import read_bundle


def main() -> None:
    import_module("tensorrt_rtx_libs")
    sys.modules["tensorrt"] = import_module("tensorrt_rtx_bindings")
    from export.tensorrt_engine import build_plan

    logging.disable(logging.WARNING)
    with TemporaryDirectory() as folder:
        cells = read_cells(write_fleet(Path(folder), 4, SimulatedPack(life_cycles=60)))
    bundles = {"starter": read_bundle(locate("starter"))}
    for name in ARCHITECTURES:
        model = train_cells(cells, TrainSettings(rated_ah=20, model=name, steps=40))
        bundles.update({f"{name}, {p}": make_bundle(model, p) for p in ("int8", "fp16", "fp32")})
    for name, bundle in bundles.items():
        print(f"{name}: an engine of {len(build_plan(bundle)):,} bytes", flush=True)


if __name__ == "__main__":
    main()
