"""Capacity from a window of points: the charge that carries a cell along its voltage curve.

Rests, full charges, knees and the steps that are IC peaks' neighbours all anchor the SOC, each
as firmly as the curve is steep there. Both sides are uncertain, as in total least squares (Plett
2011): the count has an offset and wanders, and the curve, the resistance and the hysteresis may
each be off in a way that depends on SOC. Those are all fitted too, so that what the data cannot
tell from them ends up in the capacity's error. On a plateau that error is huge, as it should be.
"""

from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health import points as p
from edge_rul.health.ocv import SOC, OcvCurve

_MIN_POINTS, _MIN_SWING = 12, 0.12
_FINE, _COARSE = np.linspace(0, 1, 11), np.linspace(0, 1, 5)
_WANDERINGS, _SEGMENTS = 16, 12
_ITERATIONS = 14
_CORRELATION = 1.6  # neighbouring points miss alike, so each counts for less
_MAX_MISFIT = 3.0
# Lost lithium moves the graphite steps against the ends of an LFP cell's curve.
_STEP_SHIFT = 0.012


@dataclass(frozen=True)
class Fit:
    """Per point: `soc`, the `rest_v` that is left without the load, and its `noise_v`.

    Attributes:
        error: Of the capacity, as a share. The curve's `scale_error` comes on top.
        load_v: What the current and its past add to the rest voltage.
    """

    capacity_ah: float
    error: float
    offset_a: float
    offset_error_a: float
    soc: Array
    rest_v: Array
    load_v: Array
    noise_v: Array
    cost: float


def hats(values: Array, knots: Array) -> Array:
    """Points × knots: the weights of linear interpolation."""
    clipped = np.clip(values, knots[0], knots[-1])[:, None]
    return np.maximum(1 - np.abs(clipped - knots) / (knots[1] - knots[0]), 0)


def usable(window: Array, scale_ah: float) -> Array:
    """The points of the longest unbroken stretches that swing far enough to say anything."""
    segments = window[:, p.SEGMENT].round()
    found = []
    for number in np.unique(segments):
        rows = np.flatnonzero(segments == number)
        if len(rows) >= _MIN_POINTS and np.ptp(window[rows, p.CHARGE]) >= _MIN_SWING * scale_ah:
            found.append(rows)
    kept = sorted(found, key=len)[-_SEGMENTS:]
    return window[np.sort(np.concatenate(kept))] if kept else window[:0]


