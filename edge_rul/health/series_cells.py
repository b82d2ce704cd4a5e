"""A pack's series cells beside each other: capacity, imbalance and resistance, told apart.

One current runs through all. A small cell runs along the voltage curve faster, an unbalanced one
runs ahead or behind, and a resistive one only jumps further when the current does.
"""

import statistics
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.ocv import OcvCurve
from edge_rul.health.voltage_fit import Fit

# Priors of a cell's difference in 1 / capacity, SOC, overvoltage and its sensor's volts.
_PRIORS = np.array([0.06, 0.06, 0.3, 0.002])
_LEAST_ERROR = 0.002
_MEMORY = 0.7
_SURE = 2.5  # standard errors
_LEAST_WEAKNESS, _LEAST_IMBALANCE, _LEAST_RESISTANCE = 0.005, 0.03, 0.25
_MIN_STEPS = 10


def compare(cells_v: Array, fit: Fit, curve: OcvCurve) -> tuple[Array, Array, Array]:
    """Each cell's log capacity and mean SOC against the fitted cell's, and the first's error."""
    fitted_v, centred = fit.rest_v + fit.load_v, fit.soc - fit.soc.mean()
    values = np.zeros((cells_v.shape[1], len(_PRIORS)))
    for round_ in range(10):
        soc = fit.soc + values[:, :1] * centred + values[:, 1:2]
        lift_v = curve.at(soc) - curve.at(fit.soc)
        misses_v = cells_v.T - fitted_v - lift_v - values[:, 2:3] * fit.load_v - values[:, 3:]
        slope = curve.slope(soc, max(0.03 * 0.6**round_, 0.008))
        # The curve's slope is known to a third or so, and so is any difference that it makes.
        noise_v = np.sqrt(0.001**2 + (0.3 * lift_v) ** 2 + (0.002 * slope) ** 2)
        scores = misses_v / noise_v
        misfit = np.maximum(1.5 * np.median(np.abs(scores), axis=1, keepdims=True), 1)
        weights = 1 / (1 + (scores / (3 * misfit)) ** 2) / (2 * misfit * noise_v) ** 2
        slopes = np.stack([slope * centred, slope, fit.load_v + 0 * soc, 1 + 0 * soc], 1)
        weighted = slopes * weights[:, None]
        curvature = weighted @ slopes.transpose(0, 2, 1) + np.diag(_PRIORS**-2)
        pull = weighted @ misses_v[..., None] - (values / _PRIORS**2)[..., None]
        values += np.clip(0.8 * np.linalg.solve(curvature, pull)[..., 0], -_PRIORS, _PRIORS)
    errors = np.sqrt(np.linalg.inv(curvature)[:, 0, 0])
    if curve.is_flat:  # only the ends speak, and there imbalance looks much like capacity
        errors = np.hypot(errors, 0.5 * np.abs(values[:, 1]) * (np.ptp(fit.soc) < 0.8))
    return -np.log1p(np.maximum(values[:, 0], -0.5)), values[:, 1], errors


@dataclass
class SeriesCells:
    """What the windows so far say of each cell, against the pack's median cell."""

    log_capacity: list[float] = field(default_factory=list)
    error: list[float] = field(default_factory=list)
    imbalance: list[float] = field(default_factory=list)

    def add(self, log_capacity: Array, imbalance: Array, error: Array) -> None:
        log_capacity = log_capacity - np.median(log_capacity)
        error = np.maximum(error, np.median(error))  # the fitted cell has none against itself
        imbalance = imbalance - np.median(imbalance)
        if len(self.error) == len(error):
            old, new = _MEMORY / np.square(self.error), 1 / error**2
            log_capacity = (old * self.log_capacity + new * log_capacity) / (old + new)
            imbalance = (old * self.imbalance + new * imbalance) / (old + new)
            # Like windows err alike, so many are no surer than the best.
            error = np.minimum(error, np.divide(self.error, _MEMORY**0.25))
        self.log_capacity, self.imbalance = log_capacity.tolist(), imbalance.tolist()
        self.error = np.maximum(error, _LEAST_ERROR).tolist()

    def believed(self) -> Array:
        """Log capacities, drawn toward the median as far as they are unsure."""
        believed: Array = np.array(self.log_capacity) / (1 + np.square(self.error) / 0.025**2)
        return believed

    def shares(self) -> Array | None:
        """Each cell's capacity over the weakest's, if they are known to 2%."""
        if not self.error or statistics.median(self.error) > 0.02:
            return None
        believed = self.believed()
        return np.exp(believed - believed.min())

    def findings(self, resistances_ohm: Array, steps: float) -> dict[str, Any]:
        """Names a cell, counted from 1, only where the evidence singles it out."""
        found: dict[str, Any] = {}
        if steps >= _MIN_STEPS:
            found["resistance_ohm"] = round(float(resistances_ohm.sum()), 7)
        if steps >= _MIN_STEPS and len(resistances_ohm) > 1:
            found["cell_resistances_ohm"] = listed = resistances_ohm.round(7).tolist()
            if max(listed) > (1 + _LEAST_RESISTANCE) * statistics.median(listed):
                found["resistive_cell"] = int(resistances_ohm.argmax()) + 1
        if (shares := self.shares()) is not None:
            order = np.argsort(self.log_capacity)
            gaps = np.take(self.log_capacity, order[1:]) - self.log_capacity[order[0]]
            doubts = np.hypot(np.take(self.error, order[1:]), self.error[order[0]])
            if (gaps > np.maximum(_SURE * doubts, _LEAST_WEAKNESS)).all():
                found["weakest_cell"] = int(order[0]) + 1
            found["cell_shares"] = shares.round(4).tolist()
            found["cell_imbalances"] = np.round(self.imbalance, 4).tolist()
            # A small cell is always off in mid-charge, by up to what it lacks.
            apart = np.abs(self.imbalance) - np.abs(self.log_capacity)
            if apart.max() > _LEAST_IMBALANCE:
                found["unbalanced_cell"] = int(apart.argmax()) + 1
        return found
