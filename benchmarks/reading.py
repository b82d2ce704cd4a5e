"""Reading a simulated sample log of one and of ten million rows into cycles."""

from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import finish, run_python, table, target
from edge_rul import SimulatedPack

READ = "import sys, edge_rul; assert edge_rul.read_cells(sys.argv[1])[0].records[-2].complete"


def write_log(path: Path, rows: int) -> None:
    cycle = next(SimulatedPack(series_cells=1, step_s=5).cycles())
    lines = [
        f"@,{t:.1f},{v:.3f},{i:.4f},25.0\n"
        for t, v, i in zip(cycle.time_s, cycle.voltage_v, cycle.current_a, strict=True)
    ]
    with path.open("w") as file:
        file.write("cycle,time_s,voltage_v,current_a,temperature_c\n")
        for number, start in enumerate(range(0, rows, len(lines)), 1):
            file.write("".join(lines[: rows - start]).replace("@", str(number)))


def main() -> None:
    results = {}
    with TemporaryDirectory() as folder:
        for rows in (10_000, 1_000_000, 10_000_000):  # the first fills the caches
            write_log(path := Path(folder, "log.csv"), rows)
            results[rows] = run_python(READ, path)
    table(
        ["rows", "s", "MB"],
        ([f"{rows:,}", *figures] for rows, figures in list(results.items())[1:]),
    )
    target("time for ten times the rows", results[10_000_000][0] / results[1_000_000][0], high=12)
    target("memory for ten million rows, MB", results[10_000_000][1], high=1000)
    finish()


if __name__ == "__main__":
    main()
