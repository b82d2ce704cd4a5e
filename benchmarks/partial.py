"""Capacity from partial logs of real cells, with a profile of their sister cells and without.

No public log of partial use over a life was found, so each log is cut from a few full cycles, by
the charge from full. Its truth is a later cycle that it does not hold. The baseline is the rating.
"""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from benchmarks.real_logs import EOL, SIGMAS, STARTER, last_estimate, mean, read_samples
from edge_rul import Estimate, PackEstimator, PackOptions, read_cells
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.health.cells import Cell
from edge_rul.samples import Samples
from edge_rul.training.profile import learn_profile

LIVES = DATA / "lives"
Q30 = PackOptions(3, chemistry="nca", full_v=4.2, empty_v=2.5, rated_c_rate=1)
LFP = PackOptions(102, chemistry="lfp", full_v=3.65, empty_v=2.5, rated_c_rate=0.5)
P45B = PackOptions(4.5, chemistry="nca", full_v=4.2, empty_v=2.5, rated_c_rate=1 / 30)
CALCE = PackOptions(1.1, chemistry="lco", full_v=4.2, empty_v=2.7, rated_c_rate=1)
NASA = PackOptions(2, chemistry="lco", full_v=4.2, empty_v=2.7, rated_c_rate=1)
OXFORD = PackOptions(0.74, chemistry="nmc", full_v=4.2, empty_v=2.7, rated_c_rate=1)
_LOG_S = 1.5 * 86400
_DEAD_MARGIN = 0.04
ALIKE, UNLIKE, GENERIC = "with a profile", "with a profile of other conditions", "with no profile"
# The percent that get a number, their mean miss, and the percent within 2.5 errors.
_FLOORS = {ALIKE: (95, 3.5, 94), UNLIKE: (60, 7, 86), GENERIC: (30, 11, 88)}
_GOALS = {ALIKE: 1.5}
_LIFE_FLOORS = (77, 5.9, 90)

Truths = list[tuple[float, float]]  # times and capacities
Log = tuple[Samples, float]  # and its true capacity


class Case(NamedTuple):
    """`learned_from` gives the sister cells, and `is_alike` says that they had the same load."""

    name: str
    pack: PackOptions
    learned_from: Callable[[], Sequence[Cell]]
    logs: Callable[[], Iterator[Log]]
    is_alike: bool = True


class Result(NamedTuple):
    """In percent of the truth, and NaN where there is no number."""

    miss: float
    error: float
    rating_miss: float
    is_wrongly_dead: bool


@cache
def cell(file: str) -> Cell:
    return read_cells(DATA / file)[0]


@cache
def log(file: str) -> Samples:
    return read_samples(DATA / file)


@cache
def curve_cells(file: str) -> list[Cell]:
    return read_cells(DATA / file)


