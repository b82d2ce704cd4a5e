"""How a pack is to be used from now on."""

import math
from collections.abc import Mapping, Sequence

from edge_rul.errors import FieldError

CYCLES_PER_DAY = "cycles_per_day"
# Each key of a plan, with its least and its greatest value. Depth and SOC are fractions.
PLAN_LIMITS = {
    CYCLES_PER_DAY: (0.0, 100.0),
    "temperature_c": (-40.0, 80.0),
    "dod": (0.0, 1.0),
    "mean_soc": (0.0, 1.0),
    "charge_c_rate": (0.0, 20.0),
    "discharge_c_rate": (0.0, 100.0),
}
Plan = Mapping[str, float]


def _number(key: str, given: object) -> float:
    (low, high), text = PLAN_LIMITS[key], str(given).strip()
    is_fraction = high == 1
    try:
        value = float(text[:-1]) / 100 if is_fraction and text.endswith("%") else float(text)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        wanted = "a fraction" if is_fraction else "a number"
        raise FieldError(f"`plan` {key} is {text!r}. Give {wanted} from {low:g} to {high:g}.")
    return value


def checked_plan(plan: Plan | Sequence[str] | None) -> dict[str, float]:
    """Takes a mapping, or texts such as `temperature_c=20`. Depth and SOC may be in `%`."""
    if isinstance(plan, Mapping):
        plan = [f"{key}={value}" for key, value in plan.items()]
    checked: dict[str, float] = {}
    for item in [plan] if isinstance(plan, str) else plan or ():
        name, equals, text = item.partition("=")
        key = name.strip().casefold().replace("-", "_")
        if not equals or key not in PLAN_LIMITS:
            raise FieldError(
                f"`plan` {item}: give KEY=VALUE, with one of {', '.join(PLAN_LIMITS)}."
            )
        value = _number(key, text)
        if checked.setdefault(key, value) != value:
            raise FieldError(f"`plan` {key} is given twice, with different values. Drop one.")
    if checked.get("dod") == 0:  # it stands
        checked.setdefault(CYCLES_PER_DAY, 0.0)
    return checked
