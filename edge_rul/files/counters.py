"""A file's own count of charge, checked against the integral of its current."""

from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.columns import SENSOR
from edge_rul.files.evidence import is_unbroken
from edge_rul.files.notes import Guess, Loss
from edge_rul.files.parsing import Parsed
from edge_rul.files.row_order import strays
from edge_rul.files.sources import COUNTERS, CURRENT_SOURCES
from edge_rul.history import carried_forward
from edge_rul.samples import Samples

_AGREES, _CLOSE = 0.02, 0.1  # relative differences between the counter and the integral
GAUGE_RATIOS = (0.3, 3.0)  # of counter to integral: no wrong unit, just a gauge that is off
_MIN_ROWS = 10  # in which a lone counter must move
# A net counter moves toward zero in over this fraction of its steps. One that restarts does not.
_NET_COUNTER_SHRINKS = 0.1
_RESTARTED = 0.2  # of its last step: a net counter that lands this near zero was set to it
# What it takes to explain a difference by pulses between the rows:
_JUMP = 0.1  # the current changes by this fraction from one row to the next,
_MIN_CHARGE_IN_JUMPS = 0.05  # in intervals that carry this fraction of the charge,
_MOST_ROWS, _PEAK_MARGIN = 0.9, 1.05  # the counter needs no more than the highest current,
_MAX_PULSE_RATIO = 20.0  # and the two differ by less than any wrong unit would make them


def trapezoids_ah(samples: Samples) -> Array:
    mean_a = (samples.current_a[1:] + samples.current_a[:-1]) / 2
    return np.concatenate([[0.0], mean_a * np.diff(samples.time_s) / 3600])


def set_charge(samples: Samples, steps_ah: Array) -> None:
    """From the net charge since each previous row."""
    samples.charged_ah, samples.discharged_ah = np.maximum(steps_ah, 0), np.maximum(-steps_ah, 0)


def hold_each_current(samples: Samples) -> None:
    """For a log of changes, in which a current flows until the next row."""
    set_charge(samples, np.r_[0, samples.current_a[:-1] * np.diff(samples.time_s) / 3600])


def rises(counter_ah: Array) -> Array:
    """A counter's rise per sample, whether it runs on or restarts."""
    rises_ah = np.diff(counter_ah, prepend=counter_ah[0])
    restarted = (rises_ah < 0) & (counter_ah < -rises_ah)
    rises_ah[restarted] = counter_ah[restarted]
    return np.maximum(np.nan_to_num(rises_ah, copy=False), 0, out=rises_ah)


def _steps_ah(counter_ah: Array, current_a: Array) -> Array:
    """Of one counter for both directions: a net one, or one that restarts with each step."""
    moves_ah = np.nan_to_num(np.diff(counter_ah, prepend=counter_ah[0]))
    direction = np.sign(np.where(current_a == 0, np.r_[0, current_a[:-1]], current_a))
    sizes_ah = rises(np.abs(counter_ah))
    shrinks = np.diff(np.abs(counter_ah), prepend=0) < 0
    if shrinks.sum() > _NET_COUNTER_SHRINKS * np.count_nonzero(moves_ah):
        restarted = shrinks & (np.abs(counter_ah) < _RESTARTED * np.abs(moves_ah))
        steady = direction == np.r_[0, direction[:-1]]
        sizes_ah = np.abs(np.where(restarted & ~steady, counter_ah, moves_ah))
    return np.nan_to_num(sizes_ah) * direction


def _counted_ah(current_a: Array, values: dict[str, Array]) -> tuple[Array, Array] | None:
    """The charge in and out since each previous row, by the file's one or two counters."""
    if "charge_ah" in values:
        return rises(np.abs(values["charge_ah"])), rises(np.abs(values["discharge_ah"]))
    if "capacity_ah" in values:
        steps_ah = _steps_ah(values["capacity_ah"], current_a)
        return np.maximum(steps_ah, 0), np.maximum(-steps_ah, 0)
    return None


class Comparison(NamedTuple):
    """A file's counters beside the integral of its current."""

    name: str
    steps_ah: tuple[Array, Array]  # in and out, since each previous row
    rows: Array  # the intervals that are compared
    counted_ah: Array
    integrals_ah: Array
    tolerance: float  # of their ratio, with what the current's rounding adds

    @property
    def ratio(self) -> float:
        return float(self.counted_ah.sum() / self.integrals_ah.sum())


