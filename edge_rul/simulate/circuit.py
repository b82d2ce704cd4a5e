"""One cycle of series cells, each an open-circuit voltage behind a resistor and an RC pair."""

from functools import cache

import numpy as np

from edge_rul.arrays import Array
from edge_rul.jit import kernel

# Full and empty voltage, and the phase changes: voltage, width and share of the charge of each.
CHEMISTRIES = {
    "ncm": (
        4.2,
        3.0,
        [
            (3.25, 0.09, 0.05),
            (3.47, 0.025, 0.1),
            (3.66, 0.04, 0.35),
            (3.88, 0.07, 0.27),
            (4.1, 0.05, 0.23),
        ],
    ),
    "lco": (
        4.2,
        3.0,
        [
            (3.45, 0.1, 0.05),
            (3.72, 0.015, 0.13),
            (3.82, 0.025, 0.37),
            (3.97, 0.06, 0.27),
            (4.13, 0.04, 0.18),
        ],
    ),
    "lfp": (
        3.6,
        2.5,
        [
            (2.95, 0.1, 0.06),
            (3.21, 0.015, 0.14),
            (3.29, 0.008, 0.47),
            (3.335, 0.007, 0.32),
            (3.45, 0.04, 0.01),
        ],
    ),
}
_POLARISATION_S = 200.0
_CHARGE, _REST_FULL, _DISCHARGE, _REST_EMPTY = range(4)


@cache
def open_circuit(chemistry: str) -> tuple[Array, Array]:
    """SOC and voltage, a little beyond both ends."""
    full_v, empty_v, phases = CHEMISTRIES[chemistry]
    voltage_v = np.linspace(empty_v - 0.4, full_v + 0.1, 1500)
    charge = 0.01 * voltage_v
    for centre_v, width_v, share in phases:
        charge = charge + share / (1 + np.exp((centre_v - voltage_v) / width_v))
    low, high = np.interp([empty_v, full_v], voltage_v, charge)
    return (charge - low) / (high - low), voltage_v


@kernel()
def run_cycle(
    soc: Array,
    capacity_ah: Array,
    resistance_ohm: Array,
    curve: tuple[Array, Array],
    limits: tuple[float, float, float, float],
    rated_ah: float,
    step_s: float,
    rest_s: float,
) -> Array:
    """Charges at C/2 with a taper and discharges at 1C, changing `soc` in place.

    Args:
        limits: Full and empty voltage, and the highest and lowest SOC to use.

    Returns:
        Rows of seconds since the last row, current, SOC and the cells' voltages.
    """
    full_v, empty_v, top_soc, bottom_soc = limits
    rows = np.empty((int((40_000 + 2 * rest_s) / step_s) + 8, 3 + len(soc)))
    polarisation_v = np.zeros(len(soc))
    phase, count, rested_s = _CHARGE, 0, 0.0
    while phase <= _REST_EMPTY and count < len(rows):
        duration_s, current_a, ends = step_s, 0.0, False
        if phase == _CHARGE:
            current_a = rated_ah / 2
            while (
                current_a >= rated_ah / 20
            ):  # the largest current that keeps every cell under the limit
                after = soc + current_a * step_s / 3600 / capacity_ah
                if (
                    np.max(np.interp(after, curve[0], curve[1]) + 1.5 * current_a * resistance_ohm)
                    <= full_v
                ):
                    break
                current_a *= 0.97
            ends = current_a < rated_ah / 20 or soc.max() >= top_soc
        elif phase == _DISCHARGE:
            current_a = -rated_ah
            floor = np.interp(empty_v + 1.5 * rated_ah * resistance_ohm, curve[1], curve[0])
            left_s = np.min((soc - np.maximum(floor, bottom_soc)) * capacity_ah) / rated_ah * 3600
            ends = left_s <= step_s
            duration_s = max(min(left_s, step_s), 0.1)
        else:
            rested_s += step_s
            ends = rested_s >= rest_s
        soc += current_a * duration_s / 3600 / capacity_ah
        settled_v = current_a * resistance_ohm / 2
        polarisation_v = settled_v + (polarisation_v - settled_v) * np.exp(
            -duration_s / _POLARISATION_S
        )
        rows[count, 0], rows[count, 1] = duration_s, current_a
        rows[count, 2] = min(max(soc[np.argmin(capacity_ah)], 0.0), 1.0)
        rows[count, 3:] = (
            np.interp(soc, curve[0], curve[1]) + current_a * resistance_ohm + polarisation_v
        )
        count += 1
        if ends:
            phase, rested_s = phase + 1, 0.0
    return rows[:count]
