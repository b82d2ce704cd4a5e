"""The owner's page, of one pack or of several."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from html import escape

import numpy as np

from edge_rul.health.use.usage import SOC_EDGES, TEMPERATURE_EDGES_C
from edge_rul.report import charts, shelf, wording
from edge_rul.report.canvas import bars
from edge_rul.report.lifetime_record import lifetime_lines, lifetime_scope
from edge_rul.report.markup import bullets, document, facts, note, row, section, table, tags
from edge_rul.report.pack import PackReport
from firmware_bridge import Status

NOW_PLACE = "<!--now-->"  # where a live page gets its latest reading; users' text cannot hold it
_ANNEX = (
    "These are the items that Annex VII of the EU Battery Regulation 2023/1542 lists for "
    "stationary and light vehicles' batteries. The record is not certified."
)


def _badges(report: PackReport) -> str:
    status, count = report.estimate.status, len(report.problems)
    badges = [("problem", f"{count} problem{'s' * (count > 1)}")] * bool(count)
    if not (count and status == Status.OK):
        badges.append((status.value, wording.STATUS_WORDS[status]))
    badges += [("simulated", "simulated")] * report.estimate.simulated
    return " ".join(f'<span class="badge {kind}">{words}</span>' for kind, words in badges)


def _events(report: PackReport) -> str:
    return "".join(
        f'<p class="event{" problem" * event.is_problem}">'
        f"<b>{number}. {escape(wording.event_heading(report, event))}</b> "
        f"{escape(event.message)}</p>"
        for number, event in enumerate(report.estimate.events, 1)
    )


def _opening(report: PackReport) -> str:
    cards = (
        ("Health", wording.health(report), wording.health_detail(report)),
        ("End of life", wording.time_left(report), wording.time_left_detail(report)),
    )
    shown = [
        f'<div class="card"><h2>{title}</h2><b>{escape(figure)}</b><p>{escape(detail)}</p></div>'
        for title, figure, detail in cards
    ]
    text = f'<p class="trust"><b>How far to trust it.</b> {escape(wording.trust(report))}</p>'
    if truth := report.truth:
        end = report.day + timedelta(truth.left_days)
        text += (
            f"<p><b>The simulated truth</b>, shown as rings below, is {truth.soh:.1%}, "
            f"with the end of life in {end:%B %Y}.</p>"
        )
    return row(shown) + text


def _health(report: PackReport) -> str:
    history, forecast = charts.health(report)
    if not history:
        return ""
    errors = report.history.capacity_error_ah
    text = "Small dots are measurements"
    text += ", with their likely ranges. " if errors is not None and (errors > 0).any() else ". "
    text += "The large dot is the health now. " * (report.estimate.soh is not None)
    text += "Numbered lines mark the events above. " * bool(report.estimate.events)
    text += "The dashed line is the end of life."
    if forecast:
        text += " The band shows when that may be reached; the way there is only a sketch."
    axis = "cycles" if report.history.age_days is None else "time"
    return section(f"Health over {axis}", row([history, forecast]), note(text))


def _cells(report: PackReport) -> str:
    found = report.findings
    kinds = (
        ("Capacity above the weakest, %", found.cell_shares, 1, 100, found.weakest_cell),
        ("Each cell's resistance, mΩ", found.cell_resistances_ohm, 0, 1000, found.resistive_cell),
        ("Charge above the median, %", found.cell_imbalances, 0, 100, found.unbalanced_cell),
    )
    figures = []
    for title, values, zero, scale, marked in kinds:
        if values and len(values) > 1:
            numbers = [str(number + 1) for number in range(len(values))]
            shown = np.nan_to_num(scale * (np.array(values, float) - zero))
            figures.append(bars(title, numbers, shown, marked, 2 if scale == 100 else 1e-3))
    lines = wording.cell_findings(report)
    if not (lines or any(event.cell for event in report.problems)):
        lines = ["No cell clearly stands out from the others."]
    return section("Its cells", row(figures), tags("p", lines)) if figures else ""


def _use(report: PackReport) -> str:
    figures = []
    if usage := report.usage:
        kinds = (
            ("temperature", usage.hours_at_temperature, TEMPERATURE_EDGES_C, "°"),
            ("state of charge", usage.hours_at_soc, 100 * SOC_EDGES, "%"),
        )
        figures = [
            bars(
                f"Percent of the time at each {name}",
                [f"{edge:.0f}{unit}" for edge in edges],
                100 * hours / hours.sum(),
            )
            for name, hours, edges, unit in kinds
            if hours.any()
        ]
    load = [(f"{name} in a discharge", text) for name, text in wording.load_facts(report).items()]
    advice = tags("p", wording.storage_advice(report))
    return section("How it is used", facts(wording.use_facts(report) + load), row(figures), advice)


def _lifetime(report: PackReport) -> str:
    if not (report.usage and (lines := lifetime_lines(report))):
        return ""
    lifetime = report.usage.lifetime
    figures = [
        charts.timeline(report, "The pack's resistance, mΩ", lifetime.resistance_ohm.points, 1000),
        charts.timeline(
            report, "Self-discharge, % a day", lifetime.self_discharge.points, 100, 0.1
        ),
    ]
    rows = (tags("th", [label]) + tags("td", [text]) for label, text in lines)
    scope = note(f"{lifetime_scope(report)} {_ANNEX}")
    return section("Lifetime record", table((), rows, "record"), row(figures), scope)


def _article(report: PackReport, number: int, live: bool = False) -> str:
    when = f"Made on {wording.long_date(report.day)}"
    if report.usage and report.is_dated:
        last = datetime.fromtimestamp(report.usage.last_s).astimezone()
        when = f"As of {wording.long_date(report.day)}, {last:%H:%M %Z}"
    return (
        f'<article id="pack-{number}"><header><h1>{escape(report.estimate.cell)}</h1>'
        f"<p>{_badges(report)} {escape(wording.nameplate(report))}. {when}.</p></header>"
        + _events(report)
        + _opening(report)
        + NOW_PLACE * live
        + _health(report)
        + _cells(report)
        + _use(report)
        + _lifetime(report)
        + section("What it is based on", bullets(wording.basis(report)))
        + section("What would help most", tags("p", [wording.next_step(report)]))
        + "</article>"
    )


def _side_by_side(reports: Sequence[PackReport]) -> str:
    """Without the columns that no pack has a figure for."""
    rows = [
        {
            "Pack": report.estimate.cell,
            "Capacity": f"{wording.number(report.capacity_ah)} Ah" if report.capacity_ah else "",
            "End of life": wording.time_left(report),
            "Pack's resistance": wording.resistance(report),
            **wording.load_facts(report),
        }
        for report in reports
    ]
    header = list(dict.fromkeys(name for own in rows for name, text in own.items() if text))
    cells = (tags("td", [own.get(name) or "–" for name in header]) for own in rows)
    text = "Charge, sag and spread are those of a typical recent discharge."
    return section("Side by side", table(header, cells), note(text * ("Charge drawn" in header)))


def _list(reports: Sequence[PackReport], link: str) -> str:
    standings, rows = shelf.rank(reports), []
    for number, report, action, reasons in standings:
        likely = wording.health_range(report)
        rows.append(
            f'<td><a href="{link}{number}">{escape(report.estimate.cell)}</a></td>'
            f'<td><span class="badge {action.split()[0]}">{action}</span></td>'
            f"<td>{wording.health(report)}<br><small>{likely}</small></td>"
            f"<td>{escape(' '.join(reasons))}"
            f"{' (Simulated.)' * report.estimate.simulated}"
            f"{' Its figures are out of date.' * (report.estimate.status == Status.STALE)}</td>"
        )
    return (
        f"<h1>{len(reports)} packs, worst first</h1>"
        f"<p><b>{escape(shelf.verdict(standings))}</b></p>{note(shelf.NO_CLEARANCE)}"
        + table(["Pack", "What to do", "Health", "Why"], rows)
        + _side_by_side([standing.report for standing in standings])
    )


def whole_page(reports: Sequence[PackReport], live: bool = False) -> str:
    """One pack, or the list of several: followed by them all, or live, linked to each."""
    if len(reports) == 1:
        return document(reports[0].estimate.cell, _article(reports[0], 1, live), live)
    body = _list(reports, "pack/" if live else "#pack-")
    if not live:
        body += "".join(_article(report, number) for number, report in enumerate(reports, 1))
    return document(f"{len(reports)} packs", body, live)


def listed_page(report: PackReport) -> str:
    """One pack of a live list."""
    back = '<p><a href="../">All packs</a></p>'
    return document(report.estimate.cell, back + _article(report, 1, live=True), live=True)
