"""Int8 bundles with default settings, on cells that live otherwise than their training cells.

    python -m benchmarks.shift [conditions] [simulated] [unfinished] [curves] [storage]

The design was chosen with these splits in view. The baseline is a starter that never saw the
campaign. Each model's networks and its ageing law are also scored alone.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from benchmarks.curves import EOL_AH
from benchmarks.curves import histories as curve_histories
from benchmarks.starter import FOLDS, starter_without, trained_starter
from edge_rul import History, TrainSettings, read_cells
from edge_rul.evaluation.curve_baselines import by_curve_baselines
from edge_rul.evaluation.scores import Forecast, score
from edge_rul.evaluation.trial import LESSONS, Moment, Trial
from edge_rul.forecast.outlook import Outlook
from edge_rul.health.cells import Cell
from edge_rul.models.loading import from_bundle, from_model
from edge_rul.training.campaigns import CAMPAIGNS, SIMULATED
from edge_rul.training.exporting import make_bundle
from edge_rul.training.train import train_cells

Cells = list[History]
HEADER = ["cells", "error", "covers", "width", "ok", "networks", "law", "starter"]
_MOST_MOMENTS = 200
_GENTLEST_FRACTION = 0.4


class Split(NamedTuple):
    label: str
    campaign: str
    training: Cells
    tested: Cells
    eol: float


def int8_model(label: str, cells: Cells, settings: TrainSettings) -> Any:
    return from_bundle(make_bundle(train_cells([Cell(cell) for cell in cells], settings)))


@cache
def cells_of(campaign: str) -> Cells:
    return CAMPAIGNS[campaign].histories(DATA)


def _where(campaign: str, use: str, low: float, high: float) -> Cells:
    return [cell for cell in cells_of(campaign) if low <= cell.use[use][-1] <= high]


def _longest_left_out(cells: Cells, eol: float, key: Callable[[History], Any]) -> list[Cells]:
    """What never got to its end counts as the longest."""
    lives: dict[Any, list[float]] = {}
    for cell in cells:
        lives.setdefault(key(cell), []).append(cell.life(eol) or np.inf)
    typical = {name: np.median(own) for name, own in lives.items()}
    limit = np.quantile([v for v in typical.values() if v < np.inf], 1 - _GENTLEST_FRACTION)
    return [[c for c in cells if (typical[key(c)] > limit) == is_long] for is_long in (False, True)]


def condition_splits() -> Iterator[Split]:
    for label, campaign, use, trained, tested, eol in (
        ("deep to shallow cycles", "isu_ilcc", "dod", (0.55, 1), (0, 0.4), 0.8),
        ("fast to slow charges", "isu_ilcc", "charge_c_rate", (1.3, 9), (0, 1), 0.8),
        ("fast to slow charges", "kit", "charge_c_rate", (0.9, 9), (0.1, 0.8), 0.8),
        ("40 to 25 °C", "kit", "temperature_c", (40, 40), (25, 25), 0.8),
        ("fast to slow cycles", "naumann_cycle", "charge_c_rate", (0.9, 9), (0, 0.8), 0.85),
        ("60 to 40 °C", "naumann_calendar", "temperature_c", (60, 60), (40, 40), 0.9),
        ("fast to slow cycles", "michigan_expansion", "charge_c_rate", (1.1, 9), (0, 1), 0.8),
    ):
        sides = (_where(campaign, use, *limits) for limits in (trained, tested))
        yield Split(f"{campaign}, {label}", campaign, next(sides), next(sides), eol)
    for campaign, eol in (("stroebl", 0.9), ("xjtu", 0.84), ("tju_nca", 0.8)):
        training, tested = _longest_left_out(cells_of(campaign), eol, lambda cell: cell.group)
        yield Split(f"{campaign}, to its gentlest conditions", campaign, training, tested, eol)


def _moments(cells: Cells, eol: float, *shares: Any) -> list[Moment]:
    found = Trial(eol, 1.0, 1.0).moments(cells, *shares)
    chosen = np.random.default_rng(0).permutation(len(found))[:_MOST_MOMENTS]
    return [found[index] for index in sorted(chosen)]


def _figures(forecasts: Sequence[Forecast]) -> list[float]:
    (row,) = score(forecasts)
    ok = 100 * np.mean([forecast.status == "ok" for forecast in forecasts])
    return [
        row["cells"],
        row["life_error_percent"],
        100 * row["coverage"],
        row["width_percent"],
        float(ok),
    ]


def _by(model: Any, moments: Sequence[Moment]) -> list[float]:
    return _figures(list(Trial(1.0, 1.0, 1.0).by_model(model, moments)))


def judged(split: Split) -> tuple[Any, list[float]]:
    """The model, and its figures under `HEADER`."""
    model = int8_model(split.label, split.training, TrainSettings(eol=split.eol))
    moments = _moments(split.tested, split.eol)
    row = _by(model, moments)
    for law_weight in (0.0, 1.0):
        with patch.object(Outlook, "law_weight", return_value=law_weight):
            row.append(_by(model, moments)[1])
    starter = starter_without(next(fold for fold in FOLDS if split.campaign in fold))
    return model, [*row, _by(starter.with_eol(split.eol), moments)[1]]


def _table(title: str, header: Sequence[str], rows: dict[str, list[float]]) -> dict[str, Any]:
    """Prints the rows with their mean, and returns the columns by name."""
    columns = np.array(list(rows.values())).T
    means = ["mean", "", *np.nanmean(columns, axis=1)[1:]]
    table([f"{title}, %", *header], [*([label, *row] for label, row in rows.items()), means])
    return dict(zip(header, columns, strict=True))


def conditions() -> None:
    found = _table("conditions", HEADER, {s.label: judged(s)[1] for s in condition_splits()})
    at_most("shallow cycles of isu_ilcc, error, %", found["error"][0], floor=23, goal=25)
    at_most("gentler conditions, error, %", found["error"].mean(), floor=20)
    at_least("gentler conditions, coverage, %", found["covers"].mean(), floor=85, goal=90)
    at_most("gentler conditions, width, %", found["width"].mean(), floor=100)
    at_least("gentler conditions, status ok, %", found["ok"].mean(), floor=95, goal=100)
    behind = (found["error"] - found["starter"]).max()
    at_most("gentler conditions, most points behind the starter", behind, floor=13, goal=3)


def _cooling_miss(model: Any, lives: Cells, eol: float) -> tuple[float, float]:
    """Of packs at 32 °C that have a twin at 18 °C: the gain in life, and the plan's miss of it."""
    by_name, gains, misses = {life.cell: life for life in lives}, [], []
    for warm in (life for life in lives if life.cell.endswith("-32")):
        cool = by_name[warm.cell.removesuffix("32") + "18"]
        if warm.life(eol) and cool.life(eol):
            plans = (model.with_plan({"temperature_c": celsius}) for celsius in (18, 32))
            cooled, as_now = (planned.estimate(warm[:2]).rul_days for planned in plans)
            gains.append(cool.life(eol) / warm.life(eol) - 1)
            misses.append(abs(cooled / as_now - 1 - gains[-1]))
    return 100 * float(np.mean(gains)), 100 * float(np.mean(misses))


