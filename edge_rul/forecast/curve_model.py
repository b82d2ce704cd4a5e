"""How a model reads a cell's curves, and blends what they say with what its capacity says.

Three parts of one graph each forecast the wear left, L: the ensemble on capacity, the curve
network, and a kernel regression on the training cells' curves. With z = log(L + CUSHION · age),

    z = Σ wᵢ · clip(zᵢ, median(z) ± OUTLIER_LIMIT)

The weights w and the interval depend on the view, and come from cells that were held out.
A straight line, `CurveTrend`, then carries the life past those of the training cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.answer import CUSHION, OUTPUTS, Answer
from edge_rul.forecast.curve_encoding import (
    BINS,
    CURVE_WIDTH,
    CurveEncoder,
    CurveSteps,
    summaries,
)
from edge_rul.forecast.curve_range import LEAST_BINS, CurveRange
from edge_rul.forecast.curve_trend import CurveTrend, trend_features
from edge_rul.forecast.encoding import VIEWS, Encoded, Window
from edge_rul.forecast.interval import Interval
from edge_rul.history import History

WHOLE, WINDOW = "whole", "window"
# How much of the curve is seen, and which kind of history the cell has.
CURVE_VIEWS = tuple(f"{extent}, {view}" for extent in (WHOLE, WINDOW) for view in VIEWS)
NO_VIEW = -1
KERNEL_VIEW = CURVE_VIEWS.index(f"{WHOLE}, clean")  # the only one that the kernel is fitted to
PARTS = ("capacity", "network", "kernel")
CURVE_OUTPUTS = OUTPUTS + 1  # per member: the network's, then the kernel's
OUTLIER_LIMIT = 0.2
_WHOLE_FRACTION = 0.75  # of the bins
_FROM_NEW_FRACTION = 0.25  # of the age; curves that begin later are a late view
FRESH_WEAR = 0.05  # in typical lives; older curves no longer describe the cell
KERNEL_CUSHION = 0.02  # in typical lives, so that the kernel's target stays finite at age 0


def network_base(prior_left: Array) -> Array:
    """The wear left that the network's answer multiplies: halfway, in log, to a typical life."""
    base: Array = np.sqrt(prior_left)
    return base


def views_of(steps: CurveSteps, encoded: Encoded, first_wear: Array, wear_now: Array) -> Array:
    """Each example's index into `CURVE_VIEWS`, or `NO_VIEW` if its curves are of no use."""
    is_late = first_wear > _FROM_NEW_FRACTION * wear_now + FRESH_WEAR
    is_from_new = np.isin(encoded.view, (VIEWS.index("clean"), VIEWS.index("noisy")))
    view = np.where(is_late & is_from_new, VIEWS.index("late"), encoded.view)
    # A change can only be read in the bins that the first and the latest curves share.
    shared_bins = (~np.isnan(steps.charge[:, 0] + steps.charge[:, -1])).sum(1)
    view = view + len(VIEWS) * (shared_bins < _WHOLE_FRACTION * BINS)
    is_usable = steps.crossed_fraction * BINS >= LEAST_BINS
    return np.where(is_usable & (wear_now - steps.last_wear <= FRESH_WEAR), view, NO_VIEW)


class Parts(NamedTuple):
    """Examples × `PARTS`: each part's z, and the size of error that the first two expect."""

    log_left: Array
    std: Array
    age: Array

    @classmethod
    def of(cls, capacity: Answer, outputs: Array, prior_left: Array, view: Array) -> "Parts":
        """Takes examples × `CURVE_OUTPUTS`, averaged over members."""
        network = Answer.of(outputs[:, :OUTPUTS], network_base(prior_left), capacity.age)
        cushion = CUSHION * capacity.age
        kernel_left = np.exp(np.clip(outputs[:, OUTPUTS], -8, 8)) - cushion - KERNEL_CUSHION
        kernel_left = np.where(view == KERNEL_VIEW, np.maximum(kernel_left, 0), network.left)
        log_left = np.log(np.stack([capacity.left, network.left, kernel_left]) + cushion).T
        return cls(log_left, np.stack([capacity.std, network.std], 1), capacity.age)

    def blended(self, weights: Array, view: Array) -> Answer:
        """The more the parts disagree, the larger the error that is expected."""
        median = np.median(self.log_left, 1, keepdims=True)
        limit = np.where(view == KERNEL_VIEW, OUTLIER_LIMIT, np.inf)[:, None]
        log_left = (weights * np.clip(self.log_left, median - limit, median + limit)).sum(1)
        variance = (self.std**2).mean(1) + self.log_left.var(1)
        left = np.maximum(np.exp(log_left) - CUSHION * self.age, 0)
        return Answer(left, np.sqrt(variance), self.age)


class CurveReading(NamedTuple):
    """What a history's curves give the graph, with a row for the pack and each series cell.

    Attributes:
        note: For the user: which curves were read, or why none was.
        unfamiliar: Says so, if the curves are unlike every training cell's.
    """

    inputs: Array
    view: Array
    note: str
    unfamiliar: str | None = None
    trend_features: Array | None = None


