"""`train`: from users' cells and settings to a model on disk."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge_rul.errors import EdgeRulError, require
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.description import Description
from edge_rul.forecast.training_range import start_ah
from edge_rul.health.cells import Cell, read_cells
from edge_rul.health.fade_modes import with_fade_channels
from edge_rul.health.partial_charge import PartialChargeModel
from edge_rul.history import SIMULATED_PREFIX, VMD_CHANNELS, History
from edge_rul.models.loading import AnyDescription, locate, parse_description
from edge_rul.models.store import ARCHITECTURES, MODEL_FORMAT, SOH_ARCHITECTURE, Model, load_model
from edge_rul.papers.sae_vmd_rvm.fusion import Fusion
from edge_rul.papers.sae_vmd_rvm.indicator import INDICATOR_CHANNELS, parameters_of, with_indicator
from edge_rul.papers.selection import grey_relational_grades
from edge_rul.progress import Progress
from edge_rul.training.cohort import choose_channels, usable_histories, with_folds
from edge_rul.training.settings import TrainSettings

_log = logging.getLogger(__name__)

_MEMBERS = 5


def _parent(settings: TrainSettings, cells: Sequence[Cell]) -> Model | None:
    if settings.start_from is None:
        return None
    if not MODEL_FORMAT.holds(path := locate(settings.start_from, "model")):
        raise EdgeRulError(f"--from {path} is a bundle. Give the model that it was exported from.")
    parent = load_model(path)
    architecture = parent.description["architecture"]
    if architecture not in ARCHITECTURES[:3]:
        raise EdgeRulError(f"--from {path}: {architecture} cannot be fine-tuned. Train it anew.")
    if settings.model not in (None, architecture) or settings.channels is not None:
        raise EdgeRulError(
            "--from keeps that model's architecture and channels. Drop --model and --channel."
        )
    if seen := [c.name for c in cells if c.name in parent.description["training_cells"]]:
        _log.warning(
            "%s was trained on a cell named %r. If it is the same cell, the interval is "
            "too narrow.",
            path,
            seen[0],
        )
    return parent


def _fused(cells: Sequence[Cell], settings: TrainSettings) -> Fusion:
    from edge_rul.models.descent import seeded
    from edge_rul.papers.sae_vmd_rvm.autoencoder import fit_fusion

    parameters = np.concatenate([parameters_of(cell) for cell in cells])
    with seeded(settings.seed):
        return fit_fusion(parameters, settings.steps // 2)


def _best_related(histories: list[History], channels: list[str]) -> list[str]:
    """`lstm-transformer` takes the three indicators that follow capacity best, and VMD's two."""
    if not (offered := [name for name in channels if name not in VMD_CHANNELS]):
        return list(VMD_CHANNELS)
    grades = sum(
        grey_relational_grades(h.capacity_ah, np.column_stack([h.channels[n] for n in offered]))
        for h in histories
    )
    return [*(offered[i] for i in sorted(np.argsort(grades)[-3:])), *VMD_CHANNELS]


def train_cells(
    cells: Sequence[Cell], settings: TrainSettings, progress: Progress | None = None
) -> Model:
    require("torch")
    from edge_rul.papers.masked_transfer.training import train_soh
    from edge_rul.training.augment import augmented
    from edge_rul.training.fit import Recipe, fit

    eol_ah, parent = settings.threshold_ah, _parent(settings, cells)
    architecture = (
        parent.description["architecture"] if parent else settings.model or ARCHITECTURES[0]
    )
    if architecture == SOH_ARCHITECTURE:
        return train_soh(cells, eol_ah, settings.rated_ah, settings.seed, settings.steps)
    histories = usable_histories([cell.history.measured() for cell in cells], eol_ah)
    wanted, augment, fusion = settings.channels, settings.augment, None
    if architecture == "sae-vmd-rvm":
        kept = [cell for cell in cells if any(cell.name == h.cell for h in histories)]
        fusion, wanted = _fused(kept, settings), INDICATOR_CHANNELS
        histories = [with_indicator(cell, fusion).history.measured() for cell in kept]
    inherited = parent.description["inputs"]["channels"] if parent else []
    if architecture == "lstm-transformer" or {*inherited, *(wanted or ())} & set(VMD_CHANNELS):
        histories = [with_fade_channels(history) for history in histories]
    channels = choose_channels(histories, wanted)
    if parent:
        channels = inherited if all(n in h.channels for n in inherited for h in histories) else []
    elif architecture == "lstm-transformer":
        channels, augment = (
            _best_related(histories, channels) if wanted is None else channels,
            augment or "app",
        )
    training = with_folds(histories, eol_ah, parent.description["members"] if parent else _MEMBERS)
    if augment:
        training += augmented(training, augment, settings.seed, settings.steps)
    reference_ah = settings.rated_ah or float(
        np.median([start_ah(h.capacity_ah) for h in histories])
    )
    recipe = Recipe(
        architecture, channels, settings.seed, settings.steps, settings.coverage, parent=parent
    )
    model = fit(training, recipe, eol_ah, reference_ah, progress)
    curves = [
        [(r.curve, r.capacity_ah) for r in cell.records if r.complete and r.curve and r.capacity_ah]
        for cell in cells
    ]
    description = replace(
        Description.from_json(model.description),
        partial_charge=PartialChargeModel.fit(curves, reference_ah),
        simulated=any(h.cell.startswith(SIMULATED_PREFIX) for h in histories),
        fusion=fusion,
    )
    if (interval := description.calibration[-1]).coverage < settings.coverage:
        _log.warning(
            "Only %d cells reach end of life. They back %.0f%% coverage, not %.0f%%.",
            *(interval.units, 100 * interval.coverage, 100 * settings.coverage),
        )
    return replace(model, description=description.to_json())


def train(
    data: Paths,
    out: str | os.PathLike[str],
    settings: TrainSettings,
    *,
    options: ReadOptions | None = None,
    progress: Progress | None = None,
) -> AnyDescription:
    """Trains and calibrates a model and writes it to `out`. The same seed gives the same model.

    Args:
        progress: Called with the steps done and their total.
    """
    MODEL_FORMAT.check_target(Path(out))
    model = train_cells(read_cells(data, options), settings, progress)
    model.save(out)
    return parse_description(model.description)
