"""Adding the curve networks to a model that was trained on capacity."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from edge_rul.forecast.curve_model import CurveModel, network_base
from edge_rul.forecast.curve_range import CurveRange
from edge_rul.forecast.description import Description
from edge_rul.models.descent import seeded
from edge_rul.models.store import Model, build_network
from edge_rul.training.curve_calibration import calibrated_curves
from edge_rul.training.curve_examples import draw_curve_examples
from edge_rul.training.curve_kernel import fit_kernel
from edge_rul.training.curve_scales import fit_curve_encoder
from edge_rul.training.curve_trend_fit import with_trend
from edge_rul.training.examples import TrainingCell
from edge_rul.training.fit import Recipe
from edge_rul.training.optimise import optimise

_LEARNING_RATE = 6e-3
_BATCH = 48
_EXAMPLES_PER_STEP, _EXAMPLE_RANGE = 12, (3000, 20_000)
_CALIBRATION_FRACTION = 0.4


def with_curves(
    model: Model,
    usual: CurveRange,
    cells: Sequence[TrainingCell],
    recipe: Recipe,
    on_step: Callable[[], None],
) -> Model:
    """Takes the cells that have curves, in the folds that `model` was trained with."""
    description = Description.from_json(model.description)
    rng = np.random.default_rng([recipe.seed, 1])
    count = int(np.clip(_EXAMPLES_PER_STEP * recipe.steps, *_EXAMPLE_RANGE))
    drawn = draw_curve_examples(cells, description.inputs, usual, count, True, rng)
    encoder = fit_curve_encoder(drawn)
    examples = drawn.for_training(encoder)
    description = replace(description, curves=CurveModel(usual, encoder, description.members))
    with seeded(recipe.seed):
        network = build_network(description.to_json())
        network.load_state_dict(model.network.state_dict(), strict=False)
        fit_kernel(network.curves.kernel, examples)
        anchored = replace(examples, base=network_base(examples.base))
        optimise(
            network.curves.head,
            anchored,
            recipe.steps,
            _LEARNING_RATE,
            rng,
            on_step,
            recipe.least_error,
            _BATCH,
        )
        finished = [cell for cell in cells if cell.life]
        count = round(_CALIBRATION_FRACTION * count)
        drawn = draw_curve_examples(finished, description.inputs, usual, count, False, rng)
        held_out = drawn.for_calibration(encoder)
        model = replace(model, network=network.eval(), held_out_curves=vars(held_out))
        description = calibrated_curves(description, model.run, held_out, recipe.coverage)
    assert description.curves is not None
    curves = with_trend(description.curves, description.inputs, finished, count // 2, rng)
    return replace(model, description=replace(description, curves=curves).to_json())
