"""Whether the board's SOC says anything of capacity, or only counts against a setting."""

import statistics
from dataclasses import dataclass, field

import numpy as np

from edge_rul.arrays import Array
from edge_rul.jit import kernel

COUNTS, LEARNS, UNVERIFIED = "counts", "learns", "unverified"
_MIN_SOC_GAIN = 0.15
_SOC_ERROR = 0.012  # of a difference of two SOC readings
_RECENT = 15
_SAME = 0.015  # the rating, but for the gauge's rounding and its allowance for losses
_JUMP, _JUMP_S = 0.06, 300.0
_MIN_JUMPS = 2
# What no averaging removes. Without a rating, a setting cannot be told from a measurement.
BIAS = {LEARNS: 0.02, UNVERIFIED: 0.04}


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
    """

    charges: list[list[float]] = field(default_factory=list)
    jumps: int = 0
    last: list[float] = field(default_factory=lambda: [np.nan, np.nan])
    contradicted: bool = False
    middle: list[float] = field(default_factory=lambda: [0.0, 0.0])

    def watch(self, time_s: Array, soc: Array, step_ah: Array, scale_ah: float) -> None:
        """A gauge that is wrong finds out at either end, and jumps."""
        last_s, last_soc = self.last
        jumps, charge_ah, gain = _watch(last_s, last_soc, time_s, soc, step_ah, float(scale_ah))
        self.last = [float(time_s[-1]), float(soc[-1])]
        self.jumps += jumps
        self.middle = [self.middle[0] + charge_ah, self.middle[1] + gain]

    def add(self, charge_ah: float, soc_gain: float) -> tuple[float, float] | None:
        """The capacity that this charge implies and its error as a share, if it implies one."""
        if not (soc_gain >= _MIN_SOC_GAIN and charge_ah > 0):
            return None
        self.charges = [*self.charges, [charge_ah, soc_gain]][-_RECENT:]
        if len(self.charges) == _RECENT:
            self.middle = [total * (1 - 1 / _RECENT) for total in self.middle]
            ratios_ah = [ah / gain for ah, gain in self.charges]
            early, late = statistics.median(ratios_ah[:5]), statistics.median(ratios_ah[-5:])
            self.jumps *= abs(late / early - 1) < 0.05
        return charge_ah / soc_gain, _SOC_ERROR / soc_gain

    @property
    def scale_ah(self) -> float | None:
        """The Ah that it takes for 100%. The median ignores charges that ended in a jump."""
        return statistics.median(ah / gain for ah, gain in self.charges) if self.charges else None

    def verdict(self, settings_ah: list[float]) -> str | None:
        """`settings_ah` are what someone may have typed in. None until it is clear."""
        if self.jumps >= _MIN_JUMPS or self.contradicted:
            return COUNTS
        if (scale_ah := self.scale_ah) is None:
            return None
        if not settings_ah:
            return UNVERIFIED
        doubt = _SOC_ERROR / np.sqrt(sum(gain**2 for _, gain in self.charges))
        scales_ah = [
            scale_ah,
            self.middle[0] / self.middle[1] if self.middle[1] > 0.3 else scale_ah,
        ]
        apart = min(abs(own / setting - 1) for own in scales_ah for setting in settings_ah)
        if len(self.charges) < 3:
            return None
        if apart < _SAME:
            return COUNTS
        if apart < _SAME + 2 * doubt:
            return None
        # A round number was probably typed in too.
        step_ah = 5 * 10.0 ** np.floor(np.log10(scale_ah / 30))
        is_round = abs(round(scale_ah / step_ah) * step_ah / scale_ah - 1) < 0.003
        return UNVERIFIED if is_round or scale_ah > 1.1 * max(settings_ah) else LEARNS
