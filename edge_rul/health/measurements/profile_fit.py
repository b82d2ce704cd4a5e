"""The circuit fit with a type's profile, whose stages of life take the place of a generic family.

Each stage is fitted, and weighed by its evidence (Laplace's approximation). The capacity is their
weighted mean, and its variance is that within the stages plus that between them. Nearly all of it
comes from how this cell differs from the tested ones, so it is a bias that windows share.
"""

import math

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.limits import Limits
from edge_rul.health.measurements import circuit, solver
from edge_rul.health.measurements import window as w
from edge_rul.health.measurements.circuit_fit import Fit, ends_of
from edge_rul.health.measurements.constants import PROFILE
from edge_rul.health.measurements.profile import Profile, Stage, lfp_lags, profile_load
from edge_rul.jit import kernel

_START_LEVELS, _START_POINTS = np.linspace(0.0, 1.05, 106), 60


@kernel()
def _on_nodes(node_soc: Array, rows: Array, soc: Array) -> Array:
    """Points × (each row at the point's SOC, and then the first row's slope)."""
    found = np.zeros((len(soc), len(rows) + 1))
    for i in range(len(soc)):
        j = circuit.node_before(node_soc, soc[i])
        width = node_soc[j + 1] - node_soc[j]
        t = min(max((soc[i] - node_soc[j]) / width, 0.0), 1.0)
        for k in range(len(rows)):
            found[i, k] = (1 - t) * rows[k, j] + t * rows[k, j + 1]
        found[i, -1] = (rows[0, j + 1] - rows[0, j]) / width
    return found


