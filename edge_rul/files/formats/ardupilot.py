"""ArduPilot's onboard log, as `.bin` or as Mission Planner's text `.log`, read with pymavlink.

Messages and fields are those of ArduPilot's AP_BattMonitor. Older releases call BAT "CURR", and
give the second battery messages of its own in place of an instance number.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection
from io import BufferedIOBase
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import require
from edge_rul.files.flights.battery_log import BatteryLog, FlightLog, captured_output
from edge_rul.files.notes import Caution

_BINARY_START = b"\xa3\x95\x80"  # the header of the message that describes all others
_STATUS = re.compile(r"(?:BAT|CURR|CUR)(\d?)")
_CELLS = re.compile(r"BCL(\d?)")
_BATTERY_TYPES = {
    "CURR",
    *(f"{name}{number}" for name in ("BAT", "CUR", "BCL") for number in ("", *range(2, 10))),
}
_MAX_CELLS = 14
_CELL_OFFSET_MV = 1  # is added to each cell, so that 65535 for "no cell" is logged as 0
_DEFAULT_CAPACITY_MAH = 3300  # says only that no one has set it
_ESC_MONITOR = 9  # with this BATT_MONITOR, the temperature is that of the motors' controllers
_SUM_MONITOR, _FUEL_MONITORS = 10, (11, 12, 18, 24, 27)
_SENDS_RESTING_VOLTAGE = 1 << 6  # of BATT_OPTIONS
STATUS_FIELDS = ("Volt", "Curr", "CurrTot", "Temp", "RemPct", "H")
COLUMNS = {"time_s": "TimeUS", "voltage_v": "Volt", "current_a": "Curr", "discharge_ah": "CurrTot"}


def is_onboard_log(start: bytes) -> bool:
    return start.startswith((_BINARY_START, b"FMT, 128, 89", b"FMT,128,89"))


def _instance(message: Any, suffix: str) -> int:
    """Counted from 0."""
    for name in ("Inst", "Instance"):
        if name in message.fmt.colhash:
            return int(getattr(message, name))
    return int(suffix or 1) - 1


def _value(message: Any, name: str) -> float:
    if (index := message.fmt.colhash.get(name)) is None:
        return math.nan
    in_hundredths = name in ("Volt", "Curr") and message.fmt.format[index] in "hH"
    return float(getattr(message, name)) / (100 if in_hundredths else 1)


def _cells_v(time_s: Array, messages: list[Any]) -> Array:
    """Cells 1 to 12 come in one message, and 13 and 14 in another, each with its BAT's time."""
    cells_v = np.full((len(time_s), _MAX_CELLS), np.nan)
    rows = np.searchsorted(time_s, [message._timestamp for message in messages], "right") - 1
    for row, message in zip(rows.tolist(), messages, strict=True):
        for cell in range(_MAX_CELLS):
            if f"V{cell + 1}" in message.fmt.colhash:
                cells_v[row, cell] = (getattr(message, f"V{cell + 1}") - _CELL_OFFSET_MV) / 1000
    return cells_v


def _setting(instance: int, name: str, parameters: dict[str, float]) -> float:
    value = parameters.get(f"BATT{instance + 1 if instance else ''}_{name}", 0)
    return value if math.isfinite(value) else 0


def is_a_pack(
    instance: int, logged: Collection[int], parameters: dict[str, float], log: FlightLog
) -> bool:
    """A monitor may measure fuel, or add up others. A sum serves where its parts are not logged."""
    kinds = {own: _setting(own, "MONITOR", parameters) for own in logged}
    has_parts = any(kind not in (_SUM_MONITOR, *_FUEL_MONITORS) for kind in kinds.values())
    if kinds[instance] in _FUEL_MONITORS or (kinds[instance] == _SUM_MONITOR and has_parts):
        what = "the sum of others" if kinds[instance] == _SUM_MONITOR else "a fuel gauge"
        log.notes.append(f"left out battery {instance + 1}, which is {what}")
        return False
    return True


def warn_of_sag_correction(instance: int, parameters: dict[str, float], log: FlightLog) -> None:
    """It changes only what is sent. The onboard log keeps the measured voltage."""
    if int(_setting(instance, "OPTIONS", parameters)) & _SENDS_RESTING_VOLTAGE:
        log.notes.append(
            Caution(
                f"battery {instance + 1}'s voltage is corrected for sag, so its resistance reads "
                "too low. Give the onboard log, or clear bit 6 of BATT_OPTIONS"
            )
        )


def battery(
    instance: int, rows: Array, cells: list[Any], parameters: dict[str, float]
) -> BatteryLog:
    """Each of the `rows` is a time and the STATUS_FIELDS. `cells` are the BCL messages."""
    time_s, voltage_v, current_a, drawn_mah, temperature_c, percent, is_healthy = rows.T
    if (is_healthy == 1).any():  # a monitor that has lost its pack repeats its last values
        voltage_v = np.where(is_healthy == 0, 0, voltage_v)
    columns = {"soc": percent / 100}
    if _setting(instance, "MONITOR", parameters) != _ESC_MONITOR:
        columns["temperature_c"] = np.where(temperature_c == 0, np.nan, temperature_c)
    if cells:
        columns["cell_voltages_v"] = _cells_v(time_s, cells)
    capacity_mah = _setting(instance, "CAPACITY", parameters)
    is_set = capacity_mah > 0 and capacity_mah != _DEFAULT_CAPACITY_MAH
    return BatteryLog(
        str(instance + 1),
        *(time_s, voltage_v, current_a, drawn_mah / 1000, columns),
        set_ah=capacity_mah / 1000 if is_set else None,
    )


def _add_batteries(log: Any, flight_log: FlightLog) -> None:
    rows: defaultdict[int, list[list[float]]] = defaultdict(list)
    cells: defaultdict[int, list[Any]] = defaultdict(list)
    while (message := log.recv_match(type=_BATTERY_TYPES)) is not None:
        if match := _STATUS.fullmatch(message.get_type()):
            values = [_value(message, n) for n in STATUS_FIELDS]
            rows[_instance(message, match[1])].append([message._timestamp, *values])
        elif match := _CELLS.fullmatch(message.get_type()):
            cells[_instance(message, match[1])].append(message)
    for number in sorted(rows):
        if is_a_pack(number, rows, log.params, flight_log):
            own = battery(number, np.array(rows[number]), cells[number], log.params)
            flight_log.batteries.append(own)


def read_onboard_log(stream: BufferedIOBase) -> FlightLog:
    """pymavlink dates each message by the log's GPS time, where it has any."""
    from edge_rul.files.formats.ardupilot_framing import copy_messages  # it loads Numba

    library = require("pymavlink.DFReader", "drone")
    is_binary, found = stream.read(3) == _BINARY_START, FlightLog("ArduPilot log", [], COLUMNS)
    stream.seek(0)
    # The library maps a file by its name, and ours may be within an archive.
    with TemporaryDirectory() as folder, captured_output() as complaints:
        with (path := Path(folder, "log")).open("wb") as copy:
            if is_binary:
                found.is_damaged = copy_messages(stream, {*_BATTERY_TYPES, "PARM", "GPS"}, copy)
            else:
                copyfileobj(stream, copy)
        log = (library.DFReader_binary if is_binary else library.DFReader_text)(str(path))
        try:
            _add_batteries(log, found)
        finally:
            log.filehandle.close()
    found.is_damaged |= bool(re.search("bad|unknown msg|Failed", complaints.getvalue()))
    return found
