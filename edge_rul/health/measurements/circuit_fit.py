"""Capacity from the voltage: the source that fits the equivalent circuit to a window of points.

    capacity = nominal · (z_full − z_empty) / s

where `solver` gives s, and `circuit` the SOC at the two limits. With g the gradient of
ln(capacity) by the unknowns and H the fit's Hessian, its variance is gᵀH⁻¹g. The parts of H⁻¹g
that belong to the OCV family and to the circuit are loadings of shared biases: the next window of
the same cell will err in the same way. The types of cell are weighted by their evidence.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.limits import CURVE, Limits
from edge_rul.health.measurement import OWN_CURVE_FRACTION, FitTrace
from edge_rul.health.measurements import circuit, own_curve, solver
from edge_rul.health.measurements import window as w
from edge_rul.health.measurements.constants import FIT
from edge_rul.health.measurements.ocv_family import OcvFamily


class Fit(NamedTuple):
    """One cell's capacity. See `Measurement` for the error terms.

    Attributes:
        problem, solution: Those of the likeliest type of cell.
        soc_span: From empty to full, in the curve's own SOC.
    """

    capacity_ah: float
    noise_std: float
    biases: dict[str, float]
    reshaping: tuple[float, float]
    problem: solver.Problem
    solution: solver.Solution
    soc_span: tuple[float, float]

    @property
    def is_poor(self) -> bool:
        solution = self.solution
        theta = solution.unknowns[self.problem.first_theta :]
        misses = solution.scale > FIT.worst_scale or solution.outlier_fraction > FIT.most_outliers
        return bool(misses or theta @ theta > FIT.most_chi_square)

    @property
    def relative_std(self) -> float:
        return math.hypot(self.noise_std, *self.biases.values())

    def excludes(self, capacity_ah: float | None, other_std: float = 0.0) -> bool:
        std = math.hypot(self.relative_std, other_std)
        return bool(
            capacity_ah and abs(math.log(capacity_ah / self.capacity_ah)) > FIT.gate_sigmas * std
        )


class _Candidate(NamedTuple):
    """One minimum of one type. `cost` is −2 ln of its evidence, by Laplace's approximation."""

    type_number: int
    prior: own_curve.Narrowed
    problem: solver.Problem
    solution: solver.Solution
    cost: float


