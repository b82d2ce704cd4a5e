"""Cells and settings to a life model."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.forecast.description import LAW_ERRORS, Description
from edge_rul.forecast.law import POPULATION, AgeingLaw
from edge_rul.forecast.training_range import TrainingRange, first_capacity_ah
from edge_rul.health.cells import Cell
from edge_rul.health.fade_modes import with_fade_channels
from edge_rul.health.measurements.ocv import measured_curve
from edge_rul.health.measurements.partial_charge import (
    ChargeCurve,
    PartialChargeModel,
    table_charges,
)
from edge_rul.history import SIMULATED_PREFIX, VMD_CHANNELS, History
from edge_rul.models.architectures import DEFAULT, DEPLOYED, architecture
from edge_rul.models.loading import STARTER
from edge_rul.models.store import Model
from edge_rul.progress import Progress
from edge_rul.training.augment import augmented
from edge_rul.training.cohort import (
    MIN_CELLS,
    MIN_GROUPS,
    choose_channels,
    choose_curves,
    usable_histories,
    with_folds,
)
from edge_rul.training.curve_fit import with_curves
from edge_rul.training.examples import Sampling, TrainingCell
from edge_rul.training.fit import Recipe, fit, planned_steps
from edge_rul.training.inheriting import STARTER_WEIGHT, with_starter_networks, with_updated_law
from edge_rul.training.law_check import checked_law
from edge_rul.training.law_fit import fit_law, use_values
from edge_rul.training.profile import learn_profile
from edge_rul.training.scales import fit_clock, fit_encoder
from edge_rul.training.settings import ANEW, CURVES, MASKED, TrainSettings
from edge_rul.training.transfer import (
    inherited_channels,
    inherited_law,
    inherited_scaling,
    is_of_same_cells,
    load_parent,
)

_log = logging.getLogger(__name__)

MEMBERS = 5
FEW_CELLS = 16
_MIN_FINISHED = 2  # cells that got to their end, for networks of their own
_LAW_WORTH = 0.4  # in such cells, against networks that were trained on a few
_STEPS_PER_CHECK = 40  # a quick training also checks the law on fewer cells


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


def _fitted_law(
    histories: Sequence[History],
    reference_ah: float,
    settings: TrainSettings,
    prior: AgeingLaw | None,
) -> tuple[AgeingLaw, dict[str, Any]]:
    soh = [replace(h, channels={}, curves={}).scaled(1 / reference_ah) for h in histories]
    eol, tail = settings.threshold_ah / reference_ah, (1 - settings.coverage) / 2
    prior = replace(prior or POPULATION, coverage=settings.coverage, early_fraction=tail)
    return checked_law(fit_law(soh, eol, prior), soh, eol, settings.steps // _STEPS_PER_CHECK)


def _reach(description: Description, cells: Sequence[TrainingCell]) -> TrainingRange:
    """The training range, with the use and the lives of the cells that got to their end."""
    law, ended = description.law, [cell for cell in cells if cell.life and cell.unit is not None]
    assert law is not None
    lives: dict[str, list[float]] = {}
    for history in (cell.history for cell in ended):
        wear = description.inputs.clock.wear(history)
        clocks = {"wear": wear, "days": history.age_days, "cycles": history.age_cycles}
        for name, ages in clocks.items():
            if ages is not None and (life := float(history.crossing(ages, ended[0].eol_ah))) > 0:
                lives.setdefault(name, []).append(life)
    use, lives_seen = (
        {name: [min(values), max(values)] for name, values in own.items()}
        for own in (use_values([cell.until_eol() for cell in ended], law.duty or 1), lives)
    )
    groups = {cell.history.group for cell in ended if cell.history.group}
    batches = sorted(groups) if len(groups) < min(MIN_GROUPS, len(ended)) else []
    return replace(description.training_range, use=use, lives=lives_seen, batches=batches)


def _with_own_networks(
    histories: list[History],
    reference_ah: float,
    law: AgeingLaw,
    settings: TrainSettings,
    parent: Model | None,
    wanted: Sequence[str] | None,
    progress: Progress,
) -> Model:
    eol_ah, requires_curves = settings.threshold_ah, CURVES in (wanted or ())
    reads_curves = architecture(settings.model or DEFAULT).curve_encoder is not None
    reads_curves &= wanted is None or requires_curves
    wanted = None if wanted is None else [name for name in wanted if name != CURVES]
    finished = sum(history.life(eol_ah) is not None for history in histories)
    recipe = _recipe(settings, finished)
    if parent:
        wanted = parent.description["inputs"]["channels"]
        recipe = replace(recipe, parent=parent, scaling=inherited_scaling(parent))
    if set(wanted or ()) & set(VMD_CHANNELS):
        histories = [with_fade_channels(history) for history in histories]
    chosen = inherited_channels(parent, histories) if parent else choose_channels(histories, wanted)
    training = with_folds(histories, eol_ah, parent.description["members"] if parent else MEMBERS)
    encoder = fit_encoder(training, chosen, reference_ah, law)
    curves = choose_curves(training, reference_ah, requires_curves) if reads_curves else None
    if settings.augment and settings.augment != MASKED:
        training += augmented(training, settings.augment, settings.seed, settings.steps)
    done, total = count(1), planned_steps(recipe, bool(chosen)) + recipe.steps * bool(curves)
    model = fit(training, encoder, recipe, eol_ah, lambda *_: progress(next(done), total))
    if curves:
        model = with_curves(model, *curves, recipe, lambda: progress(next(done), total))
    description = Description.from_json(model.description)
    weight = 1.0
    if settings.start_from == STARTER or (finished <= FEW_CELLS and settings.start_from is None):
        weight = finished / (finished + _LAW_WORTH)
    description = replace(
        description, training_range=_reach(description, training), network_weight=weight
    )
    description.validation["recipe"] = "fine-tuned" if parent else "from your cells alone"
    if weight < 1:
        recipe_words = (
            f"{weight:.0%} from networks on your cells, {1 - weight:.0%} from their ageing law"
        )
        description.validation["recipe"] = recipe_words
    if (interval := description.calibration[-1]).coverage < settings.coverage:
        _log.warning(
            "Only %d cells or groups reach end of life. They back %.0f%% coverage, not %.0f%%.",
            *(interval.units, 100 * interval.coverage, 100 * settings.coverage),
        )
    return replace(model, description=description.to_json())


def _with_inherited_networks(
    histories: list[History],
    reference_ah: float,
    law: AgeingLaw,
    settings: TrainSettings,
    parent: Model | None,
) -> Model:
    """For cells of which too few got to their end to train a network."""
    eol_ah = settings.threshold_ah
    clock = fit_clock(histories, eol_ah, reference_ah, law)
    _log.info(
        "Under %d cells reach the end of life. The life rests on their ageing law, which is "
        "calibrated only on the fade that was seen, down to %.0f%%.",
        *(_MIN_FINISHED, 100 * (law.start - law.seen_loss)),
    )
    if parent and is_of_same_cells(parent, eol_ah, reference_ah):
        model = with_updated_law(parent, clock, histories)
        model.description["validation"]["recipe"] = "the parent's networks, with its law updated"
        return model
    if settings.model != DEFAULT or settings.channels:
        _log.warning(
            "No network is trained, so the model has the starter's: %s on capacity.", DEFAULT
        )
    weight = 0.0 if settings.start_from == ANEW else STARTER_WEIGHT
    model = with_starter_networks(clock, histories, eol_ah, reference_ah, weight)
    recipe = "your cells' ageing law" + (", beside the starter's networks" if weight else "")
    model.description["validation"]["recipe"] = recipe
    return model


def train_life(
    cells: Sequence[Cell],
    settings: TrainSettings,
    progress: Progress,
    channels: Sequence[str] | None = None,
) -> Model:
    """`channels` takes the place of the settings'."""
    settings = replace(settings, model=settings.model or DEFAULT)
    eol_ah, wanted = settings.threshold_ah, settings.channels if channels is None else channels
    if CURVES in (wanted or ()) and not architecture(settings.model or DEFAULT).curve_encoder:
        raise EdgeRulError(
            f"--channel curves: {settings.model} reads none. Use {' or '.join(DEPLOYED)}."
        )
    measured = [cell.history.measured() for cell in cells]
    histories = usable_histories(measured, eol_ah, 0 if settings.model in DEPLOYED else MIN_CELLS)
    parent = None if settings.parent is None else load_parent(settings.parent, histories)
    reference_ah = settings.rated_ah or float(np.median([first_capacity_ah(h) for h in histories]))
    prior = inherited_law(parent) if parent else None
    law, errors = _fitted_law(histories, reference_ah, settings, prior)
    if sum(history.life(eol_ah) is not None for history in histories) >= _MIN_FINISHED:
        model = _with_own_networks(histories, reference_ah, law, settings, parent, wanted, progress)
    else:
        model = _with_inherited_networks(histories, reference_ah, law, settings, parent)
    charges = [charges_with_capacity(cell, reference_ah) for cell in cells]
    learned = learn_profile(cells, reference_ah, settings.pack)
    profile = learned.to_json() if learned else None
    if parent and not learned and is_of_same_cells(parent, eol_ah, reference_ah):
        profile = parent.description.get("profile")
    early = [] if profile else [cycle for cell in cells for cycle in cell.early_full_cycles()]
    curve = measured_curve(early)
    description = Description.from_json(model.description)
    description = replace(
        description,
        partial_charge=PartialChargeModel.fit(charges, reference_ah),
        simulated=any(h.cell.startswith(SIMULATED_PREFIX) for h in histories),
        ocv=curve.to_json() if curve else None,
        profile=profile,
        is_soh=histories[0].is_soh,
        validation={**description.validation, LAW_ERRORS: errors},
    )
    return replace(model, description=description.to_json())
