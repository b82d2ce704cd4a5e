"""The learning curve: int8 bundles from a few cells of a campaign.

`python -m benchmarks.few_cells [PLOT]`. The methods differ only in the networks' weight against the
ageing law's, so each draw is trained once.
"""

import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from benchmarks.common import at_least, at_most, finish, table
from benchmarks.split import settings_for, split
from edge_rul.evaluation.scores import score
from edge_rul.evaluation.trial import MEDIAN, TREES, Trial
from edge_rul.health.cells import Cell
from edge_rul.models.loading import from_bundle
from edge_rul.progress import silent
from edge_rul.report import plots
from edge_rul.training.exporting import make_bundle
from edge_rul.training.life import train_life

NAMES = ("hust", "mit", "isu_ilcc", "stroebl", "xjtu", "tju_nca", "kit", "michigan_formation")
DRAWS = {2: 2, 3: 2, 4: 2, 8: 1}
ALONE, DEFAULT, LAW = "--from none", "default", "the ageing law alone"
Draws = dict[tuple[str, int, str], list[list[float]]]  # by method, count of cells and campaign


def one_draw(name: str, count: int, draw: int) -> dict[str, list[float]]:
    """For each method its life error and, if it has an interval, the coverage and width."""
    settings, (pool, scored) = settings_for(name), split(name)
    eol_ah = settings.threshold_ah
    finished = [history for history in pool if history.life(eol_ah)]
    order = np.random.default_rng([16, count, draw]).permutation(len(finished))
    known = [finished[index] for index in order[:count]]
    typical = float(np.median([life for history in known if (life := history.life(eol_ah))]))
    trial = Trial(eol_ah, settings.rated_ah or 1.0, typical)
    moments = trial.moments(scored)
    forecasts = [f for f in trial.by_fits(moments, all_fits=False) if f.method == MEDIAN]
    model = from_bundle(make_bundle(train_life([Cell(h) for h in known], settings, silent)))
    facts = model.description
    for label, weight in ((DEFAULT, facts.network_weight), (ALONE, 1.0), (LAW, 0.0)):
        model.description = replace(facts, network_weight=weight)
        forecasts += trial.by_model(model, moments, method=label)
    forecasts += trial.by_trees(known, moments, facts.inputs.channels)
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
    for method, style in ((MEDIAN, ":"), (TREES, "--"), (ALONE, "-."), (DEFAULT, "-")):
        colour = plots.BLUE if method in (ALONE, DEFAULT) else plots.GREY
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
        rows.append([label, *(by_campaign(DEFAULT, c, figure).mean() for c in DRAWS)])
    table(["%", *map(str, DRAWS)], rows)
    behind = {count: by_campaign(DEFAULT, count) - by_campaign(ALONE, count) for count in DRAWS}
    table([f"points behind {ALONE}", *NAMES], ([c, *own.round(1)] for c, own in behind.items()))
    table(["three cells, %", *NAMES], [["covers", *by_campaign(DEFAULT, 3, 1)]])
    if plot:
        draw_curve(errors, plot)
    for count, own in behind.items():
        label = f"{count} cells, points behind {ALONE}"
        at_most(f"{label}, on average", own.mean(), floor=0.3, goal=0)
        at_most(f"{label}, at worst", own.max(), floor=2.5, goal=1)
    behind_median = {c: by_campaign(DEFAULT, c) - by_campaign(MEDIAN, c) for c in (3, 4)}
    at_most("3 cells, points behind the median, on average", behind_median[3].mean(), floor=0)
    at_most("4 cells, points behind the median, at worst", behind_median[4].max(), floor=1)
    at_least("3 cells, coverage, %", by_campaign(DEFAULT, 3, 1).mean(), floor=80, goal=90)


def main(plot: str | None = None) -> None:
    tasks = [(n, c, draw) for c, draws in DRAWS.items() for n in NAMES for draw in range(draws)]
    draws: Draws = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        results = pool.map(one_draw, *zip(*tasks, strict=True))
        for (name, count, _), result in zip(tasks, results, strict=True):
            for method, figures in result.items():
                draws[method, count, name].append(figures)
    report(draws, plot)
    finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
