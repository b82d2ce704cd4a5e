"""Repeatable gradient descent, for every network but the life ensembles."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Repeatable on any number of cores, and leaves the caller's torch as it was."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # no slower, for matrices this small
    try:
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_num_threads(threads)


def tensor(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32))


def descend(
    network: nn.Module,
    loss: Callable[[], Tensor],
    steps: int,
    rates: float | dict[str, float],
    weight_decay: float = 0.0,
) -> None:
    """Adam on a cosine schedule. `rates` may name children, with "" for all the others."""
    by_child = rates if isinstance(rates, dict) else {"": rates}
    groups: dict[float, list[Tensor]] = {}
    for name, parameter in network.named_parameters():
        groups.setdefault(by_child.get(name.split(".")[0], by_child[""]), []).append(parameter)
    settings = [{"params": parameters, "lr": rate} for rate, parameters in groups.items()]
    optimiser = torch.optim.Adam(settings, weight_decay=weight_decay, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, max(steps, 1))
    network.train()
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        schedule.step()
    network.eval()
