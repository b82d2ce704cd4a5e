"""The page of `edge-rul explain`: every measurement of a pack, and its latest circuit fit."""

from collections.abc import Sequence
from html import escape

import numpy as np

from edge_rul.health.measurement import FitTrace
from edge_rul.report.canvas import Canvas, padded, thinned
from edge_rul.report.markup import document, note, section, table, tags
from edge_rul.report.workings import (
    MEASUREMENTS_HEADER,
    SUM_HEADER,
    TERMS,
    Workings,
    measurement_row,
)

MOST_ROWS = 2000
_MOST_POINTS = 700


def _measurements_chart(pack: Workings) -> str:
    report, estimate = pack.report, pack.report.estimate
    dated = zip(pack.middle_days, pack.measurements, strict=True)
    known = [(day, own.capacity_ah, own) for day, own in dated if own.capacity_ah]
    if not known:
        return ""
    known = [known[index] for index in thinned(len(known), _MOST_POINTS)]
    tracked = [(own.day, own.tracked_ah) for own in report.points]
    now = [(report.elapsed_days, estimate.capacity_ah)] if estimate.capacity_ah else []
    days, values_ah = np.array([own[:2] for own in known] + tracked + now).T
    y = padded(values_ah, 0.15 * float(np.median(values_ah)), 0.15)
    canvas = Canvas(220, padded(days, 1), y)
    canvas.grid(5)
    canvas.numbered_foot(6)
    canvas.flags([event.began_days for event in estimate.events])
    for day, capacity_ah, own in known:
        kind = "point" if own.used else "unused"
        canvas.point(day, capacity_ah, kind, own.capacity_error_ah or 0, 3)
    text = "Filled dots were used, and rings were not. A bar is one standard deviation each way."
    if now and tracked:
        for line, kind in ((tracked, "line thin"), ([tracked[-1], *now], "line thin dashed")):
            canvas.path([day for day, _ in line], [own_ah for _, own_ah in line], kind)
        text += " The line is the capacity without the biases, dashed where it is extrapolated."
    if now:
        canvas.point(*now[0], "estimate", estimate.capacity_error_ah or 0, 4.5)
        text += " The large dot is the result."
    return canvas.figure("Capacity in Ah, by days since the first reading") + note(text)


def _fit_charts(fit: FitTrace | None) -> str:
    if fit is None or len(fit.day) < 2:
        return note("No equivalent circuit has been fitted to this pack's voltage.")
    measured_v, fitted_v, ocv_v = map(np.array, (fit.measured_v, fit.fitted_v, fit.ocv_v))
    residual_mv = 1000 * (measured_v - fitted_v)
    # By number and not by time, as a long rest or a gap would squeeze the rest into a sliver.
    points = np.arange(len(fit.day))
    shown = thinned(len(points), _MOST_POINTS)
    marked = thinned(len(points), 5)
    digits = 1 if np.diff(np.array(fit.day)[marked]).min() >= 0.1 else 3  # a flight takes minutes
    labels = [(float(index), f"{fit.day[index]:.{digits}f}") for index in marked]
    x = padded(points, 1, 0.01)
    voltage = Canvas(260, x, padded([*measured_v, *fitted_v], 0.05))
    residual = Canvas(130, x, padded([*residual_mv, *-residual_mv], 4))
    for canvas, lines in ((voltage, 6), (residual, 4)):
        canvas.grid(lines)
        canvas.foot(labels)
    voltage.path(shown, ocv_v[shown], "line faint")
    for index in shown:
        voltage.point(index, measured_v[index], "point", radius=1.6)
    voltage.path(shown, fitted_v[shown], "line thin")
    residual.path(shown, residual_mv[shown], "line thin")
    cell = f"Cell {fit.cell}" if fit.cell else "The mean cell"
    return (
        voltage.figure(f"{cell}'s voltage in V, by days since the first reading")
        + residual.figure("Measured less fitted, mV")
        + note(
            "Dots are the measured voltage, and the blue line is the fit. The orange line is the "
            "open-circuit voltage that the fit found. The points are evenly spaced, so rests and "
            f"gaps look short. The fit is off by {np.sqrt(np.nanmean(residual_mv**2)):.1f} mV "
            f"(root mean square), over states of charge from {min(fit.soc):.0%} to "
            f"{max(fit.soc):.0%}."
        )
    )


def _article(pack: Workings) -> str:
    latest, sums = list(pack.measurements)[::-1][:MOST_ROWS], pack.sum_rows()
    listed = summed = ""
    if latest:
        rows = (tags("td", measurement_row(own)) for own in latest)
        listed = note(TERMS) + table(MEASUREMENTS_HEADER, rows, "wrap measurements")
    if len(latest) < len(pack.measurements):
        listed += note(f"These are the latest {MOST_ROWS}; `edge-rul explain --json` has them all.")
    if sums:
        summed = table(SUM_HEADER, (tags("td", own) for own in sums), "sum")
    events = (f"{number}. {text}" for number, text in enumerate(pack.events(), 1))
    return (
        f"<article><h1>{escape(pack.report.estimate.cell)}: how its capacity was found</h1>"
        + tags("p", [pack.conclusion(), *events])
        + section("How it adds up", summed)
        + section("The measurements", _measurements_chart(pack))
        + section("What follows from it", tags("p", pack.consequences()))
        + section("The latest circuit fit", note(pack.fit_outcome()), _fit_charts(pack.fit))
        + section("Each measurement, latest first", listed)
        + "</article>"
    )


def explain_page(packs: Sequence[Workings]) -> str:
    title = packs[0].report.estimate.cell if len(packs) == 1 else f"{len(packs)} packs"
    return document(title, "".join(map(_article, packs)))