def references(folder: str, name: str) -> Truths:
    with (LIVES / folder / "references.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["cell"] == name]
    return [(float(row["time_s"]), float(row["capacity_ah"])) for row in rows]


def with_profile(cells: Sequence[Cell], pack: PackOptions) -> LifeEstimator:
    """The starter with their profile: the networks have no part in measuring capacity."""
    profile = learn_profile(cells, pack.rated_ah or 1, pack)
    assert profile
    return type(STARTER)(replace(STARTER.description, profile=profile.to_json()), STARTER.run)


def rows_of(samples: Samples, rows: np.ndarray) -> Samples:
    """As a BMS would log them, with no cycler's numbers or counters."""
    heat = None if samples.temperature_c is None else samples.temperature_c[rows]
    columns = samples.time_s, samples.voltage_v, samples.current_a
    return Samples(*(column[rows] for column in columns), temperature_c=heat)


def under_full(samples: Samples, least_ah: float, most_ah: float) -> Samples:
    """The samples that lie so far under the top of their own charge."""
    steps_s = np.diff(samples.time_s, prepend=samples.time_s[0])
    charge_ah = np.cumsum(samples.current_a * steps_s * (steps_s < 3600)) / 3600
    is_charging = samples.current_a > 0.3 * samples.current_a.max()
    begins = is_charging & (~np.roll(is_charging, 1) | (steps_s > 3600))
    parts = np.split(charge_ah, np.flatnonzero(begins[1:]) + 1)
    depth_ah = np.concatenate([part.max() - part for part in parts])
    return rows_of(samples, (least_ah <= depth_ah) & (depth_ah <= most_ah))


def before_references(file: str, name: str, *cut_ah: float) -> Callable[[], Iterator[Log]]:
    def logs() -> Iterator[Log]:
        samples = log(f"lives/{file}.csv.gz")
        for time_s, true_ah in references(file.partition("/")[0], name)[1::2]:
            own = rows_of(samples, (time_s - _LOG_S < samples.time_s) & (samples.time_s < time_s))
            if len(own):
                yield under_full(own, *cut_ah) if cut_ah else own, true_ah

    return logs


def before_cycles(file: str, least_ah: float, *cut_ah: float) -> Callable[[], Iterator[Log]]:
    def logs() -> Iterator[Log]:
        samples, records = cell(file).require_samples("this"), cell(file).records
        rows = [
            k for k in range(5, len(records)) if all(r.complete for r in records[k - 4 : k + 1])
        ]
        rows = [k for k in rows if (records[k].capacity_ah or 0) > least_ah]
        for k in rows[:: len(rows) // 4][:5]:
            own = samples[records[k - 4].samples_seen : records[k - 1].samples_seen]
            yield under_full(own, *cut_ah), records[k].capacity_ah or np.nan

    return logs


def oxford_charges(numbers: range, *cut_ah: float) -> Callable[[], Iterator[Log]]:
    def logs() -> Iterator[Log]:
        for own in (curve_cells("curves/oxford.parquet")[number].history for number in numbers):
            curves = own.curves["charge"]
            for row in curves.rows[2::20]:
                charge_ah = curves.charge_ah[0, curves.of_row[row]] * curves.scale
                known = ~np.isnan(charge_ah)
                times_s = 3600 * (charge_ah[known] - charge_ah[known][0]) / 0.74
                time_s = np.arange(0, times_s[-1], 10.0)
                voltage_v = np.interp(time_s, times_s, curves.voltage_v[known])
                samples = Samples(time_s, voltage_v, np.full(len(time_s), 0.74))
                yield under_full(samples, *cut_ah), float(own.capacity_ah[row])

    return logs


def cells(*files: str) -> Callable[[], list[Cell]]:
    return lambda: [cell(f"{file}.csv.gz") for file in files]


def cases() -> Iterator[Case]:
    first, second = "samsung_30q/d1_cellC", "samsung_30q/d2_cell1"
    for own, other in ((first, second), (second, first)):
        sister, name = cells(f"lives/{other}_whole"), own.partition("/")[2]
        yield Case("30Q, top half", Q30, sister, before_references(f"{own}_top_half", name))
        yield Case("30Q, middle", Q30, sister, before_references(f"{own}_whole", name, 0.6, 1.6))
    joined = before_references(f"{first}_top_half_joined", "d1_cellC")
    yield Case("30Q, top half, joined", Q30, cells(f"lives/{second}_whole"), joined)

    def third_lfp() -> Iterator[Log]:
        """Its truth is the count of the next charge."""
        samples = log("logs/lfp_charges/cell1_life_whole.csv.gz")
        starts = np.flatnonzero(np.diff(samples.time_s, prepend=-np.inf) > 3600)
        for k in range(5, len(starts) - 1, len(starts) // 10):
            after = samples[starts[k] : starts[k + 1]]
            true_ah = float(after.current_a[1:] @ np.diff(after.time_s)) / 3600
            yield under_full(samples[starts[k - 3] : starts[k]], 0, 55), true_ah

    slow, fast = "lfp_102ah/cell4_whole", "lfp_102ah/cell6_whole"
    yield Case("LFP, 14 °C apart", LFP, cells(f"lives/{fast}"), third_lfp, False)
    third = cells("logs/lfp_charges/cell1_life_whole")
    yield Case("LFP, 14 °C apart", LFP, third, before_references(fast, "cell6", 0, 55), False)
    for own, name, other in ((fast, "cell6", slow), (slow, "cell4", fast)):
        logs = before_references(own, name, 0, 55)
        yield Case("LFP, twice or half the current", LFP, cells(f"lives/{other}"), logs, False)

    calce = [f"calce/samples/CS2_{number}" for number in (35, 36, 37, 38)]
    for own, others in ((calce[3], calce[:2]), (calce[1], calce[2:])):
        yield Case(
            "CALCE, top half", CALCE, cells(*others), before_cycles(f"{own}.csv.gz", 0.75, 0, 0.5)
        )
    nasa = [f"nasa/samples/B{number:04}" for number in (5, 7, 18)]
    for own, others in ((nasa[0], nasa[1:]), (nasa[2], nasa[:2])):
        yield Case(
            "NASA, top half", NASA, cells(*others), before_cycles(f"{own}.csv.gz", 1.3, 0, 0.9)
        )

    def oxford() -> list[Cell]:
        return curve_cells("curves/oxford.parquet")[:4]

    yield Case(
        "Oxford, from a table of curves", OXFORD, oxford, oxford_charges(range(4, 8), 0.1, 0.45)
    )


def result(log: Log, pack: PackOptions, model: LifeEstimator) -> Result:
    return judged(last_estimate(log[0], pack, model), log[1], pack)


def judged(found: Estimate, true_ah: float, pack: PackOptions) -> Result:
    rated_ah = pack.rated_ah or np.nan
    return Result(
        100 * ((found.capacity_ah or np.nan) / true_ah - 1),
        100 * (found.capacity_error_ah or np.nan) / true_ah,
        100 * (rated_ah / true_ah - 1),
        found.status == "end_of_life" and true_ah / rated_ah >= EOL + _DEAD_MARGIN,
    )


class Score(NamedTuple):
    logs: int
    answered: int
    miss: float
    stated: float
    rating: float
    outside: int
    dead: int

    @classmethod
    def of(cls, results: Sequence[Result]) -> "Score":
        given = [own for own in results if not np.isnan(own.miss)]
        means = (mean([abs(own[k]) for own in given]) for k in range(3))
        outside = sum(abs(own.miss) > SIGMAS * own.error for own in given)
        return cls(len(results), len(given), *means, outside, sum(r.is_wrongly_dead for r in given))


def _hold(label: str, results: Sequence[Result], floors: tuple[float, float, float]) -> None:
    score = Score.of(results)
    answered, inside = score.answered / score.logs, 1 - score.outside / (score.answered or np.nan)
    at_least(f"{label}, answered, %", 100 * answered, floor=floors[0])
    at_most(f"{label}, mean miss, %", score.miss, floor=floors[1], goal=_GOALS.get(label))
    at_least(f"{label}, within 2.5 errors, %", 100 * inside, floor=floors[2], goal=90)
    at_most(f"{label}, wrongly called dead", score.dead, floor=0)


def short_logs() -> None:
    groups: dict[tuple[str, str], list[Result]] = {}
    totals: dict[str, list[Result]] = {label: [] for label in _FLOORS}
    for case in cases():
        logs, sisters = list(case.logs()), with_profile(case.learned_from(), case.pack)
        for label, model in ((ALIKE if case.is_alike else UNLIKE, sisters), (GENERIC, STARTER)):
            results = [result(log, case.pack, model) for log in logs]
            groups.setdefault((label, case.name), []).extend(results)
            totals[label] += results
    header = ["logs", "answered", "miss, %", "stated", "rating", "outside 2.5×", "wrongly dead"]
    for label, results in totals.items():
        rows = [[name, *Score.of(own)] for (kind, name), own in groups.items() if kind == label]
        table([label, *header], [*rows, ["all", *Score.of(results)]])
        _hold(label, results, _FLOORS[label])


def over_a_life(
    samples: Samples, truths: Truths, pack: PackOptions, model: LifeEstimator
) -> list[Result]:
    """At each reference test, from all that had been logged until then."""
    estimator, results, start = PackEstimator(model, pack), [], 0
    for time_s, true_ah in truths:
        if (stop := int(np.searchsorted(samples.time_s, time_s))) > start:
            estimator.feed(samples[start:stop])
            results.append(judged(estimator.estimate, true_ah, pack))
            start = stop
    return results


def lives() -> Iterator[tuple[str, Samples, Truths, PackOptions, LifeEstimator | None]]:
    """Each with a model that has its sisters' profile."""
    q30 = "lives/samsung_30q/{}.csv.gz".format
    for name, cut, other in (
        ("d1_cellC", "top_half", "d2_cell1"),
        ("d1_cellC", "top_half_joined", "d2_cell1"),
        ("d2_cell1", "top_half", "d1_cellC"),
    ):
        truths = references("samsung_30q", name)
        model = with_profile([cell(q30(f"{other}_whole"))], Q30)
        yield f"30Q {name}, {cut}", log(q30(f"{name}_{cut}")), truths, Q30, model
    lfp = under_full(log("lives/lfp_102ah/cell6_whole.csv.gz"), 0, 55)
    model = with_profile([cell("lives/lfp_102ah/cell4_whole.csv.gz")], LFP)
    yield "LFP, last 55 Ah, twice the current", lfp, references("lfp_102ah", "cell6"), LFP, model
    # Each truth is that of a logged charge, so the answer is taken after the next has begun.
    truths = [(time_s + 1.5e6, true_ah) for time_s, true_ah in references("p45b", "p45b")]
    yield "P45B, 30 to 80%", log("lives/p45b/p45b_30to80.csv.gz"), truths, P45B, None
    sisters = [cell(f"calce/samples/CS2_{number}.csv.gz") for number in (35, 36, 37)]
    pack, top_ups = replace(CALCE, rated_ah=22), log("lives/calce_top_ups.csv.gz")
    true_ah = 20 * float(np.nanmedian(cell("calce/samples/CS2_38.csv.gz").history.capacity_ah[:30]))
    truths = [(day * 86400.0, true_ah) for day in range(1, 8)]
    yield "CALCE's top-ups, partly simulated", top_ups, truths, pack, with_profile(sisters, CALCE)


def whole_lives() -> None:
    rows, everything = [], []
    for name, samples, truths, pack, sisters in lives():
        for label, model in (("none", STARTER), *([("sisters", sisters)] if sisters else [])):
            results = over_a_life(samples, truths, pack, model)
            rows.append([name, label, *Score.of(results)])
            everything += results
    header = ["readings", "answered", "miss, %", "stated", "rating", "outside 2.5×", "wrongly dead"]
    table(["whole lives", "profile", *header], rows)
    _hold("whole lives", everything, _LIFE_FLOORS)


def main() -> None:
    short_logs()
    whole_lives()
    finish()


if __name__ == "__main__":
    main()
