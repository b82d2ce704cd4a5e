"""Capacity of packs in service: on real logs first, and then on simulated packs."""

import csv
import gzip
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks import real_logs
from benchmarks.common import DATA, at_least, at_most, finish, table
from benchmarks.real_logs import estimates, last_estimate, mean
from edge_rul import Estimate, PackOptions, read_cells
from edge_rul.files.csv_output import write_csv
from edge_rul.samples import Samples
from edge_rul.simulate.field import FieldPack

SHARED_AH = {"lfp_home": 88, "lfp_home_shallow": 88, "nmc_commuter": 83, "nmc_fleet": 91}
SHARED_WEAKEST = 3
SEEDS = range(100, 124)  # the design was chosen on seeds under 100
USES, CHEMISTRIES = ("home", "commuter", "fleet", "standby"), ("lfp", "nmc")
KNOWN = ("its curve", "its chemistry", "neither")


class Result(NamedTuple):
    """In points of SOH. `weakest` is 1 if the right cell is named, −1 if another, and else 0."""

    miss: float
    error: float
    rating_miss: float
    weakest: int


class Floors(NamedTuple):
    """`misses` has one for each row of the table, and `named` is the share of weakest cells."""

    answers: int
    inside_percent: float
    misses: tuple[float, ...]
    named_percent: float | None = None


FLOORS = {
    "real cells": Floors(45, 89, (1.6, 2.5, 6.7)),
    "another simulator": Floors(12, 100, (0.9, 2.6, 2.3), 90),
    "our simulator": Floors(62, 96, (1.6, 1.9, 1.9), 29),
}


def _result(found: Estimate, true_ah: float, rated_ah: float, weakest: int | None = None) -> Result:
    named = found.weakest_cell and (1 if found.weakest_cell == weakest else -1)
    errors_ah = (found.capacity_ah or np.nan) - true_ah, found.capacity_error_ah or np.nan
    miss, error, rating_miss = (100 * ah / rated_ah for ah in (*errors_ah, rated_ah - true_ah))
    return Result(miss, error, rating_miss, named or 0)


def _three_ways(samples: Samples, ocv: Path, chemistry: str) -> list[Estimate]:
    ways = PackOptions(100, ocv=ocv), PackOptions(100, chemistry=chemistry), PackOptions(100)
    return [last_estimate(samples, way) for way in ways]


def _report(title: str, groups: dict[str, list[Result]]) -> None:
    rows = []
    for label, results in groups.items():
        miss, error, rating_miss, weakest = np.array(results, float).T
        given = ~np.isnan(miss)
        means = (mean(np.abs(values[given])) for values in (miss, error, rating_miss))
        outside = int(np.sum(np.abs(miss) > 2.5 * error))
        named = int(np.sum(weakest > 0)), int(np.sum(weakest < 0))
        rows.append([label, len(miss), given.sum(), *means, outside, *named])
    header = ["numbers", "miss", "stated", "rating", "outside 2.5×", "right cell", "wrong cell"]
    table([title, "packs", *header], rows)
    count, answers, outside, right, wrong = (sum(row[k] for row in rows) for k in (1, 2, 6, 7, 8))
    floors = FLOORS[title]
    at_least(f"{title}, answers", answers, floor=floors.answers, goal=count)
    inside = 100 * (1 - outside / (answers or np.nan))
    at_least(f"{title}, within 2.5 errors, %", inside, floor=floors.inside_percent, goal=93)
    for row, floor in zip(rows, floors.misses, strict=True):
        at_most(f"{title}, {row[0]}, mean miss", row[3], floor=floor, goal=2.5)
    if floors.named_percent:
        named_percent = 100 * right / count
        at_least(
            f"{title}, weakest cells named, %", named_percent, floor=floors.named_percent, goal=33
        )
        at_most(f"{title}, wrong weakest cells", wrong, floor=0)


def shared_packs() -> None:
    groups: dict[str, list[Result]] = {label: [] for label in KNOWN}
    for name, true_ah in SHARED_AH.items():
        folder, chemistry = DATA / "bms/simulated", name[:3]
        samples = read_cells(folder / f"{name}.csv.gz")[0].require_samples("this")
        cells = _three_ways(samples, folder / f"ocv_{chemistry}.csv", chemistry)
        for label, cell in zip(KNOWN, cells, strict=True):
            groups[label].append(_result(cell, true_ah, 100, SHARED_WEAKEST))
    _report("another simulator", groups)


