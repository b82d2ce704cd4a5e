"""Whether a current has the right sign and scale. A wrong one ruins every capacity.

The current I, and the charge q = ∫I dt, are held against three witnesses:

    the voltage            follows ΔV = R·ΔI + k·q with R, k > 0. So it steps with the current,
                           and drifts with the charge while the current does not ease
    the SOC                q / ΔSOC is positive, and near the rated capacity
    the remaining charge   q / ΔQ is near 1, where the BMS reports it

Each step of the current, and each move of a witness by a set amount, is one vote, so a few stray
samples decide nothing. A wrong sign is certain if two witnesses show it, or one over many votes,
none contradicts it, and the current has been negative. A wrong scale is certain if the last two
show the same power of ten.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.samples import Samples

BATCH_SAMPLES = 32  # the finding changes only after a whole number of these
MAX_GAP_S = 900.0
KEPT_VOTES = 150  # of each kind: the SOC's then span one and a half full cycles
_SLICE_SAMPLES = 2048 * BATCH_SAMPLES

# The constants below are our own judgement, tried on the real logs of the benchmarks.
# What makes one vote:
_SOC_MOVE, _REMAINING_MOVE, _DRIFT_MOVE = 0.02, 0.06, 0.015  # the last two are relative
_GAUGE_JUMP_MOVES = 6  # a larger move at once is a gauge that corrects itself
_STEP_OF_CURRENT, _STEP_OF_PEAK, _STEP_OF_VOLTAGE = 0.3, 0.1, 0.001
_RESTING_OF_PEAK = 0.03
_UNDONE = 0.25  # a voltage that is logged a row late shows the step before, if that was this large
_NOT_EASED = 0.9  # of the current at a drift's start
_NEAR_THE_TOP = 0.97  # of the highest voltage: where a charger may be holding the voltage
# What the votes decide:
_MAJORITY = 0.8
_FEWEST_VOTES, _CERTAIN_VOTES, _FEWEST_SCALE_VOTES = 5, 12, 9
_SOC_RUN_VOTES, _DRIFT_RUN_VOTES = 8, 4  # alike in a row: a whole charge or discharge
_MIXED_STEPS = 0.3
_PLAUSIBLE_RATIO = (0.4, 2.5)  # also for a worn pack whose BMS counts against its rating
_CORRECTED_RATIO = (0.6, 1.3)
_UNIT_FACTORS = (0.001, 0.01, 0.1, 10.0, 100.0, 1000.0)

_COLUMNS = ("time_s", "voltage_v", "current_a", "soc", "remaining_ah", "after_gap")
_VOTES = ("steps", "drifts", "by_soc", "by_remaining")


@dataclass(frozen=True)
class Finding:
    """What is wrong with a current.

    Attributes:
        kind: `unsigned` is a fault of the sign that no factor mends.
        problem: A clause that names the evidence, and each cause that would explain it.
        factor: Multiplying the current by it corrects it. None where that is not certain.
    """

    kind: Literal["sign", "unsigned", "scale"]
    problem: str
    factor: float | None = None


class Tally(NamedTuple):
    """One witness's votes on the sign."""

    agreeing: int
    contrary: int

    @classmethod
    def of(cls, votes: Array) -> "Tally":
        return cls(int(np.count_nonzero(votes > 0)), int(np.count_nonzero(votes <= 0)))

    @property
    def votes(self) -> int:
        return self.agreeing + self.contrary

    @property
    def agrees(self) -> bool | None:
        """None where there are too few votes, or no clear majority."""
        if self.votes < _FEWEST_VOTES or max(self) < _MAJORITY * self.votes:
            return None
        return self.agreeing > self.contrary


