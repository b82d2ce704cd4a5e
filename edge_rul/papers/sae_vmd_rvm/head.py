"""`sae-vmd-rvm` as a life ensemble: an RVM on the summaries, and a small network for the rest."""

import numpy as np
import torch
from torch import Tensor, nn

from edge_rul.forecast.encoding import SEQUENCE_WIDTH
from edge_rul.models.descent import tensor
from edge_rul.models.layers import Dense
from edge_rul.models.life_network import Sizes
from edge_rul.papers.sae_vmd_rvm.rvm import Rvm
from edge_rul.training.examples import Examples

_VECTORS, _EXAMPLES, _HIDDEN = 48, 600, 16


class RvmHead(nn.Module):
    """The RVM's large weights cancel each other, so its sums are written to stay out of int8."""

    vectors: Tensor
    sharpness: Tensor
    weights: Tensor
    life_output: Tensor

    def __init__(self, members: int, width: int, sizes: Sizes) -> None:
        super().__init__()
        self.width, summaries = width, width - SEQUENCE_WIDTH
        self.register_buffer("vectors", torch.zeros(members, 1, _VECTORS, summaries))
        self.register_buffer("sharpness", torch.zeros(members, 1, 1))
        self.register_buffer("weights", torch.zeros(members, 1, 1 + summaries + _VECTORS))
        self.register_buffer("life_output", torch.eye(sizes.outputs)[0], persistent=False)
        self.hidden = Dense(members, summaries, _HIDDEN)
        self.out = Dense(members, _HIDDEN, sizes.outputs)

    def prepare(self, examples: Examples, _: object, rng: np.random.Generator) -> None:
        for member, held_out in enumerate(examples.held_out_by.T):
            rows = rng.choice(np.flatnonzero(~held_out & ~examples.censored), _EXAMPLES)
            inputs = examples.inputs[rows, SEQUENCE_WIDTH : self.width].astype(np.float64)
            # Noise keeps it from recognising its few training cells.
            noisy = inputs + rng.normal(0, 0.15, inputs.shape)
            machine = Rvm.fit(
                noisy, np.log(np.maximum(examples.left / examples.base, 0.05)[rows]), _VECTORS
            )
            self.vectors[member, 0, : len(machine.vectors)] = tensor(machine.vectors)
            self.weights[member, 0, : len(machine.weights)] = tensor(machine.weights)
            self.sharpness[member] = machine.sharpness

    def forward(self, inputs: Tensor) -> tuple[Tensor, float]:
        summary = inputs[..., SEQUENCE_WIDTH : self.width]
        bias, linear, kernel = self.weights.split([1, self.width - SEQUENCE_WIDTH, _VECTORS], -1)
        gaps = summary.unsqueeze(2) - self.vectors
        likeness = (-self.sharpness * (gaps * gaps).sum(-1)).exp()
        trend = (
            bias
            + (summary * linear).sum(-1, keepdim=True)
            + (likeness * kernel).sum(-1, keepdim=True)
        )
        if self.training:
            summary = summary + 0.15 * torch.randn_like(summary)
        outputs = self.out(self.hidden(summary).tanh())
        return outputs + trend * self.life_output, 0.0
