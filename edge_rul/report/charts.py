"""The charts of a pack's health over time. Their x is in days or cycles from the last reading."""

from datetime import datetime, time

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.trajectory import curves_ahead
from edge_rul.report.canvas import Canvas, Range, calendar, padded, thinned, ticks
from edge_rul.report.pack import RANGE_SIGMAS, PackReport

_HEIGHT, _MAX_POINTS = 230, 250
_LONGEST_DAYS, _MOST_LABELLED_DAYS = 30 * 365, 3 * 365


def _past_labels(report: PackReport, x: Range, most: int) -> list[tuple[float, str]]:
    """Dates or, where the readings have none, days since the first, as events are dated."""
    if report.usage and report.is_dated:
        midnight_s = datetime.combine(report.day, time()).timestamp()
        today = (report.usage.last_s - midnight_s) / 86400
        dates = calendar(report.day, x[0] + today, x[1] + today, most)
        return [(day - today, label) for day, label in dates]
    now = report.elapsed_days
    unit, days = ("year", 365.25) if now > _MOST_LABELLED_DAYS else ("day", 1)
    values = ticks((x[0] + now) / days, (x[1] + now) / days, most)
    return [(value * days - now, f"{unit} {value:g}") for value in values if value >= 0]


def _time_labels(report: PackReport, x: Range, is_past: bool) -> list[tuple[float, str]]:
    most = 5 if is_past else 3
    if report.history.age_days is not None:
        return _past_labels(report, x, most) if is_past else calendar(report.day, *x, most)
    now = report.history.ages[-1]
    return [(cycles - now, f"{cycles:g}") for cycles in ticks(x[0] + now, x[1] + now, most)]


def _frame(report: PackReport, x: Range, y: Range, is_past: bool) -> Canvas:
    canvas = Canvas(_HEIGHT, x, y)
    canvas.grid(6, "%")
    canvas.foot(_time_labels(report, x, is_past))
    canvas.level(100 * report.yardstick.eol, "end")
    return canvas


def _forecast(report: PackReport, y: Range) -> str:
    estimate, eol = report.estimate, 100 * report.yardstick.eol
    lives = estimate.rul_cycles, estimate.rul_low_cycles, estimate.rul_high_cycles
    if in_days := report.history.age_days is not None:
        lives = estimate.rul_days, estimate.rul_low_days, estimate.rul_high_days
    ruls = [min(life, _LONGEST_DAYS) if in_days else life for life in lives if life is not None]
    if not (ruls and ruls[0] > 0 and estimate.soh and 100 * estimate.soh > eol):
        return ""
    truth = report.truth if in_days else None
    canvas = _frame(
        report, padded([0, *ruls, truth.left_days if truth else 0], 8), y, is_past=False
    )
    ahead, (middle, low, high) = curves_ahead(100 * estimate.soh, eol, ruls, None)
    canvas.path([*ahead, *ahead[::-1]], [*low, *high[::-1]], "band")
    shown = np.count_nonzero(ahead < ruls[0]) or 1
    canvas.path([*ahead[:shown], ruls[0]], [*middle[:shown], eol], "line")
    canvas.point(0, 100 * estimate.soh, "estimate", radius=4.5)
    if truth:
        canvas.point(truth.left_days, eol, "truth", radius=6)
    return canvas.figure("The forecast")


def dots(report: PackReport) -> Array:
    """For each measurement: its x, its SOH and that one's standard deviation."""
    history = report.history
    if not len(history):
        return np.empty((0, 3))
    ages = history.ages if history.age_days is None else history.age_days
    stds = (
        np.zeros(len(history)) if history.capacity_error_ah is None else history.capacity_error_ah
    )
    rows = np.column_stack([ages - ages[-1], history.capacity_ah, np.nan_to_num(stds)])
    rows = rows[~np.isnan(history.capacity_ah)]
    if not report.points:
        return rows
    # A row is dated when its cycle closed, which may be days after its measurement. So only the
    # rows of a table of check-ups, from before the first reading, are drawn.
    rating_ah, now = report.yardstick.rating_ah, report.elapsed_days
    own = [(p.day - now, p.capacity_ah / rating_ah, p.std_ah / rating_ah) for p in report.points]
    return np.vstack([rows[rows[:, 0] <= -report.findings.now.elapsed_s / 86400], own])


def health(report: PackReport) -> tuple[str, str]:
    """The history and the forecast. Each has its own time axis, so neither squeezes the other."""
    estimate = report.estimate
    if not len(found := dots(report)):
        return "", ""
    xs, soh, errors = (found[thinned(len(found), _MAX_POINTS)] * [1, 100, 100 * RANGE_SIGMAS]).T
    now = [100 * value for value in report.soh_range or ()]
    if not now:  # the last measurement's range is all that is known
        now = [soh[-1] - errors[-1], soh[-1] + errors[-1]]
    y = padded([100, 100 * report.yardstick.eol - 2, *now, *(soh - 1), *(soh + 1)], 10)
    flags = [-report.days_since(event) for event in estimate.events]
    canvas = _frame(report, padded([*xs, *flags, 0], 2), y, is_past=True)
    canvas.flags(flags)
    for x, value, row_error in zip(xs, soh, errors, strict=True):
        canvas.point(x, value, "point", row_error)
    if estimate.soh is not None:
        error = 100 * RANGE_SIGMAS * (report.soh_error or 0)
        canvas.point(0, 100 * estimate.soh, "estimate", error, radius=4.5)
    if report.truth:
        canvas.point(0, 100 * report.truth.soh, "truth", radius=6)
    return canvas.figure("Measured so far", "wide"), _forecast(report, y)


def timeline(
    report: PackReport,
    title: str,
    points: list[tuple[float, float]],
    scale: float,
    top: float = 1e-3,
) -> str:
    """Values by days since the first reading. The axis runs from zero to at least `top`."""
    if len(points) < 3:
        return ""
    days, values = np.array(points).T * [[1], [scale]]
    days -= report.elapsed_days
    x = padded([*days, 0], 2)
    canvas = Canvas(120, x, (min(values.min(), 0), max(1.1 * values.max(), top)))
    canvas.grid(3)
    canvas.foot(_past_labels(report, x, 3))
    canvas.path(days, values, "line")
    return canvas.figure(title)
