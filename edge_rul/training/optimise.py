"""The training loop of a life ensemble."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from edge_rul.arrays import Array

_BATCH = 96
# Relative error grows faster above the truth than below, and so does the harm.
_OVERESTIMATE_WEIGHT = 1.5


def optimise(
    head: Any,
    examples: dict[str, Array],
    steps: int,
    learning_rate: float,
    rng: np.random.Generator,
    on_step: Callable[[], None],
) -> None:
    """Trains each member on the examples that it does not hold out."""
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    inputs, ratio = (
        torch.tensor(examples[k], dtype=torch.float32, device=device) for k in ("inputs", "ratio")
    )
    censored = torch.tensor(examples["censored"], device=device)
    pools = [np.flatnonzero(~held_out) for held_out in examples["held_out_by"].T]
    batches = torch.tensor(
        np.stack([rng.choice(pool, (steps, _BATCH)) for pool in pools], 1), device=device
    )
    head.to(device).train()
    optimiser = torch.optim.AdamW(head.parameters(), learning_rate, weight_decay=0.05, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, learning_rate, steps + 1, pct_start=0.15
    )
    for rows in batches:
        predicted, own_loss = head(inputs[rows])
        excess = predicted[..., 0] - ratio[rows]
        # A censored cell only says that life is at least this long.
        over = torch.where(censored[rows], 0, excess.relu())
        loss = (_OVERESTIMATE_WEIGHT * over + (-excess).relu()).mean() + own_loss
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        on_step()
    head.cpu().eval()
