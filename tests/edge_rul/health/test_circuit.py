"""The circuit and its fit, directly, on voltages from known parameters."""

import numpy as np
import pytest

from edge_rul.health.limits import Limits
from edge_rul.health.measurements import circuit, solver
from edge_rul.health.measurements import window as w
from edge_rul.health.measurements.circuit_fit import CircuitFit
from edge_rul.health.measurements.ocv_family import families_of

LIMITS = Limits(4.2, 3.0, 0.0, source="given")
FAMILY = families_of("nmc")[0]
ARRAYS = (
    FAMILY.voltage_v,
    FAMILY.log_steps,
    FAMILY.voltage_modes_v,
    FAMILY.step_modes,
    FAMILY.full_node,
)
OHM, RATED_AH = 0.005, 10.0
PRIOR = circuit.priors(OHM * RATED_AH, False)


def drawn(seed, scale_ah, offset_a=0.0, depth=0.8):
    """Points of two cycles of a cell drawn from the prior, their voltage, and its capacity."""
    rng = np.random.default_rng(seed)
    normals = 0.7 * rng.normal(size=circuit.PARAMETERS + len(FAMILY.step_modes))
    load_a = np.repeat(rng.uniform(0.5, 1.5, 20), 10)
    load_a *= depth * scale_ah * 60 / load_a.sum()
    cycle_a = np.r_[np.zeros(30), -load_a, np.zeros(30), np.full(200, load_a.mean())]
    current_a = np.tile(cycle_a, 2) + offset_a
    time_s, unknown = 60.0 * np.arange(len(current_a)), np.full(len(current_a), np.nan)
    block = np.array([time_s, current_a, current_a / 60, unknown, unknown, time_s == 0])
    window = w.Window(1)
    window.gather(block, np.full((len(time_s), 1), 3.7), 0, RATED_AH)
    points = window.points.copy()
    soc = 0.97 + (points[:, w.CHARGE_AH] - offset_a * points[:, w.ACTIVE_H]) / scale_ah
    inputs = solver.Problem(points, soc, FAMILY, False, RATED_AH, OHM, (0, 1)).inputs
    values, unused = circuit.parameter_values(PRIOR, normals)[0], np.zeros(circuit.PARAMETERS)
    lag, load_v, _ = np.array(
        [
            circuit.load_terms(values, *point, unused, unused)
            for point in zip(inputs, soc, strict=True)
        ]
    ).T
    nodes = circuit.ocv_nodes(ARRAYS, normals[circuit.PARAMETERS :])[:2]
    voltage_v = np.interp(soc + lag, *nodes) + load_v + rng.normal(0, 0.001, len(soc))
    empty, full = circuit.soc_limits(ARRAYS, PRIOR, normals, (3.0, 0.0, 4.2, 0.05))
    return points, voltage_v, scale_ah * (full - empty)


def fitted(points, voltage_v, source=None):
    source = source or CircuitFit()
    return source.fit(points, voltage_v, (FAMILY,), False, LIMITS, RATED_AH, OHM)


def std_of(fit):
    return np.hypot(fit.noise_std, np.linalg.norm(list(fit.biases.values())))


def test_the_capacity_is_found_within_its_stated_error():
    scores = []
    for seed, scale_ah in enumerate(np.linspace(6, 12, 20)):
        points, voltage_v, true_ah = drawn(seed, scale_ah)
        fit = fitted(points, voltage_v)
        assert fit.capacity_ah == pytest.approx(true_ah, rel=0.1) and not fit.is_poor
        scores.append(np.log(fit.capacity_ah / true_ah) / std_of(fit))
    assert 0.1 < np.sqrt(np.mean(np.square(scores))) < 1.1


def test_the_current_sensors_offset_is_found():
    source = CircuitFit()
    fitted(*drawn(1, 9.0, offset_a=0.04)[:2], source)
    assert source.offset_a[0] == pytest.approx(0.04, abs=0.012)


def test_a_deep_window_narrows_the_curve_for_a_shallow_one():
    source, (*shallow, true_ah) = CircuitFit(), drawn(2, 9.0, depth=0.4)
    fitted(*drawn(2, 9.0, depth=0.93)[:2], source)
    alone, after = fitted(*shallow), fitted(*shallow, source)
    assert std_of(after) < 0.8 * std_of(alone)
    assert after.capacity_ah == pytest.approx(true_ah, rel=2.5 * std_of(after))


def test_a_voltage_that_no_cell_gives_is_a_poor_fit():
    points, voltage_v, _ = drawn(3, 9.0)
    assert fitted(points, voltage_v + 0.08 * np.sin(np.arange(len(points)))).is_poor


def test_the_jacobian_is_the_residuals_derivative():
    points, voltage_v, _ = drawn(4, 9.0)
    problem = solver.Problem(points, voltage_v, FAMILY, False, RATED_AH, OHM, (0, 0.03))
    solution, count = problem.solve()[0], circuit.PARAMETERS + len(FAMILY.step_modes)
    jacobian, unused = np.zeros((2, len(points), count))

    def distances(normals, out):
        rest = problem.inputs, solution.soc, voltage_v, 0.005, problem.std_v, out
        return circuit.residuals(ARRAYS, PRIOR, normals, *rest)[0]

    normals = solution.unknowns[problem.first_normal :]
    before = distances(normals, jacobian)
    numeric = np.array(
        [(distances(normals + step, unused) - before) / 1e-7 for step in 1e-7 * np.eye(count)]
    )
    assert pytest.approx(jacobian, abs=1e-3) == numeric.T


@pytest.mark.parametrize("chemistry", ["lfp", "nmc", "nca", "lco", "lmo", "lto", "layered"])
def test_every_curve_of_a_family_rises(chemistry):
    families, rng = families_of(chemistry), np.random.default_rng(0)
    assert sum(family.probability for family in families) == pytest.approx(1, abs=0.01)
    for own in families:
        arrays = own.voltage_v, own.log_steps, own.voltage_modes_v, own.step_modes, own.full_node
        for theta in 2 * rng.normal(size=(20, len(own.step_modes))):
            soc, voltage_v, _ = circuit.ocv_nodes(arrays, theta)
            assert (np.diff(soc) > 0).all() and (np.diff(voltage_v) > 0).all()
            assert (soc[0], soc[own.full_node]) == (0, 1)
