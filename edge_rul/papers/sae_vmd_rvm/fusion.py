"""The encoders of stacked autoencoders, which fuse a cycle's parameters into one number."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array


@dataclass(frozen=True)
class Fusion:
    """Sigmoid layers, each a matrix whose last row is its bias, on parameters scaled to 0…1."""

    low: Sequence[float]
    span: Sequence[float]
    layers: Sequence[Sequence[Sequence[float]]]

    def __call__(self, parameters: Array) -> Array:
        values: Array = (parameters - np.asarray(self.low)) / np.asarray(self.span)
        for layer in map(np.asarray, self.layers):
            values = 0.5 + 0.5 * np.tanh(0.5 * (values @ layer[:-1] + layer[-1]))
        return values[..., 0]
