"""How well columns of numbers behave like a battery's: the physics behind each choice.

A battery's voltage follows ΔV = R·ΔI + k·I·Δt, its power is V·I, and its counters follow ∫I dt.
The thresholds here are our own judgement, tried on the logs of `benchmarks/columns.py`.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.current_check import CurrentCheck, Finding, Tally
from edge_rul.samples import Samples

NO_READING = 65535
_GAP_STEPS = 20  # an interval this many times the usual one may hide a whole charge
_SLICE_ROWS, _ENOUGH_VOTES = 20_000, 300
# The rows that a step spans, and by how many a logger's voltage may be late or early.
_SPANS, _DELAYS = (1, 4), (1, -1)
_CERTAIN_CORRELATION, _SPLIT = 0.9, 0.05  # pulses of one row reach -0.85 under a wrong delay
_FEWEST_STEPS = 8  # for a correlation to count as more than one or two steps of the current
_CLEAR_CORRELATION, _BEST_FIT, _MOST_SAG = 0.3, 0.98, 0.5
_FIT_WEIGHT, _VOTES_WEIGHT = 4.0, 3.0  # on the scale of the headers' priors
RESTING, _STEP = 0.03, 0.3  # of the peak current
_JUMP, _LARGE_DRIFT = 0.02, 0.03  # of the voltage
_MOST_RUNS, _CLEAR_DRIFT, _NEGLIGIBLE_CHARGE = 5000, 0.005, 0.02
_COUNTER_BLOCKS, _COUNTER_SPREAD = 20, 0.15


def is_unbroken(time_s: Array) -> Array:
    """For each interval, whether it is no gap in the log."""
    steps_s = np.diff(time_s)
    return (steps_s >= 0) & (steps_s <= _longest_step_s(steps_s))


def lacks_a_sign(current_a: Array) -> bool:
    """Whether it is never negative by more than a sensor's noise at rest."""
    return bool(current_a.min() >= -RESTING * current_a.max())


