"""A signed current from whatever a log has in its place."""

import numpy as np

from edge_rul.arrays import Array
from edge_rul.files.counters import rises
from edge_rul.files.notes import Guess
from edge_rul.files.parsing import Parsed
from edge_rul.files.sources import COUNTERS, CURRENT_SOURCES, current_source, net

# The relative standard deviation that each source adds to a count of charge. These are our own
# judgement: no log with both a derived and a true current was at hand to measure them.
RELATIVE_STD = {
    "charge_current_a": 0.01,  # two sensors, each with its own gain
    "power_w": 0.02,  # the voltage was not read at the same moment, or at the same terminals
    "charge_power_w": 0.02,
    "charge_ah": 0.01,
    "charge_energy_wh": 0.05,  # inverters may count on the AC side, with their own losses
}
_PAUSE = 4.0  # a step that takes this many times as long as the next one holds a pause


def _rate_per_hour(time_s: Array, counter: Array) -> Array:
    """A counter's mean rate from each row to the next.

    A coarse counter stands still for several rows and then steps, so each step is spread over
    the time since the one before.
    """
    rate = np.full(len(time_s), np.nan)
    rows = np.flatnonzero(~np.isnan(time_s + counter))
    if len(rows) < 2:
        return rate
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    times_s, steps = time_s[rows], rises(np.abs(counter[rows]))
    stepped = np.flatnonzero(steps)
    ends_s, sizes = times_s[stepped], steps[stepped]
    spans_s = np.diff(ends_s, prepend=times_s[0])
    # The first step after a pause took about as long as the next one does, not the whole pause.
    expected_s = np.r_[sizes[:-1] * spans_s[1:] / sizes[1:], np.inf][: len(sizes)]
    last_row_s = ends_s - times_s[stepped - 1]
    spans_s = np.where(spans_s > _PAUSE * expected_s, np.maximum(expected_s, last_row_s), spans_s)
    totals = np.cumsum(sizes)
    knots_s = np.r_[times_s[0], np.c_[ends_s - spans_s, ends_s].ravel()]
    moved = np.diff(np.interp(times_s, knots_s, np.r_[0, np.c_[totals - sizes, totals].ravel()]))
    hours = np.diff(times_s) / 3600
    rate[rows] = np.r_[np.divide(moved, hours, out=np.zeros_like(moved), where=hours > 0), 0]
    return rate


def derive_current(parsed: Parsed, values: dict[str, Array]) -> None:
    """Sets `current_a` and its extra uncertainty, unless the log has a current of its own."""
    source = current_source(values)
    assert source is not None
    if source == "current_a":
        return
    names = CURRENT_SOURCES[source]
    flows = [values.pop(name) for name in names]
    if source in COUNTERS:
        flows = [_rate_per_hour(values["time_s"], counter) for counter in flows]
        values["is_mean"] = np.ones(len(flows[0]), np.float32)
    flow = net(flows)
    is_power = source.endswith(("_w", "_wh"))
    if is_power:
        flow = flow / np.where(values["voltage_v"] > 0, values["voltage_v"], np.nan)
    values["current_a"] = flow
    values["current_relative_std"] = np.full(len(flow), RELATIVE_STD[source], np.float32)
    headers = " less ".join(repr(parsed.columns[name].header) for name in names)
    parsed.table.note(
        Guess(
            f"there is no signed current: took {'the rate of ' * (source in COUNTERS)}{headers}"
            f"{', over the voltage' * is_power}, which adds {RELATIVE_STD[source]:.0%} to the "
            "uncertainty of the capacity"
        )
    )
