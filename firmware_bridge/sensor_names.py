"""What a sensor measures, by the names that ESPHome, Home Assistant and loggers give it.

A name is read from its end: an optional copy number (`_2`), an optional unit (`_mv`), the words
for the quantity, and before them a device's name, which may be anything.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

# ESPHome's `capacity_remaining` is in Ah, but in whole percent on JK's older protocol.
CHARGE_LEFT = "charge_left"
# Quantities that can stand in for a signed current. All but POWER are sent without a sign.
POWER = "power_w"
CHARGE_CURRENT, DISCHARGE_CURRENT = "charge_current_a", "discharge_current_a"
CHARGE_POWER, DISCHARGE_POWER = "charge_power_w", "discharge_power_w"
CHARGE_ENERGY, DISCHARGE_ENERGY = "charge_energy_wh", "discharge_energy_wh"
STATUS = "state"  # words such as "charging", which `direction_of` reads

_PERIOD = "(?:total|daily|day|today|lifetime|monthly|yearly)"


def _energy_endings(verb: str, direction: str) -> str:
    return (
        rf"(?:{verb}(?:e|ed|ing)_energy|energy_(?:{verb}e|{verb}ed|{direction})"
        rf"|{direction}(?:put)?_energy)(?:_{_PERIOD})?|{verb}ed?_{_PERIOD}"
        rf"|{_PERIOD}_(?:battery_)?{verb}ed?|{verb}ed?(?=_k?wh)"
    )


# The words that end each quantity's name, and the units that may follow. The first match wins.
_ENDINGS = {
    CHARGE_CURRENT: ("charg(?:e|ing)_current|current_(?:in|charge)", "a|ma"),
    DISCHARGE_CURRENT: ("discharg(?:e|ing)_current|current_(?:out|discharge)", "a|ma"),
    CHARGE_POWER: ("charg(?:e|ing)_power|power_(?:in|charge)", "w|kw"),
    DISCHARGE_POWER: ("discharg(?:e|ing)_power|power_(?:out|discharge)", "w|kw"),
    CHARGE_ENERGY: (_energy_endings("charg", "in"), "wh|kwh"),
    DISCHARGE_ENERGY: (_energy_endings("discharg", "out"), "wh|kwh"),
    "pack_voltage_v": ("voltage|volts", "v|mv"),
    "current_a": ("current|amps", "a|ma"),
    POWER: ("power|watts", "w|kw"),
    "soc": ("soc|state_of_charge|battery_level", "percent|pct"),
    CHARGE_LEFT: ("capacity_remaining|(?:remaining|residual)_capacity", "ah"),
    "full_ah": ("full_capacity|full_charge_capacity|nominal_capacity", "ah"),
    "temperature_c": (r"(?:temperature|temp)(?:_sensor)?\d?", "c|f"),
    "cycles": ("cycles|cycle_count", "count"),
    STATUS: ("(?:battery|batt|charge|charging)_(?:status|state|mode|direction)", "text"),
}
_PATTERNS = {
    quantity: re.compile(rf"(?:^|_)(?:{words})(?:_(?P<unit>{units}))?(?:_(?P<copy>\d\d?))?$")
    for quantity, (words, units) in _ENDINGS.items()
}
_CELL = re.compile(
    r"(?:^|_)(?:cell_?(?:voltage_?)?(?P<number>\d{1,4})(?:_?volt(?:s|age))?"
    r"|v(?:olt(?:age)?)?_?cell_?(?P<short>\d{1,4}))"
    r"(?:_(?P<unit>v|mv))?(?:_(?P<copy>\d\d?))?$"
)
_NOT_A_CELL_VOLTAGE = re.compile(r"(?:^|_)(min|max|resistance|balances)(?:_|$)")
# Home Assistant and ESPHome file settings and switches under these.
_SETTING = re.compile(r"(?:^|/)(?:number|switch|select|button|binary_sensor)[./]")
# Limits, settings, extremes and a BMS's other circuits end in the same words as a measurement.
_NOT_MEASURED = re.compile(
    r"min|max|minimum|maximum|average|avg|delta|diff|balanc\w+|limit|protection|setting|target|"
    r"alarm|warning|mos|mosfet|tube|ambient|environment|starter|aux|auxiliary|midpoint|float|bulk|"
    r"absorption|equali[sz]ation|cutoff|shutdown|recovery|nominal|rated|continued|heating|heater|"
    r"request\w*|setpoint|motor|phase|axis|error|errors|fault|over\w*|under\w*|cell|cells"
)
_NOT_MEASURED_LAST = re.compile(r"(?:^|_)(?:off|start|sleep|board|port|apparent|reactive|dc_1)$")
_OTHER_DEVICES = {
    *("pv", "solar", "panel", "grid", "mains", "netz", "ac", "load"),
    *("charger", "genset", "generator", "alternator", "supply"),
}
_BATTERY_WORDS = {"battery", "batt", "bat", "pack", "bms", "shunt", "smartshunt"}
# Victron files a flag under the name of the quantity that it is about.
_FLAG = re.compile(r"/(?:Errors|Alarms|Diagnostics)/")
_ONLY_OF_BATTERIES = ("soc", CHARGE_LEFT, "full_ah", "cycles", STATUS)
_UNITS = {unit.casefold(): unit for unit in "V mV A mA W kW Wh kWh C F".split()}
_DIRECTIONS = (
    (0, re.compile(r"idle|stand_?by|static|rest|full|stop|not_charg|(?:^|_)charged$")),
    (-1, re.compile("discharg")),
    (1, re.compile("charg|bulk|absorption|float")),
)


class Sensor(NamedTuple):
    quantity: str
    unit: str | None  # where the name states one, such as "mV"
    device: tuple[str, ...]  # the words before the quantity, less those that just say "battery"
    is_copy: bool  # numbered, as Home Assistant does where a name is already taken


def _snake_case(text: str) -> str:
    """Also of `ChargeCycles`, while units such as mV and kWh stay whole."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]{2})", "_", text)
    return re.sub(r"[^a-z0-9]+", "_", text.casefold()).strip("_")


