"""Fitting `CurveTrend` by least absolute deviations, and weighing it on held-out cells."""

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.answer import Answer
from edge_rul.forecast.curve_trend import CurveTrend, log_left_over_age
from edge_rul.training.examples import Examples

_PENALTY = 0.01  # on the slopes of standardised features
_REWEIGHTINGS, _LEAST_RESIDUAL = 8, 0.1
_LEAST_EXAMPLES, _LEAST_CELLS = 60, 6
_WEIGHTS = np.linspace(0, 0.6, 7)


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


def fit_trend(features: Array, examples: Examples, held_out: Answer) -> CurveTrend | None:
    """Takes examples of one view, with the networks' answers from members that never saw them."""
    rows = np.flatnonzero(np.isfinite(features).all(1))
    cells = len(np.unique(examples.unit[rows]))
    if len(rows) < _LEAST_EXAMPLES or cells < _LEAST_CELLS:
        return None
    features, examples = features[rows], examples[rows]
    targets = log_left_over_age(examples.left, examples.age)
    theirs, ours = log_left_over_age(held_out.left[rows], examples.age), np.zeros(len(targets))
    folds = examples.held_out_by.argmax(1)
    for is_held_out in (folds == fold for fold in np.unique(folds)):
        slopes, intercept = _line(features[~is_held_out], targets[~is_held_out])
        ours[is_held_out] = features[is_held_out] @ slopes + intercept
    # The posterior mean of the weight, as for the other parts in `curve_calibration`.
    errors = np.abs(theirs + _WEIGHTS[:, None] * (ours - theirs) - targets).mean(1)
    likelihood = (errors.min() / errors) ** cells
    slopes, intercept = _line(features, targets)
    error = max(float(np.abs(ours - targets).mean()), _LEAST_RESIDUAL / 2)
    return CurveTrend(
        slopes.tolist(), intercept, error, float(likelihood @ _WEIGHTS / likelihood.sum())
    )
