"""Layers that hold a whole ensemble, members first, so that it trains and runs as one network.

They use only matrix products and element-wise operators, which quantise to int8. ONNX's own
LSTM does not.
"""

import torch
from torch import Tensor, nn


class Dense(nn.Module):
    """Members (or 1) × rows × inputs to members × rows × outputs."""

    def __init__(self, members: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter((2 * torch.rand(members, inputs, outputs) - 1) / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, rows: Tensor) -> Tensor:
        return torch.matmul(rows, self.weight) + self.bias


class Lstm(nn.Module):
    """Members × (rows · steps) × inputs to one members × rows × width state per step."""

    def __init__(self, members: int, inputs: int, width: int, steps: int) -> None:
        super().__init__()
        self.members, self.width, self.steps = members, width, steps
        self.from_input = Dense(members, inputs, 4 * width)
        self.from_state = nn.Parameter(Dense(members, width, 4 * width).weight.detach())

    def forward(self, sequence: Tensor) -> list[Tensor]:
        drives = self.from_input(sequence).reshape(self.members, -1, self.steps * 4 * self.width)
        states: list[Tensor] = []
        memory = None
        for drive in drives.split(4 * self.width, -1):
            if states:
                drive = drive + torch.matmul(states[-1], self.from_state)
            gates, candidate = drive.split([3 * self.width, self.width], -1)
            write, keep, read = gates.sigmoid().split(self.width, -1)
            written = write * candidate.tanh()
            memory = written if memory is None else keep * memory + written
            states.append(read * memory.tanh())
        return states


class Attention(nn.Module):
    """Additive attention: the steps' states, averaged by a learned score."""

    def __init__(self, members: int, width: int, steps: int) -> None:
        super().__init__()
        self.members, self.width, self.steps = members, width, steps
        self.hidden = Dense(members, width, width)
        self.score = Dense(members, width, 1)

    def forward(self, states: list[Tensor]) -> Tensor:
        joined = torch.cat(states, -1)
        scores = self.score(self.hidden(joined.reshape(self.members, -1, self.width)).tanh())
        weights = scores.reshape(self.members, -1, 1, self.steps).softmax(-1)
        stacked = joined.reshape(self.members, -1, self.steps, self.width)
        return torch.matmul(weights, stacked).reshape(self.members, -1, self.width)
