"""Putting a log's rows in order, on one clock that never runs backward."""

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.notes import Guess

# Fractions of the rows at which time runs backward. No clock restarts at every fifth row.
_SHUFFLED, _REVERSED = 0.2, 0.9
# Sorting has mixed up several steps if the step and the current still jump in this many rows.
_INTERLEAVED, _JUMP, _MIN_ROWS = 0.1, 0.3, 20
_LEAP_STEPS, _RETURNS = 20.0, 0.1  # a leap is that many usual steps, and is undone but for this
_MOST_STRAYS, _MOST_AT_AN_END, _FEWEST_SOUND_ROWS = 0.1, 10, 200


def strays(values: Array) -> Array:
    """Marks the rows between a leap of a clock or counter, and the next leap if that undoes it."""
    is_stray, steps = np.zeros(len(values), bool), np.nan_to_num(np.diff(values))
    if len(sizes := np.abs(steps[steps != 0])) > 4:
        leaps = np.flatnonzero(np.abs(steps) > _LEAP_STEPS * np.median(sizes))
        out, back, end = steps[leaps[:-1]], steps[leaps[1:]], -1
        for pair in np.flatnonzero(np.abs(out + back) < _RETURNS * np.abs(out)).tolist():
            if leaps[pair] > end:  # the leap that ended one stray does not begin another
                is_stray[leaps[pair] + 1 : (end := leaps[pair + 1]) + 1] = True
    return is_stray if is_stray.mean() < _MOST_STRAYS else np.zeros(len(values), bool)


def mend_stray_times(time_s: Array, notes: list[str]) -> None:
    """Puts a few rows that are dated far outside the log back beside their neighbours."""
    steps_s, is_stray = np.diff(time_s), np.zeros(len(time_s), bool)
    if (steps_s < 0).any():
        sound_s = time_s[~(is_stray := strays(time_s))]
        is_stray &= (time_s < sound_s.min()) | (time_s > sound_s.max())
        rows = np.arange(len(time_s))
        time_s[is_stray] = np.interp(rows[is_stray], rows[~is_stray], time_s[~is_stray])
    if len(time_s) > _FEWEST_SOUND_ROWS:  # at either end, no row comes back to prove the leap
        steps_s, ends = np.diff(time_s), _MOST_AT_AN_END
        least_s = max(np.ptp(time_s[ends:-ends]), 86400)
        for row in (*range(ends), *range(len(steps_s) - ends, len(steps_s))):
            if abs(steps_s[row]) > least_s:
                rows_beyond, sign = (
                    (slice(row + 1), 1) if row < ends else (slice(row + 1, None), -1)
                )
                time_s[rows_beyond] += sign * (steps_s[row] - np.median(steps_s))
                is_stray[rows_beyond] = True
    if count := np.count_nonzero(is_stray):
        notes.append(
            Guess(f"{count} rows are dated far from the rest: moved them to their neighbours")
        )


def _roughness(values: dict[str, Array], order: Array | slice) -> float:
    """The voltage's total variation, with the rows in that order."""
    return float(np.abs(np.diff(values["voltage_v"][order])).sum(dtype=np.float64))


def row_order(name: str, values: dict[str, Array], notes: list[str]) -> Array | None:
    """The rows' true order, or None if they are in it.

    Time that runs backward means unsorted rows or a clock that restarted. Voltage tells them
    apart: sorting makes it smoother in the first case, and rougher in the second.
    """
    time_s, cycle = values["time_s"], values.get("cycle")
    backward = np.diff(time_s) < 0
    if cycle is not None:
        backward = np.where(np.diff(cycle) == 0, backward, np.diff(cycle) < 0)
    if not backward.any():
        return None
    shuffled = backward.mean() > _SHUFFLED
    rows = np.arange(len(time_s), dtype=np.int32)
    reverse = rows[::-1]
    if shuffled and backward.mean() > _REVERSED:
        notes.append("the rows ran from newest to oldest: reversed them")
        return reverse
    order = np.lexsort((time_s,) if cycle is None else (time_s, cycle))
    if shuffled:
        current_a = values["current_a"][order]
        steps = values["step"][order] if "step" in values else np.sign(current_a.round(1))
        jumps = np.abs(np.diff(current_a)) > _JUMP * np.abs(current_a).max()
        if (
            len(order) > _MIN_ROWS
            and min(np.mean(np.diff(steps) != 0), jumps.mean()) > _INTERLEAVED
        ):
            raise EdgeRulError(
                f"{name}: the rows are out of order and the clock restarts, so their order is "
                "lost. Export them again, unsorted or with a running time."
            )
    elif _roughness(values, order) > _roughness(values, slice(None)):
        return None
    notes.append("the rows were out of order: sorted them by time")
    return order


def steady_clock(time_s: Array, notes: list[str]) -> Array:
    """Mends single faulty stamps, and carries the clock on over its restarts."""
    if not np.any(np.diff(time_s) < 0):
        return time_s
    before, at, after = time_s[:-2], time_s[1:-1], time_s[2:]
    if len(faulty := np.flatnonzero((after >= before) & ((at < before) | (at > after)))):
        time_s[faulty + 1] = time_s[faulty]
        notes.append(f"mended {len(faulty)} faulty time stamps")
    steps_s = np.diff(time_s, prepend=time_s[0])
    if restarts := np.count_nonzero(steps_s < 0):
        notes.append(f"the clock restarts {restarts} times: carried it on")
    steps_s[steps_s > 0] = 0
    time_s -= np.cumsum(steps_s, out=steps_s)
    return np.maximum.accumulate(time_s, out=time_s)
