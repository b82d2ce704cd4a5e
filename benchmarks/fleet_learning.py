"""Learning from a young fleet, and noticing that a model has drifted. All of it is simulated.

A fleet is 80 packs of one type, one to four years old and none under 83%, read once a month with a
field's errors. The model is scored on other packs of that type, followed to their end.

Six types are NREL's BLAST-Lite models, each with eight uses. They have the form of our ageing law,
which flatters it, and the starter has seen them, which flatters that. Six more follow Miner's rule,
with one exponent, and half of them have a knee that no young pack shows.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from edge_rul import Cell, History, LifeEstimator, TrainSettings, load
from edge_rul.fleet.drift import check_drift
from edge_rul.history import Start
from edge_rul.training.campaigns import CAMPAIGNS, SIMULATED
from edge_rul.training.train import train_cells

Type = Callable[[np.random.Generator], History]
YEAR, EOL = 365.25, 0.8
_TRAINING_PACKS, _TESTED_PACKS, _CHECKED_PACKS = 80, 30, (10, 30) * 5
_FLEET_BIAS_STD = 0.015  # of all the readings of a fleet that is checked
_NOISE_STD, _BIAS_STD, _SEASONAL_STD, _LIFE_LOG_STD = 0.012, 0.012, 0.005, 0.15
_LEAST_YOUNG_SOH = 0.83


def _faster(life: History, pace: float) -> History:
    """In the same use."""
    return replace(life, age_days=life.age_days / pace, age_cycles=life.age_cycles / pace)


def blast_types() -> Iterator[tuple[str, Type]]:
    groups = defaultdict(list)
    for life in CAMPAIGNS[SIMULATED].histories(DATA):
        groups[life.group].append(life)
    for name, lives in groups.items():

        def draw(rng: np.random.Generator, lives: list[History] = lives) -> History:
            return _faster(lives[rng.integers(len(lives))], rng.lognormal(0, _LIFE_LOG_STD))

        yield name, draw


def miner_type(seed: int) -> Type:
    own = np.random.default_rng([seed, 37])
    calendar_days, life_cycles = own.lognormal(np.log([14 * YEAR, 3500]), 0.4)
    exponent, doubling_k, knee = own.uniform(0.55, 1.1), own.uniform(9, 20), 0.25 * (seed % 2)

    def draw(rng: np.random.Generator) -> History:
        temperature_c, dod, per_day = (
            rng.normal(24, 5),
            rng.uniform(0.4, 0.9),
            rng.uniform(0.2, 1.2),
        )
        rate = 2 ** ((temperature_c - 25) / doubling_k) / calendar_days
        rate += per_day * (dod / 0.7) ** 0.6 / life_cycles
        used = np.linspace(0, 1.5, 300)
        days = used / rate * rng.lognormal(0, _LIFE_LOG_STD)
        soh = 1 - (1 - EOL) * (
            (1 - knee) * used**exponent + knee * np.expm1(5 * used) / np.expm1(5)
        )
        use = {"temperature_c": np.full(300, temperature_c), "dod": np.full(300, dod)}
        return History("", np.arange(300), per_day * days, soh, {}, days, use=use, is_soh=True)

    return draw


def read(life: History, until_day: float, rng: np.random.Generator) -> History:
    days = np.arange(15, until_day, 30.0)
    cycles, soh = (np.interp(days, life.age_days, v) for v in (life.age_cycles, life.capacity_ah))
    soh += rng.normal(0, _BIAS_STD) + rng.normal(0, _NOISE_STD, len(days))
    soh += rng.normal(0, _SEASONAL_STD) * np.sin(2 * np.pi * (days / YEAR + rng.random()))
    use = {name: np.interp(days, life.age_days, values) for name, values in life.use.items()}
    name, rows = f"simulated-{rng.integers(1 << 40)}", np.arange(len(days))
    return History(name, rows, cycles, soh, {}, days, use=use, is_soh=True, start=Start())


def _day_at(life: History, soh: float) -> float:
    return float(np.interp(-soh, np.maximum.accumulate(-life.capacity_ah), life.age_days))


def young_fleet(draw: Type, count: int, rng: np.random.Generator, pace: float = 1) -> list[Cell]:
    lives = (_faster(draw(rng), pace) for _ in range(count))
    ends = ((own, min(rng.uniform(1, 4) * YEAR, _day_at(own, _LEAST_YOUNG_SOH))) for own in lives)
    return [Cell(read(life, max(day, 100), rng)) for life, day in ends]


def trained_on(fleet: list[Cell]) -> LifeEstimator:
    with TemporaryDirectory() as folder:
        train_cells(fleet, TrainSettings(eol=EOL)).save(f"{folder}/model")
        return load(f"{folder}/model")


def scores(model: LifeEstimator, draw: Type) -> tuple[float, float]:
    """The life's error and the coverage, in percent, of forecasts at 20, 40 and 60% of it."""
    rng, found = np.random.default_rng(1), []
    lives = (life for _ in range(1000) if (life := draw(rng)).capacity_ah.min() < EOL)
    for _, life in zip(range(_TESTED_PACKS), lives, strict=False):
        whole = read(life, true := _day_at(life, EOL), rng)
        for fraction in (0.2, 0.4, 0.6):
            own = model.estimate(whole[: max(int(fraction * len(whole)), 1)])
            left = true - own.age_days
            is_covered = (own.rul_low_days or 0) <= left <= (own.rul_high_days or 0)
            found.append((abs((own.rul_days or 0) - left) / true, is_covered))
    return tuple(100 * np.mean(found, axis=0))


def main() -> None:
    rng, rows, verdicts = np.random.default_rng(2), [], defaultdict(Counter)
    for name, draw in (*blast_types(), *((f"Miner {n}", miner_type(n)) for n in range(6))):
        model = trained_on(young_fleet(draw, _TRAINING_PACKS, rng))
        rows.append([name, *scores(model, draw), *scores(load("starter"), draw)])
        for count, pace in product(_CHECKED_PACKS, (1, 2)):
            fleet, bias = young_fleet(draw, count, rng, pace), rng.normal(1, _FLEET_BIAS_STD)
            found = check_drift(model, [Cell(cell.history.scaled(bias)) for cell in fleet])
            verdicts[pace][found.verdict] += 1 / 12 / len(_CHECKED_PACKS)
    error, covers, of_starter, _ = means = np.mean([row[1:] for row in rows], axis=0)
    table(["type, %", "error", "covers", "starter's", "covers"], [*rows, ["mean", *means]])
    at_most("life error, over the starter's", error / of_starter, floor=0.78, goal=0.85)
    at_least("coverage, %", covers, floor=88, goal=80)
    at_least("twice as fast, flagged", verdicts[2]["faster"], floor=0.92, goal=0.95)
    at_most("twice as fast, found to hold", verdicts[2]["holds"], floor=0.02, goal=0)
    false_alarms = verdicts[1]["faster"] + verdicts[1]["slower"]
    at_most("as the model says, flagged", false_alarms, floor=0.05, goal=0.05)
    at_least("as the model says, found to hold", verdicts[1]["holds"], floor=0.9)
    finish()


if __name__ == "__main__":
    main()
