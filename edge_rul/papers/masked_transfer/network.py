"""SOH from one cycle's profile, pretrained without labels (Wang et al. 2024).

The paper's recurrent layers are far larger, and too slow to train on a CPU.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from edge_rul.models.descent import descend
from edge_rul.papers.indicators import PROFILE_POINTS

_FEATURES, _WIDTH, _PATCH = 25, 16, 10
_BATCH = 64
_MASKED_SPANS, _SPAN_POINTS = 3, 5
_NOISE = 0.03  # 30 dB under a standardised signal


class Encoder(nn.Module):
    """A BiGRU along the cycle, and beside it a CNN on the cycle folded to 10 × 10."""

    def __init__(self) -> None:
        super().__init__()
        self.gru = nn.GRU(3 * _PATCH, _WIDTH, batch_first=True, bidirectional=True)
        self.cnn = nn.Sequential(
            *(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Flatten()),
        )
        self.joined = nn.Linear(2 * _WIDTH * PROFILE_POINTS // _PATCH + 128, _FEATURES)

    def forward(self, profiles: Tensor) -> Tensor:
        along = self.gru(profiles.reshape(-1, PROFILE_POINTS // _PATCH, 3 * _PATCH))[0].flatten(1)
        folded = self.cnn(profiles.reshape(-1, 10, 10, 3).permute(0, 3, 1, 2))
        features: Tensor = self.joined(torch.cat([along, folded], 1))
        return features


class Decoder(nn.Module):
    """The sum of a GRU, a transposed convolution and a linear layer."""

    def __init__(self) -> None:
        super().__init__()
        self.gru = nn.GRU(_FEATURES, 3 * _PATCH, batch_first=True)
        self.deconvolution = nn.ConvTranspose2d(1, 3, 6)
        self.linear = nn.Linear(_FEATURES, 3 * PROFILE_POINTS)

    def forward(self, features: Tensor) -> Tensor:
        along = self.gru(features[:, None].expand(-1, PROFILE_POINTS // _PATCH, -1))[0]
        folded = self.deconvolution(features.reshape(-1, 1, 5, 5)).permute(0, 2, 3, 1)
        profiles: Tensor = along.flatten(1) + folded.flatten(1) + self.linear(features)
        return profiles


class SohNetwork(nn.Module):
    """Rows × 300 standardised values to rows × 1."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = Encoder()
        self.head = nn.Linear(_FEATURES, 1)

    def forward(self, profiles: Tensor) -> Tensor:
        soh: Tensor = 0.8 + 0.1 * self.head(self.encoder(profiles))
        return soh


def corrupted(profiles: Tensor) -> Tensor:
    """Noise everywhere, and whole spans blanked: a lone point is too easy to fill in."""
    starts = torch.randint(PROFILE_POINTS - _SPAN_POINTS, (len(profiles), _MASKED_SPANS, 1))
    offsets = torch.arange(PROFILE_POINTS) - starts
    hidden = ((offsets >= 0) & (offsets < _SPAN_POINTS)).any(1).repeat_interleave(3, 1)
    return (profiles + _NOISE * torch.randn_like(profiles)).masked_fill(hidden, 0)


def pretrain(network: SohNetwork, profiles: Tensor, landmarks: Tensor, steps: int) -> None:
    """Teaches the encoder to restore masked cycles and to tell their six IC features."""
    decoder, expert = Decoder(), nn.Linear(_FEATURES, landmarks.shape[1])
    scores = (
        (landmarks - landmarks.nanmean(0)) / (landmarks.nan_to_num().std(0) + 1e-6)
    ).nan_to_num()

    def loss() -> Tensor:
        rows = torch.randint(len(profiles), (_BATCH,))
        features = network.encoder(corrupted(profiles[rows]))
        return functional.mse_loss(expert(features), scores[rows]) + functional.mse_loss(
            decoder(features), profiles[rows]
        )

    descend(nn.ModuleList([network.encoder, decoder, expert]), loss, steps, 5e-3)


def fine_tune(
    network: SohNetwork, profiles: Tensor, soh: Tensor, steps: int, encoder_rate: float = 1e-3
) -> None:
    """A small rate keeps what the encoder knows, while a large one fits the new head."""

    def loss() -> Tensor:
        rows = torch.randint(len(profiles), (_BATCH,))
        return 100 * functional.mse_loss(network(corrupted(profiles[rows]))[:, 0], soh[rows])

    descend(network, loss, steps, {"": 1e-2, "encoder": encoder_rate})
