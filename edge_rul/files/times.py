"""Times as files spell them: dates in many orders, durations and packed digits."""

import re
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from functools import lru_cache, partial
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.numbers import MISSING
from edge_rul.files.refusals import UnclearError
from edge_rul.files.text_column import TextColumn, distinct, rows_of
from edge_rul.samples import DATED_S

_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%m-%d-%Y", "%d-%m-%Y"),
    *("%d-%b-%y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"),
)
_CLOCKS = (" %H:%M:%S", " %H:%M", " %I:%M:%S %p", " %I:%M %p", " %H:%M:%S%z", "")
# Two numbers alone are minutes and seconds only where a fraction shows it.
_DURATION = re.compile(
    r"(?:(\d+) ?d(?:ays?)?,? *)?(?:(\d+):|(?=\d+:\d\d[.,]))(\d+):(\d\d?(?:[.,]\d*)?)"
)
# As C and Java print it. The zone is left out, as a name such as CST may mean several.
_CTIME = re.compile(r"[A-Z][a-z]{2} ([A-Z][a-z]{2} +\d\d?) ([\d:]{8}) (?:[A-Z]\S+ )?(\d{4})")
_FRACTION = re.compile(r"(:\d\d:\d\d)[.,](\d+)")
_STAMP = re.compile(r"([\d./-]+) ([01]?\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_WIDTHS = {"Y": 4, "y": 2, "m": 2, "d": 2, "H": 2, "M": 2, "S": 2}
_PLAIN_CLOCK = re.compile(r"(?:[^:]*[ T_-])?%[HI]:%M(?::%S|(?!:))")
_MIDNIGHT, _SPREADSHEET_EPOCH = " 00:00:00", date(1899, 12, 30)
_PACKED = ("%m%d%H%M%S", "%y%m%d%H%M%S", "%Y%m%d%H%M%S", "%d%m%y%H%M%S", "%d%m%Y%H%M%S")
_BEATS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5)
Parser = Callable[[str], float]


def day_text(day: Any) -> Any:
    """A spreadsheet's count of days as its date, and a workbook's midnight as its day."""
    text = str(day).strip().removesuffix(_MIDNIGHT)
    if match := re.fullmatch(r"([3-6]\d{4})(?:[.,]0*)?", text):
        return str(_SPREADSHEET_EPOCH + timedelta(int(match[1])))
    return text if isinstance(day, str) else day


def _duration_s(text: str) -> float:
    if not (match := _DURATION.fullmatch(text)):
        raise ValueError(text)
    days, hours, minutes, seconds = (float(x.replace(",", ".")) for x in match.groups("0"))
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _epoch_s(text: str, form: str) -> float:
    moment = datetime.strptime(text, form)
    return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()


@lru_cache(maxsize=256)
def _day_s(text: str, form: str) -> float:
    return _epoch_s(text, form)


def _guessed_s(form: str, text: str) -> float:
    if form.endswith(" %H:%M:%S") and (match := _STAMP.fullmatch(text)):  # strptime is slow
        day_s = _day_s(match[1], form.removesuffix(" %H:%M:%S"))
        return day_s + int(match[2]) * 3600 + int(match[3]) * 60 + float(match[4])
    if any((mark in form) != (mark in text) for mark in "/:"):  # spares compiling each form
        raise ValueError(text)
    if form[2] in "-." and form[2] not in text:
        raise ValueError(text)
    fraction = _FRACTION.search(text := _CTIME.sub(r"\1 \3 \2", text.removesuffix(" UTC")))
    text = re.sub(r"(?<=\d)[T_](?=\d)|,? +", " ", _FRACTION.sub(r"\1", text))
    return _epoch_s(text, form) + (float(f"0.{fraction[2]}") if fraction else 0)


def _given_s(form: str, text: str) -> float:
    if re.fullmatch(r"(%[YymdHMS])+", form):  # spreadsheets drop a leading zero
        text = text.removesuffix(".0").zfill(sum(_WIDTHS[code] for code in form[1::2]))
    if "%y" not in form.lower():
        text, form = f"2000 {text}", f"%Y {form}"  # a leap year, so that 29 February reads
    return _epoch_s(text, form)


