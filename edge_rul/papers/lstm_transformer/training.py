"""Training `lstm-transformer`: a life ensemble with the paper's indicators and augmentation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_rul.health.cells import Cell
from edge_rul.health.fade_modes import with_fade_channels
from edge_rul.history import VMD_CHANNELS, History
from edge_rul.models.store import Model
from edge_rul.papers.selection import grey_relational_grades
from edge_rul.progress import Progress
from edge_rul.training.cohort import choose_channels
from edge_rul.training.life import train_life
from edge_rul.training.settings import TrainSettings


def _best_related(histories: list[History], channels: list[str]) -> list[str]:
    """`lstm-transformer` takes the three indicators that follow capacity best, and VMD's two."""
    if not (offered := [name for name in channels if name not in VMD_CHANNELS]):
        return list(VMD_CHANNELS)
    grades = sum(
        grey_relational_grades(h.capacity_ah, np.column_stack([h.channels[n] for n in offered]))
        for h in histories
    )
    return [*(offered[i] for i in sorted(np.argsort(grades)[-3:])), *VMD_CHANNELS]


def train_with_related(cells: Sequence[Cell], settings: TrainSettings, progress: Progress) -> Model:
    if settings.parent is not None:
        return train_life(cells, settings, progress)
    channels = settings.channels
    if channels is None:
        histories = [with_fade_channels(c.history.measured()) for c in cells]
        histories = [history for history in histories if len(history) > 1]
        channels = _best_related(histories, choose_channels(histories, None))
    return train_life(
        cells, replace(settings, augment=settings.augment or "app"), progress, channels
    )
