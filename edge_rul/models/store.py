"""A trained model on disk: its description as JSON, its tensors as safetensors."""

import os
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import require
from edge_rul.legacy.description import is_version_1
from edge_rul.legacy.network import SIZES as VERSION_1_SIZES
from edge_rul.models.architectures import architecture, part
from export.folder import FolderFormat

MODEL_FORMAT = FolderFormat("model", "model.json", 4, ("tensors.safetensors",))


@dataclass
class Model:
    """A network, its description, and held-out examples for `export` to check against."""

    network: Any
    description: dict[str, Any]
    held_out: dict[str, Array]
    held_out_curves: dict[str, Array] = field(default_factory=dict)

    @property
    def is_version_1(self) -> bool:
        return is_version_1(self.description)

    def run(self, inputs: Array) -> Array:
        torch = require("torch")
        with torch.inference_mode():
            outputs: Array = self.network(torch.from_numpy(np.array(inputs, np.float32))).numpy()
        return outputs

    def save(self, path: str | os.PathLike[str]) -> None:
        tensors = {f"network.{k}": v.numpy() for k, v in self.network.state_dict().items()}
        tensors.update({f"held_out.{k}": v for k, v in self.held_out.items()})
        tensors.update({f"held_out_curves.{k}": v for k, v in self.held_out_curves.items()})
        data = require("safetensors.numpy").save({k: v.copy(order="C") for k, v in tensors.items()})
        MODEL_FORMAT.write(
            Path(path), {"description": self.description}, {"tensors.safetensors": data}
        )


def build_network(description: dict[str, Any]) -> Any:
    require("torch")
    kind = architecture(description["architecture"])
    if kind.network:
        return part(kind.network)()
    life = import_module("edge_rul.models.life_network")
    head = (
        partial(life.LifeHead, part(kind.sequence_encoder))
        if kind.sequence_encoder
        else part(kind.head or "")
    )
    shape = head, description["members"], len(description["inputs"]["channels"])
    if is_version_1(description):
        return life.LifeNetwork(*shape, life.Sizes(**VERSION_1_SIZES))
    curves = None
    if description.get("curves"):
        encoder, members = part(kind.curve_encoder or ""), description["curves"]["members"]
        curves = part("models.curve_network:CurveNetwork")(encoder, members)
    return life.LifeNetwork(*shape, life.Sizes(), curves)


def load_model(path: str | os.PathLike[str]) -> Model:
    index, files = MODEL_FORMAT.read(Path(path))
    torch = require("torch")
    groups: dict[str, dict[str, Array]] = {"network": {}, "held_out": {}, "held_out_curves": {}}
    for key, value in require("safetensors.numpy").load(files["tensors.safetensors"]).items():
        group, _, name = key.partition(".")
        groups[group][name] = value
    network = build_network(index["description"])
    network.load_state_dict({k: torch.tensor(v) for k, v in groups["network"].items()})
    return Model(
        network.eval(), index["description"], groups["held_out"], groups["held_out_curves"]
    )
