"""`train`: from users' cells and settings to a model on disk."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from edge_rul.errors import EdgeRulError, require
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.health.cells import Cell, read_cells
from edge_rul.models.architectures import DEFAULT, architecture, part
from edge_rul.models.loading import STARTER, AnyDescription, locate, parse_description
from edge_rul.models.store import MODEL_FORMAT, Model
from edge_rul.progress import Progress, silent
from edge_rul.training.settings import TrainSettings


def _inherited_architecture(settings: TrainSettings, parent: str | os.PathLike[str]) -> str:
    if not MODEL_FORMAT.holds(path := locate(parent, "model")):
        raise EdgeRulError(f"--from {path} is a bundle. Give the model that it was exported from.")
    name: str = MODEL_FORMAT.read(path)[0]["description"]["architecture"]
    if not architecture(name).fine_tunes:
        raise EdgeRulError(f"--from {path}: {name} cannot be fine-tuned. Train it anew.")
    if settings.model not in (None, name) or settings.channels is not None:
        raise EdgeRulError(
            "--from keeps that model's architecture and channels. Drop --model and --channel."
        )
    return name


def train_cells(
    cells: Sequence[Cell], settings: TrainSettings, progress: Progress | None = None
) -> Model:
    require("torch")
    name = settings.model or DEFAULT
    if settings.parent is not None:
        name = _inherited_architecture(settings, settings.parent)
    elif settings.start_from == STARTER and not architecture(name).fine_tunes:
        raise EdgeRulError(f"--from starter: {name} has no ageing law. Drop one of the two.")
    if settings.eol_ah or settings.rated_ah:
        cells = [replace(cell, history=cell.history.in_ah()) for cell in cells]
    if any(cell.history.is_soh for cell in cells):
        if settings.eol_ah is not None and settings.rated_ah is None:
            raise EdgeRulError("The cells have SOH, not Ah. Say where life ends as in --eol 0.8.")
        eol = settings.threshold_ah / settings.rated_ah if settings.rated_ah else settings.eol
        cells = [replace(cell, history=cell.history.as_soh(settings.rated_ah)) for cell in cells]
        settings = replace(settings, rated_ah=1.0, eol=eol, eol_ah=None)
    trainer = part(architecture(name).trainer)
    return trainer(cells, replace(settings, model=name), progress or silent)


def train(
    data: Paths,
    out: str | os.PathLike[str],
    settings: TrainSettings,
    *,
    options: ReadOptions | None = None,
    progress: Progress | None = None,
    cells: Sequence[Cell] = (),
) -> AnyDescription:
    """Trains and calibrates a model and writes it to `out`. The same seed gives the same model.

    Args:
        progress: Called with the steps done and their total.
        cells: More cells, which have been read already.
    """
    MODEL_FORMAT.check_target(Path(out))
    read = read_cells(data, options, settings.pack) if data or not cells else []
    model = train_cells([*read, *cells], settings, progress)
    model.save(out)
    return parse_description(model.description)
