"""A fleet's report: its time and memory, on copies of one simulated pack's state of two years.

    python -m benchmarks.fleet [dask]

`dask` also times two workers, which needs two idle cores.
"""

import os
import resource
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import at_least, at_most, finish, run_python
from edge_rul.fleet.simulation import simulate_states
from edge_rul.simulate.field import FieldPack

_REPORT = """
import sys
from edge_rul.cli.main import main
try:
    main(["report", *sys.argv[1:]])
except SystemExit as ending:
    assert not ending.code
"""


def _copies(state: Path, folder: Path, count: int) -> Path:
    """Hard links, as ten thousand copies would fill a small disk."""
    for number in range(count):
        (own := folder / f"device-{number}").mkdir(parents=True)
        os.link(state / "state.sqlite", own / "state.sqlite")
    return folder


def _report(states: Path, *more: object) -> tuple[float, float, float]:
    """CPU seconds, seconds and peak MB."""

    def cpu_s() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before_s, out = cpu_s(), states.with_suffix(".html")
    wall_s, peak_mb = run_python(_REPORT, states, "--out", out, "--csv", f"{states}.csv", *more)
    return cpu_s() - before_s, wall_s, peak_mb


def reports(work: Path, state: Path, with_dask: bool) -> None:
    one, thousand, many = (_copies(state, work / str(n), n) for n in (1, 1000, 10_000))
    one_s = min(_report(one)[0] for _ in range(3))
    before_s, (many_s, wall_s, peak_mb) = _report(thousand)[0], _report(many)
    thousand_s = (before_s + _report(thousand)[0]) / 2  # a machine's speed drifts
    print(
        f"CPU seconds for 1, 1,000 and 10,000 states: {one_s:.2f}, {thousand_s:.1f}, {many_s:.0f}"
    )
    at_most("1,000 states, times the CPU time of one", thousand_s / one_s, floor=25, goal=25)
    size_mb = thousand.with_suffix(".html").stat().st_size / 1e6
    at_most("their first page, MB", size_mb, floor=0.2, goal=2)
    at_most("10,000 states, times that of 1,000", many_s / thousand_s, floor=11, goal=11)
    at_most("their peak memory, MB", peak_mb, floor=300, goal=1000)
    table = Path(f"{many}.csv").read_text()
    at_least("packs in their table", table.count("keep logging"), floor=10_000)
    if with_dask:
        from distributed import LocalCluster

        with LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            dask_s = _report(many, "--scheduler", cluster.scheduler_address)[1]
        at_least("the same table on Dask", Path(f"{many}.csv").read_text() == table, floor=1)
        at_least("two Dask workers, times as fast", wall_s / dask_s, floor=1.3, goal=1.5)


def main() -> None:
    with TemporaryDirectory() as work:
        simulate_states(Path(work, "simulated"), FieldPack(chemistry="nmc"), 1, 730)
        reports(Path(work), Path(work, "simulated/simulated-1"), "dask" in sys.argv)
    finish()


if __name__ == "__main__":
    main()
