"""What the recipes share: running seeds, and the rows and curves that come of it."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.models.descent import seeded
from edge_rul.papers.executor import Executor
from edge_rul.papers.traces import Trace

Result = dict[str, Any]
OURS, OUR_RMSE = "ours", "RMSE, ours"  # a recipe of our own, beside a paper's


@dataclass(frozen=True)
class Case:
    """One forecast to make. `test` is whole: a causal method must cut it at `start` itself."""

    test: Trace
    others: Sequence[Trace]
    start: int
    causal: bool
    variant: str = "full"
    settings: tuple[Any, ...] = ()
    seed: int = 0
    effort: float = 1.0

    @property
    def visible(self) -> Trace:
        """What the protocol lets a method see of the test cell."""
        return self.test.first(self.start) if self.causal else self.test

    def steps(self, count: int) -> int:
        return max(int(count * self.effort), 2)


@dataclass(frozen=True)
class Row:
    """`published` and `causal` hold one value per seed. Headline rows decide the 1.25× target."""

    method: str
    case: str
    metric: str
    paper: float | None
    published: Sequence[float] = ()
    causal: Sequence[float] = ()
    headline: bool = False


@dataclass
class Panel:
    """A plot: labelled lines, each as x and y."""

    title: str
    lines: dict[str, tuple[Any, Any]]
    axes: tuple[str, str] = ("cycle", "capacity, Ah")


def run_seeded(method: Callable[[Case], Result], case: Case) -> Result:
    with seeded(case.seed):
        return method(case)


@dataclass
class Study:
    traces: dict[str, Trace]
    executor: Executor
    quick: bool
    rows: list[Row] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)

    def some(self, items: Sequence[Any]) -> Sequence[Any]:
        return items[:1] if self.quick else items

    def case(self, name: str, group: Sequence[str], start: int, causal: bool, *more: Any) -> Case:
        others = [self.traces[other] for other in group if other != name]
        return Case(self.traces[name], others, start, causal, *more)

    def run(
        self, method: Callable[[Case], Result], cases: Sequence[Case], seeds: int = 5
    ) -> list[list[Result]]:
        """For each case, one result per seed."""
        effort, names, jobs = 0.05 if self.quick else 1.0, [], {}
        for case in cases:
            cells = [
                (t.name, zlib.crc32(t.capacity_ah.tobytes())) for t in (case.test, *case.others)
            ]
            key = (
                f"{method.__module__.split('.')[2]} {method.__name__} {cells} {case.start} "
                f"{case.causal} {case.variant} {case.settings} {effort}"
            )
            names.append([f"{key} {seed}" for seed in self.some(range(seeds))])
            for seed, name in enumerate(names[-1]):
                jobs[name] = partial(run_seeded, method, replace(case, seed=seed, effort=effort))
        results = self.executor.run(jobs)
        return [[results[name] for name in own] for own in names]

    def draw_curves(
        self, trace: Trace, start: int, end: int, runs: dict[str, list[Result]]
    ) -> None:
        cycles = np.arange(1, end + 1)
        lines = {"measured": (cycles, trace.capacity_ah[:end])}
        for label, results in runs.items():
            curve = np.median([result["curve"] for result in results], axis=0)[: end - start]
            lines[label] = (cycles[start:][: len(curve)], curve)
        self.panels.append(Panel(f"{trace.name} from {start}", lines))


def rmse(curve: Any, truth: Array) -> float:
    count = min(len(curve), len(truth))
    return float(np.sqrt(np.mean((np.asarray(curve)[:count] - truth[:count]) ** 2)))


def crossing(curve: Any, eol_ah: float) -> int:
    """Cycles until the curve first reaches the threshold, or its length if it never does."""
    under = np.asarray(curve) <= eol_ah
    return int(under.argmax()) + 1 if under.any() else len(under)


def smooth_floor(truth: Array) -> float:
    """The RMSE of a cubic fitted to the true future. No smooth forecast can expect to do better."""
    times = np.linspace(-1, 1, len(truth))
    return rmse(np.polyval(np.polyfit(times, truth, 3), times), truth)
