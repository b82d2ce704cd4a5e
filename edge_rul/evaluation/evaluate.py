"""`evaluate`: a model beside the baselines, on whole histories and in each device view."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.evaluation.curve_baselines import by_curve_baselines
from edge_rul.evaluation.scores import Forecast, score
from edge_rul.evaluation.trial import LESSONS, MIN_LIFE_CYCLES, Moment, Trial
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.law import POPULATION
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.health.cells import Cell, read_cells
from edge_rul.health.records import PackOptions
from edge_rul.history import History, Start
from edge_rul.models.predict import ModelLike, cells_for, life_estimator
from edge_rul.training.cohort import kin
from edge_rul.training.law_check import are_batches, conditions, gentlest_first
from edge_rul.training.views import FULL, REPORTED

_FOLDS = 5


class NoTruthError(EdgeRulError):
    """No cell has a life to compare a forecast with."""


@dataclass(frozen=True)
class Evaluation:
    """`scores` has a row per method; `notes` says what a reader must know about them.

    Attributes:
        views: The same rows for each other view, as a device would have seen the cells.
        conditions: The same rows for the gentlest condition, and for each batch.
    """

    scores: list[dict[str, Any]]
    forecasts: list[Forecast]
    notes: list[str]
    histories: list[History]
    eol_ah: float
    forecaster: LifeEstimator
    rated_ah: float | None = None
    views: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    conditions: dict[str, list[dict[str, Any]]] = field(default_factory=dict)


def _learned_baselines(
    trial: Trial, training: Sequence[History], moments: Sequence[Moment], channels: Sequence[str]
) -> Iterator[Forecast]:
    yield from trial.by_trees(training, moments, channels)
    if any(moment.seen.curves for moment in moments):
        yield from by_curve_baselines(trial.moments(training, LESSONS), moments, trial.eol_ah)


def _cross_validated(
    trial: Trial, histories: Sequence[History], moments: Sequence[Moment], channels: Sequence[str]
) -> Iterator[Forecast]:
    families = dict(zip((h.cell for h in histories), kin(histories, trial.eol_ah), strict=True))
    names = list(dict.fromkeys(families[moment.seen.cell] for moment in moments))
    for fold in range(min(_FOLDS, len(names)) if len(names) > 1 else 0):
        tested = set(names[fold::_FOLDS])
        training = [history for history in histories if families[history.cell] not in tested]
        own = [moment for moment in moments if families[moment.seen.cell] in tested]
        yield from _learned_baselines(trial, training, own, channels)


def _by_condition(
    model: LifeEstimator, histories: Sequence[History], eol_ah: float, forecasts: Sequence[Forecast]
) -> dict[str, list[dict[str, Any]]]:
    """Takes cells that got to their end."""
    of_cell = dict(zip((h.cell for h in histories), conditions(histories), strict=True))
    ordered = gentlest_first(model.law or POPULATION, histories, eol_ah)
    labels = {f"gentlest: {ordered[0]}": ordered[0]} if len(ordered) > 1 else {}
    if are_batches(histories):
        labels.update({f"batch {name}": name for name in sorted(ordered)})
    return {
        label: score([forecast for forecast in forecasts if of_cell[forecast.cell] == name])
        for label, name in labels.items()
    }


def _from_new(model: LifeEstimator, history: History, rated_ah: float | None) -> History:
    """An ageing test starts with a new cell, whatever its first capacity."""
    history = model.in_own_units(history, rated_ah).measured()
    return replace(history, start=Start()) if history.start.source == "unstated" else history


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
    pack, model = pack or PackOptions(), life_estimator(model)
    cells = cells_for(model, data, options, pack)
    return evaluate_cells(model, cells, baseline_data, options, pack)


def evaluate_cells(
    model: LifeEstimator,
    cells: Iterable[Cell],
    baseline_data: Paths | None,
    options: ReadOptions | None,
    pack: PackOptions,
) -> Evaluation:
    description, rated_ah = model.description, pack.rated_ah
    histories = [_from_new(model, cell.history, rated_ah) for cell in cells]
    in_soh = all(history.is_soh for history in histories)
    if description.eol_range and not (rated_ah or in_soh):
        raise EdgeRulError("To judge the starter, give the cells' --rated-ah.")
    reference_ah = 1.0 if in_soh else rated_ah or description.reference_ah
    eol_ah = description.eol_ah * reference_ah / description.reference_ah
    finished = [history for history in histories if history.life(eol_ah)]
    if not Trial(eol_ah, reference_ah, 1.0).moments(finished):
        raise NoTruthError(
            f"No cell reaches the end of life of {eol_ah:.4g} Ah after {MIN_LIFE_CYCLES} cycles or "
            "more, so there is no truth to compare with. For running cells, use `predict`."
        )
    notes = ["The model was trained on simulated cells."] * description.simulated
    typical = description.inputs.typical_life_cycles
    if description.eol_range or not (typical and finished[0].is_cycled):
        typical = float(np.median([history.life(eol_ah) or 0 for history in finished]))
        notes.append("The baselines know these cells' median life, and the model does not.")
    new_ah = float(np.median([first_capacity_ah(history) for history in finished]))
    others = []
    if baseline_data:
        others = [_from_new(model, c.history, rated_ah) for c in read_cells(baseline_data, options)]
        others = [other for other in others if other.cell not in {h.cell for h in finished}]
        if not any(history.life(eol_ah) for history in others):
            raise EdgeRulError("--baseline-data has no other cell that reaches end of life.")
    by_view: dict[str, list[Forecast]] = {}
    tree_note = "The trees learned from these cells, by cross-validation; see --baseline-data."
    for view in REPORTED:
        trial, channels = Trial(eol_ah, new_ah, typical, view), description.inputs.channels
        moments = trial.moments(finished)
        by_view[view] = [*trial.by_model(model, moments, rated_ah), *trial.by_fits(moments)]
        try:
            if others and moments:
                by_view[view] += _learned_baselines(trial, others, moments, channels)
            else:
                by_view[view] += _cross_validated(trial, finished, moments, channels)
        except EdgeRulError as error:
            tree_note = f"No trees: {error}"
    forecasts = by_view.pop(FULL)
    scored = {forecast.cell for forecast in forecasts}
    if skipped := len(histories) - len(scored):
        notes.append(
            f"{skipped} cells are not scored: censored, worn out in under {MIN_LIFE_CYCLES} "
            "cycles, or by their second check-up."
        )
    if seen := scored & set(description.training_cells):
        notes.append(f"The model trained on {len(seen)} of these cells, so its figures flatter it.")
    notes += [tree_note] * (not others or tree_note.startswith("No"))
    views = {view: score(own) for view, own in by_view.items() if own}
    histories = [history for history in histories if history.cell in scored]
    parts = _by_condition(model, histories, eol_ah, forecasts)
    return Evaluation(
        score(forecasts), forecasts, notes, histories, eol_ah, model, rated_ah, views, parts
    )
