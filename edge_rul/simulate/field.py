"""A simulated pack in service, as awkward as real ones: it is seen only through a cheap board."""

import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.history import SIMULATED_PREFIX
from edge_rul.jit import kernel
from edge_rul.samples import Samples
from edge_rul.simulate.duty import MINUTES, USES, plan_day
from edge_rul.simulate.electrodes import LIMITS_V, POINTS, rest_curve
from edge_rul.storage import write_file

GAUGES = ("counts", "learns")
_MOST_LOGGED_VALUES = 50_000_000
_CYCLES_PER_DAY = {"home": 0.6, "commuter": 0.27, "fleet": 1.2, "standby": 0.02}
_SOC, _FAST_V, _SLOW_V, _BRANCH, _SURFACE = range(5)  # rows of the cells' state


@kernel()
def _run_day(
    cells: Array,
    board: Array,
    capacity_ah: Array,
    ohm: Array,
    curve_v: Array,
    demand_a: Array,
    temperature_c: Array,
    limits: tuple[float, float, float, float],
    hysteresis_v: float,
) -> Array:
    """Minutes × the current, the gauge's SOC and the cells' voltages.

    Args:
        board: The gauge's SOC and Ah, its sensor's gain and offset, and whether it is charged.
        limits: Empty and full voltage, and the lowest and highest SOC by the gauge.
    """
    empty_v, full_v, lowest, highest = limits
    rows = np.empty((len(demand_a), 2 + len(ohm)))
    grid = np.linspace(0, 1, len(curve_v))
    for k in range(len(demand_a)):
        cold = np.exp(3300 * (1 / (273.15 + temperature_c[k]) - 1 / 298.15))
        now_ohm = ohm * cold * (1 + 0.8 * np.exp(-cells[_SOC] / 0.12))
        current_a = demand_a[k]
        board[4] *= board[0] > highest - 0.04
        if current_a > 0 and (board[4] or board[0] >= highest - 1e-9 > 0 and highest < 1):
            current_a = 0.0
        if current_a < 0 and board[0] <= lowest:
            current_a = 0.0
        gap_v = hysteresis_v * (1 + np.exp(-cells[_SOC] / 0.2))
        past_v = cells[_FAST_V] + cells[_SLOW_V] + gap_v * cells[_BRANCH]
        for _ in range(40):  # the largest current that keeps every cell within its limits
            ahead = cells[_SOC] + cells[_SURFACE] + current_a / 60 / capacity_ah
            beyond_v = 6 * (ahead - np.minimum(np.maximum(ahead, 0), 1))
            loaded_v = np.interp(ahead, grid, curve_v) + beyond_v + past_v + current_a * now_ohm
            if current_a > 0 and loaded_v.max() > full_v:
                current_a *= 0.9
                if current_a < 0.02 * board[1]:
                    current_a, board[0], board[4] = 0.0, 1.0, 1.0
            elif current_a < 0 and loaded_v.min() < empty_v:
                current_a, board[0] = 0.0, 0.0
            else:
                break
        moved = current_a / 60 / capacity_ah
        cells[_SOC] += moved
        cells[_FAST_V] += (0.4 * current_a * now_ohm - cells[_FAST_V]) * 0.63
        cells[_SLOW_V] += (0.3 * current_a * now_ohm - cells[_SLOW_V]) * 0.02
        cells[_SURFACE] += (1.5 * cold * moved - cells[_SURFACE]) * 0.08
        cells[_BRANCH] = np.minimum(np.maximum(cells[_BRANCH] + 14 * moved, -1), 1)
        sensed_a = current_a * board[2] + board[3]
        sensed_a *= abs(sensed_a) > 0.003 * board[1]
        board[0] = min(max(board[0] + sensed_a / 60 / board[1], 0), 1)
        rows[k, 0], rows[k, 1], rows[k, 2:] = sensed_a, board[0], loaded_v
    return rows


