"""The learning curve: int8 bundles from a few cells of a campaign that the base never saw.

`python -m benchmarks.few_cells [PLOT]`. The rule for the base's weight was chosen on other draws
from these campaigns.
"""

import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from edge_rul.training.base import train_base
from edge_rul.training.borrowing import Base

from benchmarks.common import DATA, finish, table, target
from benchmarks.split import settings_for, split
from edge_rul.evaluation.scores import score
from edge_rul.evaluation.trial import MEDIAN, TREES, Trial
from edge_rul.health.cells import Cell
from edge_rul.models.loading import from_bundle
from edge_rul.progress import silent
from edge_rul.report import plots
from edge_rul.training.exporting import make_bundle
from edge_rul.training.life import train_life
from edge_rul.training.settings import ANEW

# One base is trained without each. Campaigns of one type of cell leave together.
FOLDS = (("hust", "mit", "isu_ilcc", "stroebl"), ("xjtu", "tju_nca", "kit", "michigan_formation"))
NAMES = [name for fold in FOLDS for name in fold]
DRAWS = {2: 2, 3: 2, 4: 2, 8: 1}
ALONE, BORROWING = "--from none", "default"
Draws = dict[tuple[str, int, str], list[list[float]]]  # by method, count of cells and campaign


def write_base(without: tuple[str, ...], path: Path) -> None:
    train_base(DATA, without).write(path)


def one_draw(name: str, count: int, draw: int, base: Path) -> dict[str, list[float]]:
    """For each method its life error and, if it has an interval, the coverage and width."""
    settings, (pool, scored) = settings_for(name), split(name)
    eol_ah = settings.threshold_ah
    finished = [history for history in pool if history.life(eol_ah)]
    order = np.random.default_rng([16, count, draw]).permutation(len(finished))
    known = [finished[index] for index in order[:count]]
    typical = float(np.median([life for history in known if (life := history.life(eol_ah))]))
    trial = Trial(eol_ah, settings.rated_ah or 1.0, typical)
    moments = trial.moments(scored)
    recipes = {BORROWING: settings, ALONE: replace(settings, start_from=ANEW)}
    forecasts = [f for f in trial.by_fits(moments, all_fits=False) if f.method == MEDIAN]
    for label, own in recipes.items():
        # `--from none` refuses two cells, as they cannot calibrate an interval.
        with patch("edge_rul.training.life.MIN_CELLS", 2):
            model = train_life([Cell(h) for h in known], own, silent, base=Base.read(base))
        forecasts += trial.by_model(from_bundle(make_bundle(model)), moments, method=label)
    forecasts += trial.by_trees(known, moments, model.description["inputs"]["channels"])
    return {
        row["method"]: [
            row["life_error_percent"],
            100 * (row["coverage"] or 0),
            row["width_percent"] or 0,
        ]
        for row in score(forecasts)
    }


def draw_curve(errors: dict[str, list[float]], path: str) -> None:
    figure, (axis,) = plots.new_figure(1, 1, (6.0, 3.6))
    for method, style in ((MEDIAN, ":"), (TREES, "--"), (ALONE, "-."), (BORROWING, "-")):
        colour = plots.BLUE if method in (ALONE, BORROWING) else plots.GREY
        axis.plot(errors[method], style, color=colour, marker="o", ms=3, label=method)
    axis.set_xticks(range(len(DRAWS)), list(map(str, DRAWS)))
    axis.set(xlabel="cells aged", ylabel="life error, %", ylim=(0, None))
    axis.legend(frameon=False)
    plots.save(figure, path)


def report(draws: Draws, plot: str | None = None) -> None:
    def by_campaign(method: str, count: int, figure: int = 0) -> np.ndarray:
        return np.array([np.mean(draws[method, count, name], axis=0)[figure] for name in NAMES])

    methods = list(dict.fromkeys(method for method, *_ in draws))
    errors = {m: [float(by_campaign(m, count).mean()) for count in DRAWS] for m in methods}
    rows = [[method, *values] for method, values in errors.items()]
    for figure, label in ((1, "its interval covers"), (2, "its width")):
        rows.append([label, *(by_campaign(BORROWING, c, figure).mean() for c in DRAWS)])
    table(["%", *map(str, DRAWS)], rows)
    behind = {count: by_campaign(BORROWING, count) - by_campaign(ALONE, count) for count in DRAWS}
    table([f"points behind {ALONE}", *NAMES], ([c, *own.round(1)] for c, own in behind.items()))
    table(["three cells, %", *NAMES], [["covers", *by_campaign(BORROWING, 3, 1)]])
    if plot:
        draw_curve(errors, plot)
    for count, own in behind.items():
        target(f"{count} cells, points behind {ALONE}, on average", own.mean(), high=0)
        target(f"{count} cells, points behind {ALONE}, at worst", own.max(), high=1)
    behind_median = {c: by_campaign(BORROWING, c) - by_campaign(MEDIAN, c) for c in (3, 4)}
    target("3 cells, points behind the median, on average", behind_median[3].mean(), high=0)
    target("4 cells, points behind the median, at worst", behind_median[4].max(), high=1)
    target("3 cells, coverage, %", by_campaign(BORROWING, 3, 1).mean(), 80)


def main(plot: str | None = None) -> None:
    tasks = [(n, c, draw) for c, draws in DRAWS.items() for n in NAMES for draw in range(draws)]
    with TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        paths = [Path(folder, fold[0]) for fold in FOLDS]
        list(pool.map(write_base, FOLDS, paths))
        bases = {name: path for fold, path in zip(FOLDS, paths, strict=True) for name in fold}
        jobs = [pool.submit(one_draw, *task, bases[task[0]]) for task in tasks]
        draws: Draws = defaultdict(list)
        for (name, count, _), job in zip(tasks, jobs, strict=True):
            for method, figures in job.result().items():
                draws[method, count, name].append(figures)
    report(draws, plot)
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
