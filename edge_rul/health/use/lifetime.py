"""A pack's lifetime record: what Annex VII of Regulation (EU) 2023/1542 asks a BMS to hold.

Everything is a plain sum over the readings, in constant memory. Nothing is counted across a gap.

    charge     = Σ Δq                    apart for charging and discharging
    energy     = Σ Δq · V̄                V̄ is the mean pack voltage of a step's two readings
    efficiency = energy out / energy in  at the pack's terminals
"""

import math
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.use.constants import LIFETIME
from edge_rul.jit import kernel

# Rows of a block of readings. Those from VOLTAGE on may be left out.
TIME, CURRENT, STEP_AH, SOC, TEMPERATURE, GAP, VOLTAGE, LOWEST_V, EMPTY_V, HIGHEST_V = range(10)

_UNKNOWN_AT_FIRST = ("first_s", "last_s", "last_v", "last_soc", "empty_v", "deep_since_s")
_TOTALS = ("charged_ah", "discharged_ah", "charged_wh", "discharged_wh")
_ZERO_AT_FIRST = (
    *_TOTALS,
    *(f"{mark}_{name}" for mark in ("older", "newer") for name in _TOTALS),
    *("elapsed_s", "marked_s", "logged_h", "peak_a", "deep_discharges", "is_deep"),
    *("temperature_h", "cold_h", "hot_h", "charging_cold_h", "charging_hot_h"),
)
_STATE = np.dtype([(name, np.float64) for name in _UNKNOWN_AT_FIRST + _ZERO_AT_FIRST])


@kernel()
def _watch_depth(state: Array, cell_v: float, empty_v: float, may_be_charged: bool) -> None:
    s = state[0]
    s.empty_v = empty_v
    if cell_v < empty_v - LIFETIME.deep_margin_v:
        if math.isnan(s.deep_since_s):
            s.deep_since_s = s.elapsed_s
        if s.elapsed_s - s.deep_since_s >= LIFETIME.deep_s and not s.is_deep:
            s.deep_discharges, s.is_deep = s.deep_discharges + 1, 1
    else:
        s.deep_since_s = np.nan
        if may_be_charged and cell_v > empty_v + LIFETIME.recovered_v:
            s.is_deep = 0


@kernel()
def _add(state: Array, block: Array) -> None:
    s = state[0]
    for k in range(block.shape[1]):
        time_s, current_a, step_ah = block[TIME, k], block[CURRENT, k], block[STEP_AH, k]
        voltage_v, temperature_c = block[VOLTAGE, k], block[TEMPERATURE, k]
        step_s = time_s - s.last_s if 0 < time_s - s.last_s < LIFETIME.longest_pause_s else 0.0
        hours = 0.0 if block[GAP, k] else step_s / 3600
        if math.isnan(s.first_s):
            s.first_s = time_s
        s.elapsed_s += step_s
        s.logged_h += hours
        if abs(current_a) > s.peak_a:
            s.peak_a = abs(current_a)
        is_charging = current_a > LIFETIME.charging_fraction * s.peak_a

        if s.elapsed_s - s.marked_s >= LIFETIME.recent_s:
            s.marked_s = s.elapsed_s
            s.older_charged_ah, s.older_discharged_ah = s.newer_charged_ah, s.newer_discharged_ah
            s.older_charged_wh, s.older_discharged_wh = s.newer_charged_wh, s.newer_discharged_wh
            s.newer_charged_ah, s.newer_discharged_ah = s.charged_ah, s.discharged_ah
            s.newer_charged_wh, s.newer_discharged_wh = s.charged_wh, s.discharged_wh
        if math.isnan(voltage_v):
            voltage_v = s.last_v
        mean_v = voltage_v if math.isnan(s.last_v) else (voltage_v + s.last_v) / 2
        step_wh = 0.0 if math.isnan(mean_v) else step_ah * mean_v
        if step_ah > 0:
            s.charged_ah += step_ah
            s.charged_wh += step_wh
        elif step_ah < 0:
            s.discharged_ah -= step_ah
            s.discharged_wh -= step_wh
        s.last_s, s.last_v = time_s, voltage_v
        if not math.isnan(block[SOC, k]):
            s.last_soc = block[SOC, k]

        if not math.isnan(temperature_c):
            s.temperature_h += hours
            charging_hours = hours if is_charging else 0.0
            if temperature_c < LIFETIME.cold_c:
                s.cold_h += hours
                s.charging_cold_h += charging_hours
            elif temperature_c > LIFETIME.hot_c:
                s.hot_h += hours
                s.charging_hot_h += charging_hours
        if block[LOWEST_V, k] > LIFETIME.dead_sensor_v and block[EMPTY_V, k] > 0:
            may_be_charged = is_charging or block[GAP, k] > 0
            _watch_depth(state, block[LOWEST_V, k], block[EMPTY_V, k], may_be_charged)


