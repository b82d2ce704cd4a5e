"""`evaluate`: forecasts at 10, 20 … 90% of each finished life, by the model and by baselines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.evaluation.curve_fits import CURVE_FITS
from edge_rul.evaluation.scores import MODEL, Forecast, score
from edge_rul.evaluation.trees import TreeBaseline
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.forecaster import Forecaster
from edge_rul.health.cells import read_cells
from edge_rul.health.records import PackOptions
from edge_rul.history import MEDIAN_CYCLES, History, running_median
from edge_rul.models.predict import ModelLike, cells_for, prepare

MIN_LIFE_CYCLES = 50
TREES = "extra trees"


@dataclass(frozen=True)
class Moment:
    """A cell's history, cut at `share` of its life."""

    known: History
    share: float
    true_cycles: float

    def forecast(self, method: str, life_cycles: float, *more: Any) -> Forecast:
        return Forecast(method, self.known.cell, self.share, self.true_cycles, life_cycles, *more)


@dataclass(frozen=True)
class Evaluation:
    """`scores` has a row per method; `notes` says what a reader must know about them."""

    scores: list[dict[str, Any]]
    forecasts: list[Forecast]
    notes: list[str]
    histories: list[History]
    eol_ah: float
    forecaster: Forecaster
    rated_ah: float | None = None


def moments(histories: Sequence[History], eol_ah: float) -> list[Moment]:
    found = []
    for history in (h.measured() for h in histories):
        if (life := history.life_cycles(eol_ah) or 0) >= MIN_LIFE_CYCLES:
            for tenth in range(1, 10):
                rows = np.searchsorted(history.age_cycles, life * tenth / 10 + 0.5, side="right")
                found.append(Moment(history[: max(int(rows), MEDIAN_CYCLES)], tenth / 10, life))
    return found


def model_forecasts(
    forecaster: Forecaster,
    cuts: Sequence[Moment],
    rated_ah: float | None = None,
    method: str = MODEL,
) -> Iterator[Forecast]:
    """Flagged forecasts count like any other. One without a number counts as no life left."""
    for cut in cuts:
        estimate = forecaster.estimate(cut.known, rated_ah)
        ruls = estimate.rul_cycles, estimate.rul_low_cycles, estimate.rul_high_cycles
        life, low, high = (estimate.age_cycles + (rul or 0) for rul in ruls)
        yield cut.forecast(method, life, low, high, estimate.status.value)


def fit_forecasts(
    cuts: Sequence[Moment], eol_ah: float, median_cycles: float
) -> Iterator[Forecast]:
    yield from (cut.forecast("fleet median", median_cycles) for cut in cuts)
    for method, life_of in CURVE_FITS.items():
        for cut in cuts:
            yield cut.forecast(
                method, life_of(cut.known.age_cycles, running_median(cut.known.capacity_ah), eol_ah)
            )


def tree_forecasts(
    training: Sequence[History],
    cuts: Sequence[Moment],
    eol_ah: float,
    channels: Sequence[str],
    method: str = TREES,
) -> Iterator[Forecast]:
    lives = TreeBaseline(training, eol_ah, channels).lives([cut.known for cut in cuts])
    return (cut.forecast(method, float(life)) for cut, life in zip(cuts, lives, strict=True))


def _cross_validated_trees(
    histories: Sequence[History], cuts: Sequence[Moment], eol_ah: float, channels: Sequence[str]
) -> Iterator[Forecast]:
    names = list(dict.fromkeys(cut.known.cell for cut in cuts))
    for fold in range(min(5, len(names)) if len(names) > 1 else 0):
        tested = set(names[fold::5])
        training = [history for history in histories if history.cell not in tested]
        yield from tree_forecasts(
            training, [c for c in cuts if c.known.cell in tested], eol_ah, channels
        )


def evaluate(
    model: ModelLike,
    data: Paths,
    *,
    baseline_data: Paths | None = None,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
) -> Evaluation:
    """Scores a model or bundle, and the baselines, on cells that reached end of life.

    Args:
        baseline_data: The model's training data, for the trees to learn from too. Without it
            they are cross-validated on `data`.
    """
    pack = pack or PackOptions()
    forecaster, _, reference_ah = prepare(model, pack)
    description = forecaster.description
    if description.eol_range and pack.rated_ah is None:
        raise EdgeRulError("To judge the starter, give the cells' --rated-ah.")
    eol_ah = description.eol_ah * reference_ah / description.reference_ah
    histories = [cell.history for cell in cells_for(forecaster, data, options, pack)]
    if not (cuts := moments(histories, eol_ah)):
        raise EdgeRulError(
            f"No cell reaches the end of life of {eol_ah:.4g} Ah after {MIN_LIFE_CYCLES} cycles or "
            "more, so there is no truth to compare with. For running cells, use `predict`."
        )
    forecasts = list(model_forecasts(forecaster, cuts, pack.rated_ah))
    forecasts += fit_forecasts(cuts, eol_ah, description.inputs.typical_life_cycles)
    scored = {cut.known.cell for cut in cuts}
    notes = ["The model was trained on simulated cells."] * description.simulated
    if skipped := len(histories) - len(scored):
        notes.append(
            f"{skipped} cells are not scored: censored, or spent in under {MIN_LIFE_CYCLES} cycles."
        )
    if seen := scored & set(description.training_cells):
        notes.append(f"The model trained on {len(seen)} of these cells, so its figures flatter it.")
    try:
        if baseline_data:
            others = [c.history for c in read_cells(baseline_data, options) if c.name not in scored]
            if not any(history.life_cycles(eol_ah) for history in others):
                raise EdgeRulError("--baseline-data has no other cell that reaches end of life.")
            forecasts += tree_forecasts(others, cuts, eol_ah, description.inputs.channels)
        else:
            forecasts += _cross_validated_trees(
                histories, cuts, eol_ah, description.inputs.channels
            )
            notes.append(
                "The trees learned from these cells, by cross-validation; see --baseline-data."
            )
    except EdgeRulError as error:
        if baseline_data:
            raise
        notes.append(f"No trees: {error}")
    histories = [history for history in histories if history.cell in scored]
    return Evaluation(
        score(forecasts), forecasts, notes, histories, eol_ah, forecaster, pack.rated_ah
    )
