"""An estimate as a capacity curve with a band, for plots."""

from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.forecast.estimate import Estimate
from edge_rul.history import History, running_median


@dataclass(frozen=True)
class Trajectory:
    """Curves that end at the threshold. Only where they end is calibrated, not their shape."""

    age_cycles: Array  # or days, for a history that is not cycled
    capacity_ah: Array
    low_ah: Array
    high_ah: Array


def trajectory(
    history: History, estimate: Estimate, eol_ah: float, points: int = 100
) -> Trajectory:
    """Leaves at the recent slope, and bends to reach `eol_ah` at the life and its bounds."""
    known = history.until(estimate.cycle).measured()
    lives = estimate.rul_cycles, estimate.rul_low_cycles, estimate.rul_high_cycles
    age = estimate.age_cycles or 0.0
    if len(known) and not known.is_cycled:
        lives = estimate.rul_days, estimate.rul_low_days, estimate.rul_high_days
        age = estimate.age_days or 0.0
    ruls = [max(cycles, 1e-3) for cycles in lives if cycles is not None]
    if not ruls:
        raise EdgeRulError(f"{estimate.cell} is {estimate.status}, with no life to draw.")
    capacity_ah = running_median(known.capacity_ah) if known.is_dense else known.capacity_ah
    recent = slice(-max(len(known) // 5, 5), None)
    slope_ah = (
        np.polyfit(known.ages[recent], capacity_ah[recent], 1)[0]
        if np.ptp(known.ages[recent])
        else 0.0
    )
    left_ah = max(capacity_ah[-1] - eol_ah, 1e-9)
    straight = float(np.clip(-slope_ah * ruls[0] / left_ah, 0, 1.4))
    ahead = np.linspace(0, ruls[2], points)
    shares = (np.minimum(ahead / rul, 1) for rul in ruls)
    curves = (capacity_ah[-1] - left_ah * (straight * u + (1 - straight) * u**3) for u in shares)
    return Trajectory(age + ahead, *curves)