def simulated() -> None:
    """These cells have the form of the ageing law, and so flatter it."""
    tests = [cell.history for cell in read_cells(DATA / "checkups/simulated_lab.csv.gz")]
    rows = {}
    for kind in sorted({str(life.group) for life in cells_of(SIMULATED)}):
        lives = [life for life in cells_of(SIMULATED) if life.group == kind]
        own = [cell for cell in tests if kind in cell.cell]
        model, row = judged(Split(kind, SIMULATED, own, lives, 0.8))
        rows[kind] = [*row, *_cooling_miss(model, lives, 0.8)]
    found = _table("simulated", [*HEADER, "14 °C cooler gains", "the plan's miss"], rows)
    at_most("simulated service, error, %", found["error"].mean(), floor=19, goal=17)
    at_most("simulated service, median type's error, %", np.median(found["error"]), floor=9)
    at_least("simulated service, coverage, %", found["covers"].mean(), floor=88, goal=80)
    at_most("simulated service, width, %", found["width"].mean(), floor=80, goal=110)
    at_least("simulated service, status ok, %", found["ok"].min(), floor=98, goal=100)
    miss = np.median(found["the plan's miss"])
    at_most("simulated service, median miss of a plan, points", miss, floor=30, goal=23)


def _cut_off(cell: History, soh: float) -> History:
    under = np.flatnonzero(cell.capacity_ah < soh)
    return cell[: under[0]] if len(under) else cell