class Throughput(NamedTuple):
    charged_ah: float
    discharged_ah: float
    charged_wh: float
    discharged_wh: float

    @property
    def imbalance(self) -> float:
        """How far the charge out is from the charge in, as a fraction of the larger."""
        larger_ah = max(self.charged_ah, self.discharged_ah)
        return abs(self.charged_ah - self.discharged_ah) / larger_ah if larger_ah else 1.0

    @property
    def lacks_discharges(self) -> bool:
        """Most of them are not in the log, as in a charger's."""
        return self.discharged_ah < LIFETIME.least_logged * self.charged_ah

    @property
    def cycled_ah(self) -> float:
        """In one direction. Where only the charges are logged, the discharges happened too."""
        return self.charged_ah if self.lacks_discharges else self.discharged_ah

    @property
    def why_no_efficiency(self) -> str | None:
        if not (self.charged_wh or self.discharged_wh):
            return "no energy has gone in or out"
        if not (self.charged_wh and self.discharged_wh):
            return f"the readings hold no {'discharge' if self.charged_wh else 'charge'}"
        if self.imbalance > LIFETIME.most_imbalance:
            less = "came out than went in"
            if self.discharged_ah > self.charged_ah:
                less = "went in than came out"
            return f"in the readings, {self.imbalance:.0%} less charge {less}"
        if self.discharged_wh >= self.charged_wh:
            return (
                "more energy was counted out than in, so the losses are hidden by the current "
                "sensor's error, by gaps, or by the charge that it held at first"
            )
        return None

    @property
    def efficiency(self) -> float | None:
        """None unless the pack gave back about the charge that it took."""
        return None if self.why_no_efficiency else self.discharged_wh / self.charged_wh


class Timeline:
    """Values over days, in at most 64 points. When full, the two closest in time are averaged."""

    def __init__(self, points: list[list[float]] | None = None) -> None:
        self._points = points or []  # the day, the value, and how many values it is the mean of

    @property
    def points(self) -> list[tuple[float, float]]:
        return [(day, value) for day, value, _ in self._points]

    def add(self, day: float, value: float) -> None:
        if not math.isfinite(day + value):
            return
        self._points.append([float(day), float(value), 1.0])
        if len(self._points) > LIFETIME.most_points:
            points = np.array(self._points)
            first = int(np.diff(points[:-1, 0]).argmin())  # the newest stays as it is
            pair = points[first : first + 2]
            mean = np.average(pair[:, :2], axis=0, weights=pair[:, 2])
            self._points[first : first + 2] = [[*mean.tolist(), float(pair[:, 2].sum())]]

    def snapshot(self) -> list[list[float]]:
        return [list(point) for point in self._points]


class Lifetime:
    """The counters. Each name of `_STATE` can be read as `lifetime["hot_h"]`.

    Attributes:
        began_late: The pack had been followed for a time before this record began.
        resistance_ohm: The pack's, at 25 °C, by days since its first reading.
        self_discharge: The fastest cell's loss of SOC a day against the others, likewise.
    """

    def __init__(self, began_late: bool = False) -> None:
        self.began_late = began_late
        self.resistance_ohm, self.self_discharge = Timeline(), Timeline()
        self._state = np.zeros(1, _STATE)
        for name in _UNKNOWN_AT_FIRST:
            self._state[name] = np.nan

    def add(self, block: Array) -> None:
        """Takes a block with all of the module's rows."""
        _add(self._state, block)

    def __getitem__(self, name: str) -> float:
        return float(self._state[name][0])

    @property
    def total(self) -> Throughput:
        return Throughput(*(self[name] for name in _TOTALS))

    @property
    def recent(self) -> Throughput:
        """Of the last three to six months."""
        return Throughput(*(self[name] - self[f"older_{name}"] for name in _TOTALS))

    def snapshot(self) -> dict[str, Any]:
        names = _UNKNOWN_AT_FIRST + _ZERO_AT_FIRST
        return {
            "began_late": self.began_late,
            "counters": {name: self[name] for name in names if not math.isnan(self[name])},
            "resistance_ohm": self.resistance_ohm.snapshot(),
            "self_discharge": self.self_discharge.snapshot(),
        }

    @classmethod
    def from_snapshot(cls, snapshot: dict[str, Any]) -> "Lifetime":
        lifetime = cls(snapshot["began_late"])
        for name, value in snapshot["counters"].items():
            lifetime._state[name] = value
        lifetime.resistance_ohm = Timeline([list(p) for p in snapshot["resistance_ohm"]])
        lifetime.self_discharge = Timeline([list(p) for p in snapshot["self_discharge"]])
        return lifetime
