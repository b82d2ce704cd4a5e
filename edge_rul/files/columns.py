"""Recognising columns and their units from the headers of any cycler."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from edge_rul.errors import EdgeRulError
from edge_rul.files.options import ReadOptions
from edge_rul.history import IC_CHANNELS, VMD_CHANNELS
from firmware_bridge.sensor_names import CHARGE_LEFT, describe, likeliest, quantity_of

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
_FRACTION: _Units = {
    **dict.fromkeys(("%", "percent", "pct"), 0.01),
    "fraction": 1,
    "permille": 1e-3,
    "ppm": 1e-6,
}
_WATT: _Units = {"w": 1, "watt": 1, "watts": 1, "kw": 1e3, "mw": 1e-3}
_ENERGY: _Units = {"wh": 1, "kwh": 1e3, "mwh": 1e-3}
_FAHRENHEIT, _KELVIN = ("f", "degf", "fahrenheit"), ("k", "kelvin")
_TEMPERATURE: _Units = {
    **dict.fromkeys(("c", "degc", "celsius", *_KELVIN), 1),
    **dict.fromkeys(_FAHRENHEIT, 5 / 9),
}
# What is added after scaling, to give °C.
_OFFSETS = {**dict.fromkeys(_FAHRENHEIT, -32 * 5 / 9), **dict.fromkeys(_KELVIN, -273.15)}
# A raw register's unit, such as 0.1V.
_MULTIPLE = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(\D+)")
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
    "charge_current_a": (_AMPERE, "chargecurrent chargingcurrent"),
    "discharge_current_a": (_AMPERE, "dischargecurrent dischargingcurrent"),
    "power_w": (_WATT, "power batterypower packpower watts"),
    "charge_power_w": (_WATT, "chargepower chargingpower"),
    "discharge_power_w": (_WATT, "dischargepower dischargingpower"),
    "charge_energy_wh": (_ENERGY, "chargeenergy chargedenergy energycharged"),
    "discharge_energy_wh": (_ENERGY, "dischargeenergy dischargedenergy energydischarged"),
    "reported_capacity_ah": (_CHARGE, "reportedcapacity fullchargecapacity fullcapacity ahr"),
    "counted_ah": (_CHARGE, "countedah"),  # since the row before, as a recording has it
    "is_mean": ({}, "ismean"),
    "soc": (_FRACTION, "soc stateofcharge"),
    "temperature_c": (
        _TEMPERATURE,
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
    "remaining_ah": (_CHARGE, "remaining"),
    "life_cycles": ({}, "lifecycles cyclelife"),
    "age_known": ({}, "ageknown"),
    "soh": (_FRACTION, "soh stateofhealth"),
    "capacity_error_ah": (_CHARGE, "capacityerror"),
    "group": ({}, "group"),
    "chemistry": ({}, "chemistry"),
    "dod": (_FRACTION, "dod depthofdischarge"),
    "mean_soc": (_FRACTION, "meansoc"),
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
    "mamps": ("current_a", "ma"),
    "amphr": ("capacity_ah", "ah"),
    "mamphr": ("capacity_ah", "mah"),
}
_SPELLINGS: dict[str, list[tuple[str, int]]] = {}
for _field, (_, _names) in _FIELDS.items():
    for _rank, _name in enumerate(_names.split()):
        _SPELLINGS.setdefault(_name, []).append((_field, _rank))
_OF_SENSORS = {
    "pack_voltage_v": "voltage_v",
    "cycles": "board_cycles",
    "full_ah": None,  # on most boards a setting, and not a measurement
    CHARGE_LEFT: None,
}
OF_A_BATTERY = re.compile("bms|bat|pack|shunt|akku", re.IGNORECASE)
# Words of a name that we cannot place, but which its owner may want to give with --column.
HINTS = {
    field: re.compile(words, re.IGNORECASE)
    for field, words in {
        "time_s": r"time|date|zeit|stamp|^ts$|epoch",
        "voltage_v": r"volt|spann[ui]ng|tensi|^[uv]_|_v$|[(\[]m?v[)\]]",
        "current_a": r"curr|amp(?:s|ere)|stroo?m|courant|corr(?:ie|e)nte|^i_|_a$|[(\[]m?a[)\]]",
        "soc": r"(?<![a-z])soc|soc(?![a-z])|state.?of.?charge|charge.?level|lade(?:zu)?stand"
        r"|batt(?:ery)?.?(?:capacity.?)?(?:percent|pct|%)|_battery$",
        "temperature_c": r"(?<!at)temp|°[cf]",
    }.items()
}
_ONLY_WITH_A_UNIT = ("test",)
CURVE_COLUMN = re.compile(r"(charge|discharge)_ah_(\d{3,4})mv")
_SERIES_CELL = re.compile(r"(?:cell|cellvoltage|vcell|cp)(\d+)(?:voltage)?")


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    scale: float | None  # None where no unit was given
    offset: float = 0.0
    is_guess: bool = False  # known only by the last words of its header


@lru_cache(maxsize=8192)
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
def _meanings(header: str) -> tuple[tuple[str, int, str], ...]:
    """The fields that a header could be, each with its rank and its unit, which may be empty."""
    found: list[tuple[str, int, str]] = []
    if "|" in header:  # an amplitude of an impedance scan, such as |I|
        return ()
    if own := _BY_UNIT.get(_squash(header)):
        return ((own[0], 50, own[1]),)
    if match := re.fullmatch(r"(charge|discharge)(m?ah)(\d{3,4})mv", _squash(header)):
        return ((f"{match[1]}_ah_{int(match[3])}mv", 0, match[2]),)
    for name, unit in _splits(header[:80]):
        if name in _ONLY_WITH_A_UNIT and not unit:
            continue
        for field, rank in _SPELLINGS.get(name, ()):
            if not unit or unit in _FIELDS[field][0]:
                found.append((field, rank, unit))
        if (match := _SERIES_CELL.fullmatch(name)) and (not unit or unit in _VOLT):
            found.append((f"cell_{int(match[1])}_v", 0, unit))
    return tuple(found)


def sensor_field(name: str) -> str | None:
    """Our field for a name such as `hv_voltage` or `sensor.bms_current`, by its last words."""
    quantity = quantity_of(name[-200:])
    return _OF_SENSORS.get(quantity, quantity) if quantity else None


def is_batterys_temperature(name: str, voltage: str) -> bool:
    """An inverter or a car has temperatures of its own beside the battery's voltage."""
    own, other = describe(name), describe(voltage)
    if OF_A_BATTERY.search(name) or "cell" in name.casefold():
        return True
    is_same_device = own is not None and other is not None and own.device == other.device
    return is_same_device and not OF_A_BATTERY.search(voltage)


