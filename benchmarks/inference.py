"""An int8 bundle against its model in fp32 and eager torch, and the batched Monte Carlo rollout."""

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from benchmarks.common import DATA, at_least, at_most, best_times_s, finish, run_python, table
from edge_rul import TrainSettings, export_model, read_cells, train
from edge_rul.files.csv_output import write_csv
from edge_rul.models.architectures import DEPLOYED
from edge_rul.models.loading import from_bundle, from_model
from edge_rul.models.store import load_model
from edge_rul.papers.rollout import roll_out
from edge_rul.papers.steppers import CnnLstmStepper
from edge_rul.training.exporting import make_bundle
from export import open_runtime, read_bundle

FLEET = DATA / "fleet/mit.csv.gz"
FIRST_ESTIMATE = "import sys, edge_rul; assert edge_rul.predict(*sys.argv[1:])[0].rul_cycles"
STEPS = 100  # of training: the weights' values do not change the speed


def times_s(*functions: Callable[[], object], rounds: int = 100) -> list[float]:
    """Each one's least CPU time. They take turns, and each call follows one that warms it up."""
    best_s = [math.inf] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            function()
            start_s = time.thread_time()
            function()
            best_s[index] = min(best_s[index], time.thread_time() - start_s)
    return best_s


def compare(name: str, model_folder: Path, folder: Path) -> None:
    """One thread each. The history has 500 cycles, and the pack 96 series cells."""
    export_model(model_folder, folder / "bundle")
    cell = read_cells(FLEET)[0]
    write_csv(list(cell.cycles())[:500], folder / "cell.csv")
    model, bundle = load_model(model_folder), read_bundle(folder / "bundle")
    int8, fp32 = (open_runtime(own, "onnx").run for own in (bundle, make_bundle(model, "fp32")))
    pack = model.held_out["inputs"][:96].astype(np.float32)
    assert len(pack) == 96
    one_s, pack_s = (
        times_s(*(partial(run, rows) for run in (int8, fp32, model.run)))
        for rows in (pack[:1], pack)
    )
    whole = [
        partial(own.estimate, cell.history[:500])
        for own in (from_bundle(bundle), from_model(model))
    ]
    assert all(estimate().rul_cycles for estimate in whole)
    *whole_s, loop_s = times_s(*whole, lambda: [int8(row[None]) for row in pack])
    (first_s, first_mb), (torch_s, torch_mb) = (
        np.min([run_python(FIRST_ESTIMATE, path, folder / "cell.csv") for _ in range(2)], axis=0)
        for path in (folder / "bundle", model_folder)
    )
    table(
        [name, "int8", "fp32", "eager torch"],
        [
            ["network, one cell, ms", *(1000 * own for own in one_s)],
            ["network, 96 cells, ms", *(1000 * own for own in pack_s)],
            ["whole estimate, ms", 1000 * whole_s[0], "", 1000 * whole_s[1]],
            ["first estimate, s", first_s, "", torch_s],
            ["first estimate, MB", first_mb, "", torch_mb],
        ],
    )
    at_most("96 cells: int8's time over fp32's", pack_s[0] / pack_s[1], floor=1.2, goal=1)
    at_least("the network's speed-up over eager torch", one_s[2] / one_s[0], floor=5)
    at_least("96 cells batched over a loop", loop_s / pack_s[0], floor=5)
    at_most("whole estimate, ms", 1000 * whole_s[0], floor=3.5, goal=1)
    at_most("first estimate: fraction of torch's time", first_s / torch_s, floor=0.5)
    at_most("first estimate: fraction of torch's memory", first_mb / torch_mb, floor=0.4)
    size_kb = sum(file.stat().st_size for file in (folder / "bundle").iterdir()) / 1000
    at_most("bundle, kB", size_kb, floor=300)


def main() -> None:
    torch.set_num_threads(1)
    for name in DEPLOYED:
        with TemporaryDirectory() as folder:
            train(
                FLEET, model := Path(folder, "model"), TrainSettings(0.95, model=name, steps=STEPS)
            )
            compare(name, model, Path(folder))
    network, window = CnnLstmStepper(), np.linspace(1, 0.9, 5)
    batch_s, loop_s = best_times_s(
        lambda: roll_out(network, window, 20, 1000),
        lambda: [roll_out(network, window, 20, 1) for _ in range(1000)],
        rounds=2,
    )
    at_least("1,000 rollouts batched over a loop", loop_s / batch_s, floor=50)
    finish()


if __name__ == "__main__":
    main()
