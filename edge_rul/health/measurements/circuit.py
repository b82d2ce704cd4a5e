"""The equivalent circuit of one cell: its equations, their Jacobian and its priors.

A Thevenin circuit with two RC pairs, one-state hysteresis (Plett 2004, J. Power Sources 134) and
a surface SOC that lags the mean, as in a single-particle model. Currents are C-rates.

    V = OCV(z + d·(D1·I1 + D2·I2); θ) + a·g(z)·(R0·I + Rk·Ik + R1·I1 + R2·I2) + M·m(z)·h + S·ΔT

    a    = exp(−E·ΔT),  d = exp(−ED·ΔT)                 ΔT is the temperature over 25 °C
    g(z) = 1 + G0·exp(−z / 0.12) + G1·exp((z − 1) / 0.05)·[I > 0] + G2·(z − 0.5)
    m(z) = 1 + H·exp(−z / 0.2)

I1 and I2 are the current filtered over 120 s and 1,500 s, Ik = 0.4·asinh(I / 0.4) is the
Butler-Volmer form, and h is the hysteresis state, from −1 to 1. θ are the OCV family's
coefficients.
"""

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.measurements import window
from edge_rul.health.measurements.constants import CIRCUIT, PROFILE
from edge_rul.jit import kernel

# Each parameter is a function of a standard normal variable u. The first ten are
# median · exp(std · u), and the last four median + std · u.
R0, RK, R1, R2, D1, D2, G0, G1, M, H, G2, E, ED, S = range(14)
LOG_NORMAL, PARAMETERS = 10, 14
# Inputs of a point, in C-rates and °C.
CURRENT, KINETIC, FAST_RC, SLOW_RC, HYSTERESIS, ABOVE_25_C = range(6)
_DIFFERENCE_STEP = 0.4


def priors(step_v_per_c_rate: float | None, is_lfp: bool) -> Array:
    """The medians and standard deviations of the parameters, as two rows.

    Args:
        step_v_per_c_rate: The resistance that steps of the current have shown, if any have.
    """
    resistance = step_v_per_c_rate or window.TYPICAL_V_PER_C_RATE
    unknown = 0.0 if step_v_per_c_rate else 0.8
    table = np.zeros((PARAMETERS, 2))
    # V per C-rate. A step over seconds shows R0 and Rk; relaxation adds about as much again.
    table[R0] = 0.7 * resistance, np.hypot(0.35, unknown)
    table[RK] = 0.3 * resistance, np.hypot(0.9, unknown)
    table[R1] = 0.35 * resistance, np.hypot(0.8, unknown)
    table[R2] = 0.2 * resistance, np.hypot(0.9, unknown)
    # SOC per C-rate: r² / (15 D) of a sphere, for diffusion times of a few minutes.
    table[D1] = table[D2] = 0.012, 1.0
    # Pulse tests show the resistance doubling towards empty. LFP's rises as it fills, too.
    table[G0] = 1.0, 0.9
    table[G1] = (0.7 if is_lfp else 0.1), 1.0
    # Half the gap between slow charge and discharge, in V. It widens towards empty.
    table[M] = (0.012 if is_lfp else 0.005), 0.6
    table[H] = 1.0, 0.8
    table[G2] = 0.0, 0.3
    table[E] = window.RESISTANCE_PER_C, 0.01  # per °C: 15 to 30 kJ/mol
    table[ED] = 0.04, 0.012  # diffusion in solids: 20 to 45 kJ/mol
    table[S] = 0.0, 0.0002  # V per °C: the entropic coefficient
    return np.ascontiguousarray(table.T)


def stage_priors(resistance_v: float) -> Array:
    """As `priors`, where a profile's own curves already hold what the last ten describe."""
    table = priors(resistance_v, False).T
    table[[R0, RK, R1, R2], 0] = resistance_v * np.array(PROFILE.load_weights)
    table[[R0, RK, R1, R2], 1] = PROFILE.load_stds
    table[[D1, D2], 0], table[M] = PROFILE.lag_soc, (PROFILE.hysteresis_v, 1.0)
    table[[G0, G1, H], 0] = table[G2, 1] = PROFILE.end_rise
    return np.ascontiguousarray(table.T)


@kernel()
def parameter_values(prior: Array, normals: Array) -> tuple[Array, Array]:
    """The parameters, and their derivatives by their standard normal variables."""
    values, derivatives = np.empty(PARAMETERS), np.empty(PARAMETERS)
    for k in range(PARAMETERS):
        if k < LOG_NORMAL:
            values[k] = prior[0, k] * np.exp(prior[1, k] * normals[k])
            derivatives[k] = values[k] * prior[1, k]
        else:
            values[k], derivatives[k] = prior[0, k] + prior[1, k] * normals[k], prior[1, k]
    return values, derivatives


