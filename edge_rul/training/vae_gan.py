"""A VAE-GAN that makes whole fade curves (Yin et al. 2023)."""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from edge_rul.arrays import Array
from edge_rul.models.descent import tensor

_HIDDEN, _CODE = 128, 32


def generate_curves(curves: Array, count: int, steps: int = 300) -> tuple[Array, Array]:
    """Learns cells × cycles, and makes `count` curves, each from the code of one real cell.

    Returns:
        The curves, and the cell that each descends from.
    """
    length, low, span = curves.shape[1], curves.min() - 0.1 * np.ptp(curves), 1.2 * np.ptp(curves)
    real = tensor((curves - low) / span)
    encoder = nn.Sequential(nn.Linear(length, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, 2 * _CODE))
    decoder = nn.Sequential(
        nn.Linear(_CODE, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, length), nn.Sigmoid()
    )
    critic = nn.Sequential(
        *(nn.Unflatten(1, (1, length)), nn.Conv1d(1, 8, 12, 4), nn.LeakyReLU(), nn.Conv1d(8, 1, 3)),
        *(nn.LeakyReLU(), nn.Flatten(), nn.Linear((length - 12) // 4 - 1, 64), nn.ReLU()),
        *(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1), nn.Sigmoid()),
    )
    makers = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 2e-3, fused=True)
    judges = torch.optim.Adam(critic.parameters(), 2e-4, fused=True)

    def sample(rows: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        mean, log_variance = encoder(rows - real.mean(0)).split(_CODE, 1)
        divergence = 0.5 * (mean**2 + log_variance.exp() - 1 - log_variance).sum(1).mean()
        return decoder(mean + (log_variance / 2).exp() * torch.randn_like(mean)), divergence

    for _ in range(steps):
        made, divergence = sample(real)
        verdicts = critic(torch.cat([real, made.detach()]))
        judges.zero_grad()
        (((verdicts[: len(real)] - 1) ** 2 + verdicts[len(real) :] ** 2).mean() / 2).backward()
        judges.step()
        makers.zero_grad()
        fooling = ((critic(made) - 1) ** 2).mean()
        (functional.mse_loss(made, real) + 1e-4 * (divergence + fooling)).backward()
        makers.step()
    parents = np.arange(count) % len(curves)
    with torch.no_grad():
        return sample(real[parents.tolist()])[0].numpy().astype(np.float64) * span + low, parents


def similarity(real: Array, made: Array) -> float:
    """The mean of 1 / (1 + RMSE) between a real curve and the made ones."""
    count = min(len(real), made.shape[1])
    return float(np.mean(1 / (1 + np.sqrt(np.mean((made[:, :count] - real[:count]) ** 2, axis=1)))))
