"""`train`: from users' cells and settings to a model on disk."""

import logging
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from edge_rul.data.columns import CHANNELS, CHARGE_CHANNELS, IC_CHANNELS, VMD_CHANNELS
from edge_rul.data.folders import Paths
from edge_rul.data.history import MEDIAN_CYCLES, SIMULATED_PREFIX, History
from edge_rul.data.options import ReadOptions
from edge_rul.errors import EdgeRulError, require
from edge_rul.features.cells import Cell, read_cells
from edge_rul.features.partial_charge import PartialChargeModel
from edge_rul.forecast.description import Description
from edge_rul.forecast.loading import locate
from edge_rul.forecast.training_range import start_ah
from edge_rul.models.store import ARCHITECTURES, MODEL_FORMAT, Model, load_model
from edge_rul.training.examples import TrainingCell

if TYPE_CHECKING:
    from edge_rul.training.fit import Progress

_log = logging.getLogger(__name__)

MIN_CELLS = 3
AUGMENTATIONS = ("app", "vae-gan")
_MEMBERS = 5
_MIN_CYCLES = 2 * MEDIAN_CYCLES
_DEFAULT_CHANNELS = (*CHARGE_CHANNELS, *IC_CHANNELS, *VMD_CHANNELS)


@dataclass(frozen=True)
class TrainSettings:
    """Give `eol_ah`, or `rated_ah` and `eol`.

    Attributes:
        model: The architecture. By default `cnn-lstm-attention`, or that of `start_from`.
        channels: The indicators beside capacity. By default those that all cells have.
        start_from: A model to fine-tune, or `"starter"`.
        steps: Optimiser steps for each ensemble.
    """

    eol_ah: float | None = None
    rated_ah: float | None = None
    eol: float | None = None
    model: str | None = None
    seed: int = 0
    coverage: float = 0.9
    channels: Sequence[str] | None = None
    augment: str | None = None
    start_from: str | os.PathLike[str] | None = None
    steps: int = 800

    def __post_init__(self) -> None:
        limits = {"eol_ah": math.inf, "rated_ah": math.inf, "eol": 1, "coverage": 1, "steps": 1e6}
        for name, limit in limits.items():
            if (value := getattr(self, name)) is not None and not 0 < value < limit:
                wanted = (
                    "a share between 0 and 1, such as 0.8" if limit == 1 else "a positive number"
                )
                raise EdgeRulError(f"--{name.replace('_', '-')} is {value}. Give {wanted}.")
        if not 0 <= self.seed < 2**32:
            raise EdgeRulError(f"--seed is {self.seed}. Give a number from 0 to {2**32 - 1}.")
        choices = [("model", self.model, ARCHITECTURES), ("augment", self.augment, AUGMENTATIONS)]
        for name, value, known in choices + [("channel", c, CHANNELS) for c in self.channels or ()]:
            if value is not None and value not in known:
                raise EdgeRulError(f"--{name} {value}: unknown. Use one of {', '.join(known)}.")

    @property
    def threshold_ah(self) -> float:
        if self.eol_ah is not None and self.eol is None:
            return self.eol_ah
        if self.eol_ah is None and self.rated_ah is not None:
            return self.rated_ah * (self.eol or 0.8)
        raise EdgeRulError("Say where life ends, once: --eol-ah 0.88, or --rated-ah 1.1 --eol 0.8.")


def _usable(histories: list[History], eol_ah: float) -> list[History]:
    """The cells that can teach, after checking that enough of them can calibrate."""
    usable = [h for h in histories if len(h) >= _MIN_CYCLES]
    if not usable:
        raise EdgeRulError(
            f"No cell has {_MIN_CYCLES} cycles with a capacity. Check the data with `inspect`."
        )
    first_ah = float(np.median([start_ah(h.capacity_ah) for h in usable]))
    usable = [h for h in usable if (h.life_cycles(eol_ah) or np.inf) > h.age_cycles[MEDIAN_CYCLES]]
    if not usable:
        raise EdgeRulError(
            f"The cells start near {first_ah:.4g} Ah, so they are at the end of life of "
            f"{eol_ah:g} Ah from the start. Check the threshold and the capacity's unit."
        )
    kept = {h.cell for h in usable}
    if left_out := [h.cell for h in histories if h.cell not in kept]:
        _log.warning("Left out, as too short or worn from the start: %s.", ", ".join(left_out))
    finished = sum(h.life_cycles(eol_ah) is not None for h in usable)
    if not finished:
        lowest_ah = min(float(np.median(h.capacity_ah[-MEDIAN_CYCLES:])) for h in usable)
        raise EdgeRulError(
            f"No cell reaches the end of life of {eol_ah:g} Ah: the lowest ends at "
            f"{lowest_ah:.4g}. Raise the threshold or, if those are mAh, add --unit capacity_ah=mAh."
        )
    if finished < MIN_CELLS:
        raise EdgeRulError(
            f"Too few cells to calibrate an interval: {finished} of {len(usable)} reach "
            f"{eol_ah:g} Ah, and {MIN_CELLS} must. Add cells, raise the threshold, or use `starter`."
        )
    return usable