def _longest_step_s(steps_s: Array) -> float:
    return float(_GAP_STEPS * np.quantile(np.r_[steps_s[:: len(steps_s) // 20_000 + 1], 0], 0.9))


def _step_correlation(log: Samples, lag: int, delay: int) -> tuple[float, float]:
    """Of ΔV with ΔI, less what the charge explains; and how many steps that rests on."""
    unbroken = is_unbroken(log.time_s)
    moved = np.r_[0, np.cumsum(log.current_a[1:] * np.diff(log.time_s) * unbroken)]
    gaps, rows = np.r_[0, np.cumsum(~unbroken)], np.arange(len(log))
    later = (rows + delay).clip(0, len(log) - 1)
    delayed_v = log.voltage_v[np.where(gaps[later] == gaps, later, rows)]
    step_v, step_a, charge = (
        (own[lag:] - own[:-lag])[gaps[lag:] == gaps[:-lag]].astype(float)
        for own in (delayed_v, log.current_a, moved)
    )
    if size := charge @ charge:
        step_v, step_a = (own - charge * (own @ charge) / size for own in (step_v, step_a))
    squares = step_a**2
    if not (norm := math.sqrt(squares.sum() * (step_v @ step_v))):
        return 0.0, 0.0
    sag_v = abs(step_v @ step_a) / squares.sum() * np.abs(log.current_a).mean()
    if sag_v > _MOST_SAG * log.voltage_v.mean():  # as a power or another current would follow it
        return 0.0, 0.0
    return float(step_v @ step_a / norm), float(squares.sum() ** 2 / (squares @ squares))


def course(log: Samples) -> tuple[float, float]:
    """R and k of V = V₀ + R·I + k·q over an unbroken log. Each is 0 where noise hides it."""
    if len(log) < _COUNTER_BLOCKS or not is_unbroken(log.time_s).all():
        return 0.0, 0.0
    charge = np.cumsum(log.current_a * np.diff(log.time_s, prepend=log.time_s[0]))
    sizes = np.array([np.abs(log.current_a).max() or 1, np.ptp(charge) or 1, 1])
    terms = np.column_stack([log.current_a, charge, np.ones(len(log))]) / sizes
    fit = np.linalg.lstsq(terms, log.voltage_v, rcond=None)[0]
    least_v = max(_CLEAR_DRIFT * log.voltage_v.mean(), 3 * np.std(log.voltage_v - terms @ fit))
    ohm, slope, _ = fit / sizes * (np.abs(fit) * np.ptp(terms, axis=0) > least_v)
    return float(ohm), float(slope)


class Evidence(NamedTuple):
    """Whether a log's voltage follows its current."""

    voltage: Tally  # the votes of the estimator's own check
    large_steps: Tally  # those of them that come from steps of the current
    soc: Tally
    finding: Finding | None
    drift: int  # what the whole log's course shows, where there are too few votes
    correlation: float  # of the voltage's steps with the current's
    steps: float  # the effective number of those

    @property
    def sign(self) -> int:
        """1 if the voltage rises with the current, -1 if it falls, and 0 if that is unclear."""
        is_clear = self.steps >= _FEWEST_STEPS and abs(self.correlation) > _CLEAR_CORRELATION
        # Votes from steps go astray where the voltage is late, which the correlation allows for.
        is_split = min(self.large_steps) > _SPLIT * self.voltage.votes
        is_overruled = is_clear and is_split and abs(self.correlation) > _CERTAIN_CORRELATION
        if self.voltage.agrees is not None and not is_overruled:
            return 1 if self.voltage.agrees else -1
        if is_clear:
            return 1 if self.correlation > 0 else -1
        contrary = self.voltage.contrary if self.drift > 0 else self.voltage.agreeing
        return 0 if contrary else self.drift

    @property
    def score(self) -> float:
        """0 for unrelated columns, and up to 19 for a battery's, under either sign."""
        fit = min(self.correlation**2, _BEST_FIT) * self.steps / (self.steps + 0.1)
        majority = abs(self.voltage.agreeing - self.voltage.contrary) / (self.voltage.votes + 2)
        return -_FIT_WEIGHT * math.log1p(-fit) + _VOTES_WEIGHT * majority


NO_EVIDENCE = Evidence(Tally(0, 0), Tally(0, 0), Tally(0, 0), None, 0, 0.0, 0.0)


def evidence_of(log: Samples, only_sign: bool = False) -> Evidence:
    """From as much of the log as it takes to be sure. Its rows must all be read."""
    check = CurrentCheck(max_gap_s=_longest_step_s(np.diff(log.time_s)), kept_votes=len(log) + 1)
    for start in range(0, len(log), _SLICE_ROWS):
        check.feed(log[start : start + _SLICE_ROWS])
        has_both_signs = not lacks_a_sign(log.current_a[: start + _SLICE_ROWS])
        if check.witnesses["the voltage"].votes > _ENOUGH_VOTES and has_both_signs:
            break
    finding, head = check.finish(), log[:_SLICE_ROWS]
    voltage, soc, fits = check.witnesses["the voltage"], check.witnesses["the SOC"], [(0.0, 0.0)]
    if not (only_sign and voltage.agrees and min(check.steps) <= _SPLIT * voltage.votes):
        delayed = (_step_correlation(head, 1, delay) for delay in _DELAYS)
        fits = [_step_correlation(head, span, 0) for span in _SPANS]
        fits += [own for own in delayed if abs(own[0]) > _CERTAIN_CORRELATION]
    # A cold pack's voltage may rise under load, so this is too weak to turn a signed current round.
    drift = int(np.sign(course(head)[1])) if voltage.agrees is None else 0
    drift = drift if lacks_a_sign(log.current_a) else max(drift, 0)
    fit = max(fits, key=lambda own: abs(own[0]))
    return Evidence(voltage, check.steps, soc, finding, drift, *fit)


def _direction(log: Samples, start: int, end: int, is_rest: Array, top_v: float) -> int:
    """A run's sign shows as it leaves a rest, while it lasts and as it ends. 0 unless all agree."""
    voltage_v, run_v = log.voltage_v, log.voltage_v[start:end]
    drift = run_v[-1] / run_v[0] - 1
    shown = [drift] * (2 if abs(drift) > _LARGE_DRIFT else int(abs(drift) > _CLEAR_DRIFT))
    shown += [run_v[0] - voltage_v[start - 1]] if start and is_rest[start - 1] else []
    shown += [run_v[-1] - voltage_v[end]] if end < len(log) and is_rest[end] else []
    signs, tapers = (
        np.sign([v for v in shown if v]),
        log.current_a[end - 1] < log.current_a[start] / 2,
    )
    if (signs > 0).all() and tapers and run_v.min() > (1 - _CLEAR_DRIFT) * top_v:
        return 1  # a charger holds the voltage
    # A run that turns round halfway is a charge and a discharge with no rest between them.
    is_one_way = np.ptp(run_v) / run_v[0] < 1.5 * abs(drift) + 2 * _LARGE_DRIFT
    return int(signs[0]) if len(signs) > 1 and abs(signs.sum()) == len(signs) and is_one_way else 0


def signed_by_voltage(log: Samples) -> Array | None:
    """A tester's current with no sign, signed where it goes both ways in clear runs."""
    current_a, unbroken = log.current_a, is_unbroken(log.time_s)
    peak_a, top_v = np.quantile(current_a, 0.99), log.voltage_v.max()
    is_loaded = current_a > RESTING * peak_a
    is_rest = ~is_loaded & np.r_[True, unbroken] & np.r_[unbroken, True]
    edges = np.flatnonzero((is_loaded[1:] != is_loaded[:-1]) | ~unbroken) + 1
    if len(edges) > _MOST_RUNS or not (moves := np.r_[0, np.diff(np.log(log.voltage_v))]).any():
        return None
    # Where the current leaps, or the voltage turns round with a leap, a tester's next step begins.
    leap = max(_JUMP, 3 * np.median(np.abs(moves[moves != 0])))
    turns = (np.abs(moves[1:]) > leap) & (moves[1:] * moves[:-1] <= 0)
    steps = np.flatnonzero(turns | (np.abs(np.diff(current_a)) > _STEP * peak_a)) + 1
    signed_a, unsure_a = current_a.copy(), 0.0
    for start, end in pairwise([0, *edges.tolist(), len(log)]):
        if not is_loaded[start]:
            continue
        inner = steps[np.searchsorted(steps, start, "right") : np.searchsorted(steps, end)].tolist()
        is_steady = len(inner) < (end - start) / _COUNTER_BLOCKS
        of_the_run = _direction(log, start, end, is_rest, top_v)
        for first, last in pairwise([start, *(inner if is_steady else ()), end]):
            sign = _direction(log, first, last, is_rest, top_v) or of_the_run
            signed_a[first:last] *= sign or 1
            unsure_a += 0 if sign else current_a[first:last].sum()
    least_a = _NEGLIGIBLE_CHARGE * current_a.sum()
    goes_both_ways = abs(signed_a.sum()) < current_a.sum() - 2 * least_a
    return signed_a if goes_both_ways and unsure_a < least_a else None


def proportion(one: Array, other: Array, spread: float) -> float | None:
    """The ratio of two columns' sizes, if it is the same in most rows where they are large."""
    one, other = np.abs(one), np.abs(other)
    if not (one.any() and other.any()):
        return None
    rows = (one >= np.quantile(one[one > 0], 0.75) / 2) | (
        other >= np.quantile(other[other > 0], 0.75) / 2
    )
    ratios = one[rows] / np.maximum(other[rows], 1e-30)
    ratio = float(np.median(ratios))
    return ratio if ratio and np.mean(np.abs(ratios / ratio - 1) < spread) > 0.6 else None


def are_integrals(time_s: Array, columns: list[Array]) -> Array:
    """For each column, whether its rate of change follows another column, as a counter's does."""
    unbroken = is_unbroken(time_s) & (np.diff(time_s) > 0)
    rows = np.flatnonzero(unbroken[1:] & unbroken[:-1]) + 1
    if len(rows) < _COUNTER_BLOCKS or len(columns) < 2:
        return np.zeros(len(columns), bool)
    values = np.nan_to_num(columns)
    rates = (values[:, rows] - values[:, rows - 1]) / np.diff(time_s)[rows - 1]
    with np.errstate(all="ignore"):
        alike = np.corrcoef(rates, values[:, rows])[: len(columns), len(columns) :]
    np.fill_diagonal(alike, 0)
    return np.asarray((np.abs(alike) > 0.95).any(axis=1))


def is_power_of_ten(ratio: float | None, tolerance: float = 0.04) -> bool:
    return bool(ratio and abs(ratio / 10 ** round(math.log10(ratio)) - 1) < tolerance)


def counter_ratio(log: Samples, counter: Array) -> float | None:
    """A column's rise over the charge in Ah, if it counts this current, one way or both."""
    unbroken, moves = is_unbroken(log.time_s), np.diff(counter)
    steps_ah = (log.current_a[1:] + log.current_a[:-1]) / 7200 * np.diff(log.time_s)
    is_restart = np.abs(counter[1:]) < np.abs(counter[:-1]) / 100
    rows = unbroken & ~is_restart & ~np.isnan(moves)
    if np.count_nonzero(moves[rows]) < _COUNTER_BLOCKS:
        return None
    starts = np.linspace(0, rows.sum(), _COUNTER_BLOCKS, endpoint=False).astype(int)
    counted = np.add.reduceat(moves[rows], starts)
    for flow_ah in (steps_ah, np.abs(steps_ah), steps_ah.clip(min=0), steps_ah.clip(max=0)):
        if ratio := proportion(counted, np.add.reduceat(flow_ah[rows], starts), _COUNTER_SPREAD):
            return ratio
    return None
