"""Fits a cell of two electrodes to two slow curves, with the losses between them as unknowns.

    V = U_cathode(y) − U_anode(x) + offset,     x = x₀ + q / C_anode,     y = y₀ + q / C_cathode
    lithium = x₀·C_anode + (1 − y₀)·C_cathode

q is the charge above the curve's lowest point, x how full the anode is, and y how empty the
cathode is (Birkl et al. 2017, J. Power Sources 341). The later curve has 1 − loss of each of the
three amounts. Smooth modes may warp and move each U, alike in both curves, since no half cell is
quite the cell's own electrode. With age, the particles may also charge less evenly, and an anode
may lose its silicon first. All have Gaussian priors, and the errors are the posterior's.
"""

import math
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.losses.constants import LOSSES
from edge_rul.health.losses.electrodes import Electrode

_WARPS, _SHIFTS = 4, 3
# The unknowns, each in units of its prior's standard deviation. The first curve has the first five.
_ANODE, _CATHODE, _X0, _Y0, _OFFSET, _LATER_X0, _GROWTH, _SILICON = range(8)
_LOST = slice(8, 11)  # lithium, anode, cathode
_BLURS, _SHAPES = 11, 15  # for each electrode: two blurs, and then its warps and shifts
_COUNT = _SHAPES + 2 * (_WARPS + _SHIFTS)
# The means and standard deviations of the first four. Capacities are ln(C / the curve's charge).
_BALANCE, _BALANCE_STDS = np.array([0.15, 0.15, 0.02, 0.1]), np.array([0.2, 0.25, 0.04, 0.12])
_STARTS = ((0.0, 0.0, 0.0, 0.0), (-0.4, -0.3, -0.3, -0.6), (0.6, 0.8, 0.0, 0.8))


class SlowCurve(NamedTuple):
    """One cell's charge or discharge, from its lowest point to its highest.

    Attributes:
        day: When it ended, in days since the first reading.
        c_rate: At each point; positive for a charge.
    """

    day: float
    temperature_c: float
    charge_ah: list[float]
    voltage_v: list[float]
    c_rate: list[float]


class LossFit(NamedTuple):
    """`lost` is lithium, anode and cathode. `cost` is −2 ln of the evidence, but for a constant."""

    lost: Array
    covariance: Array
    misfit: float
    cost: float


class _Points:
    def __init__(self, curve: SlowCurve, unit_ah: float) -> None:
        self.charge, self.voltage_v = np.array(curve.charge_ah) / unit_ah, np.array(curve.voltage_v)
        self.c_rate = np.array(curve.c_rate)
        self.rate = float(np.abs(self.c_rate).mean())
        slope_v = np.gradient(self.voltage_v) / np.gradient(self.charge).clip(1e-4)
        std_v = LOSSES.voltage_std_v + LOSSES.voltage_std_v_per_c_rate * self.rate
        self.std_v = np.hypot(std_v, LOSSES.charge_std * slope_v) / math.sqrt(LOSSES.point_weight)


class _Side:
    """One electrode, with the modes that may change its shape."""

    def __init__(self, electrode: Electrode, number: int) -> None:
        self.levels, self.voltage_v, self.blur_v = electrode.nodes
        warp_std, std_v = LOSSES.library_stds if electrode.name else LOSSES.given_stds
        inside, orders = self.levels.clip(0, 1), np.arange(1, _WARPS + 1)[:, None]
        self.warps = warp_std * np.sin(np.pi * orders * inside) / orders
        self.shifts_v = std_v * np.cos(np.pi * orders[:_SHIFTS] * inside) / orders[:_SHIFTS]
        silicon = np.expm1(-inside / LOSSES.silicon_end) + inside
        self.silicon = LOSSES.silicon_std * silicon * (number == 0)
        self.blur, self.first = _BLURS + 2 * number, _SHAPES + number * (_WARPS + _SHIFTS)

    def at(self, level: Array, u: Array, is_later: bool) -> Array:
        warps, shifts = np.split(u[self.first : self.first + _WARPS + _SHIFTS], [_WARPS])
        levels, blur = self.levels + warps @ self.warps, u[self.blur]
        if is_later:
            levels, blur = levels + u[_SILICON] * self.silicon, blur + u[self.blur + 1]
        voltage_v = self.voltage_v + shifts @ self.shifts_v + LOSSES.blur_std * blur * self.blur_v
        return np.interp(level, levels, voltage_v)