@dataclass(frozen=True)
class FieldPack:
    """The same seed gives the same pack, with its own sensor faults, imbalance and climate.

    Attributes:
        age_days: Its age when the readings begin.
        life_years: When its weakest cell reaches 80%.
        gauge: `counts` against the rating, or `learns` the capacity, late and roughly.
    """

    seed: int = 0
    use: str = "home"
    chemistry: str = "lfp"
    gauge: str = "counts"
    series_cells: int = 8
    rated_ah: float = 100.0
    age_days: float = 0.0
    life_years: float = 7.0

    def __post_init__(self) -> None:
        choices = (self.use, USES), (self.chemistry, tuple(LIMITS_V)), (self.gauge, GAUGES)
        for value, known in choices:
            if value not in known:
                raise EdgeRulError(f"A pack in service knows no {value!r}. Use {', '.join(known)}.")

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, 11, purpose])

    @property
    def days_left(self) -> float:
        """From the first reading."""
        return 365.25 * self.life_years - self.age_days

    @property
    def age_cycles(self) -> float:
        """Roughly, as its board has counted them by the first reading."""
        return round(_CYCLES_PER_DAY[self.use] * self.age_days)

    def capacities_ah(self, day: float) -> Array:
        """The truth for each cell, that many days after the first reading."""
        rng = self._rng(0)
        start, power = rng.normal(1.005, 0.008), rng.uniform(0.6, 1.1)
        share = (self.age_days + day) / (365.25 * self.life_years)
        margins = np.abs(rng.normal(0.035, 0.015, self.series_cells)) * rng.uniform(0.3, 1.3)
        margins[rng.integers(self.series_cells)] = 0
        soh = start - (start - 0.8) * share**power
        return self.rated_ah * soh * (1 + margins * (0.4 + share))

    def rest_curve_v(self, day: float = 0.0) -> tuple[Array, Array]:
        """SOC and volts of its cells on that day."""
        rng, soh = self._rng(1), self.capacities_ah(day).mean() / self.rated_ah
        shape = rng.uniform(0.3, 0.9), rng.uniform(-0.3, 0.25)
        return np.linspace(0, 1, POINTS), rest_curve(self.chemistry, min(soh, 1), *shape)

    def days(self, count: int) -> Iterator[Samples]:
        """A reading a minute while its board is awake, with a day lost now and then."""
        rng, cells = self._rng(2), self.series_cells
        state = np.zeros((5, cells))
        state[_SOC] = 0.6 + rng.normal(0, rng.uniform(0.003, 0.015), cells)
        board = np.array(
            [0.6, self.rated_ah, rng.normal(1, 0.005), rng.normal(0, 0.001) * self.rated_ah, 0.0]
        )
        new_ohm = rng.uniform(0.04, 0.09) / self.rated_ah * rng.lognormal(0, 0.07, cells)
        sensors_v, depth, learned = rng.normal(0, 0.001, cells), rng.uniform(0.7, 1.3), 1.0
        mean_c, swing_c, phase = rng.uniform(15, 27), rng.uniform(2, 11), rng.uniform(0, 2 * np.pi)
        hysteresis_v = (
            rng.uniform(0.008, 0.018) if self.chemistry == "lfp" else rng.uniform(0.002, 0.008)
        )
        cycles, minutes = self.age_cycles, np.arange(MINUTES)
        for day in range(count):
            capacity_ah, season = self.capacities_ah(day), np.sin(2 * np.pi * day / 365.25 + phase)
            if day % 30 == 0:
                curve_v, learned = self.rest_curve_v(day)[1], rng.normal(1.005, 0.01)
                board[1] = capacity_ah.min() * learned if self.gauge == "learns" else self.rated_ah
            plan = plan_day(self.use, season, depth, board[0], rng)
            temperature_c = mean_c + swing_c * season + 2 * np.sin(2 * np.pi * minutes / MINUTES)
            rows = _run_day(
                state,
                board,
                capacity_ah,
                new_ohm * (1 + 2.5 * (1 - capacity_ah / self.rated_ah)),
                curve_v,
                plan.demand_c * self.rated_ah,
                temperature_c,
                (*LIMITS_V[self.chemistry], plan.lowest_soc, plan.highest_soc),
                hysteresis_v,
            )
            if board[4]:  # the balancer bleeds the fullest cells
                state[_SOC] -= np.minimum(state[_SOC] - state[_SOC].min(), 0.0005)
            cycles += np.maximum(-rows[:, 0], 0).sum() / 60 / self.rated_ah
            cells_v = (rows[:, 2:] + sensors_v + rng.normal(0, 0.0006, (MINUTES, cells))).round(3)
            samples = Samples(
                60.0 * (day * MINUTES + minutes),
                cells_v.sum(axis=1).round(2),
                (rows[:, 0] * rng.normal(1, 0.01, MINUTES)).round(1),
                soc=rows[:, 1].round(2),
                temperature_c=temperature_c.round(),
                cell_voltages_v=cells_v,
                board_cycles=np.full(MINUTES, np.floor(cycles)),
                nominal_ah=np.full(MINUTES, self.rated_ah),
            )
            lost = (minutes - rng.uniform(0, MINUTES)) % MINUTES < rng.uniform(20, 900)
            if (seen := plan.awake & ~(lost & (rng.random() < 0.04))).any():
                yield samples[seen]


def write_log(path: str | os.PathLike[str], pack: FieldPack, days: int) -> None:
    """As CSV. Its `cell` column marks every estimate from it as simulated."""
    names = ["time_s", "voltage_v", "current_a", "soc", "temperature_c", "board_cycles"]
    cells = [f"cell_{number}_v" for number in range(1, pack.series_cells + 1)]
    if days * MINUTES * len(names + cells) > _MOST_LOGGED_VALUES:
        raise EdgeRulError(
            f"{path} would hold over {_MOST_LOGGED_VALUES:,} values. Give fewer days or cells."
        )
    text = io.BytesIO()
    text.write(",".join(["cell", *names, *cells]).encode() + b"\n")
    row = f"{SIMULATED_PREFIX}{pack.use}" + ",%.10g" * len(names + cells)
    for day in pack.days(days):
        np.savetxt(
            text, np.column_stack([getattr(day, n) for n in (*names, "cell_voltages_v")]), row
        )
    write_file(Path(path), text.getvalue())
