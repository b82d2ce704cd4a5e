"""A history's curves as the input of the curve networks.

Each curve is cut into `BINS` voltage bins. The charge in a bin, dQ, is the incremental capacity
(IC) curve times the bin's width. Curves are averaged at `STEPS` points of the life seen so far,
and each step and bin has four values:

    level    (dQ − its mean in training) / its standard deviation in training
    change   asinh of (dQ − dQ at the first step) / the usual change
    scatter  the log of dQ's standard deviation from cycle to cycle, standardised
    missing  1 where the voltage was not crossed

Summaries follow. Among them is the standard deviation over voltage of ΔQ(V), the difference of two
cycles' charge at each voltage, whose log predicts life in Severson et al. 2019.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.encoding import Encoded, Window

BINS = 24
STEP_POSITIONS = np.array([0.0, 0.35, 0.7, 1.0])  # as fractions of the curves seen
STEPS = len(STEP_POSITIONS)
LEVEL, CHANGE, SCATTER, MISSING = range(VALUES := 4)
GRID_WIDTH = STEPS * BINS * VALUES
SUMMARIES = (
    "log_prior_left",
    "log_age",
    "log_headroom",
    "headroom",
    "capacity",
    "first_capacity",
    "log_capacity_count",
    "fade_since_step_0",
    "fade_since_step_1",
    "fade_since_step_2",
    "recent_fade_rate",
    "log_delta_q_std",
    "log_delta_q_rate",
    "log_earlier_delta_q_std",
    "fade_rate",
    "log_c_rate",
    "temperature_c",
    "is_dated",
    "log_capacity_std",
    "log_curve_count",
    "wear_since_curve",
    "missing_fraction",
)
CURVE_WIDTH = GRID_WIDTH + len(SUMMARIES)
CURVES_PER_STEP = 10  # at most; a short history has fewer, so that its steps still differ
_LONG_HISTORY_CURVES = 3 * CURVES_PER_STEP
_INPUT_LIMIT = 4.0  # standard deviations; int8 needs a range to cover
# Floors that keep a logarithm finite, and the unit of fade. All are fractions of the reference.
_LEAST_HEADROOM, LEAST_DELTA_Q, _FADE_UNIT = 0.005, 1e-4, 0.003
_LEAST_RELATIVE_SCATTER = _LEAST_C_RATE = 1e-3
FADE_RATE_UNIT = 0.1  # of the reference capacity in one typical life


def known_mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """The mean of what is not NaN. Where that is nothing it is NaN, without numpy's warning."""
    is_known = ~np.isnan(values)
    count = is_known.sum(axis)
    mean: Array = np.where(is_known, values, 0).sum(axis) / np.where(count, count, np.nan)
    return mean


def known_std(values: Array, axis: int) -> Array:
    deviations = values - np.expand_dims(known_mean(values, axis), axis)
    std: Array = np.sqrt(known_mean(deviations**2, axis))
    return std


def _around_steps(values: Array, cell: Array, first: Array, last: Array, size: Array) -> Array:
    """Examples × steps × `CURVES_PER_STEP` × …: `size` neighbouring rows per step, then NaN.

    `values` is cells × rows × …. No row outside `first` to `last` is read.
    """
    starts = np.round(first[:, None] + (last + 1 - first - size)[:, None] * STEP_POSITIONS)
    offsets = np.arange(CURVES_PER_STEP)
    rows = np.minimum(starts.astype(int)[..., None] + offsets, last[:, None, None])
    found: Array = values[cell[:, None, None], rows]
    found[np.broadcast_to(offsets >= size[:, None, None], rows.shape)] = np.nan
    return found


