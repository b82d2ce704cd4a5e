"""VMD and IC against the alternatives."""

import tracemalloc
from functools import partial

import numpy as np
import vmdpy
import vmdrs_py
from scipy.ndimage import gaussian_filter1d

from benchmarks.common import DATA, at_least, at_most, best_times_s, finish, table
from edge_rul import read_cells
from edge_rul.features import IncrementalCapacity, IncrementalVmd, vmd
from edge_rul.features.incremental_capacity import BIN_V, EDGES_V

CELLS, SAMPLES, WINDOW = 96, 3600, 256


def fade(count: int) -> np.ndarray:
    """Simulated: a bending trend, a ripple and noise."""
    noise = np.random.default_rng(0).normal(0, 0.01, count)
    return 2 - 0.5 * np.linspace(0, 1, count) ** 2 + 0.02 * np.sin(0.3 * np.arange(count)) + noise


def cold_vmd() -> None:
    b0005 = read_cells(DATA / "nasa/capacity.csv")[0].history.capacity_ah
    rows = []
    for name, signal in {
        "B0005, 168": b0005,
        **{f"simulated, {n}": fade(n) for n in (168, 1000, 10_000)},
    }.items():
        others = [
            partial(module.VMD, signal, 2000, 0, 4, 0, 1, 1e-7) for module in (vmdpy, vmdrs_py)
        ]
        modes, _, centres = others[0]()
        gap = np.abs(vmd(signal).modes - modes[np.argsort(centres[-1])]).max() / np.ptp(signal)
        ours_s, python_s, rust_s = best_times_s(partial(vmd, signal), *others, rounds=3)
        rows.append([name, ours_s * 1e3, python_s / ours_s, rust_s / ours_s, 100 * gap])
    table(["signal", "ms", "× vmdpy", "× vmdrs-py", "gap to vmdpy, % of range"], rows)
    at_least("least speed-up over vmdpy", min(row[2] for row in rows), floor=40, goal=25)
    at_least("least speed-up over vmdrs-py", min(row[3] for row in rows), floor=5)
    at_most("largest gap, %", max(row[4] for row in rows), floor=0.02, goal=0.1)


def incremental_vmd() -> None:
    """Every update over the lives of the four CALCE cells, in the monitor's own setting."""
    streams = []
    for cell in read_cells(DATA / "calce/capacity.csv"):
        values = cell.history.measured().capacity_ah / cell.history.capacity_ah[0]
        stream = IncrementalVmd(WINDOW)
        for value in values[:WINDOW]:
            stream.update(value)
        streams.append((stream, stream.snapshot(), values))

    def warm() -> None:
        for stream, start, values in streams:
            stream.restore(start)
            for value in values[WINDOW:].tolist():
                stream.update(value)

    def cold() -> None:
        for _, _, values in streams:
            for end in range(WINDOW + 1, len(values) + 1):
                vmd(values[end - WINDOW : end])

    warm_s, cold_s = best_times_s(warm, cold)
    at_least("incremental over cold VMD", cold_s / warm_s, floor=5, goal=3)


def incremental_capacity() -> None:
    rng = np.random.default_rng(0)
    cells_v = (
        np.linspace(3.4, 4.2, SAMPLES)[:, None] + rng.normal(0, 0.001, (SAMPLES, CELLS))
    ).round(3)
    step_ah = np.full(SAMPLES, 1 / SAMPLES)

    def recompute() -> None:
        """The curves from the samples so far, halfway through the charge: the average case."""
        half = SAMPLES // 2
        charge_ah = np.cumsum(step_ah[:half])
        rising_v = np.maximum.accumulate(cells_v[:half], axis=0)
        at_edges = np.array([np.interp(EDGES_V, cell_v, charge_ah) for cell_v in rising_v.T])
        gaussian_filter1d(np.diff(at_edges) / BIN_V, 2)

    def charge(curves: IncrementalCapacity, repeats: int = 1) -> None:
        curves.reset()
        for sample_v in cells_v:
            for _ in range(repeats):
                curves.update(sample_v, 1 / SAMPLES / repeats, 1.0)

    curves, peaks = IncrementalCapacity(CELLS), []
    charge(curves)
    short_s, long_s, scratch_s = best_times_s(
        partial(charge, curves), partial(charge, curves, 10), recompute
    )
    for repeats in (1, 10):
        tracemalloc.start()
        charge(curves, repeats)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(f"IC update of {CELLS} cells: {short_s / SAMPLES * 1e6:.2f} µs")
    at_least("IC update over recomputing", scratch_s / (short_s / SAMPLES), floor=250, goal=100)
    at_most("time per update with ten times the samples", long_s / 10 / short_s, floor=1.1)
    at_most("peak memory with ten times the samples", peaks[1] / peaks[0], floor=1.1)


if __name__ == "__main__":
    cold_vmd()
    incremental_vmd()
    incremental_capacity()
    finish()
