"""Intervals and validation figures, from each example's members that never saw its cell."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.answer import OUTPUTS, Answer
from edge_rul.forecast.description import ENSEMBLES, Description
from edge_rul.forecast.encoding import VIEWS
from edge_rul.forecast.interval import Interval
from edge_rul.training.examples import Examples

_MIN_EXAMPLES = 60


def member_outputs(run: Callable[[Array], Array], examples: Examples) -> Array:
    """Examples × ensembles × members × outputs."""
    members = examples.held_out_by.shape[1]
    outputs = run(examples.inputs.astype(np.float32))
    return outputs.reshape(len(examples), -1, members, OUTPUTS).astype(np.float64)


def held_out_answers(outputs: Array, examples: Examples) -> Answer:
    """Takes one ensemble's outputs."""
    unseen = examples.held_out_by[..., None]
    return Answer.of((outputs * unseen).sum(1) / unseen.sum(1), examples.base, examples.age)


def life_errors(answer: Answer, examples: Examples) -> Array:
    errors: Array = np.abs(answer.left - examples.left) / (examples.true_age + examples.left)
    return errors


def _interval(
    answer: Answer, examples: Examples, rows: Array, coverage: float, caution: float
) -> Interval:
    misses, scales = answer.miss(examples.left)[rows], answer.doubt[rows]
    scaled = np.abs(misses) / scales
    return Interval.fit(
        answer.share_left[rows],
        misses,
        scales,
        examples.unit[rows],
        coverage,
        lambda nearness: 0.7 * nearness @ scaled + 0.3 * scaled.mean() + 1e-6,
        caution,
    )


def intervals_of(
    outputs: Array, examples: Examples, coverage: float, caution: float = 1.0
) -> tuple[dict[str, dict[str, Interval]], dict[str, float]]:
    """By ensemble and view, and the life errors in percent.

    An ensemble has no interval for a view that few examples show, and then does not answer.
    """
    calibration: dict[str, dict[str, Interval]] = {}
    errors = {}
    for index, name in enumerate(ENSEMBLES[: outputs.shape[1]]):
        answer = held_out_answers(outputs[:, index], examples)
        usable = examples.has_channels | (index == 0)
        calibration[name] = {}
        for number, view in enumerate(VIEWS):
            rows = usable & (examples.view == number)
            units = len(np.unique(examples.unit[rows]))
            if rows.sum() < _MIN_EXAMPLES or 2 * units < len(np.unique(examples.unit)):
                if index:
                    continue
                rows = usable
            calibration[name][view] = _interval(answer, examples, rows, coverage, caution)
            if view == VIEWS[0] or not index:
                label = name if view == VIEWS[0] else view
                errors[label] = 100 * float(life_errors(answer, examples)[rows].mean())
    return calibration, errors


def calibrated(
    description: Description, outputs: Array, examples: Examples, coverage: float
) -> Description:
    calibration, errors = intervals_of(outputs, examples, coverage, description.caution)
    validation = {**description.validation, "held_out_life_error_percent": errors}
    return replace(description, intervals=calibration, validation=validation)
