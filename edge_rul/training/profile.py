"""Learns a type's profile from the cycles of its ageing tests that ran between empty and full.

Such a cycle gives each point's SOC z, and its own capacity c. For each stage of life cₖ, weighted
least squares on the cycles near that stage fits

    V = U(z) + r(z)·x + (c − cₖ)·(U′(z) + r′(z)·x) + contact[cell]·I

where x is the load of `health.measurements.profile`, and the four curves are piecewise linear. With
one current in one direction, U and r cannot be told apart. r then keeps a typical value, and their
sum is still right at that current.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.curves import CHARGE
from edge_rul.cycles.tracker import Charge, Cycle, CycleTracker, SampleRun
from edge_rul.health import limits as lim
from edge_rul.health.cells import Cell
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.measurements import window as w
from edge_rul.health.measurements.chemistry import chemistry_at
from edge_rul.health.measurements.constants import LEARNING, PROFILE
from edge_rul.health.measurements.profile import NODE_SOC, Profile, lfp_lags, profile_load
from edge_rul.health.measurements.solver import circuit_inputs
from edge_rul.health.pack_options import PackOptions
from edge_rul.history import History, chemistry_of
from edge_rul.samples import Samples

_MOST_PER_CELL, _MOST_CURVES, _LEAST_CURVES, _MOST_LOADS = 60, 600, 3, 4


class Curve(NamedTuple):
    """The points of one cycle. `inputs` are the circuit's, and `ends` are None for a charge."""

    cell: int
    soh: float
    soc: Array
    voltage_v: Array
    inputs: Array
    ends: lim.Limits | None


class _Count(NamedTuple):
    """The samples from `first` to before `stop`, of which `top` is full."""

    first: int
    top: int
    stop: int
    capacity_ah: float
    cycle: Cycle | None


def _counts(samples: Samples, pack: PackOptions) -> tuple[list[_Count], Array, Array]:
    """The full cycles or, with next to none, the full charges; each sample's charge; the gaps."""
    limits = CellKnowledge().cell_limits(pack)
    tracker = CycleTracker(pack.max_gap_s, pack.current_gain, pack.series_cells, limits)
    step_ah, gaps, seen, ended = np.zeros(len(samples)), np.zeros(len(samples)), 0, []
    for event in (*tracker.feed(samples), *tracker.finish()):
        if isinstance(event, SampleRun):
            rows = slice(seen, seen := seen + len(event.step_ah))
            step_ah[rows], gaps[rows] = event.step_ah, event.after_gap
        elif isinstance(event, Cycle | Charge):
            ended.append((seen, event))
    charge_ah, cycles, charges = np.cumsum(step_ah), [], []
    after_cycle = after_charge = 0
    for stop, event in ended:
        if isinstance(event, Cycle) and stop > after_cycle:
            own_ah = charge_ah[after_cycle:stop]
            valley = after_cycle + int((np.maximum.accumulate(own_ah) - own_ah).argmax())
            if event.complete:
                top = after_cycle + int(own_ah[: valley - after_cycle + 1].argmax())
                capacity_ah = event.swing_ah * (1 + event.left_over)
                cycles.append(_Count(after_cycle, top, valley + 1, capacity_ah, event))
            after_cycle = valley + 1
        elif isinstance(event, Charge) and stop > after_charge:
            if event.missed is not None:
                top = after_charge + int(charge_ah[after_charge:stop].argmax())
                capacity_ah = event.charge_ah * (1 + event.missed)
                charges.append(_Count(max(after_charge - 1, 0), top, top + 1, capacity_ah, None))
            after_charge = stop
    return cycles if 4 * len(cycles) >= len(charges) else charges, step_ah, gaps


