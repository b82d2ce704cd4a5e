"""The one place where capacity is measured: it chooses the curve, and weighs each witness."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health import fusion, gauge, points
from edge_rul.health.learned_curve import LearnedCurve, is_unlearned, spans_the_knees
from edge_rul.health.ocv import OcvCurve, generic_curve, likely_chemistry
from edge_rul.health.series_cells import SeriesCells, compare
from edge_rul.health.voltage_fit import Fit, fit_capacity, traced, usable

_RATING = "its rating when new"
MAX_ERROR = 0.1  # past this, there is no number
_HIGHEST_CELL_V = 5.0
_NEW_ERROR = 0.02  # how far a new pack lies from its rating
_OFFSET_PER_AH = 0.003  # a cheap sensor's, in A for each Ah of the pack
_PINNED = 0.035  # a capacity that is known so well gives a learned curve its scale
_FLAT_RESHAPED, _KNEES_ERROR = 0.04, 0.01
_MOST_OF_RATING = 1.2
# Short of full, the scale rests on where the graphite step lies, and cells differ in that.
_SHORT_DOUBT = 2.5


class _Witness(NamedTuple):
    """What a window says of the weakest cell, and where along the curve it lay."""

    capacity_ah: float
    error: float
    centre_soc: float


@dataclass
class _Memory:
    """Attributes:
    curve_error: The bias that the filter holds for the curve, once there is one.
    is_undivided: Its voltage is that of several cells, and no one has said of how many.
    failures: Windows in a row that the curve did not fit.
    relearned: How often the curve has been learned anew.
    """

    offset_a: list[float] | None = None
    curve_error: float | None = None
    gauge_verdict: str | None = None
    nominal_ah: float | None = None
    is_flat: bool | None = None
    is_undivided: bool = False
    failures: int = 0
    relearned: int = 0
    retractions: int = 0
    evidence: list[str] | None = None


class CapacityEstimator:
    """Args:
    curve: The cells' own, from a file or the training data.
    is_new: The pack held its rating when the samples began.
    """

    def __init__(
        self, rated_ah: float | None, curve: OcvCurve | None, chemistry: str | None, is_new: bool
    ) -> None:
        self.rated_ah, self._curve, self._chemistry = rated_ah, curve, chemistry
        self.filter, self.gauge, self.cells = fusion.CapacityFilter(), gauge.Gauge(), SeriesCells()
        self._memory, self._learned = _Memory(), LearnedCurve()
        if is_new and rated_ah:
            self.filter.update(rated_ah, _NEW_ERROR)
            self._note(_RATING)

    @property
    def known_ah(self) -> tuple[float, float] | None:
        """The capacity and its error, or None while it cannot be observed."""
        capacity_ah, error = self.filter.capacity_ah, self.filter.error
        return (capacity_ah, error * capacity_ah) if error <= MAX_ERROR else None

    @property
    def has_fitted(self) -> bool:
        return self._memory.offset_a is not None or self._memory.failures > 0

    @property
    def is_undivided(self) -> bool:
        return self._memory.is_undivided

    def _note(self, witness: str) -> None:
        if witness not in (self._memory.evidence or ()):
            self._memory.evidence = [*(self._memory.evidence or ()), witness]

    def age(self, cycles: float, days: float) -> None:
        self.filter.age(cycles, days)
        self._learned.age(cycles, days)

    def set_nominal(self, nominal_ah: float) -> None:
        if self._memory.gauge_verdict != gauge.LEARNS:  # it may pass a whole number by chance
            self._memory.nominal_ah = nominal_ah

    def full_cycle(
        self, swing_ah: float, *conditions: float, is_rare: bool = False
    ) -> tuple[float, float]:
        self._note("full cycles")
        if (scale_ah := self.gauge.scale_ah) and abs(scale_ah / swing_ah - 1) > 0.07:
            self.gauge.contradicted = True
            self._judge_gauge()
        capacity_ah, error = self.filter.full_cycle(swing_ah, *conditions, is_rare=is_rare)
        return capacity_ah, error * capacity_ah

    def stretch(self, capacity_ah: float, error_ah: float) -> None:
        if capacity_ah > 0:
            self._note("the IC curve of steady charges")
            self.filter.update(capacity_ah, error_ah / capacity_ah, fusion.STRETCH)

    def _disown(self) -> None:
        self.filter.disown(fusion.GAUGE)
        self._memory.evidence = self._memory.curve_error = None
        self._memory.retractions += 1

    def retract(self) -> None:
        """Forgets what was measured, if anything was."""
        if self.has_fitted or set(self._memory.evidence or ()) - {_RATING}:
            self._disown()
        self.gauge, self._memory = gauge.Gauge(), _Memory(retractions=self._memory.retractions)
        self._unlearn()

    def _judge_gauge(self) -> list[list[float]]:
        """Returns the charges that are news to the filter, if the gauge has just earned trust."""
        memory = self._memory
        settings_ah = [ah for ah in (self.rated_ah, memory.nominal_ah) if ah]
        before, now = memory.gauge_verdict, self.gauge.verdict(settings_ah)
        if before in gauge.BIAS and now != gauge.COUNTS:
            return []  # a gauge that has learned is not doubted for passing a round number
        memory.gauge_verdict = now
        if before in gauge.BIAS:
            self._disown()
        elif now in gauge.BIAS:
            self.filter.forget(fusion.GAUGE, gauge.BIAS[now])
            return self.gauge.charges[:-1]
        return []

    def charge(self, charge_ah: float, soc_gain: float) -> bool:
        """Takes an unbroken charge with the SOC that it gained. True if it told anything."""
        if (latest := self.gauge.add(charge_ah, soc_gain)) is None:
            return False
        earlier = [(ah / gain, latest[1] * soc_gain / gain) for ah, gain in self._judge_gauge()]
        if self._memory.gauge_verdict not in gauge.BIAS:
            return False
        self._note("the board's gauge")
        for capacity_ah, error in (*earlier, latest):
            self.filter.update(capacity_ah, error, fusion.GAUGE)
        return True

    def _curve_for(self, cell_v: Array) -> OcvCurve | None:
        if known := self._curve or self._learned.curve:
            return known
        chemistry = self._chemistry or likely_chemistry(cell_v)
        return generic_curve(chemistry) if chemistry else None

    def window(self, gathered: points.Points) -> bool:
        """Fits a window of points. True if it told anything of the capacity."""
        memory, learned = self._memory, self._learned
        scale_ah = self.rated_ah or (self.known_ah or [1.2 * gathered.scale_ah])[0]
        window = usable(gathered.window, scale_ah)
        cells_v = window[:, points.CELLS :]
        if len(window):
            memory.is_undivided = bool(cells_v.min() > _HIGHEST_CELL_V)
        if not len(window) or memory.is_undivided or (curve := self._curve_for(cells_v)) is None:
            return False
        memory.is_flat = curve.is_flat
        # The cell that swings most reaches the knees first, and so is best anchored.
        cell = int(np.ptp(np.quantile(cells_v, [0.01, 0.99], axis=0), axis=0).argmax())
        widest_a = _OFFSET_PER_AH * scale_ah
        offset_a, doubt_a = memory.offset_a or (0.0, widest_a)
        offset = offset_a, min(float(np.hypot(doubt_a, 0.15 * widest_a)), widest_a)
        ohm = float(gathered.resistances_ohm()[0][cell])

        problem = scale_ah, ohm, offset
        curve_ah = self.filter.capacity_ah * np.exp(self.filter.bias(fusion.CURVE))
        expected_ah = None if memory.curve_error is None else curve_ah

        def fitted(along: OcvCurve, pinned_ah: float | None = None) -> Fit:
            return fit_capacity(window, cells_v[:, cell], along, *problem, pinned_ah, expected_ah)

        # A curve that is learned at a known capacity has the right scale from the start.
        is_pinned = not self._curve and self.filter.error < _PINNED
        loose = learned.loosened(curve)
        fit = fitted(loose, self.filter.capacity_ah if is_pinned and not learned.learned else None)
        memory.failures = 0 if np.isfinite(fit.error) else memory.failures + 1
        if memory.failures:
            return False
        if learned.is_outdone(fit, curve):
            if spans_the_knees(fit, curve):
                self._take_knees(fitted(generic_curve("lfp")), cell)
            self._unlearn()
            memory.relearned += 1
            return self.window(gathered)
        memory.offset_a = [fit.offset_a, fit.offset_error_a]
        own, covered = traced(fit, curve)
        if gathered.cells > 1:
            self.cells.add(*compare(cells_v, fit, own))
        seen = self._witness(fit, curve, cell)
        if self._curve:
            return self._take_fit(seen, curve.scale_error, "its voltage curve")
        if learned.learned and is_pinned and (covered & is_unlearned(curve)).sum() > 4:
            fit = fitted(loose, curve_ah)
            own, covered = traced(fit, curve)
        return learned.learn(fit, curve, own, covered, is_pinned) and self._take_learned(seen)

    def _unlearn(self) -> None:
        self._learned, self._memory.curve_error = LearnedCurve(), None

    def _witness(self, fit: Fit, curve: OcvCurve, cell: int) -> _Witness:
        capacity_ah, error = fit.capacity_ah, fit.error
        if cell < len(believed := self.cells.believed()):
            capacity_ah *= float(np.exp(believed.min() - believed[cell]))
            error = float(np.hypot(error, min(np.median(self.cells.error), 0.025) / 2))
        # Ageing changes the curve's shape too, and then a part no longer speaks for the whole.
        reshaped = _FLAT_RESHAPED * curve.is_flat if self._curve else self._learned.reshaped
        error = float(np.hypot(error, reshaped * max(1 - np.ptp(fit.soc), 0.1)))
        return _Witness(capacity_ah, error, float(fit.soc.min() + fit.soc.max()) / 2)

    def _take_knees(self, fit: Fit, cell: int) -> None:
        if fit.error < MAX_ERROR:
            self._note("swings from nearly empty to full")
            capacity_ah = self._witness(fit, generic_curve("lfp"), cell).capacity_ah
            self.filter.update(capacity_ah, float(np.hypot(fit.error, _KNEES_ERROR)), fusion.KNEES)

    def _take_learned(self, seen: _Witness) -> bool:
        source = "its own earlier voltage curve"
        if self._memory.curve_error is not None:
            return self._take_fit(seen, 0, source)
        # The first fit defines the learned curve's scale, and all its error is that scale's.
        scale_error = fusion.UNKNOWN
        # Far over the rating, the cells do not follow the generic curve.
        is_credible = seen.capacity_ah < _MOST_OF_RATING * (self.rated_ah or np.inf)
        if self._chemistry and self.filter.error >= _PINNED and is_credible:
            fit_error = seen.error * (_SHORT_DOUBT if self._learned.is_short else 1)
            generic_error = float(np.hypot(fit_error, generic_curve(self._chemistry).scale_error))
            if not self._memory.relearned or generic_error < self.filter.error:
                scale_error = generic_error
                self._note("a generic voltage curve")
                if self._memory.relearned:  # it replaces what that curve said before
                    self.filter.doubt(3 * generic_error)
        return self._take_fit(seen._replace(error=0.008), scale_error, source)

    def _take_fit(self, seen: _Witness, scale_error: float, source: str) -> bool:
        if seen.error > 1.5 * MAX_ERROR:
            return False
        memory = self._memory
        if memory.curve_error is None:
            memory.curve_error = scale_error
            self.filter.new_curve(scale_error)
        # Windows of like use err alike. So that many do not pass for one sure one, none may
        # leave the capacity surer than it is itself, unless it was so before.
        least = min(self.filter.error, float(np.hypot(seen.error, min(memory.curve_error, 0.02))))
        if memory.is_flat:
            self.filter.plateau_fit(*seen)
        else:
            self.filter.update(seen.capacity_ah, seen.error, fusion.CURVE)
        self.filter.doubt(0.8 * least)
        self._note(source)
        return True

    def advice(self) -> str:
        """What would measure the capacity, or measure it better."""
        memory = self._memory
        if memory.is_undivided and (self._curve or self._chemistry):
            return "its voltage would measure it, with --series-cells"
        if memory.failures >= 2 and self._curve:
            return "its voltages do not fit the curve: check --ocv, --series-cells and the current"
        if not (self._curve or self._chemistry) and self.known_ah is None:
            return (
                "one full charge and then a full discharge would measure it, and so would its "
                "voltage, with --ocv or --chemistry"
            )
        if memory.is_flat:
            return "one discharge under 20%, after a full charge, would measure it"
        if self._curve:
            return "a swing over half of its charge, with a rest at each end, would measure it"
        return "one full charge and then a full discharge would measure it, and so would --ocv"

    def findings(self) -> dict[str, Any]:
        memory = self._memory
        offset_a = memory.offset_a and round(memory.offset_a[0], 4)
        return {
            "offset_a": offset_a,
            "retractions": memory.retractions,
            "gauge": memory.gauge_verdict,
            "evidence": memory.evidence,
            "advice": self.advice(),
        }

    def snapshot(self) -> dict[str, Any]:
        return {
            "filter": self.filter.snapshot(),
            "gauge": asdict(self.gauge),
            "cells": asdict(self.cells),
            "memory": {**vars(self._memory), **vars(self._learned)},
            "curve": self._identity(),
        }

    def _identity(self) -> list[Any]:
        return [self._curve and round(float(self._curve.voltage_v.sum()), 4), self._chemistry]

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.filter.restore(snapshot["filter"])
        self.gauge, self.cells = gauge.Gauge(**snapshot["gauge"]), SeriesCells(**snapshot["cells"])
        memory = dict(snapshot["memory"])
        self._learned = LearnedCurve(
            **{n: memory.pop(n) for n in vars(self._learned) if n in memory}
        )
        self._memory = _Memory(**memory)
        if snapshot["curve"] != self._identity():  # the user has since given another
            self._unlearn()
