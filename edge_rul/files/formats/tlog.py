"""A ground station's telemetry log: MAVLink frames, each after its time in µs since 1970.

Only the frames about batteries and parameters are decoded, just as on a live link.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from io import BufferedIOBase
from typing import Any

import numpy as np

from edge_rul.errors import require
from edge_rul.files.flights.battery_log import BatteryLog, FlightLog
from edge_rul.files.formats import ardupilot
from edge_rul.samples import Samples
from firmware_bridge.protocols import mavlink_battery
from firmware_bridge.protocols.vehicle import Slot
from firmware_bridge.reading import Reading

_STAMP_BYTES = 8
# A time before the year 2112, and then the first byte of a frame of MAVLink 1 or 2.
_RECORD_START = re.compile(rb"\x00[\x00-\x0f].{6}[\xfe\xfd]", re.DOTALL)
_MAVLINK_2, _IS_SIGNED = 0xFD, 0x01
_V1_OVERHEAD, _V2_OVERHEAD, _SIGNATURE_BYTES = 8, 12, 13
_LONGEST_RECORD = _STAMP_BYTES + _V2_OVERHEAD + 255 + _SIGNATURE_BYTES
_BLOCK_BYTES = 2**20
_PARAM_VALUE = 22
_WANTED = {
    _PARAM_VALUE,
    mavlink_battery.SYS_STATUS,
    mavlink_battery.BATTERY_STATUS,
    mavlink_battery.SMART_BATTERY_INFO,
    mavlink_battery.BATTERY_INFO,
}
_COLUMNS = {
    "voltage_v": "voltages",
    "current_a": "current_battery",
    "discharge_ah": "current_consumed",
}


def is_tlog(start: bytes) -> bool:
    return bool(_RECORD_START.match(start))


def _battery_frames(stream: BufferedIOBase) -> Iterator[tuple[float, bytes]]:
    data, at, has_more = b"", 0, True
    while True:
        if has_more and len(data) - at < 2 * _LONGEST_RECORD:
            block = stream.read1(_BLOCK_BYTES)
            data, at, has_more = data[at:] + block, 0, bool(block)
            continue
        if len(data) - at < _STAMP_BYTES + _V2_OVERHEAD:
            return
        if not _RECORD_START.match(data, at):  # noise on the radio link
            found = _RECORD_START.search(data, at)
            at = found.start() if found else len(data) - _STAMP_BYTES
            continue
        start = at + _STAMP_BYTES
        if data[start] == _MAVLINK_2:
            kind = int.from_bytes(data[start + 7 : start + 10], "little")
            overhead = _V2_OVERHEAD + _SIGNATURE_BYTES * (data[start + 2] & _IS_SIGNED)
        else:
            kind, overhead = data[start + 5], _V1_OVERHEAD
        end = start + overhead + data[start + 1]
        if kind in _WANTED and end <= len(data):
            yield int.from_bytes(data[at:start], "big") / 1e6, data[start:end]
        at = end


def _battery(slot: str, rows: list[tuple[float, float, Reading]]) -> BatteryLog:
    time_s, drawn_ah, readings = zip(*rows, strict=True)
    samples = Samples.from_readings(readings)
    names = ("soc", "temperature_c", "board_cycles", "cell_voltages_v")
    columns = {name: own for name in names if (own := getattr(samples, name)) is not None}
    columns["reported_capacity_ah"] = np.array([r.full_ah for r in readings], float)
    return BatteryLog(
        slot,
        *(np.array(time_s), samples.voltage_v, -samples.current_a, np.array(drawn_ah), columns),
        serials=np.array([reading.pack_id or "" for reading in readings], object),
        set_ah=readings[-1].rated_ah,
    )


def _messages(stream: BufferedIOBase) -> tuple[list[tuple[float, Any]], bool]:
    """Each with its time, and whether any failed its checksum. BATTERY_INFO stays a frame."""
    dialect = require("pymavlink.dialects.v20.ardupilotmega", "drone")
    decoder, messages, is_damaged = dialect.MAVLink(None), [], False
    for time_s, frame in _battery_frames(stream):
        try:
            is_info = mavlink_battery.is_battery_info(frame, dialect)
            messages.append((time_s, frame if is_info else decoder.decode(bytearray(frame))))
        except dialect.MAVError:
            is_damaged = True
    return messages, is_damaged


def read_tlog(stream: BufferedIOBase) -> FlightLog:
    messages, is_damaged = _messages(stream)
    # A live link waits to see whether a vehicle sends more than SYS_STATUS. A log shows at once.
    batteries = mavlink_battery.MavlinkBatteries(sys_status_wait_s=0.0)
    parameters: dict[str, float] = {}
    for message in (own for _, own in messages if not isinstance(own, bytes)):
        if message.get_type() == "BATTERY_STATUS":
            batteries.expect_battery_status(message.get_srcSystem())
        elif message.get_type() == "PARAM_VALUE":
            parameters[message.param_id] = message.param_value
    rows: defaultdict[Slot, list[tuple[float, float, Reading]]] = defaultdict(list)
    for time_s, message in messages:
        if isinstance(message, bytes):
            batteries.feed_battery_info(message, time_s)
            continue
        drawn_mah = getattr(message, "current_consumed", -1)
        for slot, reading in batteries.feed(message, time_s):
            rows[slot].append((time_s, math.nan if drawn_mah == -1 else drawn_mah / 1000, reading))
    log = FlightLog("MAVLink telemetry log", [], _COLUMNS, is_damaged)
    has_one_sender = len({(slot.sender, slot.component) for slot in rows}) == 1
    own_parameters = parameters if has_one_sender else {}
    for slot in sorted(rows):
        if ardupilot.is_a_pack(slot.battery, {own.battery for own in rows}, own_parameters, log):
            name = str(slot.battery + 1) if has_one_sender else str(slot)
            log.batteries.append(_battery(name, rows[slot]))
            ardupilot.warn_of_sag_correction(slot.battery, own_parameters, log)
    return log
