"""One window's series cells beside each other, in a mean-difference model.

One current runs through all. A small cell runs along the OCV curve faster, an unbalanced one runs
ahead or behind, a leaking one falls further behind, and a resistive one only jumps further when the
current does. So against a reference cell, whose SOC is z and whose overpotential is η, cell j has

    z[j] = z + a + b·(z − mean z) + d·(t − mean t)        V[j] = OCV(z[j]) + (1 + c)·η + v

and its capacity is that cell's over 1 + b. Gauss-Newton fits a, b, c, d and the sensor's offset v.
Zhang et al. 2019 (doi:10.5772/intechopen.88534) find short circuits with a model of this kind.
"""

from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.events.constants import CELL_FIT
from edge_rul.health.measurements.circuit import distance_to_curve
from edge_rul.health.measurements.circuit_fit import Fit
from edge_rul.jit import kernel

_OFFSET, _SLOPE, _RESISTANCE, _SENSOR_V, _DRIFT, _UNKNOWNS = range(6)  # a, b, c, v and d
_PRIOR_STDS = np.array(CELL_FIT[:_UNKNOWNS])
# The search: first guesses of a, and then the residuals' scale, which is wide at first to smooth
# the cost.
_OFFSETS = np.array([0.0, -0.04, 0.04, -0.09, 0.09, -0.15, 0.15, -0.23, 0.23, -0.33, 0.33])
_SCALES = (6.0, 4.0, 3.0, 2.0, 1.5, 1.0, 1.0, 1.0)
_LONGEST_STEPS = np.array([0.12, 0.12, 0.45, 0.003, 0.005])


class Reference(NamedTuple):
    """The cell that the others are held against: its OCV curve, and a value for each point."""

    nodes: tuple[Array, Array]
    voltage_v: Array
    soc: Array
    ocv_v: Array
    overpotential_v: Array


class Comparison(NamedTuple):
    """Each cell against the reference, with standard deviations. NaN if it was not read.

    Attributes:
        offset: Its SOC less the reference's, on `day` and where the reference is at `soc`.
        soc: For each cell, where its offset is known best, and whatever its capacity.
    """

    day: float
    log_capacity: Array
    capacity_std: Array
    log_resistance: Array
    resistance_std: Array
    offset: Array
    offset_std: Array
    soc: Array


@kernel()
def _on_curve(
    node_soc: Array, node_v: Array, soc: Array, ocv_v: Array, std_v: Array
) -> tuple[Array, Array]:
    """The nearest point of the curve. It takes away the misfit that all cells share."""
    near_soc, near_v = np.empty(len(soc)), np.empty(len(soc))
    for i in range(len(soc)):
        _, _, _, j, t = distance_to_curve(
            node_soc, node_v, soc[i], ocv_v[i], CELL_FIT.shared_soc_std, std_v[i]
        )
        near_soc[i] = node_soc[j] + t * (node_soc[j + 1] - node_soc[j])
        near_v[i] = node_v[j] + t * (node_v[j + 1] - node_v[j])
    return near_soc, near_v


def median_reference(cells_v: Array, nodes: tuple[Array, Array], load_v: Array) -> Reference:
    """The median cell, with its SOC read from its voltage. That needs a curve with no plateau."""
    voltage_v = np.nanmedian(cells_v, axis=1)
    soc = np.interp(voltage_v - load_v, nodes[1], nodes[0])
    return Reference(nodes, voltage_v, soc, np.interp(soc, *nodes), load_v)


def fitted_reference(fit: Fit) -> Reference:
    """On LFP's plateau, only the fitted cell's SOC is known."""
    problem, solution = fit.problem, fit.solution
    nodes, load_v = problem.ocv_nodes(solution.unknowns), solution.overpotential_v
    std_v = np.maximum(problem.std_v, CELL_FIT.shared_std_v)
    soc, ocv_v = _on_curve(*nodes, solution.surface_soc, problem.voltage_v - load_v, std_v)
    return Reference(nodes, problem.voltage_v, soc, ocv_v, load_v)


