"""Writes the shipped OCV families and electrodes: `python -m edge_rul.training.ocv_families DATA`.

A family's members are measured full cells, and cells that are composed from measured electrodes:

    OCV(q) = U_positive(y) − U_negative(x),    x = q / negative,    y = 1 − (lithium − q) / positive

q is the lithium in the negative electrode, and all amounts are in units of the new positive
electrode's capacity. Ageing takes away lithium and electrode (Birkl et al. 2017, J. Power Sources
341). The family is the members' mean and principal components, with a smooth error term added to
their covariance for the shapes that no member has. Cells of one chemistry come in distinct types,
and their mean resembles none. So k-means splits them, and the prior is a mixture of Gaussians.
"""

import csv
import gzip
import json
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from edge_rul.arrays import Array
from edge_rul.health.limits import LAYERED
from edge_rul.health.losses.electrodes import FORMAT_VERSION as ELECTRODES_VERSION
from edge_rul.health.losses.electrodes import LIBRARY_FILE
from edge_rul.health.measurements.ocv_family import FAMILIES_FILE, FORMAT_VERSION, arc_length_nodes
from edge_rul.storage import write_file

Curve = tuple[Array, Array]  # SOC and volts

# The cells of the real logs that the benchmark scores. No family has seen their type.
LEFT_OUT = ("panasonic_18650pf", "nasa_rw_18650", "nissan_leaf_2013")
MODES = 24
TYPES = 3
_COMPOSED = 300
_MEASURED_WEIGHT = 0.4  # of a family, where it has five measured cell types or more
_OTHER_CHEMISTRIES_WEIGHT = 0.12  # labels are loose: many positive electrodes are blends
_MOST_LITHIUM_LOST, _MOST_ELECTRODE_LOST = 0.2, 0.1
# The smooth error of ln(dz/dV), as standard deviations and their correlation lengths in nodes.
_SMOOTH_ERRORS = ((0.07, 5.0), (0.07, 1.3))
_LFP_VOLTAGE_ERRORS_V = ((0.005, 100.0), (0.003, 4.0))

_NODES_V = np.r_[2.3, 2.6, 2.8, 3.0, 3.1, 3.2, 3.28, 3.35, 3.4:4.26:0.025, 4.3, 4.4, 4.55]
_FULL_NODE = int(np.abs(_NODES_V - 4.2).argmin())
_LTO_SHIFT_V = 1.45  # LTO's plateau lies this far over graphite's
# LFP's nodes lie between landmarks, so that its steps move sideways and stay sharp. These are
# volts from its middle plateau, and the steps from each landmark to the next.
_LFP_LANDMARKS_V = (-1.1, -0.3, -0.13, -0.015, 0.018, 0.075, 0.4)
_LFP_STEPS = (4, 4, 12, 9, 9, 4)
_LFP_MIDDLE_PLATEAU_X = 0.38  # of graphite, between its stages 3 and 2


def _read_directions(folder: Path, kind: str) -> list[tuple[dict[str, str], dict[str, Curve]]]:
    """Each type's row and curves, where its licence lets a fit to it ship."""
    points: dict[str, dict[str, list[list[float]]]] = defaultdict(lambda: defaultdict(list))
    with gzip.open(folder / f"{kind}s.csv.gz", "rt", encoding="utf-8") as text:
        for row in csv.DictReader(text):
            point = [float(row["soc"]), float(row["voltage_v"])]
            points[row[f"{kind}_type"]][row["direction"]].append(point)
    found = []
    with (folder / f"{kind}_types.csv").open(encoding="utf-8") as table:
        for row in csv.DictReader(table):
            if row["may_ship"] == "yes" and row.get("same_cell_as") not in LEFT_OUT:
                own = points[row[f"{kind}_type"]].items()
                found.append((row, {name: tuple(np.array(rows).T) for name, rows in own}))
    return found


