"""A pack's series cells beside each other: capacity, imbalance and resistance, told apart.

One current runs through all. A small cell runs along the OCV curve faster, an unbalanced one runs
ahead or behind, and a resistive one only jumps further when the current does. So against the
fitted cell, whose SOC is z and whose overpotential is η, cell j has

    z[j] = z + a + b·(z − mean z)        V[j] = OCV(z[j]) + (1 + c)·η + v

and its capacity is that cell's over 1 + b. Gauss-Newton fits a, b, c and the sensor's offset v.
"""

import statistics
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.measurements.circuit import distance_to_curve
from edge_rul.health.measurements.circuit_fit import Fit
from edge_rul.jit import kernel

_SHIFT, _SLOPE, _RESISTANCE, _SENSOR_V = range(4)  # a, b, c and v
_PRIOR_STDS = np.array([0.08, 0.08, 0.3, 0.002])
_SOC_STD, _VOLTAGE_STD_V, _DIFFERENCE_STD = 0.002, 0.001, 0.1
_POINT_WEIGHT, _STUDENT_NU = 0.25, 4.0
_SHIFTS = np.array([0.0, -0.04, 0.04, -0.09, 0.09, -0.15, 0.15, -0.23, 0.23, -0.33, 0.33])
_SCALES = (6.0, 4.0, 3.0, 2.0, 1.5, 1.0, 1.0, 1.0)  # wide at first, which smooths the cost
_LEAST_STD, _CURVE_STD = 0.002, 0.1  # the second is of a difference: the curve's slope is unsure
_MEMORY, _JUMP_SIGMAS = 0.7, 3.0
_SPREAD_STD = 0.025  # of ordinary cells' capacities
_SURE_SIGMAS = 2.5
_LEAST_WEAKNESS, _LEAST_IMBALANCE, _LEAST_RESISTANCE = 0.005, 0.03, 0.25
_MIN_STEPS = 10


class Comparison(NamedTuple):
    """Each cell against the fitted one. NaN for a cell that was not read.

    Attributes:
        imbalance: Its SOC less the other's, at the window's mean SOC.
        end_imbalances: 2 × cells. The same at the window's lowest SOC, and at its highest.
    """

    log_capacity: Array
    std: Array
    imbalance: Array
    end_imbalances: Array
    imbalance_std: Array


@kernel()
def _on_curve(
    node_soc: Array, node_v: Array, soc: Array, ocv_v: Array, std_v: Array
) -> tuple[Array, Array]:
    """The nearest point of the curve. It takes away the misfit that all cells share."""
    near_soc, near_v = np.empty(len(soc)), np.empty(len(soc))
    for i in range(len(soc)):
        _, _, _, j, t = distance_to_curve(node_soc, node_v, soc[i], ocv_v[i], 0.01, std_v[i])
        near_soc[i] = node_soc[j] + t * (node_soc[j + 1] - node_soc[j])
        near_v[i] = node_v[j] + t * (node_v[j + 1] - node_v[j])
    return near_soc, near_v


@kernel()
def _normal_equations(
    node_soc: Array, node_v: Array, points: Array, apart_v: Array, values: Array, scale: float
) -> tuple[Array, Array, Array]:
    """Each cell's Hessian, gradient and cost. Points are SOC, centred SOC, OCV and η."""
    cells = len(values)
    hessians, gradients, costs = np.zeros((cells, 4, 4)), np.zeros((cells, 4)), np.zeros(cells)
    for cell in range(cells):
        shift, slope, resistance, sensor_v = values[cell]
        for i in range(len(points)):
            soc, centred, ocv_v, load_v = points[i, 0], points[i, 1], points[i, 2], points[i, 3]
            if np.isnan(apart_v[i, cell]):
                continue
            distance, by_soc, by_volts, _, _ = distance_to_curve(
                node_soc,
                node_v,
                soc + shift + slope * centred,
                ocv_v + apart_v[i, cell] - resistance * load_v - sensor_v,
                _SOC_STD,
                _VOLTAGE_STD_V + _DIFFERENCE_STD * abs(apart_v[i, cell]),
            )
            costs[cell] += distance**2 / (scale**2 + distance**2 / _STUDENT_NU)
            weight = _POINT_WEIGHT / (scale**2 + distance**2 / _STUDENT_NU)
            jacobian = (by_soc, by_soc * centred, -by_volts * load_v, -by_volts)
            for row in range(4):
                gradients[cell, row] += weight * jacobian[row] * distance
                for column in range(4):
                    hessians[cell, row, column] += weight * jacobian[row] * jacobian[column]
    return hessians, gradients, costs


