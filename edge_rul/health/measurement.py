"""One raw measurement of capacity, as every source gives it and the state stores it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from edge_rul.health.event import Moment
from edge_rul.health.settings import Settings, settings_from_json

FULL_CYCLE, CIRCUIT_FIT, IC_CURVE, GAUGE = "full_cycle", "circuit_fit", "ic_curve", "gauge"
DEVICE = "device"  # the capacity that a BMS or a car states itself
EARLIER_RELEASE = "earlier_release"  # an estimate in a state of version 1 or 2
SOURCES = (FULL_CYCLE, CIRCUIT_FIT, IC_CURVE, GAUGE, DEVICE)
CLAIMS = (GAUGE, DEVICE)  # these are the BMS's word, which the voltage must confirm
# A gauge counts against a setting, learns the capacity, or has not been checked.
COUNTS, LEARNS, UNVERIFIED = "counts", "learns", "unverified"
ONLY_COUNTS = "the gauge only counts against a setting"
# These biases come from the sensors and the settings, and so stay when the cells change.
LASTING_BIASES = frozenset({"current_gain", "coarse_rows", "full_v", "empty_v", *CLAIMS})
OWN_CURVE_FRACTION = 0.4  # of a bias, that is left once the pack has shown its own OCV curve
# The biases that come from the shape of the OCV curve, each as a fraction of what it would be
# with only the chemistry's family of curves.
SHAPE_BIASES = {
    "family_unseen_middle": 1.0,
    "family_unseen_top": 1.0,
    "own_curve": OWN_CURVE_FRACTION,
    "own_unseen_middle": OWN_CURVE_FRACTION,
    "own_unseen_top": OWN_CURVE_FRACTION,
}
MAX_STD = 0.14  # relative. Measurements that say less than this give no number


def fraction_kept(bias: str) -> float:
    """Of what that bias would be, had the pack not shown its own OCV curve."""
    return SHAPE_BIASES.get(bias, 1.0)


def shape_std(biases: dict[str, float]) -> float:
    """The error that comes from the shape of the OCV curve, if the cells' own is not known."""
    return math.hypot(*(biases.get(name, 0.0) / kept for name, kept in SHAPE_BIASES.items()))


@dataclass(frozen=True)
class Measurement:
    """ln(measured) = ln(true capacity) + Σ biases[name] · b[name] + noise_std · e.

    Each b and e is a standard normal variable. A measurement has its own e, but shares b[name]
    with every other that names it, so that repeating a measurement does not average a bias away.

    Attributes:
        began, ended: The first and last sample that it read.
        capacity_ah: None if the source could not measure; `reason` then says why.
        reshaping: The relative error that appears when the cell loses all of its lithium, and
            all of its electrode, to first order. Ageing does both in part, and reshapes the OCV.
        settings: The user's settings that it rests on, by name. If one is corrected, it keeps
            its trend, and later measurements give it a new level.
        weakest_cell, weakest_deficit: The series cell that it is the capacity of, counted from 1,
            and the fraction by which that lies under the median cell.
    """

    source: str
    began: Moment
    ended: Moment
    capacity_ah: float | None = None
    noise_std: float = 0.0
    biases: dict[str, float] = field(default_factory=dict)
    reshaping: tuple[float, float] = (0.0, 0.0)
    reason: str | None = None
    settings: Settings = field(default_factory=dict)
    weakest_cell: int | None = None
    weakest_deficit: float = 0.0

    @property
    def relative_std(self) -> float:
        """Of this measurement alone, with its biases."""
        return math.hypot(self.noise_std, *self.biases.values())

    @property
    def capacity_error_ah(self) -> float | None:
        return self.capacity_ah and self.capacity_ah * self.relative_std

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Measurement":
        typed = {
            "began": Moment(*fields["began"]),
            "ended": Moment(*fields["ended"]),
            "reshaping": tuple(fields["reshaping"]),
            "settings": settings_from_json(fields["settings"]),
        }
        return cls(**{**fields, **typed})


@dataclass(frozen=True)
class Explanation:
    """A measurement, and what the tracker made of it. `edge-rul explain` prints these.

    Attributes:
        time, day: When it ended: in ISO 8601 or None, and in days since the first reading.
        capacity_error_ah: One standard deviation.
        corrected_ah: The capacity less the bias that the tracker has found in its source.
        reason: Why it was not used.
    """

    time: str | None
    day: float
    source: str
    capacity_ah: float | None
    capacity_error_ah: float | None
    corrected_ah: float | None
    used: bool
    reason: str | None


class FitTrace(NamedTuple):
    """The latest circuit fit, for a plot: equally long lists, in the order of time.

    Attributes:
        day: Days since the first reading.
        ocv_v: The open-circuit voltage that the fit found under the load.
        cell: The series cell that was fitted, counted from 1. None is the pack's mean cell.
    """

    day: list[float]
    soc: list[float]
    measured_v: list[float]
    fitted_v: list[float]
    ocv_v: list[float]
    cell: int | None
