"""The maximum a posteriori fit of the circuit to one window of points.

The SOC follows the coulomb count q, in units of a nominal capacity:

    z = z0[segment] + s·(q − b·t) + w

s is the nominal capacity over the cell's, b the current sensor's offset, t the hours under
current, and w the count's random walk, as a few steps. A segment ends at a gap that hid charge.
The cost is

    weight · Σ ν·ln(1 + d² / (ν·scale²))  +  Σ u²

where d is a point's distance from the circuit model, and u are all unknowns in units of their
priors' standard deviations. Levenberg-Marquardt minimises it from several starts. The posterior
covariance is the inverse of the Gauss-Newton Hessian (Laplace's approximation).
"""

from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.measurements import circuit
from edge_rul.health.measurements import window as w
from edge_rul.health.measurements.constants import SOLVER
from edge_rul.health.measurements.ocv_family import OcvFamily
from edge_rul.jit import kernel

MIN_POINTS = 6
MOST_POINTS = 240
_LEAST_SEGMENTS, MAX_SEGMENTS = 6, 12
_WALK_STEPS, _VOLTAGE_UNKNOWNS = 12, 5
SOC_STD = SOLVER.soc_std
_ITERATIONS, _CONVERGED = 30, 0.03
_GRID_S = np.geomspace(0.45, 3.6, 25)
_GRID_POINTS = 90
INVERSE_CAPACITY, OFFSET, FIRST_SEGMENT = range(3)  # the first unknowns


@dataclass(frozen=True)
class Solution:
    """Attributes:
    unknowns: Those of the SOC, then the circuit's standard normal variables, then θ.
    scale: The residuals' robust standard deviation, over the expected one.
    assumed_scale: The one in `cost`.
    outlier_fraction: Of the points, those over five times that from the model.
    """

    unknowns: Array
    hessian: Array
    cost: float
    scale: float
    assumed_scale: float
    outlier_fraction: float
    soc: Array
    surface_soc: Array
    overpotential_v: Array


def usable_points(points: Array, nominal_ah: float) -> Array:
    """Those of the widest segments that swing far enough to say anything.

    Of segments that are about as wide, the latest are kept. They follow on from each other, while
    the very widest may all be charges, which cannot tell the resistance from the OCV.
    """
    segments = points[:, w.SEGMENT].round()
    found = [
        rows
        for rows in np.split(np.arange(len(points)), np.flatnonzero(np.diff(segments)) + 1)
        if len(rows) >= MIN_POINTS and np.ptp(points[rows, w.CHARGE_AH]) >= w.MIN_SWING * nominal_ah
    ]
    swings_ah = np.array([np.ptp(points[rows, w.CHARGE_AH]) for rows in found])
    alike_ah = SOLVER.alike_swing * swings_ah.max(initial=0)
    order = np.argsort(np.minimum(swings_ah, alike_ah), kind="stable")[::-1][:MAX_SEGMENTS]
    # Further segments add little, and thinning them all would blur each.
    fitting = int((np.cumsum([len(found[k]) for k in order]) <= MOST_POINTS).sum())
    kept = [found[k] for k in order[: max(fitting, _LEAST_SEGMENTS)]]
    return points[np.sort(np.concatenate(kept))] if kept else points[:0]


def circuit_inputs(points: Array, nominal_ah: float) -> Array:
    currents_a = points[:, [w.CURRENT_A, w.KINETIC_A, w.FAST_RC_A, w.SLOW_RC_A]]
    inputs = np.hstack([currents_a / nominal_ah, points[:, [w.HYSTERESIS, w.ABOVE_25_C]]])
    return np.ascontiguousarray(inputs)


