"""Why cells fade: on P45B's real check-ups beside PyDMA, and on cells built from electrodes.

The baseline takes all of the fade for lost lithium. The built cells are simulated, and share the
fit's model of two electrodes, so they test its errors and not that model.
"""

import csv
import gzip
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from benchmarks.partial import LIVES, P45B, log, references, rows_of
from benchmarks.real_logs import SIGMAS, last_estimate, mean
from edge_rul import PackOptions
from edge_rul.arrays import Array
from edge_rul.files.csv_output import write_csv
from edge_rul.files.ocv_table import read_half_cell
from edge_rul.health.losses import Losses, analysis
from edge_rul.health.losses.electrodes import Electrode, published
from edge_rul.health.losses.modes import MODES
from edge_rul.samples import Samples

HALF_CELLS = {side: LIVES / f"p45b/half_cell_{side}.csv.gz" for side in MODES[1:]}
PAIRS = (
    ("grsi_molicel_m35a", "nca_molicel_m35a", "nca"),
    ("grsi_lg_m50", "nmc811_lg_m50", "nmc"),
    ("graphite_ecker", "nmc_lg_m36", "nmc"),
    ("graphite_rehm", "lfp_haidi", "lfp"),
)
LOST = (
    (0.12, 0, 0),
    (0, 0.15, 0),
    (0, 0, 0.12),
    (0.15, 0.08, 0.03),
    (0.06, 0.14, 0.08),
    (0.08, 0.03, 0.15),
)

HalfCell = tuple[Array, Array]


def figures(losses: Losses | None, suffix: str = "") -> Array:
    """In points, and NaN where there is none."""
    return 100 * np.array([getattr(losses, mode + suffix, None) for mode in MODES], float)


def check_ups() -> list[Samples]:
    samples = log("lives/p45b/curves.csv.gz")
    number = np.searchsorted([s for s, _ in references("p45b", "p45b")], samples.time_s, "right")
    return [rows_of(samples, number == own) for own in np.unique(number)]