def _channels(histories: list[History], wanted: Sequence[str] | None, sampled: bool) -> list[str]:
    def lacks(history: History, name: str) -> bool:
        return name not in history.channels or np.isnan(history.channels[name]).mean() > 0.5

    if wanted is None:
        offered = [name for name in _DEFAULT_CHANNELS if sampled or name not in VMD_CHANNELS]
        return [name for name in offered if not any(lacks(h, name) for h in histories)]
    for name in wanted:
        for history in histories:
            if lacks(history, name):
                raise EdgeRulError(
                    f"--channel {name}: cell {history.cell!r} does not have it. Leave it out."
                )
    return list(dict.fromkeys(wanted))


def _parent(settings: TrainSettings, histories: list[History]) -> Model | None:
    if settings.start_from is None:
        return None
    if not MODEL_FORMAT.holds(path := locate(settings.start_from, "model")):
        raise EdgeRulError(f"--from {path} is a bundle. Give the model that it was exported from.")
    parent = load_model(path)
    if settings.model not in (None, parent.description["architecture"]) or settings.channels:
        raise EdgeRulError(
            "--from keeps that model's architecture and channels. Drop --model and --channel."
        )
    if seen := [h.cell for h in histories if h.cell in parent.description["training_cells"]]:
        raise EdgeRulError(
            f"--from {path} was trained on cell {seen[0]!r}, so the interval would be too narrow. "
            "Fine-tune on other cells, or rename them if only their names are the same."
        )
    return parent


def _with_folds(histories: list[History], eol_ah: float, members: int) -> list[TrainingCell]:
    """Deals the cells out in order of life, so that every member sees short and long ones."""
    ranked = sorted(
        histories, key=lambda h: (h.life_cycles(eol_ah) or np.inf, h.age_cycles[-1], h.cell)
    )
    folds = min(members, len(ranked))
    held_out = [np.arange(members) % folds == rank % folds for rank in range(len(ranked))]
    return [TrainingCell(h, eol_ah, held_out[rank], rank) for rank, h in enumerate(ranked)]


def train_cells(
    cells: Sequence[Cell], settings: TrainSettings, progress: "Progress | None" = None
) -> Model:
    require("torch")
    from edge_rul.training.fit import Recipe, fit

    eol_ah = settings.threshold_ah
    histories = _usable([cell.history.measured() for cell in cells], eol_ah)
    if set(settings.channels or ()) & set(VMD_CHANNELS):
        from edge_rul.features.fade_modes import with_fade_channels

        histories = [with_fade_channels(history) for history in histories]
    channels = _channels(histories, settings.channels, all(cell.records for cell in cells))
    architecture, members = settings.model or ARCHITECTURES[0], _MEMBERS
    if parent := _parent(settings, histories):
        architecture, members = parent.description["architecture"], parent.description["members"]
        inherited = parent.description["inputs"]["channels"]
        channels = inherited if set(inherited) <= set(channels) else []
    training = _with_folds(histories, eol_ah, members)
    if settings.augment:
        from edge_rul.training.augment import augmented

        training += augmented(training, settings.augment, settings.seed)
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
    )
    if (interval := description.calibration[-1]).coverage < settings.coverage:
        _log.warning(
            "Only %d cells reach end of life. They back %.0f%% coverage, not %.0f%%.",
            *(interval.units, 100 * interval.coverage, 100 * settings.coverage),
        )
    model.description = description.to_json()
    return model


def train(
    data: Paths,
    out: str | os.PathLike[str],
    settings: TrainSettings,
    *,
    options: ReadOptions | None = None,
    progress: "Progress | None" = None,
) -> Description:
    """Trains and calibrates a model and writes it to `out`. The same seed gives the same model.

    Args:
        progress: Called with the steps done and their total.
    """
    MODEL_FORMAT.check_target(Path(out))
    model = train_cells(read_cells(data, options), settings, progress)
    model.save(out)
    return Description.from_json(model.description)
