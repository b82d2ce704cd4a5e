"""Which change of use would lengthen a pack's life, by its ageing law."""

from typing import Any

import numpy as np

from edge_rul.forecast.exposure import Use
from edge_rul.forecast.pack_law import PackLaw

# What an owner can do: a step, and the value that it stops at. Under 15 °C, charging harms.
_STEPS = {"temperature_c": (10.0, 15.0), "mean_soc": (0.2, 0.4), "dod": (0.2, 0.3)}
_SLOWEST_CHARGE_C_RATE = 0.2  # a charge's rate is halved, down to this
_RANGE = (0.1, 0.5, 0.9)
_LEAST_FACTOR = 1.03


def _changes(use: Use) -> dict[str, float]:
    """Only of what was measured or planned."""
    values = {key: max(use.values[key] - step, least) for key, (step, least) in _STEPS.items()}
    values["charge_c_rate"] = max(use.values["charge_c_rate"] / 2, _SLOWEST_CHARGE_C_RATE)
    return {
        key: round(value, 0 if key == "temperature_c" else 2)
        for key, value in values.items()
        if key in use.stated and value < use.values[key]
    }


def has_changes(use: Use) -> bool:
    return bool(_changes(use))


def gains(pack: PackLaw, use: Use, margin: float) -> list[dict[str, Any]]:
    """The changes that help in nine draws of ten, the best first, as `Estimate.gains` has them."""
    if margin <= 0 or not (changes := _changes(use)):
        return []
    days = pack.days_to_lose(margin, use, *(use.planned({k: v}) for k, v in changes.items()))
    ranges = np.quantile(days[:, 1:] / np.maximum(days[:, :1], 1e-9), _RANGE, axis=0).T.round(2)
    found = [
        {"key": key, "value": value, "factor": factor, "low": low, "high": high}
        for (key, value), (low, factor, high) in zip(changes.items(), ranges.tolist(), strict=True)
        if low > 1 and factor >= _LEAST_FACTOR
    ]
    return sorted(found, key=lambda gain: -gain["factor"])
