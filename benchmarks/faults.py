"""Events on real logs, whole and cut: each fault is named, and nothing else ever is."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.common import DATA, at_least, at_most, finish, table
from benchmarks.real_logs import estimates, last_estimate
from edge_rul import PackOptions, ReadOptions
from edge_rul.files.folders import read_data
from edge_rul.samples import Samples

ESTIMATES = 30  # along each log
NAMED_CELLS = ("weakest_cell", "resistive_cell", "unbalanced_cell")
Found = tuple[str, int | None]  # an event's kind and cell


class Log(NamedTuple):
    path: str
    pack: PackOptions
    events: tuple[Found, ...] = ()
    options: ReadOptions = ReadOptions()


def _samsung(name: str, *events: Found) -> Log:
    pack = PackOptions(3, chemistry="nca", full_v=4.2, empty_v=2.5, rated_c_rate=1)
    return Log(f"lives/samsung_30q/{name}.csv.gz", pack, events)


_CELL = PackOptions(2.9, chemistry="nmc", full_v=4.2, empty_v=2.75)
_MODULE = PackOptions(50, 15, chemistry="lfp", used=True)
_LFP = PackOptions(102, chemistry="lfp", full_v=3.65, empty_v=2.5, rated_c_rate=0.5)
_P45B = PackOptions(4.5, chemistry="nca", full_v=4.2, empty_v=2.5, rated_c_rate=0.033)
_FIELD = ReadOptions(current_sign="discharge", time_format="%m%d%H%M%S")
LEAKING_CAR = Log(
    "faults/car_leaking_cell.csv.gz",
    PackOptions(120, chemistry="nmc", used=True),
    (("self_discharge", 82),),
)
LOGS = (
    LEAKING_CAR,
    Log(
        "faults/car_thermal_runaway.csv.gz",
        PackOptions(140, chemistry="nmc", used=True),
        (("overheating", None), ("cell_failure", 32)),
    ),
    Log("faults/short_30ohm.csv.gz", _CELL, (("self_discharge", None),)),
    Log("faults/no_short.csv.gz", _CELL),
    *(Log(f"faults/home_module_{number}.csv.gz", _MODULE) for number in (1, 4)),
    _samsung("d2_cell1_whole", ("knee", None)),
    *(_samsung(f"d1_cellC_{name}") for name in ("whole", "top_half", "top_half_joined")),
    _samsung("d2_cell1_top_half"),
    *(Log(f"lives/lfp_102ah/cell{number}_whole.csv.gz", _LFP) for number in (4, 6)),
    Log("lives/p45b/p45b_30to80.csv.gz", _P45B),
    Log("bms/field_ev_ncm_91s.csv.gz", PackOptions(150, 91, chemistry="nmc"), (), _FIELD),
    Log("bms/field_bus_lfp.csv.gz", PackOptions(505, chemistry="lfp"), (), _FIELD),
    # These two are not real: the first is made up after real rides, and the second simulated.
    Log(
        "loggers/rides_false_sensor_alarm",
        PackOptions(20, 30, chemistry="nmc"),
        options=ReadOptions(current_sign="discharge"),
    ),
    Log(
        "owners/pack_replaced.csv.gz",
        PackOptions(280, 16, chemistry="lfp", age_days=2500),
        (("capacity_step", None),),
    ),
)
# True knees, by the reference tests, that a cut may or may not show. Cell C loses 0.98 mAh a cycle
# from cycle 102 to 452, and 2.10 from there on. With its first hundred cycles, that is no doubling.
MAY_SHOW = {
    f"lives/samsung_30q/{name}.csv.gz": ("knee", None)
    for name in ("d2_cell1_top_half", "d1_cellC_whole")
}


def _samples(log: Log) -> Samples:
    (found,) = read_data([DATA / log.path], log.options)
    assert isinstance(found.data, Samples)
    return found.data


def _cuts(samples: Samples) -> Iterator[Samples]:
    yield from (samples, samples[len(samples) // 7 :], samples[::2], samples[1::2])


def _row(log: Log) -> tuple[str, int, int, int, int, int]:
    cuts = kept = false = answers = 0
    cells: dict[str, set[int | None]] = {name: set() for name in NAMED_CELLS}
    for samples in _cuts(_samples(log)):
        every_days = float(np.ptp(samples.time_s)) / 86400 / ESTIMATES
        found = [estimate for _, estimate in estimates(samples, log.pack, every_days)]
        events = [{(event.kind, event.cell) for event in own.events} for own in found]
        cuts, kept = cuts + 1, kept + (events[-1] >= set(log.events))
        false += len(set().union(*events) - {*log.events, MAY_SHOW.get(log.path)})
        answers += any(own.capacity_ah for own in found)
        for name in NAMED_CELLS:
            cells[name] |= {getattr(own, name) for own in found} - {None}
    changed = sum(len(named) > 1 for named in cells.values())
    return log.path, cuts, cuts - kept, false, changed, answers


def leaking_car() -> None:
    """The first day on which a log that ends there names the cell, for five first days."""
    samples, firsts = _samples(LEAKING_CAR), []
    days = samples.time_s / 86400
    for start in (0, 2, 4, 6, 8):
        cuts = ((end, samples[(days >= start) & (days < end)]) for end in range(86, 112, 2))
        named = (end for end, cut in cuts if last_estimate(cut, LEAKING_CAR.pack).events)
        firsts.append(next(named, np.inf))
    print(f"The car's leaking cell is named on days {firsts}.")
    at_most("the car's leaking cell, last day on which it is first named", max(firsts), floor=100)


def main() -> None:
    rows = [_row(log) for log in LOGS]
    table(["log", "cuts", "fault missed", "false events", "another cell", "capacity"], rows)
    _, missed, false, changed, answers = np.sum([row[1:] for row in rows], axis=0)
    at_most("cuts in which a fault is missed", missed, floor=0)
    at_most("false events", false, floor=0)
    at_most("named cells that change with the cut", changed, floor=0)
    at_least("cuts that give a capacity", answers, floor=64)
    leaking_car()
    finish()


if __name__ == "__main__":
    main()
