"""Recognising columns and their units from the headers of any cycler."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from edge_rul.errors import EdgeRulError
from edge_rul.files.options import ReadOptions
from edge_rul.history import IC_CHANNELS, VMD_CHANNELS

_Units = dict[str, float]
_TIME: _Units = {
    **dict.fromkeys(
        ("s", "sec", "secs", "second", "seconds", "hhmmss", "hms", "hoursinhhmmssxxx"), 1
    ),
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
_VOLT: _Units = {"v": 1, "volt": 1, "volts": 1, "mv": 1e-3, "millivolt": 1e-3}
_AMPERE: _Units = {"a": 1, "amp": 1, "amps": 1, "ampere": 1, "ma": 1e-3, "ua": 1e-6}
_CHARGE: _Units = {"ah": 1, "ahr": 1, "amperehour": 1, "mah": 1e-3, "uah": 1e-6}
_SHARE: _Units = {"ppm": 1e-6, "%": 0.01, "percent": 0.01, "pct": 0.01, "fraction": 1}
_CELSIUS: _Units = {"c": 1, "degc": 1, "celsius": 1}
# Our name, its units, and its spellings without unit or punctuation, the likeliest first.
_FIELDS: dict[str, tuple[_Units, str]] = {
    "cell": ({}, "cellid cell cellname battery batteryid batteryname"),
    "cycle": (
        {},
        "cycle cycleindex cyclenumber cyclecount cycleno cyclenum cycleid cycles cyc cyclec "
        "cyccount",
    ),
    "step": ({}, "step stepindex stepnumber"),
    "state": ({}, "state md mode status steptype"),
    "time_s": (_TIME, "testtime totaltime runtime test elapsedtime elapsed time t"),
    "date": (
        _TIME,
        "unixtime epochtime datetime dateandtime timestamp dpttime realtime absolutetime date",
    ),
    "voltage_v": (
        _VOLT,
        "voltage packvoltage packvolts totalvoltage voltagemeasured batteryvoltage vbat vbatt "
        "cellvoltage volts potential ecell ewe u v ocv",
    ),
    "current_a": (
        _AMPERE,
        "current packcurrent packamps currentmeasured batterycurrent ibat amps i",
    ),
    "soc": (_SHARE, "soc stateofcharge"),
    "temperature_c": (
        _CELSIUS,
        "temperature temperaturemeasured temp temp1 auxtemperature1 temperaturet1 t1 "
        "packt1 batterytemperature",
    ),
    "charge_ah": (_CHARGE, "chargecapacity chargingcapacity chgcap qcharge charge"),
    "discharge_ah": (
        _CHARGE,
        "dischargecapacity dischargingcapacity dchgcap qdischarge discharge qd",
    ),
    "capacity_ah": (_CHARGE, "capacity cap"),
    "complete": ({}, "complete"),
    "after_gap": ({}, "aftergap"),
    "age_cycles": ({}, "agecycles efc equivalentfullcycles"),
    "age_days": ({"d": 1, "days": 1, "h": 1 / 24, "weeks": 7, "years": 365.25}, "agedays days"),
    "board_cycles": ({}, "boardcycles bmscycles chargecycles chargingcycles"),
    "nominal_ah": (_CHARGE, "nominal nominalcapacity designcapacity"),
    "age_known": ({}, "ageknown"),
    "soh": (_SHARE, "soh stateofhealth"),
    "capacity_error_ah": (_CHARGE, "capacityerror"),
    "group": ({}, "group"),
    "chemistry": ({}, "chemistry"),
    "dod": (_SHARE, "dod depthofdischarge"),
    "mean_soc": (_SHARE, "meansoc"),
    "charge_c_rate": ({}, "chargecrate"),
    "discharge_c_rate": ({}, "dischargecrate"),
    "cc_charge_ah": (_CHARGE, "cccharge"),
    "cc_time_s": (_TIME, "cctime"),
    "cv_charge_ah": (_CHARGE, "cvcharge"),
    "cv_time_s": (_TIME, "cvtime"),
    **{name: ({}, name.replace("_", "")) for name in (*IC_CHANNELS, *VMD_CHANNELS)},
}
# Maccor names some columns by their unit alone.
_BY_UNIT = {
    "mamps": ("current_a", 1e-3),
    "amphr": ("capacity_ah", 1.0),
    "mamphr": ("capacity_ah", 1e-3),
}
_ONLY_WITH_A_UNIT = ("test",)
_SERIES_CELL = re.compile(r"(?:cell|cellvoltage|vcell|cp)(\d+)(?:voltage)?")


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    scale: float | None  # None where no unit was given


def _squash(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("μ", "u")
    return re.sub(r"[^a-z0-9%]", "", text)


def _splits(header: str) -> list[tuple[str, str]]:
    """Every way to read a header as a name and a unit."""
    starts = [
        match.start() for match in re.finditer(r"[(\[/_ ,-]|%|(?<=[a-z])(?=[A-Z]|mA|mV)", header)
    ]
    pairs = [(header[:start], header[start:]) for start in starts[-6:]] + [(header, "")]
    return [(_squash(re.sub(r"(?i)[ _]in[ _]*$", "", name)), _squash(unit)) for name, unit in pairs]


@lru_cache(maxsize=4096)
def _meanings(header: str) -> tuple[tuple[str, int, float | None], ...]:
    """The fields that a header could be, each with its rank and scale."""
    found: list[tuple[str, int, float | None]] = []
    if "|" in header:  # an amplitude of an impedance scan, such as |I|
        return ()
    if own := _BY_UNIT.get(_squash(header)):
        return ((own[0], 50, own[1]),)
    for name, unit in _splits(header[:80]):
        if name in _ONLY_WITH_A_UNIT and not unit:
            continue
        for field, (units, spellings) in _FIELDS.items():
            if name in (ranked := spellings.split()) and (not unit or unit in units):
                found.append((field, ranked.index(name), units.get(unit)))
        if (match := _SERIES_CELL.fullmatch(name)) and (not unit or unit in _VOLT):
            found.append((f"cell_{int(match[1])}_v", 0, _VOLT.get(unit)))
    return tuple(found)


def units_of(field: str) -> _Units:
    if re.fullmatch(r"cell_\d+_v", field):
        return _VOLT
    if field not in _FIELDS:
        raise EdgeRulError(f"{field!r} is no column of ours. Use one of: {', '.join(_FIELDS)}.")
    return _FIELDS[field][0]


def is_unit(text: str) -> bool:
    return any(_squash(text) in units for units, _ in _FIELDS.values())


def with_unit(header: str, unit: str) -> str:
    """A header with the unit from the row below it, unless it has that unit already."""
    has_it = any(own == _squash(unit) for _, own in _splits(header))
    return f"{header} ({unit})" if is_unit(unit) and not has_it else header


def _is_chosen(headers: Sequence[str], index: int, chosen: str) -> bool:
    """By its exact spelling if any column has that, else in any case, else as #N."""
    names, chosen = [header.strip() for header in headers], chosen.strip()
    if chosen in names:
        return names[index] == chosen
    return names[index].casefold() == chosen.casefold() or chosen == f"#{index + 1}"


