"""Fine-tuning: what a new model takes over from a model of the user's."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from edge_rul.forecast.encoding import Encoder
from edge_rul.forecast.law import AgeingLaw
from edge_rul.history import History
from edge_rul.legacy.description import is_version_1
from edge_rul.models.loading import locate, parse_description
from edge_rul.models.store import Model, load_model

_log = logging.getLogger(__name__)


def load_parent(model: str | os.PathLike[str], histories: Sequence[History]) -> Model:
    parent = load_model(path := locate(model, "model"))
    if seen := [h.cell for h in histories if h.cell in parent.description["training_cells"]]:
        _log.warning(
            "%s was trained on a cell named %r. If it is the same, the interval is too narrow.",
            path,
            seen[0],
        )
    if is_version_1(parent.description):
        _log.warning(
            "%s is of version 1, with other inputs. Only its sequence encoder carries over.", path
        )
    return parent


def inherited_law(parent: Model) -> AgeingLaw | None:
    law: AgeingLaw | None = getattr(parse_description(parent.description), "law", None)
    return law


def is_of_same_cells(parent: Model, eol_ah: float, reference_ah: float) -> bool:
    """Whether it has a law of its own, and this size and threshold. Its networks then hold."""
    law, fields = inherited_law(parent), parent.description
    sizes = fields["eol_ah"], fields["reference_ah"]
    return bool(law and law.cells and np.allclose(sizes, (eol_ah, reference_ah)))


def inherited_channels(parent: Model, histories: Sequence[History]) -> list[str]:
    names: list[str] = parent.description["inputs"]["channels"]
    return names if all(name in h.channels for name in names for h in histories) else []


class Scaling(NamedTuple):
    """Weights only make sense on inputs that are standardised as those that they learned from."""

    mean: Sequence[float]
    gain: Sequence[float]

    def applied(self, encoder: Encoder) -> Encoder:
        width = min(len(encoder.mean), len(self.mean))
        return replace(
            encoder,
            mean=[*self.mean[:width], *encoder.mean[width:]],
            gain=[*self.gain[:width], *encoder.gain[width:]],
        )


def inherited_scaling(parent: Model) -> Scaling | None:
    inputs = parent.description["inputs"]
    return None if is_version_1(parent.description) else Scaling(inputs["mean"], inputs["gain"])


def inherit_weights(network: Any, parent: Model) -> None:
    tensors = parent.network.state_dict()
    if is_version_1(parent.description):
        tensors = {name: value for name, value in tensors.items() if ".reader." in name}
    network.load_state_dict(tensors, strict=False)
