"""The owner's page: one HTML file with no script, which loads nothing from elsewhere."""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from html import escape
from pathlib import Path

import numpy as np

from edge_rul.health.usage import SOC_EDGES, TEMPERATURE_EDGES_C
from edge_rul.report import charts, wording
from edge_rul.report.pack import PackReport

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STATUS_WORDS = {"out_of_distribution": "unlike the training cells", "stale": "no readings"}


def _tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _section(title: str, *parts: str) -> str:
    return f"<section><h2>{title}</h2>{''.join(parts)}</section>" if any(parts) else ""


def _row(figures: Sequence[str]) -> str:
    return f'<div class="row">{"".join(figures)}</div>' if figures else ""


def _badge(report: PackReport) -> str:
    status = report.estimate.status.value
    words = _STATUS_WORDS.get(status, status.replace("_", " "))
    simulated = ' <span class="badge simulated">simulated</span>' * report.estimate.simulated
    return f'<span class="badge {status}">{words}</span>{simulated}'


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
            f"<p><b>The simulated truth</b>, as rings below: {truth.soh:.1%}, "
            f"with the end of life in {end:%B %Y}.</p>"
        )
    return _row(shown) + text


def _fade(report: PackReport) -> str:
    if not (chart := charts.fade(report)):
        return ""
    note = "Dots are readings, and bars their errors. The dashed line is the end of life."
    if report.estimate.rul_high_cycles or report.estimate.rul_high_days:
        note += " The band shows when it may be reached; the way there is only a sketch."
    axis = "cycles" if report.history.age_days is None else "time"
    return _section(f"Health over {axis}", chart, f'<p class="note">{note}</p>')


def _cells(report: PackReport) -> str:
    found = report.findings
    kinds = (
        ("Capacity over the weakest's, points", found.cell_shares, 1, 100, found.weakest_cell),
        ("Resistance, mΩ", found.cell_resistances_ohm, 0, 1000, found.resistive_cell),
        ("Imbalance, points of charge", found.cell_imbalances, 0, 100, found.unbalanced_cell),
    )
    figures = []
    for title, values, zero, scale, marked in kinds:
        if values and len(values) > 1:
            numbers = [str(number + 1) for number in range(len(values))]
            shown = np.nan_to_num(scale * (np.array(values, float) - zero))
            figures.append(charts.bars(title, numbers, shown, marked))
    lines = wording.cell_findings(report) or ["No cell stands out beyond its error."]
    return _section("Its cells", _row(figures), _tags("p", lines)) if figures else ""


def _use(report: PackReport) -> str:
    figures = []
    if usage := report.usage:
        kinds = (
            (
                "Percent of the time, by temperature in °C",
                usage.hours_at_temperature,
                TEMPERATURE_EDGES_C,
            ),
            ("Percent of the time, by state of charge", usage.hours_at_soc, 100 * SOC_EDGES),
        )
        figures = [
            charts.bars(title, [f"{edge:.0f}" for edge in edges], 100 * hours / hours.sum())
            for title, hours, edges in kinds
            if hours.any()
        ]
    facts = "".join(
        f"<div><dt>{label}</dt><dd>{value}</dd></div>" for label, value in wording.use_facts(report)
    )
    advice = _tags("p", wording.storage_advice(report))
    return _section("How it is used", facts and f"<dl>{facts}</dl>", _row(figures), advice)


def _article(report: PackReport, number: int) -> str:
    when = "Last reading" if report.is_dated else "Made"
    return (
        f'<article id="pack-{number}"><header><h1>{escape(report.estimate.cell)}</h1>'
        f"<p>{_badge(report)} {when}: {report.day:%d %B %Y}</p></header>"
        + _opening(report)
        + _fade(report)
        + _cells(report)
        + _use(report)
        + _section("What it rests on", f"<ul>{_tags('li', wording.basis(report))}</ul>")
        + _section("What would help most", _tags("p", [wording.next_step(report)]))
        + "</article>"
    )


def _list(reports: Sequence[PackReport], link: str) -> str:
    rows = "".join(
        f'<tr><td><a href="{link}{number}">{escape(report.estimate.cell)}</a></td>'
        f"{_tags('td', [wording.health(report), wording.time_left(report)])}"
        f"<td>{_badge(report)}</td></tr>"
        for number, report in sorted(enumerate(reports, 1), key=lambda pair: pair[1].urgency())
    )
    head = _tags("th", ["Pack", "Health", "End of life", "Status"])
    return f"<h1>{len(reports)} packs, worst first</h1><table><tr>{head}</tr>{rows}</table>"


def _document(title: str, body: str, live: bool) -> str:
    refresh = '<meta http-equiv="refresh" content="60">' * live
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">{refresh}'
        f'<link rel="icon" href="data:,"><title>{escape(title)}: battery health</title>'
        f"<style>{Path(__file__).with_name('pack.css').read_text('utf-8')}</style></head><body>"
        f"<main>{body}</main><footer>An estimate by edge-rul from the pack's own readings. "
        "It is no capacity test, and says nothing of safety.</footer></body></html>"
    )


def whole_page(reports: Sequence[PackReport], live: bool = False) -> str:
    """One pack, or the list of several: followed by them all, or live, linked to each."""
    if len(reports) == 1:
        return _document(reports[0].estimate.cell, _article(reports[0], 1), live)
    body = _list(reports, "pack/" if live else "#pack-")
    if not live:
        body += "".join(_article(report, number) for number, report in enumerate(reports, 1))
    return _document(f"{len(reports)} packs", body, live)


def listed_page(report: PackReport) -> str:
    """One pack of a live list."""
    back = '<p><a href="../">All packs</a></p>'
    return _document(report.estimate.cell, back + _article(report, 1), live=True)