def _step_size(count: Array) -> Array:
    short = np.clip(count // 2, 1, CURVES_PER_STEP // 2)
    return np.where(count >= _LONG_HISTORY_CURVES, CURVES_PER_STEP, short)


def _step_means(values: Array, first: Array, last: Array) -> Array:
    """Examples × steps, of one value per row."""
    size = _step_size(last + 1 - first)
    return known_mean(_around_steps(values[None].astype(float), 0 * first, first, last, size), 2)


class CurveSteps(NamedTuple):
    """The curves of each example, averaged at each step. Charges are fractions of the reference.

    Attributes:
        charge, scatter: Examples × steps × bins: the mean and the standard deviation of dQ.
        wear: Examples × steps.
        curve_count: How many curves the example has seen.
        last_wear: At its latest curve.
    """

    charge: Array
    scatter: Array
    wear: Array
    curve_count: Array
    last_wear: Array

    @classmethod
    def of(cls, bins: Array, wear: Array, cell: Array, first: Array, last: Array) -> "CurveSteps":
        """Takes series cells × curves × bins, and per example a cell and a range of curves."""
        count = last + 1 - first
        near = _around_steps(bins, cell, first, last, _step_size(count))
        wide = near
        if (count < _LONG_HISTORY_CURVES).any():
            wide = _around_steps(bins, cell, first, last, np.minimum(count, CURVES_PER_STEP))
        step_wear = _step_means(wear, first, last)
        return cls(known_mean(near, 2), known_std(wide, 2), step_wear, count, wear[last])

    @property
    def crossed_fraction(self) -> Array:
        """Of the bins, at the latest step."""
        fraction: Array = 1 - np.isnan(self.charge[:, -1]).mean(1)
        return fraction

    @property
    def delta_q_std(self) -> Array:
        """Examples × steps: the standard deviation over voltage of Q(V) − Q(V) at step 0."""
        change = self.charge - self.charge[:, :1]
        delta_q = np.where(np.isnan(change), np.nan, np.nancumsum(change, 2))
        return known_std(delta_q, 2)


def summaries(
    steps: CurveSteps,
    conditions: Array,
    capacity: Array,
    wear: Array,
    window: Window,
    encoded: Encoded,
    reference_ah: float,
    size: Array | float = 1.0,
) -> Array:
    """Examples × `SUMMARIES`, not yet standardised. NaN where a summary is not known.

    Args:
        conditions: The C-rate and the temperature of each example's latest curve.
        capacity, wear: Of the measured history. Capacities are fractions of the reference.
        size: Each example's capacity over the history's, for a series cell.
    """
    first, last = window.first, window.last
    levels = _step_means(capacity, first, last) * np.reshape(size, (-1, 1))
    ages = _step_means(wear, first, last)
    fades = levels[:, :-1] - levels[:, -1:]
    spans = ages[:, -1:] - ages[:, :-1]
    fade_rates = fades / np.where(spans > 0, spans, np.nan) / FADE_RATE_UNIT
    now = encoded.level_ah * size / reference_ah
    headroom = np.maximum(now - window.eol_ah * size / reference_ah, 0) + _LEAST_HEADROOM
    curve_span = steps.wear[:, -1] - steps.wear[:, 0]
    curve_span = np.where(curve_span > 0, curve_span, np.nan)
    delta_q_std = steps.delta_q_std + LEAST_DELTA_Q
    found = {
        "log_prior_left": np.log(encoded.base),
        "log_age": np.log(encoded.age),
        "log_headroom": np.log(headroom),
        "headroom": headroom,
        "capacity": now,
        "first_capacity": levels[:, 0],
        "log_capacity_count": np.log(last + 1 - first),
        **{f"fade_since_step_{n}": np.arcsinh(fades[:, n] / _FADE_UNIT) for n in range(STEPS - 1)},
        "recent_fade_rate": np.arcsinh(fade_rates[:, -1]),
        "log_delta_q_std": np.log(delta_q_std[:, -1]),
        "log_delta_q_rate": np.log(delta_q_std[:, -1] / curve_span),
        "log_earlier_delta_q_std": np.log(delta_q_std[:, -2]),
        "fade_rate": np.arcsinh(fade_rates[:, 0]),
        "log_c_rate": np.log(np.maximum(conditions[:, 0], _LEAST_C_RATE)),
        "temperature_c": conditions[:, 1],
        "is_dated": window.dated,
        "log_capacity_std": np.log(encoded.level_error_ah / reference_ah + LEAST_DELTA_Q),
        "log_curve_count": np.log(steps.curve_count),
        "wear_since_curve": wear[last] - steps.last_wear,
        "missing_fraction": 1 - steps.crossed_fraction,
    }
    return np.stack([found[name] for name in SUMMARIES], 1)


def log_scatter(steps: CurveSteps, mean: Array) -> Array:
    """Relative to the usual charge in each bin. A single curve has none."""
    scatter = np.where(steps.curve_count[:, None, None] > 1, steps.scatter, np.nan)
    return np.log(scatter / mean + _LEAST_RELATIVE_SCATTER)


@dataclass(frozen=True)
class CurveEncoder:
    """The scales of the inputs, from the training cells. The first five have a value per bin.

    Attributes:
        summary_gain: 1 / the standard deviation, or 0 for a summary that never varied.
    """

    mean: Sequence[float]
    std: Sequence[float]
    usual_change: Sequence[float]
    log_scatter_mean: Sequence[float]
    log_scatter_std: Sequence[float]
    summary_mean: Sequence[float]
    summary_gain: Sequence[float]

    def level(self, charge: Array) -> Array:
        level: Array = np.clip((charge - self.mean) / self.std, -_INPUT_LIMIT, _INPUT_LIMIT)
        return level

    def encode(self, steps: CurveSteps, summary: Array) -> Array:
        """Examples × `CURVE_WIDTH`. What is not known becomes zero."""
        grid = np.empty((*steps.charge.shape, VALUES), np.float32)
        grid[..., LEVEL] = self.level(steps.charge)
        grid[..., CHANGE] = np.arcsinh(2 * (steps.charge - steps.charge[:, :1]) / self.usual_change)
        scatter = log_scatter(steps, np.asarray(self.mean))
        grid[..., SCATTER] = (scatter - self.log_scatter_mean) / self.log_scatter_std
        grid[..., MISSING] = np.isnan(steps.charge)
        scores = (summary - self.summary_mean) * self.summary_gain
        inputs = np.hstack([grid.reshape(len(grid), -1), scores.astype(np.float32)])
        return np.nan_to_num(np.clip(inputs, -_INPUT_LIMIT, _INPUT_LIMIT))
