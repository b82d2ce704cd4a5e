"""The networks' life and the ageing law's, as one life for the use that lies ahead.

Both are worked out in days of that use. With z = log(days left + CUSHION · age), and w the law's
weight, the life is (1 − w) · z_networks + w · z_law. The distances to the interval's ends are
averaged alike, and then grow with how much the two disagree.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.answer import CUSHION, Answer
from edge_rul.forecast.clock import LawClock
from edge_rul.forecast.description import Description
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.exposure import Exposure, Use
from edge_rul.forecast.familiarity import (
    OTHER_BATCH_DISTANCE,
    familiarity,
    law_widening,
    life_distance,
    service_weight,
    test_weight,
    untested,
    use_distance,
)
from edge_rul.forecast.gains import gains, has_changes
from edge_rul.forecast.interval import Interval
from edge_rul.forecast.law import DAYS_PER_YEAR
from edge_rul.forecast.pack_law import PackLaw
from edge_rul.history import History
from edge_rul.plan import CYCLES_PER_DAY, PLAN_LIMITS, Plan

_HALF_CYCLE = 0.5  # lives are whole cycles, so each bound moves out by this
_LEAST_WEIGHT = 0.02  # under this, the law is not asked
_DISAGREEMENT_STDS = 1.645
_LONGEST_DAYS = 50 * DAYS_PER_YEAR  # seals and electrolyte end a life that the law would not
_CELL_LIFE_POINTS = 5
_GAIN_DRAWS = 128
# Limits on the starter's early end. In service it is no sooner than a steep knee that begins today
# needs, unless the fade is faster already. In a test, a knee is at most ten times as fast.
_KNEE_RATE_PER_YEAR, _EARLY_END_RATE_FACTOR, _TEST_KNEE_FACTOR = 0.3, 2.0, 10.0


class Life(NamedTuple):
    """Days from the last reading. `cells` has each series cell's."""

    best: float
    low: float
    high: float
    cells: Array
    coverage: float

    def logs(self, cushion: float) -> Array:
        """z, and how far the interval reaches under it and over it."""
        best, low, high = np.log(np.array(self[:3]) + cushion)
        return np.array([best, max(best - low, 0), max(high - best, 0)])

    def with_logs(self, logs: Array, cushion: float) -> "Life":
        z, below, above = logs
        best, low, high = np.maximum(np.exp([z, z - below, z + above]) - cushion, 0).tolist()
        return Life(best, low, high, self.cells * best / max(self.best, 1e-9), self.coverage)


class NetworkAnswer(NamedTuple):
    """For the pack and then each series cell. `by_trend` is how far the curves' trend took over."""

    answer: Answer
    interval: Interval
    by_trend: float = 0.0


def law_life(pack: PackLaw, eol: float, use: Use, cell_shares: Array | None = None) -> Life:
    """A larger series cell is the pack with a lower threshold."""
    law, days = pack.law, pack.days_left(eol, use)
    best, alive = pack.best_days(days, eol, use), days[pack.soh[:, 0] > eol]
    if use.values != (present := pack.exposure.use).values:
        # A plan moves the best guess by its median effect. Its doubt only widens the interval.
        as_now, is_alive = pack.days_left(eol, present), pack.soh[:, 0] > eol
        effect = np.median(days[is_alive] / as_now[is_alive]) if is_alive.any() else 1.0
        best = pack.best_days(as_now, eol, present) * float(effect)
    low = float(np.quantile(days, law.early_fraction))
    high = float(np.quantile(alive, law.early_fraction + law.coverage)) if len(alive) else 0.0
    cells = np.zeros(0)
    if cell_shares is not None:
        few, shares = pack.thinned(_GAIN_DRAWS), cell_shares
        points = np.linspace(shares.min(), shares.max(), _CELL_LIFE_POINTS)
        ends = eol / np.array([1, *points])
        by_end = few.days_to_lose(few.soh - ends, use).T
        lives = [few.best_days(own, end, use) for own, end in zip(by_end, ends, strict=True)]
        cells = best * np.interp(shares, points, np.maximum.accumulate(lives[1:]))
        cells /= max(lives[0], 1e-9)
    return Life(best, min(low, best), max(high, best), cells, law.coverage)


