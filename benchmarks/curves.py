"""What curves add to int8 bundles with default settings, beside ridge and trees on curves.

    python -m benchmarks.curves [severson] [lsd] [tju_nca] [capacity] [speed] [memory]

Severson's cells keep the paper's split, and are forecast at cycle 100. The other campaigns are
cross-validated in three folds, and forecast at 10, 20 … 90% of each life.
"""

import sys
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy.stats import siegelslopes

from benchmarks.common import DATA, at_least, at_most, best_times_s, finish, run_python, table
from edge_rul import SimulatedPack, TrainSettings, export_model, read_cells, train
from edge_rul.curve_store import is_kept
from edge_rul.curves import CHARGE, NO_CURVE, Curves
from edge_rul.evaluation.curve_baselines import CURVE_RIDGE, CURVE_TREES, by_curve_baselines
from edge_rul.evaluation.scores import Forecast, score
from edge_rul.evaluation.trial import Moment, Trial
from edge_rul.health.cells import Cell
from edge_rul.health.measurements.partial_charge import GRID_V, PartialChargeModel
from edge_rul.history import History
from edge_rul.models.architectures import DEFAULT, DEPLOYED
from edge_rul.models.curve_encoders import CONTEXT_WIDTH, CnnLstmAttention
from edge_rul.models.loading import from_bundle, from_model
from edge_rul.models.store import Model
from edge_rul.simulate.pack import write_fleet
from edge_rul.training.curve_sensor import DEVICE, LABORATORY, CurveSensor
from edge_rul.training.exporting import make_bundle
from edge_rul.training.life import charges_with_capacity
from edge_rul.training.train import train_cells
from edge_rul.training.views import View

EOL_AH = {"severson": 0.88, "lsd": 1.44, "tju_nca": 2.8}
FOLDS = 3
CAPACITY, NO_READER = "capacity alone", "no curve encoder"
METHODS = (CAPACITY, CURVE_RIDGE, CURVE_TREES, NO_READER, *DEPLOYED)
WHOLE, LIVE, WINDOW, BENCH, BENCH_WINDOW = VIEWS = (
    "whole curves",
    "a live pack's curves and capacities",
    "a device's window",
    "five cycles, age unknown",
    "the same in a device's window",
)
# The files, the rating in Ah, and the lowest voltage of each 200 mV window. The second-life cells
# of lsd state no rating, so their median first capacity stands for it.
WINDOWS = {
    "lsd": (["curves/lsd.parquet"], 1.92, (3.81, 3.89)),
    "tju_nca": (["curves/tju_nca.parquet"], 3.5, (3.7, 3.8, 3.9)),
    "CALCE": ([f"calce/samples/CS2_{n}.csv.gz" for n in (35, 36, 37, 38)], 1.1, (3.8, 3.9)),
}
SERIES_CELLS = 96
_SENSORS = {
    LIVE: replace(DEVICE, window_v=None, trimmed=0.03),
    WINDOW: DEVICE,
    BENCH_WINDOW: DEVICE,
}
_COUNTED = View(noise=0.002, drift=0.006)
# 127 cycles of 96 simulated cells, by when a state keeps about its most curves. Without curves
# in the model, the recorder is off too, so that its memory counts as theirs.
_MONITOR = """
import itertools, sys, tempfile
import edge_rul
from edge_rul.features.curve_recorder import CurveRecorder
from edge_rul.monitor.feeds import Feed

class Pack(Feed):
    is_replay = False
    cycles = itertools.islice(edge_rul.SimulatedPack(0, 96, life_cycles=400).cycles(), 127)

    def read(self):
        samples = next(self.cycles, None)
        self.finished = samples is None
        return samples

model = edge_rul.load(sys.argv[1])
if not model.curve_voltages_v:
    CurveRecorder.add = lambda *_: None
with tempfile.TemporaryDirectory() as state, edge_rul.Monitor(model, Pack(), state) as monitor:
    note = monitor.run().curves
assert not model.curve_voltages_v or note.startswith("charge"), note
"""
_LESSONS = np.linspace(0.03, 0.99, 40)


