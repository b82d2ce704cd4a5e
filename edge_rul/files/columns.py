"""What a header says of its column: the fields that it may hold, how likely, and in what unit."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from edge_rul.errors import EdgeRulError
from edge_rul.files.options import ReadOptions
from edge_rul.history import IC_CHANNELS, VMD_CHANNELS
from firmware_bridge import sensor_names
from firmware_bridge.protocols import sensor_units

_Units = dict[str, float]
# The prior of a column, by what its header says. The values' evidence is on the same scale.
GIVEN, SPELLED, SENSOR, HINTED, NAMELESS = 100.0, 8.0, 4.0, 2.0, 0.0
# A header that says something else, or in words that we do not know. It may only be suggested.
DOUBTFUL, UNKNOWN = -2.0, -3.0
_OF_A_BATTERY_BONUS, _VARIANT_PENALTY, _RANK_PENALTY = 1.0, 0.5, 0.02


def _shared(kind: str) -> _Units:
    """The units that MQTT's sensors have too."""
    return {t: sensor_units.UNITS[kind][u][1] for t, u in sensor_units.spellings(kind).items()}


_TIME: _Units = {
    **dict.fromkeys(
        ("s", "sec", "secs", "second", "seconds", "hhmmss", "hms", "hoursinhhmmssxxx"), 1
    ),
    **dict.fromkeys(("ms", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
_VOLT, _AMPERE = {**_shared("voltage"), "uv": 1e-6}, {**_shared("current"), "ua": 1e-6}
_WATT, _TEMPERATURE = {**_shared("power"), "mw": 1e-3}, _shared("temperature")
_CHARGE: _Units = {"ah": 1, "ahr": 1, "amperehour": 1, "mah": 1e-3, "uah": 1e-6}
_FRACTION: _Units = {
    **dict.fromkeys(("%", "percent", "pct"), 0.01),
    "fraction": 1,
    "permille": 1e-3,
    "ppm": 1e-6,
}
_ENERGY: _Units = {"wh": 1, "kwh": 1e3, "mwh": 1e-3}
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
        "packvoltage packvolts batteryvoltage voltage totalvoltage voltagemeasured vbat vbatt "
        "cellvoltage volts volt vol potential ecell ewe u v ocv",
    ),
    "current_a": (
        _AMPERE,
        "packcurrent packamps batterycurrent current currentmeasured ibat ibatt ibattery "
        "amps curr cur i",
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
        "packt1 batterytemperature tbatt",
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
# Maccor and small loggers name some columns by their unit alone.
_BY_UNIT = {
    "mv": ("voltage_v", "mv"),
    "ma": ("current_a", "ma"),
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
    sensor_names.CHARGE_LEFT: None,
}
OF_A_BATTERY = re.compile("bms|bat|pack|shunt|akku", re.IGNORECASE)
# Words that only hint at a field. Such a column is taken if its values bear that out.
HINTS = {
    field: re.compile(words, re.IGNORECASE)
    for field, words in {
        "time_s": r"time|date|zeit|datum|stamp|epoch|uhr|temps|tiempo|fecha|时间|時[間刻]"
        r"|время|_at$|^(?:ts|ms|millis|micros|secs?|seconds|minutes|hours)(?![a-z])"
        r"|[(\[](?:m?s|sec)[)\]]",
        "voltage_v": r"volt|spann[ui]ng|tensi|^[uv](?:[_ -]|bat|pack|bus|in|out)"
        r"|电压|電圧|напряж|(?:[_ ]m?|batt?|pack)v$|[(\[]m?v[)\]]",
        "current_a": r"curr|(?<![a-z])amp|amp(?:s|ere)|stroo?m|courant|corr(?:ie|e)nte"
        r"|[电電]流|^ток|^i(?:[_ -]|bat|pack|in|out)|(?:[_ ]m?|batt?|pack)[ai]$|[(\[]m?a[)\]]",
        "soc": r"(?<![a-z])soc|soc(?![a-z])|state.?of.?charge|charge.?level|lade(?:zu)?stand"
        r"|batt(?:ery)?.?(?:capacity.?)?(?:percent|pct|%)|_battery(?:_capacity)?$",
        "temperature_c": r"(?<!at)temp|°[cf]",
        "capacity_ah": r"(?<![a-z])m?ah(?![a-z])|[(\[]m?ah|amp.?hour|capacity",
    }.items()
}
_UNIT_WORDS = ("ms", "millis", "micros", "seconds", "minutes", "hours", "mv", "ma", "mah", "ah")
_BRACKETED = re.compile(r"[(\[]([^\d()\[\]]{1,6})[)\]]\s*$")
_NO_NAME = re.compile(r"[a-z]{0,2}\d*|(?:col|column|field|var|value|ch|channel|unnamed)\d*")
_MEAN = re.compile("avg|average", re.IGNORECASE)
_ONLY_WITH_A_UNIT = ("test",)
CURVE_COLUMN = re.compile(r"(charge|discharge)_ah_(\d{3,4})mv")
_SERIES_CELL = re.compile(r"(?:cell|cellvoltage|vcell|cp)(\d+)(?:voltage)?")


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    scale: float | None  # None where no unit was given
    offset: float = 0.0
    prior: float = SPELLED
    sign: int = 1  # -1 where the values have shown that its positive discharges

    @property
    def is_guess(self) -> bool:
        return self.prior <= SENSOR + _OF_A_BATTERY_BONUS

    @property
    def is_named(self) -> bool:
        """Whether its header is enough to take it, where its values say nothing."""
        return self.prior >= SENSOR - _VARIANT_PENALTY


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
    quantity = sensor_names.quantity_of(name[-200:])
    return _OF_SENSORS.get(quantity, quantity) if quantity else None


def is_batterys_temperature(name: str, voltage: str) -> bool:
    """An inverter or a car has temperatures of its own beside the battery's voltage."""
    own, other = sensor_names.describe(name), sensor_names.describe(voltage)
    if OF_A_BATTERY.search(name) or "cell" in name.casefold():
        return True
    is_same_device = own is not None and other is not None and own.device == other.device
    return is_same_device and not OF_A_BATTERY.search(voltage)


def _stated_unit(field: str, header: str) -> str:
    units = [unit for own, _, unit in _meanings(header) if own == field and unit]
    # A word such as the "ms" of `ms_today`. One letter, or a "min", may stand for anything.
    words = re.findall("[a-z]+", re.sub("amp.?hours?", "ah", header.casefold()))
    units += [word for word in words if word in _UNIT_WORDS and word in units_of(field)]
    units += [unit for _, unit in _splits(header) if unit in units_of(field)]
    return units[0] if units else ""


def _column(
    field: str, index: int, header: str, unit: str, options: ReadOptions, prior: float
) -> Column:
    unit = options.units.get(field, unit)
    scale = scale_of(field, unit) if unit else None
    return Column(index, header.strip(), scale, offset_of(field, unit), prior)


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
    """What is added after scaling, to give °C."""
    name = sensor_units.unit_named("temperature", _squash(unit).lstrip("0123456789"))
    if field != "temperature_c" or name is None:
        return 0.0
    zero, scale = sensor_units.UNITS["temperature"][name]
    return 0.0 - zero * scale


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


def _named(headers: Sequence[str]) -> list[str]:
    """Without those that are no names. Among a, b and c, the letter i is not a current."""
    names = [header.strip() for header in headers]
    if {"a", "b", "c"} <= set(map(str.casefold, names)):
        return ["" if len(name) == 1 else name for name in names]
    return names


def _spelled(headers: Sequence[str], options: ReadOptions) -> dict[str, list[Column]]:
    """The columns that the user chose, or whose whole header we know, the likeliest first."""
    found: dict[str, dict[int, Column]] = {}
    for index, name in enumerate(_named(headers)):
        meanings = [own for own in _meanings(name) if own[0] not in options.columns]
        for field, chosen in options.columns.items():
            if _is_chosen(headers, index, chosen):
                meanings = [(field, -1, _stated_unit(field, name))]
        for field, rank, unit in sorted(meanings, key=lambda own: own[1]):
            prior = GIVEN if rank < 0 else SPELLED - _RANK_PENALTY * rank
            column = _column(field, index, headers[index], unit, options, prior)
            found.setdefault(field, {}).setdefault(index, column)
    return {field: sorted(own.values(), key=lambda c: -c.prior) for field, own in found.items()}


def likeliest(columns: Sequence[Column]) -> list[Column]:
    top = max((column.prior for column in columns), default=0)
    return [column for column in columns if column.prior == top]


def recognise(headers: Sequence[str], options: ReadOptions) -> dict[str, list[Column]]:
    """For each field, the columns that spell it best: several mean that the file is ambiguous."""
    return {field: likeliest(own) for field, own in _spelled(headers, options).items()}


@lru_cache(maxsize=8192)
def guesses(name: str) -> dict[str, float]:
    """The prior of each field, for a name that spells none."""
    bonus = _OF_A_BATTERY_BONUS * bool(OF_A_BATTERY.search(name := name[-200:]))
    if field := sensor_field(name):
        return {field: SENSOR + bonus}
    if "|" in name or sensor_names.quantity_of(name):
        return {}
    if hinted := [field for field, hint in HINTS.items() if hint.search(name)]:
        hinted = ["capacity_ah"] if "capacity_ah" in hinted and "soc" not in hinted else hinted
        if (unit := _BRACKETED.search(name)) and "time_s" not in hinted:
            hinted = [field for field in hinted if _squash(unit[1]) in units_of(field)]
        # A current that was averaged over time still counts charge, unlike the cells' mean voltage.
        if sensor_names.is_no_measurement(_MEAN.sub("", name) if "current_a" in hinted else name):
            return dict.fromkeys({"soc", "temperature_c"}.intersection(hinted), DOUBTFUL)
        is_foreign = sensor_names.is_of_another_device(name)
        return dict.fromkeys(hinted, DOUBTFUL if is_foreign else HINTED + bonus)
    needs = ("time_s", "voltage_v", "current_a")
    if name.isascii() and _NO_NAME.fullmatch(_squash(name)):
        return dict.fromkeys((*needs, "capacity_ah"), NAMELESS)
    is_other = _BRACKETED.search(name) or sensor_names.is_no_measurement(name)
    return {} if is_other else dict.fromkeys(needs, UNKNOWN)


def candidates(headers: Sequence[str], options: ReadOptions) -> dict[str, list[Column]]:
    """For each field, all the columns that may hold it, the likeliest first."""
    found = _spelled(headers, options)
    taken = {column.index for columns in found.values() for column in columns}
    for index, name in enumerate(_named(headers)):
        for field, prior in () if index in taken else guesses(name).items():
            if field not in options.columns:
                unit = _stated_unit(field, name) if prior != NAMELESS else ""
                column = _column(field, index, headers[index], unit, options, prior)
                found.setdefault(field, []).append(column)
    for columns in found.values():
        sensors = [c.header for c in columns if c.is_guess and c.prior >= SENSOR]
        variants = set(sensors) - set(sensor_names.likeliest(sensors[:200]))
        columns[:] = [
            replace(c, prior=c.prior - _VARIANT_PENALTY * (c.header in variants)) for c in columns
        ]
        columns.sort(key=lambda column: -column.prior)
    return found


def check_options(options: ReadOptions) -> None:
    for field in options.columns:
        units_of(field)
    for field, unit in options.units.items():
        scale_of(field, unit)
