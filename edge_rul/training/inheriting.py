"""A model of cells of which too few have worn out: their ageing law, with another's networks."""

from collections.abc import Sequence
from dataclasses import replace

from edge_rul.forecast.clock import LawClock
from edge_rul.forecast.description import Description
from edge_rul.forecast.training_range import TrainingRange
from edge_rul.history import History
from edge_rul.models.loading import STARTER, locate
from edge_rul.models.store import Model, load_model

# The most that the starter's networks count in such a model. They know how tests of other types
# went on, past the fade that these cells showed.
STARTER_WEIGHT = 0.35


def with_updated_law(parent: Model, clock: LawClock, histories: Sequence[History]) -> Model:
    """A model of this type, whose networks now read on the clock of the updated law."""
    description = Description.from_json(parent.description)
    own = description.inputs.clock
    assert isinstance(own, LawClock)
    clock = replace(
        own,
        law=clock.law,
        typical_cycles=own.typical_cycles or clock.typical_cycles,
        typical_days=own.typical_days or clock.typical_days,
    )
    names = dict.fromkeys([*description.training_cells, *(h.cell for h in histories)])
    description = replace(
        description, inputs=replace(description.inputs, clock=clock), training_cells=list(names)
    )
    return replace(parent, description=description.to_json())


def with_starter_networks(
    clock: LawClock, histories: Sequence[History], eol_ah: float, reference_ah: float, weight: float
) -> Model:
    """The starter's networks read SOH, so their scales become those of the cells' size."""
    model = load_model(locate(STARTER, "model"))
    starter = Description.from_json(model.description)
    encoder = replace(
        starter.inputs,
        centre=[starter.inputs.centre[0] * reference_ah],
        spread=[starter.inputs.spread[0] * reference_ah],
        reference_ah=reference_ah,
        clock=clock,
    )
    # Young cells have not shown how their type ends, and a few not how it starts.
    own, theirs = TrainingRange.fit(histories, clock, ()), starter.training_range
    new_ah = clock.law.start * reference_ah
    known = replace(
        theirs,
        start_ah=[min(own.start_ah[0], new_ah), max(own.start_ah[1], new_ah)],
        new_ah=new_ah * theirs.new_ah,
        highest_ah=max(own.highest_ah, new_ah),
        fastest_fade=max(own.fastest_fade, theirs.fastest_fade),
    )
    description = replace(
        starter,
        eol_ah=eol_ah,
        reference_ah=reference_ah,
        eol_range=None,
        inputs=encoder,
        training_range=known,
        training_cells=[history.cell for history in histories],
        network_weight=weight,
        validation={"interval_from": "the ageing law"},
    )
    return replace(model, description=description.to_json())
