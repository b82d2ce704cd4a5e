"""How far a pack lives from the cells that the networks learned from, and what was never tested.

The networks are better than the ageing law among cells like those. In another use they still know
the shape of a life, as they read it on the law's clock. They do not reach past the lives that they
saw on that clock. With the distances d in use and in wear, their weight is therefore

    (`_IN_ANY_USE` + (1 − `_IN_ANY_USE`) · exp(−d_use² / 2)) · exp(−d_wear² / 2)
"""

from collections.abc import Mapping, Sequence

import numpy as np

from edge_rul.forecast.exposure import C_RATES, Exposure, Use
from edge_rul.forecast.law import DAYS_PER_YEAR, AgeingLaw
from edge_rul.forecast.pack_law import PackLaw
from edge_rul.history import History
from edge_rul.plan import CYCLES_PER_DAY

# How far outside the tested range counts as a distance of 1. Rates and lives count by their log.
_UNIT_DISTANCES = {"temperature_c": 10.0, "dod": 0.2, "mean_soc": 0.25}
_UNIT_RATE_RATIO, _LEAST_RATE, _UNIT_LIFE_RATIO = 2.0, 0.05, 1.5
_IN_ANY_USE = 0.4
_WIDENING_PER_DISTANCE, _FURTHEST = 0.1, 2.0  # of the law's interval, outside what was tested
_WIDENING_PER_DOUBLED_LOSS = 0.15  # past the fade that was seen
OTHER_BATCH_DISTANCE = 1.5
_NOTABLE_DISTANCE = 0.3  # from here on, an estimate names a use as untested
_WORDS = {
    CYCLES_PER_DAY: ("{:.3g}", "{} cycles a day"),
    "temperature_c": ("{:.0f}", "{} °C"),
    "dod": ("{:.0%}", "a depth of {}"),
    "mean_soc": ("{:.0%}", "a mean SOC of {}"),
    "charge_c_rate": ("{:.2g}", "charging at {} C"),
    "discharge_c_rate": ("{:.2g}", "discharging at {} C"),
}

# Homes, cars and buses stay under the first pace, and test rigs run above the second.
_SERVICE_CYCLES_PER_DAY, _TEST_CYCLES_PER_DAY = 2.0, 3.0
_SLOW_TEST_CYCLES_PER_DAY = 1.0  # from here on, a laboratory's readings go wholly to the network
# A test's check-ups come every few weeks, from its start.
_TEST_SPACING_DAYS = 45.0
_TEST_LOG_ODDS_IF_FREQUENT, _TEST_LOG_ODDS_IF_RARE = 0.0, -5.0
_TEST_LOG_ODDS_OF_PROTOCOL = 3.0  # added where C-rates are stated


def _outside(name: str, value: float, tested: Sequence[float]) -> float:
    nearest = min(max(value, tested[0]), tested[1])
    if name in _UNIT_DISTANCES:
        return abs(value - nearest) / _UNIT_DISTANCES[name]
    ratio = (value + _LEAST_RATE) / (nearest + _LEAST_RATE)
    return float(abs(np.log(ratio)) / np.log(_UNIT_RATE_RATIO))


def _ranges(law: AgeingLaw, tested: Mapping[str, Sequence[float]], use: Use) -> dict[str, float]:
    """The distance of each stated kind of use. Tests that did not state it had the typical one."""
    return {
        name: _outside(name, use.values[name], tested.get(name, [law.typical[name]] * 2))
        for name in _WORDS
        if name in use.stated and (name in tested or name not in C_RATES)
    }


def use_distance(law: AgeingLaw, tested: Mapping[str, Sequence[float]], use: Use) -> float:
    return float(np.linalg.norm(list(_ranges(law, tested, use).values())))


def is_untested(law: AgeingLaw, use: Use) -> bool:
    return bool(law.cells) and use_distance(law, law.tested, use) >= _NOTABLE_DISTANCE


