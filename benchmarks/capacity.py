"""Capacity on real data: from one window of a charge, field logs, and an offset sensor."""

from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import DATA, at_most, finish, table
from edge_rul import Monitor, ReadOptions, read_cells
from edge_rul.health.cells import Cell, follow
from edge_rul.health.measurements.partial_charge import GRID_V, WINDOW_BINS, held_out_error

SETS = {
    "CALCE": ([f"calce/samples/CS2_{n}.csv.gz" for n in (35, 36, 37, 38)], 1.1, 0.95),
    "NASA": ([f"nasa/samples/B{n:04}.csv.gz" for n in (5, 6, 7, 18)], 2.0, 2.5),
}
FIELD_OPTIONS = ReadOptions(
    {"voltage_v": "hv_voltage", "current_a": "hv_current", "soc": "bcell_soc"},
    current_sign="discharge",
    time_format="%m%d%H%M%S",
)


def window_error(cells: list[Cell], rated_ah: float, low_v: float) -> tuple[float, int]:
    """RMSE in percent of rated, leaving out one cell at a time, and the count of charges."""
    first = int(np.searchsorted(GRID_V, low_v))
    rows = np.array(
        [
            [index, r.capacity_ah, *r.curve.bins_ah[first : first + WINDOW_BINS]]
            for index, cell in enumerate(cells)
            for r in cell.records
            if r.complete and r.curve
        ]
    )
    rows = rows[~np.isnan(rows).any(axis=1)]
    return 100 * held_out_error(rows[:, 2:] / rated_ah, rows[:, 1] / rated_ah, rows[:, 0]), len(
        rows
    )


def main() -> None:
    for name, (files, rated_ah, floor) in SETS.items():
        cells = read_cells([DATA / file for file in files])
        errors = {low_v: window_error(cells, rated_ah, low_v) for low_v in (3.8, 3.9, 3.95)}
        table(
            [name, "RMSE, % of rated", "charges"],
            ([f"{v}–{v + 0.2:.3g} V", *e] for v, e in errors.items()),
        )
        at_most(f"{name} RMSE from 3.8–4.0 V, %", errors[3.8][0], floor=floor)

    for file, expected_ah in (("field_ev_ncm_91s", 138.2), ("field_bus_lfp", 437.0)):
        source = f"replay://{DATA}/bms/{file}.csv.gz"
        with (
            TemporaryDirectory() as state,
            Monitor("starter", source, state, options=FIELD_OPTIONS) as monitor,
        ):
            found_ah = monitor.run().capacity_ah or np.nan
        at_most(
            f"{file}: {found_ah:.1f} Ah, off by %", 100 * abs(found_ah / expected_ah - 1), floor=3
        )

    (clean,) = read_cells(DATA / SETS["CALCE"][0][0])
    assert clean.samples is not None
    shifted = follow("offset", replace(clean.samples, current_a=clean.samples.current_a + 0.05))
    errors_percent = 100 * np.abs(shifted.history.capacity_ah / clean.history.capacity_ah - 1)
    settled = int(np.flatnonzero(errors_percent > 1).max(initial=-1)) + 2
    print(f"+50 mA: {errors_percent[0]:.1f}% off at first, under 1% from cycle {settled}")
    at_most("largest capacity error after cycle 10, %", np.nanmax(errors_percent[10:]), floor=1)
    finish()


if __name__ == "__main__":
    main()
