"""Results on stdout; logs and progress on stderr. Users' text is never read as markup."""

import json
import logging
import signal
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from edge_rul.models.loading import AnyDescription
    from edge_rul.report.pack import PackReport
    from firmware_bridge.checks import Check

_SPARKS = "▁▂▃▄▅▆▇█"
_COLOURS = {"pass": "green", "fail": "red", "warn": "yellow", "skip": None}


def printable(text: str) -> str:
    """Without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class LogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        click.echo(printable(prefix + record.getMessage()), err=True)


def say(text: str = "") -> None:
    click.echo(printable(text))


def emit(row: dict[str, Any]) -> None:
    click.echo(json.dumps(row, allow_nan=False))


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.5g}" if abs(value) < 1e5 else f"{value:.0f}"
    return "-" if value is None else printable(str(value)).replace("\n", " ")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Streams, with widths from the first rows. Nothing is cut to fit a terminal."""
    lines = ([_text(value) for value in row] for row in chain([header], rows))
    first = list(islice(lines, 2000))
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    for line in chain(first, lines):
        click.echo(
            "  ".join(text.ljust(width) for text, width in zip(line, widths, strict=True)).rstrip()
        )


def sparkline(values: Sequence[float], width: int = 40) -> str:
    known = [value for value in values if value == value]
    if len(known) < 2:
        return ""
    picks = [
        known[i * (len(known) - 1) // (min(width, len(known)) - 1)]
        for i in range(min(width, len(known)))
    ]
    low, span = min(picks), (max(picks) - min(picks)) or 1
    return "".join(_SPARKS[round((value - low) / span * 7)] for value in picks)


def report_checks(checks: Sequence["Check"], as_json: bool) -> None:
    """Prints the checks, and exits with 1 if one failed."""
    failed = sum(check.result == "fail" for check in checks)
    for check in checks:
        if as_json:
            emit(asdict(check))
        else:
            line = printable(f"  {check.name}: {check.detail.rstrip('.')}. {check.remedy}".rstrip())
            click.echo(click.style(check.result.upper(), fg=_COLOURS[check.result]) + line)
    if not as_json:
        say(f"FAILED: {failed} of {len(checks)} checks." if failed else "PASSED.")
    if failed:
        sys.exit(1)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yields a function that takes the work done and its total."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


@contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    before = {s: signal.signal(s, lambda *_: stop()) for s in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def written(path: str, description: "AnyDescription", as_json: bool) -> None:
    if as_json:
        emit({"path": path, **description.summary()})
    else:
        table(("wrote", path), description.summary().items())


def _labelled(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        for line in textwrap.wrap(text, 80, break_on_hyphens=False):
            say(f"  {label:13}{line}")
            label = ""


def packs(reports: Sequence["PackReport"], as_json: bool) -> None:
    """Each pack, the worst first. The list of several comes last, so that it stays in view."""
    from edge_rul.report import shelf
    from edge_rul.report.description import describe
    from edge_rul.report.json_rows import json_rows

    if as_json:
        for row in json_rows(reports):
            emit(row)
        return
    standings = shelf.rank(reports)
    described = [describe(standing) for standing in standings]
    for said in described:
        badges = ", ".join(badge.text for badge in said.badges)
        say(f"{said.name}{f' ({badges})' if badges else ''}. {said.as_of}.")
        _labelled(said.lines())
        say()
    if len(standings) > 1:
        rows = ((own.name, own.action, own.health, own.health_range, own.why) for own in described)
        table(("Pack", "What to do", "Health", "Very likely", "Why"), rows)
        say(f"\n{shelf.verdict(standings)}\n{textwrap.fill(shelf.NO_CLEARANCE, 95)}\n")
