"""A bundle against the same model in eager torch, and the batched Monte Carlo rollout."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from benchmarks.common import DATA, best_times_s, finish, run_python, table, target
from edge_rul import TrainSettings, export_model, read_cells, train
from edge_rul.files.csv_output import write_csv
from edge_rul.models.loading import from_bundle, from_model
from edge_rul.models.store import load_model
from edge_rul.papers.rollout import roll_out
from edge_rul.papers.steppers import CnnLstmStepper
from export import open_runtime, read_bundle

FIRST_ESTIMATE = "import sys, edge_rul; assert edge_rul.predict(*sys.argv[1:])[0].rul_cycles"


def compare(name: str, folder: Path) -> None:
    fleet = DATA / "fleet/mit.csv.gz"
    train(fleet, folder / "model", TrainSettings(0.95, model=name))
    export_model(folder / "model", folder / "bundle")
    cell = read_cells(fleet)[0]
    write_csv(list(cell.cycles())[:500], folder / "cell.csv")
    model, bundle, history = (
        load_model(folder / "model"),
        read_bundle(folder / "bundle"),
        cell.history[:500],
    )
    run, pack = open_runtime(bundle, "onnx").run, model.held_out["inputs"][:96].astype(np.float32)
    ours, theirs = from_bundle(bundle), from_model(model)
    one_s, eager_s, batch_s, loop_s, whole_s, whole_eager_s = best_times_s(
        lambda: run(pack[:1]),
        lambda: model.run(pack[:1]),
        lambda: run(pack),
        lambda: [run(row[None]) for row in pack],
        lambda: ours.estimate(history),
        lambda: theirs.estimate(history),
    )
    starts = [
        np.min(
            [run_python(FIRST_ESTIMATE, folder / kind, folder / "cell.csv") for _ in range(3)],
            axis=0,
        )
        for kind in ("bundle", "model")
    ]
    rows = [
        ["network, µs", one_s * 1e6, eager_s * 1e6],
        ["with encoding and checks, µs", whole_s * 1e6, whole_eager_s * 1e6],
    ]
    table(
        [name, "bundle", "torch"],
        [
            *rows,
            ["first estimate, s", starts[0][0], starts[1][0]],
            ["first estimate, MB", starts[0][1], starts[1][1]],
        ],
    )
    target("the network's speed-up over eager torch", eager_s / one_s, 5)
    target("96 cells batched over a loop", loop_s / batch_s, 3)
    target("first estimate: share of torch's time", starts[0][0] / starts[1][0], high=0.5)
    target("first estimate: share of torch's memory", starts[0][1] / starts[1][1], high=0.5)
    target(
        "bundle, kB", sum(f.stat().st_size for f in (folder / "bundle").iterdir()) / 1000, high=500
    )


def main() -> None:
    torch.set_num_threads(1)
    for name in ("cnn-lstm-attention", "dae-lstm"):
        with TemporaryDirectory() as folder:
            compare(name, Path(folder))
    network, window = CnnLstmStepper(), np.linspace(1, 0.9, 5)
    batch_s, loop_s = best_times_s(
        lambda: roll_out(network, window, 20, 1000),
        lambda: [roll_out(network, window, 20, 1) for _ in range(1000)],
        rounds=2,
    )
    target("1,000 rollouts batched over a loop", loop_s / batch_s, 50)
    finish()


if __name__ == "__main__":
    main()
