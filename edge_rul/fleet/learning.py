"""`train` and `evaluate`, on monitors' states as well as on files."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.evaluation.evaluate import Evaluation, NoTruthError, evaluate_cells
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.fleet.cells import StateCell, read_state_cells
from edge_rul.fleet.drift import Drift, check_drift
from edge_rul.fleet.states import find_states
from edge_rul.health.cells import Cell
from edge_rul.health.records import PackOptions
from edge_rul.models.loading import AnyDescription, load
from edge_rul.models.predict import ModelLike, cells_for, life_estimator
from edge_rul.models.store import MODEL_FORMAT
from edge_rul.progress import Progress
from edge_rul.training import train as from_files
from edge_rul.training.settings import TrainSettings


@dataclass(frozen=True)
class FleetEvaluation(Evaluation):
    """Of packs in service. `scores` is empty while none of them has worn out."""

    drift: Drift | None = None


def _settings_for(states: list[StateCell], settings: TrainSettings) -> TrainSettings:
    """What is not given is the parent's, so that its networks still hold, or else the fleet's."""
    if settings.eol_ah is not None:
        return settings
    size_ah, eol = float(np.median([own.rating_ah for own in states])), settings.eol
    if settings.parent is not None:
        parent = life_estimator(load(settings.parent)).description
        size_ah, eol = parent.reference_ah, eol or parent.eol_ah / parent.reference_ah
        if getattr(parent, "is_soh", False) and not settings.rated_ah:
            return replace(settings, eol=eol)
    return replace(settings, rated_ah=settings.rated_ah or size_ah, eol=eol)


def train(
    data: Paths,
    out: str | os.PathLike[str],
    settings: TrainSettings,
    *,
    options: ReadOptions | None = None,
    progress: Progress | None = None,
    scheduler: str | None = None,
) -> AnyDescription:
    """Trains and calibrates a model and writes it to `out`. The same seed gives the same model.

    Args:
        data: Files, and folders of files or of monitors' states.
        progress: Called with the steps done and their total.
        scheduler: The address of a Dask scheduler, whose workers read the states.
    """
    folders, files = find_states(data)
    cells: list[Cell] = []
    if folders:
        MODEL_FORMAT.check_target(Path(out))
        states = read_state_cells(folders, scheduler=scheduler, default_ah=settings.rated_ah)
        settings = _settings_for(states, settings)
        cells = [
            own.at_size(settings.rated_ah or (settings.eol_ah and own.rating_ah)) for own in states
        ]
    elif scheduler:
        raise EdgeRulError("--scheduler reads monitors' states, and these are files. Drop it.")
    return from_files.train(files, out, settings, options=options, progress=progress, cells=cells)


def evaluate(
    model: ModelLike,
    data: Paths,
    *,
    baseline_data: Paths | None = None,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
) -> Evaluation:
    """Scores a model or bundle, and the baselines, on cells that reached end of life.

    For packs in service it gives a `FleetEvaluation`, which says whether the model still holds.

    Args:
        data: Files, and folders of files or of monitors' states.
        baseline_data: The model's training data, for the trees to learn from too. Without it
            they are cross-validated on `data`.
    """
    pack, model, (folders, files) = pack or PackOptions(), life_estimator(model), find_states(data)
    facts = model.description
    cells = list(cells_for(model, files, options, pack)) if files or not folders else []
    if folders:
        size_ah = pack.rated_ah or (None if model.reads_soh else facts.reference_ah)
        cells += [own.at_size(size_ah) for own in read_state_cells(folders, pack)]
    drift = check_drift(model, cells)
    try:
        found = evaluate_cells(model, cells, baseline_data, options, pack)
    except NoTruthError:
        if drift is None:
            raise
        note = "No pack has reached its end of life, so no life is scored."
        found = Evaluation([], [], [note], [], facts.eol_ah, model, pack.rated_ah)
    if drift is None:
        return found
    return FleetEvaluation(**{**vars(found), "notes": [*drift.lines(), *found.notes]}, drift=drift)
