"""The names of an exported graph's columns, and the steps that lie outside it."""

from dataclasses import replace
from typing import Any

from edge_rul.forecast import curve_encoding, encoding
from edge_rul.forecast.description import ENSEMBLES, Description
from edge_rul.forecast.fade import RECENT_FRACTIONS
from edge_rul.history import USE
from export.layout import Layout

_LIFE = Layout(
    input_name="history_features",
    output_name="life_terms",
    summary=(
        "edge-rul: corrections to a prior's remaining life of a battery. Each row is one cell's "
        "history, encoded. The metadata names the columns and the steps outside this graph."
    ),
    steps_before=(
        "Measure capacities from the samples, and scale them to the manifest's reference_ah.",
        "Turn the ages into wear, in typical lives, with the manifest's inputs.clock.",
        "Fit the prior's fade curve, which gives the prior's wear left, and compute the input "
        "columns (edge_rul.forecast.encoding.Encoder.encode).",
        "Standardise: clip((value - inputs.mean) * inputs.gain, -4, 4). An unknown value is 0.",
    ),
    steps_after=(
        "Average each output over the members of one ensemble: with_channels if the graph has it "
        "and every channel is known, or else capacity_only.",
        "The wear left is the prior's times exp(log_life_factor).",
        "The manifest's intervals scale exp(log_error) to the bounds.",
        "Turn wear into cycles and days, and set the status from the manifest's training_range "
        "(edge_rul.forecast.forecaster.Forecaster.estimate).",
    ),
)
_CURVES_BEFORE = (
    "Encode the curves with the manifest's curves.encoder (edge_rul.forecast.curve_encoding). "
    "Without curves, give zeros and ignore the curve outputs."
)
_CURVES_AFTER = (
    "Blend in the curve outputs by curves.weights, and then curves.trend "
    "(edge_rul.forecast.curve_model)."
)
_LAW = (
    "Away from the training cells, and for a pack in service, the manifest's ageing law takes "
    "over from this graph (edge_rul.forecast.outlook)."
)
_OTHER = Layout(
    input_name="features",
    output_name="estimates",
    summary="edge-rul: a network whose inputs and outputs only edge_rul.load interprets.",
)
_MEMBER_OUTPUTS = ("log_life_factor", "log_error")
_CURVE_VALUES = ("level", "change", "scatter", "missing")


def _capacity_inputs(description: Description) -> list[str]:
    """In the order of `Encoder.encode`."""
    bins, channels = range(encoding.STEPS), description.inputs.channels
    return [
        *(f"bin_{n}.{name}" for n in bins for name in encoding.SequenceInputs._fields),
        *encoding.SummaryInputs._fields,
        *(
            f"last_{fraction:.0%}.{name}"
            for name in encoding.SlopeInputs._fields
            for fraction in RECENT_FRACTIONS
        ),
        *encoding.ContextInputs._fields,
        *USE,
        *(f"{name}.is_absent" for name in USE),
        *(f"{channel}.{name}" for channel in channels for name in encoding.ChannelInputs._fields),
    ]


def _curve_inputs() -> list[str]:
    steps, bins = range(curve_encoding.STEPS), range(curve_encoding.BINS)
    grid = [f"curve_{s}.bin_{b}.{name}" for s in steps for b in bins for name in _CURVE_VALUES]
    return grid + [f"curves.{name}" for name in curve_encoding.SUMMARIES]


def _outputs(ensemble: str, members: int, names: tuple[str, ...]) -> list[str]:
    return [f"{ensemble}.member_{n}.{name}" for n in range(members) for name in names]


def graph_layout(description: Any) -> Layout:
    if not isinstance(description, Description):
        return _OTHER
    inputs, outputs = _capacity_inputs(description), []
    for ensemble in ENSEMBLES if description.inputs.channels else ENSEMBLES[:1]:
        outputs += _outputs(ensemble, description.members, _MEMBER_OUTPUTS)
    before, after = list(_LIFE.steps_before), list(_LIFE.steps_after)
    if curves := description.curves:
        inputs += _curve_inputs()
        outputs += _outputs("curves", curves.members, (*_MEMBER_OUTPUTS, "kernel_log_wear_left"))
        before.append(_CURVES_BEFORE)
        after.insert(2, _CURVES_AFTER)
    if description.law or getattr(description, "service", None):
        after.append(_LAW)
    return replace(
        _LIFE, input_columns=inputs, output_columns=outputs, steps_before=before, steps_after=after
    )
