"""The papers' networks that take rows × window × series one cycle forward."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class DaeStepper(nn.Module):
    """Yin et al. 2023: a denoising autoencoder's code, or else the window, feeds an LSTM."""

    def __init__(self, window: int, denoise: bool = True, noise: float = 0.01) -> None:
        super().__init__()
        self.noise = noise
        self.encoder = nn.Linear(window, 32) if denoise else None
        self.decoder = nn.Linear(32, window)
        self.lstm = nn.LSTM(32 if denoise else window, 64, 2)
        self.out = nn.Linear(64, 1)

    def forward(self, windows: Tensor) -> tuple[Tensor, Tensor | float]:
        """The next value, and the reconstruction loss. Values lie between 0 and 1."""
        clean = code = windows[..., 0]
        loss: Tensor | float = 0.0
        if self.encoder:
            noisy = clean + self.noise * torch.randn_like(clean) if self.training else clean
            code = self.encoder(4 * (noisy - 0.5)).relu()
            loss = functional.mse_loss(self.decoder(code).sigmoid(), clean)
        # Learning the step from the recent level keeps a long rollout from drifting.
        return clean[:, -4:].mean(1, keepdim=True) + 0.05 * self.out(
            self.lstm(code[None])[0][0]
        ), loss


class CnnLstmStepper(nn.Module):
    """Ma 2023: two convolutions, two LSTM layers and additive attention; each can be left out."""

    def __init__(self, cnn: bool = True, lstm: bool = True, attention: bool = True) -> None:
        super().__init__()
        convolutions = (
            nn.Conv1d(1, 16, 3, padding=1),
            nn.ReLU(),
            nn.Conv1d(16, 32, 3, padding=1),
            nn.ReLU(),
        )
        self.cnn = nn.Sequential(*convolutions) if cnn else nn.Identity()
        width = 32 if cnn else 1
        self.lstms = nn.ModuleList(nn.LSTM(w, 10, batch_first=True) for w in (width, 10) if lstm)
        width = 10 if lstm else width
        self.score = (
            nn.Sequential(nn.Linear(width, 10), nn.Tanh(), nn.Linear(10, 1)) if attention else None
        )
        self.dropout = nn.Dropout(0.2)
        self.out = nn.Linear(width, 1)

    def forward(self, windows: Tensor) -> tuple[Tensor, float]:
        last = windows[:, -1]
        states = self.cnn(10 * (windows - last[:, None]).transpose(1, 2)).transpose(1, 2)
        for lstm in self.lstms:
            states = self.dropout(lstm(states)[0])
        summary = (self.score(states).softmax(1) * states).sum(1) if self.score else states[:, -1]
        return last + 0.1 * self.out(summary), 0.0


class Drifting(nn.Module):
    """Ours: a stepper says only how a window differs from a steady fade, so it cannot stall."""

    def __init__(self, stepper: nn.Module, drift: float) -> None:
        super().__init__()
        self.stepper, self.drift = stepper, drift

    def forward(self, windows: Tensor) -> tuple[Tensor, Tensor | float]:
        last = windows[:, -1]
        steady = last[:, None] + self.drift * torch.arange(1 - windows.shape[1], 1)[:, None]
        both, loss = self.stepper(torch.cat([windows, steady]))
        actual, usual = both.chunk(2)
        return last + self.drift + actual - usual, loss


class TransformerStepper(nn.Module):
    """Zhao et al. 2024: a Transformer encoder whose decoder is an LSTM; each can be left out."""

    def __init__(
        self,
        window: int,
        inputs: int,
        outputs: int,
        width: int,
        layers: int,
        dropout: float,
        lstm: bool = True,
    ) -> None:
        super().__init__()
        self.embedding = nn.Linear(inputs, 8)
        self.position = nn.Parameter(0.1 * torch.randn(window, 8))
        blocks = (
            nn.TransformerEncoderLayer(8, 2, 16, dropout, batch_first=True, norm_first=True)
            for _ in range(layers)
        )
        self.encoder = nn.Sequential(*blocks)
        self.lstm = nn.LSTM(8, width, batch_first=True) if lstm else None
        self.out = nn.Linear(width if lstm else 8, outputs)

    def forward(self, windows: Tensor) -> tuple[Tensor, float]:
        last = windows[:, -1]
        states = self.encoder(
            self.embedding(10 * (windows - windows.mean(1, keepdim=True))) + self.position
        )
        states = self.lstm(states)[0] if self.lstm else states
        return last[:, : self.out.out_features] + 0.1 * self.out(states[:, -1]), 0.0


class SmallStepper(nn.Module):
    """Wang, Guo and Xu 2020: the small network for regeneration and noise."""

    def __init__(self, window: int) -> None:
        super().__init__()
        self.linear = nn.Linear(window, 1, bias=False)
        self.hidden = nn.Sequential(nn.Linear(window, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, windows: Tensor) -> tuple[Tensor, float]:
        return self.linear(windows[..., 0]) + 0.1 * self.hidden(windows[..., 0]), 0.0