def law_widening(law: AgeingLaw, use: Use, soh: float) -> float:
    """The factor on the law's interval: from left-out conditions, for this use, down to `soh`."""
    if not law.cells:
        return law.widening
    distance = min(use_distance(law, law.tested, use), _FURTHEST)
    loss_ratio = np.clip((law.start - soh) / max(law.seen_loss, 1e-3), 1, 2**_FURTHEST)
    beyond = _WIDENING_PER_DISTANCE * distance + _WIDENING_PER_DOUBLED_LOSS * np.log2(loss_ratio)
    return float(law.widening * (1 + beyond))


def life_distance(lives: Mapping[str, float], seen: Mapping[str, Sequence[float]]) -> float:
    """How far a life lies beyond all that were seen, on the clock on which that is furthest."""
    ratios = [life / seen[clock][1] for clock, life in lives.items() if clock in seen]
    return float(np.log(max([1.0, *ratios])) / np.log(_UNIT_LIFE_RATIO))


def familiarity(use_distance: float, wear_distance: float) -> float:
    by_use, by_wear = np.exp(-np.square([use_distance, wear_distance]) / 2)
    return float((_IN_ANY_USE + (1 - _IN_ANY_USE) * by_use) * by_wear)


def untested(law: AgeingLaw, use: Use, life_days: float | None, eol: float) -> list[str]:
    """In words, what the law's own cells never did. Of the population's law, nothing is said."""
    if not law.cells:
        return []
    found, distances = [], _ranges(law, law.tested, use)
    for name, (number, phrase) in _WORDS.items():
        if name in use.stated and distances.get(name, np.inf) >= _NOTABLE_DISTANCE:
            tested = "not stated in the tests"
            if name in law.tested:
                tested = "tested: " + " to ".join(
                    dict.fromkeys(map(number.format, law.tested[name]))
                )
            found.append(f"{phrase.format(number.format(use.values[name]))} ({tested})")
    longest_days = law.tested.get("age_days", (0, np.inf))[1]
    if life_days and life_days > max(2 * longest_days, DAYS_PER_YEAR):
        found.append(f"an age of over {longest_days:.0f} days")
    if law.start - law.seen_loss > eol + 0.01:
        found.append(f"fade under {law.start - law.seen_loss:.0%}")
    return found


def service_weight(exposure: Exposure, history: History) -> float:
    """By its pace alone: 1 for a pack in service, and 0 for an accelerated test."""
    if history.age_days is None:
        return 0.0
    if not history.has_cycles:
        return 1.0
    limits = _SERVICE_CYCLES_PER_DAY, _TEST_CYCLES_PER_DAY
    return float(np.interp(exposure.cycles_per_day, limits, (1, 0)))


def test_weight(pack: PackLaw, history: History) -> float:
    """How much a history at a pack's pace is still a test's, as the starter's network knows them.

    That is its probability, rounded off to 0 and 1 at its ends.
    """
    known, log_odds, most = history.measured(), pack.test_log_odds, 1.0
    if history.has_cycles:
        if known.capacity_error_ah is not None and (known.capacity_error_ah > 0).any():
            return 0.0
        log_odds = max(log_odds, pack.laboratory_log_odds)
        most = min(pack.exposure.cycles_per_day / _SLOW_TEST_CYCLES_PER_DAY, 1)
    gaps = np.diff(np.asarray(known.age_days), prepend=0)
    is_frequent = len(gaps) > 1 and max(gaps[0], np.median(gaps[1:])) <= _TEST_SPACING_DAYS
    log_odds += _TEST_LOG_ODDS_IF_FREQUENT if is_frequent else _TEST_LOG_ODDS_IF_RARE
    if is_frequent and set(C_RATES) <= history.use.keys():
        log_odds += _TEST_LOG_ODDS_OF_PROTOCOL
    probability = 1 / (1 + np.exp(-np.clip(log_odds, -50, 50)))
    return most * float(np.interp(probability, (0.1, 0.9), (0, 1)))
