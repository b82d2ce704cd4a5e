"""Training `sae-vmd-rvm`: first the indicator, then a life ensemble that reads it."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from edge_rul.health.cells import Cell
from edge_rul.models.descent import seeded
from edge_rul.models.store import Model
from edge_rul.papers.sae_vmd_rvm.autoencoder import fit_fusion
from edge_rul.papers.sae_vmd_rvm.indicator import INDICATOR_CHANNELS, parameters_of, with_indicator
from edge_rul.progress import Progress
from edge_rul.training.life import train_life
from edge_rul.training.settings import TrainSettings


def train_with_indicator(
    cells: Sequence[Cell], settings: TrainSettings, progress: Progress
) -> Model:
    parameters = [parameters_of(cell) for cell in cells]
    with seeded(settings.seed):
        fusion = fit_fusion(np.concatenate(parameters), settings.steps // 2)
    cells = [with_indicator(cell, fusion, own) for cell, own in zip(cells, parameters, strict=True)]
    model = train_life(cells, settings, progress, INDICATOR_CHANNELS)
    model.description["fusion"] = asdict(fusion)
    return model
