"""The units of a log's time, current and counter, which only make sense together.

Each combination of the units that the file leaves unstated gets a cost: for being unusual, for
disagreeing with the file's counter or power, and for moving a charge that no such battery holds.
The cheapest is taken if it is clearly so. The costs are our own judgement.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.files import counters, evidence
from edge_rul.files.columns import scale_of
from edge_rul.files.options import ReadOptions
from edge_rul.files.parsing import Parsed
from edge_rul.files.refusals import UnclearError
from edge_rul.files.sources import COUNTERS, current_columns
from edge_rul.files.units import read_as
from edge_rul.samples import DATED_S, Samples
from firmware_bridge.reading import MAX_CURRENT_A

_Values = dict[str, Array]
_ROWS_CHECKED, _ROWS_FITTED = 200_000, 20_000
_SLOWEST_SAG_S = 30 * 3600.0  # it is minutes in most cells, and hours on the plateau of LFP
_MARGIN = 2.5
_UNUSUAL, _RARE, _IMPOSSIBLE = 3.0, 5.0, 8.0
# Bounds on the most charge that flows in one go, in multiples of the rated capacity.
_NEGLIGIBLE_RUN, _LARGE_RUN, _DOUBTFUL_RUN, _IMPOSSIBLE_RUN = 0.002, 3.0, 20.0, 150.0
_LARGEST_PACK_AH, _SMALLEST_METERED_AH = 2000.0, 0.5  # stand in for a rating that was not given
_HEAVY_LOAD_A, _LOW_V, _ONE_CELL_V = 200.0, 60.0, 5.0  # a small battery seldom carries more
_BEATS_S = (120, 180, 240, 300, 360, 600, 900, 1200, 1800, 3600, 7200, 86400)
_SWING, _QUICK_SWING_S, _IMPOSSIBLE_SWING_S = 0.1, 120.0, 10.0  # of the voltage, in one go


@dataclass
class _Facts:
    """What a log shows, in the units that its columns have so far."""

    run_ah: float  # the most charge that flows in one direction without a pause
    run_s: float
    run_swing: float  # of the voltage, steadily, during that run
    load_a: float  # the usual current while any flows
    voltage_v: float
    is_in_use: bool
    sag_s: float  # in which the charge moves the voltage as far as the current does, or 0
    counter: counters.Comparison | None
    power_ratio: float | None  # of the power to V·I


def _facts(values: _Values) -> _Facts:
    head = {name: own[:_ROWS_CHECKED] for name, own in values.items()}
    time_s, voltage_v, current_a = (head[name] for name in ("time_s", "voltage_v", "current_a"))
    steps_s, sizes_a = np.diff(time_s), np.abs(current_a)
    # A small current may be a sensor's offset, and a huge one is no reading.
    peak_a = np.quantile(sizes_a[:: len(sizes_a) // 20_000 + 1], 0.99)
    flow_a = np.where((sizes_a > 0.1 * peak_a) & (sizes_a <= 10 * peak_a), current_a, 0)[1:]
    runs = np.cumsum((np.diff(np.sign(flow_a), prepend=0) != 0) | ~evidence.is_unbroken(time_s))
    runs -= runs[0]
    runs_ah = np.abs(np.bincount(runs, flow_a * np.minimum(steps_s, 5 * np.median(steps_s)))) / 3600
    rows = 1 + np.flatnonzero(runs == runs_ah.argmax())
    run_v = voltage_v[rows]
    is_steady = len(rows) >= 30 and np.ptp(sizes_a[rows]) < 0.2 * sizes_a[rows].max()
    soc = head.get("soc", np.empty(0))
    level, least = (soc[soc >= 0], 0.05) if (soc >= 0).any() else (np.log(voltage_v), 0.01)
    power_w = np.nan_to_num(head.get("power_w", np.zeros(1)))
    log = Samples(time_s, voltage_v, current_a)
    ohm, slope = evidence.course(log[:_ROWS_FITTED])
    return _Facts(
        float(runs_ah.max()),
        float(np.ptp(time_s[rows])),
        float(abs(run_v[-1] / run_v[0] - 1)) if is_steady else 0.0,
        float(np.median(sizes_a[rows])),
        float(np.median(run_v)),
        bool(np.ptp(np.quantile(level[:: len(level) // 20_000 + 1], [0.02, 0.98])) > least),
        ohm / slope if slope else 0.0,
        counters.compare(log, head),
        evidence.proportion(power_w, voltage_v * current_a, 0.2),
    )


def _priors(name: str, column: Array, facts: _Facts, volts: float) -> dict[str, float]:
    """The cost of each unit that a column could be in. The first is the usual one."""
    known = column[:2000][~np.isnan(column[:2000])]
    is_whole = not np.any(known % 1)
    if name == "time_s":
        step = float(np.median(np.diff(known)))
        longer = {"minutes": _UNUSUAL, "hours": _UNUSUAL, "days": _UNUSUAL + 1}
        if known[0] > DATED_S:
            return {"s": 0.0}
        # A row in five minutes or an hour is common, but not one in 100 or 1,000 seconds.
        if is_whole and step >= 95 and not any(abs(step / own - 1) < 0.01 for own in _BEATS_S):
            is_round = abs(step / (round(step, -3) or 1000) - 1) < 0.03
            costs = {"s": _UNUSUAL + 1 if is_round else _MARGIN * (step > 950), "ms": 1.0}
            return costs | ({"us": 1.0 + _MARGIN * (step < 1e5)} if step >= 10_000 else {})
        return {"s": 0.0, "ms": _UNUSUAL if step >= 20 else _RARE + 1, **longer}
    if name.endswith("_ah"):
        return {"Ah": 0.0, "mAh": 0.0}  # what costs is to differ from the current's
    if name.endswith("_a"):
        usual_a = _HEAVY_LOAD_A * (1 if facts.voltage_v < _ONE_CELL_V else 2)
        is_large = facts.voltage_v < _LOW_V and facts.load_a >= _HEAVY_LOAD_A
        cost = _UNUSUAL * is_large * (1 + (facts.load_a >= 2 * usual_a))
        if is_whole and volts < 1 and facts.load_a > _HEAVY_LOAD_A / 4:  # raw, like the voltage
            like_it = "uA" if volts < 1e-3 else "mA"
            return {"A": _RARE + 1, like_it: 0.0, "0.01A": _UNUSUAL, "0.1A": _UNUSUAL + 0.5}
        registers = {"0.01A": _RARE + 0.5, "0.1A": _RARE + 0.5} if is_whole else {}
        return {"A": cost, "mA": _UNUSUAL, **registers}
    return {"W": 0.0, "kW": _UNUSUAL} if name.endswith("_w") else {"Wh": 0.0, "kWh": _UNUSUAL}


def _misfits(
    facts: _Facts,
    time: float,
    current: float,
    counter: float,
    rated_ah: float | None,
    is_metered: bool,
) -> dict[str, float]:
    """What speaks against these scales, in words, each with its cost."""
    against, run_ah = {}, facts.run_ah * time * current
    if own := facts.counter:
        ratio = own.ratio * counter / (time * current)
        is_near = counters.GAUGE_RATIOS[0] < ratio < counters.GAUGE_RATIOS[1]
        words = (
            f"its counter counts {own.counted_ah.sum() * counter:.4g} Ah where current times time "
            f"gives {own.integrals_ah.sum() * time * current:.4g}"
        )
        against[words] = (
            0 if abs(ratio - 1) < own.tolerance else _UNUSUAL if is_near else _IMPOSSIBLE + 1
        )
    if facts.power_ratio and not any(
        0.8 < facts.power_ratio * k / current < 1.25 for k in (1, 1e3)
    ):
        against["its power is not its voltage times its current"] = _IMPOSSIBLE
    moves = f"it would move {run_ah:,.{0 if run_ah > 100 else 3}f} Ah in one go"
    if run_ah > (_DOUBTFUL_RUN * rated_ah if rated_ah else _LARGEST_PACK_AH):
        is_impossible = rated_ah and run_ah > _IMPOSSIBLE_RUN * rated_ah
        against[moves] = _IMPOSSIBLE + _UNUSUAL if is_impossible else _UNUSUAL
    elif (
        0 < run_ah < (_NEGLIGIBLE_RUN * rated_ah if rated_ah else _SMALLEST_METERED_AH * is_metered)
    ):
        if facts.is_in_use and (is_metered or time * current != 1):
            against[moves] = _IMPOSSIBLE
    elif rated_ah and run_ah > _LARGE_RUN * rated_ah and time * current != 1:
        against[moves] = _UNUSUAL
    if facts.load_a * current > MAX_CURRENT_A:
        against[f"most values are over {MAX_CURRENT_A:g} A"] = _IMPOSSIBLE
    if facts.run_swing > _SWING and (run_s := facts.run_s * time) < _QUICK_SWING_S:
        words = f"a whole charge or discharge would take {run_s:.3g} s"
        against[words] = _IMPOSSIBLE if run_s < _IMPOSSIBLE_SWING_S else _UNUSUAL
    if facts.sag_s * time > _SLOWEST_SAG_S:
        against["the voltage would sag far too much for so slow a discharge"] = _UNUSUAL + 1
    return {words: cost for words, cost in against.items() if cost}


class _Trial(NamedTuple):
    """A unit for each of the time, the current and the counters. It is empty if one is stated."""

    cost: float
    units: tuple[str, ...]
    against: dict[str, float]


def _trials(
    parsed: Parsed, values: _Values, groups: list[Sequence[str]], facts: _Facts, rated: float | None
) -> Iterator[_Trial]:
    """The first has the usual units."""
    volts = ("voltage_v" in parsed.columns and parsed.columns["voltage_v"].scale) or 1.0
    priors = [
        _priors(names[0], values.get(names[0], values["current_a"]), facts, volts)
        if names
        else {"": 0.0}
        for names in groups
    ]
    is_metered = any(name.endswith(("_w", "_wh")) for name in groups[1])
    is_milli = (parsed.columns[current_columns(parsed.columns)[0]].scale or 1) < 1
    for units in product(*priors):
        time, current, counter = (
            scale_of(names[0], unit) if names else 1.0
            for names, unit in zip(groups, units, strict=True)
        )
        against = _misfits(facts, time, current, counter, rated, is_metered)
        cost = sum(own[unit] for own, unit in zip(priors, units, strict=True))
        if groups[2] and (counter < 1) != (is_milli or current < 1):
            cost += 1.0
        yield _Trial(cost + sum(against.values()), units, against)


def settle_scales(parsed: Parsed, values: _Values, options: ReadOptions) -> None:
    """Rescales the time, the current and the counters.

    Raises:
        UnclearError: Two combinations of units are about equally likely.
    """
    flows = current_columns(parsed.columns)
    has_seconds = parsed.starts_s or flows[0] in COUNTERS
    counts = [name for name in ("charge_ah", "discharge_ah", "capacity_ah") if name in values]
    groups: list[Sequence[str]] = [
        names if all(parsed.columns[name].scale is None for name in names) else ()
        for names in (() if has_seconds else ("time_s",), flows, counts)
    ]
    if len(values["time_s"]) < 10 or not any(groups):
        return
    if not (facts := _facts(values)).counter:
        groups[2] = ()
    usual, *trials = _trials(parsed, values, groups, facts, options.rated_ah)
    best, *others = sorted([usual, *trials], key=lambda trial: trial.cost)
    reason = max(usual.against, key=usual.against.__getitem__, default="its values are unusual")

    def changes(one: _Trial, *others: _Trial) -> list[tuple[str, str]]:
        differs = (any(one.units[at] != own.units[at] for own in others) for at in range(3))
        return [(n, one.units[at]) for at, own in enumerate(differs) if own for n in groups[at]]

    for rival in (own for own in others if own.units[:2] != best.units[:2]):
        if rival.cost < best.cost + _MARGIN:
            asked = changes(rival if best is usual else best, rival, usual)
            words = [word for name, unit in asked for word in ("--unit", f"{name}={unit}")]
            headers = " and ".join(repr(parsed.columns[name].header) for name, _ in asked)
            raise UnclearError(
                f"{parsed.table.name}: the unit of {headers} is unclear, as in "
                f"{' and '.join(filter(None, usual.units[:2]))} {reason}. If that is how it is, "
                f"say so with --unit. Otherwise add {' '.join(words)}.",
                *words,
            )
    for name, unit in changes(best, usual):
        target = values["current_a"] if name == flows[0] else values.get(name, np.empty(0))
        read_as(parsed, {name: target}, name, unit, f"otherwise {reason}")
