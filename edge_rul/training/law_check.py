"""The ageing law on cells that it was not fitted to, with whole conditions and batches left out.

Each left-out cell is forecast to the end of life or, if it never got there, to the deepest fade
that it did show. Those errors widen the law's interval where it proves too narrow.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from edge_rul.forecast.answer import CUSHION
from edge_rul.forecast.exposure import Exposure, stated_use
from edge_rul.forecast.law import AgeingLaw, Curves
from edge_rul.forecast.outlook import law_life
from edge_rul.forecast.pack_law import PackLaw
from edge_rul.forecast.regression import WindowedRegression
from edge_rul.history import MEDIAN_CYCLES, History, running_median
from edge_rul.plan import CYCLES_PER_DAY
from edge_rul.training.law_fit import LawFit

_FRACTIONS = (0.2, 0.5, 0.8)  # of its life, at which a cell is forecast
_LEAST_LOSS, _LEAST_LOSS_PER_NOISE = 0.02, 6.0  # a smaller fade has no life to compare with
_MOST_BATCHES = 8  # more groups than this are conditions
_PRIOR_WORTH = 4.0  # in conditions, of the interval as the law gives it
_MOST_WIDENING = 2.5


class _Check(NamedTuple):
    """Of one forecast: |error| / life, and the widening at which its interval would just hold."""

    error: float
    widening: float


def conditions(histories: Sequence[History]) -> list[str]:
    """What each cell shares with those that were aged alike: its group, its use, or nothing."""

    def in_words(history: History) -> str:
        return ", ".join(f"{name} {v.mean():.2g}" for name, v in stated_use(history).items())

    uses = [in_words(history) for history in histories]
    is_varied = len(set(uses)) > 1
    return [
        history.group or (use if is_varied and use else history.cell)
        for history, use in zip(histories, uses, strict=True)
    ]


def _life(law: AgeingLaw, history: History, eol: float) -> float:
    """Its life in days, as it was seen or else as the law has it. Without days, in cycles."""
    clock = history.age_cycles if history.age_days is None else history.age_days
    if (life := float(history.crossing(clock, eol))) > 0:
        return life
    exposure = Exposure.of(law, history)
    stretch = Curves.of(law.curve).time_to(law.start - eol, (0, 0), exposure.ages[:, -1])[0]
    return float(clock[-1] * max(stretch, 1))


def gentlest_first(law: AgeingLaw, histories: Sequence[History], eol: float) -> list[str]:
    """The cells' conditions, by falling median life."""
    names = np.array(conditions(histories))
    lives = np.array([_life(law, history, eol) for history in histories])
    return sorted(set(names.tolist()), key=lambda name: (-np.median(lives[names == name]), name))


def are_batches(histories: Sequence[History]) -> bool:
    """Whether their groups are few enough to be batches."""
    groups = {history.group for history in histories}
    return all(groups) and 1 < len(groups) <= _MOST_BATCHES


def _checks(law: AgeingLaw, history: History, eol: float) -> list[_Check]:
    level = running_median(history.capacity_ah, centred=True)
    series, rows = WindowedRegression(history.ages, history.capacity_ah), np.array([0])
    noise = series.noise_std(rows, rows + len(history) - 1, 0.0)[0]
    threshold = max(eol, float(level.min()))
    life = history.life(threshold)
    if not life or level[0] - threshold < max(_LEAST_LOSS, _LEAST_LOSS_PER_NOISE * noise):
        return []
    counts = np.searchsorted(history.ages, life * np.array(_FRACTIONS), side="right")
    found = []
    for count in np.unique(np.maximum(counts, MEDIAN_CYCLES if history.is_dense else 2)):
        if not 0 < (age := (seen := history[:count]).ages[-1]) < life:
            continue
        exposure = Exposure.of(law, seen)
        forecast = law_life(PackLaw.of(law, seen, exposure), threshold, exposure.use)
        per_day = exposure.use.values[CYCLES_PER_DAY] if history.is_cycled else 1.0
        if per_day:
            z, below, above = forecast.logs(CUSHION * age / per_day)
            miss = np.log((life - age + CUSHION * age) / per_day) - z
            error = abs((age + forecast.best * per_day) / life - 1)
            found.append(_Check(error, abs(miss) / max(above if miss > 0 else below, 1e-3)))
    return found


def checked_law(
    fit: LawFit, histories: Sequence[History], eol: float, most_cells: int
) -> tuple[AgeingLaw, dict[str, Any]]:
    """The law with its interval calibrated, and its errors in percent, for `validation`.

    Args:
        most_cells: How many cells may be forecast, spread from the harshest to the gentlest.
    """
    law, names = fit.law, np.array(conditions(histories))
    ordered = gentlest_first(law, histories, eol)
    if len(ordered) < 2:
        return law, {}
    checks = {}
    for index in np.unique(np.linspace(0, len(ordered) - 1, max(most_cells, 2)).astype(int)):
        is_left_out = names == ordered[index]
        without, own = fit.without(is_left_out), np.flatnonzero(is_left_out)
        own = own[:: -(-len(own) // max(most_cells // len(ordered), 1))]
        if found := [
            check for cell in own.tolist() for check in _checks(without, histories[cell], eol)
        ]:
            checks[ordered[index]] = np.array(found)
    if not checks:
        return law, {}
    needed = np.concatenate([own[:, 1] for own in checks.values()])
    weight = len(checks) / (len(checks) + _PRIOR_WORTH)
    widening = np.clip(np.quantile(needed, law.coverage), 1, _MOST_WIDENING) ** weight
    errors = {name: round(100 * float(own[:, 0].mean()), 1) for name, own in checks.items()}
    gentlest = next(iter(errors))
    report: dict[str, Any] = {
        "mean": round(float(np.mean(list(errors.values()))), 1),
        "gentlest": [gentlest, errors[gentlest]],
    }
    if are_batches(histories):
        report["batches"] = errors
    return replace(law, widening=round(float(widening), 3)), report