def by_pydma(curves: list[Samples]) -> Array:
    """With its default weights, and its fast search."""
    import pydma

    electrodes = {
        side: pydma.ElectrodeOCP(*read_half_cell(path, side), electrode_type=side)
        for side, path in HALF_CELLS.items()
    }
    config = pydma.DMAConfig(
        speed_preset="fast", req_accepted=1, random_seed=0, print_progress=False
    )
    study = {}
    for number, own in enumerate(curves):
        charge_ah = np.cumsum(own.current_a * np.diff(own.time_s, prepend=own.time_s[0])) / 3600
        study[str(number)] = charge_ah, own.voltage_v, charge_ah[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = pydma.DMAAnalyzer(config, **electrodes).analyze_aging_study(study)
    modes = (found[name].degradation_modes for name in study)
    return 100 * np.array([[own.lli, own.lam_anode, own.lam_cathode] for own in modes])


def without(*makers: str) -> "mock._patch[object]":
    """Leaves a cell's own electrodes out of the published ones."""

    def others(*arguments: object) -> list[Electrode]:
        known = list(published(*arguments))  # which for LFP is one cathode alone
        return [e for e in known if not any(m in (e.name or "") for m in makers)] or known

    return mock.patch.object(analysis, "published", others)


def p45b() -> None:
    curves = check_ups()
    theirs = by_pydma(curves)[1:]

    def ours(pack: PackOptions) -> Array:
        logs = (Samples.joined([curves[0], later]) for later in curves[1:])
        return np.array([figures(last_estimate(own, pack).losses) for own in logs])

    true_ah = np.array(references("p45b", "p45b"))[:, 1]
    found = {
        "its half cells": ours(
            replace(P45B, anode=HALF_CELLS["anode"], cathode=HALF_CELLS["cathode"])
        ),
        "published ones": ours(P45B),
    }
    with without("molicel"):
        found["other makers'"] = ours(P45B)
    found["all lithium"] = np.outer(100 * (1 - true_ah[1:] / true_ah[0]), [1, 0, 0])
    rows = zip(theirs, *found.values(), strict=True)
    table(
        ["lithium, anode, cathode", "PyDMA", *found],
        (
            [k, *(", ".join(f"{v:.1f}" for v in own) for own in row)]
            for k, row in enumerate(rows, 2)
        ),
    )
    for label, floor in (("its half cells", 1.5), ("published ones", 2.0), ("other makers'", 3.0)):
        at_most(
            f"P45B, {label}, furthest from PyDMA",
            np.abs(found[label] - theirs).max(),
            floor=floor,
            goal=3,
        )
    print(f"The baseline's furthest is {np.abs(found['all lithium'] - theirs).max():.1f}.")


def half_cell(name: str) -> HalfCell:
    with gzip.open(DATA / "ocv/electrodes.csv.gz", "rt", encoding="utf-8") as text:
        rows = [row for row in csv.DictReader(text) if row["electrode_type"] == name]
    own = [(r["soc"], r["voltage_v"]) for r in rows if r["direction"] == rows[0]["direction"]]
    level, voltage_v = np.array(own, float).T
    return level, voltage_v


def built_cell(
    anode: HalfCell, cathode: HalfCell, chemistry: str, lost: tuple[float, ...], seed: int
) -> Samples:
    """A charge of a 3 Ah cell at C/20 when new, and one after these losses with more resistance."""
    rng, parts = np.random.default_rng(seed), []
    new_ah = 3.3 * np.array([rng.uniform(0.9, 0.97), rng.uniform(1.1, 1.25), 1.0])
    low_v, high_v = (2.6, 3.55) if chemistry == "lfp" else (2.9, 4.15)
    for number, kept in enumerate((np.ones(3), 1 - np.array(lost))):
        (lithium_ah, anode_ah, cathode_ah), moved_ah = new_ah * kept, np.arange(0, 4.5, 0.0025)
        x, y = moved_ah / anode_ah, 1 - (lithium_ah - moved_ah) / cathode_ah
        voltage_v = np.interp(y, *cathode, 0, 9) - np.interp(x, *anode, right=-9)
        voltage_v += 0.15 * 0.03 * (1 + number / 2) + rng.normal(0, 0.0005, len(x))
        voltage_v = voltage_v[(voltage_v > low_v) & (np.maximum.accumulate(voltage_v) < high_v)]
        time_s = 200 * 86400.0 * number + 60 * np.arange(len(voltage_v))
        parts.append(Samples(time_s, voltage_v, np.full(len(time_s), 0.15)))
    return Samples.joined(parts)


def built_cells(folder: Path, is_given: bool) -> Iterator[tuple[Array, Losses | None]]:
    for *names, chemistry in PAIRS:
        anode, cathode = map(half_cell, names)
        pack = PackOptions(3, chemistry=chemistry)
        for side, own in (("anode", anode), ("cathode", cathode))[: 2 * is_given]:
            write_csv(({"soc": s, "voltage_v": v} for s, v in np.transpose(own)), folder / side)
            pack = replace(pack, **{side: folder / side})
        for seed, lost in enumerate(LOST):
            with without(*(name.split("_")[1] for name in names)):
                found = last_estimate(built_cell(anode, cathode, chemistry, lost, seed), pack)
            yield 100 * np.array(lost), found.losses


def built() -> None:
    rows = []
    for label, floors in (("their half cells", (90, 95, 95)), ("other electrodes", (70, 90, 70))):
        with TemporaryDirectory() as folder:
            results = list(built_cells(Path(folder), label == "their half cells"))
        misses = np.abs([figures(found) - lost for lost, found in results]).ravel()
        errors = np.ravel([figures(found, "_error") for _, found in results])
        told = ~np.isnan(misses)
        named = [(f.largest, MODES[lost.argmax()]) for lost, f in results if f and f.largest]
        right = sum(ours == true for ours, true in named)
        rows.append(
            [label, len(results), mean(misses[told]), mean(errors[told]), right, len(named) - right]
        )
        at_least(f"{label}, losses told, %", 100 * told.mean(), floor=floors[0])
        inside = 100 * mean((misses <= SIGMAS * errors)[told])
        at_least(f"{label}, within 2.5 errors, %", inside, floor=floors[1], goal=90)
        at_least(
            f"{label}, largest named, %", 100 * right / len(results), floor=floors[2], goal=100
        )
        at_most(f"{label}, wrongly named", len(named) - right, floor=0)
    table(["simulated, with", "cells", "miss, points", "stated", "right", "wrong"], rows)


def main() -> None:
    p45b()
    built()
    finish()


if __name__ == "__main__":
    main()
