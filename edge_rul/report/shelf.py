"""Ranks several packs, and says which to test or retire next. It clears none for use.

Each pack's action is its estimate's. Only a resistance that stands out from the others' raises it.

Each sign of wear is put on one scale, on which 0 is a new pack and 1 a pack at its end:

    capacity    (1 − SOH) / (1 − SOH at the end of life)
    resistance  its ratio to the first measured, or to the median pack's, less 1
    spread      the voltage between the highest and lowest cell under load, over 0.2 V
    events      1 for a knee, a sudden loss or a leak; a failure comes before all else

Where a capacity is only roughly known, a resistance over the median pack's adds a little to its
sign, as the two wear together. That moves the order, and never the advice.

A pack is ranked by its worst sign. Resistance and spread count only from 0.5, since below that
they differ between sound packs too. These two thresholds are rules of thumb, fitted to no data.
"""

import math
from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

from edge_rul.forecast.estimate import Action
from edge_rul.report.advice import next_step
from edge_rul.report.pack import PackReport

NO_CLEARANCE = (
    "This list is no clearance to fly, drive or use a pack. It cannot see swelling, crash damage "
    "or a bad connector, so inspect each pack as its maker says."
)
_WORN_SPREAD_V = 0.2
_NOTICEABLE_WEAR = 0.5
# SOH per unit of ln(resistance ratio), at a standard deviation of SOH as large as the second.
# It is the regression for a resistance that grows 3.5 times as fast as capacity fades, ± 18%.
_SOH_PER_LOG_RESISTANCE, _ROUGH_STD = 0.1, 0.06
_LEAST_PACKS = 3  # for their median to mean anything
_CELL_EVENTS = ("knee", "capacity_step", "self_discharge")  # the others spoil the measurement


class Standing(NamedTuple):
    """A pack's place in the list. `number` counts from 1, in the order that packs were given."""

    number: int
    report: PackReport
    action: Action
    reasons: list[str]


def _relative_resistance(report: PackReport) -> float | None:
    """The fraction of its voltage that it loses at 1C, which is alike for packs of any size."""
    ohm, voltage_v = report.estimate.resistance_ohm, report.mean_voltage_v
    return ohm * report.rating_ah / voltage_v if ohm and voltage_v and report.rating_ah else None


def _loss_by_resistance(report: PackReport, usual: float | None) -> float:
    """The SOH by which its resistance suggests that it is worse than was measured."""
    own, error_ah = _relative_resistance(report), report.estimate.capacity_error_ah
    if not (own and usual and error_ah and report.rating_ah):
        return 0.0
    roughness = min(error_ah / report.rating_ah / _ROUGH_STD, 1) ** 2
    return _SOH_PER_LOG_RESISTANCE * roughness * math.log(own / usual)


def _over_usual(report: PackReport, usual: float | None) -> float:
    """By what fraction its resistance exceeds the median pack's, for its size."""
    own = _relative_resistance(report)
    return own / usual - 1 if own and usual else 0.0


def _wear(report: PackReport, usual: float | None) -> float:
    """Its worst sign, or minus infinity if it has none."""
    if report.has_failed:
        return math.inf
    estimate, eol = report.estimate, report.yardstick.eol
    typical = report.usage and report.usage.discharges.typical()
    under_load = (
        (estimate.resistance_growth or 1) - 1,
        _over_usual(report, usual),
        typical.spread_v / _WORN_SPREAD_V if typical else 0.0,
    )
    signs = [sign for sign in under_load if sign >= _NOTICEABLE_WEAR]
    signs += [1.0 for event in report.problems if event.kind in _CELL_EVENTS]
    # Without a rating, it may have been worn at its first reading.
    if estimate.soh is not None and (report.yardstick.is_rated or estimate.soh <= eol):
        lost = 1 - estimate.soh + _loss_by_resistance(report, usual)
        signs.append(lost / max(1 - eol, 0.01))
    return max(signs, default=-math.inf)


def standing(number: int, report: PackReport, usual: float | None) -> Standing:
    """`usual` is the `usual_resistance` of the packs that it is compared with."""
    action, reasons = report.estimate.action, list(report.estimate.action_reasons)
    if (excess := _over_usual(report, usual)) < _NOTICEABLE_WEAR:
        return Standing(number, report, action, reasons)
    reason = f"For its size, it has {1 + excess:.1f} times the resistance of the median pack."
    if action == "keep logging":
        return Standing(number, report, "test", [reason, *reasons])
    return Standing(number, report, action, [*reasons, reason])


def usual_resistance(reports: Iterable[PackReport]) -> float | None:
    """The median pack's, for its size."""
    resistances = [own for report in reports if (own := _relative_resistance(report))]
    return median(resistances) if len(resistances) >= _LEAST_PACKS else None


def order(own: Standing, usual: float | None) -> tuple[bool, float, float]:
    """The key that sorts the worst first, and last those of which nothing is known."""
    return own.action != "retire", -_wear(own.report, usual), own.report.estimate.soh or 0


def rank(reports: Sequence[PackReport]) -> list[Standing]:
    usual = usual_resistance(reports)
    standings = (standing(number, report, usual) for number, report in enumerate(reports, 1))
    return sorted(standings, key=lambda own: order(own, usual))


def verdict(standings: Sequence[Standing]) -> str:
    """What to do next, in a sentence or two."""
    retired = [own.report.estimate.cell for own in standings if own.action == "retire"]
    parts = [f"Retire {', '.join(retired)}."] if retired else []
    if tested := next((own.report for own in standings if own.action == "test"), None):
        parts.append(f"Test {tested.estimate.cell} next. {next_step(tested, 'test')}")
    worst = standings[0].report.estimate.cell
    return " ".join(parts) or f"No pack needs a test now. The most worn is {worst}."
