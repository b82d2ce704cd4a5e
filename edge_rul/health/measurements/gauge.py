"""Capacity by the BMS's word: its gauge of SOC, and the capacity that it states itself.

A gauge implies the capacity Δq / ΔSOC. That is a measurement only if the gauge has learned it, and
not if it counts against a number that someone typed in, or follows the voltage. Nothing is measured
across a gap or a jump of the SOC, and the stated noise is at least the recent charges' scatter.
"""

import math
import statistics
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.event import Moment
from edge_rul.health.measurement import (
    COUNTS,
    DEVICE,
    GAUGE,
    LEARNS,
    ONLY_COUNTS,
    UNVERIFIED,
    Measurement,
)
from edge_rul.health.provenance import Assumed, Fitted
from edge_rul.jit import kernel


class GaugeConstants(NamedTuple):
    least_gain: Annotated[float, Assumed("of SOC; less is mostly rounding")] = 0.15
    soc_std: Annotated[float, Assumed("of a difference of two readings in whole percent")] = 0.012
    recent: Annotated[int, Assumed("charges, of some weeks")] = 15
    least_charges: Annotated[int, Assumed("for a median")] = 3
    same: Annotated[float, Assumed("a setting, but for rounding and allowed losses")] = 0.03
    rescaled: Annotated[float, Assumed("a gauge that has moved so far has learned")] = 0.05
    erratic: Annotated[float, Fitted("simulated gauges that follow the voltage")] = 0.12
    unexplained: Annotated[float, Assumed("of SOC in one reading; more than rounding")] = 0.025
    gap_s: Annotated[float, Assumed("with no charge counted, a longer step is a gap")] = 120.0
    end_soc: Annotated[float, Assumed("within this of 0 or 1 is an end")] = 0.015
    reset: Annotated[float, Assumed("a jump to an end that shows a wrong scale")] = 0.06
    reset_s: Annotated[float, Assumed("a longer step may hide a charge")] = 300.0
    least_resets: Annotated[int, Assumed("one may follow a restart")] = 2
    low_soc: Annotated[float, Assumed("under it, a gauge waits or hurries")] = 0.03
    high_soc: Annotated[float, Assumed("and over it")] = 0.93
    least_middle: Annotated[float, Assumed("of SOC gained between them, for a scale")] = 0.3
    few: Annotated[int, Assumed("charges, for a scatter or a trend")] = 5
    unchecked_std: Annotated[float, Assumed("the bias that the voltage could not check")] = 0.04
    stated_noise_std: Annotated[float, Assumed("of a capacity that a device states")] = 0.01


CONSTANTS = GaugeConstants()
# Of `Gauge.run`: the net charge, where the unbroken run was lowest, and its largest rise.
_NET_AH, _LOW_AH, _LOW_SOC, _RISE_AH, _RISE_SOC = range(5)
_MIDDLE_AH, _MIDDLE_SOC = range(2)


@kernel()
def _watch(
    last: Array,
    run: Array,
    middle: Array,
    time_s: Array,
    soc: Array,
    step_ah: Array,
    scale_ah: float,
) -> int:
    """Updates the first three in place, and gives the count of jumps to either end."""
    resets, last_s, last_soc = 0, last[0], last[1]
    for k in range(len(soc)):
        run[_NET_AH] += step_ah[k]
        step_s, last_s = time_s[k] - last_s, time_s[k]
        is_gap = step_ah[k] == 0 and not 0 <= step_s <= CONSTANTS.gap_s
        if np.isnan(soc[k]):
            last_soc = np.nan if is_gap else last_soc
            continue
        # Twice the count, as the gauge's scale may be half the rating.
        unexplained = abs(soc[k] - last_soc) - 2 * abs(step_ah[k]) / scale_ah
        is_at_end = not CONSTANTS.end_soc < soc[k] < 1 - CONSTANTS.end_soc
        resets += is_at_end and unexplained >= CONSTANTS.reset and step_s < CONSTANTS.reset_s
        is_broken = not unexplained < CONSTANTS.unexplained or (is_gap and soc[k] != last_soc)
        if is_broken or run[_NET_AH] <= run[_LOW_AH]:
            run[_LOW_AH], run[_LOW_SOC] = run[_NET_AH], soc[k]
        elif soc[k] - run[_LOW_SOC] > run[_RISE_SOC]:
            run[_RISE_AH], run[_RISE_SOC] = run[_NET_AH] - run[_LOW_AH], soc[k] - run[_LOW_SOC]
        is_in_middle = CONSTANTS.low_soc < last_soc < CONSTANTS.high_soc
        if step_ah[k] > 0 and is_in_middle and not is_broken:
            middle[_MIDDLE_AH] += step_ah[k]
            middle[_MIDDLE_SOC] += soc[k] - last_soc
        last_soc = soc[k]
    last[0], last[1] = last_s, last_soc
    return resets


