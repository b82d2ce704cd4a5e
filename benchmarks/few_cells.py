"""The learning curve: int8 bundles from a few cells of a campaign that the base never saw.

`python -m benchmarks.few_cells [PLOT]`.
"""

import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import DATA, finish, table, target
from benchmarks.split import settings_for, split
from edge_rul.evaluation.scores import score
from edge_rul.evaluation.trial import MEDIAN, TREES, Trial
from edge_rul.health.cells import Cell
from edge_rul.models.loading import from_bundle
from edge_rul.progress import silent
from edge_rul.report import plots
from edge_rul.training.base import train_base
from edge_rul.training.borrowing import Base
from edge_rul.training.exporting import make_bundle
from edge_rul.training.life import train_life
from edge_rul.training.settings import ANEW, AUGMENTATIONS

# One base is trained without each. Campaigns of one type of cell leave together.
FOLDS = (("hust", "mit", "isu_ilcc", "stroebl"), ("xjtu", "tju_nca", "kit"))
NAMES = [name for fold in FOLDS for name in fold]
ALL = 999
DRAWS = {2: 3, 3: 3, 4: 3, 8: 2, 16: 2, ALL: 1}
ALONE, BORROWING = "--from none", "--from starter"
_AIDED_CELLS = 4  # the papers' aids triple the time, so they run at this count only


def write_base(without: tuple[str, ...], path: Path) -> None:
    train_base(DATA, without).write(path)


def one_draw(name: str, count: int, draw: int, base: Path) -> dict[str, list[float]]:
    """For each method its life error and, if it has an interval, the coverage and width."""
    settings, (pool, scored) = settings_for(name), split(name)
    eol_ah = settings.threshold_ah
    finished = [history for history in pool if history.life(eol_ah)]
    order = np.random.default_rng([16, count, draw]).permutation(len(finished))
    known = pool if count == ALL else [finished[index] for index in order[:count]]
    typical = float(np.median([life for history in known if (life := history.life(eol_ah))]))
    trial = Trial(eol_ah, settings.rated_ah or 1.0, typical)
    moments = trial.moments(scored)
    recipes = {BORROWING: replace(settings, start_from="starter")}
    if count > 2:
        recipes[ALONE] = replace(settings, start_from=ANEW)
    if count == _AIDED_CELLS:
        recipes |= {
            f"{ALONE} --augment {a}": replace(recipes[ALONE], augment=a) for a in AUGMENTATIONS
        }
    forecasts = [f for f in trial.by_fits(moments, all_fits=False) if f.method == MEDIAN]
    for label, own in recipes.items():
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
    axis.set_xticks(range(len(DRAWS)), [*map(str, list(DRAWS)[:-1]), "all"])
    axis.set(xlabel="cells aged", ylabel="life error, %", ylim=(0, None))
    axis.legend(frameon=False)
    plots.save(figure, path)


def main(plot: str | None = None) -> None:
    tasks = [(n, c, draw) for c, draws in DRAWS.items() for n in NAMES for draw in range(draws)]
    with TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        paths = [Path(folder, fold[0]) for fold in FOLDS]
        list(pool.map(write_base, FOLDS, paths))
        bases = {name: path for fold, path in zip(FOLDS, paths, strict=True) for name in fold}
        jobs = [pool.submit(one_draw, *task, bases[task[0]]) for task in tasks]
        draws = defaultdict(list)
        for (name, count, _), job in zip(tasks, jobs, strict=True):
            for method, figures in job.result().items():
                draws[method, count, name].append(figures)

    def by_campaign(method: str, count: int, figure: int = 0) -> np.ndarray:
        own = (draws.get((method, count, name), [[np.nan] * 3]) for name in NAMES)
        return np.array([np.mean(rows, axis=0)[figure] for rows in own])

    methods = list(dict.fromkeys(method for method, *_ in draws))
    errors = {m: [float(by_campaign(m, count).mean()) for count in DRAWS] for m in methods}
    rows = [[method, *values] for method, values in errors.items()]
    for method in (BORROWING, ALONE):
        for figure, label in ((1, "covers"), (2, "width")):
            rows.append(
                [f"{method}, {label}", *(by_campaign(method, c, figure).mean() for c in DRAWS)]
            )
    table(["%", *map(str, list(DRAWS)[:-1]), "all"], rows)
    table(["four cells, %", *NAMES], ([method, *by_campaign(method, 4)] for method in methods))
    table(["three cells, %", *NAMES], [["covers", *by_campaign(BORROWING, 3, 1)]])
    if plot:
        draw_curve(errors, plot)
    for rival in (ALONE, MEDIAN):
        behind = by_campaign(BORROWING, 4) - by_campaign(rival, 4)
        target(f"four cells, points behind {rival}, on average", behind.mean(), high=0)
        target(f"four cells, points behind {rival}, at worst", behind.max(), high=1)
    behind = by_campaign(BORROWING, 3) - by_campaign(MEDIAN, 3)
    target("three cells, points behind the median", behind.mean(), high=0)
    target("three cells, coverage, %", by_campaign(BORROWING, 3, 1).mean(), 80)
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
