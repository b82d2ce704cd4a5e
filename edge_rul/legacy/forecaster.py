"""Estimates from a version 1 model, as its release gave them."""

from dataclasses import replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.verdict import Doubts
from edge_rul.history import MEDIAN_CYCLES, SIMULATED_PREFIX, History
from edge_rul.legacy.description import Description
from edge_rul.legacy.encoding import despiked, smoothed, widening
from edge_rul.legacy.training_range import start_ah

_FRESH_ROWS = 30
_RECOVERED = 1.05


_RECENT_USE_DAYS = 60.0


def _with_days(estimate: Estimate, history: History) -> Estimate:
    """Cycles left at the recent rate of use. These models know no calendar ageing."""
    ages, days = history.age_cycles, history.age_days
    if days is None or estimate.rul_cycles is None:
        return estimate
    first = min(int(np.searchsorted(days, days[-1] - _RECENT_USE_DAYS)), len(ages) - 3)
    if not (used_cycles := ages[-1] - ages[first]) > 0:
        return estimate
    lives = estimate.rul_cycles, estimate.rul_low_cycles, estimate.rul_high_cycles
    left, low, high = (
        round(float((cycles or 0) * (days[-1] - days[first]) / used_cycles), 1) for cycles in lives
    )
    return replace(estimate, rul_days=left, rul_low_days=low, rul_high_days=high)


