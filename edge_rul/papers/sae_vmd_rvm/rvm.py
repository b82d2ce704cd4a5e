"""The relevance vector machine (Tipping 2001), with a Gaussian kernel and linear terms."""

from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array

_ROUNDS = 60
_PRUNED = 1e6


def _design(inputs: Array, vectors: Array, sharpness: float) -> Array:
    distances = np.sum(inputs**2, 1)[:, None] + np.sum(vectors**2, 1) - 2 * inputs @ vectors.T
    return np.column_stack([np.ones(len(inputs)), inputs, np.exp(-sharpness * distances)])


@dataclass(frozen=True)
class Rvm:
    """`weights` holds the bias, then one for each input, then one for each relevance vector."""

    vectors: Array
    sharpness: float
    weights: Array

    @classmethod
    def fit(cls, inputs: Array, targets: Array, candidates: int = 100) -> "Rvm":
        vectors = inputs[np.unique(np.linspace(0, len(inputs) - 1, candidates).astype(int))]
        sharpness = 1 / (2 * inputs.var(axis=0).sum() + 1e-12)
        design, scale = _design(inputs, vectors, sharpness), np.sqrt(np.mean(targets**2)) + 1e-12
        gram, moments = design.T @ design, design.T @ targets / scale
        precisions, noise_precision = np.ones(design.shape[1]), 10.0
        weights = np.zeros(design.shape[1])
        for _ in range(_ROUNDS):  # each weight's prior tightens until the data no longer needs it
            kept = precisions < _PRUNED
            covariance = np.linalg.inv(
                noise_precision * gram[np.ix_(kept, kept)] + np.diag(precisions[kept])
            )
            weights[:] = 0
            weights[kept] = noise_precision * covariance @ moments[kept]
            determined = np.clip(1 - precisions[kept] * np.diag(covariance), 1e-9, 1)
            precisions[kept] = determined / (weights[kept] ** 2 + 1e-18)
            misfit = np.sum((design @ weights - targets / scale) ** 2)
            noise_precision = min(max(len(targets) - determined.sum(), 1) / (misfit + 1e-12), 1e6)
        linear, kernel = np.split(weights * scale, [1 + inputs.shape[1]])
        return cls(
            vectors[kernel != 0], float(sharpness), np.concatenate([linear, kernel[kernel != 0]])
        )

    def __call__(self, inputs: Array) -> Array:
        return _design(inputs, self.vectors, self.sharpness) @ self.weights
