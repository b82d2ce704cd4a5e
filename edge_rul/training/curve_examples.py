"""Cells' curves as training examples, seen through a laboratory's or a device's sensors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.curve_encoding import CurveEncoder, CurveSteps, summaries
from edge_rul.forecast.curve_model import NO_VIEW, views_of
from edge_rul.forecast.curve_range import CurveRange
from edge_rul.forecast.encoding import Encoder, Window
from edge_rul.history import MEDIAN_CYCLES, History
from edge_rul.training.curve_sensor import LABORATORY, CurveSensor, random_device
from edge_rul.training.examples import Examples, TrainingCell, drawn_thresholds
from edge_rul.training.views import View, log_uniform, random_view

# Few examples share one sensor's errors. Else the network learns to recognise a cell by them.
_PER_SENSOR, _PER_CALIBRATION_SENSOR = 6, 10


class _Observer(NamedTuple):
    has_device_curves: bool = False
    has_window: bool = False
    has_device_capacities: bool = False


# Every cell meets these in turn, so that each view has examples of all cells.
_OBSERVERS = (
    _Observer(),
    _Observer(has_device_curves=True, has_window=True),
    _Observer(),
    _Observer(has_device_curves=True, has_device_capacities=True),
    _Observer(),
    _Observer(has_device_curves=True, has_window=True, has_device_capacities=True),
    _Observer(),
    _Observer(has_device_curves=True),
    _Observer(),
    _Observer(has_device_curves=True, has_window=True),
    _Observer(has_device_curves=True, has_device_capacities=True),
)
LABORATORY_ALONE = (_Observer(),)
# Of devices, the fraction that count a capacity in every cycle, with this range of noise and drift.
_COUNTING_FRACTION, _COUNT_NOISE, _COUNT_DRIFT = 0.6, (5e-4, 0.005), (0.003, 0.02)
# The fractions of examples that see the cell from new, and for a bench session of a few cycles.
_FROM_NEW_FRACTION, _BENCH_FRACTION = 0.52, 0.3
_BENCH_ROWS = (2, 10)
_LATE_WINDOW_LIVES = (0.02, 0.5)
_LATE_DATED_FRACTION = 0.35
_FORGETTING = 0.15  # the chance of the current, and of the temperature, to be unknown


class _Drawn(NamedTuple):
    examples: Examples
    steps: CurveSteps
    summary: Array
    clean: Array


@dataclass(frozen=True)
class CurveExamples:
    """Examples before their curves are standardised.

    Attributes:
        examples: Their `inputs` are the capacity's, and `view` is an index into `CURVE_VIEWS`.
        clean: Examples × steps × bins: the same curves as the laboratory measured them.
    """

    examples: Examples
    steps: CurveSteps
    summary: Array
    clean: Array

    def for_training(self, encoder: CurveEncoder) -> Examples:
        """With the inputs of `CurveHead` in training."""
        clean = encoder.level(self.clean).reshape(len(self.clean), -1).astype(np.float32)
        inputs = np.hstack([encoder.encode(self.steps, self.summary), clean])
        return replace(self.examples, inputs=inputs)

    def for_calibration(self, encoder: CurveEncoder) -> Examples:
        """With the inputs of the whole graph."""
        inputs = np.hstack([self.examples.inputs, encoder.encode(self.steps, self.summary)])
        return replace(self.examples, inputs=inputs.astype(np.float16))


def _observed(
    cell: TrainingCell,
    observer: _Observer,
    reference_ah: float,
    jitter: bool,
    rng: np.random.Generator,
) -> tuple[History, CurveSensor]:
    """The cell's capacities as one observer has them, and that observer's sensor for curves."""
    history = cell.history
    if not observer.has_device_curves:
        return history, LABORATORY if jitter else CurveSensor()
    if observer.has_device_capacities:
        view = random_view(rng, 0)
        if rng.random() < _COUNTING_FRACTION:
            noise, drift = (log_uniform(rng, *limits)[0] for limits in (_COUNT_NOISE, _COUNT_DRIFT))
            view = View(noise=noise, drift=drift)
        history = view.read(history, cell.life or history.ages[-1], reference_ah, rng)
    return history, random_device(rng, observer.has_window)


def _windows(wear: Array, ends: Array, eol_ah: Array, rng: np.random.Generator) -> Window:
    """Windows of rows that close at any point before `ends`."""
    count = len(ends)
    last = np.searchsorted(wear, ends * rng.beta(1.2, 1.0, count), side="right") - 1
    last = np.clip(last, min(MEDIAN_CYCLES - 1, len(wear) // 4), len(wear) - 1)
    kind = rng.random(count)
    is_new, is_bench = kind < _FROM_NEW_FRACTION, kind > 1 - _BENCH_FRACTION
    late = np.searchsorted(wear, wear[last] - log_uniform(rng, *_LATE_WINDOW_LIVES, count))
    bench = np.maximum(last + 1 - rng.integers(*_BENCH_ROWS, count), 0)
    first = np.select([is_new, is_bench], [0, bench], late)
    dated = is_new | (rng.random(count) < np.where(is_bench, 0.5, 1) * _LATE_DATED_FRACTION)
    return Window(first, last, dated, eol_ah)


def _through_one_sensor(
    cell: TrainingCell,
    observer: _Observer,
    count: int,
    encoder: Encoder,
    usual: CurveRange,
    for_training: bool,
    rng: np.random.Generator,
) -> _Drawn | None:
    truth, reference_ah, edges_v = cell.history, encoder.reference_ah, np.asarray(usual.edges_v)
    seen, sensor = _observed(cell, observer, reference_ah, for_training, rng)
    true_curves = seen.curves[usual.direction]
    rows, bins = usual.readable(sensor.read(true_curves, rng, edges_v), reference_ah)
    eol_ah = drawn_thresholds(cell, count, 0.5 * for_training, rng)
    true_wear, parts = encoder.clock.wear(truth), encoder.clock.parts(seen)
    wear, lives = parts[0] + parts[1], truth.crossing(true_wear, eol_ah)
    censored = np.isnan(lives)
    lives[censored] = true_wear[-1]
    window = _windows(wear, np.minimum(lives, wear[-1]), eol_ah, rng)
    first = np.searchsorted(rows, window.first)
    last = np.searchsorted(rows, window.last, side="right") - 1
    kept = (first <= last) & (lives > wear[window.last])
    if not kept.any():
        return None
    window, first, last = Window(*(part[kept] for part in window)), first[kept], last[kept]
    encoded, wear_now = encoder.encode(seen, window, parts), wear[window.last]
    steps = CurveSteps.of(bins, wear[rows], 0 * first, first, last)
    true_bins = true_curves.bins_ah(rows, edges_v) / reference_ah
    conditions = true_curves.conditions(rows[last], reference_ah)
    conditions[rng.random(conditions.shape) < _FORGETTING * for_training] = np.nan
    examples = Examples(
        encoder.standardise(encoded.inputs),
        encoded.base,
        encoded.age,
        views_of(steps, encoded, wear[rows[first]], wear_now),
        encoded.has_channels,
        lives[kept] - wear_now,
        wear_now,
        censored[kept],
        np.full(len(first), cell.unit),
        np.tile(cell.held_out_by, (len(first), 1)),
    )
    return _Drawn(
        examples,
        steps,
        summaries(
            steps, conditions, seen.capacity_ah / reference_ah, wear, window, encoded, reference_ah
        ),
        CurveSteps.of(true_bins, wear[rows], 0 * first, first, last).charge,
    )


def draw_curve_examples(
    cells: Sequence[TrainingCell],
    encoder: Encoder,
    usual: CurveRange,
    count: int,
    for_training: bool,
    rng: np.random.Generator,
    observers: Sequence[_Observer] = _OBSERVERS,
) -> CurveExamples:
    """About `count` examples. Only those for training have other thresholds than the model's."""
    per_sensor = _PER_SENSOR if for_training else _PER_CALIBRATION_SENSOR
    sensors = max(round(count / len(cells) / per_sensor), len(observers))
    drawn = (
        _through_one_sensor(cell, observer, per_sensor, encoder, usual, for_training, rng)
        for cell in cells
        for observer in islice(cycle(observers), sensors)
    )
    examples, steps, summary, clean = zip(*filter(None, drawn), strict=True)
    joined = Examples.joined(examples)
    kept = joined.view != NO_VIEW
    return CurveExamples(
        joined[kept],
        CurveSteps(*(np.concatenate(part)[kept] for part in zip(*steps, strict=True))),
        np.concatenate(summary)[kept],
        np.concatenate(clean)[kept],
    )
