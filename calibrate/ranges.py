"""Ranges for symmetric int8."""

import numpy as np
from numpy.typing import ArrayLike

INT8_MAX = 127


def activation_scale(values: ArrayLike) -> float:
    """The step whose rounding and clipping cost these values the least squared error."""
    magnitudes = np.abs(np.asarray(values, np.float32)).ravel()
    largest = float(magnitudes.max(initial=0))
    if largest == 0:
        return 1.0
    limits = largest * np.linspace(0.5, 1.0, 11)
    large = magnitudes[magnitudes > limits[0]]
    errors = [
        np.sum(np.maximum(large - limit, 0) ** 2) + len(magnitudes) * (limit / INT8_MAX) ** 2 / 12
        for limit in limits
    ]
    return float(limits[np.argmin(errors)]) / INT8_MAX
