"""Capacity without a full cycle: charge over SOC, and its fusion with direct measurements."""

import math
from dataclasses import dataclass

MIN_SOC_GAIN = 0.15
_SOC_ERROR = 0.015  # of a difference of two SOC readings
_CHARGE_ERROR = 0.005  # of a counted charge, as a share of capacity
_BMS_ERROR = 0.015  # the part of the BMS's SOC error that no averaging removes
_FULL_CYCLE_ERROR = 0.003
_DRIFT_PER_ROOT_CYCLE = 0.002
_MEMORY_CYCLES = 25.0


@dataclass
class SocCapacity:
    """Fits charge = capacity × SOC gain by recursive weighted total least squares.

    Both sides are noisy, which would bias an ordinary fit low. See Plett 2011, "Recursive
    approximate weighted total least squares estimation of battery cell total capacity".
    """

    soc_soc: float = 0.0
    soc_charge: float = 0.0
    charge_charge: float = 0.0

    def add(self, charge_ah: float, soc_gain: float) -> bool:
        """False if the charge is too small, or has no SOC, to say anything."""
        if not (soc_gain >= MIN_SOC_GAIN and charge_ah > 0):
            return False
        weight = 1.0
        if known := self.estimate_ah():
            # A BMS that resets its SOC in mid-charge gives an outlier.
            doubt = math.hypot(_SOC_ERROR, soc_gain * known[1] / known[0])
            weight = min(1.0, 2.5 * doubt / (abs(charge_ah / known[0] - soc_gain) + 1e-12)) ** 2
        self.soc_soc += weight * soc_gain**2
        self.soc_charge += weight * soc_gain * charge_ah
        self.charge_charge += weight * charge_ah**2
        return True

    def age(self, cycles: float) -> None:
        kept = math.exp(-cycles / _MEMORY_CYCLES)
        self.soc_soc *= kept
        self.soc_charge *= kept
        self.charge_charge *= kept

    def estimate_ah(self) -> tuple[float, float] | None:
        """Capacity and its standard error."""
        if self.soc_soc < 1e-3:
            return None
        ratio = (_SOC_ERROR / (_CHARGE_ERROR * self.soc_charge / self.soc_soc)) ** 2
        excess = self.soc_soc - ratio * self.charge_charge
        root = math.sqrt(excess**2 + 4 * ratio * self.soc_charge**2)
        capacity_ah = (root - excess) / (2 * ratio * self.soc_charge)
        scatter = math.hypot(_SOC_ERROR, _CHARGE_ERROR) / math.sqrt(self.soc_soc)
        return capacity_ah, capacity_ah * math.hypot(scatter, _BMS_ERROR)


@dataclass
class CapacityFilter:
    """A Kalman filter on a capacity that drifts with age."""

    capacity_ah: float = math.nan
    variance_ah2: float = math.inf

    def age(self, cycles: float) -> None:
        if math.isfinite(self.variance_ah2):
            self.variance_ah2 += cycles * (_DRIFT_PER_ROOT_CYCLE * self.capacity_ah) ** 2

    def reset(self, capacity_ah: float) -> None:
        """A full cycle is the definition of capacity, so it replaces what was believed."""
        self.capacity_ah, self.variance_ah2 = capacity_ah, (_FULL_CYCLE_ERROR * capacity_ah) ** 2

    def update(self, capacity_ah: float, error_ah: float) -> None:
        if not math.isfinite(self.variance_ah2):
            self.capacity_ah, self.variance_ah2 = capacity_ah, error_ah**2
            return
        surprise_ah = capacity_ah - self.capacity_ah
        gain = self.variance_ah2 / max(self.variance_ah2 + error_ah**2, (surprise_ah / 3) ** 2)
        self.capacity_ah += gain * surprise_ah
        self.variance_ah2 *= 1 - gain

    def fused_ah(self, other: tuple[float, float] | None) -> tuple[float, float]:
        """Capacity and its error with a running estimate, which must not be absorbed twice."""
        fused = CapacityFilter(self.capacity_ah, self.variance_ah2)
        if other:
            fused.update(*other)
        return fused.capacity_ah, math.sqrt(fused.variance_ah2)
