"""`BatteryState`s as a sound driver fills them, and as real ones are known to get them wrong."""

import math
from types import SimpleNamespace


def sound(time_s, voltage_v, current_a, soc=math.nan, temperature_c=math.nan):
    return {
        "stamp_s": time_s,
        "voltage": voltage_v,
        "current": current_a,
        "percentage": soc,
        "temperature": temperature_c,
        **dict.fromkeys(("charge", "capacity", "design_capacity"), math.nan),
        "power_supply_status": 1 if current_a > 0 else 2,
        "power_supply_health": 0,
        "power_supply_technology": 0,
        "present": True,
        "cell_voltage": [],
        "cell_temperature": [],
        "location": "",
        "serial_number": "",
    }


def _unset(fields, _):
    zeros = {k: 0.0 for k, v in fields.items() if isinstance(v, float) and math.isnan(v)}
    return {**zeros, "cell_voltage": [0.0] * 4, "cell_temperature": [0.0] * 4}


def _unknown(_, row):
    if row % 97 != 50:
        return {}
    return {"voltage": 65.535, "current": 0.01 if row % 2 else -0.01, "percentage": -0.01}


# Each takes the sound fields and the row's number to the fields that it changes.
FAULTS = {
    "none": lambda *_: {},
    "unset floats are 0": _unset,
    "wrong status": lambda *_: {"power_supply_status": 4},
    "stamp 0": lambda *_: {"stamp_s": 0.0},
    "percentage to 100": lambda fields, _: {"percentage": 100 * fields["percentage"]},
    "MAVLink's unknown": _unknown,
    "not present": lambda *_: {"present": False},
    "capacity is the rating": lambda *_: {"capacity": 2.9},
}


def message(time_s, voltage_v, current_a, **changes):
    """With the attributes that rclpy's and rosbags' messages have."""
    fields = {**sound(time_s, voltage_v, current_a), **changes}
    seconds, fraction = divmod(fields.pop("stamp_s"), 1)
    stamp = SimpleNamespace(sec=int(seconds), nanosec=int(fraction * 1e9))
    return SimpleNamespace(header=SimpleNamespace(stamp=stamp, frame_id=""), **fields)
