"""Whether a model still holds: the fade that it forecasts, beside the fade that came.

The verdict rests on the fleet's pace (see `pace`): the median over its packs of how fast they age,
against the model's ageing law in the same use. A pack's own forecast learns from its readings, and
so hides much of a drift; the law of its type does not.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from edge_rul.fleet.cells import StateCell
from edge_rul.fleet.pace import LOG_PACES, Pace, fleet_posterior, law_of, pace_of
from edge_rul.forecast.exposure import Exposure
from edge_rul.forecast.familiarity import service_weight
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.law import AgeingLaw
from edge_rul.health.cells import Cell
from edge_rul.history import History
from edge_rul.monitor.summary import FADE_HORIZONS_DAYS

Verdict = Literal["holds", "faster", "slower", "unknown"]
TOLERANCE = 1.4  # of the pace, either way: halfway from 1 to 2, in logs
_COVERAGE = 0.9
_SURELY_OFF = 1.15  # a drift must also be beyond this with a probability of 95%
_SURELY_WITHIN = 1.6  # and a model that holds, within this
_LEAST_DAYS, _LEAST_READINGS = 90.0, 3  # a shorter span shows only noise


class Hindsight(NamedTuple):
    """The forecasts that one model made on the devices. Fade is in SOH a year."""

    model: str | None
    packs: int
    forecasts: int
    forecast_fade: float
    fade: float


@dataclass(frozen=True)
class Drift:
    """Whether a model holds for a fleet.

    Attributes:
        packs: How many have readings that show their fade.
        expected_fade, fade: The mean SOH that they lost over those: by the model, and in fact.
        pace, pace_low, pace_high: How many times as fast as the model says they age, with its
            90% range.
        hindsight: A row for each model whose forecasts the states have kept.
    """

    verdict: Verdict
    sentence: str
    packs: int = 0
    expected_fade: float | None = None
    fade: float | None = None
    pace: float | None = None
    pace_low: float | None = None
    pace_high: float | None = None
    hindsight: tuple[Hindsight, ...] = ()

    def lines(self) -> list[str]:
        """All of it in words, the verdict first."""
        lines = [self.sentence]
        if self.fade is not None and self.expected_fade is not None:
            lines.append(
                f"Over their readings, {self.packs} packs lost {100 * self.fade:.1f} points of "
                f"health on average, where the model expects {100 * self.expected_fade:.1f}."
            )
        return lines + [
            f"On {own.packs} devices, {own.model} forecast a fade of {100 * own.forecast_fade:.1f} "
            f"points a year, and {100 * own.fade:.1f} came."
            for own in self.hindsight
        ]

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "hindsight": [own._asdict() for own in self.hindsight]}


def _in_soh(model: LifeEstimator, cell: Cell) -> History:
    history = model.in_own_units(cell.history, cell.pack.rated_ah)
    if not len(known := history.measured()):
        return history
    return history.scaled(1 / model.rating_ah(known, cell.pack.rated_ah))


def _outcomes(cell: StateCell) -> Iterator[tuple[str | None, float, float, float]]:
    """Each forecast's model, days, fade and the fade that came, over spans that do not overlap."""
    known, until_day = cell.history.as_soh(cell.pack.rated_ah).measured(), -np.inf
    days, model = np.asarray(known.age_days) - cell.first_age_days, None
    for forecast in cell.forecasts:
        if not forecast.fade or (forecast.day < until_day and forecast.model == model):
            continue
        model, until_day = forecast.model, forecast.day + FADE_HORIZONS_DAYS[-1]
        rows = (days > forecast.day) & (days <= until_day)
        if rows.sum() >= _LEAST_READINGS and (span := float(np.ptp(days[rows]))) >= _LEAST_DAYS:
            ahead = days[rows] - forecast.day
            expected = np.interp(ahead, [0, *FADE_HORIZONS_DAYS], [0, *forecast.fade])
            slopes = np.polyfit(ahead, np.column_stack([expected, -known.capacity_ah[rows]]), 1)[0]
            yield model, span, span * float(slopes[0]), span * float(slopes[1])


def _hindsight(cells: Sequence[Cell]) -> tuple[Hindsight, ...]:
    packs, outcomes = defaultdict(set), defaultdict(list)
    for cell in cells:
        for model, *outcome in _outcomes(cell) if isinstance(cell, StateCell) else ():
            packs[model].add(cell.name)
            outcomes[model].append(outcome)
    rows = []
    for model, own in outcomes.items():
        days, forecast, came = np.sum(own, axis=0).tolist()
        rates = (round(365.25 * fade / days, 5) for fade in (forecast, came))
        rows.append(Hindsight(model, len(packs[model]), len(own), *rates))
    return tuple(rows)


def _pace_range(paces: Sequence[Pace]) -> list[float]:
    cumulative = np.cumsum(fleet_posterior(paces).sum(axis=0))
    upper_edges = LOG_PACES + (LOG_PACES[1] - LOG_PACES[0]) / 2
    levels = [(1 - _COVERAGE) / 2, 0.5, (1 + _COVERAGE) / 2]
    found: list[float] = np.exp(np.interp(levels, cumulative, upper_edges)).round(2).tolist()
    return found


def _verdict(low: float, pace: float, high: float) -> tuple[Verdict, str]:
    found = f"the packs age {pace:g} times as fast as it says ({low:g} to {high:g})"
    remedy = "Update it with `train --from`."
    if pace > TOLERANCE and low > _SURELY_OFF:
        return "faster", f"The model does not hold, and its lives are too long: {found}. {remedy}"
    if pace < 1 / TOLERANCE and high < 1 / _SURELY_OFF:
        return "slower", f"The model does not hold, and its lives are too short: {found}. {remedy}"
    if low > 1 / _SURELY_WITHIN and high < _SURELY_WITHIN:
        return "holds", f"The model holds: {found}."
    return "unknown", f"It is too early to tell whether the model holds: {found}."


def _is_in_service(law: AgeingLaw, cell: Cell) -> bool:
    """Else it is a test's, whose life the networks tell. The population's law is not for those."""
    if not len(cell.history.measured()):
        return False
    if isinstance(cell, StateCell) and law.cells:
        return True
    return service_weight(Exposure.of(law, cell.history), cell.history) > 0.5


def check_drift(model: LifeEstimator, cells: Sequence[Cell]) -> Drift | None:
    """None unless some of the cells are packs in service. None of those need have worn out."""
    law, hindsight = law_of(model), _hindsight(cells)
    in_service = [cell for cell in cells if _is_in_service(law, cell)]
    if not (in_service or any(isinstance(cell, StateCell) for cell in cells)):
        return None
    if model.law is None:
        why = "This model has no ageing law to check. Train it again."
        return Drift("unknown", why, hindsight=hindsight)
    found = (pace_of(law, _in_soh(model, cell), shares_offset=True) for cell in in_service)
    paces = [pace for pace in found if pace]
    if not paces:
        why = (
            "It is too early to tell whether the model holds: no pack in service, of known age, "
            "has three capacities over two weeks."
        )
        return Drift("unknown", why, hindsight=hindsight)
    low, pace, high = _pace_range(paces)
    expected, came = np.mean([(own.expected_fade, own.fade) for own in paces], 0).round(5).tolist()
    return Drift(*_verdict(low, pace, high), len(paces), expected, came, pace, low, high, hindsight)