@dataclass
class CircuitFit:
    """What one window hands on to the next.

    Attributes:
        offset_a: The current sensor's offset, and its standard deviation.
        type_costs: For each type of cell, how much worse than the best it has lately fitted.
        learned: For each type, what `own_curve` has kept of the pack's curve.
        learned_ah: The capacity by the window that it was learned from.
        unlike_windows: How many in a row have fitted poorly, or given another capacity than that.
    """

    offset_a: list[float] | None = None
    names: list[str] = field(default_factory=list)
    type_costs: list[float] = field(default_factory=list)
    learned: list[dict[str, Any] | None] = field(default_factory=list)
    windows: int = 0
    learned_ah: float | None = None
    unlike_windows: int = 0

    def offset_prior_a(self, nominal_ah: float) -> tuple[float, float]:
        widest_a = FIT.offset_std_per_ah * nominal_ah
        offset_a, std_a = self.offset_a or (0.0, widest_a)
        return offset_a, min(math.hypot(std_a, FIT.offset_drift * widest_a), widest_a)

    def fit(
        self,
        points: Array,
        voltage_v: Array,
        families: tuple[OcvFamily, ...],
        is_lfp: bool,
        limits: Limits,
        nominal_ah: float,
        resistance_ohm: float | None,
    ) -> Fit:
        offset = self.offset_prior_a(nominal_ah)
        day, names = float(points[-1, w.ELAPSED_S]) / 86400, [family.name for family in families]
        if names != self.names:
            self.type_costs, self.learned = [0.0] * len(families), [None] * len(families)
            self.names, self.windows = names, 0
        priors = np.array([family.probability for family in families])
        earlier = priors * np.exp(-np.array(self.type_costs) / 2)
        tries_all = self.windows < 3 or self.windows % FIT.retry_windows == 0
        candidates: list[_Candidate] = []
        for number, family in enumerate(families):
            if tries_all or earlier[number] > FIT.unlikely_type * earlier.max():
                prior = own_curve.narrowed(family, self.learned[number], day)
                problem = solver.Problem(
                    points, voltage_v, prior.family, is_lfp, nominal_ah, resistance_ohm, offset
                )
                scale = candidates[0].solution.assumed_scale if candidates else None
                for solution in problem.solve(scale):
                    cost = solution.cost + np.linalg.slogdet(solution.hessian)[1]
                    candidates.append(_Candidate(number, prior, problem, solution, cost))
        weights = self._weigh(candidates, priors)
        kept = [(c, weight) for c, weight in zip(candidates, weights, strict=True) if weight > 0.01]
        best = candidates[int(weights.argmax())]
        covariance = np.linalg.inv(best.solution.hessian)
        self.offset_a = [
            offset[0] + offset[1] * float(best.solution.unknowns[solver.OFFSET]),
            offset[1] * math.sqrt(covariance[solver.OFFSET, solver.OFFSET]),
        ]
        fit = _combined(kept, best, limits, nominal_ah, points)
        # A window that is unlike the learned one is an outlier, or its cells have changed.
        was_narrowed = any(self.learned)
        is_unlike = fit.is_poor or fit.excludes(self.learned_ah)
        self.unlike_windows = (self.unlike_windows + 1) * is_unlike
        if self.unlike_windows > 1:  # what was learned may be of other cells
            self.names, self.learned_ah = [], None
        elif not is_unlike and best.solution.scale < FIT.worst_scale_to_learn:
            for candidate in {c.type_number: c for c in reversed(candidates)}.values():
                self._learn(candidate, limits, day)
            if any(own and own["day"] == day for own in self.learned):
                self.learned_ah = fit.capacity_ah
        if is_unlike and was_narrowed:  # the wide family gives a second opinion
            window = points, voltage_v, families, is_lfp, limits, nominal_ah, resistance_ohm
            wide = CircuitFit(list(offset)).fit(*window)
            if fit.is_poor or (not wide.is_poor and wide.excludes(fit.capacity_ah)):
                return wide
        return fit

    def _learn(self, candidate: _Candidate, limits: Limits, day: float) -> None:
        number, prior, problem, solution, _ = candidate
        (lowest, highest), rows = _seen_soc(candidate, limits), slice(problem.first_theta, None)
        coverage = min(highest, 1) - max(lowest, 0)
        coverage *= not _misses_lfp_top(candidate)
        covariance = np.linalg.inv(solution.hessian)[rows, rows]
        self.learned[number] = own_curve.after_window(
            self.learned[number], prior, solution.unknowns[rows], covariance, coverage, day
        )

    def _weigh(self, candidates: list[_Candidate], priors: Array) -> Array:
        """Like windows favour a type for like reasons, so their evidence is averaged, not added."""
        types, costs = np.array([(c.type_number, c.cost) for c in candidates]).T
        types, likelihoods = types.astype(int), np.exp(-np.minimum(costs - costs.min(), 60) / 2)
        totals = np.bincount(types, likelihoods, len(priors))
        self.windows += 1
        news = max(1 / self.windows, 1 - FIT.type_memory)
        for number in set(types.tolist()):
            cost = -2 * math.log(totals[number] / totals.max())
            self.type_costs[number] += news * (cost - self.type_costs[number])
        weights: Array = (priors * np.exp(-np.array(self.type_costs) / 2))[types]
        weights *= likelihoods / totals[types]
        weights /= weights.sum()
        return weights


def ends_of(limits: Limits) -> tuple[float, float, float, float]:
    """The ends of a given OCV curve are both rest voltages."""
    taper_c_rate = 0.0 if limits.source == CURVE else FIT.taper_c_rate
    return float(limits.empty_v), -float(limits.c_rate), float(limits.full_v), taper_c_rate


def _soc_span(candidate: _Candidate, limits: Limits) -> tuple[float, float]:
    problem = candidate.problem
    normals = candidate.solution.unknowns[problem.first_normal :]
    return circuit.soc_limits(problem.family, problem.prior, normals, ends_of(limits))


