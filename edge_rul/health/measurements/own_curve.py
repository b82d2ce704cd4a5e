"""Narrows the OCV family to the pack's own curve, from the window that showed most of it.

That window's information on the shape coefficients θ, as a precision Λ and a vector η = Λ·θ,
becomes the prior of later windows, which may cover less:

    Σ = (I + Λ/2)⁻¹ + (lost fraction)² · AᵀA        μ = (I + Λ/2)⁻¹ · η/2

It counts half, as its misfit will recur. A holds the directions in which lost lithium and lost
electrode reshape the curve, so the prior widens again with time. One window is kept and not a sum
of many, because like windows would repeat each other's errors.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.health.measurements.constants import CURVE
from edge_rul.health.measurements.ocv_family import OcvFamily

LEAST_COVERAGE = CURVE.least_coverage


class Narrowed(NamedTuple):
    """A family whose own coefficients φ give the wide family's as θ = mean + root · φ."""

    family: OcvFamily
    mean: Array
    root: Array


def narrowed(family: OcvFamily, learned: dict[str, Any] | None, day: float) -> Narrowed:
    count = len(family.step_modes)
    if not learned:
        return Narrowed(family, np.zeros(count), np.eye(count))
    mean = np.array(learned["mean"])
    lost_std = math.hypot(
        CURVE.lost_fraction_std, CURVE.lost_fraction_std_per_day * (day - learned["day"])
    )
    covariance = unpack(learned["covariance"]).reshape(count, count)
    variances, vectors = np.linalg.eigh(covariance + lost_std**2 * family.ageing.T @ family.ageing)
    root = vectors * np.sqrt(variances.clip(1e-4, 1)) @ vectors.T
    own = replace(
        family,
        voltage_v=family.voltage_v + mean @ family.voltage_modes_v,
        log_steps=family.log_steps + mean @ family.step_modes,
        voltage_modes_v=root @ family.voltage_modes_v,
        step_modes=root @ family.step_modes,
    )
    return Narrowed(own, mean, root)


def after_window(
    learned: dict[str, Any] | None,
    prior: Narrowed,
    phi: Array,
    covariance: Array,
    coverage: float,
    day: float,
) -> dict[str, Any] | None:
    """What to keep, after a window whose fit gave `phi` with that covariance."""
    if learned and phi @ phi < CURVE.changed_chi_square:
        to_beat = learned["coverage"] - CURVE.coverage_lost_per_day * (day - learned["day"])
        if coverage < max(to_beat, LEAST_COVERAGE):
            return learned
    if coverage < LEAST_COVERAGE:
        return None
    identity, precision = np.eye(len(phi)), np.linalg.inv(covariance)
    to_phi = np.linalg.inv(prior.root)
    information = to_phi @ (precision - identity) @ to_phi
    vector = to_phi @ precision @ phi + information @ prior.mean
    own_covariance = np.linalg.inv(identity + CURVE.weight * information)
    return {
        "day": day,
        "coverage": round(coverage, 3),
        "mean": (CURVE.weight * own_covariance @ vector).round(3).tolist(),
        "covariance": pack(np.round(own_covariance * 2**12) / 2**12),  # which deflates well
    }