def _stated_unit(field: str, header: str) -> str:
    units = [unit for own, _, unit in _meanings(header) if own == field and unit]
    units += [unit for _, unit in _splits(header) if unit in units_of(field)]
    return units[0] if units else ""


def _column(
    field: str, index: int, header: str, unit: str, options: ReadOptions, is_guess: bool = False
) -> Column:
    unit = options.units.get(field, unit)
    scale = scale_of(field, unit) if unit else None
    return Column(index, header.strip(), scale, offset_of(field, unit), is_guess)


def scale_of(field: str, unit: str) -> float:
    """What a value in that unit is multiplied by, to give ours."""
    match = _MULTIPLE.fullmatch(unit)
    multiple, name = (float(match[1]), match[2]) if match else (1.0, unit)
    if _squash(name) not in (units := units_of(field)) or not multiple:
        raise EdgeRulError(
            f"--unit {field}={unit}: unknown unit. Use one of: {', '.join(units) or 'none'}."
        )
    return multiple * units[_squash(name)]


def offset_of(field: str, unit: str) -> float:
    return _OFFSETS.get(_squash(unit).lstrip("0123456789"), 0) if field == "temperature_c" else 0


def units_of(field: str) -> _Units:
    if re.fullmatch(r"cell_\d+_v", field):
        return _VOLT
    if CURVE_COLUMN.fullmatch(field):
        return _CHARGE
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
                meanings = ((field, -1, _stated_unit(field, header.strip())),)
        for field, rank, unit in meanings:
            if rank >= 0 and field in options.columns:
                continue
            column = _column(field, index, header, unit, options)
            ranked.setdefault(field, {}).setdefault(rank, {}).setdefault(index, column)
    return {field: list(ranks[min(ranks)].values()) for field, ranks in ranked.items()}


def recognise_as_sensors(
    headers: Sequence[str], options: ReadOptions, taken: Collection[int]
) -> dict[str, list[Column]]:
    """As `recognise`, for headers with a device's name before the quantity."""
    named: dict[str, list[int]] = {}
    for index, header in enumerate(headers):
        if index not in taken and (field := sensor_field(header)):
            named.setdefault(field, []).append(index)
    return {
        field: [
            _column(field, i, headers[i], _stated_unit(field, headers[i]), options, is_guess=True)
            for i in indices
            if headers[i] in likeliest(headers[other] for other in indices)
        ]
        for field, indices in named.items()
    }


def check_options(options: ReadOptions) -> None:
    for field in options.columns:
        units_of(field)
    for field, unit in options.units.items():
        scale_of(field, unit)
