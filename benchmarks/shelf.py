"""Packs that are charged elsewhere: real drives without their charges, and simulated shelves."""

import csv
import sys
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from edge_rul import PackOptions, load, predict, read_cells
from edge_rul.arrays import Array
from edge_rul.files.csv_output import write_csv
from edge_rul.monitor.reports import pack_reports
from edge_rul.report.shelf import rank
from edge_rul.samples import Samples
from edge_rul.simulate.flights import Shelf, write_shelf

SEEDS = range(100, 140)  # the ranking was designed on seeds under 100
_CHARGE_S = 300.0  # a positive current that lasts less is regenerative braking


def without_charges(samples: Samples) -> Samples:
    edges = np.flatnonzero(np.diff(np.r_[False, samples.current_a > 0, False]))
    kept = np.ones(len(samples), bool)
    for first, end in edges.reshape(-1, 2):
        if samples.time_s[end - 1] - samples.time_s[first] > _CHARGE_S:
            kept[first:end] = False
    return samples[kept]


def _within(misses: Array, errors: Array) -> float:
    """The percentage of answers that lie within 2.5 of their standard deviations."""
    answered = ~np.isnan(misses)
    return float(100 * np.mean(np.abs(misses[answered]) <= 2.5 * errors[answered]))


def panasonic_drives() -> None:
    with (DATA / "logs/truth.csv").open() as text:
        logs = [row for row in csv.DictReader(text) if row["file"].startswith("panasonic/")]
    rows, starter = [], load("starter")
    for log in logs:
        limits = {name: float(log[name]) for name in ("full_v", "empty_v", "rated_c_rate")}
        rated_ah, true_ah = float(log["rated_ah"]), float(log["true_capacity_ah"])
        pack = replace(PackOptions(rated_ah, chemistry=log["chemistry"], used=True), **limits)
        (cell,) = read_cells(DATA / "logs" / log["file"])
        drives = without_charges(cell.require_samples("this"))
        names = "time_s", "voltage_v", "current_a", "temperature_c"
        columns = np.column_stack([getattr(drives, name) for name in names]).tolist()
        with TemporaryDirectory() as folder:
            write_csv((dict(zip(names, row, strict=True)) for row in columns), f"{folder}/a.csv")
            (found,) = predict(starter, f"{folder}/a.csv", pack=pack)
        figures_ah = (found.capacity_ah or np.nan) - true_ah, found.capacity_error_ah or np.nan
        percents = [100 * ah / true_ah for ah in (*figures_ah, rated_ah - true_ah)]
        rows.append([log["file"], log["truth"], *percents, len(found.events)])
    table(["drives alone", "truth", "miss, %", "stated error", "the rating's miss", "events"], rows)
    misses, errors = np.array([row[2:4] for row in rows], float).T
    at_least("Panasonic drives, logs with an answer", np.sum(~np.isnan(misses)), floor=8, goal=9)
    at_most("Panasonic drives, mean miss, %", np.nanmean(np.abs(misses)), floor=5)
    at_least("Panasonic drives, within 2.5 errors, %", _within(misses, errors), floor=90, goal=90)


def simulated_shelves(seeds: range) -> None:
    """Every other shelf has a plain power module, with no temperature and no cells' voltages."""
    packs: dict[bool, list[list[float]]] = {True: [], False: []}
    firsts: dict[bool, list[list[bool]]] = {True: [], False: []}
    regrets = []  # by how many points the pack ranked first is better than the worst
    for seed in seeds:
        shelf = Shelf(seed, series_cells=(4, 6)[seed // 2 % 2], smart=seed % 2 == 0)
        options = PackOptions(shelf.rated_ah, shelf.series_cells, chemistry="lco")
        with TemporaryDirectory() as folder:
            true_ah = {path.name: ah for path, ah in write_shelf(folder, shelf).items()}
            reports = list(pack_reports(folder, pack=options))
        for found in (report.estimate for report in reports):
            own_ah = true_ah[found.cell]
            figures_ah = (found.capacity_ah or np.nan) - own_ah, found.capacity_error_ah or np.nan
            percents = [100 * ah / shelf.rated_ah for ah in (*figures_ah, shelf.rated_ah - own_ah)]
            packs[shelf.smart].append([*percents, len(found.events)])
        by_resistance = max(reports, key=lambda report: report.estimate.resistance_ohm or 0)
        worst = min(true_ah, key=true_ah.__getitem__)
        chosen = rank(reports)[0].report, by_resistance
        firsts[shelf.smart].append([report.estimate.cell == worst for report in chosen])
        regrets.append(100 * (true_ah[chosen[0].estimate.cell] - true_ah[worst]) / shelf.rated_ah)
    rows = []
    for smart, label in ((True, "with cells and temperature"), (False, "voltage and current only")):
        misses, errors, rating_misses, events = np.array(packs[smart]).T
        means = [float(np.nanmean(np.abs(column))) for column in (misses, errors, rating_misses)]
        counts = [f"{sum(own)} of {len(own)}" for own in zip(*firsts[smart], strict=True)]
        answers = f"{np.sum(~np.isnan(misses))} of {len(misses)}"
        rows.append([label, answers, *means, _within(misses, errors), *counts, int(events.sum())])
    header = ["answers", "mean miss, points", "stated error", "the rating's miss", "within 2.5, %"]
    table(["simulated shelves", *header, "worst first", "by resistance alone", "events"], rows)
    print(
        f"The pack ranked first is within 2 points of the worst in {np.sum(np.less(regrets, 2))} "
        f"of {len(regrets)} shelves, and at most {max(regrets):.1f} points better than it."
    )
    misses, errors, *_ = np.array(packs[True] + packs[False]).T
    at_least(
        "shelves, packs with an answer, %", 100 * np.mean(~np.isnan(misses)), floor=92, goal=85
    )
    at_most("shelves, mean miss, points", np.nanmean(np.abs(misses)), floor=3.9)
    at_least("shelves, within 2.5 errors, %", _within(misses, errors), floor=96, goal=90)
    ranked_first = [own[0] for own in firsts[True] + firsts[False]]
    at_least("shelves with the worst pack first, %", 100 * np.mean(ranked_first), floor=67, goal=90)


def main() -> None:
    """Two arguments give another range of seeds."""
    panasonic_drives()
    simulated_shelves(range(*map(int, sys.argv[1:])) if sys.argv[1:] else SEEDS)
    finish()


if __name__ == "__main__":
    main()