class TwoElectrodes:
    """One anode and one cathode, fitted to the `first` curve as soon as it is made."""

    def __init__(self, anode: Electrode, cathode: Electrode, first: SlowCurve) -> None:
        self.names = [anode.name, cathode.name]
        self._anode, self._cathode = _Side(anode, 0), _Side(cathode, 1)
        self._unit_ah = first.charge_ah[-1]
        self._points = [_Points(first, self._unit_ah)]
        starts = (np.pad(start, (0, _COUNT - len(start))) for start in _STARTS)
        fits = [self._solve(start, np.arange(_LATER_X0), 1e-2) for start in starts]
        self._u, self.first_cost, _ = min(fits, key=lambda fit: fit[1])

    def _misses(self, u: Array, is_later: bool) -> Array:
        points = self._points[is_later]
        balance = _BALANCE + _BALANCE_STDS * u[:_OFFSET]
        anode, cathode = math.exp(balance[_ANODE]), math.exp(balance[_CATHODE])
        x0, y0, load_v = balance[_X0], balance[_Y0], LOSSES.resistance_v * points.rate
        offset_v = u[_OFFSET] * math.hypot(LOSSES.offset_std_v, load_v)
        if is_later:
            kept = np.maximum(1 - LOSSES.loss_std * u[_LOST], 0.05)
            lithium, anode, cathode = kept * (x0 * anode + (1 - y0) * cathode, anode, cathode)
            x0 += u[_LATER_X0] * _BALANCE_STDS[_X0]
            y0 = 1 - (lithium - x0 * anode) / cathode
            offset_v += u[_GROWTH] * math.hypot(LOSSES.growth_std_v, load_v)
        model_v = self._cathode.at(y0 + points.charge / cathode, u, is_later)
        model_v -= self._anode.at(x0 + points.charge / anode, u, is_later)
        model_v += offset_v + LOSSES.resistance_v * points.c_rate
        misses: Array = (model_v - points.voltage_v) / points.std_v
        return misses

    def _solve(
        self, start: Array, free: Array, tolerance: float, scale: float = 1.0
    ) -> tuple[Array, float, Array]:
        """The unknowns, the cost and the Hessian of the `free` ones."""
        from scipy.optimize import least_squares  # few packs have such curves

        u = start.copy()

        def residuals(values: Array) -> Array:
            u[free] = values
            misses = [self._misses(u, bool(k)) / scale for k in range(len(self._points))]
            return np.concatenate([*misses, values])

        found = least_squares(residuals, start[free], method="lm", ftol=tolerance, max_nfev=900)
        u[free] = found.x
        return u, 2 * float(found.cost), found.jac.T @ found.jac

    def _misfit(self, u: Array) -> float:
        misses = np.concatenate([self._misses(u, is_later) for is_later in (False, True)])
        return float(np.sqrt(np.mean(misses**2) / LOSSES.point_weight))

    def losses_until(self, later: SlowCurve) -> LossFit:
        self._points[1:] = [_Points(later, self._unit_ah)]
        fade = (1 - later.charge_ah[-1] / self._unit_ah) / LOSSES.loss_std
        fits = []
        for shares in ((1, 1, 1), *np.eye(3)):  # each loss may be the cause
            start = self._u.copy()
            start[_LOST] = fade * np.array(shares)
            fits.append(self._solve(start, np.r_[_LATER_X0, _GROWTH, _LOST], 1e-2))
        u = self._solve(min(fits, key=lambda fit: fit[1])[0], np.arange(_COUNT), 1e-2)[0]
        scale = max(self._misfit(u), 1.0)
        u, cost, hessian = self._solve(u, np.arange(_COUNT), 1e-3, scale)
        count = LOSSES.point_weight * sum(len(points.charge) for points in self._points)
        cost += 2 * count * math.log(scale) + np.linalg.slogdet(hessian)[1]
        covariance = LOSSES.loss_std**2 * np.linalg.inv(hessian)[_LOST, _LOST]
        return LossFit(LOSSES.loss_std * u[_LOST], covariance, self._misfit(u), float(cost))
