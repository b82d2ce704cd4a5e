"""Borrowing from other campaigns, for a model of a few cells: part of the answer, and the interval.

The starter's base joins the ensemble as further members, unchanged. Fine-tuning it instead
measured worse: a few cells soon make it forget the rest.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import torch

from edge_rul.arrays import Array
from edge_rul.errors import require
from edge_rul.forecast.description import ENSEMBLES, Description
from edge_rul.forecast.interval import Interval
from edge_rul.models.descent import seeded, tensor
from edge_rul.models.loading import STARTER_FOLDER
from edge_rul.models.store import Model, build_network
from edge_rul.training.calibration import (
    held_out_answers,
    intervals_of,
    life_errors,
    member_outputs,
)
from edge_rul.training.examples import Examples
from edge_rul.training.transfer import Scaling
from export.folder import FolderFormat

BASE_FOLDER = STARTER_FOLDER / "base"
_TENSORS = "tensors.safetensors"
_FORMAT = FolderFormat("base", "base.json", 1, (_TENSORS,))
_EVEN_CELLS = 2.0  # at this count the base and the user's cells have equal say
_MOST_TRUST = 1.5


@dataclass(frozen=True)
class Record:
    """How the base did on campaigns that it had not seen, each met through `cells` cells."""

    cells: int
    intervals: dict[str, Interval]


@dataclass(frozen=True)
class Base:
    """One ensemble on capacity. It has no reader, and so can join any that has one."""

    tensors: dict[str, Any]
    scaling: Scaling
    records: Sequence[Record]

    @property
    def members(self) -> int:
        return len(self.tensors["out.bias"])

    @classmethod
    def read(cls, path: Path = BASE_FOLDER) -> "Base":
        index, files = _FORMAT.read(path)
        records = [
            Record(own["cells"], {v: Interval(**i) for v, i in own["intervals"].items()})
            for own in index["records"]
        ]
        tensors = require("safetensors.torch").load(files[_TENSORS])
        return cls(tensors, Scaling(*index["scaling"]), records)

    def write(self, path: Path) -> None:
        index = {"scaling": self.scaling, "records": [asdict(record) for record in self.records]}
        _FORMAT.write(path, index, {_TENSORS: require("safetensors.torch").save(self.tensors)})


def _network(description: Description, members: int) -> Any:
    with seeded(0):
        return build_network(replace(description, members=members).to_json()).eval()


def _as_network(base: Base, description: Description) -> Any:
    network = _network(description, base.members)
    narrow = network.heads[0]
    narrow.load_state_dict(base.tensors, strict=False)
    for head in network.heads:
        head.load_state_dict(narrow.widened(head.width))
    return network


def _says(share: float) -> Array:
    """Own members and the base's × outputs. On a few cells the own doubt means nothing."""
    return np.array([[1 - share, 0], [share, 1]])


def _share(own: Array, borrowed: Array, examples: Examples, cells: int) -> float:
    """Less with more cells, and less where they forecast each other better than the base does."""
    ours, theirs = (
        life_errors(held_out_answers(o, examples), examples).mean() for o in (own, borrowed)
    )
    odds = _EVEN_CELLS / cells * min(ours / theirs, _MOST_TRUST) ** 2
    return float(odds / (1 + odds))


def _joined(own: Any, theirs: Any, description: Description, shares: Array) -> Any:
    """The members' plain mean then has each ensemble's share of the base's life, and its doubt."""
    counts = own.heads[0].members, theirs.heads[0].members
    tensors, parts = {}, (own.state_dict(), theirs.state_dict())
    for name in parts[0]:
        _, head, layer, *_ = name.split(".")
        says = _says(shares[int(head)]) * sum(counts) / np.array(counts)[:, None]
        scales = tensor(says if layer == "out" else (1, 1))
        tensors[name] = torch.cat([part[name] * s for part, s in zip(parts, scales, strict=True)])
    network = _network(description, sum(counts))
    network.load_state_dict(tensors)
    return network


def _blended(own: Interval, lent: Interval, weight: float, coverage: float) -> Interval:
    """`weight` is the own interval's, which few cells make erratic."""
    coverage, quantile = min(coverage, max(lent.coverage, own.coverage)), NormalDist().inv_cdf
    # Misses have heavier tails than a normal curve, so its ratio errs on the wide side.
    factor = min(quantile((1 + coverage) / 2) / quantile((1 + lent.coverage) / 2), 1)
    below, above = (
        (np.power(ours, weight) * np.multiply(theirs, factor) ** (1 - weight)).tolist()
        for ours, theirs in ((own.below, lent.below), (own.above, lent.above))
    )
    return replace(lent, below=below, above=above, coverage=coverage)


def with_base(model: Model, base: Base, coverage: float) -> Model:
    """Takes a model that was trained with the base's scaling."""
    description, examples = Description.from_json(model.description), Examples(**model.held_out)
    cells, theirs = len(np.unique(examples.unit)), _as_network(base, description)
    outputs, shares = member_outputs(model.run, examples), np.zeros(len(theirs.heads))
    borrowed = Model(theirs, {}, {}).run(examples.inputs)
    borrowed = borrowed.reshape(*outputs.shape[:2], base.members, -1).mean(2, keepdims=True)
    record = min(base.records, key=lambda record: abs(np.log(record.cells / cells)))
    for index, (name, views) in enumerate(description.intervals.items()):
        rows = (
            (examples.has_channels | (name == ENSEMBLES[0]))
            if views
            else np.ones(len(examples), bool)
        )
        own, lent = outputs[:, index], borrowed[:, index]
        shares[index] = _share(own[rows], lent[rows], examples[rows], cells)
        own[:] = sum(
            part * say for part, say in zip((own, lent), _says(shares[index]), strict=True)
        )
    intervals, errors = intervals_of(outputs, examples, coverage)
    weight, share = cells / (cells + _EVEN_CELLS), shares[-1]
    for found in intervals.values():
        for view, interval in found.items():
            found[view] = _blended(interval, record.intervals[view], weight, coverage)
    campaigns = next(iter(record.intervals.values())).units
    validation = {
        "held_out_life_error_percent": errors,
        "recipe": f"{1 - share:.0%} from your cells, {share:.0%} from the starter's base",
        "interval_from": (
            f"{campaigns} other campaigns, each met through {record.cells} cells, "
            f"and blended with the misses on your {cells}"
        ),
    }
    network = _joined(model.network, theirs, description, shares)
    members = network.heads[0].members
    description = replace(description, members=members, intervals=intervals, validation=validation)
    unseen = np.ones((len(examples), base.members), bool)
    examples = replace(examples, held_out_by=np.hstack([examples.held_out_by, unseen]))
    return Model(network, description.to_json(), vars(examples))
