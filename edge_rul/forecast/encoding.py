"""A history as the network's input: a short sequence, summaries, its use and the prior's life.

Ages are wear, and windows scale with what was seen, so one network serves lives of fifty cycles
and of twenty years. Training encodes many windows of one history at once; a forecast is one.

Stored networks depend on the order and scale of these inputs, so neither may change. arcsinh is
linear near zero and logarithmic far from it, and a factor inside it sets where it bends.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.clock import Clock, LawClock
from edge_rul.forecast.fade import (
    BINS,
    CLEAN_NOISE,
    RECENT_FRACTIONS,
    START_ROWS,
    USUAL_NOISE,
    Fade,
    Rows,
    estimate_fade,
)
from edge_rul.forecast.prior import PowerLaw
from edge_rul.forecast.regression import WindowedRegression, despiked
from edge_rul.history import USE, History, carried_forward, running_median


class SequenceInputs(NamedTuple):
    """Windows × bins each. The architecture's sequence encoder reads these."""

    margin: Array  # above the threshold
    step: Array  # from the bin before
    change: Array  # from the first bin


class SummaryInputs(NamedTuple):
    """One value per window each. NaN stands for unknown."""

    log_known_age: Array
    age_is_known: Array
    fraction_of_age_seen: Array
    log_span: Array
    log_row_count: Array
    log_noise_std: Array
    bias_std: Array
    slope_evidence: Array
    threshold: Array
    margin: Array  # of the level above the threshold
    log_margin: Array
    level: Array
    start_level: Array
    change_since_start: Array
    log_loss: Array  # since the highest level
    log_loss_over_margin: Array
    loss_from_new_over_margin: Array  # since a typical new cell's level
    prior_log_left: Array
    prior_log_left_over_age: Array
    prior_log_uncertainty: Array
    prior_log_power: Array
    log_age: Array  # known, or else inferred


class SlopeInputs(NamedTuple):
    """Windows × `RECENT_FRACTIONS` each."""

    change_per_age: Array
    change_in_prior_life_over_margin: Array
    change_per_wear: Array
    line_end_over_level: Array


class ContextInputs(NamedTuple):
    """One value per window each. Each kind of `USE` follows them, and then whether it is absent."""

    has_cycles: Array
    has_days: Array
    calendar_fraction: Array
    is_lfp: Array
    is_layered_oxide: Array


class ChannelInputs(NamedTuple):
    """One value per window each, for one channel."""

    level: Array
    start_level: Array
    change_since_start: Array
    whole_slope: Array
    last_half_slope: Array
    last_quarter_slope: Array