@kernel()
def _search_grid(
    grid_s: Array,
    node_soc: Array,
    node_v: Array,
    charge: Array,
    ocv_v: Array,
    segment: Array,
    std_v: float,
) -> tuple[Array, Array]:
    """For each s of the grid: the cost on the mean curve, and each segment's best z0."""
    levels, segments = np.linspace(0.0, 1.1, 56), segment[-1] + 1
    soc_by_volts = np.interp(ocv_v, node_v, node_soc)
    table_v = np.interp(np.linspace(-0.5, 1.5, 401), node_soc, node_v)
    costs, best = np.zeros(len(grid_s)), np.zeros((len(grid_s), segments))
    for row in range(len(grid_s)):
        totals = np.zeros((segments, len(levels)))
        for i in range(len(charge)):
            for column in range(len(levels)):
                soc = levels[column] + grid_s[row] * charge[i]
                model_v = table_v[min(max(int((soc + 0.5025) * 200), 0), 400)]
                in_soc = ((soc - soc_by_volts[i]) / 0.03) ** 2
                squared = min(((ocv_v[i] - model_v) / std_v) ** 2, in_soc)
                squared = squared if 0 < soc < node_soc[-1] else in_soc
                totals[segment[i], column] += squared / (1 + squared / 25)
        for number in range(segments):
            column = totals[number].argmin()
            costs[row] += totals[number, column]
            best[row, number] = levels[column]
    return costs, best