class _Problem:
    """The unknowns are 1 / capacity, then those that move SOC, then those that add voltage."""

    def __init__(
        self,
        window: Array,
        voltage_v: Array,
        curve: OcvCurve,
        scale_ah: float,
        ohm: float,
        offset_a: tuple[float, float],
    ) -> None:
        self.voltage_v, self.curve, self.scale_ah, self.offset_a = (
            voltage_v,
            curve,
            scale_ah,
            offset_a,
        )
        segment = np.unique(window[:, p.SEGMENT].round(), return_inverse=True)[1]
        self.segments = np.eye(segment.max() + 1)[segment]
        means = self.segments @ (self.segments.T @ window / self.segments.sum(0)[:, None])
        hours = (window - means)[:, p.ACTIVE]
        self.charge = ((window - means)[:, p.CHARGE] - offset_a[0] * hours) / scale_ah
        self.cold = np.exp(-p.RESISTANCE_PER_C * window[:, p.TEMPERATURE])
        self.rates = window[:, p.CURRENT : p.SLOW + 1] * self.cold[:, None] / scale_ah
        self.branch, self.warmth = window[:, p.BRANCH], window[:, p.TEMPERATURE] / 10
        self.drop_v = ohm * scale_ah if ohm > 0 else 0.06  # at 1C
        self.drop_known = ohm > 0
        # The count's wandering, as steps where most of its doubt has gathered.
        doubt = (window[:, p.DOUBT] - window[0, p.DOUBT]) / scale_ah**2
        cuts = np.unique(np.searchsorted(doubt, np.linspace(0, doubt[-1], _WANDERINGS + 1)[1:-1]))
        steps = np.arange(len(window))[:, None] >= cuts
        sizes = np.sqrt(np.diff(doubt[cuts], prepend=0) + 1e-10)
        self.movers = np.column_stack(
            [self.segments, -hours / scale_ah * offset_a[1], 0.03 * self.rates[:, 2], steps * sizes]
        )
        self.load_v = self.drop_v * (self.rates @ [0.9, 0.35, 0.2]) + 0.008 * self.branch

    def starts(self, pinned: float | None, expected: float | None) -> list[tuple[float, Array]]:
        """A few different guesses at 1 / capacity, each with every stretch's mean SOC."""
        rows = slice(None, None, len(self.charge) // 150 + 1)
        inverses, levels = 1 / np.geomspace(0.45, 2.6, 22), np.linspace(0, 1, 81)
        inverses = inverses if pinned is None else np.array([pinned])
        soc = levels[:, None] + inverses[:, None, None] * self.charge[rows]
        misses_v = self.curve.at(soc) - (self.voltage_v - self.load_v)[rows]
        typical_v = 0.008 + np.median(self.curve.error_v)
        costs = np.log1p((misses_v / typical_v) ** 2) @ self.segments[rows]
        totals, best = costs.min(axis=1).sum(axis=1), levels[costs.argmin(axis=1)]
        first = int(totals.argmin())
        picks = {first, max(first - 2, 0), min(first + 2, len(inverses) - 1)}
        if expected:  # a plateau fits in many ways, so what was found before must be a rival
            near = int(np.abs(inverses - expected).argmin())
            picks.update([near] * (abs(near - first) > 2))
        return [(inverses[pick], best[pick]) for pick in sorted(picks)]

    def _terms(self, soc: Array) -> tuple[Array, Array, Array]:
        """Columns that bend the curve sideways and upward, and those of the load."""
        curve, fine, coarse = self.curve, hats(soc, _FINE), hats(soc, _COARSE)
        sideways = np.interp(soc, SOC, curve.error_soc)
        if curve.is_flat:
            sideways = np.hypot(sideways, _STEP_SHIFT)
        # The ends are what empty and full mean, so they stay.
        bends = np.column_stack([fine[:, 1:-1] * 0.7, 1 - coarse[:, 0] - coarse[:, -1]])
        error_v = np.interp(soc, SOC, curve.error_v)[:, None]
        lifts = np.column_stack([fine, coarse, np.ones(len(soc))]) * 0.7 * error_v
        drop_v, rate = self.drop_v, self.rates[:, :2].mean(axis=1, keepdims=True)
        loads = np.column_stack(
            [
                self.rates * drop_v * ([0.3, 0.5, 0.7] if self.drop_known else [2, 1.5, 1.5]),
                coarse * rate * drop_v * np.array([1.0, 0.3, 0.15, 0.15, 0.3]),
                rate[:, 0] * self.warmth * drop_v * 0.2,
                np.arcsinh(4 * rate[:, 0]) * 0.01,
                self.branch * 0.012,
                coarse * self.branch[:, None] * np.array([0.015, 0.006, 0.003, 0.003, 0.004]),
                coarse * self.warmth[:, None] * 0.002,
            ]
        )
        return bends * sideways[:, None], lifts, loads

    def solve(self, inverse: float, levels: Array, pinned: bool) -> Fit:
        """Gauss-Newton. Columns are scaled so that each unknown's prior is a standard normal."""
        movers = np.column_stack([self.charge, self.movers])
        moving, free = movers.shape[1], 1 + len(levels)
        widths = [term.shape[1] for term in self._terms(self.charge)]
        values = np.zeros(moving + sum(widths))
        values[:free] = inverse, *levels
        prior = np.r_[np.full(free, 1e-3), np.ones(len(values) - free)]
        for round_ in range(_ITERATIONS + 1):
            soc = movers @ values[:moving]
            bends, lifts, loads = self._terms(soc)
            bent, lifted, loaded = np.split(values[moving:], np.cumsum(widths)[:-1])
            along = soc + bends @ bent
            slope = self.curve.slope(along, max(0.03 * 0.6**round_, 0.006))
            load_v = self.load_v + loads @ loaded
            misses_v = self.voltage_v - self.curve.at(along) - lifts @ lifted - load_v
            noise_v = np.sqrt(0.0025**2 + (0.1 * self.load_v) ** 2 + (0.004 * slope) ** 2)
            scores = misses_v / noise_v
            misfit = max(1.5 * float(np.median(np.abs(scores))), 0.7)
            weights = (
                1 / (1 + (scores / (3 * misfit)) ** 2) / (noise_v * misfit * _CORRELATION) ** 2
            )
            slopes = np.column_stack([slope[:, None] * np.hstack([movers, bends]), lifts, loads])
            weighted = slopes.T * weights
            curvature = weighted @ slopes + np.diag(prior)
            curvature[0, 0] += 1e12 * pinned
            step = np.linalg.solve(curvature, weighted @ misses_v - prior * values)
            moved = np.abs(movers @ step[:moving]).max()
            if round_ == _ITERATIONS or (round_ > 4 and moved < 5e-4):
                break
            values += step * min(0.8, 0.05 / (moved + 1e-12))
        spread = np.sqrt(np.diag(np.linalg.inv(curvature)))
        cost = 9 * np.log1p((scores / 3) ** 2).sum() / _CORRELATION**2 + prior @ values**2
        # Where the fit had to bend everything further than expected, it is less sure too.
        strain = max(float(np.sqrt(np.mean(values[free:] ** 2))), 1.0)
        error = strain * spread[0] / abs(values[0]) if misfit < _MAX_MISFIT else np.inf
        return Fit(
            float(self.scale_ah / max(values[0], 0.05)),
            float(error),
            float(self.offset_a[0] + values[free] * self.offset_a[1]),
            float(spread[free] * self.offset_a[1]),
            soc,
            self.voltage_v - load_v,
            load_v,
            noise_v * misfit,
            float(cost),
        )


def fit_capacity(
    window: Array,
    voltage_v: Array,
    curve: OcvCurve,
    scale_ah: float,
    ohm: float,
    offset_a: tuple[float, float],
    pinned_ah: float | None = None,
    expected_ah: float | None = None,
) -> Fit:
    """Fits one cell's voltages in a `usable` window.

    Args:
        scale_ah: A guess at the capacity, right within a factor of two.
        ohm: The cell's resistance, or NaN.
        offset_a: What is known of the current sensor's offset: a mean and a deviation.
        pinned_ah: The capacity, if it is known and the curve is what is wanted.
        expected_ah: One more guess to start from. It has no other say.
    """
    problem = _Problem(window, voltage_v, curve, scale_ah, ohm, offset_a)
    starts = problem.starts(*(ah and scale_ah / ah for ah in (pinned_ah, expected_ah)))
    fits = [problem.solve(*start, pinned=bool(pinned_ah)) for start in starts]
    best = min(fits, key=lambda fit: fit.cost)
    # Another answer that fits nearly as well is doubt too.
    odds = np.exp([(best.cost - fit.cost) / (4 + 0.1 * best.cost) for fit in fits])
    rivals = np.log([fit.capacity_ah / best.capacity_ah for fit in fits])
    error = float(np.sqrt(best.error**2 + odds @ rivals**2 / odds.sum()))
    return Fit(**{**vars(best), "error": error})


def traced(fit: Fit, before: OcvCurve) -> tuple[OcvCurve, Array]:
    """The curve that the points themselves trace, and where along `SOC` they cover it."""
    near = np.exp(-0.5 * ((fit.soc - SOC[:, None]) / 0.008) ** 2)
    weights, misses_v = near / fit.noise_v**2, fit.rest_v - before.at(fit.soc)
    covered = near.sum(axis=1) > 1.0
    if not covered.any():
        return before, covered
    lift_v = (weights @ misses_v)[covered] / weights.sum(axis=1)[covered]
    voltage_v = before.voltage_v + np.interp(SOC, SOC[covered], lift_v)
    # Rising from either end, and the mean of the two, so that neither end's noise lifts the rest.
    rising_v = np.maximum.accumulate(voltage_v) + np.minimum.accumulate(voltage_v[::-1])[::-1]
    return OcvCurve(rising_v / 2, before.error_v, before.error_soc, before.scale_error), covered