STEPS = BINS
SEQUENCE_WIDTH = len(SequenceInputs._fields) * STEPS
CAPACITY_WIDTH = (
    SEQUENCE_WIDTH
    + len(SummaryInputs._fields)
    + len(SlopeInputs._fields) * len(RECENT_FRACTIONS)
    + len(ContextInputs._fields)
    + 2 * len(USE)
)
CHANNEL_WIDTH = len(ChannelInputs._fields)
# The observation regimes: what a history lets the model see. Each has an interval of its own.
VIEWS = ("clean", "noisy", "few", "late", "ageless")
_FEW_ROWS = 3
_LATE_FRACTION_SEEN = 0.75
_LEAST_HEIGHT = 0.02  # of scaled capacity, and
_LEAST_SPAN = 0.01  # of the age: both keep a logarithm finite
_LARGEST_SCORE = 4
_USE_MARGIN = 0.25  # of the trained range; a value further outside it is left out
_CHANNEL_FRACTIONS = np.array([1, 0.5, 0.25, 0.02])  # three slopes, and the level now
_FRESH_ROWS = 30
_LAYERED_OXIDES = ("nmc", "nca", "lco")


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
        age: The wear so far; the prior's estimate where it is not known.
        view: An index into `VIEWS`.
        level_ah: The capacity now, without its noise.
        level_error_ah: Its standard deviation.
    """

    inputs: Array
    base: Array
    age: Array
    view: Array
    level_ah: Array
    level_error_ah: Array
    has_channels: Array


def _sequence_inputs(fade: Fade) -> SequenceInputs:
    first_bin = fade.bins[:, :1]
    return SequenceInputs(
        margin=fade.bins - fade.eol[:, None],
        step=np.arcsinh(STEPS * np.diff(fade.bins, prepend=first_bin)),
        change=np.arcsinh(3 * (fade.bins - first_bin)),
    )


def _summary_inputs(fade: Fade, dated: Array, new_level: float, reference: float) -> SummaryInputs:
    margin = np.maximum(fade.level - fade.eol, 0) + _LEAST_HEIGHT
    highest = np.maximum(fade.bins.max(1), fade.start)
    loss = np.maximum(highest - fade.level, 0) + _LEAST_HEIGHT
    return SummaryInputs(
        log_known_age=np.where(dated, np.log(fade.age), np.nan),
        age_is_known=dated,
        fraction_of_age_seen=np.where(dated, fade.span / fade.age, np.nan),
        log_span=np.log(fade.span + _LEAST_SPAN * fade.age),
        log_row_count=np.log(fade.row_count),
        log_noise_std=np.log(fade.noise_std),
        bias_std=np.arcsinh(fade.bias_std / (USUAL_NOISE * reference)),
        slope_evidence=fade.slope_evidence,
        threshold=fade.eol,
        margin=margin,
        log_margin=np.log(margin),
        level=fade.level,
        start_level=fade.start,
        change_since_start=np.arcsinh(5 * (fade.level - fade.start)),
        log_loss=np.log(loss),
        log_loss_over_margin=np.log(loss / margin),
        loss_from_new_over_margin=np.arcsinh(3 * (new_level - fade.level) / margin),
        prior_log_left=np.log(fade.life.left),
        prior_log_left_over_age=np.log(fade.life.left / fade.age),
        prior_log_uncertainty=np.log(fade.life.log_left_std),
        prior_log_power=fade.life.log_power,
        log_age=np.log(fade.age),
    )


def _slope_inputs(fade: Fade, margin: Array) -> SlopeInputs:
    slopes, left_over_margin = fade.slopes, (fade.life.left / margin)[:, None]
    return SlopeInputs(
        change_per_age=np.arcsinh(3 * slopes * fade.age[:, None]),
        change_in_prior_life_over_margin=np.arcsinh(5 * slopes * left_over_margin),
        change_per_wear=np.arcsinh(3 * slopes),
        line_end_over_level=np.arcsinh(10 * (fade.line_ends - fade.level[:, None])),
    )


def _views(fade: Fade, summary: SummaryInputs, reference: float) -> Array:
    """The first that applies, as an index into `VIEWS`."""
    applies = {
        "ageless": ~summary.age_is_known,
        "few": fade.row_count <= _FEW_ROWS,
        "late": summary.fraction_of_age_seen < _LATE_FRACTION_SEEN,
        "noisy": fade.effective_std > CLEAN_NOISE * reference,
    }
    return np.select(list(applies.values()), [VIEWS.index(view) for view in applies], 0)


def _context_inputs(
    history: History, window: Window, parts: tuple[Array, Array], limits: Sequence[float] | None
) -> ContextInputs:
    first, last, dated, _ = window
    ones, calendar_fraction = np.ones(len(last)), np.full(len(last), np.nan)
    if history.has_cycles and history.age_days is not None:
        by_use, by_time = (part[last] - np.where(dated, 0, part[first]) for part in parts)
        calendar_fraction = by_time / np.where(by_use + by_time > 0, by_use + by_time, np.nan)
    if limits:
        calendar_fraction = np.clip(calendar_fraction, limits[0], limits[1])
    return ContextInputs(
        has_cycles=ones * history.has_cycles,
        has_days=ones * (history.age_days is not None),
        calendar_fraction=calendar_fraction,
        is_lfp=ones * (history.chemistry == "lfp"),
        is_layered_oxide=ones * (history.chemistry in _LAYERED_OXIDES),
    )


@dataclass(frozen=True)
class Encoder:
    """`centre` and `spread` scale capacity and each channel, `mean` and `gain` the inputs.

    Attributes:
        use: The range of each kind of use that training saw. Outside it, a value is left out.
        gain: 0 for an input that never varied in training, and so means nothing to the network.
        calendar_fractions: The range that training saw of the wear's part from time alone.
    """

    channels: Sequence[str]
    centre: Sequence[float]
    spread: Sequence[float]
    reference_ah: float
    clock: Clock
    prior: PowerLaw
    use: dict[str, Sequence[float]]
    mean: Sequence[float] = (0.0,)
    gain: Sequence[float] = (1.0,)
    calendar_fractions: Sequence[float] | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any], clock: Clock | None = None) -> "Encoder":
        parts: dict[str, Any] = {
            "clock": clock or LawClock.from_json(fields["clock"]),
            "prior": PowerLaw(**fields["prior"]),
        }
        return cls(**{**fields, **parts})

    @property
    def typical_life_cycles(self) -> float | None:
        return self.clock.typical_cycles

    def standardise(self, inputs: Array) -> Array:
        """Bounded, so that int8 has a range to cover. What is absent becomes zero."""
        scores = (inputs - np.asarray(self.mean)) * np.asarray(self.gain)
        return np.nan_to_num(np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)).astype(np.float32)

    def encode(self, history: History, window: Window, parts: tuple[Array, Array]) -> Encoded:
        """Takes a measured history and its wear, as `Clock.parts` gives it."""
        wear, centre_ah, spread_ah = parts[0] + parts[1], self.centre[0], self.spread[0]
        reference = self.reference_ah / spread_ah
        capacity_ah = despiked(history.capacity_ah) if history.is_dense else history.capacity_ah
        stated_std = np.zeros(len(window.last))
        if history.capacity_error_ah is not None:
            stated_std = np.nan_to_num(history.capacity_error_ah[window.last]) / spread_ah
        fade = estimate_fade(
            WindowedRegression(wear, (capacity_ah - centre_ah) / spread_ah),
            Rows(window.first, window.last, window.dated, (window.eol_ah - centre_ah) / spread_ah),
            stated_std,
            self.prior,
            reference,
            history.is_dense,
        )
        summary = _summary_inputs(fade, window.dated, self.prior.start[0], reference)
        channels = self._channel_inputs(history, wear, window)
        inputs = np.hstack(
            [
                np.stack(_sequence_inputs(fade), -1).reshape(len(window.last), -1),
                np.stack(summary, 1),
                *_slope_inputs(fade, summary.margin),
                np.stack(_context_inputs(history, window, parts, self.calendar_fractions), 1),
                self._use_inputs(history, window),
                channels,
            ]
        )
        return Encoded(
            inputs=inputs,
            base=fade.life.left,
            age=fade.age,
            view=_views(fade, summary, reference),
            level_ah=fade.level * spread_ah + centre_ah,
            level_error_ah=fade.level_std * spread_ah,
            has_channels=np.asarray(~np.isnan(channels).any(1) & bool(self.channels)),
        )

    def _use_inputs(self, history: History, window: Window) -> Array:
        """Each kind of use at the window's last row, and then whether each is absent."""
        inputs = np.full((len(window.last), len(USE)), np.nan)
        for index, name in enumerate(USE):
            if name in history.use and name in self.use:
                values, (low, high) = (
                    carried_forward(history.use[name])[window.last],
                    self.use[name],
                )
                within = np.clip(values, low, high)
                near = np.abs(values - within) <= _USE_MARGIN * (high - low)
                inputs[near, index] = within[near]
        return np.hstack([inputs, np.isnan(inputs)])

    def _channel_inputs(self, history: History, wear: Array, window: Window) -> Array:
        """NaN for a channel that is absent, or missing at either end of the window."""
        first, last = window.first, window.last
        inputs = np.full((len(last), len(self.channels), CHANNEL_WIDTH), np.nan)
        for index, name in enumerate(self.channels, 1):
            values = history.channels.get(name, np.full(1, np.nan))
            if not (known := ~np.isnan(values)).any():
                continue
            values = carried_forward(values)
            values = running_median(np.where(np.isnan(values), values[known.argmax()], values))
            series = WindowedRegression(wear, (values - self.centre[index]) / self.spread[index])
            lines = series.recent(first, last, _CHANNEL_FRACTIONS, rows=1)
            level = lines.level[:, -1]
            start = series.line(first, np.minimum(first + START_ROWS - 1, last)).level
            span = (wear[last] - wear[first])[:, None]
            slopes = np.arcsinh(span * lines.products[:, :-1] / (lines.squares[:, :-1] + 1e-9))
            found = ChannelInputs(level, start, np.arcsinh(2 * (level - start)), *slopes.T)
            counts = np.concatenate([[0], np.cumsum(known)])
            fresh = counts[np.minimum(first + _FRESH_ROWS, last + 1)] > counts[first]
            fresh &= counts[last + 1] > counts[np.maximum(last + 1 - _FRESH_ROWS, first)]
            inputs[fresh, index - 1] = np.stack(found, 1)[fresh]
        return inputs.reshape(len(last), -1)
