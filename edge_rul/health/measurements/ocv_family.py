"""A family of open-circuit voltage (OCV) curves: the prior of the circuit fit.

A curve runs through nodes (z[j], V[j]), where z is the state of charge (SOC). With standard
normal shape coefficients θ,

    V[j]            = voltage_v[j] + Σk θ[k] · voltage_modes_v[k, j]
    z[j + 1] − z[j] ∝ exp(log_steps[j] + Σk θ[k] · step_modes[k, j])

The steps are the incremental-capacity curve, and their logarithm keeps every curve monotonic.
z is 0 at the first node and 1 at `full_node`. A chemistry has a family for each type of cell that
it comes in. `training/ocv_families.py` fits them.
"""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.measurements.constants import CURVE
from edge_rul.health.measurements.ocv import SOC, OcvCurve

FAMILIES_FILE = Path(__file__).with_name("ocv_families.json")
FORMAT_VERSION = 1

# A curve that was given is followed closely. These say how closely.
_GIVEN_NODES = 56
_GIVEN_SHAPE_MODES = 10
_BEYOND_ENDS = ((-0.02, -0.4), (0.02, 0.25))  # SOC and volts, past its first and last point


@dataclass(frozen=True)
class OcvFamily:
    """Attributes:
    ageing: 2 × modes. How θ moves per fraction of lithium lost, and of electrode lost.
    probability: Of this type, among its chemistry's.
    """

    name: str
    voltage_v: Array
    log_steps: Array
    voltage_modes_v: Array
    step_modes: Array
    ageing: Array
    full_node: int
    probability: float = 1.0

    @property
    def mean_soc(self) -> Array:
        soc = np.r_[0, np.cumsum(np.exp(self.log_steps))]
        return soc / soc[self.full_node]


@cache
def families_of(chemistry: str) -> tuple[OcvFamily, ...]:
    """One for each type. A coefficient moves the curve in much the same way in all of them."""
    fields = json.loads(FAMILIES_FILE.read_text("utf-8"))["families"][chemistry]
    voltage_modes_v, step_modes = (np.array(fields[n]) for n in ("voltage_modes_v", "step_modes"))
    found = []
    for kind in fields["types"]:
        mean, root = np.array(kind["mean"]), np.array(kind["root_covariance"])
        found.append(
            OcvFamily(
                chemistry,
                fields["voltage_v"] + mean @ voltage_modes_v,
                fields["log_steps"] + mean @ step_modes,
                root @ voltage_modes_v,
                root @ step_modes,
                fields["ageing"] @ np.linalg.inv(root),
                fields["full_node"],
                kind["probability"],
            )
        )
    return tuple(found)


def arc_length_nodes(soc: Array, voltage_v: Array, count: int, span_v: float) -> Array:
    """SOCs that are evenly spaced along a curve, on which `span_v` counts as all of its SOC."""
    lengths = np.hypot(np.diff(soc) / np.ptp(soc), np.diff(voltage_v) / span_v)
    along = np.r_[0, np.cumsum(lengths)]
    return np.interp(np.linspace(0, along[-1], count), along, soc)


def family_around(curve: OcvCurve, like: OcvFamily) -> OcvFamily:
    """The curves close to a given one. It ages as those of the family `like` do."""
    soc = arc_length_nodes(SOC, curve.voltage_v, _GIVEN_NODES, 2 * np.ptp(curve.voltage_v))
    voltage_v = np.interp(soc, SOC, curve.voltage_v)
    (under_soc, under_v), (over_soc, over_v) = _BEYOND_ENDS
    soc = np.r_[under_soc, soc, 1 + over_soc]
    voltage_v = np.r_[voltage_v[0] + under_v, voltage_v, voltage_v[-1] + over_v]
    middles = (soc[1:] + soc[:-1]) / 2

    like_middles = (like.mean_soc[1:] + like.mean_soc[:-1]) / 2
    ageing = [np.interp(middles, like_middles, row) for row in like.ageing @ like.step_modes]
    orders = np.arange(1, _GIVEN_SHAPE_MODES + 1)[:, None]
    shapes = CURVE.given_shape_std * np.cos(np.pi * orders * middles)
    shapes[:2] /= 3  # a given curve errs in its details more than in its whole
    offsets_v = curve.error_v.mean() * np.cos(np.pi * np.arange(3)[:, None] * soc)
    step_modes = np.vstack([CURVE.given_lost_fraction_std * np.array(ageing), shapes])
    modes = len(step_modes) + len(offsets_v)
    return OcvFamily(
        "given",
        voltage_v,
        np.log(np.diff(soc)),
        np.vstack([np.zeros((len(step_modes), len(soc))), offsets_v]),
        np.vstack([step_modes, np.zeros((len(offsets_v), len(middles)))]),
        np.eye(2, modes) / CURVE.given_lost_fraction_std,
        len(soc) - 2,
    )