class StageProblem(solver.Problem):
    """The circuit with one stage's curves, its capacity as a prior, and a contact resistance.

    `lag` is how far each point's SOC runs ahead of the tests', in the middle of the curve.
    """

    def __init__(
        self,
        points: Array,
        voltage_v: Array,
        profile: Profile,
        stage: Stage,
        nominal_ah: float,
        offset_a: tuple[float, float],
        lag: Array,
    ) -> None:
        self.stage, self._node_soc, self._lag = stage, stage.family.mean_soc, lag
        self._load = profile_load(solver.circuit_inputs(points, nominal_ah), profile.temperature_c)
        is_lfp = profile.chemistry == "lfp"
        super().__init__(points, voltage_v, stage.family, is_lfp, nominal_ah, None, offset_a)
        self.inputs[:, circuit.ABOVE_25_C] += w.REFERENCE_C - profile.temperature_c
        self.prior = circuit.stage_priors(stage.resistance_v)
        # A family's SOC begins at its first node, which lies under a profile's empty.
        s = float(1 - self._node_soc[1]) / stage.soh
        self.prior_mean[solver.INVERSE_CAPACITY] = s
        self.prior_precision[solver.INVERSE_CAPACITY] = (s * PROFILE.scale_std) ** -2
        self._prepare(
            points, PROFILE.voltage_std_v, PROFILE.overpotential_std, PROFILE.contact_std_v
        )

    def _distances(
        self, unknowns: Array, soc: Array, voltage_v: Array
    ) -> tuple[Array, Array, Array, Array]:
        angle, modes_v = np.pi * soc.clip(0, 1), self.stage.excess_modes_v
        ahead = self._lag * np.sin(angle)
        rows = np.vstack([self.stage.excess_v + unknowns[self.first_theta :] @ modes_v, modes_v])
        added_v = self._load[:, None] * _on_nodes(self._node_soc, rows, soc + ahead)
        distances, by_soc, overpotential_v, lag = super()._distances(
            unknowns, soc + ahead, voltage_v - added_v[:, 0]
        )
        by_volts = self._jacobian[:, -1:]
        self._jacobian[:, circuit.PARAMETERS : -1] -= by_volts * added_v[:, 1:-1]
        by_soc -= by_volts[:, 0] * added_v[:, -1]
        by_soc *= 1 + self._lag * np.pi * np.cos(angle)
        return distances, by_soc, overpotential_v + added_v[:, 0], lag + ahead

    def contact_v(self, solution: solver.Solution) -> float:
        """The resistance over the stage's, in V per C-rate."""
        return PROFILE.contact_std_v * float(solution.unknowns[self.first_normal - 1])

    def anchor(self, rows: list[int], unknowns: Array) -> Array:
        """Holds the SOC at full in these rows, of one segment each. Returns `unknowns` to match."""
        unknowns = unknowns.copy()
        for row in rows:
            own = solver.FIRST_SEGMENT + self.segment[row]
            shift = self.soc_columns[row].copy()
            shift[own] = 0
            self.soc_columns[self.segment == self.segment[row]] -= shift
            self.prior_mean[own] = unknowns[own] = 1.0
            self.prior_precision[own] = PROFILE.full_soc_std**-2
        return unknowns

    def start(self) -> Array:
        """Places each segment by its shape. On a plateau, a few mV of contact would misplace it."""
        unknowns, node_v = self.prior_mean.copy(), self.stage.family.voltage_v
        charge = unknowns[solver.INVERSE_CAPACITY] * self.soc_columns[:, solver.INVERSE_CAPACITY]
        c_rate, contacts = self.inputs[:, circuit.CURRENT], []
        middle_v = np.interp(0.5, self._node_soc, self.stage.excess_v)
        for number in range(self.segment[-1] + 1):
            rows = np.flatnonzero(self.segment == number)
            rows = rows[:: 1 + len(rows) // _START_POINTS]
            soc = _START_LEVELS[:, None] + charge[rows]
            soc += self._lag[rows] * np.sin(np.pi * soc.clip(0, 1))
            excess_v = np.interp(soc, self._node_soc, self.stage.excess_v) - middle_v
            misses_v = (self.voltage_v - self.nominal_v)[rows] - self._load[rows] * excess_v
            misses_v -= np.interp(soc, self._node_soc, node_v)
            column_v = PROFILE.contact_std_v * c_rate[rows]
            weights = self.std_v[rows] ** -2 * np.ones_like(misses_v)
            for _ in range(3):  # Cauchy's weights, as a steep end misses by much
                contact = (weights * misses_v) @ column_v / (weights @ column_v**2 + 1)
                squares = ((misses_v - np.outer(contact, column_v)) / self.std_v[rows]) ** 2
                weights = self.std_v[rows] ** -2 / (1 + squares / 4)
            is_outside = (soc < 0) | (soc > self._node_soc[-1])
            costs = 4 * np.log1p(squares / 4).sum(axis=1) + 20 * is_outside.sum(axis=1)
            best = int((costs + contact**2).argmin())
            unknowns[solver.FIRST_SEGMENT + number] = _START_LEVELS[best]
            contacts.append(contact[best])
        unknowns[self.first_normal - 1] = np.median(contacts)
        return unknowns


def _full_rows(
    points: Array, problem: StageProblem, solution: solver.Solution, full_v: float
) -> list[int]:
    """For each segment, a point at which the cell was full, if there is one.

    That is the end of a tapered charge, or the first point after a gap that followed one. Such a
    gap may have hidden a discharge, so the voltage must agree.
    """
    c_rate, segment = problem.inputs[:, circuit.CURRENT], problem.segment
    is_held = (problem.voltage_v > full_v - PROFILE.full_margin_v) & (c_rate >= 0)
    is_end = np.r_[(c_rate[1:] <= 0) | (np.diff(segment) > 0), True]
    is_full = is_held & is_end & (c_rate < PROFILE.tapered_c_rate)
    is_next = np.diff(points[:, w.SEGMENT].round()) == 1
    is_full[1:] |= is_full[:-1] & is_next & (np.diff(points[:, w.ELAPSED_S]) < PROFILE.rest_s)
    rows = np.flatnonzero(is_full & (abs(solution.soc - 1) < PROFILE.most_from_full))
    return [
        int(own[solution.soc[own].argsort()[len(own) // 2]])
        for own in (rows[segment[rows] == number] for number in np.unique(segment[rows]))
    ]


def _soc_span(
    problem: solver.Problem, solution: solver.Solution, profile: Profile, limits: Limits
) -> tuple[float, float]:
    """The tests' empty and full, moved by as much as the pack's limits differ from theirs."""
    normals = solution.unknowns[problem.first_normal :]
    own, counted = (
        circuit.soc_limits(problem.family, problem.prior, normals, ends_of(ends))
        for ends in (limits, profile.counted)
    )
    empty = float(profile.stages[0].family.mean_soc[1])
    return empty + own[0] - counted[0], 1 + own[1] - counted[1]


def _cost(problem: solver.Problem, solution: solver.Solution) -> float:
    """−2 ln of the evidence."""
    volume = np.linalg.slogdet(solution.hessian)[1] - np.log(problem.prior_precision).sum()
    return float(solution.cost + volume)


def _sister_std(profile: Profile, soh: float, unseen: float) -> float:
    """Cells drift apart as they age, in ways that only the `unseen` part of their curve shows."""
    lowest, highest = profile.seen_soh
    is_lfp = profile.chemistry == "lfp"
    per_fade = PROFILE.lfp_sister_std_per_fade if is_lfp else PROFILE.sister_std_per_fade
    std = PROFILE.sister_std + per_fade * max(highest - soh, 0)
    std *= math.sqrt((1 + 1 / profile.cells) / 2)  # the profile is a mean of so many
    std = math.hypot(std, PROFILE.untested_std_per_fade * max(lowest - soh, 0))
    return std * min(0.3 + 1.4 * unseen, 1)


def _load_apart(points: Array, profile: Profile, nominal_ah: float) -> float:
    """How far the current and the temperature are from the tests', in ln of the overpotential."""
    moved_ah = w.moved_by_point_ah(points[:, w.CHARGE_AH], nominal_ah)
    c_rates = np.abs(points[:, w.CURRENT_A]) / nominal_ah
    c_rate = max(float(np.average(c_rates, weights=moved_ah * c_rates + 1e-12)), 1e-3)
    above_c = np.average(points[:, w.ABOVE_25_C], weights=moved_ah) + w.REFERENCE_C
    by_current = math.log(c_rate / float(np.clip(c_rate, *profile.c_rates)))
    apart_c = max(abs(profile.temperature_c - above_c) - PROFILE.alike_c, 0)
    apart_c *= points[:, w.ABOVE_25_C].any()
    return float(min(abs(by_current), PROFILE.most_other_load) + w.RESISTANCE_PER_C * apart_c)


def fit_profile(
    points: Array,
    voltage_v: Array,
    profile: Profile,
    limits: Limits,
    nominal_ah: float,
    offset_a: tuple[float, float],
) -> Fit | None:
    """None if the voltage is not that of this type of cell."""
    loads = (profile, *profile.at_other_loads)
    profile = min(loads, key=lambda own: _load_apart(points, own, nominal_ah))
    if not points[:, w.ABOVE_25_C].any():  # no thermometer
        points = points.copy()
        points[:, w.ABOVE_25_C] = profile.temperature_c - w.REFERENCE_C
    is_lfp, lags = profile.chemistry == "lfp", np.zeros(len(points))
    if is_lfp:
        inputs = solver.circuit_inputs(points, nominal_ah)
        lags = lfp_lags(inputs, profile.c_rates, profile.temperature_c)
    least_scale = PROFILE.lfp_least_scale if is_lfp else PROFILE.least_scale
    problems = [
        StageProblem(points, voltage_v, profile, stage, nominal_ah, offset_a, lags)
        for stage in profile.stages
    ]
    for problem in problems:  # evidence compares only under the same errors
        problem.std_v = problems[len(problems) // 2].std_v
    rough = [
        problem.minimise(problem.start(), 1.5 * PROFILE.least_scale, 6) for problem in problems
    ]
    costs = np.array([_cost(*pair) for pair in zip(problems, rough, strict=True)])
    first = int(costs.argmin())
    scale = max(1.3 * rough[first].scale, least_scale)
    full_rows = _full_rows(points, problems[first], rough[first], profile.counted.full_v)
    found = [
        (problem, problem.minimise(problem.anchor(full_rows, start.unknowns), scale))
        for problem, start, cost in zip(problems, rough, costs, strict=True)
        if cost < costs.min() + PROFILE.likely_cost
    ]
    costs = np.array([_cost(*pair) for pair in found])
    weights = np.exp(-(costs - costs.min()) / 2)
    s = np.array([solution.unknowns[solver.INVERSE_CAPACITY] for _, solution in found])
    within = np.array([np.linalg.inv(solution.hessian)[0, 0] for _, solution in found]) / s**2
    log_s = float(np.average(np.log(s), weights=weights))
    variance = float(np.average(within + (np.log(s) - log_s) ** 2, weights=weights))

    problem, solution = found[int(costs.argmin())]
    empty, full = _soc_span(problem, solution, profile, limits)
    width = max(full - empty, 1e-3)
    soh = float(1 - profile.stages[0].family.mean_soc[1]) / math.exp(log_s)
    unseen = 1 - float(np.ptp(solution.soc.clip(0, 1)))
    normals = solution.unknowns[problem.first_normal :]
    chi_square = float(normals @ normals)
    # Another load moves the curve's features as ageing does. Its misfit must not count twice.
    apart = _load_apart(points, profile, nominal_ah)
    load_std = PROFILE.other_load_std * apart
    if is_lfp:  # any other load reshapes its knee, which is all that a young cell's top shows
        load_std = PROFILE.lfp_other_load_std * math.sqrt(apart)
    excess_scale = solution.scale / (1 + PROFILE.scale_per_load_std * load_std)
    is_beyond = weights[[0, -1]] @ [found[k][0] is problems[k] for k in (0, -1)] > weights.sum() / 2
    if is_beyond or excess_scale > PROFILE.worst_scale or chi_square > PROFILE.most_chi_square:
        return None
    misfit = max(
        chi_square / PROFILE.usual_chi_square, (excess_scale / PROFILE.usual_scale) ** 2, 1
    )
    load_std *= min(0.3 + 2 * unseen, 1)
    std = math.hypot(
        max(math.sqrt(variance * misfit), load_std),
        _sister_std(profile, soh, unseen),
        # Another resistance moves where a charge and a discharge end.
        PROFILE.std_per_contact_v * problem.contact_v(solution),
        PROFILE.other_limits_std * math.log(width * math.exp(-log_s) / soh),
    )
    return Fit(
        nominal_ah * width / math.exp(log_s),
        PROFILE.noise_fraction * std,
        {profile.name: round(std, 4)},
        (0.0, 0.0),
        problem,
        solution,
        (empty, full),
    )
