"""The one place where a history becomes an estimate.

The history is scaled to the training cells' size, and the ageing law turns its ages into wear, in
typical lives. It is encoded, checked (`checks`), and run through the graph once, for the pack and
all its series cells. `outlook` joins that life with the law's own, and `verdict` sets the status.
"""

import copy
import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError, FieldError
from edge_rul.forecast.answer import OUTPUTS, Answer
from edge_rul.forecast.checks import Checks
from edge_rul.forecast.clock import LawClock
from edge_rul.forecast.curve_model import CURVE_VIEWS, NO_VIEW, CurveReading
from edge_rul.forecast.description import ENSEMBLES, Description, Facts
from edge_rul.forecast.encoding import VIEWS, Encoded, Window
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.exposure import Exposure
from edge_rul.forecast.familiarity import is_untested, law_widening
from edge_rul.forecast.law import POPULATION, AgeingLaw
from edge_rul.forecast.outlook import NetworkAnswer, Outlook
from edge_rul.forecast.pack_law import PackLaw
from edge_rul.forecast.training_range import TOO_FAST, first_capacity_ah
from edge_rul.forecast.verdict import Doubts, Forecast, decide, with_earlier_end
from edge_rul.history import SIMULATED_PREFIX, VMD_CHANNELS, History, Start
from edge_rul.plan import Plan, checked_plan
from edge_rul.release import release

_Self = TypeVar("_Self", bound="Estimator")
_LifeSelf = TypeVar("_LifeSelf", bound="LifeEstimator")

NEW_PACK = "new pack"  # the name in an estimate for a pack that does not exist yet
_NO_LAW = "needs an ageing law, and this model is of a release that had none. Train it again."
_LIKELY_AN_ERROR = (
    "its capacity reads under the threshold, but by less than a check-up's error: measure it again"
)


class Estimator:
    """What `load` returns: a model or bundle of any kind and version, ready to estimate."""

    def __init__(self, description: Any, run: Callable[[Array], Array]) -> None:
        self.description = description
        self.run = run

    @cached_property
    def name(self) -> str:
        """What estimates call it: its kind, and a fingerprint that differs for each training."""
        fields = self.description.to_json()
        fields.pop("eol_ah", None)  # the starter is the same model at any threshold
        kind = "starter" if fields.get("eol_range") else self.description.architecture
        return f"{kind}-{hashlib.sha256(json.dumps(fields).encode()).hexdigest()[:8]}"

    def with_eol(self: _Self, eol: float | None) -> _Self:
        """The starter with another end of life, as a fraction of rated capacity."""
        if eol is None:
            return self
        if (allowed := getattr(self.description, "eol_range", None)) is None:
            raise FieldError(
                "`eol` is for the starter. This model's was fixed when it was trained."
            )
        if not allowed[0] <= eol <= allowed[1]:
            raise FieldError(f"`eol` is {eol}. The starter knows {allowed[0]} to {allowed[1]}.")
        other = copy.copy(self)
        other.description = replace(self.description, eol_ah=eol)
        return other