@dataclass(frozen=True)
class CurveModel:
    """All that a model knows of curves, apart from its weights.

    Attributes:
        weights, intervals: By view. In a view that has none, the capacity alone answers.
        trend: It reads the same view as the kernel.
    """

    training_range: CurveRange
    encoder: CurveEncoder
    members: int
    weights: dict[str, Sequence[float]] = field(default_factory=dict)
    intervals: dict[str, Interval] = field(default_factory=dict)
    trend: CurveTrend | None = None

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "CurveModel":
        return cls(
            CurveRange(**fields["training_range"]),
            CurveEncoder(**fields["encoder"]),
            fields["members"],
            fields["weights"],
            {view: Interval(**interval) for view, interval in fields["intervals"].items()},
            CurveTrend(**fields["trend"]) if fields.get("trend") else None,
        )

    @property
    def columns(self) -> int:
        """How many of the graph's outputs, the last ones, come from curves."""
        return self.members * CURVE_OUTPUTS

    def series_cells(self, history: History) -> int:
        curves = history.curves.get(self.training_range.direction)
        return 0 if curves is None else len(curves.charge_ah)

    def read(
        self,
        history: History,
        wear: Array,
        known: History,
        known_wear: Array,
        window: Window,
        encoded: Encoded,
        reference_ah: float,
        sizes: Array,
    ) -> CurveReading:
        """Reads the curves of the pack and each series cell, up to the history's last row.

        Args:
            history, wear: Every row, since a cycle with a curve need not have a capacity.
            known, known_wear: The rows with a capacity, which `window` and `encoded` describe.
            sizes: 1 for the pack, and then each series cell's capacity over the pack's.
        """
        usual, count = self.training_range, len(sizes)
        curves = history.curves.get(usual.direction)

        def unread(why: str, is_unfamiliar: bool = False) -> CurveReading:
            inputs = np.zeros((count, CURVE_WIDTH), np.float32)
            view = np.full(count, NO_VIEW)
            return CurveReading(inputs, view, f"not read: {why}", why if is_unfamiliar else None)

        if curves is not None:
            rows, bins = usual.readable(curves, reference_ah)
        if curves is None or not len(rows) or wear[-1] - wear[rows[-1]] > FRESH_WEAR:
            return unread(usual.why_unread(curves, reference_ah))
        if len(bins) not in (1, count - 1):
            return unread(f"it has curves of {len(bins)} cells, and {count - 1} in series")
        cell, first = np.zeros((2, count), int)
        if len(bins) > 1:
            cell = np.concatenate([[sizes[1:].argmin()], np.arange(len(bins))])
        steps = CurveSteps.of(bins, wear[rows], cell, first, first + len(rows) - 1)
        is_unfamiliar = usual.distances(steps.charge[:, -1]) > usual.distance_limit
        if is_unfamiliar.mean() > 0.5:
            return unread(f"its {usual.direction} curve is unlike the training cells'", True)
        view = views_of(steps, encoded, wear[rows[0]], known_wear[-1])
        calibrated = [CURVE_VIEWS.index(name) for name in self.intervals]
        view = np.where(np.isin(view, calibrated) & ~is_unfamiliar, view, NO_VIEW)
        if (view == NO_VIEW).all():
            return unread("the model is not calibrated for curves with such a history")
        capacity = known.capacity_ah / reference_ah
        conditions = curves.conditions(rows[-1:].repeat(count), reference_ah)
        summary = summaries(
            steps, conditions, capacity, known_wear, window, encoded, reference_ah, sizes
        )
        edges_v = np.asarray(usual.edges_v)
        crossed = np.flatnonzero(~np.isnan(steps.charge[:, -1]).all(0))
        note = f"{usual.direction}, {edges_v[crossed[0]]:.2f} to {edges_v[crossed[-1] + 1]:.2f} V"
        features = trend_features(steps, summary) if self.trend else None
        return CurveReading(self.encoder.encode(steps, summary), view, note, None, features)

    def with_trend(self, answer: Answer, reading: CurveReading) -> tuple[Answer, Array]:
        """With how far the trend has taken over each row."""
        if self.trend is None or reading.trend_features is None:
            return answer, np.zeros(len(reading.view))
        is_read = reading.view[:, None] == KERNEL_VIEW
        return self.trend.joined(answer, np.where(is_read, reading.trend_features, np.nan))

    def answer(self, capacity: Answer, outputs: Array, prior_left: Array, view: Array) -> Answer:
        """Takes the graph's curve columns. A row without a view keeps the capacity's answer."""
        mean = outputs.reshape(len(outputs), self.members, CURVE_OUTPUTS).mean(1)
        weights = np.array([self.weights.get(name, (1, 0, 0)) for name in CURVE_VIEWS])[view]
        blend = Parts.of(capacity, mean, prior_left, view).blended(weights, view)
        return Answer(
            *(np.where(view == NO_VIEW, *pair) for pair in zip(capacity, blend, strict=True))
        )
