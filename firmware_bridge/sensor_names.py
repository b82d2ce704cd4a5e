"""What a sensor measures, by the names that ESPHome, Home Assistant and loggers give it."""

import re
from collections.abc import Iterable

# ESPHome's `capacity_remaining` is in Ah, but in whole percent on JK's older protocol.
CHARGE_LEFT = "charge_left"
_CELL = re.compile(r"(?:^|_)(?:cell_?(?:voltage_?)?(\d{1,4})(?:_voltage|_v)?|vcell_?(\d{1,4}))$")
# Limits, settings, extremes and other devices' values end in the same words.
_OTHER = re.compile(
    r"(?:^|_)(min|max|minimum|maximum|average|avg|delta|diff|balanc\w+|limit|protection|setting|"
    r"target|alarm|warning|pv|solar|panel|grid|ac|load|mos|mosfet|tube|ambient|starter|midpoint|"
    r"float|request\w*|over\w*|under\w*|cell|cells)(?:_|$)"
)
_ENDINGS = {
    "pack_voltage_v": "voltage|volts|voltage_v",
    "current_a": "current|amps|current_a",
    "soc": "soc|state_of_charge|battery_level",
    CHARGE_LEFT: "capacity_remaining|remaining_capacity",
    "full_ah": "full_capacity|full_charge_capacity|nominal_capacity",
    "temperature_c": r"(?:temperature|temp)(?:_sensor)?(?:_?\d|_c)?",
    "cycles": "cycles|cycle_count",
}


def field_of(name: str) -> str | None:
    """A field of a reading, `temperature_c`, `cell_N_v` or `CHARGE_LEFT`. None for the rest."""
    name = re.sub(r"[^a-z0-9]+", "_", name.casefold()).strip("_")
    if match := _CELL.search(name):
        is_extreme = re.search(r"(?:^|_)(min|max|resistance)(?:_|$)", name)
        return None if is_extreme else f"cell_{int(match[1] or match[2])}_v"
    # A device's own name may be anything, so only the last words can rule a sensor out.
    for field, endings in _ENDINGS.items():
        if match := re.search(rf"(?:^|_)(?:{endings})$", name):
            return None if _OTHER.search("_".join(name[: match.start()].split("_")[-2:])) else field
    return None


def could_be_percent(values: Iterable[float]) -> bool:
    """Whether a `CHARGE_LEFT` with these values may stand in for a missing SOC."""
    return all(0 <= value <= 100 and value % 1 == 0 for value in values)
