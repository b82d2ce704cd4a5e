"""Novonix's export after a spreadsheet has saved it, with each whole line in quotes."""

import re
from collections.abc import Iterator

_QUOTED = re.compile(r'"((?:[^",]*,){3,}[^"]*)",*')


def has_quoted_lines(head: list[str]) -> bool:
    return any("Current" in line and "Time" in line and _QUOTED.fullmatch(line) for line in head)


def unquote(lines: Iterator[str]) -> Iterator[str]:
    return (match[1] if (match := _QUOTED.fullmatch(line)) else line for line in lines)
