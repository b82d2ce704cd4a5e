"""What the network's outputs mean. Training, calibration and the forecast all read them here."""

from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array

OUTPUTS = 2  # per member: the log of a factor on the prior's wear left, and the log of its doubt
# Misses are in log(left + this share of the age), so that the last days of a life do not count
# for as much as all the years before them.
CUSHION = 0.1


class Answer(NamedTuple):
    """Per example: the wear left, how large a miss the network expects, and the age."""

    left: Array
    doubt: Array
    age: Array

    @classmethod
    def of(cls, outputs: Array, base: Array, age: Array) -> "Answer":
        """Takes examples × `OUTPUTS`, averaged over members."""
        factor, doubt = np.exp(np.clip(outputs.astype(np.float64), -8, 8)).T
        return cls(base * factor, doubt, age)

    @property
    def share_left(self) -> Array:
        share: Array = self.left / (self.left + self.age)
        return share

    def miss(self, true_left: Array) -> Array:
        cushion = CUSHION * self.age
        return np.log((true_left + cushion) / (self.left + cushion))

    def moved(self, miss: Array | float) -> Array:
        cushion = CUSHION * self.age
        return np.maximum((self.left + cushion) * np.exp(miss) - cushion, 0)
