"""Cells as training examples: a moment in a life, a threshold, and the life that followed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.encoding import Encoder, smoothed
from edge_rul.forecast.training_range import start_ah
from edge_rul.history import MEDIAN_CYCLES, History, running_median

_CALIBRATION_SHARES = np.array([0.02, *np.arange(0.05, 0.96, 0.05)])


@dataclass(frozen=True)
class TrainingCell:
    """A measured history, with the members that must not train on it.

    `unit` numbers what counts as independent in calibration; None marks an augmented copy.
    """

    history: History
    eol_ah: float
    held_out_by: Array
    unit: int | None

    @property
    def life_cycles(self) -> float | None:
        return self.history.life_cycles(self.eol_ah)

    def until_eol(self, channels: Sequence[str]) -> tuple[Array, Array]:
        ages = self.history.age_cycles
        rows = max(int(np.searchsorted(ages, self.life_cycles or np.inf)) + 1, MEDIAN_CYCLES)
        return ages[:rows], smoothed(self.history[:rows], channels)


@dataclass(frozen=True)
class Sampling:
    """How far examples stray from the cells as they are."""

    count: int = 30_000
    other_thresholds: float = 0.5  # the share of examples with a random threshold
    stretch: float = 0.03  # standard deviation of log time
    level: float = 0.0  # standard deviation of log capacity


def scaled_encoder(cells: Sequence[TrainingCell], channels: Sequence[str]) -> Encoder:
    """An encoder with each series' scale, in which every cell weighs the same."""
    lives = [cell.until_eol(channels)[1] for cell in cells]
    pooled = np.hstack([s[:, np.linspace(0, s.shape[1] - 1, 50).astype(int)] for s in lives])
    low, centre, high = np.nanpercentile(pooled, [10, 50, 90], axis=1)
    spread = np.maximum((high - low) / 2.5, 0.002 * np.abs(centre) + 1e-9)
    finished = [life for cell in cells if (life := cell.life_cycles)]
    typical = float(np.median(finished))
    youngest = min(0.05 * typical, 0.2 * float(np.quantile(finished, 0.05)))
    return Encoder(list(channels), centre.tolist(), spread.tolist(), typical, youngest)


def _rows_at(ages: Array, wanted: Array) -> Array:
    rows: Array = np.clip(np.searchsorted(ages, wanted), MEDIAN_CYCLES - 1, len(ages) - 1)
    return rows


def draw_examples(
    cells: Sequence[TrainingCell], encoder: Encoder, sampling: Sampling, rng: np.random.Generator
) -> dict[str, Array]:
    """Raw `inputs`, `ratio` = log(life / age), whether it is `censored`, and `held_out_by`."""
    parts = []
    for cell in cells:
        count = max(sampling.count // len(cells), 20)
        ages, series = cell.history.age_cycles, smoothed(cell.history, encoder.channels)
        lowest_ah = np.minimum.accumulate(running_median(cell.history.capacity_ah, centred=True))
        # Every threshold that a cell crossed gives a life of its own, even in a censored cell.
        shifts = rng.uniform(-0.15, 0.7, count) * (rng.random(count) < sampling.other_thresholds)
        eol_ah = cell.eol_ah + (start_ah(series[0]) - cell.eol_ah) * shifts
        ends = np.searchsorted(-lowest_ah, -eol_ah)
        lives = ages[np.minimum(ends, len(ages) - 1)]
        rows = _rows_at(ages, lives * rng.beta(1.3, 1.1, count))
        stretches = np.exp(rng.normal(0, sampling.stretch, count))
        for batch in np.array_split(np.arange(count), 8 if sampling.level else 1):
            level = np.exp(rng.normal(0, sampling.level))
            raw = encoder.raw_inputs(
                ages, series * level, rows[batch], eol_ah[batch] * level, stretches[batch]
            )
            ratio = np.maximum(np.log(lives / encoder.anchor(ages[rows])), 0)[batch]
            parts.append(
                (raw, ratio, ends[batch] == len(ages), np.tile(cell.held_out_by, (len(batch), 1)))
            )
    names = ("inputs", "ratio", "censored", "held_out_by")
    return dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))


def calibration_examples(cells: Sequence[TrainingCell], encoder: Encoder) -> dict[str, Array]:
    """Forecasts spread over each real, finished life, with the `unit` that each belongs to."""
    parts = []
    for cell in cells:
        if cell.unit is not None and (life := cell.life_cycles):
            ages, series = cell.history.age_cycles, smoothed(cell.history, encoder.channels)
            rows = _rows_at(ages, life * _CALIBRATION_SHARES)
            inputs = encoder.standardise(
                encoder.raw_inputs(ages, series, rows, np.array(cell.eol_ah))
            )
            ratio = np.maximum(np.log(life / encoder.anchor(ages[rows])), 0)
            held_out_by = np.tile(cell.held_out_by, (len(rows), 1))
            parts.append(
                (inputs.astype(np.float16), ratio, np.full(len(rows), cell.unit), held_out_by)
            )
    names = ("inputs", "ratio", "unit", "held_out_by")
    return dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