def is_no_measurement(name: str) -> bool:
    """Whether any word makes it a limit, a setting, an extreme or a circuit such as a motor's."""
    return any(map(_NOT_MEASURED.fullmatch, _snake_case(name).split("_")))


def is_of_another_device(name: str) -> bool:
    """Whether it names a charger, a panel or the like, and no battery."""
    words = set(_snake_case(name).split("_"))
    return bool(words & _OTHER_DEVICES) and not words & _BATTERY_WORDS


def _is_of_the_battery(quantity: str, words: list[str]) -> bool:
    """A device's own name may be anything, so only its last two words can rule a sensor out."""
    last = words[-2:]
    if quantity == "temperature_c":  # "cell temperature" is just what is wanted
        last = [word for word in last if word != "cell"]
    if any(map(_NOT_MEASURED.fullmatch, last)) or _NOT_MEASURED_LAST.search("_".join(last)):
        return False
    if quantity in _ONLY_OF_BATTERIES or (last and last[-1] in _BATTERY_WORDS):
        return True
    return not _OTHER_DEVICES.intersection(last)


@lru_cache(maxsize=4096)
def describe(name: str) -> Sensor | None:
    """What a name says about its sensor. None if it measures nothing of a battery."""
    if _SETTING.search(name) or _FLAG.search(name):
        return None
    name = _snake_case(name)
    if match := _CELL.search(name):
        if _NOT_A_CELL_VOLTAGE.search(name):
            return None
        return _sensor(f"cell_{int(match['number'] or match['short'])}_v", match)
    for quantity, pattern in _PATTERNS.items():
        if match := pattern.search(name):
            is_ours = _is_of_the_battery(quantity, name[: match.start()].split("_"))
            return _sensor(quantity, match) if is_ours else None
    return None


def _sensor(quantity: str, match: re.Match[str]) -> Sensor:
    words = match.string[: match.start()].split("_")
    device = tuple(word for word in words if word not in ("", "total", *_BATTERY_WORDS))
    return Sensor(quantity, _UNITS.get(match["unit"]), device, match["copy"] is not None)


def quantity_of(name: str) -> str | None:
    """A field of a reading, `temperature_c`, `cell_N_v`, a constant of this module, or None."""
    sensor = describe(name)
    return sensor.quantity if sensor else None


def field_of(name: str) -> str | None:
    """A field of a reading, `temperature_c`, `cell_N_v` or `CHARGE_LEFT`. None for the rest."""
    quantity = quantity_of(name)
    if quantity in (CHARGE_CURRENT, DISCHARGE_CURRENT):
        return "current_a"
    stand_ins = (POWER, CHARGE_POWER, DISCHARGE_POWER, CHARGE_ENERGY, DISCHARGE_ENERGY, STATUS)
    return None if quantity in stand_ins else quantity


def likeliest(names: Iterable[str]) -> list[str]:
    """Of names for one quantity, those that are not a variant of another.

    `bms_total_voltage` beats `bms_relay_voltage` and `bms_total_voltage_2`. Several are left where
    they belong to different devices, and then only the user can choose.
    """
    sensors = {name: sensor for name in names if (sensor := describe(name))}

    def is_variant(one: Sensor, other: Sensor) -> bool:
        if one.device == other.device:
            return one.is_copy and not other.is_copy
        return one.device[: len(other.device)] == other.device

    return [
        name
        for name, sensor in sensors.items()
        if not any(is_variant(sensor, other) for other in sensors.values())
    ]


def direction_of(status: str) -> int | None:
    """The sign of the current that a STATUS sensor's text means: 1, -1, 0 at rest, or None."""
    words = _snake_case(status)
    return next((sign for sign, pattern in _DIRECTIONS if pattern.search(words)), None)


def could_be_percent(values: Iterable[float]) -> bool:
    """Whether a `CHARGE_LEFT` with these values may stand in for a missing SOC."""
    return all(0 <= value <= 100 and value % 1 == 0 for value in values)