def histories(name: str) -> list[History]:
    return [cell.history.measured() for cell in read_cells(DATA / f"curves/{name}.parquet")]


def _outside(cells: Sequence[Any], fold: int) -> list[Any]:
    return [cell for number, cell in enumerate(cells) if number % FOLDS != fold]


def folds(name: str) -> Iterator[tuple[list[History], list[History]]]:
    if name == "severson":
        yield histories("severson_train"), histories("severson_test")
        return
    cells = histories(name)
    for fold in range(FOLDS):
        yield _outside(cells, fold), cells[fold::FOLDS]


def _generator(history: History, seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(history.cell.encode())])


def through_device(history: History, sensor: CurveSensor, seed: int) -> History:
    rng = _generator(history, seed)
    return replace(history, curves={d: sensor.read(c, rng) for d, c in history.curves.items()})


def as_monitored(seen: History, seed: int) -> History:
    """With a BMS's errors in its capacities, and only the curves that a state keeps."""
    seen = _COUNTED.read(seen, 1.0, seen.capacity_ah[0], _generator(seen, seed))
    (curves,) = seen.curves.values()
    rows, kept = curves.rows, np.zeros(len(seen), bool)
    kept[rows] = [is_kept(number, len(rows) - 1) for number in range(len(rows))]
    return seen.with_curves_at(kept)


def moments(name: str, cells: Sequence[History], view: str, teach: bool = False) -> list[Moment]:
    """With `teach`, many more of them, for the baselines to learn from."""
    if sensor := _SENSORS.get(view):
        cells = [
            through_device(c, sensor, seed) for c in cells for seed in range(3 if teach else 1)
        ]
    shares = np.ones(1) if name == "severson" else _LESSONS if teach else np.arange(1, 10) / 10
    found = Trial(EOL_AH[name], 1.0, 1.0).moments(cells, shares)
    if view == LIVE:
        return [replace(m, seen=as_monitored(m.seen, seed)) for seed, m in enumerate(found)]
    if view in (BENCH, BENCH_WINDOW):
        return [replace(m, seen=View(ageless=True).recall(m.seen[-5:], 1.0)) for m in found]
    return found


def _nothing_read(self: Any, grid: torch.Tensor, clean: Any = None) -> tuple[torch.Tensor, float]:
    """In place of the encoder. Its weights keep a gradient of zero, which the optimiser needs."""
    unused = sum(weight.sum() for weight in self.parameters()) if self.training else 0
    return 0 * (grid[..., :CONTEXT_WIDTH] + unused) + torch.zeros(self.members, 1, 1), 0.0


def int8_model(name: str, cells: Sequence[History], method: str = DEFAULT) -> Any:
    ablation = patch.object(CnnLstmAttention, "forward", _nothing_read)
    with ablation if method == NO_READER else nullcontext():
        settings = TrainSettings(EOL_AH[name], model=DEFAULT if method == NO_READER else method)
        return from_bundle(make_bundle(train_cells([Cell(cell) for cell in cells], settings)))


def forecasts(
    name: str, trained: Callable[[str, Sequence[History], str], Any] = int8_model
) -> dict[str, list[Forecast]]:
    found, trial = defaultdict(list), Trial(EOL_AH[name], 1.0, 1.0)
    for training, tested in folds(name):
        models = {method: trained(name, training, method) for method in (*DEPLOYED, NO_READER)}
        for view in VIEWS[: 3 if name == "severson" else None]:
            asked = moments(name, tested, view)
            bare = [replace(moment, seen=replace(moment.seen, curves={})) for moment in asked]
            found[view] += trial.by_model(models[DEFAULT], bare, method=CAPACITY)
            found[view] += by_curve_baselines(
                moments(name, training, view, teach=True), asked, trial.eol_ah
            )
            for method, model in models.items():
                found[view] += trial.by_model(model, asked, method=method)
    return found


