"""A voltage curve that is learned from the pack itself, where no one has given its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.ocv import SOC, OcvCurve
from edge_rul.health.voltage_fit import Fit

_LEARNED_V, _LEARNED_SOC = 0.003, 0.003
_MIN_SWING = 0.3
_RESHAPED_PER_CYCLE, _RESHAPED_PER_DAY, _MOST_RESHAPED, _STALE = 6e-5, 5e-5, 0.12, 0.02


def spans_the_knees(fit: Fit, curve: OcvCurve) -> bool:
    """Then the charge between them is the capacity, whatever the plateau looks like."""
    return bool(curve.is_flat and fit.soc.min() < 0.06 and fit.soc.max() > 0.985)


def stops_short(fit: Fit, curve: OcvCurve) -> bool:
    """Of a flat curve's top knee. A fit may end at the knee's foot, which anchors nothing."""
    return bool(curve.is_flat and fit.soc.max() < 0.98)


def is_unlearned(curve: OcvCurve) -> Array:
    return curve.error_v > 1.5 * _LEARNED_V


@dataclass
class LearnedCurve:
    """What is learned stays, so that fade shows against it.

    Attributes:
        learned: The curve as JSON, once there is one.
        reshaped: How far ageing may have changed it since.
        swing, is_scaled: The SOC that it was first learned over, and whether at a known capacity.
        is_short: It was first learned without the top knee.
    """

    learned: dict[str, Any] | None = None
    reshaped: float = 0.0
    swing: float = 0.0
    is_scaled: bool = False
    is_short: bool = False

    @property
    def curve(self) -> OcvCurve | None:
        return OcvCurve.from_json(self.learned) if self.learned else None

    def age(self, cycles: float, days: float) -> None:
        if self.learned:
            reshaped = self.reshaped + cycles * _RESHAPED_PER_CYCLE + days * _RESHAPED_PER_DAY
            self.reshaped = min(reshaped, _MOST_RESHAPED)

    def loosened(self, curve: OcvCurve) -> OcvCurve:
        return replace(
            curve,
            error_soc=np.hypot(curve.error_soc, 0.25 * self.reshaped),
            error_v=np.hypot(curve.error_v, 0.05 * self.reshaped),
        )

    def is_outdone(self, fit: Fit, curve: OcvCurve) -> bool:
        """Whether to learn it anew. One that is joined from parts at a wrong scale is bent."""
        if not self.learned:
            return False
        wider = min(float(np.ptp(fit.soc)), 1) - self.swing
        if self.is_short and not self.is_scaled and not stops_short(fit, curve) and wider > -0.1:
            return True
        if spans_the_knees(fit, curve):
            return wider > 0.05 or self.reshaped > _STALE
        return wider > 0.15 and not self.is_scaled

    def learn(
        self, fit: Fit, before: OcvCurve, own: OcvCurve, covered: Array, is_scaled: bool
    ) -> bool:
        """Keeps what is new in `own`, the curve that a fit traced. False while there is none."""
        if first := self.learned is None:
            if np.ptp(fit.soc) < _MIN_SWING:
                return False
            self.swing, self.is_scaled = float(np.ptp(fit.soc)), is_scaled
            self.is_short = stops_short(fit, before)
        fresh = covered & is_unlearned(before)
        if first or (fit.error < 0.05 and fresh.any()):
            # A stretch that joins later is only as well placed as the fit that found it.
            reach = np.abs(SOC - fit.soc.mean())
            error_soc = np.hypot(_LEARNED_SOC, 0 if first else max(fit.error, 0.015) * reach)
            voltage_v = np.where(is_unlearned(before), own.voltage_v, before.voltage_v)
            self.learned = replace(
                before,
                voltage_v=np.maximum.accumulate(voltage_v),
                error_v=np.where(fresh, _LEARNED_V, before.error_v),
                error_soc=np.where(fresh, error_soc, before.error_soc),
            ).to_json()
        return True
