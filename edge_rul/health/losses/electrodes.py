"""One electrode's potential against lithium: a user's half-cell curve, or a published one."""

import json
import zlib
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.limits import group_of
from edge_rul.health.losses.constants import LOSSES

LIBRARY_FILE = Path(__file__).with_name("electrodes.json")
FORMAT_VERSION = 1
# How far the cell's charge has filled an anode, or emptied a cathode. The ends are the steepest.
LEVELS = np.r_[0:0.03:0.0025, 0.03:0.97:0.005, 0.97:1.0001:0.0025]
_BEYOND, _BEYOND_V = 0.05, (2.0, 0.2)  # past its ends, the potential runs off steeply


@dataclass(frozen=True, eq=False)
class Electrode:
    """`voltage_v` is at `LEVELS`. `name` is that of a published curve, and None for a user's."""

    voltage_v: Array
    name: str | None = None

    @classmethod
    def through(cls, level: Array, voltage_v: Array) -> "Electrode":
        return cls(np.asarray(np.interp(LEVELS, level, voltage_v)))

    @property
    def digest(self) -> str:
        return f"{zlib.crc32(np.round(1e4 * self.voltage_v).astype('<i4').tobytes()):08x}"

    @cached_property
    def nodes(self) -> tuple[Array, Array, Array]:
        """Levels, potentials, and what unevenly charged particles would add to those."""
        own_v = self.voltage_v
        sign = np.sign(own_v[-1] - own_v[0])
        ends_v = own_v[0] - sign * _BEYOND_V[0], own_v[-1] + sign * _BEYOND_V[1]
        # The spread narrows towards the ends, where a steep potential evens the particles out.
        widths = np.minimum(LOSSES.blur, np.minimum(LEVELS, 1 - LEVELS) / 4)
        shifts = np.linspace(-2, 2, 17)
        shifted_v = np.interp(LEVELS + np.outer(shifts, widths), LEVELS, own_v)
        blurred_v = np.average(shifted_v, axis=0, weights=np.exp(-(shifts**2) / 2))
        levels = np.r_[-_BEYOND, LEVELS, 1 + _BEYOND]
        return levels, np.r_[ends_v[0], own_v, ends_v[1]], np.pad(blurred_v - own_v, 1)


@cache
def published(side: str, chemistry: str, is_charge: bool) -> tuple[Electrode, ...]:
    """The anodes or cathodes that such a cell may have. `training/ocv_families.py` lists them."""
    found = []
    for own in json.loads(LIBRARY_FILE.read_text("utf-8"))[side]:
        material, curves_mv = own["material"], own["voltage_mv"]
        if side == "anode":
            is_possible = chemistry != "lfp" or material == "graphite"
        else:
            is_possible = group_of(material) == group_of(chemistry)
        curve_mv = curves_mv.get("charge" if is_charge else "discharge") or curves_mv.get("mean")
        if is_possible and curve_mv:
            steps = np.linspace(0, 1, len(curve_mv))
            found.append(Electrode(np.interp(LEVELS, steps, curve_mv) / 1000, own["name"]))
    return tuple(found)