class Forecaster(LifeEstimator):
    description: Description
    reads_past_shares = True

    def _figures(
        self,
        history: History,
        rated_ah: float | None,
        cell_shares: Array | None,
        level: tuple[float, float] | None,  # a version 1 network reads only its history
    ) -> tuple[Estimate, Doubts]:
        if not history.has_cycles or history.start.source == "used":
            reason = "this model is of version 1, and needs the age in cycles: train it again"
            cycle = int(history.cycle[-1]) if len(history) else 0
            return Estimate(history.cell, cycle), Doubts(unfamiliar=reason, has_number=False)
        # Its windows need each row to be older than the one before.
        older = np.diff(history.age_cycles, prepend=0) > 0
        history = replace(history, capacity_ah=np.where(older, history.capacity_ah, np.nan))
        rated_ah = 1.0 if history.is_soh else rated_ah
        estimate, doubts = self._estimate(history, rated_ah, cell_shares)
        if history.capacity_error_ah is not None and len(known := history.measured()):
            error_ah = float(np.asarray(known.capacity_error_ah)[-1])
            estimate = replace(estimate, capacity_error_ah=error_ah if error_ah > 0 else None)
        return _with_days(estimate, history), doubts

    def _estimate(
        self, history: History, rated_ah: float | None, cell_shares: Array | None
    ) -> tuple[Estimate, Doubts]:
        model = self.description
        cycle, age = (history.cycle[-1], history.age_cycles[-1]) if len(history) else (0, 0.0)
        waiting = Doubts(f"fewer than {MEDIAN_CYCLES} capacities are known", has_number=False)
        result = Estimate(
            history.cell,
            int(cycle),
            age_cycles=float(age),
            simulated=model.simulated or history.cell.startswith(SIMULATED_PREFIX),
        )
        known = history.measured()
        if not len(known):
            return result, waiting
        if rated_ah is None:  # the starter then has only the first capacities to go by
            rated_ah = start_ah(known.capacity_ah) if model.eol_range else model.reference_ah
        series = self._series(known, model.reference_ah / rated_ah)
        soh = float(series[0, -1] / model.reference_ah)
        result = replace(result, capacity_ah=float(known.capacity_ah[-1]), soh=soh)
        if len(known) < MEDIAN_CYCLES:
            return result, waiting
        doubts = self._doubts(known.age_cycles, series, rated_ah != model.reference_ah)
        if not doubts.has_number:
            return result, doubts
        if doubts.has_ended:
            result = replace(result, rul_cycles=0.0, rul_low_cycles=0.0, rul_high_cycles=0.0)
            return replace(result, coverage=model.calibration[0].coverage), doubts
        if cell_shares is not None:
            cells_ah = cell_shares[:, ~np.isnan(history.capacity_ah)] * known.capacity_ah
            cells_ah *= model.reference_ah / rated_ah
            series = np.vstack([series[:1], despiked(cells_ah), series[1:]])
        return self._forecast(result, known.age_cycles, series), doubts

    def _series(self, history: History, scale: float) -> Array:
        """Smoothed series in the training cells' Ah. Unless all channels are fresh, all are NaN."""
        names = self.description.inputs.channels
        history = self._with_fade_channels(history)
        series = smoothed(history, names)
        series[[True, *("_ah" in name for name in names)]] *= scale
        for name in names:
            present = ~np.isnan(history.channels.get(name, np.full(1, np.nan)))
            if not (present[:_FRESH_ROWS].any() and present[-_FRESH_ROWS:].any()):
                series[1:] = np.nan
        return series

    def _has_ended(self, capacity_ah: Array) -> bool:
        # A trailing median is the centred one of two cycles ago. Early, rough estimates of a
        # live pack's capacity must not retire it for good.
        eol_ah = self.description.eol_ah
        return bool(capacity_ah[2:].min() <= eol_ah and capacity_ah[-1] <= eol_ah * _RECOVERED)

    def _doubts(self, ages: Array, series: Array, rated_given: bool) -> Doubts:
        known, capacity_ah = self.description.training_range, series[0]
        has_ended = self._has_ended(capacity_ah)
        size = start_ah(capacity_ah) / self.description.reference_ah
        second_hand = has_ended and rated_given and size > 0.4
        if (reason := known.unfamiliar_level(capacity_ah)) and not second_hand:
            return Doubts(unfamiliar=reason, has_number=0.75 < size < 1.33 and not has_ended)
        if has_ended and (reason := known.sudden_drop(capacity_ah, MEDIAN_CYCLES * 2)):
            if not self._has_ended(capacity_ah[: max(len(capacity_ah) - MEDIAN_CYCLES * 2, 3)]):
                return Doubts(unfamiliar=reason, has_ended=True)
        if has_ended:
            return Doubts(has_ended=True)
        reason = known.sudden_drop(capacity_ah) or known.unfamiliar_fade(ages, series)
        return Doubts(unfamiliar=reason)

    def _forecast(self, result: Estimate, ages: Array, series: Array) -> Estimate:
        model = self.description
        encoder = model.inputs
        raw = encoder.raw_inputs(ages, series, np.array([len(ages) - 1]), np.array(model.eol_ah))
        inputs = encoder.standardise(raw)
        outputs = self.run(inputs).reshape(len(raw), -1, model.members)
        ensemble = int(bool(encoder.channels) and not np.isnan(series[-1, -1]))
        ratios = outputs[:, ensemble].mean(axis=1, dtype=np.float64)
        below, above = model.calibration[ensemble].distances(
            -np.expm1(-ratios[0]), widening(inputs, bool(ensemble))[0]
        )
        low, high = np.maximum(ratios[0] - below, 0), ratios[0] + above

        def left_cycles(ratio: Array, slack_cycles: float = 0.0) -> float:
            return round(
                max(
                    float(encoder.anchor(ages[-1]) * np.exp(ratio))
                    - (result.age_cycles or 0.0)
                    + slack_cycles,
                    0.0,
                ),
                2,
            )

        return replace(
            result,
            rul_cycles=left_cycles(ratios[0]),
            rul_low_cycles=left_cycles(low, -0.5),  # lives are whole cycles
            rul_high_cycles=left_cycles(high, 0.5),
            coverage=model.calibration[ensemble].coverage,
            cell_rul_cycles=tuple(map(left_cycles, ratios[1:])) or None,
        )
