"""The path from curves to life that reaches past the training cells.

A cell whose every change takes twice as long lives twice as long. Networks do not learn that from
cells of one pace, so this straight line has it built in. It reads how much has changed, never age:

    log(life left / age + CUSHION) = b + βᵀx

x holds `FEATURES`. Two of them are the standard deviation over voltage of ΔQ(V), as in Severson et
al. 2019. The line is rougher than the networks among familiar cells. They fail by drawing a long
life towards the typical one, so it takes over where its life is long and clearly the longer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.answer import CUSHION, Answer
from edge_rul.forecast.curve_encoding import (
    FADE_RATE_UNIT,
    LEAST_DELTA_Q,
    SUMMARIES,
    CurveSteps,
    known_std,
)

FEATURES = ("log_headroom", "log_delta_q", "log_later_delta_q", "fade", "recent_fade")
_LEAST_CURVES = 20  # before that, ΔQ(V) is mostly noise
_FADE_UNIT = 0.01  # of the reference capacity
# It takes over between these leads, in its own mean errors, and these lives, in typical ones.
_CLEAR_LEADS, _LONG_LIVES = (0.5, 2.0), (1.1, 1.5)
_MOST_WEIGHT = 0.9
# Networks miss a longer life by about 0.3. So between these errors the line loses its say.
_USEFUL_ERRORS = (0.2, 0.35)
_MOST_LEAD = 1.5  # in log life; a broken curve must not promise more


def trend_features(steps: CurveSteps, summary: Array) -> Array:
    """Examples × `FEATURES`, each change carried on to the whole age. NaN from too few curves."""
    known = dict(zip(SUMMARIES, summary.T, strict=True))
    age, span = np.exp(known["log_age"]), steps.wear[:, -1] - steps.wear[:, 1]
    change = steps.charge[:, -1] - steps.charge[:, 1]
    later = known_std(np.where(np.isnan(change), np.nan, np.nancumsum(change, 1)), 1)
    rates = np.sinh([known["fade_rate"], known["recent_fade_rate"]]) * FADE_RATE_UNIT
    features = [
        known["log_headroom"],
        known["log_delta_q_rate"] + known["log_age"],
        np.log((later + LEAST_DELTA_Q) * age / np.where(span > 0, span, np.nan)),
        *np.arcsinh(rates * age / _FADE_UNIT),
    ]
    return np.where(steps.curve_count >= _LEAST_CURVES, features, np.nan).T


def log_left_over_age(left: Array, age: Array) -> Array:
    return np.log(left / age + CUSHION)


@dataclass(frozen=True)
class CurveTrend:
    """`error` is the line's mean one, on cells that it was not fitted to."""

    slopes: Sequence[float]
    intercept: float
    error: float

    def joined(self, answer: Answer, features: Array) -> tuple[Answer, Array]:
        """The answer with the line's, and how far the line has taken over, from 0 to 1."""
        theirs = log_left_over_age(answer.left, answer.age)
        ours = features @ self.slopes + self.intercept
        lead = np.clip(np.nan_to_num(ours - theirs), 0, _MOST_LEAD)

        def left(weight: Array | float) -> Array:
            return np.maximum(np.exp(theirs + weight * lead) - CUSHION, 0) * answer.age

        taken = np.interp(lead / self.error, _CLEAR_LEADS, (0, 1))
        taken *= np.interp(answer.age + left(1), _LONG_LIVES, (0, 1))
        taken *= np.interp(self.error, _USEFUL_ERRORS, (1, 0))
        weight = _MOST_WEIGHT * taken
        variance = (1 - taken) * answer.std**2 + taken * np.maximum(self.error, answer.std) ** 2
        # As in any mixture, the parts' disagreement adds to the error.
        variance += weight * (1 - weight) * lead**2
        return Answer(left(weight), np.sqrt(variance), answer.age), taken