def _spread(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _logged_curves(
    number: int, samples: Samples, pack: PackOptions, rated_ah: float, most: int
) -> Iterator[Curve]:
    counts, step_ah, gaps = _counts(samples, pack)
    cells_v = samples.cell_voltages_v
    cell_v = samples.voltage_v / pack.series_cells if cells_v is None else cells_v.mean(axis=1)
    for first, top, stop, capacity_ah, cycle in (counts[k] for k in _spread(len(counts), most)):
        # A gap within the charge may have hidden some of it.
        is_break = (gaps[first:top] > 0) & (samples.current_a[first:top] > 0)
        rows = slice(first + int(np.flatnonzero(is_break).max(initial=0)), stop)
        own, window = samples[rows], w.Window(1)
        unknown = np.full(len(own), np.nan)
        temperature_c = unknown if own.temperature_c is None else own.temperature_c
        current_a = own.current_a * pack.current_gain
        block = np.array([own.time_s, current_a, step_ah[rows], unknown, temperature_c, gaps[rows]])
        window.gather(block, np.ascontiguousarray(cell_v[rows, None], float), 0, rated_ah)
        window.end_point()
        points, top_ah = window.points, step_ah[rows.start + 1 : top + 1].sum()
        soc = 1 - (top_ah - points[:, w.CHARGE_AH]) / capacity_ah
        ends = cycle and lim.Limits(cycle.top_v, cycle.low_v, cycle.mean_current_a / rated_ah)
        inputs = circuit_inputs(points, rated_ah)
        yield Curve(number, capacity_ah / rated_ah, soc, points[:, w.CELLS], inputs, ends)


def _table_curves(number: int, history: History, rated_ah: float, most: int) -> Iterator[Curve]:
    """Only curves that show nearly all of the capacity, as a table does not say where full is."""
    for direction, curves in history.curves.items():
        for row in curves.rows[_spread(len(curves.rows), most)]:
            charge_ah = curves.charge_ah[0, curves.of_row[row]] * curves.scale
            c_rate, temperature_c = curves.conditions(np.array([row]), rated_ah)[0]
            capacity_ah, is_crossed = history.capacity_ah[row], ~np.isnan(charge_ah)
            charge_ah, voltage_v = charge_ah[is_crossed], curves.voltage_v[is_crossed]
            if not (len(charge_ah) and c_rate > 0):
                continue
            if (
                not LEARNING.least_table_span
                <= (span := np.ptp(charge_ah) / capacity_ah)
                < 1 / LEARNING.least_table_span
            ):
                continue
            # A charge lacks its taper at the top, and a discharge only its first moments.
            soc = (charge_ah - charge_ah[0]) / capacity_ah
            wanted = np.union1d(NODE_SOC, np.convolve(NODE_SOC, [0.5, 0.5], "valid"))
            wanted = wanted[wanted <= span]
            sign = 1 if direction == CHARGE else -1
            hours = (wanted if sign > 0 else span - wanted) * capacity_ah / rated_ah / c_rate
            inputs = w.steady_inputs(sign * c_rate, 3600 * hours, temperature_c)
            voltage_v = np.interp(wanted, np.maximum.accumulate(soc), voltage_v)
            yield Curve(number, capacity_ah / rated_ah, wanted, voltage_v, inputs, None)


def _denser(curve: Curve) -> Curve:
    """Points lie as far apart as nodes do, which would leave a ripple between them free."""
    places = np.arange(3 * len(curve.soc) - 2) / 3
    before, after = (curve.inputs[side(places).astype(int), 0] for side in (np.floor, np.ceil))
    places = places[before * after > 0]
    columns = np.column_stack([curve.soc, curve.voltage_v, curve.inputs]).T
    dense = np.array([np.interp(places, np.arange(len(row)), row) for row in columns])
    return curve._replace(soc=dense[0], voltage_v=dense[1], inputs=dense[2:].T)


class _Regression:
    """The normal equations of each curve, from which those of any stage are summed."""

    def __init__(self, curves: Sequence[Curve], temperature_c: float) -> None:
        self.curves, self.soh = curves, np.array([curve.soh for curve in curves])
        self.designs = []
        for curve in curves:
            hats = np.array(
                [np.interp(curve.soc, NODE_SOC, row) for row in np.eye(len(NODE_SOC))]
            ).T
            load = profile_load(curve.inputs, temperature_c)
            self.designs.append(np.hstack([hats, hats * load[:, None]]))
        self.grams = np.array([design.T @ design for design in self.designs])
        self.cell = np.unique([curve.cell for curve in curves], return_inverse=True)[1]
        self.weights = 1 / np.bincount(self.cell)[self.cell]
        self.contacts_v = np.zeros(self.cell.max() + 1)

    def _voltage_v(self, k: int) -> Array:
        curve = self.curves[k]
        voltage_v: Array = curve.voltage_v - self.contacts_v[self.cell[k]] * curve.inputs[:, 0]
        return voltage_v

    def tables(self, stages: Array) -> Array:
        """Stages × (U at each node, then r)."""
        count = len(NODE_SOC)
        moments = np.array([d.T @ self._voltage_v(k) for k, d in enumerate(self.designs)])
        slopes = np.diff(np.eye(count), axis=0)
        bends = np.diff(slopes * np.median(steps := np.diff(NODE_SOC)) / steps[:, None], axis=0)
        penalty, typical = np.zeros((2 * count, 2 * count)), np.zeros(4 * count)
        penalty[:count, :count] = LEARNING.curvature * bends.T @ bends
        penalty[count:, count:] = LEARNING.resistance_slope * slopes.T @ slopes
        rates = [np.median(curve.inputs[:, 0]) for curve in self.curves]
        is_one_way = np.mean([abs(np.sign(c.inputs[:, 0]).mean()) for c in self.curves]) > 0.9
        is_one_load = is_one_way and np.ptp(rates) < LEARNING.one_load * np.abs(rates).max()
        pull = 1.0 if is_one_load else LEARNING.typical_resistance
        pull *= np.trace(self.grams[:, count:, count:].mean(axis=0)) / count
        penalty[count:, count:] += pull * np.eye(count)
        typical[count : 2 * count] = pull * w.TYPICAL_V_PER_C_RATE
        penalties = np.kron(np.diag([1, LEARNING.bandwidth**2]), penalty)
        penalties += LEARNING.ageing * np.diag(np.repeat([0.0, 1.0], 2 * count))
        found = []
        for stage in stages:
            apart = self.soh - stage
            bandwidth = LEARNING.bandwidth + np.sort(np.abs(apart))[: _LEAST_CURVES - 1].mean()
            weights = self.weights * np.exp(-0.5 * (apart / bandwidth) ** 2)
            weights = weights / weights.sum()
            g0, g1, g2 = (np.tensordot(weights * apart**n, self.grams, 1) for n in range(3))
            vector = np.r_[weights @ moments, (weights * apart) @ moments] + typical
            found.append(np.linalg.solve(np.block([[g0, g1], [g1, g2]]) + penalties, vector))
        return np.array(found)[:, : 2 * count]

    def refine(self, stages: Array) -> None:
        """Finds each cell's contact resistance, and drops the curves that are unlike the rest."""
        tables = self.tables(stages)
        places = np.interp(
            self.soh, stages, np.arange(len(stages) - 1e-9).clip(0, len(stages) - 1.001)
        )
        misses_v = []
        for k, (place, design) in enumerate(zip(places, self.designs, strict=True)):
            below = int(place)
            table = tables[below] + (place - below) * (tables[below + 1] - tables[below])
            misses_v.append(self._voltage_v(k) - design @ table)
        currents = [curve.inputs[:, 0] for curve in self.curves]
        ohms = np.array([m @ c / (c @ c) for m, c in zip(misses_v, currents, strict=True)])
        for cell in range(len(self.contacts_v)):
            self.contacts_v[cell] += np.median(ohms[self.cell == cell])
        sizes_v = np.array(
            [np.abs(m - o * c).mean() for m, o, c in zip(misses_v, ohms, currents, strict=True)]
        )
        self.weights = self.weights * np.where(
            sizes_v > LEARNING.outlier_medians * np.median(sizes_v), 1e-6, 1
        )


def _by_load(curves: list[Curve]) -> list[list[Curve]]:
    """The curves of cells whose current and temperature were alike, the most cells first."""
    groups: dict[float, list[list[Curve]]] = {}
    for cell in sorted({curve.cell for curve in curves}):
        own = [curve for curve in curves if curve.cell == cell]
        inputs = np.vstack([curve.inputs for curve in own])
        load = np.log(np.median(np.abs(inputs[:, 0])) + 1e-3)
        load -= w.RESISTANCE_PER_C * inputs[:, -1].mean()
        load = next((other for other in groups if abs(other - load) < LEARNING.alike_load), load)
        groups.setdefault(load, []).append(own)
    largest = sorted(groups.values(), key=len, reverse=True)[:_MOST_LOADS]
    return [[curve for own in group for curve in own] for group in largest]


def learn_profile(cells: Sequence[Cell], rated_ah: float, pack: PackOptions) -> Profile | None:
    """None unless the cells have whole cycles or whole curves, over some fade."""
    curves: list[Curve] = []
    most = int(np.clip(_MOST_CURVES // max(len(cells), 1), _LEAST_CURVES, _MOST_PER_CELL))
    for number, cell in enumerate(cells):
        if cell.samples is not None:
            curves += _logged_curves(number, cell.samples, pack, rated_ah, most)
        elif not cell.history.is_soh:
            curves += _table_curves(number, cell.history, rated_ah, most)
    curves = [c for c in curves if c.soh > LEARNING.lowest_soh and len(c.soc) > len(NODE_SOC) / 2]
    curves = [c for c in curves if np.isfinite(c.voltage_v).all()]
    if len(curves) < _LEAST_CURVES:
        return None
    middle_v = float(np.median(np.concatenate([curve.voltage_v for curve in curves])))
    chemistry = chemistry_of(pack.chemistry) or chemistry_at(middle_v)
    if chemistry is None or middle_v > lim.HIGHEST_CELL_V:
        return None
    # The load moves LFP's step, and a mean of several loads would blur it.
    groups = _by_load(curves) if chemistry == "lfp" else [curves]
    found = [own for group in groups if (own := _profile_of(group, chemistry, pack))]
    return replace(found[0], at_other_loads=tuple(found[1:])) if found else None


def _profile_of(curves: list[Curve], chemistry: str, pack: PackOptions) -> Profile | None:
    lowest, highest = np.quantile([curve.soh for curve in curves], [0, 1]).tolist()
    if len(curves) < _LEAST_CURVES or highest - lowest < LEARNING.least_fade:
        return None
    inputs = np.vstack([curve.inputs for curve in curves])
    temperature_c = w.REFERENCE_C + float(inputs[:, -1].mean())
    stages = np.arange(
        highest + LEARNING.stages_over, lowest - LEARNING.stages_under, -LEARNING.stage_step
    )[::-1]
    rates = [np.quantile(np.abs(curve.inputs[:, 0]), [0.35, 0.9]) for curve in curves]
    c_rates = round(float(np.quantile(rates, 0.1)), 3), round(float(np.quantile(rates, 0.9)), 3)
    if chemistry == "lfp":  # as the fit will move a pack's own points
        for k, curve in enumerate(curves):
            lags = lfp_lags(curve.inputs, c_rates, temperature_c)
            curves[k] = curve._replace(soc=curve.soc + lags * np.sin(np.pi * curve.soc.clip(0, 1)))
    regression = _Regression([_denser(curve) for curve in curves], temperature_c)
    for _ in range(2):
        regression.refine(stages)
    ocv_v, resistance_v = np.hsplit(regression.tables(stages), 2)

    given = pack.full_v, pack.empty_v, pack.rated_c_rate
    if ends := [curve.ends[:3] for curve in curves if curve.ends]:
        full_v, empty_v, c_rate = np.median(ends, axis=0).round(2).tolist()
        counted = lim.Limits(full_v, empty_v, c_rate, source=lim.PROFILE)
    else:
        usual = lim.usual_limits(chemistry, 1, 0)
        counted = lim.with_given(lim.Limits(*usual[:3]), *given)._replace(source=lim.PROFILE)
    return Profile(
        chemistry,
        len({curve.cell for curve in curves}),
        stages,
        np.minimum.accumulate(ocv_v[:, ::-1], axis=1)[:, ::-1],
        resistance_v.clip(PROFILE.least_resistance_v),
        (round(lowest, 3), round(highest, 3)),
        counted,
        lim.with_given(counted, *given)._replace(source=lim.PROFILE),
        c_rates,
        round(temperature_c, 1),
    )
