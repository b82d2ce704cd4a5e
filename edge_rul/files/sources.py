"""Which columns can give a sample log its voltage and its current."""

from collections.abc import Collection, Sequence

import numpy as np

from edge_rul.arrays import Array

# Each source of a current and the columns that it needs, the most direct first.
CURRENT_SOURCES = {
    "current_a": ("current_a",),
    "charge_current_a": ("charge_current_a", "discharge_current_a"),
    "power_w": ("power_w",),
    "charge_power_w": ("charge_power_w", "discharge_power_w"),
    "charge_ah": ("charge_ah", "discharge_ah"),
    "charge_energy_wh": ("charge_energy_wh", "discharge_energy_wh"),
}
COUNTERS = ("charge_ah", "charge_energy_wh")


def net(flows: Sequence[Array]) -> Array:
    """Of one signed flow, or of two. Exports give those either sign, and may leave one empty."""
    if len(flows) == 1:
        return flows[0]
    difference = np.abs(np.nan_to_num(flows[0])) - np.abs(np.nan_to_num(flows[1]))
    return np.where(np.isnan(flows[0]) & np.isnan(flows[1]), np.nan, difference)


def current_source(names: Collection[str]) -> str | None:
    return next((s for s, needs in CURRENT_SOURCES.items() if set(needs) <= set(names)), None)


def current_columns(names: Collection[str]) -> tuple[str, ...]:
    return CURRENT_SOURCES.get(current_source(names) or "", ())


def series_cells(names: Collection[str]) -> list[str]:
    """The columns of cell voltages, in the cells' order."""
    return sorted((n for n in names if n.startswith("cell_")), key=lambda name: int(name[5:-2]))


def voltage_columns(names: Collection[str]) -> list[str]:
    """The pack's voltage, or else the cells that add up to it."""
    return ["voltage_v"] if "voltage_v" in names else series_cells(names)


def lacking(names: Collection[str]) -> list[str]:
    """What a sample log needs, and these columns cannot give."""
    has = {
        "time_s": "time_s" in names,
        "voltage_v": voltage_columns(names),
        "current_a": current_source(names),
    }
    return [name for name, columns in has.items() if not columns]


def why_not_enough(names: Collection[str]) -> str:
    """Why columns that look as if they could measure capacity cannot, or an empty text."""
    if (source := current_source(names)) is None:
        for pair in (needs for needs in CURRENT_SOURCES.values() if len(needs) == 2):
            for has, lacks in (pair, pair[::-1]):
                if has in names:
                    return f"It has {has} but not {lacks}, so it sees only one direction. "
    elif not voltage_columns(names) and "soc" in names:
        unit = "Energy" if source.endswith(("_w", "_wh")) else "Charge"
        return (
            f"{unit} and SOC alone cannot measure capacity: a BMS works out its SOC from that same "
            "count, so they give back the capacity that is set in it. Only the voltage shows how "
            "full the cells really are. "
        )
    return ""