@kernel()
def ocv_nodes(
    family: tuple[Array, Array, Array, Array, int], theta: Array
) -> tuple[Array, Array, Array]:
    """The nodes' SOC and volts, and ∂SOC/∂θ as nodes × modes. See `ocv_family`."""
    mean_v, log_steps, voltage_modes_v, step_modes, full_node = family
    count, modes = len(mean_v), len(theta)
    soc, voltage_v, soc_by_theta = np.zeros(count), mean_v.copy(), np.zeros((count, modes))
    for j in range(count):
        for k in range(modes):
            voltage_v[j] += theta[k] * voltage_modes_v[k, j]
    for j in range(count - 1):
        log_step = log_steps[j]
        for k in range(modes):
            log_step += theta[k] * step_modes[k, j]
        step = np.exp(log_step)
        soc[j + 1] = soc[j] + step
        voltage_v[j + 1] = max(voltage_v[j + 1], voltage_v[j] + 1e-5)
        for k in range(modes):
            soc_by_theta[j + 1, k] = soc_by_theta[j, k] + step * step_modes[k, j]
    total, total_by_theta = soc[full_node], soc_by_theta[full_node].copy()
    for j in range(count):
        soc[j] /= total
        for k in range(modes):
            soc_by_theta[j, k] = (soc_by_theta[j, k] - soc[j] * total_by_theta[k]) / total
    return soc, voltage_v, soc_by_theta


@kernel()
def load_terms(
    p: Array, inputs: Array, soc: float, lag_by_p: Array, volts_by_p: Array
) -> tuple[float, float, float]:
    """The surface SOC's lag, the overpotential, and its derivative by SOC.

    Their derivatives by the parameters `p` are written to the last two arguments.
    """
    z = min(max(soc, 0.0), 1.0)
    above_c = inputs[ABOVE_25_C]
    arrhenius = np.exp(-p[E] * above_c)
    low, widening = np.exp(-z / CIRCUIT.low_soc), np.exp(-z / CIRCUIT.hysteresis_soc)
    high = np.exp((z - 1) / CIRCUIT.high_soc) if inputs[CURRENT] > 0 else 0.0
    rise = 1 + p[G0] * low + p[G1] * high + p[G2] * (z - 0.5)
    drop_v = 0.0
    for k in (R0, RK, R1, R2):  # the first four inputs are these resistances' currents
        drop_v += arrhenius * p[k] * inputs[k]
        volts_by_p[k] = arrhenius * rise * inputs[k]
    slowing = np.exp(-p[ED] * above_c)
    lag_by_p[D1], lag_by_p[D2] = slowing * inputs[FAST_RC], slowing * inputs[SLOW_RC]
    lag = p[D1] * lag_by_p[D1] + p[D2] * lag_by_p[D2]
    lag_by_p[ED], volts_by_p[E] = -above_c * lag, -above_c * rise * drop_v
    volts_by_p[G0], volts_by_p[G1], volts_by_p[G2] = low * drop_v, high * drop_v, (z - 0.5) * drop_v
    volts_by_p[M] = (1 + p[H] * widening) * inputs[HYSTERESIS]
    volts_by_p[H], volts_by_p[S] = p[M] * widening * inputs[HYSTERESIS], above_c
    rise_by_soc = p[G1] * high / CIRCUIT.high_soc - p[G0] * low / CIRCUIT.low_soc + p[G2]
    volts_by_soc = drop_v * rise_by_soc - p[H] * volts_by_p[H] / CIRCUIT.hysteresis_soc
    overpotential_v = rise * drop_v + p[M] * volts_by_p[M] + p[S] * above_c
    return lag, overpotential_v, volts_by_soc if z == soc else 0.0


@kernel()
def node_before(nodes: Array, value: float) -> int:
    """The segment of ascending `nodes` that holds `value`, or the nearest one."""
    low, high = 0, len(nodes) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if nodes[middle] <= value else (low, middle)
    return low


@kernel()
def distance_to_curve(
    node_soc: Array, node_v: Array, soc: float, ocv_v: float, soc_std: float, std_v: float
) -> tuple[float, float, float, int, float]:
    """The signed distance from a point to the OCV curve, in standard deviations of both axes.

    On a plateau that is a distance in volts, and at a steep end one in SOC.

    Returns:
        The distance, its derivatives by SOC and by volts, and the segment and the fraction of it
        at which the curve is nearest.
    """
    by_soc, by_volts = node_before(node_soc, soc), node_before(node_v, ocv_v)
    best, nearest, fraction, normal_x, normal_y = np.inf, by_soc, 0.0, 0.0, 1.0
    for j in range(min(by_soc, by_volts), max(by_soc, by_volts) + 1):
        along_x = (node_soc[j + 1] - node_soc[j]) / soc_std
        along_y = (node_v[j + 1] - node_v[j]) / std_v
        x, y = (soc - node_soc[j]) / soc_std, (ocv_v - node_v[j]) / std_v
        length_squared = along_x**2 + along_y**2
        t = min(max((x * along_x + y * along_y) / length_squared, 0.0), 1.0)
        x, y = x - t * along_x, y - t * along_y
        if x**2 + y**2 < best:
            best, nearest, fraction = x**2 + y**2, j, t
            normal_x, normal_y = (x, y) if best > 1e-12 else (-along_y, along_x)
    length = np.sqrt(normal_x**2 + normal_y**2)
    sign = 1.0 if normal_y - normal_x >= 0 else -1.0  # positive above the curve
    by_x, by_y = sign * normal_x / length, sign * normal_y / length
    return sign * np.sqrt(best), by_x / soc_std, by_y / std_v, nearest, fraction


