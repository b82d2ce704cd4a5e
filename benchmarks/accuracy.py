"""Life error and intervals of the int8 bundle in every view, by five folds of cells.

`python -m benchmarks.accuracy [ARCHITECTURE]`. Within each fold, `train` holds cells out again to
calibrate. The design was chosen by scores on the fleets' cells of even rank in life, so those of
odd rank are reported on their own too.
"""

import csv
import gzip
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import product

import numpy as np

from benchmarks.common import DATA, FLEETS, at_least, at_most, finish, table
from edge_rul import TrainSettings, read_cells
from edge_rul.evaluation.scores import MODEL, Forecast, score
from edge_rul.evaluation.trial import LINE, POWER_LAW, TREES, Trial
from edge_rul.history import Start
from edge_rul.models.architectures import DEFAULT
from edge_rul.models.loading import from_bundle
from edge_rul.training.campaigns import CAMPAIGNS
from edge_rul.training.exporting import make_bundle
from edge_rul.training.train import train_cells
from edge_rul.training.views import FULL, REPORTED

FOLDS, CHECKUPS = 5, "isu_ilcc"
VIEWS = list(REPORTED)[:5]
FoldResult = tuple[dict[str, list[Forecast]], set[str]]  # by view, and the cells of odd rank


def run_fold(name: str, fold: int, model: str) -> FoldResult:
    campaign = CAMPAIGNS[name]
    eol_ah, cells = campaign.eol_ah, read_cells(DATA / campaign.file)
    cells.sort(key=lambda c: (c.history.life(eol_ah) or len(c.history), c.name))
    folds = {cell.name: rank % FOLDS for rank, cell in enumerate(cells)}
    settings = TrainSettings(eol_ah=eol_ah, model=model)
    if name == CHECKUPS:  # cells that were aged alike stay together
        with gzip.open(DATA / campaign.file, "rt") as text:
            folds = {row["cell"]: int(row["group"]) % FOLDS for row in csv.DictReader(text)}
        settings = TrainSettings(eol=campaign.eol, model=model)
    training = [cell for cell in cells if folds[cell.name] != fold]
    int8 = from_bundle(make_bundle(train_cells(training, settings)))
    known = [replace(cell.history, start=Start()) for cell in training]
    tested = [replace(c.history, start=Start()) for c in cells if folds[c.name] == fold]
    inputs, found = int8.description.inputs, {}
    for view in [FULL] if name == CHECKUPS else VIEWS:
        trial = Trial(eol_ah, int8.description.reference_ah, inputs.typical_life_cycles, view)
        moments = trial.moments(tested)
        found[view] = [
            *trial.by_model(int8, moments),
            *trial.by_trees(known, moments, inputs.channels),
            *trial.by_fits(moments, all_fits=False),
        ]
    return found, {cell.name for cell in cells[1::2]}


def _figure(sets: list[list[Forecast]], method: str, key: str = "life_error_percent") -> float:
    values = [row[key] for own in sets for row in score(own) if row["method"] == method]
    return float(np.mean(values)) if values else np.nan


def _usual_error(sets: list[list[Forecast]], method: str) -> float:
    """Without the tenth of each fleet's cells on which this method does worst.

    A few very short lives carry much of the mean, and another sample of cells may have none.
    """
    means = []
    for forecasts in sets:
        by_cell = defaultdict(list)
        for own in (f for f in forecasts if f.method == method):
            by_cell[own.cell].append(abs(own.life_cycles / own.true_cycles - 1))
        errors = np.sort([np.mean(own) for own in by_cell.values()])
        means.append(100 * errors[: int(0.9 * len(errors))].mean())
    return float(np.mean(means))


def report(names: list[str], results: list[FoldResult], model: str) -> None:
    found: defaultdict[tuple[str, str], list[Forecast]] = defaultdict(list)
    for name, (views, _) in zip(names, results, strict=True):
        for view, forecasts in views.items():
            found[name, view] += forecasts
    odd = {cell for _, cells in results for cell in cells}
    groups = {view: [found[fleet, view] for fleet in FLEETS] for view in VIEWS}
    unseen = {
        f"{view}, odd ranks": [[f for f in own if f.cell in odd] for own in sets]
        for view, sets in groups.items()
    }
    groups[CHECKUPS] = [found[CHECKUPS, FULL]]
    rows = {
        label: [
            *(_figure(sets, method) for method in (MODEL, TREES, POWER_LAW, LINE)),
            100 * _figure(sets, MODEL, "coverage"),
            _figure(sets, MODEL, "width_percent"),
            _figure(sets, MODEL, "movement_percent"),
            *(_usual_error(sets, method) for method in (MODEL, TREES)),
        ]
        for label, sets in (groups | unseen).items()
    }
    header = [
        "%",
        model,
        TREES,
        POWER_LAW,
        LINE,
        "covers",
        "width",
        "moves",
        "usual",
        "trees, usual",
    ]
    table(header, ([label, *row] for label, row in rows.items()))
    table(["%", *FLEETS], ([v, *(_figure([own], MODEL) for own in groups[v])] for v in VIEWS))
    at_most("full histories, life error, %", rows[FULL][0], floor=8.4, goal=7.9)
    at_most("check-ups, life error, %", rows[CHECKUPS][0], floor=16.0, goal=15.5)
    for label in list(groups)[1:]:
        at_most(f"{label}, error over the trees'", rows[label][0] / rows[label][1], floor=1)
        at_least(f"{label}, coverage, %", rows[label][4], floor=85, goal=90)


def main(model: str = DEFAULT) -> None:
    tasks = list(product([*FLEETS, CHECKUPS], range(FOLDS), [model]))
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(run_fold, *zip(*tasks, strict=True)))
    report([name for name, *_ in tasks], results, model)
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
