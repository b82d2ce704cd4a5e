"""Finds a pack that takes more charge than it gives.

From one tapered top of a charge to the next the state is the same, so the net charge should be 0:

    surplus = ∫ I dt − (what the pack could have given in the gaps of the log)

It counts where it exceeds what a cheap sensor's offset or gain would give. The event needs three
such balances in a row, which add up to more than the rating: no difference between the two states
can explain that much.
"""

from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.event import Event, Moment
from edge_rul.health.events.constants import BALANCE
from edge_rul.health.readings import (
    AFTER_GAP,
    CURRENT_A,
    ELAPSED_S,
    TIME_S,
    VOLTAGE_V,
    restored,
    snapshot_of,
)
from edge_rul.jit import kernel

_NAMES = (
    "elapsed_s current_a usual_step_s top_v drawn_ah drawn_h "
    # Since the last top. It is open while nothing has broken the count.
    "is_open top_time_s top_s in_ah out_ah hidden_ah "
    # The balances in a row with a surplus, and those without.
    "surpluses began_time_s began_s surplus_ah total_in_ah total_out_ah total_h clean "
    # The event, as it was when it was named.
    "is_named named_time_s named_s named_fraction named_a"
).split()
STATE = np.dtype([(name, np.float64) for name in _NAMES])


@kernel()
def _draw_balance(state: Array, rated_ah: float) -> None:
    s = state[0]
    hours, net_ah = (s.elapsed_s - s.top_s) / 3600, s.in_ah - s.out_ah
    allowed_ah = max(BALANCE.offset_c_rate * rated_ah * hours, BALANCE.gain_error * s.in_ah)
    if net_ah <= allowed_ah:
        s.surpluses, s.clean = 0, s.clean + 1
        if s.clean >= BALANCE.in_a_row:
            s.is_named = 0
    elif net_ah - s.hidden_ah > allowed_ah:
        if s.surpluses == 0:
            s.began_time_s, s.began_s = s.top_time_s, s.top_s
            s.surplus_ah = s.total_in_ah = s.total_out_ah = s.total_h = 0
        s.surpluses, s.clean = s.surpluses + 1, 0
        s.surplus_ah += net_ah - s.hidden_ah
        s.total_in_ah += s.in_ah
        s.total_out_ah += s.out_ah
        s.total_h += hours
        if s.surpluses >= BALANCE.in_a_row and s.surplus_ah > rated_ah and not s.is_named:
            s.is_named, s.named_time_s, s.named_s = 1, s.began_time_s, s.began_s
            s.named_fraction = 1 - s.total_out_ah / s.total_in_ah
            s.named_a = (s.total_in_ah - s.total_out_ah) / s.total_h


@kernel()
def _count(state: Array, block: Array, rated_ah: float, is_current_faulty: bool) -> int:
    """Returns after a sample that began or ended the event."""
    s = state[0]
    for k in range(len(block)):
        current_a, voltage_v = block[k, CURRENT_A], block[k, VOLTAGE_V]
        step_s, s.elapsed_s = block[k, ELAPSED_S] - s.elapsed_s, block[k, ELAPSED_S]
        moved_ah, s.current_a = (current_a + s.current_a) / 2 * step_s / 3600, current_a
        if step_s > BALANCE.longest_gap_s or is_current_faulty or np.isnan(moved_ah):
            s.is_open = 0
        elif block[k, AFTER_GAP] > 0 or step_s > max(
            BALANCE.gap_s, BALANCE.gap_steps * s.usual_step_s
        ):
            usual_a = s.drawn_ah / s.drawn_h if s.drawn_h else 0.0
            s.hidden_ah += max(usual_a, BALANCE.hidden_c_rate * rated_ah) * step_s / 3600
        elif moved_ah < 0:
            s.out_ah -= moved_ah
            s.drawn_ah, s.drawn_h = s.drawn_ah - moved_ah, s.drawn_h + step_s / 3600
        else:
            s.in_ah += moved_ah
        if 0 < step_s <= BALANCE.longest_gap_s:  # a running median
            factor = 0.9 if s.usual_step_s > step_s else 1.1
            s.usual_step_s = s.usual_step_s * factor or step_s

        s.top_v *= 1 - BALANCE.top_forgets_per_day * step_s / 86400
        if not 0 <= current_a < BALANCE.tapered_c_rate * rated_ah:
            continue
        if BALANCE.top_fraction * voltage_v > s.top_v:  # the last top was a lower one
            s.is_open = 0
        s.top_v = max(s.top_v, voltage_v)
        is_due = s.out_ah > BALANCE.least_depth * rated_ah or s.elapsed_s - s.top_s > 86400
        if voltage_v > BALANCE.top_fraction * s.top_v and (is_due or not s.is_open):
            was_named = s.is_named
            if s.is_open:
                _draw_balance(state, rated_ah)
            s.is_open, s.top_time_s, s.top_s = 1, block[k, TIME_S], s.elapsed_s
            s.in_ah = s.out_ah = s.hidden_ah = 0
            if s.is_named != was_named:
                return k + 1
    return len(block)


class ChargeBalance:
    def __init__(self) -> None:
        self._state = np.zeros(1, STATE)

    def count(self, block: Array, rated_ah: float, is_current_faulty: bool) -> int:
        """Takes rows of `readings` until `events` change, and gives their count."""
        return _count(self._state, block, rated_ah, is_current_faulty) if rated_ah else len(block)

    def events(self) -> list[Event]:
        s = self._state[0]
        if not s["is_named"]:
            return []
        message = (
            f"The pack takes more charge than it gives: {s['named_fraction']:.0%} of what goes in "
            f"does not come out, which is {s['named_a']:.2g} A all the time. Either it leaks, or "
            "feeds a load that the current sensor does not see, or that sensor has an offset. Read "
            "the current with the pack disconnected. If that is 0, have the pack checked soon."
        )
        began = Moment(float(s["named_time_s"]), float(s["named_s"]))
        return [Event.at(began, "self_discharge", message)]

    def snapshot(self) -> dict[str, Any]:
        return snapshot_of(self._state)

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._state = restored(self._state, snapshot)
