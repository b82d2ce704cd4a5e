"""The TOML map that says which signals of a DBC file are a pack's values."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firmware_bridge.errors import BridgeError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

SCALARS = ("pack_voltage_v", "current_a", "soc")
SERIES = ("cell_voltages_v", "temperatures_c")
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parents[1] / "maps").glob("*.toml"))}


@dataclass(frozen=True)
class FieldRule:
    """Where one field comes from. In a series, `*` in `signal` and `flag` is the number."""

    signal: str
    scale: float = 1.0
    not_ready: tuple[float, ...] = ()
    flag: str | None = None
    flag_valid: int = 1
    crc8_polynomial: int | None = None


def _rule(table: dict[str, Any]) -> FieldRule:
    rule = FieldRule(**table)
    return FieldRule(
        str(rule.signal),
        float(rule.scale),
        tuple(float(value) for value in rule.not_ready),
        None if rule.flag is None else str(rule.flag),
        int(rule.flag_valid),
        None if rule.crc8_polynomial is None else int(rule.crc8_polynomial),
    )


def read_toml(name: str, shipped: dict[str, Path], what: str) -> dict[str, Any]:
    try:
        document = tomllib.loads(shipped.get(name, Path(name)).read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise BridgeError(
            f"{name}: cannot read the {what}: {error}. "
            f"Give a TOML file, or one of {', '.join(shipped)}."
        ) from error
    if (version := document.pop("version", 1)) != 1:
        raise BridgeError(f"{name}: map version {version} is not 1. Upgrade edge-rul.")
    return document


def read_map(name: str) -> dict[str, FieldRule]:
    """Reads a map file, or the shipped map of that name."""
    document = read_toml(name, SHIPPED, "signal map")
    if not {"pack_voltage_v", "current_a"} <= document.keys() <= {*SCALARS, *SERIES}:
        raise BridgeError(
            f"{name}: found tables {', '.join(document)}. A map needs [pack_voltage_v] and "
            "[current_a], and may have [soc], [cell_voltages_v] and [temperatures_c]."
        )
    rules = {}
    for field, table in document.items():
        try:
            rules[field] = _rule(table)
        except (TypeError, ValueError) as error:
            raise BridgeError(
                f"{name}, [{field}]: {error}. See docs/sources/dbc.md for the keys."
            ) from error
    return rules