def _seen_soc(candidate: _Candidate, limits: Limits) -> tuple[float, float]:
    """The window's lowest and highest SOC, from empty to full.

    A fit that understates the capacity overstates how deep the window went, and would vouch for
    itself. So the lowest voltage must show that depth too, on the family's mean curve.
    """
    problem, solution, family = candidate.problem, candidate.solution, candidate.prior.family
    lowest, (empty, full) = float(solution.soc.min()), _soc_span(candidate, limits)
    if not problem.is_lfp:
        ocv_v = (problem.voltage_v - solution.overpotential_v).min()
        lowest = max(lowest, float(np.interp(ocv_v, family.voltage_v, family.mean_soc)))
    width = max(full - empty, 1e-3)
    return (lowest - empty) / width, (float(solution.soc.max()) - empty) / width


def _steady_load_std(points: Array, solution: solver.Solution, nominal_ah: float) -> float:
    """With no rest and no changing current, nothing tells the load's voltage from the OCV."""
    size_a = np.abs(points[:, w.CURRENT_A])
    is_low = solution.soc < np.median(solution.soc)  # a rest at the top alone gives no slope
    has_rest = (size_a[is_low] < FIT.rest_c_rate * nominal_ah).any()
    if has_rest or np.median(np.abs(np.diff(size_a))) > FIT.steady_change * np.median(size_a):
        return 0.0
    # The fit may take much of a worn cell's overpotential for OCV, so the current bounds it too.
    by_current = FIT.steady_std_per_c_rate * min(float(np.median(size_a)) / nominal_ah, 1)
    by_voltage = FIT.steady_std_per_v * float(np.median(np.abs(solution.overpotential_v)))
    return max(by_current, by_voltage)


def _log_width(candidate: _Candidate, limits: Limits) -> float:
    empty, full = _soc_span(candidate, limits)
    return math.log(max(full - empty, 1e-3))


def _capacity(candidate: _Candidate, limits: Limits) -> tuple[float, float, Array]:
    """ln(capacity / nominal), the variance that is this window's own, and the shared loadings."""
    problem, unknowns = candidate.problem, candidate.solution.unknowns
    gradient = np.zeros(len(unknowns))
    gradient[solver.INVERSE_CAPACITY] = -1 / unknowns[solver.INVERSE_CAPACITY]
    gradient[problem.first_normal :] = circuit.usable_soc_gradient(
        problem.family, problem.prior, unknowns[problem.first_normal :], ends_of(limits)
    )
    covariances = np.linalg.solve(candidate.solution.hessian, gradient)
    loadings = covariances[problem.first_normal :]
    log_ratio = _log_width(candidate, limits) - math.log(unknowns[solver.INVERSE_CAPACITY])
    return log_ratio, max(float(gradient @ covariances - loadings @ loadings), 0.0), loadings


def _limit_biases(best: _Candidate, limits: Limits) -> dict[str, float]:
    def change(name: str, first: float, second: float) -> float:
        moved: list[Any] = [{name: first}, {name: second}]
        widths = (_log_width(best, limits._replace(**fields)) for fields in moved)
        return abs(next(widths) - next(widths))

    full_v, empty_v, c_rate, full_std_v, empty_std_v, _ = limits
    return {
        "full_v": change("full_v", full_v - full_std_v, full_v + full_std_v) / 2,
        "empty_v": change("empty_v", empty_v - empty_std_v, empty_v + empty_std_v) / 2,
        "rated_load": FIT.load_correction_std * change("c_rate", c_rate, min(c_rate, 1e-3)),
    }


def _misses_lfp_top(candidate: _Candidate) -> bool:
    ocv_v = candidate.problem.voltage_v - candidate.solution.overpotential_v
    return candidate.problem.is_lfp and ocv_v.max() < FIT.lfp_past_plateau_v


def _unseen_biases(
    best: _Candidate, lowest_soc: float, c_rate: float, limits: Limits
) -> dict[str, float]:
    """For the parts of the OCV curve that the window did not reach."""
    unseen, is_lfp = max(lowest_soc - FIT.low_end_soc, 0), best.problem.is_lfp
    biases = {"smeared_step": FIT.smeared_std_per_c_rate * min(c_rate, 1) * unseen * is_lfp}
    if limits.source != CURVE:
        kind, fraction = ("own", OWN_CURVE_FRACTION) if best.prior.mean.any() else ("family", 1)
        biases["unseen_end"] = min(FIT.unseen_end_std * max(lowest_soc, 0), FIT.most_unseen_end_std)
        per_soc = FIT.lfp_unseen_middle_std if is_lfp else FIT.unseen_middle_std
        biases[f"{kind}_unseen_middle"] = fraction * per_soc * unseen
        biases[f"{kind}_unseen_top"] = fraction * FIT.unseen_top_std * _misses_lfp_top(best)
    return biases


