"""The units of sensors, for MQTT and files alike: given, stated by a publisher, or inferred."""

import statistics
from collections import deque

from firmware_bridge.reading import MAX_CURRENT_A, MAX_PACK_V

# For each kind of quantity: value in our unit = (value − offset) × scale. The first is ours.
UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "voltage": {"V": (0, 1), "mV": (0, 1e-3)},
    "current": {"A": (0, 1), "mA": (0, 1e-3)},
    "power": {"W": (0, 1), "kW": (0, 1e3)},
    "temperature": {"C": (0, 1), "F": (32, 5 / 9), "K": (273.15, 1)},
}
# Other spellings of each unit, in lower case.
_SPELLINGS = {
    "V": "volt volts",
    "mV": "millivolt millivolts",
    "A": "amp amps ampere amperes",
    "mA": "milliamp milliamps",
    "W": "watt watts",
    "C": "degc celsius",
    "F": "degf fahrenheit",
    "K": "kelvin",
}
_LARGEST_CELL_V = 100.0  # more than this is in mV
_HOTTEST_USUAL_C = 55.0  # a BMS cuts off soon above this, while 55 °F is a cool room
_COLDEST_K = 200.0
_VALUES_KEPT, _VALUES_TO_SETTLE = 200, 10
_SMALLEST_POWER_KW, _LARGEST_POWER_KW = 0.001, 30.0


def spellings(kind: str) -> dict[str, str]:
    """Each way to write a unit of that kind, in lower case, with its name in `UNITS`."""
    return {
        text: unit
        for unit in UNITS[kind]
        for text in (unit.casefold(), *_SPELLINGS.get(unit, "").split())
    }


_UNIT_BY_SPELLING = {kind: spellings(kind) for kind in UNITS}


def unit_named(kind: str, text: str) -> str | None:
    """The unit of that kind that `text` spells, as in "°F" or "ma"."""
    return _UNIT_BY_SPELLING[kind].get(text.strip().removeprefix("°").casefold())


def converted(kind: str, unit: str, value: float) -> float:
    offset, scale = UNITS[kind][unit]
    return round((value - offset) * scale, 6)


class ValueHistory:
    """A sensor's recent values, and the unit that they leave as the only sensible one."""

    def __init__(self, kind: str, is_cell: bool = False) -> None:
        self._kind, self._is_cell = kind, is_cell
        self._values: deque[float] = deque(maxlen=_VALUES_KEPT)
        self._settled: str | None = None

    def add(self, value: float) -> None:
        self._values.append(value)

    @property
    def is_whole(self) -> bool:
        return all(value % 1 == 0 for value in self._values)

    def settle(self, unit: str) -> None:
        self._settled = unit

    def unit(self) -> str:
        """Once enough values show another unit than ours, it stays: 68 °F may cool to 40."""
        if self._settled:
            return self._settled
        unit = self._evident_unit() if self._values else None
        if unit and self._kind != "power" and len(self._values) >= _VALUES_TO_SETTLE:
            self._settled = unit
        return unit or next(iter(UNITS[self._kind]))

    def _evident_unit(self) -> str | None:
        """Medians, so that one glitch changes no unit."""
        values = list(self._values)
        if self._kind == "voltage":
            largest_v = _LARGEST_CELL_V if self._is_cell else MAX_PACK_V
            return "mV" if statistics.median(values) > largest_v else None
        if self._kind == "temperature":
            typical = statistics.median(values)
            return "K" if typical > _COLDEST_K else "F" if typical >= _HOTTEST_USUAL_C else None
        sizes = [abs(value) for value in values]
        if self._kind == "current":
            too_large = sum(size > MAX_CURRENT_A for size in sizes)
            return "mA" if self.is_whole and too_large >= min(3, len(sizes)) else None
        # Meters give watts whole or to a tenth, and kilowatts to two or three decimals.
        is_fine = any(round(size, 1) != size for size in sizes)
        return "kW" if is_fine and _SMALLEST_POWER_KW <= max(sizes) < _LARGEST_POWER_KW else None