class _Moves:
    """Finds a signal's moves from one line of a grid to another, however it jitters about one."""

    def __init__(self) -> None:
        self.last = [np.nan, np.nan]  # the latest sample's place on the grid, and its stretch
        self.mark = [np.nan] * 5  # the latest crossing: line, stretch, value, charge and current

    def find(self, place: Array, stretch: Array, *values: Array) -> tuple[Array, Array]:
        """`values` at the start and at the end of each move that lies within one stretch."""
        if (is_unknown := ~np.isfinite(place)).any():
            place, stretch, *known = (own[~is_unknown] for own in (place, stretch, *values))
            values = tuple(known)
        # The offset keeps whole percent off the lines, where rounding would decide.
        square = np.floor(np.concatenate([self.last[:1], place]) + 0.25)
        rows = np.flatnonzero(square[1:] != square[:-1])
        rows = rows[stretch[rows] == np.where(rows > 0, stretch[rows - 1], self.last[1])]
        if len(place):
            self.last = [float(place[-1]), float(stretch[-1])]
        line = square[rows + 1] + (square[rows + 1] < square[rows])
        marks = np.array([line, stretch[rows], *(own[rows] for own in values)])
        marks = np.column_stack([self.mark, marks])
        is_new = (marks[:2, 1:] != marks[:2, :-1]).any(axis=0)
        marks = marks[:, np.concatenate([[True], is_new])]
        self.mark = marks[:, -1].tolist()
        is_move = marks[1, 1:] == marks[1, :-1]
        return marks[2:, :-1][:, is_move], marks[2:, 1:][:, is_move]


def _running(operation: np.ufunc, start: float, values: Array) -> Array:
    """Accumulates in order from `start`, so that no rounding depends on the size of a block."""
    return operation.accumulate(np.concatenate([[start], values]))[1:]


def _has_run(is_alike: Array, votes: int) -> bool:
    """Whether so many in a row are true."""
    ends = np.flatnonzero(np.concatenate([[True], ~is_alike, [True]]))
    return bool((ends[1:] - ends[:-1]).max() > votes)


