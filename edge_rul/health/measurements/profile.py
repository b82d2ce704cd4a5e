"""A type's profile: its OCV and its resistance by SOC, at each stage of its life.

Each stage is a narrow family for the circuit fit, which also expects that stage's capacity. The fit
weighs the stages by their evidence, so the shape of a partial curve tells the age, and with it the
part of the curve that the pack never shows. A stage adds its resistance r(z) to the circuit:

    V = circuit(z, I; r̄) + (r(z) − r̄) · x,    x = a · (w0·I + wk·Ik + w1·I1 + w2·I2)

r̄ is the median of r. Sister cells differ, so smooth modes may warp the SOC, and move the OCV and r.
`training/profile.py` learns a profile.
"""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.health.limits import Limits
from edge_rul.health.measurements import window as w
from edge_rul.health.measurements.constants import PROFILE
from edge_rul.health.measurements.ocv_family import OcvFamily

FORMAT_VERSION = 1
NODE_SOC = np.r_[0, 0.005, 0.012, 0.02:0.97:0.02, 0.975, 0.987, 0.995, 1.0]
_BEYOND_ENDS = ((-0.02, -0.5), (0.02, 0.25))  # SOC and volts, past the first and the last node


class Stage(NamedTuple):
    """One stage of a type's life.

    Attributes:
        soh: The capacity over the rating.
        resistance_v: The median over SOC, in V per C-rate.
        excess_v, excess_modes_v: The resistance over that at each node, and how θ moves it.
    """

    soh: float
    family: OcvFamily
    resistance_v: float
    excess_v: Array
    excess_modes_v: Array


def profile_load(inputs: Array, temperature_c: float) -> Array:
    """The module's x from the circuit's inputs, for a profile learned at that temperature."""
    above_c = inputs[:, -1] + w.REFERENCE_C - temperature_c
    load: Array = inputs[:, :4] @ np.array(PROFILE.load_weights)
    load *= np.exp(-w.RESISTANCE_PER_C * above_c)
    return load


def lfp_lags(inputs: Array, c_rates: tuple[float, float], temperature_c: float) -> Array:
    """How far each point's SOC runs ahead in mid-curve, against the middle of these rates.

    LFP's only mark of age is graphite's step, which a harder load or the cold reaches sooner.
    """
    c_rate, lags = inputs[:, 0], np.zeros(len(inputs))
    cold = w.RESISTANCE_PER_C * (temperature_c - w.REFERENCE_C - inputs[:, -1].mean())
    for sign in (1, -1):
        if len(sizes := sign * c_rate[sign * c_rate > 0]):
            rate = np.average(sizes, weights=sizes) / math.sqrt(c_rates[0] * c_rates[1] + 1e-12)
            lags[sign * c_rate > 0] = sign * PROFILE.lfp_lag * (math.log(rate) + cold)
    return lags.clip(-PROFILE.most_lfp_lag, PROFILE.most_lfp_lag)


@dataclass(frozen=True, eq=False)
class Profile:
    """Capacities and currents are in units of the rating, so it fits cells in parallel too.

    Attributes:
        soh: The capacity at each stage.
        ocv_v, resistance_v: Stages × `NODE_SOC`. The second is in V per C-rate.
        seen_soh: The lowest and the highest capacity that was tested. Other stages extrapolate.
        counted: The limits between which the tests counted the capacity.
        limits: Those that a pack of this type has, unless it is given its own.
        c_rates: The tests' lowest and highest rate.
        temperature_c: The tests' mean.
        at_other_loads: For LFP, the profiles of cells that were tested at other loads.
    """

    chemistry: str
    cells: int
    soh: Array
    ocv_v: Array
    resistance_v: Array
    seen_soh: tuple[float, float]
    counted: Limits
    limits: Limits
    c_rates: tuple[float, float]
    temperature_c: float
    at_other_loads: tuple["Profile", ...] = ()

    @cached_property
    def name(self) -> str:
        """Of its biases, which another profile does not share."""
        return f"profile_{zlib.crc32(np.round(1e4 * self.ocv_v).astype('<i4').tobytes()):08x}"

    @cached_property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(self._stage(number) for number in range(len(self.soh)))

    def _stage(self, number: int) -> Stage:
        (under_soc, under_v), (over_soc, over_v) = _BEYOND_ENDS
        soc, ocv_v = np.r_[under_soc, NODE_SOC, 1 + over_soc], self.ocv_v[number]
        resistance_v = np.pad(self.resistance_v[number], 1, "edge")
        median_v = float(np.median(resistance_v))

        orders = np.arange(1, PROFILE.modes + 1)[:, None]
        waves = np.cos(np.pi * (orders - 1) * soc) / orders
        warps = PROFILE.warp_std * np.cos(np.pi * orders * (soc[1:] + soc[:-1]) / 2)
        std_v = PROFILE.lfp_ocv_std_v if self.chemistry == "lfp" else PROFILE.ocv_std_v
        none = np.zeros_like(waves)
        family = OcvFamily(
            self.name,
            np.r_[ocv_v[0] + under_v, ocv_v, ocv_v[-1] + over_v],
            np.log(np.diff(soc)),
            np.vstack([none, std_v * waves, none]),
            np.vstack([warps, 0 * warps, 0 * warps]),
            np.zeros((2, 3 * PROFILE.modes)),
            len(soc) - 2,
        )
        modes_v = np.vstack([none, none, PROFILE.resistance_std * resistance_v * waves])
        return Stage(float(self.soh[number]), family, median_v, resistance_v - median_v, modes_v)

    def to_json(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        for name in ("soh", "ocv_v", "resistance_v"):
            fields[name] = fields[name].round(4).tolist()
        fields["at_other_loads"] = [other.to_json() for other in self.at_other_loads]
        lists = {name: list(v) for name, v in fields.items() if isinstance(v, tuple)}
        return {"version": FORMAT_VERSION, **fields, **lists}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Profile":
        fields = {name: stored[name] for name in cls.__dataclass_fields__ if name in stored}
        fields["at_other_loads"] = tuple(map(cls.from_json, fields.get("at_other_loads", ())))
        fields.update({name: np.array(fields[name]) for name in ("soh", "ocv_v", "resistance_v")})
        fields.update({name: Limits(*fields[name]) for name in ("counted", "limits")})
        fields.update({name: tuple(fields[name]) for name in ("seen_soh", "c_rates")})
        return cls(**fields)
