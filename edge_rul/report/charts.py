"""The owner's charts, as inline SVG: a device has no matplotlib, and CSS themes them."""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from html import escape

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.trajectory import curves_ahead
from edge_rul.report.pack import PackReport

_MAX_POINTS = 250
_LONGEST_DAYS = 30 * 365
_TOP, _BOTTOM = 10, 24


class _Canvas:
    """Heights are in pixels and widths in percent, so that text keeps its size on a phone."""

    def __init__(self, height: int, x: tuple[float, float], y: tuple[float, float]) -> None:
        self._height, self._x, self._y, self._parts = height, x, y, list[str]()

    def x(self, value: float) -> str:
        return f"{100 * (value - self._x[0]) / (self._x[1] - self._x[0]):.2f}"

    def y(self, value: float) -> float:
        share = min(max((value - self._y[0]) / (self._y[1] - self._y[0]), 0), 1)
        return round(_TOP + (1 - share) * (self._height - _TOP - _BOTTOM), 1)

    def add(self, tag: str, kind: str, text: str = "", **attributes: object) -> None:
        listed = "".join(f' {name}="{value}"' for name, value in attributes.items())
        self._parts.append(f'<{tag} class="{kind}"{listed}>{escape(text)}</{tag}>')

    def level(self, value: float, kind: str, label: str = "") -> None:
        self.add("line", kind, x1=0, x2="100%", y1=self.y(value), y2=self.y(value))
        self.add("text", "side", label, x=-6, y=self.y(value) + 4)

    def foot(self, value: float, label: str) -> None:
        self.add("text", "foot", label, x=f"{self.x(value)}%", y=self._height - 6)

    def path(self, xs: Iterable[float], ys: Iterable[float], kind: str) -> None:
        points = " ".join(f"{self.x(x)},{self.y(y)}" for x, y in zip(xs, ys, strict=True))
        self._parts.append(
            f'<svg viewBox="0 0 100 {self._height}" preserveAspectRatio="none">'
            f'<polyline class="{kind}" points="{points}"/></svg>'
        )

    def svg(self, label: str) -> str:
        return (
            f'<div class="chart"><svg role="img" aria-label="{escape(label)}" width="100%" '
            f'height="{self._height}">{"".join(self._parts)}</svg></div>'
        )


def _ticks(low: float, high: float, most: int) -> Array:
    power = 10.0 ** np.floor(np.log10((high - low) / most))
    step = next(power * k for k in (1, 2, 5, 10) if (high - low) / (power * k) <= most)
    return np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step + 0.0


def _calendar(day: date, first: float, last: float) -> list[tuple[float, str]]:
    """At most five labels, by their days from `day`."""
    if last - first < 100:
        return [(d, f"{day + timedelta(d):%d %b}") for d in _ticks(first, last, 4)]
    months = next((n for n in (1, 2, 3, 6, 12, 24, 60, 120) if last - first < 130 * n), 600)
    years = range((day + timedelta(first)).year, (day + timedelta(last)).year + 1)
    starts = (date(y, m + 1, 1) for y in years for m in range(12) if (12 * y + m) % months == 0)
    form = "%Y" if months >= 12 else "%b %Y"
    return [((d - day).days, f"{d:{form}}") for d in starts if first <= (d - day).days <= last]


def fade(report: PackReport) -> str:
    """The readings with their errors and the forecast, over the calendar or else over cycles."""
    estimate, known = report.estimate, report.history.measured()
    if not len(known):
        return ""
    ages, now = known.ages, report.history.ages[-1]
    lives = estimate.rul_cycles, estimate.rul_low_cycles, estimate.rul_high_cycles
    if in_days := known.age_days is not None and report.history.age_days is not None:
        ages, now = np.asarray(known.age_days), np.asarray(report.history.age_days)[-1]
        lives = estimate.rul_days, estimate.rul_low_days, estimate.rul_high_days
    ruls = [min(life, _LONGEST_DAYS) if in_days else life for life in lives if life is not None]
    rows = np.unique(np.linspace(0, len(known) - 1, _MAX_POINTS).round().astype(int))
    xs, soh = ages[rows] - now, 100 * known.capacity_ah[rows]
    errors = np.zeros(len(known)) if known.capacity_error_ah is None else known.capacity_error_ah
    errors, eol = 100 * np.nan_to_num(errors[rows]), 100 * report.yardstick.eol
    span = max(max(ruls, default=0) - xs[0], 8)
    x = xs[0] - 0.03 * span, xs[0] + 1.03 * span
    y = min(eol, (soh - errors).min()) - 3, max(100, (soh + errors).max()) + 1
    canvas = _Canvas(250, x, y)
    for value in _ticks(*y, 6):
        canvas.level(value, "grid", f"{value:.0f}%")
    cycles = [(tick - now, f"{tick:.0f}") for tick in _ticks(x[0] + now, x[1] + now, 5)]
    for value, label in _calendar(report.day, *x) if in_days else cycles:
        canvas.foot(value, label)
    if ruls and ruls[2] > 0 and estimate.soh:
        ahead, (middle, low, high) = curves_ahead(100 * estimate.soh, eol, ruls, None)
        canvas.path([*ahead, *ahead[::-1]], [*low, *high[::-1]], "band")
        shown = np.count_nonzero(ahead < ruls[0]) or 1
        canvas.path([*ahead[:shown], ruls[0]], [*middle[:shown], eol], "forecast")
    canvas.level(eol, "end")
    for age, value, error in zip(xs, soh, errors, strict=True):
        at = f"{canvas.x(age)}%"
        if error:
            top, foot = canvas.y(value + error), canvas.y(value - error)
            canvas.add("line", "error", x1=at, x2=at, y1=top, y2=foot)
        canvas.add("circle", "point", cx=at, cy=canvas.y(value), r=2.2)
    if report.truth and in_days:
        for age, value in ((0, 100 * report.truth.soh), (report.truth.left_days, eol)):
            canvas.add("circle", "truth", cx=f"{canvas.x(age)}%", cy=canvas.y(value), r=5)
    return canvas.svg(f"Health over {'the calendar' if in_days else 'cycles'}, with its forecast")


def bars(title: str, labels: Sequence[str], values: Array, marked: int | None = None) -> str:
    """From zero, so that small differences look small. `marked` counts from 1."""
    low, high = min(values.min(), 0), max(values.max(), 0)
    canvas = _Canvas(120, (0, len(values)), (low, max(high, low + 1e-3)))
    for tick in _ticks(low, max(high, low + 1e-3), 3):
        canvas.level(tick, "grid", f"{tick:.3g}")
    for index, value in enumerate(values):
        top, foot = canvas.y(max(value, 0)), canvas.y(min(value, 0))
        place = {"x": f"{canvas.x(index + 0.1)}%", "width": f"{canvas.x(0.8)}%"}
        kind = "bar marked" if index + 1 == marked else "bar"
        canvas.add("rect", kind, "", **place, y=top, height=round(max(foot - top, 1), 1))
        if index % -(-len(values) // 8) == 0:
            canvas.foot(index + 0.5, labels[index])
    return f"<figure><figcaption>{escape(title)}</figcaption>{canvas.svg(title)}</figure>"