@dataclass
class Gauge:
    """Attributes:
    charges: The latest, each as its Ah and the SOC that it gained.
    jumps: How often SOC has jumped to full or empty, since the gauge last changed its scale.
    last: The time and SOC of the last reading.
    middle: Ah and SOC gained away from both ends, where no jump can hide a gauge's setting.
    has_learned: Its scale has once been clearly apart from every setting.
    run: The charge since the last measurement, with neither a gap nor a jump. Empty until watched.
    """

    charges: list[list[float]] = field(default_factory=list)
    jumps: int = 0
    last: list[float] = field(default_factory=lambda: [np.nan, np.nan])
    middle: list[float] = field(default_factory=lambda: [0.0, 0.0])
    has_learned: bool = False
    verdict: str | None = None
    run: list[float] = field(default_factory=list)

    def watch(self, time_s: Array, soc: Array, step_ah: Array, scale_ah: float) -> None:
        """A gauge that is wrong finds out at either end, and jumps."""
        last, middle = np.array(self.last), np.array(self.middle)
        run = np.array(self.run or [0.0, np.inf, np.nan, 0.0, 0.0])
        self.jumps += _watch(last, run, middle, time_s, soc, step_ah, float(scale_ah))
        self.last, self.run, self.middle = last.tolist(), run.tolist(), middle.tolist()

    def measure(
        self, charge_ah: float, soc_gain: float, settings_ah: list[float], now: Moment
    ) -> Measurement | None:
        """Takes a charge, of which only the longest part that it watched unbroken counts.

        `settings_ah` are what someone may have typed in.
        """
        if self.run:
            charge_ah, soc_gain = self.run[_RISE_AH], self.run[_RISE_SOC]
            self.run = [0.0, np.inf, np.nan, 0.0, 0.0]
        if not (soc_gain >= CONSTANTS.least_gain and charge_ah > 0):
            self.verdict = COUNTS if self.jumps >= CONSTANTS.least_resets else self.verdict
            return None
        self.charges = [*self.charges, [charge_ah, soc_gain]][-CONSTANTS.recent :]
        implied_ah = [ah / gain for ah, gain in self.charges]
        if len(self.charges) == CONSTANTS.recent:
            self.middle = [total * (1 - 1 / CONSTANTS.recent) for total in self.middle]
            early = statistics.median(implied_ah[: CONSTANTS.few])
            late = statistics.median(implied_ah[-CONSTANTS.few :])
            if abs(late / early - 1) >= CONSTANTS.rescaled:
                self.jumps = 0
        before, self.verdict = self.verdict, self._judge(implied_ah, settings_ah)
        if self.verdict == COUNTS:
            return None if before == COUNTS else Measurement(GAUGE, now, now, reason=ONLY_COUNTS)
        scatter = statistics.stdev(map(math.log, implied_ah)) if len(implied_ah) > 1 else 0.0
        noise_std, biases = (
            max(CONSTANTS.soc_std / soc_gain, scatter),
            {GAUGE: CONSTANTS.unchecked_std},
        )
        return Measurement(GAUGE, now, now, implied_ah[-1], noise_std, biases)

    def _judge(self, implied_ah: list[float], settings_ah: list[float]) -> str | None:
        """By its own readings alone, and None until they are clear. The voltage decides later."""
        scale_ah = statistics.median(implied_ah)
        deviation = statistics.median(abs(ah / scale_ah - 1) for ah in implied_ah)
        if self.jumps >= CONSTANTS.least_resets or (
            len(implied_ah) >= CONSTANTS.few and deviation > CONSTANTS.erratic
        ):
            return COUNTS
        if not settings_ah:
            return UNVERIFIED
        if len(implied_ah) < CONSTANTS.least_charges:
            return None
        std = CONSTANTS.soc_std / math.hypot(*(gain for _, gain in self.charges))
        middle_ah = (
            self.middle[0] / self.middle[1] if self.middle[1] > CONSTANTS.least_middle else scale_ah
        )
        apart = min(abs(own / ah - 1) for own in (scale_ah, middle_ah) for ah in settings_ah)
        if not self.has_learned and apart < CONSTANTS.same + std:
            return COUNTS if apart < CONSTANTS.same else None
        self.has_learned = True  # so it is not suspected for passing a setting later
        return LEARNS


def stated(capacity_ah: float, settings_ah: list[float], now: Moment) -> Measurement:
    """The capacity that a BMS or a car reports."""
    if any(abs(capacity_ah / ah - 1) < 1e-3 for ah in settings_ah):
        return Measurement(DEVICE, now, now, reason="the device only repeats its rating")
    return Measurement(
        DEVICE, now, now, capacity_ah, CONSTANTS.stated_noise_std, {DEVICE: CONSTANTS.unchecked_std}
    )
