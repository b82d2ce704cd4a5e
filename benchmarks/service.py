"""The starter on packs in service: lives of years, each known from one to five rough check-ups.

No real life of years is in the data, so every population here is simulated in part. As with a real
pack, the true end of life is where the check-ups cross the threshold. Only packs that get there in
two to eight years are scored, as in a field study of that length.
"""

import csv
import gzip
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from edge_rul import History, load
from edge_rul.evaluation.curve_fits import FADE_PER_YEAR
from edge_rul.evaluation.scores import MODEL, Forecast, score
from edge_rul.evaluation.trial import CONSTANT_FADE, Moment, Trial
from edge_rul.forecast.law import DAYS_PER_YEAR
from edge_rul.history import USED
from edge_rul.training.campaigns import CAMPAIGNS, SIMULATED

FROM_NEW = f"{CONSTANT_FADE} from new"
_METHODS = MODEL, CONSTANT_FADE, FROM_NEW
THRESHOLDS = (0.9, 0.85, 0.8)
_SCATTER, _MOST_CHECK_UPS, _GAP_DAYS = 0.025, 5, (200, 600)
_LIFE_DAYS = (2 * DAYS_PER_YEAR, 8 * DAYS_PER_YEAR)
_PACKS = 300  # drawn from each population, for each threshold
_CAR_CYCLES_PER_DAY, _HOME_CYCLES_PER_DAY = 0.25, 0.6
_SLOWED_DAYS = 6 * DAYS_PER_YEAR  # what a slow campaign's tests are slowed to


def _life(days: np.ndarray, soh: np.ndarray, cycles_per_day: float, name: str = "") -> History:
    return History(name, np.arange(len(days)), cycles_per_day * days, soh, {}, days, is_soh=True)


def populations(rng: np.random.Generator) -> Iterator[tuple[str, list[History]]]:
    yield "BLAST-Lite's simulated lives", CAMPAIGNS[SIMULATED].histories(DATA)
    with gzip.open(DATA / "checkups/survey_leaf.csv.gz", "rt") as text:
        cars = [(float(row["age_days"]), float(row["soh"])) for row in csv.DictReader(text)]
    days = np.linspace(0, _LIFE_DAYS[1], 100)
    through_each_car = [
        _life(days, 1 - (1 - soh) * (days / age) ** rng.uniform(0.6, 1), _CAR_CYCLES_PER_DAY)
        for age, soh in cars
        if age > _LIFE_DAYS[0]
    ]
    yield "a power law through each surveyed Leaf", through_each_car
    slowed = [
        _life(cell.ages * _SLOWED_DAYS / cell.ages[-1], cell.capacity_ah, _HOME_CYCLES_PER_DAY)
        for name in ("naumann_calendar", "naumann_cycle", "stroebl")
        for cell in CAMPAIGNS[name].histories(DATA)
    ]
    yield "slow campaigns' curves, over six years", slowed


def check_ups(life: History, number: int, rng: np.random.Generator) -> History:
    """Every other pack has no count of cycles."""
    true_days = np.asarray(life.age_days)
    days = np.cumsum(rng.uniform(*_GAP_DAYS, 15))
    days = days[days < min(true_days[-1], _LIFE_DAYS[1])]
    soh = np.interp(days, true_days, life.capacity_ah) + rng.normal(0, _SCATTER, len(days))
    cycles_per_day = life.age_cycles[-1] / true_days[-1] if number % 2 else np.nan
    return _life(days, soh, cycles_per_day, str(number))


def forecasts(lives: list[History], rng: np.random.Generator) -> list[Forecast]:
    starter, found = load("starter"), []
    for index, eol in enumerate(THRESHOLDS):
        moments = []
        for number in range(_PACKS):
            pack = check_ups(lives[number % len(lives)], index * _PACKS + number, rng)
            days = np.asarray(pack.age_days)
            life = float(pack.crossing(days, eol)) if len(pack) else np.nan
            if life > _LIFE_DAYS[0]:
                for row in np.flatnonzero(days < life)[:_MOST_CHECK_UPS]:
                    moments.append(
                        Moment(pack[: row + 1], days[row] / life, days[row], life, False)
                    )
        trial = Trial(eol, 1.0, np.nan)
        found += trial.by_model(starter.with_eol(eol), moments)
        found += trial.by_constant_fade(moments)
        life_days = (1 - eol) / FADE_PER_YEAR * DAYS_PER_YEAR
        found += [m.forecast(FROM_NEW, max(life_days - m.age, 0)) for m in moments]
    return found


def earliest_end_days() -> float:
    """The soonest early end for a pack that reads 8 points over its threshold."""
    starter, ends = load("starter"), []
    for eol in (0.7, 0.8, 0.9):
        for years in (2, 4, 8, 15):
            for cycles_per_day in (np.nan, 0.0, 0.6, 1.9):
                pack = _life(
                    np.array([years * DAYS_PER_YEAR]), np.array([eol + 0.08]), cycles_per_day
                )
                rough = replace(pack, capacity_error_ah=np.array([0.06]))
                for history in (pack, rough, replace(pack, start=USED), replace(rough, start=USED)):
                    ends.append(starter.with_eol(eol).estimate(history).rul_low_days)
    return float(min(ends))


def main() -> None:
    rng, rows = np.random.default_rng(0), {}
    for name, lives in populations(rng):
        scores = {row["method"]: row for row in score(forecasts(lives, rng))}
        ours = scores[MODEL]
        rows[name] = [
            ours["forecasts"],
            *(scores[method]["life_error_percent"] for method in _METHODS),
            100 * ours["coverage"],
            ours["width_percent"],
            *(scores[method]["movement_percent"] for method in _METHODS),
        ]
    _, error, baseline, _, covers, width, moves, *_ = means = np.mean(list(rows.values()), axis=0)
    methods = ["starter", *_METHODS[1:]]
    header = ["%", "forecasts", *methods, "covers", "width", *(f"{m} moves" for m in methods)]
    table(header, [*([name, *row] for name, row in rows.items()), ["mean", "", *means[1:]]])
    at_most("life error over that of a constant fade", error / baseline, floor=1.05, goal=1)
    at_least("coverage, %", covers, floor=78, goal=80)
    at_most("width, % of life", width, floor=95)
    at_most("movement between check-ups, % of life", moves, floor=20)
    at_least("earliest end from 8 points over the threshold, days", earliest_end_days(), floor=92)
    finish()


if __name__ == "__main__":
    main()