def _read(folder: Path, kind: str) -> list[tuple[dict[str, str], Curve]]:
    found = _read_directions(folder, kind)
    return [(row, curves.get("mean") or next(iter(curves.values()))) for row, curves in found]


def _credit(row: dict[str, str]) -> str:
    return f"{row['authors']}; {row['repository_and_commit'].split()[0]}; {row['licence']}"


def electrode_library(folder: Path) -> dict[str, Any]:
    """The half-cell curves for the analysis of losses, in mV at even steps of their charge."""
    library: dict[str, Any] = {"version": ELECTRODES_VERSION, "anode": [], "cathode": []}
    for row, curves in _read_directions(folder, "electrode"):
        # Some tables end in a made-up 0 V, which no cell reaches.
        if row["material"] != "lto" and all(own_v.min() > 0 for _, own_v in curves.values()):
            library["anode" if row["side"] == "negative" else "cathode"].append(
                {
                    "name": row["electrode_type"],
                    "material": row["material"],
                    "credit": _credit(row),
                    "voltage_mv": {n: (1000 * v).round(1).tolist() for n, (_, v) in curves.items()},
                }
            )
    return library


def _extended(curve: Curve) -> Curve:
    """A positive electrode, which goes on rising past its last point and plunges when full."""
    soc, voltage_v = curve
    slope_v = max((voltage_v[-1] - np.interp(0.96, soc, voltage_v)) / 0.04, 1.2)
    return np.r_[-0.02, soc, 1.5], np.r_[1.5, voltage_v, voltage_v[-1] + 0.5 * slope_v]


def _positive_of(cell: Curve, graphite: Curve) -> Curve:
    """A full cell's voltage plus graphite's, and a straight line where graphite's is steep."""
    soc = np.linspace(0.12, 1, 177)
    voltage_v = np.interp(soc, *cell) + np.interp(0.02 + 0.82 * soc, *graphite)
    voltage_v = np.maximum.accumulate(gaussian_filter1d(voltage_v, 3, mode="nearest"))
    slope_v = (np.interp(0.25, soc, voltage_v) - voltage_v[0]) / 0.13
    return np.r_[0, soc], np.r_[voltage_v[0] - 0.12 * slope_v, voltage_v]


def _blend(first: Curve, second: Curve, second_fraction: float) -> Curve:
    """Two materials in one electrode share a potential, and their charges add."""
    levels_v = np.linspace(1.5, 4.9, 1700)
    socs = [np.interp(levels_v, np.maximum.accumulate(v), soc) for soc, v in (first, second)]
    return (1 - second_fraction) * socs[0] + second_fraction * socs[1], levels_v