@dataclass
class Outlook:
    """One pack's forecast. The law is updated by its readings only if something needs that.

    Attributes:
        history: In SOH, with at least one reading.
        soh: As it is shown, and `level_std` its standard deviation if that is a tracker's.
        rating_known: If not, SOH is a fraction of the first reading.
    """

    model: Description
    clock: LawClock
    history: History
    exposure: Exposure
    plan: Plan
    soh: float
    level_std: float | None = None
    rating_known: bool = True
    _pack: PackLaw | None = None

    @classmethod
    def of_new_pack(
        cls, model: Description, clock: LawClock, history: History, plan: Plan
    ) -> "Outlook":
        """Its curves run at the clock's scale, on which the median training cell ended at 1."""
        exposure = replace(Exposure.of(clock.law, history), is_pace_assumed=False)
        pack = PackLaw.unread(clock.law, exposure, rate_factor=clock.scale)
        return cls(model, clock, history, exposure, plan, clock.law.start, _pack=pack)

    @property
    def eol(self) -> float:
        return self.model.eol_ah / self.model.reference_ah

    @property
    def use(self) -> Use:
        return self.exposure.use.planned(self.plan)

    @property
    def pack(self) -> PackLaw:
        if self._pack is None:
            self._pack = PackLaw.of(self.clock.law, self.history, self.exposure, self.rating_known)
            if self.level_std is not None:
                self._pack = self._pack.starting_from(self.soh, self.level_std)
        return self._pack

    def _wear_per_day(self, use: Use) -> tuple[float, float]:
        """With the fraction of it that comes from time alone."""
        by_use, by_time = self.clock.parts_of(self.exposure.pace(self.clock.law, use))
        wear = max(float(by_use + by_time), 1e-12)
        return wear, float(by_time) / wear

    def _familiarity(self, network: NetworkAnswer) -> float:
        """With the cells that the networks saw to their end: in use, and in length of life."""
        seen, use = self.model.training_range, self.exposure.use
        answer, history = network.answer, self.history
        wear = float(answer.left[0] + answer.age[0])
        lives, days_left = {"wear": wear}, (wear - answer.age[0]) / self._wear_per_day(use)[0]
        if history.age_days is not None:
            lives["days"] = history.age_days[-1] + days_left
        if history.has_cycles:
            lives["cycles"] = history.age_cycles[-1] + days_left * use.values[CYCLES_PER_DAY]
        by_wear = life_distance({"wear": lives.pop("wear")}, seen.lives)
        by_age, unreached = life_distance(lives, seen.lives), 1 - network.by_trend
        by_batch = OTHER_BATCH_DISTANCE if self._other_batch else 0.0
        by_use = use_distance(self.clock.law, seen.use, use)
        by_all = math.hypot(by_use, unreached * by_age, unreached * by_batch)
        return familiarity(by_all, unreached * by_wear)

    @property
    def _other_batch(self) -> list[str]:
        """In words, its group, if the training cells were of a few others."""
        group, seen = self.history.group, self.model.training_range.batches
        return [f"the group {group}"] if group and seen and group not in seen else []

    def law_weight(self, network: NetworkAnswer | None) -> float:
        if network is None or not (trust := self.model.network_weight):
            return 1.0
        if self.model.training_range.lives:
            trust *= self._familiarity(network)
        elif in_service := service_weight(self.exposure, self.history):  # the starter's networks
            trust *= 1 - in_service * (1 - test_weight(self.pack, self.history))
        return float(1 - trust) if 1 - trust >= _LEAST_WEIGHT else 0.0

    def _by_networks(self, network: NetworkAnswer, cushion: float) -> Life:
        """A plan changes their life by as much as it changes the law's, and is as uncertain."""
        answer, interval = network.answer, network.interval
        below, above = interval.distances(answer.fraction_left, answer.std)
        wear = np.array([answer.left[0], answer.moved(-below)[0], answer.moved(above)[0]])
        per_day = self._wear_per_day(self.exposure.use)[0]
        best, low, high = (wear / per_day).tolist()
        if self.model.eol_range:
            low = max(low, best / _TEST_KNEE_FACTOR)
        life = Life(best, low, high, answer.left[1:] / per_day, interval.coverage)
        if not self.plan:
            return life
        margin = max(self.soh - self.eol, 1e-3)
        now, planned = np.log(self.pack.days_to_lose(margin, self.exposure.use, self.use) + 1e-9).T
        tail = (1 - interval.coverage) / 2
        less, factor, more = np.exp(np.quantile(planned - now, [tail, 0.5, 1 - tail])).tolist()
        life = Life(best * factor, low * factor, high * factor, life.cells * factor, life.coverage)
        z, *sides = life.logs(cushion)
        of_plan = life._replace(low=best * less, high=best * more).logs(cushion)[1:]
        return life.with_logs(np.array([z, *np.hypot(sides, of_plan)]), cushion)

    def _by_law(self, cushion: float, cell_shares: Array | None) -> Life:
        life = law_life(self.pack, self.eol, self.use, cell_shares)
        widening = law_widening(self.clock.law, self.use, self.eol)
        return life.with_logs(life.logs(cushion) * [1, widening, widening], cushion)

    def _earliest_days(self) -> float:
        """The days that a knee from today needs, or a fade that is already faster."""
        margin = self.soh - self.eol
        weight = service_weight(self.exposure, self.history)
        if self.clock.law.cells or margin <= 0 or not weight:
            return 0.0
        if not self.history.has_cycles:
            weight = 1 - test_weight(self.pack, self.history)
        at_present_fade = np.median(self.pack.thinned(_GAIN_DRAWS).days_to_lose(margin, self.use))
        in_a_knee = margin / _KNEE_RATE_PER_YEAR * DAYS_PER_YEAR
        return weight * float(min(in_a_knee, at_present_fade / _EARLY_END_RATE_FACTOR))

    def _life(
        self, network: NetworkAnswer | None, weight: float, cushion: float, shares: Array | None
    ) -> Life:
        if network is None or weight == 1:
            return self._by_law(cushion, shares)
        theirs = self._by_networks(network, cushion)
        if not weight:
            return theirs
        ours = self._by_law(cushion, None if len(theirs.cells) else shares)
        of_networks, of_law = theirs.logs(cushion), ours.logs(cushion)
        z, *sides = (1 - weight) * of_networks + weight * of_law
        if self.clock.law.cells:
            disagreement = np.sqrt(weight * (1 - weight)) * abs(of_networks[0] - of_law[0])
            sides = np.hypot(sides, _DISAGREEMENT_STDS * disagreement)
        life = theirs.with_logs(np.array([z, *sides]), cushion)
        return life._replace(coverage=ours.coverage if weight > 0.5 else theirs.coverage)

    def applied_to(
        self, estimate: Estimate, network: NetworkAnswer | None, cell_shares: Array | None = None
    ) -> Estimate:
        """The estimate with its life, and with what that rests on."""
        history, use, weight = self.history, self.use, self.law_weight(network)
        per_day, calendar_fraction = self._wear_per_day(use)
        cycles_per_day = use.values[CYCLES_PER_DAY]
        wear = np.add(*self.clock.parts_of(self.exposure.ages))
        last = np.flatnonzero(~np.isnan(history.capacity_ah))[-1]
        age = wear[last] if network is None else network.answer.age[0]
        cushion = CUSHION * float(age) / per_day + 1e-6
        life = self._life(network, weight, cushion, cell_shares)
        earliest_days = self._earliest_days()
        # A tracker's level is of now. Otherwise, what has passed since the reading is used up.
        is_current = self.level_std is not None and weight == 1
        unseen_days = 0.0 if is_current else float(wear[-1] - wear[last]) / per_day

        def on_clock(per_day: float, pace_fraction: float, slack: float) -> list[float]:
            """A new pace changes the cycles as far as ageing is by time, and else the days."""
            z, *sides = life.logs(cushion)
            wider = np.hypot(sides, use.pace_log_std * pace_fraction)
            days = np.maximum(life.with_logs(np.array([z, *wider]), cushion)[:3], earliest_days)
            left_days = np.append(days, life.cells) - unseen_days
            values = np.minimum(left_days, _LONGEST_DAYS) * per_day
            values[1:3] += np.array([-slack, slack]) * (per_day > 0)
            found: list[float] = np.maximum(values, 0).round(2).tolist()
            return found

        is_paced = CYCLES_PER_DAY in self.plan
        if history.has_cycles or is_paced:
            best, low, high, *cells = on_clock(cycles_per_day, calendar_fraction, _HALF_CYCLE)
            estimate = replace(estimate, rul_cycles=best, rul_low_cycles=low, rul_high_cycles=high)
            estimate = replace(estimate, cell_rul_cycles=tuple(cells) or None)
        life_days = None
        if history.age_days is not None or is_paced:
            best, low, high, *_ = on_clock(1.0, 1 - calendar_fraction, 0.0)
            estimate = replace(estimate, rul_days=best, rul_low_days=low, rul_high_days=high)
            life_days = best + (estimate.age_days or 0)
        sources = {key: "measured" if key in use.stated else "assumed" for key in PLAN_LIMITS}
        return replace(
            estimate,
            coverage=life.coverage,
            basis=self._basis(weight),
            law_weight=round(weight, 2),
            use={key: round(use.values[key], 3) for key in PLAN_LIMITS},
            use_source={**sources, **dict.fromkeys(self.plan, "planned")},
            untested=untested(self.clock.law, use, life_days, self.eol) + self._other_batch,
            gains=self._gains(),
        )

    def _gains(self) -> list[dict[str, float]]:
        if not has_changes(self.use):
            return []
        pack = self._pack or PackLaw.unread(self.clock.law, self.exposure, _GAIN_DRAWS)
        return gains(pack.thinned(_GAIN_DRAWS), self.use, self.soh - self.eol)

    def _basis(self, weight: float) -> str:
        law, own = self.clock.law, len(self.model.training_cells)
        by_law = "how packs in service usually age"
        if law.cells:
            by_law = f"the ageing law of {law.cells} cell{'s' if law.cells > 1 else ''} of its type"
        if len(self.history) > 1 or self.exposure.ages.any() or not self.history.is_dated:
            by_law += ", updated by its own readings"
        by_networks = "networks trained on other types of cell"
        if self.model.training_range.lives:
            by_networks = f"networks trained on {f'{own} ' if own else ''}cells of its type"
        if weight in (0, 1):
            return by_law if weight else by_networks
        return f"{by_networks} ({1 - weight:.0%}), and {by_law} ({weight:.0%})"
