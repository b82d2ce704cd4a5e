"""Charts as inline SVG: a device has no matplotlib, and CSS gives them their colours."""

import math
from collections.abc import Collection, Iterable, Sequence
from datetime import date, timedelta
from html import escape
from itertools import pairwise

import numpy as np

from edge_rul.arrays import Array

Range = tuple[float, float]
_TOP, _BOTTOM = 10, 24
_LETTER_PX, _SPACE_PX = 7.5, 8
_FLAG_PERCENT = 5  # of a chart's width, which a flag's label takes on a phone
_WIDTHS_PX = (200, 280, 360, 480, 640, 900)  # the style sheet has a rule for each


def _needed_px(labels: Sequence[tuple[float, str]]) -> float:
    """The least width of a chart on which labels at these percents stay apart."""
    return max(
        100 * (_LETTER_PX * len(one + other) / 2 + _SPACE_PX) / max(abs(right - left), 0.01)
        for (left, one), (right, other) in pairwise(labels)
    )


class Canvas:
    """Heights are in pixels and widths in percent, so that text keeps its size on a phone."""

    def __init__(self, height: int, x: Range, y: Range) -> None:
        self._height, self._parts = height, list[str]()
        # NumPy's scalars are ten times slower, and a fleet's report draws thousands of charts.
        self._x, self._y = (float(x[0]), float(x[1])), (float(y[0]), float(y[1]))

    def x(self, value: float) -> str:
        return f"{100 * (float(value) - self._x[0]) / (self._x[1] - self._x[0]):.2f}"

    def y(self, value: float) -> float:
        fraction = min(max((float(value) - self._y[0]) / (self._y[1] - self._y[0]), 0), 1)
        return round(_TOP + (1 - fraction) * (self._height - _TOP - _BOTTOM), 1)

    def add(self, tag: str, kind: str, text: str = "", **attributes: object) -> None:
        listed = "".join(f' {name}="{value}"' for name, value in attributes.items())
        self._parts.append(f'<{tag} class="{kind}"{listed}>{escape(text)}</{tag}>')

    def level(self, value: float, kind: str, label: str = "") -> None:
        self.add("line", kind, x1=0, x2="100%", y1=self.y(value), y2=self.y(value))
        self.add("text", "side", label, x=-6, y=self.y(value) + 4)

    def grid(self, most: int, unit: str = "") -> None:
        for value in ticks(*self._y, most):
            self.level(value, "grid", f"{value:.6g}{unit}")

    def foot(self, labels: Iterable[tuple[float, str]]) -> None:
        """On a chart too narrow for all labels, every second is left out, or three of four."""
        placed = [(float(self.x(value)), label) for value, label in labels]
        for index, (percent, label) in enumerate(placed):
            kind = "foot"
            if index % 4:
                needed_px = _needed_px(placed if index % 2 else placed[::2])
                kind += f" from-{next((w for w in _WIDTHS_PX if w >= needed_px), _WIDTHS_PX[-1])}"
            self.add("text", kind, label, x=f"{percent:.2f}%", y=self._height - 6)

    def numbered_foot(self, most: int, form: str = "{:.6g}") -> None:
        self.foot((value, form.format(value)) for value in ticks(*self._x, most))

    def flags(self, values: Sequence[float]) -> None:
        """Numbered from 1. Those that are too close for a label each share one."""
        labels: dict[float, list[str]] = {}
        for number, value in enumerate(values, 1):
            if not 0 <= (percent := float(self.x(value))) <= 100:
                continue
            at = f"{percent:.2f}%"
            self.add("line", "flag", x1=at, x2=at, y1=_TOP + 2, y2=self._height - _BOTTOM)
            near = next((own for own in labels if abs(own - percent) < _FLAG_PERCENT), percent)
            labels.setdefault(near, []).append(str(number))
        for percent, numbers in labels.items():
            self.add("text", "foot flag-label", ",".join(numbers), x=f"{percent:.2f}%", y=_TOP - 1)

    def point(self, x: float, y: float, kind: str, error: float = 0, radius: float = 2.2) -> None:
        at = f"{self.x(x)}%"
        if error:
            self.add("line", "error", x1=at, x2=at, y1=self.y(y + error), y2=self.y(y - error))
        self.add("circle", kind, cx=at, cy=self.y(y), r=radius)

    def path(self, xs: Iterable[float], ys: Iterable[float], kind: str) -> None:
        pairs = ((x, y) for x, y in zip(xs, ys, strict=True) if math.isfinite(x + y))
        points = " ".join(f"{self.x(x)},{self.y(y)}" for x, y in pairs)
        self._parts.append(
            f'<svg viewBox="0 0 100 {self._height}" preserveAspectRatio="none">'
            f'<polyline class="{kind}" points="{points}"/></svg>'
        )

    def figure(self, title: str, kind: str = "") -> str:
        return (
            f'<figure class="{kind}"><figcaption>{escape(title)}</figcaption><div class="chart">'
            f'<svg role="img" aria-label="{escape(title)}" width="100%" height="{self._height}">'
            f"{''.join(self._parts)}</svg></div></figure>"
        )


