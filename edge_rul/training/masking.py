"""Masked pretraining of a reader, after Wang et al. 2024: it needs no life as a label."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from edge_rul.arrays import Array
from edge_rul.forecast.encoding import SEQUENCE_WIDTH
from edge_rul.models.descent import descend, tensor
from edge_rul.models.layers import Dense
from edge_rul.models.reader import PATCH_WIDTH, PATCHES, WIDTH, Reader

_HIDDEN_SHARE, _BATCH, _RATE = 0.3, 96, 1e-2


def pretrain_reader(reader: Reader, inputs: Array, steps: int) -> None:
    """Teaches it a context from which the whole sequence can be rebuilt, with patches hidden."""
    sequences, decoder = (
        tensor(inputs[:, :SEQUENCE_WIDTH]),
        Dense(reader.members, WIDTH, SEQUENCE_WIDTH),
    )

    def loss() -> Tensor:
        whole = sequences[torch.randint(len(sequences), (reader.members, _BATCH))]
        shown = torch.rand(reader.members, _BATCH * PATCHES, 1) > _HIDDEN_SHARE
        context, _ = reader(whole.reshape(reader.members, -1, PATCH_WIDTH) * shown)
        return functional.mse_loss(decoder(context), whole)

    descend(nn.ModuleList([reader, decoder]), loss, steps, _RATE)
