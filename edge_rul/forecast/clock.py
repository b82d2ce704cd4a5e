"""The ageing law as a clock. Its reading, wear, is the part of its life that a cell has used.

A cell has the wear w if the type's median curve reaches the end of life at 1 / w times its weighted
days and cycles. So in any steady use, wear grows evenly from 0 to 1, and the networks see a gentle
life of years as they see a test of months.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.exposure import Exposure
from edge_rul.forecast.law import TERMS, AgeingLaw, Curves
from edge_rul.history import History

# The mixes of the two terms at which the life is worked out, closer where one of them takes over.
_CALENDAR_FRACTIONS = (1 - np.cos(np.linspace(0, np.pi, 41))) / 2


class Clock(Protocol):
    """What an encoder needs of a clock. Models of earlier releases bring their own."""

    @property
    def typical_cycles(self) -> float | None: ...

    def reads(self, history: History) -> bool: ...

    def parts(self, history: History) -> tuple[Array, Array]: ...

    def wear(self, history: History) -> Array: ...


@dataclass(frozen=True)
class LawClock:
    """A typical life is None on a clock that the training cells did not have.

    Attributes:
        eol: The SOH at which wear is 1.
        scale: Multiplies the wear, so that the median training cell ends at exactly 1.
    """

    law: AgeingLaw
    eol: float
    typical_cycles: float | None
    typical_days: float | None
    scale: float = 1.0

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "LawClock":
        return cls(**{**fields, "law": AgeingLaw(**fields["law"])})

    @cached_property
    def _lives(self) -> tuple[Array, Array]:
        """The life by each term alone; and by each mix of them, as a fraction of that."""
        curve, loss = Curves.of(self.law.curve), max(self.law.start - self.eol, 0.01)
        alone = curve.time_to(loss, (0, 0), np.eye(len(TERMS)))
        mixes = alone[:, None] * [_CALENDAR_FRACTIONS, 1 - _CALENDAR_FRACTIONS]
        return alone, curve.time_to(loss, (0, 0), mixes)

    def parts_of(self, ages: Array) -> tuple[Array, Array]:
        """The wear by use and by time, of weighted days and cycles."""
        alone, mixed = self._lives
        by_time, by_use = ages[0] / alone[0], ages[1] / alone[1]
        fraction = by_time / np.maximum(by_time + by_use, 1e-300)
        scale = self.scale / np.interp(fraction, _CALENDAR_FRACTIONS, mixed)
        return scale * by_use, scale * by_time

    def reads(self, history: History) -> bool:
        """Whether the history has a clock that the training cells had."""
        has_days = history.age_days is not None
        return bool(
            (history.has_cycles and self.typical_cycles) or (has_days and self.typical_days)
        )

    def parts(self, history: History) -> tuple[Array, Array]:
        """The wear by use and by time, at each row."""
        return self.parts_of(Exposure.of(self.law, history).ages)

    def wear(self, history: History) -> Array:
        by_use, by_time = self.parts(history)
        wear: Array = by_use + by_time
        return wear