def life_errors(name: str, found: dict[str, list[Forecast]]) -> dict[str, dict[str, float]]:
    """Prints the table, and returns its errors by view and method."""
    rows = {view: {row["method"]: row for row in score(own)} for view, own in found.items()}
    errors = {v: {m: own[m]["life_error_percent"] for m in METHODS} for v, own in rows.items()}
    table(
        [f"{name}: life error, %", *METHODS, "coverage"],
        ([view, *errors[view].values(), rows[view][DEFAULT]["coverage"]] for view in rows),
    )
    return errors


def check_lives(name: str, found: dict[str, list[Forecast]]) -> float:
    """Returns what the curve encoder gains, in points of life error."""
    errors = life_errors(name, found)
    for method in DEPLOYED:
        label = f"{name}, {method}"
        ratios = {view: own[method] / own[CAPACITY] for view, own in errors.items()}
        if name == "severson":
            misses = [f.life_cycles - f.true_cycles for f in found[WHOLE] if f.method == method]
            at_most(f"{label}: error, %", errors[WHOLE][method], floor=7.5)
            at_most(f"{label}: RMSE, cycles", float(np.sqrt(np.mean(np.square(misses)))), floor=110)
        else:
            floor, goal = (0.9, 0.85) if name == "lsd" else (1, 1)
            at_most(f"{label}: over capacity alone", ratios[WHOLE], floor=floor, goal=goal)
            at_most(f"{label}: the same from five cycles", ratios[BENCH], floor=1, goal=0.9)
        loss = max(own[method] - own[CAPACITY] for view, own in errors.items() if view in _SENSORS)
        at_most(f"{label}: points lost with a device's sensors", loss, floor=1.2, goal=0.5)
        best = min(errors[WHOLE][CURVE_RIDGE], errors[WHOLE][CURVE_TREES])
        at_most(f"{label}: over the best baseline", errors[WHOLE][method] / best, floor=1.05)
    return float(np.mean([own[NO_READER] - own[DEFAULT] for own in errors.values()]))


def _window_errors(
    by_cell: Sequence[Any], models: Sequence[PartialChargeModel], rated_ah: float, low_v: float
) -> list[float]:
    """RMSE in points of the rating, by the model and by a line in the window's charge."""
    is_outside = np.abs(GRID_V[:-1] + 0.005 - (low_v + 0.1)) > 0.1
    residuals, line_residuals, count = [], [], 0
    for fold in range(FOLDS):
        taught, asked = (
            [(c, ah) for own in part for c, ah in own if not np.isnan(c.bins_ah[~is_outside]).any()]
            for part in (_outside(by_cell, fold), by_cell[fold::FOLDS])
        )
        model, count = models[fold], count + len(asked)
        line = siegelslopes(
            *np.array([(ah, c.bins_ah[~is_outside].sum()) for c, ah in taught[::10]]).T
        )
        for curve, true_ah in asked:
            seen = replace(curve, bins_ah=np.where(is_outside, np.nan, curve.bins_ah))
            if found := model.estimate_ah(seen, rated_ah):
                residuals.append(found[0] - true_ah)
                line_residuals.append(line[0] * np.nansum(seen.bins_ah) + line[1] - true_ah)
    errors = 100 * np.sqrt(np.mean(np.square([residuals, line_residuals]), 1)) / rated_ah
    return [
        errors[0],
        100 * np.mean(np.abs(residuals)) / rated_ah,
        errors[1],
        100 * len(residuals) / count,
    ]


