"""What the benchmarks share: the data's place, timing, and holding figures to their floors."""

import logging
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

DATA = Path(os.environ.get("EDGE_RUL_DATA") or Path(__file__).resolve().parents[2] / "shared/data")
FLEETS = ("hust", "mit", "xjtu", "tju_nca")
_missed: list[str] = []
logging.disable(logging.WARNING)


def best_times_s(
    *functions: Callable[[], object], rounds: int = 7, at_least_s: float = 0.03
) -> list[float]:
    """Each function's best time per call. They take turns, so that drift hits all alike."""
    best_s = [math.inf] * len(functions)
    for _ in range(rounds):
        for index, function in enumerate(functions):
            calls, start_s = 0, time.perf_counter()
            while (spent_s := time.perf_counter() - start_s) < at_least_s:
                function()
                calls += 1
            best_s[index] = min(best_s[index], spent_s / calls)
    return best_s


def run_python(code: str, *arguments: object) -> tuple[float, float]:
    """Seconds and peak MB of a fresh interpreter that runs the code."""
    peak = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    start_s = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", code + peak, *map(str, arguments)])
    return time.perf_counter() - start_s, int(output.split()[-1]) / 1024


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(f"{v:.3g}" if isinstance(v, float) else str(v) for v in row) + " |")
    print(flush=True)


def at_least(name: str, value: float, *, floor: float, goal: float | None = None) -> None:
    """Holds a figure of which more is better.

    Args:
        floor: The product's present value, with room for noise. Only a figure that is worse than
            this, or NaN, fails the benchmark. A commit that moves it the wrong way says so.
        goal: What we aim at. Its distance is printed.
    """
    _hold(name, float(value), floor, goal, better=1)


def at_most(name: str, value: float, *, floor: float, goal: float | None = None) -> None:
    """As `at_least`, for a figure of which less is better."""
    _hold(name, float(value), floor, goal, better=-1)


def _hold(name: str, value: float, floor: float, goal: float | None, better: int) -> None:
    holds = better * (value - floor) >= 0
    line = f"{'ok  ' if holds else 'FAIL'} {name}: {value:.4g} (floor {floor:g}"
    if goal is not None:
        shortfall = better * (goal - value)
        line += f"; goal {goal:g}, " + ("met" if shortfall <= 0 else f"short by {shortfall:.3g}")
    print(line + ")", flush=True)
    if not holds:
        _missed.append(name)


def finish() -> None:
    sys.exit(f"Worse than their floors: {'; '.join(_missed)}" if _missed else 0)
