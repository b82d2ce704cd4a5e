"""Training cells to a calibrated model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from edge_rul.forecast.description import Description
from edge_rul.forecast.training_range import TrainingRange
from edge_rul.models.descent import seeded
from edge_rul.models.store import Model, build_network
from edge_rul.papers.sae_vmd_rvm.head import RvmHead
from edge_rul.progress import Progress
from edge_rul.training.calibration import calibrated, member_outputs
from edge_rul.training.examples import (
    Sampling,
    TrainingCell,
    calibration_examples,
    draw_examples,
    scaled_encoder,
)
from edge_rul.training.optimise import optimise

_LEARNING_RATE = 4e-3
_FINE_TUNING_RATE = 1e-3


@dataclass(frozen=True)
class Recipe:
    architecture: str
    channels: Sequence[str]
    seed: int
    steps: int
    coverage: float
    sampling: Sampling = field(default_factory=Sampling)
    parent: Model | None = None


def fit(
    cells: Sequence[TrainingCell],
    recipe: Recipe,
    eol_ah: float,
    reference_ah: float,
    progress: Progress | None = None,
) -> Model:
    rng = np.random.default_rng(recipe.seed)
    real = [cell for cell in cells if cell.unit is not None]
    encoder = scaled_encoder(real, recipe.channels)
    examples = draw_examples(cells, encoder, recipe.sampling, rng)
    mean = np.nanmean(examples["inputs"], axis=0).tolist()
    # The floor keeps an input that a few cells happen to share from being blown up.
    std = np.maximum(np.nanstd(examples["inputs"], axis=0), 0.1).tolist()
    if recipe.parent:
        inherited = recipe.parent.description["inputs"]
        mean, std = inherited["mean"][: len(mean)], inherited["std"][: len(std)]
    encoder = replace(encoder, mean=mean, std=std)
    examples["inputs"] = encoder.standardise(examples["inputs"])
    description = Description(
        recipe.architecture,
        len(cells[0].held_out_by),
        eol_ah,
        reference_ah,
        encoder,
        (),
        TrainingRange.fit([cell.until_eol(recipe.channels) for cell in real], recipe.channels),
        [cell.history.cell for cell in real],
        recipe.seed,
    )
    with seeded(recipe.seed):
        network = build_network(description.to_json())
        if recipe.parent:
            network.load_state_dict(recipe.parent.network.state_dict(), strict=False)
        done, total = count(1), recipe.steps * len(network.heads)
        rate = _FINE_TUNING_RATE if recipe.parent else _LEARNING_RATE
        for head in network.heads:
            if isinstance(head, RvmHead):
                head.fit_machines(examples, rng)
            optimise(
                head,
                examples,
                recipe.steps,
                rate,
                rng,
                lambda: progress(next(done), total) if progress else None,
            )
        model = Model(network.eval(), {}, calibration_examples(cells, encoder))
        outputs = member_outputs(model.run, model.held_out)
    model.description = calibrated(description, outputs, model.held_out, recipe.coverage).to_json()
    return model
