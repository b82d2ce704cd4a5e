"""PX4's ULog, read with pyulog. Fields are those of PX4's BatteryStatus and BatteryInfo."""

from io import BufferedIOBase
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import require
from edge_rul.files.flights.battery_log import BatteryLog, FlightLog, captured_output
from edge_rul.samples import DATED_S
from firmware_bridge.protocols.vehicle import serial_number

_GPS_TOPICS = ("vehicle_gps_position", "sensor_gps")  # of which only the time is used
_UNKNOWN = -1
COLUMNS = {
    "time_s": "timestamp",
    "voltage_v": "voltage_v",
    "current_a": "current_a",
    "discharge_ah": "discharged_mah",
}


def is_ulog(start: bytes) -> bool:
    return start.startswith(b"ULog\x01\x12\x35")


def _boot_time_s(log: Any) -> float:
    """When the vehicle was switched on, in seconds since 1970. It is 0 if the log does not say."""
    for topic in log.data_list:
        if topic.name in _GPS_TOPICS and "time_utc_usec" in topic.data:
            utc_s, since_boot_s = topic.data["time_utc_usec"] / 1e6, topic.data["timestamp"] / 1e6
            if (known := utc_s > DATED_S).any():
                return float(np.median((utc_s - since_boot_s)[known]))
    boot_s = log.msg_info_dict.get("boot_time_utc_us", 0) / 1e6
    return boot_s if boot_s > DATED_S else 0.0


def _array_field(data: dict[str, Array], name: str) -> Array | None:
    """pyulog gives each element of an array as a field of its own."""
    elements = [values for key, values in data.items() if key.startswith(f"{name}[")]
    return np.stack(elements, axis=1) if elements else None


def _serials(data: dict[str, Array]) -> Array | None:
    """It is a number in older releases, and text in newer ones."""
    if (characters := _array_field(data, "serial_number")) is not None:
        distinct, rows = np.unique(characters.astype(np.uint8), axis=0, return_inverse=True)
        texts = [serial_number(row.tobytes()) for row in distinct]
    elif "serial_number" in data:
        distinct, rows = np.unique(data["serial_number"], return_inverse=True)
        texts = [None if n == 0xFFFF else serial_number(n) for n in distinct.tolist()]
    else:
        return None
    return np.array([text or "" for text in texts], object)[rows.ravel()]


def _serials_from_info(log: Any, status: dict[str, Array]) -> Array | None:
    """From 1.16 on the serial number has a topic of its own, which is logged seldom."""
    for topic in log.data_list:
        if topic.name == "battery_info" and "id" in status:
            own = topic.data["id"] == status["id"][-1]
            if own.any() and (serials := _serials(topic.data)) is not None:
                latest = np.searchsorted(topic.data["timestamp"][own], status["timestamp"], "right")
                return np.where(latest > 0, serials[own][latest - 1], "")
    return None


def battery(
    data: dict[str, Array], number: int, parameters: dict[str, float] | None = None
) -> BatteryLog:
    """From the fields of one `battery_status` topic, on the clock since the vehicle's start."""

    def column(name: str, unknown: float) -> Array:
        values = np.asarray(data.get(name, np.full(len(data["timestamp"]), unknown)), float)
        return np.where(values == unknown, np.nan, values)

    def setting(name: str, parameter: str) -> float | None:
        value = data[name][-1] if name in data else 0
        value = value or (parameters or {}).get(f"BAT{number}_{parameter}", 0)
        return float(value) if value > 0 else None

    columns = {
        "soc": column("remaining", _UNKNOWN),
        "temperature_c": column("temperature", 0),
        "board_cycles": column("cycle_count", 0),
    }
    if (cells_v := _array_field(data, "voltage_cell_v")) is not None:
        columns["cell_voltages_v"] = cells_v
    cells, capacity_mah = setting("cell_count", "N_CELLS"), setting("capacity", "CAPACITY")
    return BatteryLog(
        str(number),
        data["timestamp"] / 1e6,
        np.where(data.get("connected", True), column("voltage_v", 0), 0),
        column("current_a", _UNKNOWN),
        column("discharged_mah", _UNKNOWN) / 1000,
        columns,
        _serials(data),
        int(cells) if cells else None,
        capacity_mah and capacity_mah / 1000,
    )


def read_ulog(stream: BufferedIOBase) -> FlightLog:
    pyulog = require("pyulog", "drone")
    with captured_output():
        log = pyulog.ULog(stream, ["battery_status", "battery_info", *_GPS_TOPICS])
    boot_s, batteries = _boot_time_s(log), []
    for topic in log.data_list:
        if topic.name == "battery_status":
            batteries.append(own := battery(topic.data, topic.multi_id + 1, log.initial_parameters))
            own.time_s += boot_s
            if own.serials is None:
                own.serials = _serials_from_info(log, topic.data)
    return FlightLog("PX4 ULog", batteries, COLUMNS, log.file_corruption)