class CurrentCheck:
    """Gathers the votes. Blocks of any size give the same `finding`.

    Args:
        rated_ah: Without it, only the remaining charge can show a wrong scale.
        gain: The samples' current is multiplied by it.
        max_gap_s: Nothing is compared across a longer interval.
        kept_votes: Older votes are forgotten, so that a mended sensor is trusted again.

    Attributes:
        finding: None while the current looks right, or cannot be judged yet.
    """

    def __init__(
        self,
        rated_ah: float | None = None,
        gain: float = 1.0,
        max_gap_s: float = MAX_GAP_S,
        kept_votes: int = KEPT_VOTES,
    ) -> None:
        self._rated_ah, self._gain = rated_ah, gain
        self._max_gap_s, self._kept_votes = max_gap_s, kept_votes
        self._waiting = np.empty((len(_COLUMNS) + 1, 0))
        self._votes = {name: np.empty(0) for name in _VOTES}
        self._moves = {name: _Moves() for name in _VOTES[1:]}
        self._last = dict.fromkeys(_COLUMNS[:3], np.nan) | dict.fromkeys(
            ("charge_ah", "gaps", "breaks", "peak_a", "lowest_a", "top_v", "step_a"), 0.0
        )
        self.finding: Finding | None = None

    def feed(self, samples: Samples) -> None:
        """Takes the next samples. Those past the last whole batch wait for the next call."""
        for start in range(0, len(samples), _SLICE_SAMPLES):
            rows, waiting = slice(start, start + _SLICE_SAMPLES), self._waiting.shape[1]
            block = np.full((len(self._waiting), waiting + len(samples.time_s[rows])), np.nan)
            block[:, :waiting] = self._waiting
            for row, name in enumerate(_COLUMNS):
                if (column := getattr(samples, name, None)) is not None:
                    block[row, waiting:] = column[rows]
            if samples.charged_ah is not None and samples.discharged_ah is not None:
                block[-1, waiting:] = samples.charged_ah[rows] - samples.discharged_ah[rows]
            whole = block.shape[1] - block.shape[1] % BATCH_SAMPLES
            self._waiting = block[:, whole:].copy()
            if whole:
                self._take(block[:, :whole])

    def finish(self) -> Finding | None:
        """Takes the waiting samples too, at the end of a log."""
        block, self._waiting = self._waiting, self._waiting[:, :0]
        self._take(block)
        return self.finding

    def _take(self, block: Array) -> None:
        if (is_unread := ~(np.isfinite(block[0] + block[1] + block[2]) & (block[1] > 0))).any():
            block = block[:, ~is_unread]
        if not block.shape[1]:
            return
        time_s, voltage_v, current_a, soc, remaining_ah, after_gap, counted_ah = block
        current_a, last = self._gain * current_a, self._last
        now = {"time_s": time_s, "voltage_v": voltage_v, "current_a": current_a}
        before_s, before_v, before_a = (np.concatenate([[last[n]], now[n][:-1]]) for n in now)
        interval_s, step_v, step_a = time_s - before_s, voltage_v - before_v, current_a - before_a
        is_gap = ~((interval_s >= 0) & (interval_s <= self._max_gap_s)) | (after_gap > 0)
        integral_ah = (before_a + current_a) * interval_s / 7200
        moved_ah = np.where(np.isnan(counted_ah), integral_ah, self._gain * counted_ah)
        size_a = np.abs(current_a)
        is_step = np.abs(step_a) > _STEP_OF_CURRENT * np.maximum(size_a, np.abs(before_a))
        now |= {
            "charge_ah": _running(np.add, last["charge_ah"], np.where(is_gap, 0, moved_ah)),
            "gaps": last["gaps"] + np.cumsum(is_gap),
            "peak_a": _running(np.maximum, last["peak_a"], size_a),
            "top_v": _running(np.maximum, last["top_v"], voltage_v),
        }
        is_resting = size_a <= _RESTING_OF_PEAK * now["peak_a"]
        now["breaks"] = last["breaks"] + np.cumsum(is_gap | is_step | is_resting)

        now["step_a"] = np.where(is_gap, 0, step_a)
        undoes = np.r_[last["step_a"], now["step_a"][:-1]] * step_a < -_UNDONE * step_a**2
        rows = np.flatnonzero(is_step & ~is_gap & ~undoes)
        votes = {
            "steps": self._steps(
                {n: own[rows] for n, own in now.items()}, step_v[rows], step_a[rows]
            ),
            "drifts": self._drifts(now),
            "by_soc": self._ratios("by_soc", soc, now),
            "by_remaining": self._ratios("by_remaining", remaining_ah, now),
        }
        self._last = {name: float(own[-1]) for name, own in now.items()}
        self._last["lowest_a"] = min(last["lowest_a"], float(current_a.min()))
        for name, new in votes.items():
            self._votes[name] = np.concatenate([self._votes[name], new])[-self._kept_votes :]
        self.finding = self._sign() or self._scale()

    @staticmethod
    def _steps(at: dict[str, Array], step_v: Array, step_a: Array) -> Array:
        """1 for each step of the current that the voltage followed, and 0 where it went against."""
        # At the end of a charge the current falls away while the voltage still creeps up.
        is_at_top = at["voltage_v"] >= _NEAR_THE_TOP * at["top_v"]
        tapers = is_at_top & (step_v > 0) & (at["current_a"] * step_a < 0)
        is_large = np.abs(step_a) > _STEP_OF_PEAK * at["peak_a"]
        is_seen = np.abs(step_v) > _STEP_OF_VOLTAGE * at["voltage_v"]
        return (step_a * step_v > 0)[is_large & is_seen & ~tapers]

    def _drifts(self, now: dict[str, Array]) -> Array:
        """As `_steps`, for each move of the voltage under a current that has not eased."""
        voltage_v = now["voltage_v"]
        (from_v, _, from_a), (to_v, _, to_a) = self._moves["drifts"].find(
            np.log(voltage_v) / _DRIFT_MOVE,
            *(now["breaks"], voltage_v, now["charge_ah"], now["current_a"]),
        )
        return ((to_v - from_v) * to_a > 0)[np.abs(to_a) >= _NOT_EASED * np.abs(from_a)]

    def _ratios(self, name: str, gauge: Array, now: dict[str, Array]) -> Array:
        """The charge that was counted during each move of a gauge, over that move."""
        if np.isnan(gauge).all():
            return np.empty(0)

        def place(values: Array) -> Array:
            if name == "by_soc":
                return values / _SOC_MOVE
            return np.log(np.where(values > 0, values, np.nan)) / _REMAINING_MOVE

        (start, from_ah, _), (end, to_ah, _) = self._moves[name].find(
            place(gauge), now["gaps"], gauge, now["charge_ah"], now["current_a"]
        )
        moves = np.abs(place(end) - place(start))
        counts = (to_ah != from_ah) & (moves > 0) & (moves < _GAUGE_JUMP_MOVES)
        return (to_ah - from_ah)[counts] / (end - start)[counts]

    @property
    def witnesses(self) -> dict[str, Tally]:
        """The votes on the sign, by the witness's name in a sentence."""
        votes = self._votes
        return {
            "the SOC": Tally.of(votes["by_soc"]),
            "the remaining charge": Tally.of(votes["by_remaining"]),
            "the voltage": Tally.of(np.concatenate([votes["steps"], votes["drifts"]])),
        }

    @property
    def steps(self) -> Tally:
        """Those of the voltage's votes that come from steps of the current."""
        return Tally.of(self._votes["steps"])

    @property
    def _has_been_negative(self) -> bool:
        """By more than a sensor's noise at rest."""
        return self._last["lowest_a"] < -_RESTING_OF_PEAK * self._last["peak_a"]

    def _is_unsigned(self) -> bool:
        if self._has_been_negative:
            return False
        runs = [
            (self._votes["by_soc"] > 0, _SOC_RUN_VOTES),
            (self._votes["drifts"] > 0, _DRIFT_RUN_VOTES),
        ]
        charges = any(_has_run(agrees, votes) for agrees, votes in runs)
        return charges and (
            self.steps.contrary >= max(_MIXED_STEPS * self.steps.votes, _CERTAIN_VOTES)
            or any(_has_run(~agrees, votes) for agrees, votes in runs)
        )

    def _sign(self) -> Finding | None:
        if self._is_unsigned():
            return Finding("unsigned", "the current has no sign, yet the battery goes both ways")
        witnesses = self.witnesses
        against = {name: tally for name, tally in witnesses.items() if tally.agrees is False}
        # The voltage has the last word, as a gauge may show the depth of discharge.
        if not against or witnesses["the voltage"].agrees:
            return None
        is_enough = len(against) > 1 or any(t.votes >= _CERTAIN_VOTES for t in against.values())
        if not is_enough and "the voltage" in against:
            return None
        is_certain = is_enough and not any(tally.agrees for tally in witnesses.values())
        if not self._has_been_negative:  # one with no sign looks the same until it charges
            is_certain = False
        problem = f"the current's sign contradicts {' and '.join(against)}"
        return Finding("sign", problem, -1.0 if is_certain else None)

    def _scale(self) -> Finding | None:
        ratios = {"the remaining charge": self._votes["by_remaining"]}
        if self._rated_ah:
            ratios["the SOC and the rating"] = self._votes["by_soc"] / self._rated_ah
        low, high = _PLAUSIBLE_RATIO
        judged = {name: own for name, own in ratios.items() if len(own) >= _FEWEST_SCALE_VOTES}
        wrong = {
            name: float(np.median(own))
            for name, own in judged.items()
            if max(np.mean((own > 0) & (own < low)), np.mean(own > high)) >= _MAJORITY
        }
        if not wrong:
            return None
        problem = f"the current is {next(iter(wrong.values())):.2g} times what "
        if "the remaining charge" not in wrong:
            causes = "the rating is wrong, or the scale of the current"
            return Finding("scale", f"{problem}the SOC and the rating show, so either {causes}")
        problem += "the remaining charge shows"
        if len(wrong) > 1:
            problem += ", and the SOC with the rating says the same"
        low, high = _CORRECTED_RATIO
        for factor in _UNIT_FACTORS if len(wrong) > 1 else ():
            if all(low < ratio * factor < high for ratio in wrong.values()):
                return Finding("scale", problem, factor)
        return Finding("scale", problem)

    def snapshot(self) -> dict[str, Any]:
        """Plain JSON data. It does not hold the rating, so it may be restored under another."""
        return {
            **{name: votes.tolist() for name, votes in self._votes.items()},
            "waiting": pack(self._waiting.ravel()),
            "last": {name: None if np.isnan(own) else own for name, own in self._last.items()},
            "moves": {n: pack(np.array(own.last + own.mark)) for n, own in self._moves.items()},
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Also takes the votes alone, as states of version 3 and before hold them."""
        self._votes = {name: np.array(snapshot.get(name, ()), float) for name in _VOTES}
        if "last" in snapshot:
            self._waiting = unpack(snapshot["waiting"]).reshape(len(self._waiting), -1)
            self._last |= {n: np.nan if own is None else own for n, own in snapshot["last"].items()}
            for name, moves in self._moves.items():
                numbers = unpack(snapshot["moves"][name]).tolist()
                moves.last, moves.mark = numbers[:2], numbers[2:]
        else:
            self._last["lowest_a"] = -1e9  # not recorded, so no claim that there is no sign
        self.finding = self._sign() or self._scale()
