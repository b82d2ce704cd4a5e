"""Two stacked sparse autoencoders that fuse parameters into one (Wang, Guo and Xu 2020)."""

import numpy as np
from torch import Tensor, nn
from torch.nn import functional

from edge_rul.arrays import Array
from edge_rul.models.descent import descend, tensor
from edge_rul.papers.sae_vmd_rvm.fusion import Fusion

_WIDTHS = (4, 1)
_ACTIVITY, _SPARSITY = 0.3, 1e-3


def _fit_layer(values: Tensor, width: int, steps: int) -> nn.Linear:
    encoder = nn.Linear(values.shape[1], width)
    decoder = nn.Linear(width, values.shape[1])

    def loss() -> Tensor:
        code = encoder(values).sigmoid()
        active = code.mean(0)
        # KL divergence from the wanted activity, up to a constant.
        sparsity = -(_ACTIVITY * active.log() + (1 - _ACTIVITY) * (1 - active).log()).sum()
        return (
            functional.l1_loss(decoder(code), values) / values.std(0).mean() + _SPARSITY * sparsity
        )

    descend(nn.ModuleList([encoder, decoder]), loss, steps, 0.05, weight_decay=1e-4)
    return encoder


def fit_fusion(parameters: Array, steps: int = 400) -> Fusion:
    """Trains layer by layer, with no labels. The indicator rises with the first parameter."""
    parameters = parameters[~np.isnan(parameters).any(axis=1)]
    low, span = parameters.min(axis=0), np.ptp(parameters, axis=0) + 1e-12
    values = tensor((parameters - low) / span)
    layers = []
    for width in _WIDTHS:
        encoder = _fit_layer(values, width, steps)
        values = encoder(values).sigmoid().detach()
        layers.append(np.vstack([encoder.weight.detach().numpy().T, encoder.bias.detach().numpy()]))
    if np.cov(values.numpy()[:, 0], parameters[:, 0])[0, 1] < 0:
        layers[-1] *= -1
    return Fusion(low.tolist(), span.tolist(), [layer.tolist() for layer in layers])