@dataclass(frozen=True)
class _Cell:
    """`spread` is how unevenly its particles are charged, which rounds the curve's steps."""

    positive: Curve
    negative: Curve
    negative_capacity: float
    lithium: float
    spread: float
    lithium_lost: float = 0.0
    electrode_lost: float = 0.0

    def curve(self) -> Curve:
        """By the negative electrode's SOC."""
        x, kept = np.linspace(-0.01, 1.2, 2421), 1 - self.electrode_lost
        negative_v = np.interp(x, np.r_[-0.01, self.negative[0]], np.r_[3.0, self.negative[1]])
        rounded_v = gaussian_filter1d(np.minimum(negative_v, 0.25), self.spread / (x[1] - x[0]))
        if negative_v[len(x) // 2] < 0.25:  # graphite
            negative_v = np.maximum(negative_v - 0.25, 0) + rounded_v
        charge = x * self.negative_capacity * kept
        y = 1 - (self.lithium * (1 - self.lithium_lost) - charge) / kept
        voltage_v = np.interp(y, *self.positive) - negative_v
        return x, np.maximum.accumulate(voltage_v) + 1e-6 * x


def _steps_on_voltage_grid(curve: Curve, nodes_v: Array) -> Array:
    """ln of the SOC between nodes, and NaN outside the curve's range."""
    soc, voltage_v = curve[0], np.maximum.accumulate(curve[1]) + 1e-6 * curve[0]
    steps = np.diff(np.interp(nodes_v, voltage_v, soc, np.nan, np.nan))
    return np.log(np.maximum(steps / np.nansum(steps[:_FULL_NODE]), 3e-4))


def _lfp_nodes(curve: Curve, middle_soc: float) -> Array:
    """ln of the SOC between nodes, followed by the nodes' volts."""
    soc = np.r_[curve[0][0] - 0.005, curve[0], curve[0][-1] + 0.002]
    voltage_v = np.maximum.accumulate(np.r_[min(curve[1][0], 2.0), curve[1], 3.9]) + 1e-6 * soc
    levels_v = np.interp(middle_soc, soc, voltage_v) + np.array(_LFP_LANDMARKS_V)
    landmarks, nodes = np.interp(levels_v, voltage_v, soc), []
    for low, high, steps in zip(landmarks, landmarks[1:], _LFP_STEPS, strict=False):
        fine = np.linspace(low, high, 200)
        fine_v = np.interp(fine, soc, voltage_v)
        nodes += [*arc_length_nodes(fine, fine_v, steps + 1, float(np.ptp(fine_v)))[:-1]]
    node_soc = np.r_[nodes, landmarks[-1]]
    log_steps = np.log(np.maximum(np.diff(node_soc) / np.ptp(node_soc), 2e-4))
    return np.r_[log_steps, np.interp(node_soc, soc, voltage_v)]


def _completed(row: Array, complete: Array) -> Array:
    """Fills what was not measured from the most similar complete curves."""
    known = ~np.isnan(row)
    nearest = np.argsort(((complete[:, known] - row[known]) ** 2).sum(axis=1))[:10]
    return np.where(known, row, complete[nearest].mean(axis=0))


def _smooth_covariance(count: int, errors: tuple[tuple[float, float], ...]) -> Array:
    distances = np.subtract.outer(np.arange(count), np.arange(count))
    return np.sum([std**2 * np.exp(-0.5 * (distances / n) ** 2) for std, n in errors], axis=0)


@dataclass(frozen=True)
class _Members:
    """Curves as rows, their weights, and a row's change per fraction of lithium and electrode."""

    rows: Array
    weights: Array
    ageing: Array


def _members(
    cells: list[_Cell],
    describe: Callable[[Curve], Array],
    measured: dict[str, list[Array]],
) -> _Members:
    composed = np.array([describe(cell.curve()) for cell in cells])
    composed = np.where(np.isnan(composed), np.nanmean(composed, axis=0), composed)
    ageing, half = [], 0.04
    for name in ("lithium_lost", "electrode_lost"):
        changes = []
        for cell in cells[:60]:
            more, less = ({name: getattr(cell, name) + side} for side in (half, -half))
            curves = replace(cell, **more).curve(), replace(cell, **less).curve()
            changes.append((describe(curves[0]) - describe(curves[1])) / (2 * half))
        ageing.append(np.nanmean(changes, axis=0))
    share = _MEASURED_WEIGHT * min(len(measured) / 5, 1)
    rows = [_completed(row, composed) for alike in measured.values() for row in alike]
    weights = [share / len(measured) / len(alike) for alike in measured.values() for _ in alike]
    weights += [(1 - share) / len(composed)] * len(composed)
    return _Members(np.vstack([*rows, composed]), np.array(weights), np.array(ageing))


def _clusters(features: Array, weights: Array, count: int) -> Array:
    """Weighted k-means, from equal parts along the first principal component."""
    centred = features - np.average(features, axis=0, weights=weights)
    axis = np.linalg.svd(centred, full_matrices=False)[2][0]
    order = np.argsort(centred @ axis * np.sign(axis[np.abs(axis).argmax()]))
    labels = np.empty(len(features), int)
    labels[order] = np.minimum(count * np.cumsum(weights[order]) / weights.sum(), count - 1)
    for _ in range(30):
        centres = [np.average(centred[labels == k], 0, weights[labels == k]) for k in range(count)]
        labels = ((centred[:, None] - np.array(centres)) ** 2).sum(axis=2).argmin(axis=1)
    return labels


def _types(members: _Members, to_theta: Array, error: Array, count: int) -> list[dict[str, Any]]:
    """Each type's probability, and its mean and the square root of its covariance, in θ."""
    rows, weights = members.rows, members.weights / members.weights.sum()
    labels, found = _clusters(np.exp(rows / 2), weights, count), []
    theta = (rows - weights @ rows) @ to_theta
    for label in range(count):
        own, own_weights = theta[labels == label], weights[labels == label]
        covariance = np.cov(own.T, aweights=own_weights) + to_theta.T @ error @ to_theta
        variances, vectors = np.linalg.eigh(covariance)
        found.append(
            {
                "probability": round(float(own_weights.sum()), 3),
                "mean": np.average(own, axis=0, weights=own_weights).round(3).tolist(),
                "root_covariance": (vectors * np.sqrt(variances) @ vectors.T).round(3).tolist(),
            }
        )
    return found


def _family(members: _Members, nodes_v: Array | None) -> dict[str, Any]:
    """`nodes_v` is None where the rows hold the nodes' volts too, as LFP's do."""
    mean = members.weights @ members.rows / members.weights.sum()
    count = len(mean) if nodes_v is not None else len(mean) // 2
    error = np.zeros((len(mean), len(mean)))
    error[:count, :count] = _smooth_covariance(count, _SMOOTH_ERRORS)
    # A step matters by the charge in it, and a node's voltage by how flat the curve is there.
    scale = np.sqrt(np.exp(mean[:count]) * count + 0.05)
    if nodes_v is None:
        error[count:, count:] = _smooth_covariance(count + 1, _LFP_VOLTAGE_ERRORS_V)
        scale = np.r_[scale, 1 / np.hypot(0.025, 3 * np.gradient(mean[count:]))]
    covariance = np.cov(members.rows.T, aweights=members.weights) + error
    variances, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    scaled_modes = (vectors * np.sqrt(np.maximum(variances, 0))).T[::-1][:MODES]
    largest = np.abs(scaled_modes).argmax(axis=1)
    scaled_modes *= np.sign(scaled_modes[np.arange(MODES), largest])[:, None]
    to_theta = scale[:, None] * np.linalg.pinv(scaled_modes)
    modes = scaled_modes / scale
    arrays = {
        "voltage_v": mean[count:] if nodes_v is None else nodes_v,
        "log_steps": mean[:count],
        "voltage_modes_v": modes[:, count:] if nodes_v is None else np.zeros((MODES, count + 1)),
        "step_modes": modes[:, :count],
        "ageing": members.ageing @ to_theta,
    }
    full_node = count - 1 if nodes_v is None else _FULL_NODE
    types = _types(members, to_theta, error, 1 if nodes_v is None else TYPES)
    listed = {name: values.round(5).tolist() for name, values in arrays.items()}
    return {"full_node": full_node, **listed, "types": types}


def _compose(chemistry: str, electrodes: dict[str, list[Curve]]) -> list[_Cell]:
    rng, cells = np.random.default_rng(0), []

    def one_of(*materials: str) -> Curve:
        curves = [curve for material in materials for curve in electrodes[material]]
        return curves[rng.integers(len(curves))]

    for _ in range(_COMPOSED):
        negative = one_of("graphite")
        if chemistry in ("nmc", "nca") and rng.random() < 0.35:
            negative = one_of("graphite-silicon")
        if chemistry == "lto":
            soc, sloping_v = one_of("lto")  # thin films slope, and commercial powders are flat
            negative = soc, 1.55 + (sloping_v - 1.55) * rng.uniform(0.1, 0.8)
            positive = _extended(one_of("nmc", "lmo", "lco"))
        elif chemistry == "lfp":
            soc, voltage_v = one_of("lfp")
            # A measured plateau slopes more than one at true rest.
            sloping_v = np.clip(voltage_v - np.median(voltage_v), -0.025, 0.025)
            tilt_v = rng.uniform(0, 0.008) * (soc - 0.5) - rng.uniform(0, 1) * sloping_v
            positive = _extended((soc, voltage_v + tilt_v))
        else:
            other_fraction = rng.uniform(0, 0.35 if chemistry in ("lco", "lmo") else 0.1)
            positive = _blend(
                _extended(one_of(chemistry)), _extended(one_of("nmc", "nca")), other_fraction
            )
        age = rng.uniform()
        cells.append(
            _Cell(
                positive,
                negative,
                negative_capacity=rng.uniform(1.0 if chemistry == "lfp" else 1.05, 1.35),
                lithium=rng.uniform(0.9, 1.0),
                spread=rng.uniform(0.004, 0.035),
                lithium_lost=age * _MOST_LITHIUM_LOST,
                electrode_lost=age * rng.uniform(0, 2 * _MOST_ELECTRODE_LOST),
            )
        )
    return cells


def _pooled(groups: list[_Members], shares: list[float]) -> _Members:
    weights = [group.weights * share for group, share in zip(groups, shares, strict=True)]
    rows = np.vstack([group.rows for group in groups])
    return _Members(rows, np.concatenate(weights), groups[0].ageing)


def fit_families(folder: Path) -> dict[str, Any]:
    """`folder` has `cells.csv.gz`, `electrodes.csv.gz` and the two tables of their types."""
    cells, electrodes = _read(folder, "cell"), defaultdict(list)
    for row, curve in _read(folder, "electrode"):
        electrodes[row["material"]].append(curve)

    for row, curve in cells:  # a full cell shows its positive electrode too, and few others do
        if row["chemistry"] != "lfp" and row["same_cell_as"] == row["cell_type"]:
            positive = _positive_of(curve, electrodes["graphite"][0])
            electrodes[row["chemistry"]].append(positive)

    def members(chemistry: str, nodes_v: Array | None) -> _Members:
        def describe(curve: Curve, middle_soc: float = _LFP_MIDDLE_PLATEAU_X) -> Array:
            if nodes_v is None:
                return _lfp_nodes(curve, middle_soc)
            return _steps_on_voltage_grid(curve, nodes_v)

        measured = defaultdict(list)
        for row, curve in cells:
            if row["chemistry"] == chemistry:
                measured[row["same_cell_as"]].append(describe(curve, 0.52))
        return _members(_compose(chemistry, electrodes), describe, measured)

    layered = {name: members(name, _NODES_V) for name in ("nmc", "nca", "lco", "lmo")}
    everything = _pooled(list(layered.values()), [0.5, 0.2, 0.2, 0.1])
    shares = [1 - _OTHER_CHEMISTRIES_WEIGHT, _OTHER_CHEMISTRIES_WEIGHT]
    families = {n: _family(_pooled([m, everything], shares), _NODES_V) for n, m in layered.items()}
    families[LAYERED] = _family(everything, _NODES_V)
    families["lfp"] = _family(members("lfp", None), None)
    families["lto"] = _family(members("lto", _NODES_V - _LTO_SHIFT_V), _NODES_V - _LTO_SHIFT_V)
    credits = {_credit(row) for row, _ in (*cells, *_read(folder, "electrode"))}
    return {"version": FORMAT_VERSION, "fitted_to": sorted(credits), "families": families}


if __name__ == "__main__":
    for path, make in ((FAMILIES_FILE, fit_families), (LIBRARY_FILE, electrode_library)):
        document = make(Path(sys.argv[1], "ocv"))
        write_file(path, json.dumps(document, separators=(",", ":")).encode() + b"\n")
