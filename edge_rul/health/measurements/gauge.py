"""Capacity by the BMS's word: its gauge of SOC, and the capacity that it states itself.

A gauge implies the capacity Δq / ΔSOC. That is a measurement only if the gauge has learned it, and
not if it counts against a number that someone typed in, or follows the voltage.
"""

import math
import statistics
from dataclasses import dataclass, field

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
from edge_rul.jit import kernel

_MIN_SOC_GAIN = 0.15
_SOC_STD = 0.012  # of a difference of two SOC readings
_RECENT, _LEAST_CHARGES = 15, 3
_SAME = 0.03  # a setting, but for the gauge's rounding and its allowance for losses
_ERRATIC = 0.12  # the median deviation of the implied capacities
_JUMP, _JUMP_S, _MIN_JUMPS = 0.06, 300.0, 2
# The bias of a figure that the voltage could not check, and the noise of a stated one.
_UNCHECKED_STD, _STATED_NOISE_STD = 0.04, 0.01


@kernel()
def _watch(
    last_s: float, last_soc: float, time_s: Array, soc: Array, step_ah: Array, scale_ah: float
) -> tuple[int, float, float]:
    """The jumps to either end, and the Ah and SOC gained away from the ends."""
    jumps, charge_ah, gain = 0, 0.0, 0.0
    for k in range(len(soc)):
        unexplained = abs(soc[k] - last_soc) - 2 * abs(step_ah[k]) / scale_ah
        at_end = soc[k] >= 0.985 or soc[k] <= 0.015
        if at_end and unexplained >= _JUMP and time_s[k] - last_s < _JUMP_S:
            jumps += 1
        if step_ah[k] > 0 and 0.03 < last_soc < 0.93 and unexplained < 0.015:
            charge_ah, gain = charge_ah + step_ah[k], gain + soc[k] - last_soc
        last_s, last_soc = time_s[k], soc[k]
    return jumps, charge_ah, gain


@dataclass
class Gauge:
    """Attributes:
    charges: The latest, each as its Ah and the SOC that it gained.
    jumps: How often SOC has jumped to full or empty, since the gauge last changed its scale.
    middle: Ah and SOC gained away from both ends, where no jump can hide a gauge's setting.
    has_learned: Its scale has once been clearly apart from every setting.
    """

    charges: list[list[float]] = field(default_factory=list)
    jumps: int = 0
    last: list[float] = field(default_factory=lambda: [np.nan, np.nan])
    middle: list[float] = field(default_factory=lambda: [0.0, 0.0])
    has_learned: bool = False
    verdict: str | None = None

    def watch(self, time_s: Array, soc: Array, step_ah: Array, scale_ah: float) -> None:
        """A gauge that is wrong finds out at either end, and jumps."""
        last_s, last_soc = self.last
        jumps, charge_ah, gain = _watch(last_s, last_soc, time_s, soc, step_ah, float(scale_ah))
        self.last = [float(time_s[-1]), float(soc[-1])]
        self.jumps += jumps
        self.middle = [self.middle[0] + charge_ah, self.middle[1] + gain]

    def measure(
        self, charge_ah: float, soc_gain: float, settings_ah: list[float], now: Moment
    ) -> Measurement | None:
        """Takes an unbroken charge. `settings_ah` are what someone may have typed in."""
        if not (soc_gain >= _MIN_SOC_GAIN and charge_ah > 0):
            return None
        self.charges = [*self.charges, [charge_ah, soc_gain]][-_RECENT:]
        implied_ah = [ah / gain for ah, gain in self.charges]
        if len(self.charges) == _RECENT:
            self.middle = [total * (1 - 1 / _RECENT) for total in self.middle]
            early, late = statistics.median(implied_ah[:5]), statistics.median(implied_ah[-5:])
            self.jumps *= abs(late / early - 1) < 0.05
        before, self.verdict = self.verdict, self._judge(implied_ah, settings_ah)
        if self.verdict == COUNTS:
            return None if before == COUNTS else Measurement(GAUGE, now, now, reason=ONLY_COUNTS)
        noise_std, biases = _SOC_STD / soc_gain, {GAUGE: _UNCHECKED_STD}
        return Measurement(GAUGE, now, now, implied_ah[-1], noise_std, biases)

    def _judge(self, implied_ah: list[float], settings_ah: list[float]) -> str | None:
        """By its own readings alone, and None until they are clear. The voltage decides later."""
        scale_ah = statistics.median(implied_ah)  # it ignores charges that ended in a jump
        deviation = statistics.median(abs(ah / scale_ah - 1) for ah in implied_ah)
        if self.jumps >= _MIN_JUMPS or (len(implied_ah) >= 5 and deviation > _ERRATIC):
            return COUNTS
        if not settings_ah:
            return UNVERIFIED
        if len(implied_ah) < _LEAST_CHARGES:
            return None
        std = _SOC_STD / math.hypot(*(gain for _, gain in self.charges))
        middle_ah = self.middle[0] / self.middle[1] if self.middle[1] > 0.3 else scale_ah
        apart = min(abs(own / ah - 1) for own in (scale_ah, middle_ah) for ah in settings_ah)
        if not self.has_learned and apart < _SAME + std:
            return COUNTS if apart < _SAME else None
        self.has_learned = True  # so it is not suspected for passing a setting later
        return LEARNS


def stated(capacity_ah: float, settings_ah: list[float], now: Moment) -> Measurement:
    """The capacity that a BMS or a car reports."""
    if any(abs(capacity_ah / ah - 1) < 1e-3 for ah in settings_ah):
        return Measurement(DEVICE, now, now, reason="the device only repeats its rating")
    return Measurement(DEVICE, now, now, capacity_ah, _STATED_NOISE_STD, {DEVICE: _UNCHECKED_STD})
