"""Conformal quantiles for scores that come in groups, such as many forecasts of one cell.

Groups are the exchangeable units, as in Lee, Barber and Willett, "Distribution-free inference
with hierarchical data": each of n groups weighs 1 / (n + 1), and so does the unseen one.
"""

import numpy as np
from numpy.typing import ArrayLike

from calibrate.errors import CalibrationError


def supported_coverage(groups: int, wanted: float) -> float:
    """The wanted coverage, or the most that this many groups can back."""
    return min(wanted, groups / (groups + 1))


def conformal_quantile(
    scores: ArrayLike, groups: ArrayLike, coverage: float, unseen_weight: float = 1.0
) -> float:
    """The score that a new group's scores stay under with probability `coverage`.

    Args:
        unseen_weight: The new group's weight. Only 1 gives the guarantee for few groups.

    Raises:
        CalibrationError: There are too few groups for that coverage.
    """
    values = np.asarray(scores, np.float64)
    _, group_of, sizes = np.unique(np.asarray(groups), return_inverse=True, return_counts=True)
    if not 0 < coverage <= supported_coverage(len(sizes), 1) + 1e-12:
        raise CalibrationError(
            f"{len(sizes)} groups back at most {supported_coverage(len(sizes), 1):.0%} coverage, "
            f"not {coverage:.0%}. Add groups or ask for less."
        )
    order = np.argsort(values)
    mass = np.cumsum(1 / sizes[group_of][order]) / (len(sizes) + unseen_weight)
    return float(values[order][np.searchsorted(mass, coverage - 1e-9)])