class LifeEstimator(Estimator):
    """One that gives remaining life."""

    description: Facts
    plan: Plan = MappingProxyType({})
    reads_past_shares = False  # whether it needs all rows of `cell_shares`, or only the last

    def estimate(
        self,
        history: History,
        rated_ah: float | None = None,
        cell_shares: Array | None = None,
        *,
        level: tuple[float, float] | None = None,
    ) -> Estimate:
        """The estimate at the history's last row.

        Args:
            rated_ah: Scales a cell or pack of another size to the training cells.
            cell_shares: Series cells × rows: each cell's capacity over the pack's.
            level: The capacity now and its standard deviation, in Ah, if a tracker knows them.
                The forecast then starts from there.
        """
        history.check()
        return decide(self.forecast(history, rated_ah, cell_shares, level=level))

    def forecast(
        self,
        history: History,
        rated_ah: float | None = None,
        cell_shares: Array | None = None,
        *,
        level: tuple[float, float] | None = None,
    ) -> Forecast:
        """As `estimate`, before the verdict."""
        facts = self.description

        def answer(own: History, shares: Array | None = None) -> Forecast:
            figures, doubts = self._figures(own, rated_ah, shares, level)
            is_rated = bool(rated_ah or own.is_soh or not self.reads_soh)
            named = replace(figures, model=self.name, release=release())
            return Forecast(named, doubts, facts.eol_ah / facts.reference_ah, is_rated)

        found, known = answer(history, cell_shares), self.in_own_units(history, rated_ah).measured()
        if level is not None or not len(known):  # a tracker's end of life is kept by its ledger
            return found
        return with_earlier_end(found, known, self.rating_ah(known, rated_ah), answer)

    def _figures(
        self,
        history: History,
        rated_ah: float | None,
        cell_shares: Array | None,
        level: tuple[float, float] | None,
    ) -> tuple[Estimate, Doubts]:
        """What each kind of model gives. It sets no status."""
        raise NotImplementedError

    def with_plan(self: _LifeSelf, plan: Plan | Sequence[str] | None) -> _LifeSelf:
        """The same model, forecasting for that use from now on."""
        if not plan:
            return self
        if self.law is None:
            raise FieldError(f"`plan` {_NO_LAW}")
        planned = copy.copy(self)
        planned.plan = checked_plan(plan)
        return planned

    def new_pack(self, rated_ah: float | None = None) -> Estimate:
        """The life of a pack of this type that does not exist yet, in the use of the plan."""
        raise EdgeRulError(f"A forecast without data {_NO_LAW}")

    def fade(self, history: History, rated_ah: float | None, days: Array) -> Array:
        """The SOH so many days after the last reading: its low end, median and high end, as rows.

        It is the ageing law's alone, updated by the history, which needs a capacity. A model
        without a law uses the population's.
        """
        history, law = self.in_own_units(history, rated_ah), self.law or POPULATION
        if not len(known := history.measured()):
            raise EdgeRulError(f"{history.cell} has no capacity yet, so its fade is not known.")
        soh = replace(history, channels={}, curves={}).scaled(1 / self.rating_ah(known, rated_ah))
        exposure = Exposure.of(law, soh)
        use, tail = exposure.use.planned(self.plan), (1 - law.coverage) / 2
        draws = PackLaw.of(law, soh, exposure).soh_after(days, use)
        ends = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
        return np.maximum(ends[1] + law_widening(law, use, ends[1].min()) * (ends - ends[1]), 0)

    @property
    def law(self) -> AgeingLaw | None:
        return self.description.law

    @property
    def reads_soh(self) -> bool:
        """Whether it learned from SOH, and so knows no cell's size."""
        return bool(self.description.eol_range or getattr(self.description, "is_soh", False))

    reads_shares = reads_soh  # its released name

    @property
    def curve_voltages_v(self) -> dict[str, Array]:
        """For each direction of curve that it reads, the voltages at which it does."""
        return {}

    def in_own_units(self, history: History, rated_ah: float | None) -> History:
        """Of a table with both SOH and Ah, the one that this model or a rating speaks of."""
        return history if self.reads_soh and rated_ah is None else history.in_ah()

    def rating_ah(self, history: History, rated_ah: float | None) -> float:
        """What counts as 100% for this measured history."""
        model = self.description
        if history.is_soh:
            return 1.0
        if rated_ah is None and self.reads_soh:
            return first_capacity_ah(history)  # there is nothing else to go by
        return rated_ah or model.reference_ah

    def _with_fade_channels(self, history: History) -> History:
        lacking = set(self.description.inputs.channels) - history.channels.keys()
        if not (lacking and lacking <= set(VMD_CHANNELS)):
            return history
        from edge_rul.health.fade_modes import with_fade_channels  # needs Numba

        return with_fade_channels(history)


def _last(values: Array | None) -> float | None:
    return None if values is None or not len(values) or np.isnan(values[-1]) else float(values[-1])


class _Encoding(NamedTuple):
    """A history as the capacity's ensembles read it, in the training cells' Ah.

    Attributes:
        wear: At every row of the history.
        known, parts: The rows with a capacity that are read, and their wear by use and by time.
        now: `encoded`, with a tracker's capacity as its level, if one was given.
    """

    wear: Array
    known: History
    parts: tuple[Array, Array]
    window: Window
    encoded: Encoded
    now: Encoded

    @property
    def known_wear(self) -> Array:
        wear: Array = self.parts[0] + self.parts[1]
        return wear


class Known(NamedTuple):
    """What is known of a history once the graph has run.

    Attributes:
        network: None if the networks have no weight in this model.
        unseen_wear: Since the last capacity.
        level_std: Of the SOH, if that is a tracker's.
    """

    network: NetworkAnswer | None
    unseen_wear: float
    is_rated: bool
    level_std: float | None


