"""Long intervals between rows: whether the last current held through them, or nothing is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.files.counters import hold_each_current
from edge_rul.files.notes import Caution
from edge_rul.samples import Samples

# As in `cycles/counting.py`, which decides in the end.
_SHORTEST_GAP_S, _GAP_STEPS, _LABELLED_GAP_S = 120.0, 5, 3600.0
_MUCH = 0.2  # of a log's time
_RESTING, _SAME_VOLTAGE = 0.02, 0.01  # of the peak current, and of the voltage
_FEWEST_INTERVALS, _AGREEING, _SLOPE_RATIOS = 10, 0.8, (0.5, 2.0)
_DEAD_LINK = 0.15  # of the level's whole range: so large a miss is an interval that was not logged


def _is_long(samples: Samples) -> Array:
    steps_s = np.diff(samples.time_s)
    if samples.cycle is not None:
        return steps_s > _LABELLED_GAP_S
    usual_s = np.median(steps_s[:: len(steps_s) // 20_000 + 1]) if len(steps_s) else 0
    return steps_s > max(_SHORTEST_GAP_S, _GAP_STEPS * min(usual_s, _LABELLED_GAP_S))


def hold_if_logged_on_change(samples: Samples) -> bool:
    """Counts each current until the next row, if the SOC or else the voltage shows that it held.

    In the long intervals, the held charge must move that level as it does in the short ones.
    """
    steps_s, is_long = np.diff(samples.time_s), _is_long(samples)
    if is_long.sum() < _FEWEST_INTERVALS or steps_s[is_long].sum() < _MUCH * steps_s.sum():
        return False
    held_ah, step_a = samples.current_a[:-1] * steps_s / 3600, np.diff(samples.current_a)
    has_soc = samples.soc is not None and np.mean(samples.soc >= 0) > 0.9
    level = samples.soc if has_soc and samples.soc is not None else samples.voltage_v
    moves, is_short = np.nan_to_num(np.diff(level)).astype(float), ~is_long
    terms = np.column_stack([held_ah, step_a * (not has_soc)])
    per_ah, ohm = np.linalg.lstsq(terms[is_short], moves[is_short], rcond=None)[0]
    moves, expected = moves - ohm * step_a, per_ah * held_ah
    span = float(np.nanmax(level) - np.nanmin(level))
    telling = is_long & (np.abs(expected) > 0.01 * span)
    if not per_ah > 0 or telling.sum() < _FEWEST_INTERVALS:
        return False
    ratios, (low, high) = moves[telling] / expected[telling], _SLOPE_RATIOS
    if np.mean(ratios > 0) < _AGREEING or not low < np.median(ratios) < high:
        return False
    hold_each_current(samples)
    is_dead = np.r_[False, is_long & (np.abs(moves - expected) > _DEAD_LINK * span * (2 - has_soc))]
    samples.after_gap = 1.0 * (
        is_dead if samples.after_gap is None else is_dead | (samples.after_gap > 0)
    )
    return True


@dataclass
class GapTally:
    """How much of a log's time counts no charge, over all its parts."""

    total_s: float = 0.0
    gaps_s: float = 0.0
    lossy_s: float = 0.0  # of the gaps that began under load, or in which the voltage moved

    def add(self, samples: Samples) -> "GapTally":
        steps_s, is_gap = np.diff(samples.time_s), _is_long(samples)
        if samples.charged_ah is not None:
            is_gap &= np.isnan(samples.charged_ah[1:])
        if samples.after_gap is not None:
            is_gap |= samples.after_gap[1:] > 0
        rows = np.flatnonzero(is_gap)
        self.total_s += float(steps_s.sum())
        if len(rows):
            sizes_a = np.abs(samples.current_a)
            self.gaps_s += float(steps_s[rows].sum())
            moved = np.abs(samples.voltage_v[rows + 1] / samples.voltage_v[rows] - 1)
            is_lossy = (sizes_a[rows] > _RESTING * sizes_a.max()) | (moved > _SAME_VOLTAGE)
            self.lossy_s += float(steps_s[rows[is_lossy]].sum())
        return self

    def note(self, note: Callable[[str], None]) -> None:
        """It is a warning only where charge may have moved: a parked vehicle loses none."""
        if self.gaps_s > _MUCH * self.total_s:
            kind = Caution if self.lossy_s > _MUCH * self.total_s else str
            share = min(self.gaps_s / self.total_s, 0.99)
            note(
                kind(
                    f"{share:.0%} of its time was taken for gaps, in which no charge is counted "
                    "unless --max-gap-s allows it"
                )
            )
