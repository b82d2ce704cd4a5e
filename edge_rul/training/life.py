"""Cells and settings to a life model."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.forecast.description import Description
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.health.cells import Cell
from edge_rul.health.fade_modes import with_fade_channels
from edge_rul.health.measurements.ocv import measured_curve
from edge_rul.health.measurements.partial_charge import (
    ChargeCurve,
    PartialChargeModel,
    table_charges,
)
from edge_rul.history import SIMULATED_PREFIX, VMD_CHANNELS
from edge_rul.models.architectures import DEFAULT, DEPLOYED, architecture
from edge_rul.models.loading import STARTER
from edge_rul.models.store import Model
from edge_rul.progress import Progress
from edge_rul.training.augment import augmented
from edge_rul.training.borrowing import Base, with_base
from edge_rul.training.cohort import (
    MIN_CELLS,
    choose_channels,
    choose_curves,
    usable_histories,
    with_folds,
)
from edge_rul.training.curve_fit import with_curves, with_curves_of
from edge_rul.training.examples import Sampling
from edge_rul.training.fit import Recipe, fit, planned_steps
from edge_rul.training.scales import fit_encoder
from edge_rul.training.settings import CURVES, MASKED, TrainSettings
from edge_rul.training.transfer import inherited_channels, inherited_scaling, load_parent

_log = logging.getLogger(__name__)

MEMBERS = 5
FEW_CELLS = 16
_MIN_BORROWING_CELLS = 2


def _recipe(settings: TrainSettings, finished: int) -> Recipe:
    """A network soon knows a few cells by heart, so it gets fewer steps and more noise."""
    recipe = Recipe(
        settings.model or DEFAULT,
        settings.seed,
        settings.steps,
        settings.coverage,
        masked=settings.augment == MASKED,
    )
    if finished > FEW_CELLS:
        return replace(recipe, fits_closely=True)
    return replace(
        recipe,
        steps=math.ceil(settings.steps * max(finished, 4) / 24),
        sampling=Sampling(stretch=0.3 / math.sqrt(finished)),
        noise=0.4 / math.sqrt(finished),
        least_error=0.4 / finished,
    )


def charges_with_capacity(cell: Cell, reference_ah: float) -> list[tuple[ChargeCurve, float]]:
    if cell.records:
        full = (record for record in cell.records if record.complete)
        return [(r.curve, r.capacity_ah) for r in full if r.curve and r.capacity_ah]
    if cell.history.is_soh:
        return []
    known = cell.history.measured()
    return [(curve, known.capacity_ah[row]) for row, curve in table_charges(known, reference_ah)]


def train_life(
    cells: Sequence[Cell],
    settings: TrainSettings,
    progress: Progress,
    channels: Sequence[str] | None = None,
    base: Base | None = None,
) -> Model:
    """`channels` takes the place of the settings', and `base` that of the starter's."""
    eol_ah, wanted = settings.threshold_ah, settings.channels if channels is None else channels
    requires_curves = CURVES in (wanted or ())
    reads_curves = architecture(settings.model or DEFAULT).curve_encoder is not None
    if requires_curves and not reads_curves:
        raise EdgeRulError(
            f"--channel curves: {settings.model} reads none. Use {' or '.join(DEPLOYED)}."
        )
    reads_curves &= wanted is None or requires_curves
    wanted = None if wanted is None else [name for name in wanted if name != CURVES]
    may_borrow = settings.start_from == STARTER or (
        settings.start_from is None and (settings.model or DEFAULT) in DEPLOYED
    )
    measured = [cell.history.measured() for cell in cells]
    histories = usable_histories(
        measured, eol_ah, _MIN_BORROWING_CELLS if may_borrow else MIN_CELLS
    )
    finished = sum(history.life(eol_ah) is not None for history in histories)
    recipe, parent = _recipe(settings, finished), None
    if settings.parent is not None:
        parent = load_parent(settings.parent, histories)
        wanted = parent.description["inputs"]["channels"]
        recipe = replace(recipe, parent=parent, scaling=inherited_scaling(parent))
    if may_borrow and (finished <= FEW_CELLS or settings.start_from == STARTER):
        base = base or Base.read()
        recipe = replace(recipe, scaling=base.scaling)
    else:
        base = None
    if set(wanted or ()) & set(VMD_CHANNELS):
        histories = [with_fade_channels(history) for history in histories]
    chosen = inherited_channels(parent, histories) if parent else choose_channels(histories, wanted)
    reference_ah = settings.rated_ah or float(np.median([first_capacity_ah(h) for h in histories]))
    training = with_folds(histories, eol_ah, parent.description["members"] if parent else MEMBERS)
    encoder = fit_encoder(training, chosen, reference_ah)
    curves = choose_curves(training, reference_ah, requires_curves) if reads_curves else None
    if settings.augment and settings.augment != MASKED:
        training += augmented(training, settings.augment, settings.seed, settings.steps)
    done, total = count(1), planned_steps(recipe, bool(chosen)) + recipe.steps * bool(curves)
    model = fit(training, encoder, recipe, eol_ah, lambda *_: progress(next(done), total))
    model.description["validation"]["recipe"] = "fine-tuned" if parent else "from your cells alone"
    curved = curves and with_curves(model, *curves, recipe, lambda: progress(next(done), total))
    if base:
        model = with_base(model, base, settings.coverage)
    if curved:
        model = with_curves_of(model, curved)
    charges = [charges_with_capacity(cell, reference_ah) for cell in cells]
    curve = measured_curve([cycle for cell in cells for cycle in cell.early_full_cycles()])
    description = replace(
        Description.from_json(model.description),
        partial_charge=PartialChargeModel.fit(charges, reference_ah),
        simulated=any(h.cell.startswith(SIMULATED_PREFIX) for h in histories),
        ocv=curve.to_json() if curve else None,
        is_soh=histories[0].is_soh,
    )
    if (interval := description.calibration[-1]).coverage < settings.coverage:
        backers = (
            "public campaigns calibrate the interval"
            if base
            else "cells or groups reach end of life"
        )
        _log.warning(
            "Only %d %s. They back %.0f%% coverage, not %.0f%%.",
            *(interval.units, backers, 100 * interval.coverage, 100 * settings.coverage),
        )
    return replace(model, description=description.to_json())