def compare(cells_v: Array, fit: Fit) -> Comparison:
    """`cells_v` is the fit's points × cells."""
    problem, solution = fit.problem, fit.solution
    nodes, load_v = problem.ocv_nodes(solution.unknowns), solution.overpotential_v
    soc, ocv_v = _on_curve(*nodes, solution.surface_soc, problem.voltage_v - load_v, problem.std_v)
    points = np.column_stack([soc, soc - soc.mean(), ocv_v, load_v])
    apart_v = np.ascontiguousarray(cells_v - problem.voltage_v[:, None])
    values, few = np.zeros((cells_v.shape[1], 4)), slice(None, None, 1 + len(soc) // 40)
    sample, costs = (points[few].copy(), apart_v[few].copy()), []
    for values[:, _SHIFT] in _SHIFTS:
        costs.append(_normal_equations(*nodes, *sample, values, _SCALES[0])[2])
    priors = (_SHIFTS[:, None] / _PRIOR_STDS[_SHIFT]) ** 2
    values[:, _SHIFT] = _SHIFTS[(costs + np.log1p(priors)).argmin(axis=0)]
    for scale in _SCALES:
        hessians, gradients, _ = _normal_equations(*nodes, points, apart_v, values, scale)
        precisions = 1 / (_PRIOR_STDS**2 + values**2 / _STUDENT_NU)  # a faulty cell lies far out
        hessians += precisions[:, None] * np.eye(4)
        step = np.linalg.solve(hessians, (gradients + precisions * values)[..., None])[..., 0]
        values -= np.clip(step, -1.5 * _PRIOR_STDS, 1.5 * _PRIOR_STDS)
    values[np.isnan(apart_v).mean(axis=0) > 0.3] = np.nan
    shift, slope = values[:, _SHIFT], np.maximum(values[:, _SLOPE], -0.6)
    stds = np.sqrt(np.diagonal(np.linalg.inv(hessians), axis1=1, axis2=2))
    reach = soc.max() - soc.mean()
    return Comparison(
        -np.log1p(slope),
        np.hypot(stds[:, _SLOPE], _CURVE_STD * np.abs(shift) * (1 - min(np.ptp(soc), 1))),
        shift,
        shift + np.outer([soc.min() - soc.mean(), reach], slope),
        np.hypot(stds[:, _SHIFT], stds[:, _SLOPE] * reach),
    )


@dataclass
class SeriesCells:
    """What the windows so far say of each cell, against the pack's median cell.

    Attributes:
        error: The standard deviation of `log_capacity`.
    """

    log_capacity: list[float] = field(default_factory=list)
    error: list[float] = field(default_factory=list)
    imbalance: list[float] = field(default_factory=list)

    def add(self, found: Comparison) -> None:
        is_read = ~np.isnan(found.log_capacity)
        log_capacity = np.nan_to_num(found.log_capacity - np.median(found.log_capacity[is_read]))
        imbalance = np.nan_to_num(found.imbalance - np.median(found.imbalance[is_read]))
        # The fitted cell has no error against itself, but it has one against the others.
        std = np.where(is_read, np.maximum(found.std, np.median(found.std[is_read])), 1.0)
        std = np.maximum(std, _LEAST_STD)
        if len(self.error) == len(std):
            old_variance = np.square(self.error) / _MEMORY
            # A cell that was damaged or replaced is followed at once.
            jump_variance = ((log_capacity - self.log_capacity) / _JUMP_SIGMAS) ** 2 - std**2
            old_variance = np.where(jump_variance > old_variance, 9 * jump_variance, old_variance)
            gain = old_variance / (old_variance + std**2)
            log_capacity = self.log_capacity + gain * (log_capacity - self.log_capacity)
            imbalance = self.imbalance + gain * (imbalance - self.imbalance)
            # Like windows err alike, so many are no surer than the best.
            std = np.minimum(std, np.sqrt(old_variance * _MEMORY**0.5))
        self.log_capacity, self.imbalance = log_capacity.tolist(), imbalance.tolist()
        self.error = std.tolist()

    def shrunk(self) -> Array:
        """Log capacities, drawn toward the median as far as they are unsure."""
        prior_variance = _SPREAD_STD**2 + np.square(self.log_capacity) / _STUDENT_NU
        shrunk: Array = self.log_capacity / (1 + np.square(self.error) / prior_variance)
        return shrunk

    def shares(self) -> Array | None:
        """Each cell's capacity over the weakest's, if they are known to 2%."""
        if not self.error or statistics.median(self.error) > 0.02:
            return None
        shrunk = self.shrunk()
        return np.exp(shrunk - shrunk.min())

    def findings(self) -> dict[str, Any]:
        """Names a cell, counted from 1, only where the evidence singles it out."""
        if (shares := self.shares()) is None:
            return {}
        found: dict[str, Any] = {
            "cell_shares": shares.round(4).tolist(),
            "cell_imbalances": np.round(self.imbalance, 4).tolist(),
        }
        weakest, *others = np.argsort(self.log_capacity)
        gaps = np.take(self.log_capacity, others) - self.log_capacity[weakest]
        stds = np.hypot(np.take(self.error, others), self.error[weakest])
        if (gaps > np.maximum(_SURE_SIGMAS * stds, _LEAST_WEAKNESS)).all():
            found["weakest_cell"] = int(weakest) + 1
        # A small cell is always off in mid-charge, by up to what it lacks.
        apart = np.abs(self.imbalance) - np.abs(self.log_capacity)
        if apart.max() > _LEAST_IMBALANCE:
            found["unbalanced_cell"] = int(apart.argmax()) + 1
        return found


def resistance_findings(resistances_ohm: Array, steps: float) -> dict[str, Any]:
    """From each cell's resistance. One that was not read is taken to be like the others."""
    if steps < _MIN_STEPS or (unknown := np.isnan(resistances_ohm)).all():
        return {}
    median_ohm = statistics.median(resistances_ohm[~unknown].tolist())
    resistances_ohm = np.where(unknown, median_ohm, resistances_ohm)
    found: dict[str, Any] = {"resistance_ohm": round(float(resistances_ohm.sum()), 7)}
    if len(resistances_ohm) > 1:
        found["cell_resistances_ohm"] = resistances_ohm.round(7).tolist()
        if resistances_ohm.max() > (1 + _LEAST_RESISTANCE) * median_ohm:
            found["resistive_cell"] = int(resistances_ohm.argmax()) + 1
    return found
