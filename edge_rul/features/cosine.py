"""The DCT-II and its inverse, through one real FFT of the same length (Makhoul 1980).

scipy has them too, but importing its FFT costs a device 20 MB, and each call takes longer.
"""

from functools import lru_cache

import numpy as np

from edge_rul.arrays import Array
from edge_rul.jit import kernel


@lru_cache(maxsize=4)
def _plan(count: int) -> tuple[Array, Array, Array]:
    order = np.r_[0:count:2, np.arange(1, count, 2)[::-1]]
    return order, np.argsort(order), 2 * np.exp(-0.5j * np.pi * np.arange(count // 2 + 1) / count)


@kernel(fastmath=True)
def _unfold(half: Array, twiddles: Array, count: int) -> Array:
    spectrum = np.empty(count)
    for k in range(len(half)):
        turned = half[k] * twiddles[k]
        spectrum[-k] = -turned.imag
        spectrum[k] = turned.real
    return spectrum


@kernel(fastmath=True)
def _fold(spectra: Array, twiddles: Array) -> Array:
    halves = np.empty((len(spectra), len(twiddles)), np.complex128)
    for row in range(len(spectra)):
        halves[row, 0] = spectra[row, 0] / 2
        for k in range(1, len(twiddles)):
            halves[row, k] = complex(spectra[row, k], -spectra[row, -k]) * (
                0.25 * twiddles[k].conjugate()
            )
    return halves


def to_spectrum(signal: Array) -> Array:
    order, _, twiddles = _plan(len(signal))
    return _unfold(np.fft.rfft(signal.take(order)), twiddles, len(signal))


def to_signals(spectra: Array) -> Array:
    """The inverse, for each row."""
    _, back, twiddles = _plan(spectra.shape[1])
    return np.fft.irfft(_fold(spectra, twiddles), spectra.shape[1]).take(back, axis=1)
