"""Fitting `CurveTrend` by least absolute deviations."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.curve_model import KERNEL_VIEW, CurveModel
from edge_rul.forecast.curve_trend import CurveTrend, log_left_over_age, trend_features
from edge_rul.forecast.encoding import Encoder
from edge_rul.training.curve_examples import LABORATORY_ALONE, draw_curve_examples
from edge_rul.training.examples import Examples, TrainingCell

_PENALTY = 0.01  # on the slopes of standardised features
_REWEIGHTINGS, _LEAST_RESIDUAL = 8, 0.1
_LEAST_EXAMPLES, _LEAST_CELLS = 60, 6


def _line(features: Array, targets: Array) -> tuple[Array, float]:
    """By iteratively reweighted ridge regression."""
    mean, std = features.mean(0), np.maximum(features.std(0), 1e-6)
    design = np.column_stack([(features - mean) / std, np.ones(len(features))])
    penalty, weights = np.diag([_PENALTY] * len(mean) + [0]), np.ones(len(features))
    for _ in range(_REWEIGHTINGS):
        weighted = design.T * weights / weights.sum()
        found = np.linalg.solve(weighted @ design + penalty, weighted @ targets)
        weights = 1 / np.maximum(np.abs(targets - design @ found), _LEAST_RESIDUAL)
    return found[:-1] / std, float(found[-1] - found[:-1] / std @ mean)


def _trend(features: Array, examples: Examples) -> CurveTrend | None:
    rows = np.flatnonzero(np.isfinite(features).all(1))
    if len(rows) < _LEAST_EXAMPLES or len(np.unique(examples.unit[rows])) < _LEAST_CELLS:
        return None
    features, examples = features[rows], examples[rows]
    targets, held_out = log_left_over_age(examples.left, examples.age), np.zeros(len(rows))
    folds = examples.held_out_by.argmax(1)
    for is_held_out in (folds == fold for fold in np.unique(folds)):
        slopes, intercept = _line(features[~is_held_out], targets[~is_held_out])
        held_out[is_held_out] = features[is_held_out] @ slopes + intercept
    slopes, intercept = _line(features, targets)
    error = max(float(np.abs(held_out - targets).mean()), _LEAST_RESIDUAL / 2)
    return CurveTrend(slopes.tolist(), intercept, error)


def with_trend(
    curves: CurveModel,
    encoder: Encoder,
    cells: Sequence[TrainingCell],
    count: int,
    rng: np.random.Generator,
) -> CurveModel:
    """Takes cells that got to their end, and draws about `count` examples of them."""
    usual = curves.training_range
    drawn = draw_curve_examples(cells, encoder, usual, count, False, rng, LABORATORY_ALONE)
    rows, features = drawn.examples.view == KERNEL_VIEW, trend_features(drawn.steps, drawn.summary)
    return replace(curves, trend=_trend(features[rows], drawn.examples[rows]))
