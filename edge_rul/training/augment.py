"""Generated cells for training. A member only gets those made from cells that it may see."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_rul.history import History
from edge_rul.models.descent import seeded
from edge_rul.training.examples import TrainingCell
from edge_rul.training.perturbation import perturbed
from edge_rul.training.vae_gan import generate_curves

_POINTS = 128
_CURVES_PER_MEMBER = 10


def _copy(cell: TrainingCell, history: History) -> TrainingCell:
    return replace(cell, history=history, unit=None)


def _generated(cells: Sequence[TrainingCell], member: int, steps: int) -> list[TrainingCell]:
    seen = [cell for cell in cells if not cell.held_out_by[member]]
    grid = np.linspace(0, 1, _POINTS)
    shares = [cell.history.ages / cell.history.ages[-1] for cell in seen]
    curves = np.array(
        [np.interp(grid, s, c.history.capacity_ah) for s, c in zip(shares, seen, strict=True)]
    )
    made, parents = generate_curves(curves, len(seen), steps)
    others = np.arange(len(seen[0].held_out_by)) != member
    copies = []
    for index in np.unique(np.linspace(0, len(seen) - 1, _CURVES_PER_MEMBER).astype(int)):
        parent = parents[index]
        history = replace(
            seen[parent].history, capacity_ah=np.interp(shares[parent], grid, made[index])
        )
        copies.append(replace(_copy(seen[parent], history), held_out_by=others))
    return copies


def augmented(
    cells: Sequence[TrainingCell], method: str, seed: int, steps: int
) -> list[TrainingCell]:
    """Each keeps the ages and channels of the real cell that it descends from."""
    if method == "app":
        rng = np.random.default_rng(seed)
        return [
            _copy(c, replace(c.history, capacity_ah=perturbed(c.history.capacity_ah, rng)))
            for c in cells
        ]
    with seeded(seed):
        members = range(len(cells[0].held_out_by))
        return [cell for member in members for cell in _generated(cells, member, steps // 2)]
