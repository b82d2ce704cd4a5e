"""Capacity on real logs whose truth is known, beside the rating and charge over SOC."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from edge_rul import Estimate, PackEstimator, PackOptions, ReadOptions, load
from edge_rul.files.folders import read_data
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.health.limits import usual_limits, with_given
from edge_rul.health.measurements.ocv_family import families_of
from edge_rul.samples import Samples

LOGS = DATA / "logs"
EOL, SIGMAS, _GAP_S = 0.8, 2.5, 900.0
# Of the 28 firm logs, with their limits and without: how many get a number, and their mean miss.
_FLOORS = {True: (25, 3.0), False: (21, 4.3)}
STARTER = cast(LifeEstimator, load("starter"))


class Result(NamedTuple):
    """Misses and the stated error are in percent of the truth, and NaN where there is no number."""

    folder: str
    is_firm: bool
    miss: float
    error: float
    rating_miss: float
    plain_miss: float
    is_wrongly_dead: bool
    events: int


def mean(values: Sequence[float]) -> float:
    """NaN if nothing answered, which fails every floor."""
    return float(np.mean(values)) if len(values) else np.nan


def estimates(
    samples: Samples, pack: PackOptions, every_days: float, model: LifeEstimator = STARTER
) -> Iterator[tuple[float, Estimate]]:
    """The day and what a device would have said then, now and then and at the end."""
    estimator, days = PackEstimator(model, pack), (samples.time_s - samples.time_s[0]) / 86400
    periods = np.maximum.accumulate(days) // every_days
    stops = (np.flatnonzero(np.diff(periods)) + 1).tolist()
    for start, stop in zip([0, *stops], [*stops, len(samples)], strict=True):
        estimator.feed(samples[start:stop])
        yield days[stop - 1], estimator.estimate if stop < len(samples) else estimator.finish()


def last_estimate(samples: Samples, pack: PackOptions, model: LifeEstimator = STARTER) -> Estimate:
    return next(estimates(samples, pack, np.inf, model))[1]


def read_samples(path: Path) -> Samples:
    (found,) = read_data([path], ReadOptions())
    assert isinstance(found.data, Samples)
    return found.data


def _charge_over_soc_ah(samples: Samples, pack: PackOptions) -> float:
    """The widest swing of charge without a gap, over that of the SOC.

    These logs have no gauge, so SOC is read from the voltage, on the chemistry's mean OCV curve.
    """
    assert pack.chemistry
    family = max(families_of(pack.chemistry), key=lambda own: own.probability)
    limits = with_given(
        usual_limits(pack.chemistry, pack.series_cells, 0), pack.full_v, pack.empty_v, 0
    )
    empty, full = np.interp([limits.empty_v, limits.full_v], family.voltage_v, family.mean_soc)
    soc = np.interp(samples.voltage_v / pack.series_cells, family.voltage_v, family.mean_soc)
    steps_s = np.diff(samples.time_s, prepend=samples.time_s[0])
    swings = []
    for rows in np.split(np.arange(len(soc)), np.flatnonzero(steps_s > _GAP_S)):
        charge_ah = np.cumsum((samples.current_a * steps_s)[rows[1:]]) / 3600
        if len(charge_ah):
            swings.append((np.ptp(charge_ah), np.ptp(soc[rows].clip(empty, full))))
    swing_ah, swing_soc = max(swings)
    return float(swing_ah * (full - empty) / swing_soc)


def _options(row: dict[str, str], with_limits: bool) -> PackOptions:
    full_v, empty_v, c_rate = (
        float(row[name]) if row[name] and with_limits else None
        for name in ("full_v", "empty_v", "rated_c_rate")
    )
    rated_ah, cells = float(row["rated_ah"]), int(row["series_cells"])
    return PackOptions(
        rated_ah,
        cells,
        chemistry=row["chemistry"],
        full_v=full_v,
        empty_v=empty_v,
        rated_c_rate=c_rate,
    )


def _result(row: dict[str, str], samples: Samples, with_limits: bool) -> Result:
    found = last_estimate(samples, pack := _options(row, with_limits))
    true_ah, rated_ah = float(row["true_capacity_ah"]), float(row["rated_ah"])
    return Result(
        row["file"].partition("/")[0],
        row["truth"] == "firm",
        100 * ((found.capacity_ah or np.nan) / true_ah - 1),
        100 * (found.capacity_error_ah or np.nan) / true_ah,
        100 * (rated_ah / true_ah - 1),
        100 * (_charge_over_soc_ah(samples, pack) / true_ah - 1),
        found.status == "end_of_life" and true_ah / rated_ah >= EOL + 0.05,
        len(found.events),
    )


def _row(label: str, results: list[Result]) -> list[object]:
    """The baselines are on the logs that got a number."""
    answered = [result for result in results if not np.isnan(result.miss)]

    def mean_size(name: str) -> float:
        return mean([abs(v) for result in answered if not np.isnan(v := getattr(result, name))])

    outside = sum(abs(result.miss) > SIGMAS * result.error for result in answered)
    means = map(mean_size, ("miss", "error", "rating_miss", "plain_miss"))
    return [label, len(results), len(answered), *means, outside]


def _fade(row: dict[str, str], samples: Samples) -> None:
    """At each reference test, from what had been logged until then."""
    days, true_ah = np.loadtxt(LOGS / "nasa_rw26/references.csv", delimiter=",", skiprows=1).T
    pack = _options(row, with_limits=True)
    found = [(d, e.capacity_ah) for d, e in estimates(samples, pack, 1) if e.capacity_ah]
    seen_days, seen_ah = np.array(found).T
    rows = days >= seen_days[0]
    ours_ah = seen_ah[np.searchsorted(seen_days, days[rows], "right") - 1]
    fades = [100 * (ah[0] - ah) / (pack.rated_ah or 1) for ah in (true_ah[rows], ours_ah)]
    table(["day", "true fade, points", "ours"], zip(days[rows], *fades, strict=True))
    at_least("nasa_rw26, reference tests with an answer", rows.sum(), floor=13)
    at_most("nasa_rw26, largest miss of the fade", np.abs(fades[0] - fades[1]).max(), floor=2.3)


def measure() -> None:
    with (LOGS / "truth.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    logs = [read_samples(LOGS / row["file"]) for row in rows]
    header = ["logs", "answered", "miss, %", "stated", "rating", "charge/SOC", "outside 2.5×"]
    for label, with_limits in (("with the limits", True), ("without the limits", False)):
        results = [_result(*pair, with_limits) for pair in zip(rows, logs, strict=True)]
        firm = [result for result in results if result.is_firm]
        folders = dict.fromkeys(result.folder for result in firm)
        lines = [_row(name, [r for r in firm if r.folder == name]) for name in folders]
        table([label, *header], [*lines, _row("all firm", firm), _row("with loose", results)])
        answered = [result for result in results if not np.isnan(result.miss)]
        misses = [abs(result.miss) for result in answered if result.is_firm]
        inside = [abs(result.miss) <= SIGMAS * result.error for result in answered]
        least_answers, most_miss = _FLOORS[with_limits]
        at_least(f"{label}, firm logs answered", len(misses), floor=least_answers, goal=24)
        at_most(f"{label}, their mean miss, %", mean(misses), floor=most_miss)
        at_least(f"{label}, within 2.5 errors, %", 100 * mean(inside), floor=96)
        at_most(f"{label}, wrongly called dead", sum(r.is_wrongly_dead for r in results), floor=0)
        at_most(f"{label}, events", sum(result.events for result in results), floor=0)
    long = next(number for number, row in enumerate(rows) if "from_new" in row["file"])
    _fade(rows[long], logs[long])


def main() -> None:
    measure()
    finish()


if __name__ == "__main__":
    main()
