"""The parts that every page is made of. They load nothing, and only a live one has a script."""

from collections.abc import Iterable, Sequence
from functools import cache
from html import escape
from pathlib import Path

from edge_rul.report import refresh

POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
LIVE_POLICY = f"{POLICY}; {refresh.PERMISSIONS}"


def tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def bullets(texts: Sequence[str]) -> str:
    return f"<ul>{tags('li', texts)}</ul>" if texts else ""


def note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>' if text else ""


def section(title: str, *parts: str) -> str:
    """Nothing, if all of its parts are empty."""
    return f"<section><h2>{escape(title)}</h2>{''.join(parts)}</section>" if any(parts) else ""


def row(figures: Sequence[str]) -> str:
    return f'<div class="row">{"".join(figures)}</div>' if any(figures) else ""


def facts(pairs: Iterable[tuple[str, str]]) -> str:
    items = "".join(f"<div>{tags('dt', [name])}{tags('dd', [text])}</div>" for name, text in pairs)
    return f"<dl>{items}</dl>" if items else ""


def table(header: Sequence[str], rows: Iterable[str], kind: str = "") -> str:
    """`rows` are markup. A table that is wider than a phone scrolls by itself.

    One of the kind `wrap` does not: there, its last column gets a line of its own.
    """
    head = f"<tr>{tags('th', header)}</tr>" if header else ""
    body = "".join(f"<tr>{cells}</tr>" for cells in rows)
    return f'<div class="scroll"><table class="{kind}">{head}{body}</table></div>'


@cache
def _style() -> str:
    return Path(__file__).with_name("pack.css").read_text("utf-8")


def document(title: str, body: str, live: bool = False) -> str:
    policy, head, banner, script = POLICY, "", "", ""
    if live:
        policy, banner, script = LIVE_POLICY, refresh.LOST, f"<script>{refresh.SCRIPT}</script>"
        head = f'<noscript><meta http-equiv="refresh" content="{refresh.REFRESH_S}"></noscript>'
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">{head}'
        f'<link rel="icon" href="data:,"><title>{escape(title)}: battery health</title>'
        f"<style>{_style()}</style></head><body>{banner}<main>{body}</main>"
        "<footer>An estimate by edge-rul from the pack's own readings. "
        f"It is not a capacity test, and no proof of safety.</footer>{script}</body></html>"
    )
