"""The int8 starter on whole campaigns that it was neither trained nor calibrated on."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from edge_rul.evaluation.scores import MODEL, score
from edge_rul.evaluation.trial import CONSTANT_FADE, LINE, POWER_LAW, Trial
from edge_rul.models.loading import from_bundle
from edge_rul.models.store import Model
from edge_rul.training.campaigns import CAMPAIGNS, SIMULATED
from edge_rul.training.exporting import make_bundle
from edge_rul.training.starter import train_starter

# Campaigns of one laboratory or one type of cell leave together. The last never train.
FOLDS = (
    ("hust", "mit", "uconn", "stroebl"),
    ("xjtu", "kit", "naumann_cycle", "naumann_calendar", "schimpe", SIMULATED),
    ("tju_nca", "isu_ilcc", "michigan_expansion", "michigan_formation", "calce", "nasa"),
)
_LEAST_CELLS = 4


@cache
def trained_starter(without: tuple[str, ...]) -> Model:
    return train_starter(DATA, without)


@cache
def starter_without(campaigns: tuple[str, ...]) -> Any:
    return from_bundle(make_bundle(trained_starter(campaigns)))


def judge(without: tuple[str, ...]) -> dict[str, list[float]]:
    starter, rows = starter_without(without), {}
    for name in without:
        campaign, typical = CAMPAIGNS[name], starter.description.inputs.typical_life_cycles
        trial = Trial(campaign.eol, 1.0, typical)
        moments = trial.moments(campaign.histories(DATA))
        if len({moment.seen.cell for moment in moments}) < _LEAST_CELLS:
            continue
        forecasts = [
            *trial.by_model(starter.with_eol(campaign.eol), moments, 1.0),
            *trial.by_fits(moments, all_fits=False),
        ]
        scores = score(forecasts)
        ours, errors = scores[0], {row["method"]: row["life_error_percent"] for row in scores}
        rows[name] = [
            ours["cells"],
            *(errors.get(method, np.nan) for method in (MODEL, LINE, POWER_LAW, CONSTANT_FADE)),
            100 * ours["coverage"],
            ours["width_percent"],
            ours["movement_percent"],
        ]
    return rows


def main() -> None:
    with ProcessPoolExecutor() as pool:
        rows = {name: row for found in pool.map(judge, FOLDS) for name, row in found.items()}
    _, error, line, power_law, _, covers, width, _ = means = np.mean(list(rows.values()), axis=0)
    header = ["%", "cells", "starter", LINE, POWER_LAW, CONSTANT_FADE, "covers", "width", "moves"]
    table(header, [*([name, *row] for name, row in rows.items()), ["mean", "", *means[1:]]])
    at_most("life error, %", error, floor=min(37, line, power_law))
    at_least("coverage, %", covers, floor=80)
    worst = min(row[5] for row in rows.values())
    at_least("coverage in the worst campaign, %", worst, floor=54, goal=65)
    at_most("width, % of life", width, floor=170, goal=110)
    finish()


if __name__ == "__main__":
    main()
