"""Choosing cells and indicators by their likeness to a reference (Zhao et al. 2024)."""

from collections.abc import Sequence

import numpy as np

from edge_rul.arrays import Array
from edge_rul.features.decomposition import svd_mode_count, vmd

PAPER_ALPHA = 100.0  # the papers give none; this reproduces their centre frequencies


def unit_range(values: Array) -> Array:
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    scaled: Array = (values - low) / np.where(high > low, high - low, 1)
    return scaled


def standardised_distances(reference: Array, others: Sequence[Array]) -> Array:
    """Euclidean distances over the cycles that all have, each cycle scaled by its spread."""
    count = min(map(len, [reference, *others]))
    curves = np.array([curve[:count] for curve in (reference, *others)])
    distances: Array = np.linalg.norm(
        (curves[1:] - curves[0]) / (curves.std(axis=0) + 1e-12), axis=1
    )
    return distances


def grey_relational_grades(reference: Array, candidates: Array, resolution: float = 0.5) -> Array:
    """How closely each column follows the reference, from 0 to 1. A mirror image counts too."""
    target, scaled = unit_range(reference)[:, None], unit_range(candidates)
    gaps, mirrored = np.abs(scaled - target), np.abs(1 - scaled - target)
    gaps = np.where(np.nansum(mirrored, axis=0) < np.nansum(gaps, axis=0), mirrored, gaps)
    reach = resolution * np.nanmax(gaps) + 1e-12
    grades: Array = np.nan_to_num((np.nanmin(gaps) + reach) / (gaps + reach)).mean(axis=0)
    return grades


def denoised(signal: Array) -> Array:
    """The sum of the SVD-chosen VMD modes, without the one least correlated with the signal."""
    modes = vmd(signal, max(svd_mode_count(signal), 2), PAPER_ALPHA).modes
    likeness = [abs(np.cov(mode, signal)[0, 1]) / (mode.std() + 1e-12) for mode in modes]
    kept: Array = np.delete(modes, 1 + np.argmin(likeness[1:]), axis=0).sum(axis=0)
    return kept