class Problem:
    """One cell's voltages over `usable_points`.

    Args:
        nominal_ah: A guess at the capacity, right within a factor of two or three.
        resistance_ohm: From steps of the current, if there were any.
        offset_a: The prior mean and standard deviation of the current sensor's offset.
    """

    def __init__(
        self,
        points: Array,
        voltage_v: Array,
        family: OcvFamily,
        is_lfp: bool,
        nominal_ah: float,
        resistance_ohm: float | None,
        offset_a: tuple[float, float],
    ) -> None:
        self.voltage_v, self.is_lfp = np.ascontiguousarray(voltage_v), is_lfp
        self.family = (
            family.voltage_v,
            family.log_steps,
            family.voltage_modes_v,
            family.step_modes,
            family.full_node,
        )
        self.prior = circuit.priors(resistance_ohm and resistance_ohm * nominal_ah, is_lfp)
        self.inputs = circuit_inputs(points, nominal_ah)
        self.segment = np.unique(points[:, w.SEGMENT].round(), return_inverse=True)[1]
        self.soc_columns = self._soc_columns(points, nominal_ah, offset_a)
        self.soc_columns = np.pad(self.soc_columns, ((0, 0), (0, _VOLTAGE_UNKNOWNS)))
        self.first_normal = self.soc_columns.shape[1]
        self.first_theta = self.first_normal + circuit.PARAMETERS
        count = self.first_theta + len(family.step_modes)
        self.prior_mean, self.prior_precision = np.zeros(count), np.ones(count)
        free = np.r_[INVERSE_CAPACITY, FIRST_SEGMENT + np.arange(self.segment[-1] + 1)]
        self.prior_mean[free], self.prior_precision[free] = 0.5, SOLVER.free_std**-2
        self.prior_mean[INVERSE_CAPACITY] = 1.0
        self.weight = min(SOLVER.point_weight, SOLVER.most_independent_points / len(points))
        self.std_v = np.full(len(points), SOLVER.voltage_std_v)
        self._jacobian = np.empty((len(points), count - self.first_normal + 1))
        self._prepare(points, SOLVER.voltage_std_v, SOLVER.overpotential_std, 0.0)

    def _prepare(
        self, points: Array, std_v: float, overpotential_std: float, contact_std_v: float
    ) -> None:
        """What follows from the circuit's priors."""
        self._columns_v = self._voltage_columns(points[:, w.ELAPSED_S], contact_std_v)
        self.nominal_v = self._typical_overpotential_v()
        self.std_v = np.hypot(std_v, overpotential_std * self.nominal_v)

    def _soc_columns(
        self, points: Array, nominal_ah: float, offset_a: tuple[float, float]
    ) -> Array:
        """z is these columns times the first unknowns."""
        segments = np.eye(self.segment[-1] + 1)[self.segment]

        def centred(values: Array) -> Array:
            return values - segments @ (segments.T @ values / segments.sum(axis=0)[:, None])

        charge, hours = centred(points[:, [w.CHARGE_AH, w.ACTIVE_H]]).T / nominal_ah
        # The walk steps wherever a further part of its variance has gathered.
        variance = (points[:, w.COUNT_VARIANCE_AH2] - points[0, w.COUNT_VARIANCE_AH2]).clip(0)
        levels = (np.arange(_WALK_STEPS) + 0.5) / _WALK_STEPS * variance[-1]
        cuts, parts = np.unique(np.searchsorted(variance, levels), return_counts=True)
        step_stds = np.sqrt(parts / _WALK_STEPS * variance[-1]) / nominal_ah
        walk = centred((np.arange(len(points))[:, None] >= cuts) * step_stds)
        return np.column_stack([charge - offset_a[0] * hours, -offset_a[1] * hours, segments, walk])

    def _voltage_columns(self, elapsed_s: Array, contact_std_v: float) -> Array:
        """What the last few unknowns before the circuit's add to the voltage.

        Four are the RC pairs' states where a segment begins under load, in either direction.
        Without them, the window's guess would pass for a relaxation that was seen. The fifth is
        the contact resistance by which a cell differs from its profile.
        """
        first = np.searchsorted(self.segment, self.segment)
        c_rate, since_s = self.inputs[first, circuit.CURRENT], elapsed_s - elapsed_s[first]
        v_per_soc, medians = (
            SOLVER.lfp_v_per_soc if self.is_lfp else SOLVER.v_per_soc,
            self.prior[0],
        )
        pairs = (circuit.R1, circuit.D1, w.FAST_RC_S), (circuit.R2, circuit.D2, w.SLOW_RC_S)
        columns = [
            (medians[r] + v_per_soc * medians[d]) * np.exp(-since_s / tau_s) * side(c_rate, 0)
            for r, d, tau_s in pairs
            for side in (np.minimum, np.maximum)
        ]
        columns = [SOLVER.gap_state_std * column for column in columns]
        return np.column_stack([*columns, contact_std_v * self.inputs[:, circuit.CURRENT]])

    def _residuals(self, unknowns: Array) -> tuple[Array, Array, Array, Array]:
        soc = self.soc_columns @ unknowns[: self.first_normal]
        linear_v = self._columns_v @ unknowns[: self.first_normal][-_VOLTAGE_UNKNOWNS:]
        distances, by_soc, overpotential_v, lag = self._distances(
            unknowns, soc, self.voltage_v - linear_v
        )
        return distances, by_soc, overpotential_v + linear_v, lag

    def _distances(
        self, unknowns: Array, soc: Array, voltage_v: Array
    ) -> tuple[Array, Array, Array, Array]:
        return circuit.residuals(
            self.family,
            self.prior,
            unknowns[self.first_normal :],
            self.inputs,
            soc,
            voltage_v,
            SOC_STD * unknowns[INVERSE_CAPACITY],
            self.std_v,
            self._jacobian,
        )

    def _typical_overpotential_v(self) -> Array:
        """At the priors' medians, in mid-charge."""
        unknowns = self.prior_mean.copy()
        unknowns[INVERSE_CAPACITY] = 1e-6
        return self._residuals(unknowns)[2]

    def ocv_nodes(self, unknowns: Array) -> tuple[Array, Array]:
        return circuit.ocv_nodes(self.family, unknowns[self.first_theta :])[:2]

    def starts(self) -> list[Array]:
        """The best capacity on the family's mean curve, and one on either side of it."""
        rows = np.unique(np.linspace(0, len(self.segment) - 1, _GRID_POINTS).astype(int))
        rows = np.union1d(rows, np.flatnonzero(np.diff(self.segment, append=-1)))
        costs, levels = _search_grid(
            _GRID_S,
            *self.ocv_nodes(self.prior_mean),
            self.soc_columns[rows, INVERSE_CAPACITY],
            (self.voltage_v - self.nominal_v)[rows],
            self.segment[rows],
            0.012 if self.is_lfp else 0.03,
        )
        found, best = [], int(costs.argmin())
        for row in dict.fromkeys(np.clip([best, best - 2, best + 2], 0, len(costs) - 1).tolist()):
            unknowns = self.prior_mean.copy()
            unknowns[INVERSE_CAPACITY] = _GRID_S[row]
            unknowns[FIRST_SEGMENT:][: levels.shape[1]] = levels[row]
            found.append(unknowns)
        return found

    def _cost(self, unknowns: Array, distances: Array, scale: float) -> float:
        misfit = SOLVER.student_nu * np.log1p((distances / scale) ** 2 / SOLVER.student_nu).sum()
        prior = self.prior_precision @ (unknowns - self.prior_mean) ** 2
        return float(self.weight * misfit + prior)

    def minimise(self, unknowns: Array, scale: float, iterations: int = _ITERATIONS) -> Solution:
        distances, by_soc, overpotential_v, lag = self._residuals(unknowns)
        cost, damping = self._cost(unknowns, distances, scale), 1e-3
        is_new_point = True
        for _ in range(iterations):
            if is_new_point:
                root_weights = np.sqrt(self.weight / (scale**2 + distances**2 / SOLVER.student_nu))
                jacobian = np.hstack([by_soc[:, None] * self.soc_columns, self._jacobian[:, :-1]])
                linear = slice(self.first_normal - _VOLTAGE_UNKNOWNS, self.first_normal)
                jacobian[:, linear] = -self._jacobian[:, -1:] * self._columns_v
                # The SOC's error is one of charge, so it grows with s. Were it fixed, a huge
                # capacity would shrink every miss.
                s = unknowns[INVERSE_CAPACITY]
                jacobian[:, INVERSE_CAPACITY] -= distances * (by_soc * SOC_STD * s) ** 2 / s
                jacobian *= root_weights[:, None]
                hessian = jacobian.T @ jacobian + np.diag(self.prior_precision)
                gradient = jacobian.T @ (root_weights * distances)
                gradient += self.prior_precision * (unknowns - self.prior_mean)
            damped = hessian + np.diag(damping * np.diag(hessian))
            trial = unknowns - np.linalg.solve(damped, gradient)
            trial_residuals = self._residuals(trial)
            gain = cost - self._cost(trial, trial_residuals[0], scale)
            if is_new_point := gain > 0 and trial[INVERSE_CAPACITY] > 0:
                unknowns, cost, damping = trial, cost - gain, damping / 8
                distances, by_soc, overpotential_v, lag = trial_residuals
            else:
                damping = max(damping, 1e-5) * 10
            if 0 < gain < _CONVERGED or damping > 10:
                break
        robust_std = 1.48 * float(np.median(np.abs(distances)))
        soc = self.soc_columns @ unknowns[: self.first_normal]
        outliers = float(np.mean(np.abs(distances) > 5 * scale))
        return Solution(
            unknowns, hessian, cost, robust_std, scale, outliers, soc, soc + lag, overpotential_v
        )

    def solve(self, scale: float | None = None) -> list[Solution]:
        """The distinct minima, best first. Costs compare only where the `scale` is the same."""
        # A wide scale at first smooths the cost, so that a start need not be close.
        rough = sorted((self.minimise(x, 3.0, 10) for x in self.starts()), key=lambda s: s.cost)
        distinct: list[Solution] = []
        for found in rough:
            ratios = [found.unknowns[0] / other.unknowns[0] for other in distinct]
            if all(abs(ratio - 1) > 0.03 for ratio in ratios) and found.cost < rough[0].cost + 10:
                distinct.append(found)
        if scale is None:
            scale = max(self.minimise(distinct[0].unknowns, 1.0, 6).scale * 1.3, SOLVER.least_scale)
        return sorted((self.minimise(s.unknowns, scale) for s in distinct), key=lambda s: s.cost)
