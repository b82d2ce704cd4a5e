"""A history as the network's input: a short sequence, summaries, its use and the prior's belief.

Ages are wear, and windows scale with what was seen, so one network serves lives of fifty cycles
and of twenty years. Training encodes many windows of one history at once; a forecast is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.course import Course, despiked
from edge_rul.forecast.prior import Belief, PowerLaw
from edge_rul.forecast.wear import WearClock
from edge_rul.history import USE, History, carried_forward, running_median

STEPS = 12
SEQUENCE_WIDTH = 3 * STEPS
_SHARES = np.array([1, 0.5, 0.25, 0.12, 0.06])
CAPACITY_WIDTH = SEQUENCE_WIDTH + 22 + 4 * len(_SHARES) + 5 + 2 * len(USE)
CHANNEL_WIDTH = 6
# What a history lets the model see. Each has an interval of its own.
VIEWS = ("clean", "noisy", "few", "late", "ageless")
_FEW_ROWS = 3
_START_ROWS = 10
# These are shares of the reference capacity.
_USUAL_NOISE, _CLEAN_NOISE, _LEAST_NOISE = 0.005, 0.006, 0.0005
_FRESH_ROWS = 30
_NICKEL = ("nmc", "nca", "lco")


class Window(NamedTuple):
    """Per example: the rows that it sees, whether it knows their age, and its threshold."""

    first: Array
    last: Array
    dated: Array
    eol_ah: Array

    @classmethod
    def whole(cls, history: History, eol_ah: float) -> "Window":
        values = 0, len(history) - 1, history.is_dated, eol_ah
        return cls(*(np.array([value]) for value in values))


class Encoded(NamedTuple):
    """Per example.

    Attributes:
        base: The wear left by the prior, which the network's answer multiplies.
        age: The wear so far; the prior's guess where it is not known.
        view: An index into `VIEWS`.
        level_ah: The capacity now, without its noise.
    """

    inputs: Array
    base: Array
    age: Array
    view: Array
    level_ah: Array
    level_error_ah: Array
    has_channels: Array


def _slopes(lines: Any, noise: Array, usual: Array) -> tuple[Array, Array]:
    """Slopes over ever shorter windows. Where noise hides one, it is that of the window before."""
    slopes = []
    for squares, products in zip(lines.squares.T, lines.products.T, strict=True):
        doubt = (noise / (1 + np.abs(usual))) ** 2
        slopes.append(usual := (products + doubt * usual) / (squares + doubt))
    return np.stack(slopes, 1), np.log1p(lines.squares[:, 0] / noise**2)


@dataclass(frozen=True)
class Encoder:
    """`centre` and `spread` scale capacity and each channel, `mean` and `gain` the inputs.

    Attributes:
        use: The range of each kind of use that training saw. Outside it, a value is left out.
        gain: 0 for an input that never varied in training, and so means nothing to the network.
    """

    channels: Sequence[str]
    centre: Sequence[float]
    spread: Sequence[float]
    reference_ah: float
    clock: WearClock
    prior: PowerLaw
    use: dict[str, Sequence[float]]
    mean: Sequence[float] = (0.0,)
    gain: Sequence[float] = (1.0,)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Encoder":
        parts: dict[str, Any] = {
            "clock": WearClock(**fields["clock"]),
            "prior": PowerLaw(**fields["prior"]),
        }
        return cls(**{**fields, **parts})

    @property
    def typical_life_cycles(self) -> float | None:
        return self.clock.typical_cycles

    def standardise(self, inputs: Array) -> Array:
        """Bounded, so that int8 has a range to cover. What is absent becomes zero."""
        scores = (inputs - np.asarray(self.mean)) * np.asarray(self.gain)
        return np.nan_to_num(np.clip(scores, -4, 4)).astype(np.float32)

    def encode(self, history: History, window: Window, parts: tuple[Array, Array]) -> Encoded:
        """Takes a measured history and its wear, as `WearClock.parts` gives it."""
        first, last, dated, _ = window
        wear, unit = parts[0] + parts[1], self.reference_ah / self.spread[0]
        capacity_ah = despiked(history.capacity_ah) if history.is_dense else history.capacity_ah
        course = Course(wear, (capacity_ah - self.centre[0]) / self.spread[0])
        eol = (window.eol_ah - self.centre[0]) / self.spread[0]
        count, span = last + 1 - first, wear[last] - wear[first]
        stated = np.zeros(len(last))
        if history.capacity_error_ah is not None:
            stated = np.nan_to_num(history.capacity_error_ah[last]) / self.spread[0]
        noise = np.maximum(course.scatter(first, last, _USUAL_NOISE * unit), _LEAST_NOISE * unit)
        # What the scatter does not explain of a stated error is common to neighbouring rows.
        bias = np.sqrt(np.maximum(stated**2 - noise**2, 0))
        blur = np.hypot(noise, bias * np.sqrt(np.maximum(count / 4, 1)))
        pieces = course.pieces(first, last, STEPS)
        belief = self._believe(pieces, window, wear, blur, eol)
        age = np.where(dated, np.maximum(wear[last], belief.age), belief.age)
        lines = course.recent(first, last, _SHARES)
        usual = np.minimum(eol - pieces.level[:, -1], 0) / belief.left
        slopes, evidence = _slopes(lines, blur, usual)
        ends = lines.level + slopes * (wear[last, None] - lines.age)
        # The noisier the rows, the longer the line that says where they are now.
        steady = np.clip(np.log(count * (0.003 * unit / blur) ** 2) / np.log(2) + 0.5, 1, 4)
        nearness = np.maximum(1 - np.abs(np.arange(len(_SHARES)) - steady[:, None]), 0)
        now = (ends * nearness).sum(1)
        now = np.where(history.is_dense | (blur > _CLEAN_NOISE * unit), now, course.values[last])
        start_rows = _START_ROWS if history.is_dense else 1
        start = course.line(first, np.minimum(first + start_rows - 1, last)).level
        steps = pieces.level
        left = np.maximum(now - eol, 0) + 0.02
        lost = np.maximum(np.maximum(steps.max(1), start) - now, 0) + 0.02
        seen = np.where(dated, span / age, np.nan)
        trend = np.diff(steps, prepend=steps[:, :1]) * STEPS
        sequence = [steps - eol[:, None], np.arcsinh(trend), np.arcsinh(3 * (steps - steps[:, :1]))]
        levels = [
            np.where(dated, np.log(age), np.nan),
            dated,
            seen,
            np.log(span + 0.01 * age),
            np.log(count),
            np.log(noise),
            np.arcsinh(bias / (_USUAL_NOISE * unit)),
            evidence,
            eol,
            left,
            np.log(left),
            now,
            start,
            np.arcsinh(5 * (now - start)),
            np.log(lost),
            np.log(lost / left),
            np.arcsinh(3 * (self.prior.start[0] - now) / left),
            np.log(belief.left),
            np.log(belief.left / age),
            np.log(belief.doubt),
            belief.log_power,
            np.log(age),
        ]
        rates = [
            3 * slopes * age[:, None],
            5 * slopes * (belief.left / left)[:, None],
            3 * slopes,
            10 * (ends - now[:, None]),
        ]
        channels = self._channel_inputs(history, wear, window)
        inputs = np.hstack(
            [
                np.stack(sequence, -1).reshape(len(last), -1),
                np.stack(levels, 1),
                *np.arcsinh(rates),
                self._use_inputs(history, window, parts),
                channels,
            ]
        )
        kinds = [~dated, count <= _FEW_ROWS, seen < 0.75, blur > _CLEAN_NOISE * unit]
        return Encoded(
            inputs,
            belief.left,
            age,
            np.select(kinds, [VIEWS.index(n) for n in ("ageless", "few", "late", "noisy")], 0),
            now * self.spread[0] + self.centre[0],
            np.hypot(noise * np.minimum(3 / np.sqrt(count), 1), bias) * self.spread[0],
            np.asarray(~np.isnan(channels).any(1) & bool(self.channels)),
        )

    def _believe(self, pieces: Any, window: Window, wear: Array, blur: Array, eol: Array) -> Belief:
        count = window.last + 1 - window.first
        # No cell follows a power law closely, however clean its readings are.
        misfit = 0.02 + 0.04 * np.ptp(pieces.level, axis=1)
        variance = STEPS * (blur**2 / count + misfit**2 / np.minimum(count, 4))
        ages = pieces.age - np.where(window.dated, 0, wear[window.first])[:, None]
        weights = np.broadcast_to(1 / variance[:, None], ages.shape)
        belief = self.prior.believe(np.maximum(ages, 0), pieces.level, weights, eol, window.dated)
        since = wear[window.last] - pieces.age[:, -1]
        left = np.maximum(belief.left - since, 0.3 * belief.left)
        return belief._replace(
            left=left, age=np.where(window.dated, belief.age, belief.age + since)
        )

    def _use_inputs(self, history: History, window: Window, parts: tuple[Array, Array]) -> Array:
        first, last, dated, _ = window
        inputs = np.full((len(last), 5 + 2 * len(USE)), np.nan)
        inputs[:, 0], inputs[:, 1] = history.has_cycles, history.age_days is not None
        if history.has_cycles and history.age_days is not None:
            by_use, by_time = (part[last] - np.where(dated, 0, part[first]) for part in parts)
            inputs[:, 2] = by_time / np.where(by_use + by_time > 0, by_use + by_time, np.nan)
        inputs[:, 3], inputs[:, 4] = history.chemistry == "lfp", history.chemistry in _NICKEL
        for index, name in enumerate(USE):
            if name in history.use and name in self.use:
                values, (low, high) = carried_forward(history.use[name])[last], self.use[name]
                near = np.abs(values - np.clip(values, low, high)) <= 0.25 * (high - low)
                inputs[near, 5 + index] = np.clip(values, low, high)[near]
        inputs[:, 5 + len(USE) :] = np.isnan(inputs[:, 5 : 5 + len(USE)])
        return inputs

    def _channel_inputs(self, history: History, wear: Array, window: Window) -> Array:
        """NaN for a channel that is absent, or missing at either end of the window."""
        first, last = window[:2]
        inputs = np.full((len(last), len(self.channels), CHANNEL_WIDTH), np.nan)
        for index, name in enumerate(self.channels, 1):
            values = history.channels.get(name, np.full(1, np.nan))
            if not (known := ~np.isnan(values)).any():
                continue
            values = carried_forward(values)
            values = running_median(np.where(np.isnan(values), values[known.argmax()], values))
            course = Course(wear, (values - self.centre[index]) / self.spread[index])
            lines = course.recent(first, last, np.array([1, 0.5, 0.25, 0.02]), rows=1)
            now = lines.level[:, -1]
            start = course.line(first, np.minimum(first + _START_ROWS - 1, last)).level
            span = (wear[last] - wear[first])[:, None]
            slopes = span * lines.products[:, :3] / (lines.squares[:, :3] + 1e-9)
            found = np.column_stack([now, start, np.arcsinh(2 * (now - start)), np.arcsinh(slopes)])
            counts = np.concatenate([[0], np.cumsum(known)])
            fresh = counts[np.minimum(first + _FRESH_ROWS, last + 1)] > counts[first]
            fresh &= counts[last + 1] > counts[np.maximum(last + 1 - _FRESH_ROWS, first)]
            inputs[fresh, index - 1] = found[fresh]
        return inputs.reshape(len(last), -1)
