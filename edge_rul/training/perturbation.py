"""APP: amplitude and phase perturbed in segments of the spectrum (Zhao et al. 2024)."""

import numpy as np

from edge_rul.arrays import Array


def perturbed(
    signal: Array,
    rng: np.random.Generator,
    ratio: float = 0.1,
    segments: int = 3,
    strength: float = 1.0,
) -> Array:
    """A new curve with the same trend. Each segment spans `ratio` of the spectrum."""
    # Without its end-to-end line, the spectrum is the curve's and not that of the jump at its ends.
    line = np.linspace(signal[0], signal[-1], len(signal))
    spectrum = np.fft.rfft(signal - line)
    amplitude, phase = np.abs(spectrum), np.angle(spectrum)
    length = max(int(ratio * len(spectrum)), 2)
    starts = np.arange(
        length, len(spectrum) - length + 1, (length + 1) // 2
    )  # overlap by half at most
    for start in rng.permutation(starts)[:segments]:
        part = slice(start, start + length)
        amplitude[part] = rng.normal(
            amplitude[part].mean(), np.sqrt(strength) * amplitude[part].std(), length
        )
        phase[part] += rng.normal(0, phase[part].std(), length)
    return line + np.fft.irfft(amplitude * np.exp(1j * phase), len(signal))
