"""Fine-tuning: what a new model takes over from its parent."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from edge_rul.forecast.encoding import Encoder
from edge_rul.history import History
from edge_rul.models.loading import locate
from edge_rul.models.store import Model, load_model
from edge_rul.training.settings import TrainSettings
from edge_rul.v1.description import is_version_1

_log = logging.getLogger(__name__)


def load_parent(settings: TrainSettings, histories: Sequence[History]) -> Model | None:
    if settings.start_from is None:
        return None
    parent = load_model(path := locate(settings.start_from, "model"))
    if seen := [h.cell for h in histories if h.cell in parent.description["training_cells"]]:
        _log.warning(
            "%s was trained on a cell named %r. If it is the same, the interval is too narrow.",
            path,
            seen[0],
        )
    if is_version_1(parent.description):
        _log.warning("%s is of version 1, with other inputs. Only its reader carries over.", path)
    return parent


def inherited_channels(parent: Model, histories: Sequence[History]) -> list[str]:
    names: list[str] = parent.description["inputs"]["channels"]
    return names if all(name in h.channels for name in names for h in histories) else []


def inherited_scaling(encoder: Encoder, parent: Model) -> Encoder:
    """The parent's weights only make sense on inputs that are standardised as its own were."""
    if is_version_1(parent.description):
        return encoder
    theirs, width = parent.description["inputs"], len(encoder.mean)
    return replace(encoder, mean=theirs["mean"][:width], gain=theirs["gain"][:width])


def inherit_weights(network: Any, parent: Model) -> None:
    tensors = parent.network.state_dict()
    if is_version_1(parent.description):
        tensors = {name: value for name, value in tensors.items() if ".reader." in name}
    network.load_state_dict(tensors, strict=False)
