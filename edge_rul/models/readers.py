"""How each deployed architecture reads the capacity sequence.

A reader takes members (or 1) × (rows · patches) × patch values, and returns a context per row
and a loss of its own.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from edge_rul.forecast.encoding import SEQUENCE_WIDTH, STEPS
from edge_rul.models.layers import Attention, Dense, Lstm

WIDTH = 16
PATCHES = STEPS // 3
PATCH_WIDTH = SEQUENCE_WIDTH // PATCHES
_NOISE = 0.5  # a clean sequence lets the network recognise its few training cells
_RECONSTRUCTION_WEIGHT = 0.01


class Reader(nn.Module):
    def noisy(self, patches: Tensor) -> Tensor:
        return patches + _NOISE * torch.randn_like(patches) if self.training else patches


class CnnLstmAttention(Reader):
    def __init__(self, members: int) -> None:
        super().__init__()
        self.convolution = Dense(members, PATCH_WIDTH, WIDTH)  # kernel and stride 3
        self.lstm = Lstm(members, WIDTH, WIDTH, PATCHES)
        self.attention = Attention(members, WIDTH, PATCHES)

    def forward(self, patches: Tensor) -> tuple[Tensor, Tensor | float]:
        return self.attention(
            self.lstm(functional.silu(self.convolution(self.noisy(patches))))
        ), 0.0


class DaeLstm(Reader):
    def __init__(self, members: int) -> None:
        super().__init__()
        code_width = PATCH_WIDTH * 2 // 3
        self.encoder = Dense(members, PATCH_WIDTH, code_width)
        self.decoder = Dense(members, code_width, PATCH_WIDTH)
        self.lstm = Lstm(members, code_width, WIDTH, PATCHES)

    def forward(self, patches: Tensor) -> tuple[Tensor, Tensor | float]:
        code = functional.silu(self.encoder(self.noisy(patches)))
        context = self.lstm(code)[-1]
        if not self.training:
            return context, 0.0
        return context, _RECONSTRUCTION_WEIGHT * functional.mse_loss(self.decoder(code), patches)


class LstmTransformer(Reader):
    """One Transformer encoder layer, with an LSTM for its decoder."""

    def __init__(self, members: int) -> None:
        super().__init__()
        self.members = members
        self.embedding = Dense(members, PATCH_WIDTH, WIDTH)
        self.position = nn.Parameter(0.1 * torch.randn(members, 1, PATCHES, WIDTH))
        self.projections = Dense(members, WIDTH, 3 * WIDTH)
        self.feed_forward = Dense(members, WIDTH, WIDTH)
        self.lstm = Lstm(members, WIDTH, WIDTH, PATCHES)

    def forward(self, patches: Tensor) -> tuple[Tensor, Tensor | float]:
        by_row, flat = (self.members, -1, PATCHES), (self.members, -1, WIDTH)
        tokens = (
            self.embedding(self.noisy(patches)).reshape(*by_row, WIDTH) + self.position
        ).reshape(flat)
        queries, keys, values = (
            self.projections(tokens).reshape(*by_row, 3 * WIDTH).split(WIDTH, -1)
        )
        weights = (torch.matmul(queries, keys.transpose(2, 3)) / WIDTH**0.5).softmax(-1)
        tokens = tokens + torch.matmul(weights, values).reshape(flat)
        return self.lstm(tokens + functional.silu(self.feed_forward(tokens)))[-1], 0.0
