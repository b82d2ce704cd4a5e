"""The owner's page, of one pack or of several. Its words are the description's."""

from collections.abc import Sequence
from datetime import timedelta
from html import escape

import numpy as np

from edge_rul.health.use.usage import SOC_EDGES, TEMPERATURE_EDGES_C
from edge_rul.report import charts, shelf, use_wording, wording
from edge_rul.report.canvas import bars
from edge_rul.report.description import PackDescription, describe
from edge_rul.report.markup import bullets, document, facts, note, row, section, table, tags
from edge_rul.report.pack import PackReport

NOW_PLACE = "<!--now-->"  # where a live page gets its latest reading; users' text cannot hold it
_ANNEX = (
    "These are the items that Annex VII of the EU Battery Regulation 2023/1542 lists for "
    "stationary and light vehicles' batteries. The record is not certified."
)


def _badge(kind: str, text: str) -> str:
    return f'<span class="badge {kind}">{text}</span>'


def _card(kind: str, title: str, figure: str, *parts: str) -> str:
    return f'<div class="card {kind}"><h2>{title}</h2><b>{escape(figure)}</b>{"".join(parts)}</div>'


def _action(said: PackDescription) -> str:
    banner = f'<p class="banner"><b>Out of date.</b> {escape(said.notice)}</p>'
    step = f'<p class="step"><strong>Next:</strong> {escape(said.next_step)}</p>'
    kind, figure = f"action {said.action.split()[0]}", said.action.capitalize()
    card = _card(kind, "What to do", figure, tags("p", [said.why]), step)
    return banner + card if said.notice else card


def _events(said: PackDescription) -> str:
    return "".join(
        f'<p class="event{" problem" * event.is_problem}">'
        f"<b>{number}. {escape(event.heading)}</b> {escape(event.message)}</p>"
        for number, event in enumerate(said.events, 1)
    )


def _opening(report: PackReport, said: PackDescription) -> str:
    shown = [
        _card("health", "Health", said.health, tags("p", [said.health_detail])),
        _card("life", "End of life", said.end_of_life, tags("p", [said.end_of_life_detail])),
    ]
    text = ""
    if said.trust:
        text = f'<p class="trust"><b>How far to trust it.</b> {escape(said.trust)}</p>'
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
    text = "Small dots are measurements"
    text += ", with their likely ranges. " if charts.dots(report)[:, 2].any() else ". "
    text += "The large dot is the health now. " * (report.estimate.soh is not None)
    text += "Numbered lines mark the events above. " * bool(report.estimate.events)
    text += "The dashed line is the end of life."
    if forecast:
        text += " The band shows when that may be reached; the way there is only a sketch."
    axis = "cycles" if report.history.age_days is None else "time"
    return section(f"Health over {axis}", row([history, forecast]), note(text))


def _cells(report: PackReport, said: PackDescription) -> str:
    found = report.findings
    kinds = (
        ("Capacity above the weakest, %", found.cell_shares, 1, 100, found.weakest_cell),
        ("Each cell's resistance, mΩ", found.cell_resistances_ohm, 0, 1000, found.resistive_cell),
        ("Charge above the median, %", found.cell_imbalances, 0, 100, found.unbalanced_cell),
    )
    figures, left_out, faulty = [], report.left_out_cells, report.faulty_cells
    for title, values, zero, scale, marked in kinds:
        if values and len(values) > 1:
            numbers = range(1, len(values) + 1)
            shown = scale * (np.array(values, float) - zero)
            shown[np.isin(numbers, list(left_out))] = np.nan
            labels, least_span = list(map(str, numbers)), 2 if scale == 100 else 1e-3
            figures.append(bars(title, labels, shown, marked, least_span, faulty=faulty))
    keys = (
        ("bar marked", "An orange bar stands out."),
        ("bar faulty", "A red bar is a faulty cell."),
        ("left-out", "A cross is a cell that is left out."),
    )
    key = " ".join(text for kind, text in keys if f'class="{kind}"' in "".join(figures))
    return section("Its cells", tags("p", said.cells), row(figures), note(key))


def _use(report: PackReport, said: PackDescription) -> str:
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
    return section("How it is used", facts(said.use.items()), row(figures))


def _lifetime(report: PackReport, said: PackDescription) -> str:
    if not (report.usage and said.lifetime):
        return ""
    lifetime = report.usage.lifetime
    figures = [
        charts.timeline(report, "The pack's resistance, mΩ", lifetime.resistance_ohm.points, 1000),
        charts.timeline(
            report, "Self-discharge, % a day", lifetime.self_discharge.points, 100, 0.1
        ),
    ]
    rows = (tags("th", [label]) + tags("td", [text]) for label, text in said.lifetime.items())
    scope = note(f"{said.lifetime_scope} {_ANNEX}")
    return section("Lifetime record", table((), rows, "record"), row(figures), scope)