def check_capacity() -> None:
    floors = iter((2.6, 3.1, 1.5, 2.0, 2.6, 1.1, 3.4))  # in the order of the rows
    rows = []
    for name, (files, rated_ah, lows_v) in WINDOWS.items():
        cells = read_cells([DATA / file for file in files])
        by_cell = [charges_with_capacity(cell, rated_ah) for cell in cells]
        models = [PartialChargeModel.fit(_outside(by_cell, n), rated_ah) for n in range(FOLDS)]
        for low_v in lows_v:
            rows.append([f"{name}, {low_v} V", *_window_errors(by_cell, models, rated_ah, low_v)])
            label = f"capacity from 200 mV, {rows[-1][0]}: RMSE, points"
            at_most(label, rows[-1][1], floor=next(floors), goal=2.5)
    table(
        ["200 mV from", "RMSE, points", "mean error", "RMSE of a line", "charges answered, %"], rows
    )


def check_speed(model: Model) -> None:
    """96 series cells, each with as many curves as a device keeps."""
    history = next(h for h in histories("lsd") if (h.life(EOL_AH["lsd"]) or 0) > 350)[:255]
    edges_v = np.array(model.description["curves"]["training_range"]["edges_v"])
    curves, rng = history.curves[CHARGE], np.random.default_rng(0)
    rows = np.array([row for row in curves.rows if is_kept(row, int(curves.rows[-1]))])
    cells = [LABORATORY.read(curves, rng, edges_v) for _ in range(SERIES_CELLS)]
    of_row = np.full(len(history), NO_CURVE)
    of_row[rows] = np.arange(len(rows))

    def with_cells(own: Sequence[Curves]) -> History:
        charge_ah = np.vstack([c.charge_ah[:, c.of_row[rows]] for c in own]).astype(np.float32)
        return replace(
            history, curves={CHARGE: replace(own[0], charge_ah=charge_ah, of_row=of_row)}
        )

    pack, singles = with_cells(cells), [with_cells([cell]) for cell in cells]
    bundle, eager = from_bundle(make_bundle(model)), from_model(model)
    found = bundle.estimate(pack)
    assert len(set(found.cell_rul_cycles)) > SERIES_CELLS / 2, found
    inputs = model.held_out_curves["inputs"][:SERIES_CELLS]
    batch_s, loop_s, network_s = best_times_s(
        lambda: bundle.estimate(pack),
        lambda: [eager.estimate(single) for single in singles],
        lambda: [model.run(row[None]) for row in inputs],
        rounds=4,
    )
    table(
        ["96 cells, ms", "bundle", "torch, one by one", "torch's network alone"],
        [["a whole estimate", 1e3 * batch_s, 1e3 * loop_s, 1e3 * network_s]],
    )
    at_most("a whole estimate over torch's network alone", batch_s / network_s, floor=0.2)


def check_memory() -> None:
    pack = SimulatedPack(life_cycles=60, series_cells=1)
    with TemporaryDirectory() as folder:
        logs, peaks_mb = write_fleet(folder, 8, pack), []
        for channels in ((), ["curves"]):
            settings = TrainSettings(rated_ah=20, channels=channels, start_from="none", steps=300)
            train(logs, Path(folder, "model"), settings)
            export_model(Path(folder, "model"), Path(folder, "bundle"))
            peaks_mb.append(run_python(_MONITOR, Path(folder, "bundle"))[1])
    print(f"the monitor's peak, without curves and with: {peaks_mb[0]:.1f}, {peaks_mb[1]:.1f} MB")
    at_most("memory that curves add, MB", peaks_mb[1] - peaks_mb[0], floor=10)


def main() -> None:
    torch.set_num_threads(1)
    parts = sys.argv[1:] or [*EOL_AH, "capacity", "speed", "memory"]
    if gains := [check_lives(name, forecasts(name)) for name in EOL_AH if name in parts]:
        at_least("points gained by the curve encoder", float(np.mean(gains)), floor=0.3, goal=1)
    if "capacity" in parts:
        check_capacity()
    if "speed" in parts:
        cells = [Cell(history) for history in histories("lsd")]
        check_speed(train_cells(cells, TrainSettings(EOL_AH["lsd"], steps=100)))
    if "memory" in parts:
        check_memory()
    finish()


if __name__ == "__main__":
    main()
