"""Cells and settings to a life model."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_rul.forecast.description import Description
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.health.cells import Cell
from edge_rul.health.fade_modes import with_fade_channels
from edge_rul.health.ocv import measured_curve
from edge_rul.health.partial_charge import PartialChargeModel
from edge_rul.history import SIMULATED_PREFIX, VMD_CHANNELS
from edge_rul.models.architectures import DEFAULT
from edge_rul.models.store import Model
from edge_rul.progress import Progress
from edge_rul.training.augment import augmented
from edge_rul.training.cohort import choose_channels, usable_histories, with_folds
from edge_rul.training.fit import Recipe, fit
from edge_rul.training.scales import fit_encoder
from edge_rul.training.settings import TrainSettings
from edge_rul.training.transfer import inherited_channels, load_parent

_log = logging.getLogger(__name__)

MEMBERS = 5


def train_life(
    cells: Sequence[Cell],
    settings: TrainSettings,
    progress: Progress,
    channels: Sequence[str] | None = None,
) -> Model:
    """`channels` takes the place of the settings'."""
    eol_ah, wanted = settings.threshold_ah, settings.channels if channels is None else channels
    histories = usable_histories([cell.history.measured() for cell in cells], eol_ah)
    if parent := load_parent(settings, histories):
        wanted = parent.description["inputs"]["channels"]
    if set(wanted or ()) & set(VMD_CHANNELS):
        histories = [with_fade_channels(history) for history in histories]
    chosen = inherited_channels(parent, histories) if parent else choose_channels(histories, wanted)
    reference_ah = settings.rated_ah or float(np.median([first_capacity_ah(h) for h in histories]))
    training = with_folds(histories, eol_ah, parent.description["members"] if parent else MEMBERS)
    encoder = fit_encoder(training, chosen, reference_ah)
    if settings.augment:
        training += augmented(training, settings.augment, settings.seed, settings.steps)
    recipe = Recipe(
        settings.model or DEFAULT, settings.seed, settings.steps, settings.coverage, parent=parent
    )
    model = fit(training, encoder, recipe, eol_ah, progress)
    curves = [
        [(r.curve, r.capacity_ah) for r in cell.records if r.complete and r.curve and r.capacity_ah]
        for cell in cells
    ]
    curve = measured_curve([cycle for cell in cells for cycle in cell.early_full_cycles()])
    description = replace(
        Description.from_json(model.description),
        partial_charge=PartialChargeModel.fit(curves, reference_ah),
        simulated=any(h.cell.startswith(SIMULATED_PREFIX) for h in histories),
        ocv=curve.to_json() if curve else None,
        is_soh=histories[0].is_soh,
    )
    if (interval := description.calibration[-1]).coverage < settings.coverage:
        _log.warning(
            "Only %d cells or groups reach end of life. They back %.0f%% coverage, not %.0f%%.",
            *(interval.units, 100 * interval.coverage, 100 * settings.coverage),
        )
    return replace(model, description=description.to_json())