@kernel()
def _normal_equations(
    node_soc: Array, node_v: Array, points: Array, apart_v: Array, values: Array, scale: float
) -> tuple[Array, Array, Array]:
    """Each cell's Hessian, gradient and cost. Points are SOC, centred SOC, OCV, η, centred day."""
    cells = len(values)
    hessians, gradients = np.zeros((cells, _UNKNOWNS, _UNKNOWNS)), np.zeros((cells, _UNKNOWNS))
    costs = np.zeros(cells)
    for cell in range(cells):
        offset, slope, resistance, sensor_v, drift = values[cell]
        for i in range(len(points)):
            soc, centred, ocv_v, load_v, day = points[i]
            if np.isnan(apart_v[i, cell]):
                continue
            distance, by_soc, by_volts, _, _ = distance_to_curve(
                node_soc,
                node_v,
                soc + offset + slope * centred + drift * day,
                ocv_v + apart_v[i, cell] - resistance * load_v - sensor_v,
                CELL_FIT.soc_std,
                CELL_FIT.voltage_std_v + CELL_FIT.difference_std * abs(apart_v[i, cell]),
            )
            variance = scale**2 + distance**2 / CELL_FIT.student_nu
            costs[cell] += distance**2 / variance
            weight = CELL_FIT.point_weight / variance
            jacobian = (by_soc, by_soc * centred, -by_volts * load_v, -by_volts, by_soc * day)
            for row in range(_UNKNOWNS):
                gradients[cell, row] += weight * jacobian[row] * distance
                for column in range(_UNKNOWNS):
                    hessians[cell, row, column] += weight * jacobian[row] * jacobian[column]
    return hessians, gradients, costs


def _solve(nodes: tuple[Array, Array], points: Array, apart_v: Array) -> tuple[Array, Array]:
    """Each cell's unknowns, and their covariance."""
    values, few = np.zeros((apart_v.shape[1], _UNKNOWNS)), slice(None, None, 1 + len(points) // 40)
    sample, costs = (points[few].copy(), apart_v[few].copy()), []
    for values[:, _OFFSET] in _OFFSETS:
        costs.append(_normal_equations(*nodes, *sample, values, _SCALES[0])[2])
    priors = (_OFFSETS[:, None] / CELL_FIT.offset_std) ** 2
    values[:, _OFFSET] = _OFFSETS[(costs + np.log1p(priors)).argmin(axis=0)]
    for scale in _SCALES:
        hessians, gradients, _ = _normal_equations(*nodes, points, apart_v, values, scale)
        precisions = 1 / (_PRIOR_STDS**2 + values**2 / CELL_FIT.student_nu)
        hessians += precisions[:, None] * np.eye(_UNKNOWNS)
        step = np.linalg.solve(hessians, (gradients + precisions * values)[..., None])[..., 0]
        values -= np.clip(step, -_LONGEST_STEPS, _LONGEST_STEPS)
    return values, np.linalg.inv(hessians)


def compare(cells_v: Array, days: Array, reference: Reference) -> Comparison:
    """`cells_v` is the reference's points × cells, and `days` their times."""
    nodes, voltage_v, soc, ocv_v, load_v = reference
    points = np.column_stack([soc, soc - soc.mean(), ocv_v, load_v, days - days.mean()])
    apart_v = np.ascontiguousarray(cells_v - voltage_v[:, None])
    values, covariances = _solve(nodes, points, apart_v)
    values[np.isnan(apart_v).mean(axis=0) > CELL_FIT.most_missing] = np.nan
    slope, resistance = np.maximum(values[:, [_SLOPE, _RESISTANCE]], CELL_FIT.least_slope).T
    slope_variance = covariances[:, _SLOPE, _SLOPE]

    # The offset late in the window, at the SOC where its error and the slope's are uncorrelated.
    gradients = np.zeros_like(values)
    gradients[:, _OFFSET], gradients[:, _DRIFT] = 1, days.std()
    gradients[:, _SLOPE] = -(gradients * covariances[:, _SLOPE]).sum(axis=1) / slope_variance
    # Over part of the curve, a wrong slope of the OCV turns an offset into a capacity.
    mistaken = CELL_FIT.difference_std * values[:, _OFFSET] * (1 - min(np.ptp(soc), 1))
    return Comparison(
        float(days.mean() + days.std()),
        -np.log1p(slope),
        np.hypot(np.sqrt(slope_variance), mistaken),
        np.log1p(resistance),
        np.sqrt(covariances[:, _RESISTANCE, _RESISTANCE]) / (1 + resistance),
        (gradients * values).sum(axis=1),
        np.sqrt(np.einsum("ci,cij,cj->c", gradients, covariances, gradients)),
        soc.mean() + gradients[:, _SLOPE],
    )
