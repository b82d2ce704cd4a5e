"""CPU time and memory of `report` and `cycles` on a long log, beside `pandas.read_csv`.

The log is simulated: a 16-cell home pack in partial cycles, with a row a minute. A million rows
are two years. The log of ten million repeats those two years.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import at_most, finish, table
from edge_rul.samples import Samples
from edge_rul.simulate.field import FieldPack

ROWS = 1_000_000
PACK = ("--rated-ah", "100", "--chemistry", "lfp", "--age-days", "0")


def write_logs(folder: Path) -> tuple[Path, Path]:
    samples = Samples.joined(list(FieldPack(series_cells=16).days(730)))[:ROWS]
    names = ("voltage_v", "current_a", "soc", "temperature_c")
    values = np.column_stack([*(getattr(samples, name) for name in names), samples.cell_voltages_v])
    form = "%.2f,%.2f,%.2f,%.1f" + ",%.3f" * 16
    lines = [form % tuple(row.tolist()) for row in values]
    header = ",".join(["time_s", *names, *(f"cell_{n}_v" for n in range(1, 17))])
    paths = folder / "one.csv", folder / "ten.csv"
    for path, repeats in zip(paths, (1, 10), strict=True):
        with path.open("w") as file:
            print(header, file=file)
            for repeat in range(repeats):
                times_s = samples.time_s + repeat * (np.ptp(samples.time_s) + 60)
                rows = zip(times_s.tolist(), lines, strict=True)
                file.writelines(f"{time_s:.0f},{line}\n" for time_s, line in rows)
    return paths


def cost(*arguments: object) -> tuple[float, float]:
    """The CPU seconds and the peak MB of a fresh interpreter."""
    # A child's peak starts at its parent's, so a small parent stands in between.
    code = (
        "import os, subprocess, sys\n"
        "child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)\n"
        "_, status, used = os.wait4(child.pid, 0)\n"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)\n"
        "sys.exit(bool(status))"
    )
    command = [sys.executable, "-c", code, sys.executable, *map(str, arguments)]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    cpu_s, peak_mb = subprocess.check_output(command, env=environment).split()
    return float(cpu_s), float(peak_mb)


def main() -> None:
    with TemporaryDirectory() as folder:
        one, ten = write_logs(Path(folder))
        commands = {
            "pandas.read_csv": ("-c", "import sys, pandas; pandas.read_csv(sys.argv[1])"),
            "cycles": ("-m", "edge_rul", "cycles", "--json"),
            "cycles --chemistry": ("-m", "edge_rul", "cycles", "--json", *PACK),
            "report": ("-m", "edge_rul", "report", *PACK, "--out", Path(folder, "pack.html")),
        }
        # They take turns, so that a busy spell of the machine slows all alike.
        rounds = [{n: cost(*own, one) for n, own in commands.items()} for _ in range(4)]
        short = {name: min(costs[name] for costs in rounds) for name in commands}
        long = {name: cost(*commands[name], ten) for name in ("cycles", "report")}
    table(
        ["command", "1 million rows, CPU s", "MB", "10 million rows, CPU s", "MB"],
        [[name, *short[name], *long.get(name, ("", ""))] for name in commands],
    )
    pandas_s = short["pandas.read_csv"][0]
    for name, floor in (("cycles", 2.0), ("report", 3.8)):
        (one_s, _), (ten_s, ten_mb) = short[name], long[name]
        at_most(f"{name}: CPU time over that of pandas", one_s / pandas_s, floor=floor, goal=2)
        at_most(f"{name}: time for ten times the rows", ten_s / one_s, floor=11)
        at_most(f"{name}: memory for ten million rows, MB", ten_mb, floor=500)
    finish()


if __name__ == "__main__":
    main()