class TimeParser:
    """Reads a column under every format that fits all of it, chunk by chunk."""

    def __init__(self, place: str, given_format: str | None, forms: Collection[str] = ()) -> None:
        """`forms` are those that the column's earlier rows have left possible, if it has any."""
        self._place = place
        self._parsers: dict[str, Parser] = {"duration": _duration_s}
        self._parsers.update({d + c: partial(_guessed_s, d + c) for d in _DAYS for c in _CLOCKS})
        if given_format:
            self._parsers = {given_format: partial(_given_s, given_format)}
        self._parts: dict[str, list[Array]] = {form: [] for form in forms or self._parsers}
        self._is_packed = bool(re.fullmatch(r"(%[Yymd])*%H%M%S", given_format or ""))
        self._has_plain_clock = not given_format or bool(_PLAIN_CLOCK.match(given_format))

    @property
    def forms(self) -> list[str]:
        return list(self._parts)

    def add(self, values: Sequence[str], lines: Any, days: Sequence[str] | None = None) -> None:
        """`days` is the column of dates, where `values` has just the time of day."""
        if not isinstance(values, TextColumn) or not (self._is_packed or self._has_plain_clock):
            self._add_texts(values, lines, days)
            return
        # Rows that differ only by their clocks need one of them parsed.
        keys, clocks_s = values.clocks(self._is_packed)
        if isinstance(days, TextColumn):
            keys = keys * 31 + days.keys()
        firsts, codes = distinct(keys)
        self._add_texts(values[firsts], lines[firsts], days and rows_of(days, firsts))
        for parts in self._parts.values():
            starts_s = parts[-1] - clocks_s[firsts]
            parts[-1] = np.where(clocks_s[firsts] % 1, starts_s.round(), starts_s)[codes] + clocks_s

    def _add_texts(self, values: Sequence[str], lines: Any, days: Sequence[str] | None) -> None:
        if days is not None:
            values = [f"{day_text(day)} {text}" for day, text in zip(days, values, strict=True)]
        texts = [str(value).strip() for value in values]
        texts = ["" if len(text) < 12 and text.casefold() in MISSING else text for text in texts]
        reached = 0
        for form in list(self._parts):
            seconds = self._parse(form, texts)
            if len(seconds) == len(texts):
                self._parts[form].append(np.asarray(seconds))
            else:
                reached = max(reached, len(seconds))
                del self._parts[form]
        if not self._parts:
            raise EdgeRulError(
                f"{self._place.replace('{}', str(lines[reached]), 1)}: {texts[reached][:40]!r} is "
                "not a time in the column's format. Correct it, or give --time-format."
            )

    def _parse(self, form: str, texts: list[str]) -> Sequence[float] | Array:
        parser = self._parsers[form]
        seconds: list[float] = []
        try:
            if form.startswith("%Y-%m-%d %H:%M:%S") and parser(texts[0] or "2000-01-01 00:00:00"):
                with warnings.catch_warnings():  # numpy reads ISO dates fifty times faster
                    warnings.simplefilter("error")
                    moments = np.array([text.removesuffix("Z") for text in texts], "datetime64[us]")
                return np.where(np.isnat(moments), np.nan, moments.astype(np.int64) / 1e6)
        except (ValueError, Warning):
            pass
        try:
            for text in texts:
                seconds.append(parser(text) if text else np.nan)
        except (ValueError, re.error):
            pass
        return seconds

    def readings(self) -> dict[str, Array]:
        """Seconds under each format that is still possible."""
        return {form: np.concatenate(parts) for form, parts in self._parts.items() if parts}

    def seconds(self) -> Array:
        """The column in seconds, unless day and month could be either way round and it matters."""
        if len(readings := self.readings()) == 1:
            return readings[self.forms[0]]
        spans_s = {form: np.fmax.reduce(s) - np.fmin.reduce(s) for form, s in readings.items()}
        shortest = min(spans_s, key=spans_s.__getitem__)
        # A log that runs through midnight without a break did not skip a month there.
        unbroken = np.nanmax(np.diff(np.sort(readings[shortest])), initial=0) < 6 * 3600
        if len(set(spans_s.values())) > 1 and not unbroken:
            raise UnclearError(
                f"{self._place.replace(', line {}', '', 1)}: day and month could be either way "
                f"round. Give --time-format {' or '.join(map(repr, readings))}.",
                *("--time-format", shortest),
            )
        return readings[shortest]


def is_clock_text(values: Any) -> bool:
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return False
    first = next((v.strip() for v in values if isinstance(v, str) and v.strip()), "")
    return ":" in first or first.count("/") == 2 or first[1:].count("-") == 2


def looks_packed(values: Array) -> bool:
    """Whether numbers are digits like MMDDhhmmss, which would pass for seconds."""
    values = values[(values > 1e6) & (values < 1e14)][:100_000]
    if np.any(values[:1000] % 100 >= 60):  # nearly every log ends here
        return False
    if len(values := np.unique(values)) < 100 or np.any(values % 1):
        return False
    if (values // 10_000 % 100).max() >= 24:
        return False  # round milliseconds end in zeros too, but have no hour there
    hundreds = values // 100
    return len(set(hundreds)) > 30 and (values % 100).max() < 60 and (hundreds % 100).max() < 60


def packed_format(values: Array) -> str:
    """The first format under which digits such as MMDDhhmmss are dates that run forward."""
    texts = [f"{value:.0f}" for value in values[:: len(values) // 200 + 1]]
    for form in _PACKED:
        with suppress(ValueError):
            if (np.diff([_given_s(form, text) for text in texts]) >= 0).all():
                return form
    return _PACKED[0]


def clock_score(values: Array, is_text: bool) -> float:
    """How much a column runs like a clock, on the scale of the headers' priors. 0 if it cannot be.

    Counters and odometers rise too, but not on an even, round beat. Row numbers have that beat.
    """
    steps = np.diff(values := values[~np.isnan(values)])
    if len(steps) < 2 or not steps.any():
        return 0.0
    if is_text:
        return 8.0 + float(np.mean(steps != 0)) + bool(values[0] > DATED_S)
    if np.mean(steps < 0) > 0.02 or np.mean(steps > 0) < 0.3:
        return 0.0
    if any(DATED_S < values[0] / per_s < 4 * DATED_S for per_s in (1, 1e3, 1e6, 1e9)):
        return 8.0
    if values[0] in (0, 1) and (steps == 1).all():
        return 3.0
    usual = float(np.median(steps[steps > 0]))
    is_round = any(abs(usual / beat - 1) < 0.005 for beat in (round(usual) or 1, *_BEATS_S))
    # A logger may change its beat, or take two readings at each, but it keeps to a few intervals.
    counts = np.unique(np.log(steps[steps > 0]).round(1), return_counts=True)[1]
    is_even = np.sort(counts)[-3:].sum() > 0.6 * counts.sum()
    could_be_seconds = bool(steps.mean() >= 1)
    is_steady = usual != 1 and np.mean(np.abs(steps / usual - 1) < 0.02) > 0.9
    return (
        5.0 + is_round * (1 + 2 * is_steady)
        if is_even and (is_round or could_be_seconds)
        else 0.5 + could_be_seconds
    )
