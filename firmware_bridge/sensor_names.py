"""What a sensor measures, by the names that ESPHome, Home Assistant and loggers give it."""

import re

_CELL = re.compile(r"(?:^|_)(?:cell_?(?:voltage_?)?(\d+)(?:_voltage|_v)?|vcell_?(\d+))$")
# Limits, settings, extremes and other devices' values end in the same words.
_OTHER = re.compile(
    r"(?:^|_)(min|max|minimum|maximum|average|avg|delta|diff|balanc\w+|limit|protection|setting|"
    r"target|alarm|warning|pv|solar|panel|grid|ac|load|mos|mosfet|tube|ambient|starter|midpoint|"
    r"float|request\w*|over\w*|under\w*|cell|cells)(?:_|$)"
)
_ENDINGS = {
    "pack_voltage_v": "voltage|volts|voltage_v",
    "current_a": "current|amps|current_a",
    "soc": "soc|state_of_charge|battery_level|capacity_remaining",
    "temperature_c": r"(?:temperature|temp)(?:_sensor)?(?:_?\d|_c)?",
    "cycles": "cycles|cycle_count",
}


def field_of(name: str) -> str | None:
    """A field of a reading, `temperature_c`, or `cell_N_v`. None for anything else."""
    name = re.sub(r"[^a-z0-9]+", "_", name.casefold()).strip("_")
    if match := _CELL.search(name):
        is_extreme = re.search(r"(?:^|_)(min|max|resistance)(?:_|$)", name)
        return None if is_extreme else f"cell_{int(match[1] or match[2])}_v"
    # A device's own name may be anything, so only the last words can rule a sensor out.
    for field, endings in _ENDINGS.items():
        if match := re.search(rf"(?:^|_)(?:{endings})$", name):
            return None if _OTHER.search("_".join(name[: match.start()].split("_")[-2:])) else field
    return None