def _article(standing: shelf.Standing, live: bool = False) -> str:
    report, said = standing.report, describe(standing)
    badges = " ".join(_badge(*badge) for badge in said.badges)
    return (
        f"<header><h1>{escape(said.name)}</h1>"
        f"<p>{badges} {escape(said.nameplate)}. {said.as_of}.</p></header>"
        + _action(said)
        + _events(said)
        + _opening(report, said)
        + NOW_PLACE * live
        + _health(report)
        + section("What ages it", tags("p", said.ageing))
        + _cells(report, said)
        + _use(report, said)
        + _lifetime(report, said)
        + section("What it is based on", bullets(said.basis))
    )


def _side_by_side(reports: Sequence[PackReport]) -> str:
    """Without the columns that no pack has a figure for."""
    rows = [
        {
            "Pack": report.estimate.cell,
            "Capacity": f"{wording.number(report.capacity_ah)} Ah" if report.capacity_ah else "",
            "End of life": wording.time_left(report),
            "Pack's resistance": wording.resistance(report),
            **use_wording.load_facts(report),
        }
        for report in reports
    ]
    header = list(dict.fromkeys(name for own in rows for name, text in own.items() if text))
    cells = (tags("td", [own.get(name) or "–" for name in header]) for own in rows)
    text = "Charge, sag and spread are those of a typical recent discharge."
    return section(
        "Side by side", table(header, cells, "figures"), note(text * ("Charge drawn" in header))
    )


def listed(standing: shelf.Standing, href: str) -> str:
    """The cells of its row in a list."""
    said = describe(standing)
    marks = [_badge(*own) for own in said.badges if own.kind in ("stale", "simulated")]
    return (
        f'<td><a href="{escape(href)}">{escape(said.name)}</a></td>'
        f"<td>{_badge(said.action.split()[0], said.action)}</td>"
        f"<td>{said.health} <small>{said.health_range}</small></td>"
        f"<td>{' '.join([escape(said.why), *marks])}</td>"
    )


def _list(standings: Sequence[shelf.Standing], link: str, more: str) -> str:
    banner = ""
    if stale := [own.report.estimate.cell for own in standings if own.report.is_stale]:
        names = "all packs" if len(stale) == len(standings) else escape(", ".join(stale))
        banner = f'<p class="banner"><b>Out of date.</b> No readings arrive from {names}.</p>'
    rows = (listed(standing, f"{link}{standing.number}") for standing in standings)
    return (
        f'<div class="list"><h1>{len(standings)} packs, worst first</h1>{banner}'
        f"<p><b>{escape(shelf.verdict(standings))}</b></p>{note(shelf.NO_CLEARANCE)}"
        + table(["Pack", "What to do", "Health", "Why"], rows, "wrap packs")
        + more
        + _side_by_side([standing.report for standing in standings])
        + "</div>"
    )


def _back(link: str) -> str:
    return f'<p class="back"><a href="{escape(link)}">All packs</a></p>'


def whole_page(reports: Sequence[PackReport], live: bool = False, more: str = "") -> str:
    """One pack, or the list of several. A screen shows only the pack whose link was followed.

    `more` is markup to put under the list.
    """
    standings = shelf.rank(reports)
    if len(reports) == 1:
        body = f"<article>{_article(standings[0], live)}</article>"
        return document(reports[0].estimate.cell, body, live)
    body = _list(standings, "pack/" if live else "#pack-", more)
    if not live:
        body += "".join(
            f'<article id="pack-{own.number}" class="listed">{_back("#")}{_article(own)}</article>'
            for own in standings
        )
    return document(f"{len(reports)} packs", body, live)


def own_page(standing: shelf.Standing, back_href: str, live: bool = False) -> str:
    """One pack of a list that is on another page."""
    body = f"<article>{_back(back_href)}{_article(standing, live)}</article>"
    return document(standing.report.estimate.cell, body, live)


def listed_page(reports: Sequence[PackReport], number: int) -> str:
    """One pack of a live list, counted from 1."""
    standing = shelf.standing(number, reports[number - 1], shelf.usual_resistance(reports))
    return own_page(standing, "../", live=True)


def starting_page() -> str:
    return document("Starting", tags("h1", ["The monitor is starting"]), live=True)