@kernel()
def residuals(
    family: tuple[Array, Array, Array, Array, int],
    prior: Array,
    normals: Array,
    inputs: Array,
    soc: Array,
    voltage_v: Array,
    soc_std: float,
    std_v: Array,
    jacobian: Array,
) -> tuple[Array, Array, Array, Array]:
    """Each point's distance from the model, its derivative by SOC, overpotential and lag.

    Args:
        normals: The circuit's standard normal variables, followed by θ.
        jacobian: Points × `normals`, to write the distances' derivatives to. A further column
            gets those by the voltage.
    """
    p, p_by_normal = parameter_values(prior, normals)
    node_soc, node_v, soc_by_theta = ocv_nodes(family, normals[PARAMETERS:])
    voltage_modes_v = family[2]
    distances, distance_by_soc = np.empty(len(soc)), np.empty(len(soc))
    overpotentials_v, lags = np.empty(len(soc)), np.empty(len(soc))
    lag_by_p, volts_by_p = np.zeros(PARAMETERS), np.zeros(PARAMETERS)
    for i in range(len(soc)):
        lag, overpotential_v, volts_by_soc = load_terms(p, inputs[i], soc[i], lag_by_p, volts_by_p)
        distances[i], by_soc, by_volts, j, t = distance_to_curve(
            node_soc, node_v, soc[i] + lag, voltage_v[i] - overpotential_v, soc_std, std_v[i]
        )
        distance_by_soc[i], overpotentials_v[i] = by_soc - by_volts * volts_by_soc, overpotential_v
        lags[i], jacobian[i, len(normals) :] = lag, by_volts
        for k in range(PARAMETERS):
            jacobian[i, k] = (by_soc * lag_by_p[k] - by_volts * volts_by_p[k]) * p_by_normal[k]
        for k in range(len(normals) - PARAMETERS):
            moved_soc = (1 - t) * soc_by_theta[j, k] + t * soc_by_theta[j + 1, k]
            moved_v = (1 - t) * voltage_modes_v[k, j] + t * voltage_modes_v[k, j + 1]
            jacobian[i, PARAMETERS + k] = -by_soc * moved_soc - by_volts * moved_v
    return distances, distance_by_soc, overpotentials_v, lags


@kernel()
def _soc_at(p: Array, node_soc: Array, node_v: Array, terminal_v: float, c_rate: float) -> float:
    """The SOC at which a steady current at 25 °C gives that voltage, by bisection."""
    inputs, unused = np.full(ABOVE_25_C + 1, c_rate), np.zeros(PARAMETERS)
    inputs[KINETIC] = window.EXCHANGE_C_RATE * np.arcsinh(c_rate / window.EXCHANGE_C_RATE)
    inputs[HYSTERESIS], inputs[ABOVE_25_C] = np.sign(c_rate), CIRCUIT.self_heating_c * abs(c_rate)
    low, high = -0.1, 1.5
    for _ in range(18):
        soc = (low + high) / 2
        lag, overpotential_v, _ = load_terms(p, inputs, soc, unused, unused)
        j = node_before(node_soc, soc + lag)
        slope = (node_v[j + 1] - node_v[j]) / (node_soc[j + 1] - node_soc[j])
        is_under = node_v[j] + slope * (soc + lag - node_soc[j]) + overpotential_v < terminal_v
        low, high = (soc, high) if is_under else (low, soc)
    return (low + high) / 2


@kernel()
def soc_limits(
    family: tuple[Array, Array, Array, Array, int],
    prior: Array,
    normals: Array,
    ends: tuple[float, float, float, float],
) -> tuple[float, float]:
    """The SOC at empty and at full.

    `ends` are the voltage and the signed C-rate of each. At a rate of 0 it is a rest voltage.
    """
    p, _ = parameter_values(prior, normals)
    node_soc, node_v, _ = ocv_nodes(family, normals[PARAMETERS:])
    empty = _soc_at(p, node_soc, node_v, ends[0], ends[1])
    return empty, _soc_at(p, node_soc, node_v, ends[2], ends[3])


@kernel()
def usable_soc_gradient(
    family: tuple[Array, Array, Array, Array, int],
    prior: Array,
    normals: Array,
    ends: tuple[float, float, float, float],
) -> Array:
    """∂ ln(full − empty) / ∂ normals, by central differences. They are wide, as nodes are kinks."""
    gradient, moved = np.zeros(len(normals)), normals.copy()
    for k in range(len(normals)):
        for step in (-_DIFFERENCE_STEP, _DIFFERENCE_STEP):
            moved[k] = normals[k] + step
            empty, full = soc_limits(family, prior, moved, ends)
            gradient[k] += np.log(max(full - empty, 1e-3)) / (2 * step)
        moved[k] = normals[k]
    return gradient
