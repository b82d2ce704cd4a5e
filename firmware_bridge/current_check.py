"""Whether a source's current has the right sign and scale. A wrong one ruins every capacity.

Three witnesses speak: the voltage, which steps with the current; the SOC; and the board's own
remaining charge. What two agree on, or one says beyond doubt, is certain.
"""

import statistics
from collections import deque
from typing import Any, NamedTuple

from firmware_bridge.reading import Reading

SOC_STEP = 0.02
MIN_VOTES = 3
_SURE_SOC_VOTES, _SURE_STEPS = 10, 12
_LONGEST_STEP_S, _STEP_S = 900.0, 65.0
_SCALE_SOC = 0.06
_FAIR = (0.4, 2.5)  # a worn pack under a counting gauge stays well inside this


class Finding(NamedTuple):
    """`factor` would mend the current, and is None where that is not certain."""

    problem: str
    factor: float | None
    setting: str


def _verdict(votes: deque[bool], least: int) -> bool | None:
    share = sum(votes) / len(votes) if len(votes) >= least else 0.5
    return True if share >= 0.8 else False if share <= 0.2 else None


class _Tally:
    """Charge counted while a value of the board's moves by a step."""

    def __init__(self) -> None:
        self.ratios: deque[float] = deque(maxlen=25)
        self._anchor: float | None = None
        self._charge_ah = 0.0

    def add(self, value: float | None, step: float, charge_ah: float | None) -> None:
        self._charge_ah += charge_ah or 0.0
        if value is not None and self._anchor is not None and charge_ah is not None:
            if abs(change := value - self._anchor) < step - 1e-6:
                return
            if self._charge_ah and abs(change) < 3 * step:  # more is a gauge that jumped
                self.ratios.append(self._charge_ah / change)
        self._anchor, self._charge_ah = value, 0.0

    @property
    def votes(self) -> deque[bool]:
        return deque(ratio > 0 for ratio in self.ratios)

    def size(self) -> float | None:
        return abs(statistics.median(self.ratios)) if len(self.ratios) >= MIN_VOTES else None


class CurrentCheck:
    """Args:
    gain: What the user multiplies the current by later.
    """

    def __init__(self, rated_ah: float | None = None, gain: float = 1.0) -> None:
        self._rated_ah, self._gain = rated_ah, gain
        self.by_soc, self._by_wide_soc, self._by_remaining = _Tally(), _Tally(), _Tally()
        self._steps: deque[bool] = deque(maxlen=50)
        self._last: Reading | None = None
        self._peak_a = self._full_ah = 0.0

    def watch(self, now: Reading) -> None:
        last, self._last, charge_ah = self._last, now, None
        current_a = now.current_a or 0.0
        self._peak_a = max(self._peak_a, abs(current_a))
        self._full_ah = now.full_ah or now.rated_ah or max(self._full_ah, now.remaining_ah or 0)
        step_s = (now.time_s or 0) - (last.time_s or 0) if last else -1
        if last and not now.after_gap and 0 <= step_s <= _LONGEST_STEP_S:
            charge_ah = self._gain * current_a * step_s / 3600
            step_a = current_a - (last.current_a or 0)
            step_v = (now.pack_voltage_v or 0) - (last.pack_voltage_v or 0)
            is_large = abs(step_a) > 0.3 * self._peak_a and abs(step_v) > 0.002 * (
                now.pack_voltage_v or 0
            )
            if is_large and step_s <= _STEP_S:
                self._steps.append(step_a * step_v > 0)
        self.by_soc.add(now.soc, SOC_STEP, charge_ah)
        self._by_wide_soc.add(now.soc, _SCALE_SOC, charge_ah)
        self._by_remaining.add(
            now.remaining_ah, max(_SCALE_SOC / 2 * self._full_ah, 0.01), charge_ah
        )

    def _sign(self) -> Finding | None:
        soc_votes = self.by_soc.votes
        witnesses = {
            "the SOC": _verdict(soc_votes, MIN_VOTES),
            "the remaining charge": _verdict(self._by_remaining.votes, MIN_VOTES),
            "the voltage": _verdict(self._steps, MIN_VOTES + 2),
        }
        if not (against := [name for name, agrees in witnesses.items() if agrees is False]):
            return None
        sure = (
            len(against) > 1 or len(soc_votes) >= _SURE_SOC_VOTES or len(self._steps) >= _SURE_STEPS
        )
        certain = sure and True not in witnesses.values()
        problem = f"the current's sign contradicts {' and '.join(against)}"
        return Finding(problem, -1.0 if certain else None, "invert_current")

    def _scale(self) -> Finding | None:
        whole_ah = self._by_wide_soc.size()
        ratios = {
            "the remaining charge": self._by_remaining.size(),
            "the SOC and the rating": whole_ah and self._rated_ah and whole_ah / self._rated_ah,
        }
        if not (off := {k: r for k, r in ratios.items() if r and not _FAIR[0] < r < _FAIR[1]}):
            return None
        ratio = next(iter(off.values()))
        problem = f"the current is {ratio:.2g} times what {' and '.join(off)} show"
        for factor in (0.01, 0.1, 10.0, 100.0):
            if len(off) == 2 and all(0.6 < own * factor < 1.3 for own in off.values()):
                return Finding(problem, factor, "current_scale")
        return Finding(problem, None, "current_scale")

    def finding(self) -> Finding | None:
        return self._sign() or self._scale()

    def _evidence(self) -> dict[str, deque[Any]]:
        return {
            "by_soc": self.by_soc.ratios,
            "by_wide_soc": self._by_wide_soc.ratios,
            "by_remaining": self._by_remaining.ratios,
            "steps": self._steps,
        }

    def snapshot(self) -> dict[str, list[Any]]:
        return {name: list(values) for name, values in self._evidence().items()}

    def restore(self, snapshot: dict[str, list[Any]]) -> None:
        for name, values in self._evidence().items():
            values.extend(snapshot.get(name, ()))