def own_packs(ocv: Path) -> None:
    groups: dict[str, list[Result]] = {label: [] for label in KNOWN}
    for seed in SEEDS:
        gauge, age_days = "counts" if seed % 3 else "learns", 400 + 130 * seed % 1900
        pack = FieldPack(seed, USES[seed % 4], CHEMISTRIES[seed // 4 % 2], gauge, age_days=age_days)
        write_csv(({"soc": s, "voltage_v": v} for s, v in np.transpose(pack.rest_curve_v())), ocv)
        true_ah = pack.capacities_ah(45)
        cells = _three_ways(Samples.joined(list(pack.days(45))), ocv, pack.chemistry)
        for label, cell in zip(KNOWN, cells, strict=True):
            groups[label].append(_result(cell, true_ah.min(), 100, true_ah.argmin() + 1))
    _report("our simulator", groups)


def three_years() -> None:
    rows = []
    for seed in SEEDS[12:]:
        pack = FieldPack(seed, USES[seed % 3], CHEMISTRIES[seed % 2], life_years=5 + seed % 5)
        samples = Samples.joined(list(pack.days(1095)))
        found = last_estimate(samples, PackOptions(100, age_days=0))
        miss = 100 * (found.soh or np.nan) - pack.capacities_ah(1095).min()
        low, high = found.rul_low_days or 0, found.rul_high_days or 0
        rows.append([f"{pack.use} {pack.chemistry}", miss, low, pack.days_left - 1095, high])
    table(["three years, no curve", "SOH miss", "low, days", "truth", "high"], rows)
    at_most("three years, largest miss", np.abs([row[1] for row in rows]).max(), floor=7.5, goal=3)
    held = sum(row[2] <= row[3] <= row[4] for row in rows)
    at_least("three years, intervals that hold", held, floor=5, goal=len(rows))


def through_the_seasons() -> None:
    """Every reading counts, since an owner may act on any of them."""
    groups: dict[str, list[list[tuple[float, ...]]]] = {}
    for seed in range(124, 140):
        use, chemistry = (
            ("home", "lfp") if seed % 2 else (USES[seed % 3], CHEMISTRIES[seed // 2 % 2])
        )
        pack = FieldPack(
            seed, use, chemistry, life_years=6 + seed % 5, age_days=500 + 97 * seed % 900
        )
        samples = Samples.joined(list(pack.days(730)))
        rows = [
            _result(found, pack.capacity_ah(day), 100)[:3]
            for day, found in estimates(samples, PackOptions(100, chemistry=chemistry), 10)
            if found.capacity_ah
        ]
        groups.setdefault("home LFP" if use + chemistry == "homelfp" else "others", []).append(rows)
    rows = []
    for label, packs in groups.items():
        miss, error, rating_miss = np.abs([row for readings in packs for row in readings]).T
        figures = miss.mean(), miss.max(), error.mean(), 100 * np.mean(miss > 2.5 * error)
        rows.append([label, len(packs), len(miss), *figures, rating_miss.mean()])
    header = ["packs", "readings", "mean miss", "worst", "stated", "outside 2.5×, %", "rating"]
    table(["two years, only the chemistry", *header], rows)
    silent = sum(not readings for packs in groups.values() for readings in packs)
    at_most("two years, packs with no reading", silent, floor=0)
    at_most("two years, mean miss", max(row[3] for row in rows), floor=2.4)
    at_most("two years, readings outside their error, %", max(row[6] for row in rows), floor=2)


def drive_cycles() -> list[Result]:
    """The first script drives from full, and the second empties the cell."""
    with gzip.open(DATA / "ocv/a123_dynamic.csv.gz", "rt") as text:
        rows = np.array([[float(value) for value in row] for row in list(csv.reader(text))[1:]])
    results = []
    for test_c in np.unique(rows[:, 0]):
        drive, rest = (rows[(rows[:, 0] == test_c) & (rows[:, 1] == n)] for n in (1, 2))
        true_ah = abs(drive[-1, 6]) + np.abs(rest[:, 6]).max()
        samples = Samples(*drive[:, 2:5].T.copy(), temperature_c=drive[:, 5].copy())
        results.append(
            _result(last_estimate(samples, PackOptions(2.3, chemistry="lfp")), true_ah, 2.3)
        )
    return results


def partial_windows(files: list[str], rated_ah: float) -> list[Result]:
    """From late in one charge to two thirds through the discharge, with only the chemistry."""
    results = []
    for cell in read_cells([DATA / file for file in files]):
        samples, records = cell.require_samples("this"), cell.records
        for index in range(10, len(records) * 2 // 3, len(records) // 8):
            before, record = records[index - 1], records[index]
            if record.complete and record.capacity_ah:
                own = samples[before.samples_seen : record.samples_seen]
                steps_ah = np.minimum(own.current_a[1:], 0) * np.diff(own.time_s) / 3600
                cut = own[: np.searchsorted(-np.cumsum(steps_ah), record.capacity_ah * 2 / 3)]
                options = PackOptions(rated_ah, chemistry="lco")
                found = last_estimate(replace(cut, soc=None, cycle=None), options)
                results.append(_result(found, record.capacity_ah, rated_ah))
    return results


def main() -> None:
    real_logs.measure()
    real = {
        "A123 drive cycles": drive_cycles(),
        "CALCE": partial_windows([f"calce/samples/CS2_{n}.csv.gz" for n in (35, 36, 37, 38)], 1.1),
        "NASA": partial_windows([f"nasa/samples/B{n:04}.csv.gz" for n in (5, 6, 7, 18)], 2.0),
    }
    _report("real cells", real)
    shared_packs()
    with TemporaryDirectory() as folder:
        own_packs(Path(folder, "ocv.csv"))
    three_years()
    through_the_seasons()
    finish()


if __name__ == "__main__":
    main()
