"""`cycles` on a simulated log of 16 cells, of one and of ten million rows, beside pandas."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import finish, table, target
from edge_rul import SimulatedPack


def write_log(path: Path, rows: int) -> None:
    """A reading every ten seconds, in full cycles."""
    cycle = next(SimulatedPack(series_cells=16, step_s=10).cycles())
    columns = (
        cycle.voltage_v,
        cycle.current_a,
        cycle.soc,
        cycle.temperature_c,
        cycle.cell_voltages_v,
    )
    lines = [",".join(f"{v:.3f}" for v in row) for row in np.column_stack(columns)]
    cells = ",".join(f"cell_{n}_v" for n in range(1, 17))
    with path.open("w") as file:
        file.write(f"time_s,voltage_v,current_a,soc,temperature_c,{cells}\n")
        file.writelines(f"{10 * row},{lines[row % len(lines)]}\n" for row in range(rows))


def cost(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak MB of a fresh interpreter."""
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    assert status == 0
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1024


def main() -> None:
    results = {}
    with TemporaryDirectory() as folder:
        for rows in (10_000, 1_000_000, 10_000_000):  # the first fills the caches
            write_log(path := Path(folder, "log.csv"), rows)
            results[f"{rows:,}"] = cost("-m", "edge_rul", "cycles", path, "--json")
            if rows == 1_000_000:
                pandas = cost("-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", path)
    _, one, ten = results.values()
    table(
        ["rows", "CPU s", "MB"], [["1 million", *one], ["by pandas", *pandas], ["10 million", *ten]]
    )
    target("CPU time over pandas'", one[0] / pandas[0], high=2)
    target("time for ten times the rows", ten[0] / one[0], high=11)
    target("memory for ten million rows, MB", ten[1], high=500)
    finish()


if __name__ == "__main__":
    main()
