"""A layer's weights as int8 codes. Weights are … × inputs × outputs."""

import numpy as np
from numpy.typing import NDArray

from export.bundle import Matrix

# Without VNNI, an x86 processor adds two products of a weight and an unsigned byte in 16 bits.
# That holds up to 255 · 128, so any two codes of a column may add up to 128. Rounding can add 2.
_LARGEST_PAIR = 126
_DAMPING = 0.01  # of the inputs' mean square, as in GPTQ
_MOST_ROWS = 4000


def weight_scales(weights: Matrix) -> Matrix:
    """The finest step for each output at which no integer kernel saturates."""
    ordered = np.sort(weights, axis=-2)
    highest = np.maximum(ordered[..., -2:, :], 0).sum(-2)
    lowest = np.minimum(ordered[..., :2, :], 0).sum(-2)
    scales: Matrix = np.maximum(np.maximum(highest, -lowest), 1e-12) / np.float32(_LARGEST_PAIR)
    return scales


def rounded(steps: Matrix, inputs: Matrix) -> NDArray[np.int8]:
    """Rounds each weight up or down, so that the errors cancel in the layer's output.

    After GPTQ (Frantar et al. 2023). With H = XᵀX and H⁻¹ = UᵀU, U upper triangular, input i's
    weights are rounded in turn, and their error e moves each later input j's by −e · Uᵢⱼ / Uᵢᵢ.

    Args:
        steps: The weights over their scales.
        inputs: X, … × rows × inputs: what the layer reads on the calibration data.
    """
    rows = inputs[..., :: inputs.shape[-2] // _MOST_ROWS + 1, :].astype(np.float64)
    hessian = rows.swapaxes(-1, -2) @ rows
    damping = _DAMPING * np.square(rows).sum(-2).mean() + 1e-12
    inverse = np.linalg.inv(hessian + damping * np.eye(hessian.shape[-1]))
    lower = np.linalg.cholesky(inverse)  # Uᵀ
    wanted, codes = steps.astype(np.float64), np.empty(steps.shape, np.int8)
    for i in range(steps.shape[-2]):
        own = np.s_[..., i : i + 1, :]
        codes[own] = np.clip(np.round(wanted[own]), np.floor(steps[own]), np.ceil(steps[own]))
        column = lower[..., i:, i : i + 1]
        wanted[..., i + 1 :, :] -= (
            column[..., 1:, :] / column[..., :1, :] * (wanted[own] - codes[own])
        )
    return codes