def padded(values: Iterable[float] | Array, least_span: float, margin: float = 0.04) -> Range:
    """A range around the known values that is at least `least_span` wide."""
    array = np.array(list(values), float)
    low, high = float(np.nanmin(array)), float(np.nanmax(array))
    half = max(high - low, least_span) * (0.5 + margin)
    return (low + high) / 2 - half, (low + high) / 2 + half


def ticks(low: float, high: float, most: int) -> Array:
    """Round values, at most one more than `most`."""
    power = 10.0 ** np.floor(np.log10((high - low) / most))
    step = next(power * k for k in (1, 2, 5, 10) if (high - low) / (power * k) <= most)
    return np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step + 0.0


def calendar(day: date, first: float, last: float, most: int = 4) -> list[tuple[float, str]]:
    """Dates as labels, by their days from `day`."""
    if last - first < 70:
        days = (d for d in ticks(first, last, most) if d % 1 == 0)
        return [(d, f"{day + timedelta(d):%d %b}") for d in days]
    steps = (1, 2, 3, 6, 12, 24, 60, 120)
    months = next((n for n in steps if last - first < 32 * most * n), 600)
    years = range((day + timedelta(first)).year, (day + timedelta(last)).year + 1)
    starts = (date(y, m + 1, 1) for y in years for m in range(12) if (12 * y + m) % months == 0)
    form = "%Y" if months >= 12 else "%b %Y"
    return [((d - day).days, f"{d:{form}}") for d in starts if first <= (d - day).days <= last]


def thinned(count: int, most: int) -> Array:
    """Evenly spread rows, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def bars(
    title: str,
    labels: Sequence[str],
    values: Array,
    marked: int | None = None,
    least_span: float = 1e-3,
    *,
    faulty: Collection[int] = (),
) -> str:
    """From zero, so that small differences look small. `marked` and `faulty` count from 1.

    A value that is NaN is drawn as a cross. With one more label than values it is a histogram,
    and the labels stand at its bins' edges.
    """
    is_unknown, values = np.isnan(values), np.nan_to_num(values)
    low = min(values.min(), 0)
    canvas = Canvas(120, (0, len(values)), (low, max(values.max(), 0, low + least_span)))
    canvas.grid(4)
    for index, value in enumerate(values):
        if is_unknown[index]:
            canvas.add("text", "left-out", "×", x=f"{canvas.x(index + 0.5)}%", y=canvas.y(0) + 3)
            continue
        top, foot = canvas.y(max(value, 0)), canvas.y(min(value, 0))
        place = {"x": f"{canvas.x(index + 0.1)}%", "width": f"{canvas.x(0.8)}%"}
        kind = "bar marked" if index + 1 == marked else "bar"
        if index + 1 in faulty:
            kind = "bar faulty"
        height = round(max(foot - top, 1 if kind == "bar" else 4), 1)
        y = top if value < 0 else round(foot - height, 1)
        canvas.add("rect", kind, "", **place, y=y, height=height)
    every = -(-len(values) // 8)
    offset = 0.0 if len(labels) > len(values) else 0.5
    canvas.foot((index + offset, labels[index]) for index in range(0, len(labels), every))
    return canvas.figure(title)
