"""Life error and intervals of the int8 bundle on the four fleets, by five folds of cells.

Within each fold, `train` holds cells out again to calibrate. The design was chosen by scores on
the cells of even rank in life, so those of odd rank are reported on their own too.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from benchmarks.common import DATA, FLEETS, finish, table, target
from edge_rul import TrainSettings, read_cells
from edge_rul.evaluation import evaluate as scoring
from edge_rul.evaluation.scores import Forecast, score
from edge_rul.models.loading import from_bundle, from_model
from edge_rul.training.exporting import make_bundle
from edge_rul.training.starter import CAMPAIGNS
from edge_rul.training.train import train_cells

MODELS = ("cnn-lstm-attention", "dae-lstm")
FOLDS = 5


def run_fold(fleet: str, fold: int) -> tuple[list[Forecast], set[str], dict[str, list[float]]]:
    eol_ah = CAMPAIGNS[fleet].eol_ah
    cells = read_cells(DATA / CAMPAIGNS[fleet].file)
    cells.sort(key=lambda c: (c.history.life_cycles(eol_ah) or len(c.history), c.name))
    training = [cell for rank, cell in enumerate(cells) if rank % FOLDS != fold]
    cuts = scoring.moments([cell.history for cell in cells[fold::FOLDS]], eol_ah)
    bare = [scoring.Moment(replace(c.known, channels={}), c.share, c.true_cycles) for c in cuts]
    forecasts: list[Forecast] = []
    facts: dict[str, list[float]] = {"shift": [], "size": [], "train_s": []}
    for name in MODELS:
        start_s = time.process_time()
        model = train_cells(training, TrainSettings(eol_ah=eol_ah, model=name))
        facts["train_s"].append(time.process_time() - start_s)
        bundle = make_bundle(model)
        int8 = from_bundle(bundle)
        description = int8.description
        own = list(scoring.model_forecasts(int8, cuts, method=name))
        exact = scoring.model_forecasts(from_model(model), cuts)
        facts["shift"] += [
            abs(a.life_cycles / b.life_cycles - 1) for a, b in zip(own, exact, strict=True)
        ]
        facts["size"].append(len(bundle.graph) / len(make_bundle(model, "fp32").graph))
        forecasts += [*own, *scoring.model_forecasts(int8, bare, method=f"{name}, capacity only")]
    histories = [cell.history for cell in training]
    forecasts += scoring.tree_forecasts(histories, cuts, eol_ah, description.inputs.channels)
    forecasts += scoring.tree_forecasts(histories, cuts, eol_ah, (), "extra trees, capacity only")
    forecasts += scoring.fit_forecasts(cuts, eol_ah, description.inputs.typical_life_cycles)
    return forecasts, {cell.name for cell in cells[1::2]}, facts


def _scores(by_fleet: dict[str, list[Forecast]]) -> dict[str, list[dict[str, Any]]]:
    rows = [score(forecasts) for forecasts in by_fleet.values()]
    return {same[0]["method"]: list(same) for same in zip(*rows, strict=True)}


def _row(label: str, rows: list[dict[str, Any]], key: str, scale: float = 1) -> list[Any]:
    values = [scale * row[key] for row in rows]
    return [label, *values, float(np.mean(values))]


def main() -> None:
    tasks = list(product(FLEETS, range(FOLDS)))
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(run_fold, *zip(*tasks, strict=True)))
    by_fleet: dict[str, list[Forecast]] = {fleet: [] for fleet in FLEETS}
    for (fleet, _), result in zip(tasks, results, strict=True):
        by_fleet[fleet] += result[0]
    odd = {name for result in results for name in result[1]}
    scores = _scores(by_fleet)
    unseen = _scores({k: [f for f in v if f.cell in odd] for k, v in by_fleet.items()})
    error = "life_error_percent"
    errors = {
        method: [*_row(method, rows, error), _row("", unseen[method], error)[-1]]
        for method, rows in scores.items()
    }
    table(["life error, %", *FLEETS, "mean", "mean, odd ranks"], errors.values())
    for method in (m for m in scores if m.startswith(MODELS)):
        rows = scores[method]
        stages = [
            _row(f"covers, {s}", [r["stages"][s] for r in rows], "coverage", 100)
            for s in rows[0]["stages"]
        ]
        covers, width = _row("covers", rows, "coverage", 100), _row("width", rows, "width_percent")
        flagged = _row(
            "flagged", [{"share": r["flagged"] / r["forecasts"]} for r in rows], "share", 100
        )
        odd_rows = [
            _row(f"{label}, odd ranks", unseen[method], key, scale)
            for label, key, scale in (("covers", "coverage", 100), ("width", "width_percent", 1))
        ]
        table([f"{method}, %", *FLEETS, "mean"], [covers, *stages, width, flagged, *odd_rows])
        if method in MODELS:
            target("life error, %", errors[method][-2], high=min(7.4, errors[scoring.TREES][-2]))
            target("coverage, %", covers[-1], 85, 97)
            target(
                "coverage in the worst fleet or third, %",
                min(*covers[1:], *(s[-1] for s in stages)),
                80,
            )
            target("width, % of life", width[-1], high=40)
    facts = {key: [v for result in results for v in result[2][key]] for key in results[0][2]}
    target("int8's mean shift of life, %", 100 * float(np.mean(facts["shift"])), high=1)
    target("int8's size over fp32's", max(facts["size"]), high=0.4)
    target("longest training, s of one core", max(facts["train_s"]), high=300)
    finish()


if __name__ == "__main__":
    main()