def unfinished() -> None:
    """Every training cell is cut off at 90%. A third of the conditions is forecast to 80%."""
    rows = {}
    for campaign in ("isu_ilcc", "kit"):
        tested = sorted({str(cell.group) for cell in cells_of(campaign)})[::3]
        training = [_cut_off(cell, 0.9) for cell in cells_of(campaign) if cell.group not in tested]
        others = [cell for cell in cells_of(campaign) if cell.group in tested]
        # Such a model has the starter's networks, which must not have seen these cells either.
        fold = next(fold for fold in FOLDS if campaign in fold)
        with patch("edge_rul.training.inheriting.load_model", return_value=trained_starter(fold)):
            rows[campaign] = judged(Split(f"{campaign} to 90%", campaign, training, others, 0.8))[1]
    found = _table("cut off at 90%", HEADER, rows)
    behind = (found["error"] - found["starter"]).max()
    at_most("cut off at 90%, most points behind the starter", behind, floor=0, goal=0)
    at_least("cut off at 90%, least coverage, %", found["covers"].min(), floor=72, goal=90)


def curves() -> None:
    """Severson's cells are forecast at cycle 100."""
    rows = {}
    for name, eol_ah in EOL_AH.items():
        is_short = name == "severson"
        files = ("severson_train", "severson_test") if is_short else (name,)
        cells = [cell for file in files for cell in curve_histories(file)]
        training, tested = _longest_left_out(cells, eol_ah, lambda cell: cell.cell)
        model = int8_model(f"{name} curves", training, TrainSettings(eol_ah))
        moments = _moments(tested, eol_ah, *[np.ones(1)] * is_short)
        lessons = Trial(eol_ah, 1.0, 1.0).moments(training, np.ones(1) if is_short else LESSONS)
        row, facts = _by(model, moments), model.description
        model.description = replace(facts, curves=replace(facts.curves, trend=None))
        baselines = score(list(by_curve_baselines(lessons, moments, eol_ah)))
        rows[name] = [*row, _by(model, moments)[1], *(b["life_error_percent"] for b in baselines)]
    found = _table("longest lives", [*HEADER[:5], "without the trend", "ridge", "trees"], rows)
    at_most("Severson's longest lives, error, %", found["error"][0], floor=17, goal=14)
    at_least("Severson's longest lives, coverage, %", found["covers"][0], floor=75, goal=90)
    at_most("longest lives with curves, error, %", found["error"].mean(), floor=19)
    at_least("longest lives with curves, coverage, %", found["covers"].mean(), floor=68, goal=90)


def storage() -> None:
    """The last loss of stored cells, from their first reading, with their condition left out."""
    rows = {}
    stored = {"naumann_calendar": cells_of("naumann_calendar"), "kit": _where("kit", "dod", 0, 0)}
    for campaign, cells in stored.items():
        for use in ("temperature_c", "mean_soc"):
            found = []
            for value in sorted({cell.use[use][-1] for cell in cells}):
                training = [cell for cell in cells if cell.use[use][-1] != value]
                # No cell gets to this threshold, so only the law is fitted.
                model = from_model(train_cells(list(map(Cell, training)), TrainSettings(eol=0.5)))
                usual = np.median([cell.capacity_ah[-1] for cell in training])
                for cell in (cell for cell in cells if cell.use[use][-1] == value):
                    days, last = np.asarray(cell.age_days)[-1:], cell.capacity_ah[-1]
                    planned = model.with_plan({"cycles_per_day": 0})
                    low, median, high = planned.fade(cell[:1], None, days)[:, 0]
                    found.append([low <= last <= high, high - low, median - last, usual - last])
            rows[f"{campaign}, {use}"] = [len(found), *100 * np.abs(found).mean(0)]
    header = ["cells", "in range", "width, points", "miss", "the other cells' median's miss"]
    in_range = _table("left out", header, rows)["in range"]
    at_least("stored cells, least share in range, %", in_range.min(), floor=80, goal=80)


def main() -> None:
    for part in (conditions, simulated, unfinished, curves, storage):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
    finish()


if __name__ == "__main__":
    main()
