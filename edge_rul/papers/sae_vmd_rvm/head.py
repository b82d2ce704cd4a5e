"""`sae-vmd-rvm` as a life ensemble: an RVM on the summaries, and a small network for the rest."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edge_rul.arrays import Array
from edge_rul.forecast.encoding import SEQUENCE_WIDTH
from edge_rul.models.descent import tensor
from edge_rul.models.layers import Dense
from edge_rul.papers.sae_vmd_rvm.rvm import Rvm

_VECTORS, _EXAMPLES, _HIDDEN = 48, 600, 16


class RvmHead(nn.Module):
    """The RVM's large weights cancel each other, so its sums are written to stay out of int8."""

    vectors: Tensor
    sharpness: Tensor
    weights: Tensor

    def __init__(self, members: int, width: int) -> None:
        super().__init__()
        self.width, summaries = width, width - SEQUENCE_WIDTH
        self.register_buffer("vectors", torch.zeros(members, 1, _VECTORS, summaries))
        self.register_buffer("sharpness", torch.zeros(members, 1, 1))
        self.register_buffer("weights", torch.zeros(members, 1, 1 + summaries + _VECTORS))
        self.hidden = Dense(members, summaries, _HIDDEN)
        self.out = Dense(members, _HIDDEN, 1)

    def fit_machines(self, examples: dict[str, Array], rng: np.random.Generator) -> None:
        for member, held_out in enumerate(examples["held_out_by"].T):
            rows = rng.choice(np.flatnonzero(~held_out & ~examples["censored"]), _EXAMPLES)
            inputs = examples["inputs"][rows, SEQUENCE_WIDTH : self.width].astype(np.float64)
            # Noise keeps it from recognising its few training cells.
            noisy = inputs + rng.normal(0, 0.15, inputs.shape)
            machine = Rvm.fit(
                noisy, np.log(np.expm1(np.maximum(examples["ratio"][rows], 0.02))), _VECTORS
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
        return functional.softplus(trend + self.out(self.hidden(summary).tanh())), 0.0
