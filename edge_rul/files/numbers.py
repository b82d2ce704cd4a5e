"""Numbers as spreadsheets write them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.refusals import UnclearError
from edge_rul.files.text_column import TextColumn, categories

MISSING = frozenset(
    ",nan,na,n/a,#n/a,null,none,nat,-,--,---,unavailable,unknown,undefined".split(",")
)
_WITH_UNIT = re.compile(r"(.*[\d.,])°?([a-zµμ%]+)", re.IGNORECASE)
_OTHER_MARK = {".": ",", ",": "."}
_SPACES = str.maketrans({"\u2212": "-", **dict.fromkeys(" \u00a0\u202f\t'’")})
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{other}\d{{3}})+(?:\{mark}\d*)?")
    for mark, other in _OTHER_MARK.items()
}
_PLAIN = {mark: re.compile(rf"[-+]?\d*\{mark}\d+(?:[eE][-+]?\d+)?") for mark in _OTHER_MARK}


def _evidence(values: Sequence[str]) -> tuple[str | None, dict[str, str]]:
    """The mark that a value proves, or else an example with each mark. 1,234 proves nothing."""
    unsure: dict[str, str] = {}
    if "," not in (joined := "".join(values)) and "." not in joined:
        return None, unsure
    for text in (
        value.translate(_SPACES) for value in dict.fromkeys(values) if "," in value or "." in value
    ):
        text = match[1] if (match := _WITH_UNIT.fullmatch(text)) else text
        marks = [m for m in _OTHER_MARK if _PLAIN[m].fullmatch(text) or _GROUPED[m].fullmatch(text)]
        if len(marks) == 1:
            return marks[0], {}
        if marks:
            unsure.setdefault("," if "," in text else ".", text)
    return None, unsure


def decimal_marks(
    name: str, columns: Mapping[str, Sequence[str]], delimiter: str
) -> dict[str, str]:
    """Each column's decimal mark: the one that it proves, or else that its neighbours do."""
    found = {column: _evidence(values) for column, values in columns.items()}
    proven = {mark for mark, _ in found.values() if mark}
    unsure = {mark: text for _, examples in found.values() for mark, text in examples.items()}
    usual = "," if proven == {","} or (not proven and delimiter == ";" and "," in unsure) else "."
    settled = len(proven) == 1 or not unsure or (not proven and set(unsure) == {usual})
    if not settled:
        raise UnclearError(
            f"{name}: the mark in {unsure[min(unsure)]!r} may be a decimal one or a thousands "
            "separator. Name the decimal mark with --decimal , or --decimal .",
            *("--decimal", usual),
        )
    return {column: mark or usual for column, (mark, _) in found.items()}


def holds_numbers(values: Any) -> bool:
    """Whether most of a column's first values have the shape of a number or a time."""
    texts = [t for v in values[:200] if (t := str(v).strip()).casefold() not in MISSING]
    return 2 * sum(bool(re.match(r"[-+−]?[.,]?\d", text)) for text in texts) >= len(texts)


def _number(text: str, mark: str, units: Mapping[str, float]) -> float:
    text = text.translate(_SPACES)
    if text.casefold() in MISSING:
        return np.nan
    if (match := _WITH_UNIT.fullmatch(text)) and (scale := units.get(match[2].casefold())):
        return scale * _number(match[1], mark, {})
    if _OTHER_MARK[mark] in text:
        if not _GROUPED[mark].fullmatch(text):
            raise ValueError(text)
        text = text.replace(_OTHER_MARK[mark], "")
    return float(text.replace(",", "."))


def _all_plain(values: Sequence[str], mark: str) -> Array | None:
    joined = "\n".join(values)
    if _OTHER_MARK[mark] in joined or "_" in joined:
        return None
    plain = values if mark == "." else joined.replace(",", ".").split("\n")
    try:
        return np.array(plain, np.float64).reshape(len(values))
    except ValueError:
        return None


def _each_distinct(values: Sequence[str], mark: str, units: Mapping[str, float]) -> Array:
    """With infinity for what is no number."""
    texts, codes = categories(values)
    numbers = np.full(len(texts), np.inf)
    for index, text in enumerate(texts):
        with suppress(ValueError):
            numbers[index] = np.inf if "_" in text else _number(text, mark, units)
    return numbers[codes]


def parse_numbers(
    values: Any,
    mark: str,
    place: str,
    lines: Sequence[int],
    units: Mapping[str, float] | None = None,
) -> Array:
    """Floats, with NaN for missing values. `place` names the column, with {} for the line.

    Args:
        units: Those that a value may carry, as Grafana writes them, each with its scale.
    """
    if isinstance(values, TextColumn):
        numbers, has_others = values.numbers(mark)
        if not has_others:
            return numbers
        others = np.flatnonzero(np.isinf(numbers))
        numbers[others] = _each_distinct(values[others], mark, units or {})
    elif isinstance(values, np.ndarray):
        numbers = values.astype(np.float64)
    elif (plain := _all_plain(values, mark)) is not None:
        numbers = plain
    else:
        numbers = _each_distinct(values, mark, units or {})
    if len(bad := np.flatnonzero(np.abs(numbers) > 1e30)):
        where = place.replace("{}", str(lines[bad[0]]), 1)
        raise EdgeRulError(
            f"{where}: {str(values[bad[0]])[:40]!r} is not a number with decimal mark {mark!r}. "
            "Correct it, or leave the field empty."
        )
    return numbers


def lenient_numbers(
    values: Any, mark: str | None, delimiter: str, units: Mapping[str, float]
) -> Array:
    """For a column that is only being tried: what is no number is NaN."""
    if isinstance(values, np.ndarray):
        return values.astype(np.float64)
    if not holds_numbers(values):
        return np.full(len(values), np.nan)
    with suppress(UnclearError):
        mark = mark or decimal_marks("", {"": values[:2000]}, delimiter)[""]
    with suppress(EdgeRulError):
        return parse_numbers(values, mark or ".", "", range(len(values)), units)
    numbers = _each_distinct(values, mark or ".", units)
    return np.where(np.abs(numbers) > 1e30, np.nan, numbers)