def recognise(
    headers: Sequence[str], options: ReadOptions, unfit: Collection[int] = ()
) -> dict[str, list[Column]]:
    """For each field, the columns that fit it best: several mean that the file is ambiguous."""
    ranked: dict[str, dict[int, dict[int, Column]]] = {}
    for index, header in enumerate(headers):
        meanings = () if index in unfit else _meanings(header.strip())
        for field, chosen in options.columns.items():
            if _is_chosen(headers, index, chosen):
                units = units_of(field)
                scales = [scale for own, _, scale in meanings if own == field and scale]
                scales += [units[unit] for _, unit in _splits(header) if unit in units]
                meanings = ((field, -1, scales[0] if scales else None),)
        for field, rank, scale in meanings:
            if rank >= 0 and field in options.columns:
                continue
            if unit := options.units.get(field):
                scale = units_of(field).get(_squash(unit))
            column = Column(index, header.strip(), scale)
            ranked.setdefault(field, {}).setdefault(rank, {}).setdefault(index, column)
    return {field: list(ranks[min(ranks)].values()) for field, ranks in ranked.items()}


def check_options(options: ReadOptions) -> None:
    for field in options.columns:
        units_of(field)
    for field, unit in options.units.items():
        if _squash(unit) not in (units := units_of(field)):
            raise EdgeRulError(
                f"--unit {field}={unit}: unknown unit. Use one of: {', '.join(units) or 'none'}."
            )