def compare(samples: Samples, values: dict[str, Array]) -> Comparison | None:
    """None unless a counter counts: a rating does not, nor a result that each row repeats."""
    if (steps_ah := _counted_ah(current_a := samples.current_a, values)) is None:
        return None
    has_two = "charge_ah" in values
    rows = (current_a[:-1] * current_a[1:] > 0) & is_unbroken(samples.time_s)
    counted_ah = (steps_ah[0] + steps_ah[1])[1:][rows]
    integrals_ah = np.abs(trapezoids_ah(samples)[1:][rows])
    if not integrals_ah.any() or np.count_nonzero(counted_ah) < (1 if has_two else _MIN_ROWS):
        return None
    sizes_a = np.abs(current_a[1:][rows])
    digits = np.unique(sizes_a[:: len(sizes_a) // 2000 + 1])
    step_a = next((10.0**-n for n in range(9) if np.allclose(digits.round(n), digits, 1e-9, 0)), 0)
    tolerance = max(_CLOSE, step_a / 2 / sizes_a.mean())
    name = "discharge_ah" if has_two else "capacity_ah"
    return Comparison(name, steps_ah, rows, counted_ah, integrals_ah, tolerance)


def mend_counters(parsed: Parsed, values: dict[str, Array]) -> None:
    """A counter that reads 0 for a moment, or far too much, has not counted that."""
    for name in values.keys() & {"capacity_ah", *(n for c in COUNTERS for n in CURRENT_SOURCES[c])}:
        counter = values[name]
        if not np.isnan(counter).any() and not (np.diff(counter) < 0).any():
            continue
        counter = carried_forward(counter)
        if (is_stray := strays(counter)).any():
            counter = carried_forward(np.where(is_stray, np.nan, counter))
            header, count = parsed.columns[name].header, np.count_nonzero(is_stray)
            parsed.table.note(
                Loss(f"{header!r} leaps away and back in {count} rows: left those out")
            )
        values[name] = counter


def _is_pulsed(samples: Samples, rows: Array, counted_ah: Array, integrals_ah: Array) -> bool:
    """Whether a current that jumps between rows can explain a counter that differs from it."""
    before_a, now_a = samples.current_a[:-1][rows], samples.current_a[1:][rows]
    jumps = np.abs(now_a - before_a) > _JUMP * np.maximum(np.abs(now_a), np.abs(before_a))
    at_peak_ah = np.abs(samples.current_a).max() * np.diff(samples.time_s)[rows] / 3600
    is_possible = counted_ah <= _PEAK_MARGIN * at_peak_ah + 1e-6
    return bool(
        is_possible.mean() > _MOST_ROWS
        and np.average(jumps, weights=integrals_ah) > _MIN_CHARGE_IN_JUMPS
        and 1 / _MAX_PULSE_RATIO < counted_ah.sum() / integrals_ah.sum() < _MAX_PULSE_RATIO
    )


def reconcile(parsed: Parsed, samples: Samples, values: dict[str, Array]) -> None:
    """Uses the file's count where it holds.

    Raises:
        EdgeRulError: It disagrees with the current, and nothing explains that.
    """
    if (own := compare(samples, values)) is None or parsed.columns[own.name].prior < SENSOR:
        return  # one that its name does not vouch for has served to find the columns and units
    has_two, ratio, notes = "charge_ah" in values, own.ratio, parsed.table.notes
    # One counter in a BMS's log is its gauge's remaining charge, which it corrects now and then.
    is_gauge = not has_two and not {"cycle", "step", "state"} & parsed.columns.keys()
    both = (
        f"{parsed.columns[own.name].header!r} counts {own.counted_ah.sum():.4g} Ah where current "
        f"times time gives {own.integrals_ah.sum():.4g}"
    )
    if abs(ratio - 1) > _AGREES:
        if is_gauge and GAUGE_RATIOS[0] < ratio < GAUGE_RATIOS[1]:
            notes.append(f"{both}: used the current, as that column is only a gauge's estimate")
            return
        is_rounded = abs(ratio - 1) < own.tolerance
        if not (is_rounded or _is_pulsed(samples, own.rows, own.counted_ah, own.integrals_ah)):
            raise EdgeRulError(
                f"{parsed.table.name}: {both}. Give the right unit with --unit time_s=…, "
                f"--unit current_a=… or --unit {own.name}=…, or the right column with --column."
            )
        cause = "is rounded" if is_rounded and own.tolerance > _CLOSE else "changes between rows"
        notes.append(Guess(f"{both}, as the current {cause}: used the counter"))
    elif not has_two:
        return  # they agree, and the current has no restarts to mistake
    if not is_gauge:
        samples.charged_ah, samples.discharged_ah = own.steps_ah
