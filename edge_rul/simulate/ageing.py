"""How a simulated cell loses capacity. The numbers are plausible, and fitted to no real cell."""

import numpy as np

from edge_rul.arrays import Array

EOL_SOH = 0.8


def simulated_soh(rng: np.random.Generator, typical_life_cycles: float) -> Array:
    """SOH per cycle until a little past 80%: film growth, steady loss, a knee and regeneration."""
    life = typical_life_cycles * rng.lognormal(0, 0.2)
    time = np.arange(1, int(2 * life) + 20) / life
    start = rng.normal(1.0, 0.006)
    film, steady, knee = rng.dirichlet([12, 14, 16]) * (start - EOL_SOH)
    sharpness = rng.uniform(4, 7)
    soh = (
        start
        - film * np.sqrt(time)
        - steady * time
        - knee * np.expm1(sharpness * time) / np.expm1(sharpness)
    )
    soh = soh[: max(np.count_nonzero(soh > EOL_SOH - 0.04), 1)]
    rests = rng.exponential(0.004, len(soh)) * (rng.random(len(soh)) < 0.03)
    regained = np.convolve(rests, np.exp(-np.arange(30) / 5))[: len(soh)]
    noisy: Array = soh + regained + rng.normal(0, 0.0005, len(soh))
    return noisy