def _combined(
    kept: list[tuple[_Candidate, float]],
    best: _Candidate,
    limits: Limits,
    nominal_ah: float,
    points: Array,
) -> Fit:
    weights = np.array([weight for _, weight in kept]) / sum(weight for _, weight in kept)
    found = [_capacity(candidate, limits) for candidate, _ in kept]
    log_ratios, own_variances, each_loadings = (np.array(part) for part in zip(*found, strict=True))
    log_ratio, loadings = weights @ log_ratios, weights @ each_loadings
    between_variance = weights @ (log_ratios - log_ratio) ** 2
    between_variance += weights @ ((each_loadings - loadings) ** 2).sum(axis=1)
    # Half of a window's own variance is misfit that like windows repeat.
    half_variance = (weights @ own_variances + between_variance) / 2
    moved_ah = w.moved_by_point_ah(points[:, w.CHARGE_AH], nominal_ah)
    cold_c = np.maximum(FIT.cold_under_c - w.REFERENCE_C - points[:, w.ABOVE_25_C], 0)
    current_a = points[:, w.CURRENT_A]
    c_rate = np.average(np.abs(current_a), weights=moved_ah) / nominal_ah
    is_one_way = abs(np.average(np.sign(current_a), weights=moved_ah)) > FIT.one_way_fraction
    # Of a curve that was narrowed, one part of the error is still the wide family's.
    family, own_modes = best.prior.family, loadings[circuit.PARAMETERS :]
    modes = best.prior.root @ own_modes
    biases = {
        **{f"circuit_{k}": size for k, size in enumerate(loadings[: circuit.PARAMETERS])},
        **{f"{family.name}_ocv_{k}": size for k, size in enumerate(modes)},
        **_limit_biases(best, limits),
        "own_curve": math.sqrt(max(own_modes @ own_modes - modes @ modes, 0)),
        "one_way_load": FIT.one_way_std * min(float(c_rate), 1) * is_one_way,
        "circuit_model": FIT.model_std,
        "misfit": math.sqrt(half_variance),
        "cold_fit": FIT.cold_std_per_c * np.average(cold_c, weights=moved_ah),
    }
    empty, full = _soc_span(best, limits)
    lowest_soc = _seen_soc(best, limits)[0]
    biases.update(_unseen_biases(best, lowest_soc, float(c_rate), limits))
    steady_std = _steady_load_std(points, best.solution, nominal_ah)
    biases["one_way_load"] = max(biases["one_way_load"], steady_std)
    shared_std = math.sqrt(loadings @ loadings + biases["cold_fit"] ** 2)
    unanchored_std = sum(size for name, size in biases.items() if name.endswith("unseen_top")) / 2
    by_theta = np.linalg.solve(best.prior.root, own_modes)  # the error per unit of the true θ
    lithium, electrode = (family.ageing @ by_theta).round(4).tolist()
    return Fit(
        nominal_ah * math.exp(log_ratio),
        math.hypot(
            FIT.least_noise_std,
            math.sqrt(half_variance),
            FIT.noise_per_bias * shared_std,
            unanchored_std,
        ),
        {name: round(float(size), 4) for name, size in biases.items() if abs(size) > 5e-4},
        (lithium, electrode),
        best.problem,
        best.solution,
        (empty, full),
    )


def trace(fit: Fit, points: Array, cell: int | None) -> FitTrace:
    problem, solution, (empty, full) = fit.problem, fit.solution, fit.soc_span
    nodes = problem.ocv_nodes(solution.unknowns)
    columns = (
        points[:, w.ELAPSED_S] / 86400,
        (solution.soc - empty) / (full - empty),
        problem.voltage_v,
        np.interp(solution.surface_soc, *nodes) + solution.overpotential_v,
        np.interp(solution.soc, *nodes),
    )
    day, soc, measured_v, fitted_v, ocv_v = (column.round(4).tolist() for column in columns)
    return FitTrace(day, soc, measured_v, fitted_v, ocv_v, cell)