class Forecaster(LifeEstimator):
    description: Description

    def new_pack(self, rated_ah: float | None = None) -> Estimate:
        model, clock = self.description, self.description.inputs.clock
        if not isinstance(clock, LawClock):
            return super().new_pack(rated_ah)
        zero, soh = np.zeros(1), clock.law.start
        cycles = zero if clock.typical_cycles else zero + np.nan
        days = zero if clock.typical_days else None
        history = History(NEW_PACK, zero, cycles, zero + soh, age_days=days)
        rating_ah = rated_ah or (None if self.reads_soh else model.reference_ah)
        figures = replace(
            self._without_life(history, history, rating_ah),
            soh=soh,
            age_source="given",
            model=self.name,
            release=release(),
        )
        outlook = Outlook.of_new_pack(model, clock, history, self.plan)
        eol = model.eol_ah / model.reference_ah
        return decide(Forecast(outlook.applied_to(figures, None), Doubts(), eol))

    @property
    def curve_voltages_v(self) -> dict[str, Array]:
        if (curves := self.description.curves) is None:
            return {}
        return {curves.training_range.direction: np.array(curves.training_range.edges_v)}

    def _figures(
        self,
        history: History,
        rated_ah: float | None,
        cell_shares: Array | None,
        level: tuple[float, float] | None,
    ) -> tuple[Estimate, Doubts]:
        model = self.description
        history = self.in_own_units(history, rated_ah)
        if not history.is_soh:
            history = model.partial_charge.with_capacities(history, rated_ah or model.reference_ah)
        known = history.measured()
        ah_per_unit = (history.new_ah or rated_ah) if history.is_soh else 1.0
        result = self._without_life(history, known, ah_per_unit)
        if not len(known):
            return result, Doubts("no capacity is known yet", has_number=False)

        scale = model.reference_ah / self.rating_ah(known, rated_ah)
        known = self._with_fade_channels(known).scaled(scale)
        known.start = start = self._start(known)
        history = replace(history, start=start).scaled(scale)
        result = replace(result, age_source=start.source)
        if not model.inputs.clock.reads(history):
            has, knows = ("cycles", "days") if history.has_cycles else ("days", "cycles")
            reason = f"its history is in {has} only, and the model knows only {knows}"
            soh = float(known.capacity_ah[-1] / model.reference_ah)
            return replace(result, soh=soh), Doubts(unfamiliar=reason, has_number=False)

        level_ah = None if level is None else np.array(level) * scale / (ah_per_unit or 1.0)
        encoding = self._encoded(history, known, level_ah)
        checks = Checks(model, encoding.known, encoding.known_wear, encoding.now)
        is_rated = bool(rated_ah or history.is_soh)
        doubts = checks.doubts(is_scale_given=is_rated or start.source == "used")
        soh = float(encoding.now.level_ah[0] / model.reference_ah)
        result = replace(result, soh=soh)
        if not doubts.has_number:
            return result, doubts

        network = None
        if model.network_weight:
            network, reading = self._networks(history, encoding, self._sizes(history, cell_shares))
            result = replace(result, curves=reading.note if reading else None)
            if reading and reading.unfamiliar and not (doubts.unfamiliar or doubts.has_ended):
                doubts = doubts._replace(unfamiliar=reading.unfamiliar)
        std = float(encoding.now.level_error_ah[0] / model.reference_ah)
        unseen_wear = float(encoding.wear[-1] - encoding.known_wear[-1])
        return self._with_life(
            replace(result, view=VIEWS[encoding.encoded.view[0]]),
            doubts,
            history,
            Known(network, unseen_wear, is_rated, None if level is None else std),
            None if cell_shares is None else cell_shares[:, -1],
        )

    def _with_life(
        self,
        result: Estimate,
        doubts: Doubts,
        history: History,
        known: Known,
        cell_shares: Array | None,
    ) -> tuple[Estimate, Doubts]:
        model, clock = self.description, self.description.inputs.clock
        assert isinstance(clock, LawClock) and result.soh is not None
        soh = replace(history, channels={}, curves={}).scaled(1 / model.reference_ah)
        outlook = Outlook(
            model,
            clock,
            soh,
            Exposure.of(clock.law, soh),
            self.plan,
            result.soh,
            known.level_std,
            known.is_rated or not self.reads_soh,
        )
        result = outlook.applied_to(result, known.network, cell_shares)
        if doubts.unfamiliar == TOO_FAST and is_untested(clock.law, outlook.exposure.use):
            doubts = doubts._replace(unfamiliar=None)  # the clock erred, and its readings show that
        is_by_law_alone = known.level_std is None and result.law_weight == 1
        is_in_doubt = doubts.has_ended and is_by_law_alone and not doubts.unfamiliar
        if is_in_doubt and not soh.is_dense and np.median(outlook.pack.soh) > outlook.eol:
            doubts = Doubts(note=_LIKELY_AN_ERROR)
        return result, doubts

    def _without_life(
        self, history: History, known: History, ah_per_unit: float | None
    ) -> Estimate:
        """What the history states itself. Of SOH with no rating, no Ah can be told."""
        capacity_ah = std_ah = None
        if len(known) and ah_per_unit:
            capacity_ah = float(known.capacity_ah[-1]) * ah_per_unit
            std_ah = (std := _last(known.capacity_error_ah)) and std * ah_per_unit
        return Estimate(
            history.cell,
            int(history.cycle[-1]) if len(history) else 0,
            capacity_ah=capacity_ah,
            capacity_error_ah=std_ah,
            age_cycles=_last(history.age_cycles) if len(history) else 0.0,
            age_days=_last(history.age_days),
            simulated=self.description.simulated or history.cell.startswith(SIMULATED_PREFIX),
        )

    def _start(self, known: History) -> Start:
        if known.start.source != "unstated":
            return known.start
        if self.description.training_range.looks_used(known):
            return Start(False, False, "assumed used")
        return Start(source="assumed new")

    def _encoded(self, history: History, known: History, level_ah: Array | None) -> _Encoding:
        """`level_ah` is a tracker's capacity and its standard deviation."""
        model = self.description
        by_use, by_time = model.inputs.clock.parts(history)
        wear, rows = by_use + by_time, np.flatnonzero(~np.isnan(history.capacity_ah))
        read = model.training_range.readable(known, wear[rows])
        known, parts = known[read], (by_use[rows[read]], by_time[rows[read]])
        window = Window.whole(known, model.eol_ah)
        now = encoded = model.inputs.encode(known, window, parts)
        if level_ah is not None:
            # Moving the threshold instead of the readings leaves the same margin above it.
            window = window._replace(eol_ah=window.eol_ah - (level_ah[0] - encoded.level_ah))
            encoded = model.inputs.encode(known, window, parts)
            now = encoded._replace(level_ah=level_ah[:1], level_error_ah=level_ah[1:])
        return _Encoding(wear, known, parts, window, encoded, now)

    def _sizes(self, history: History, cell_shares: Array | None) -> Array:
        """1 for the pack, and then each series cell's capacity over the pack's."""
        if cell_shares is not None:
            return np.concatenate([[1.0], cell_shares[:, -1]])
        curves = self.description.curves
        cells = curves.series_cells(history) if curves else 0
        return np.ones(1 + cells if cells > 1 else 1)

    def _networks(
        self, history: History, encoding: _Encoding, sizes: Array
    ) -> tuple[NetworkAnswer, CurveReading | None]:
        model, known_wear = self.description, encoding.known_wear
        wear, known, parts, window, encoded, _ = encoding
        if len(sizes) > 1:
            # A cell that is larger by some ratio is the pack with a threshold lower by as much.
            window = Window(*(part.repeat(len(sizes)) for part in window))
            window = window._replace(eol_ah=window.eol_ah / sizes)
            encoded = model.inputs.encode(known, window, parts)
        reading = None
        if model.curves:
            reading = model.curves.read(
                history, wear, known, known_wear, window, encoded, model.reference_ah, sizes
            )
        return self._answer(encoded, reading), reading

    def _answer(self, encoded: Encoded, reading: CurveReading | None) -> NetworkAnswer:
        """One run of the graph, for the pack and all its series cells."""
        model, view = self.description, VIEWS[encoded.view[0]]
        ensemble = int(encoded.has_channels[0] and view in model.intervals[ENSEMBLES[1]])
        interval = model.intervals[ENSEMBLES[ensemble]][view]

        def from_capacity(outputs: Array) -> Answer:
            own = outputs.reshape(len(outputs), -1, model.members, OUTPUTS)[:, ensemble]
            return Answer.of(own.mean(axis=1), encoded.base, encoded.age)

        inputs, curves = model.inputs.standardise(encoded.inputs), model.curves
        if curves is None or reading is None or (reading.view == NO_VIEW).all():
            answer = from_capacity(model.without_curves(self.run)(inputs))
            return NetworkAnswer(answer, interval)
        outputs = self.run(np.hstack([inputs, reading.inputs]))
        capacity_outputs, curve_outputs = np.split(outputs, [-curves.columns], axis=1)
        answer = curves.answer(
            from_capacity(capacity_outputs), curve_outputs, encoded.base, reading.view
        )
        answer, by_trend = curves.with_trend(answer, reading)
        # A pack ends with its first cell, which need not be the one with the least capacity now.
        first = int(answer.left.argmin())
        for values in answer:
            values[0] = values[first]
        if reading.view[first] != NO_VIEW:
            interval = curves.intervals[CURVE_VIEWS[reading.view[first]]]
        return NetworkAnswer(answer, interval, float(by_trend[first]))
