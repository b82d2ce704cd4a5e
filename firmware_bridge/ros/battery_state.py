"""`sensor_msgs/BatteryState` as readings, from a topic or a bag, whatever its driver got wrong.

The message's definition (ros2/common_interfaces) asks for NaN where a value is not measured.
Drivers send 0.0, 65.535 V or ±0.01 instead. `present` and the status codes are often wrong, so they
are not read. Nor is `charge`: in a wrong unit, it would make a sound current look rescaled.
"""

import math
from typing import Any

from firmware_bridge.reading import MAX_CELLS, Reading, pack_id_from
from firmware_bridge.ros.stamps import MessageClock

MESSAGE_TYPE = "sensor_msgs/msg/BatteryState"
OWN_FRAME_ID = "edge_rul"  # marks what we publish, which is never read as a battery
LARGEST_FRACTION = 1.05  # a `percentage` above this runs to 100
# MAVROS passes on MAVLink's marks for unknown, 65,535 mV and −1 cA, the second with either sign.
_UNKNOWN_V, UNKNOWN_A = 65.535, 0.01
_LEAST_LOAD_A = 0.1
_RELAXATION = 0.001  # of the voltage: it moves at least this far when such a load ends
_MOST_UNKNOWN_CURRENTS = 30  # in a row; after that, the pack is taken to rest
_DECIMALS = 5  # float32 has no more, and 3.7 V should stay 3.7 V


def _number(value: float) -> float | None:
    return round(float(value), _DECIMALS) if math.isfinite(value) else None


def _positive(value: float) -> float | None:
    return number if (number := _number(value)) and number > 0 else None


def _voltage(value: float) -> float | None:
    return None if (number := _positive(value)) == _UNKNOWN_V else number


def _cell_voltages(values: Any, pack_v: float | None) -> tuple[float, ...] | None:
    """Without the unused places of an array of fixed size, and NaN for a cell that is not read."""
    cells_v = [_voltage(value) for value in values[:MAX_CELLS]]
    if not (known_v := [v for v in cells_v if v]):
        return None
    count = max(n for n, v in enumerate(cells_v, 1) if v)
    if pack_v:  # the last cell may be the one with the broken sense wire
        count = max(count, round(pack_v * len(known_v) / sum(known_v)))
    if len(known_v) == 1 and pack_v and abs(known_v[0] / pack_v - 1) < 0.02:
        return None  # a flight controller with no cell sensors puts the pack's voltage here
    return tuple(v or math.nan for v in cells_v[:count])


def location_of(message: Any) -> str | None:
    """What tells apart the batteries on one topic, as MAVROS's `id0` and `id1`."""
    return "".join(filter(str.isprintable, message.location[:64])).strip() or None


class BatteryStates:
    """The messages of one battery, in order. They may be rclpy's or rosbags', of ROS 1 or 2.

    Attributes:
        is_percent: `percentage` has been seen to run to 100.
    """

    def __init__(self) -> None:
        self.clock = MessageClock()
        self.is_percent = False
        self._has_gauge = self._has_thermometer = False
        self._last_v = self._last_a = 0.0
        self._unknown_currents = 0

    def reading(self, message: Any, received_s: float) -> Reading:
        """Its voltage or current is None where the driver did not know it."""
        stamp = message.header.stamp
        time_s, has_jumped = self.clock.time_s(stamp.sec + stamp.nanosec / 1e9, received_s)
        voltage_v = _voltage(message.voltage)
        cells_v = _cell_voltages(message.cell_voltage, voltage_v)
        if voltage_v is None and cells_v and len(cells_v) == len(message.cell_voltage) > 1:
            voltage_v = _number(sum(cells_v))
        return Reading(
            voltage_v,
            self._current(message.current, voltage_v),
            self._soc(message.percentage),
            cells_v,
            self._temperatures(message),
            time_s,
            after_gap=has_jumped,
            full_ah=_positive(message.capacity),
            rated_ah=_positive(message.design_capacity),
            pack_id=pack_id_from(message.serial_number),
        )

    def _current(self, value: float, voltage_v: float | None) -> float | None:
        """±0.01 A is real at rest. It means unknown while the voltage shows the load still on."""
        if (current_a := _number(value)) is None or voltage_v is None:
            return None
        if abs(current_a) == UNKNOWN_A and abs(self._last_a) > _LEAST_LOAD_A:
            relaxation = math.copysign(1, self._last_a) * (1 - voltage_v / self._last_v)
            if relaxation < _RELAXATION and self._unknown_currents < _MOST_UNKNOWN_CURRENTS:
                self._unknown_currents += 1
                return None
        self._last_v, self._last_a, self._unknown_currents = voltage_v, current_a, 0
        return current_a

    def _soc(self, value: float) -> float | None:
        """0 counts only once the field has held something else."""
        if (soc := _number(value)) is None or not 0 <= soc <= 100 * LARGEST_FRACTION:
            return None
        self._has_gauge |= soc > 0
        self.is_percent |= soc > LARGEST_FRACTION
        if not self._has_gauge:
            return None
        return soc / 100 if self.is_percent else soc

    def _temperatures(self, message: Any) -> tuple[float, ...] | None:
        """The cells', or else the pack's. Definitions from before 2019 have neither."""
        cells_c = tuple(filter(None, map(_number, getattr(message, "cell_temperature", ()))))
        pack_c = _number(getattr(message, "temperature", math.nan))
        self._has_thermometer |= bool(pack_c)
        return cells_c or ((pack_c,) if pack_c is not None and self._has_thermometer else None)
