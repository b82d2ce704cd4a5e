"""A flight controller's MAVLink stream, versions 1 and 2. Nothing is ever sent to it.

pymavlink checks and decodes the messages. Its own parser skips as many bytes as a damaged header
claims, and decodes the vehicle's position too, so our scanner picks out the battery's frames.
"""

import re

from firmware_bridge.framing import FrameScanner
from firmware_bridge.protocols.base import Codec, clamp
from firmware_bridge.protocols.mavlink_battery import (
    BATTERY_INFO,
    BATTERY_STATUS,
    SMART_BATTERY_INFO,
    SYS_STATUS,
    MavlinkBatteries,
    is_battery_info,
)
from firmware_bridge.protocols.vehicle import SlotChoice, drone_library
from firmware_bridge.reading import Reading
from firmware_bridge.url import Url

_V1, _V2 = 0xFE, 0xFD
_HEADER_SIZES = {_V1: 6, _V2: 10}
_V1_PAYLOAD_SIZES = {SYS_STATUS: 31, BATTERY_STATUS: 36}
_WANTED = (SYS_STATUS, BATTERY_STATUS, SMART_BATTERY_INFO, BATTERY_INFO)
_SIGNED_FLAG, _CRC_SIZE, _SIGNATURE_SIZE = 1, 2, 13
_CELL_SLOTS, _EXTENSION_SLOTS, _UNUSED_SLOT = 10, 4, 0xFFFF


def _message_id(header: bytes) -> int:
    return header[5] if header[0] == _V1 else int.from_bytes(header[7:10], "little")


def _frame_size(header: bytes) -> int | None:
    version, payload_size, flags = header[:3]
    size = _HEADER_SIZES[version] + payload_size + _CRC_SIZE
    if version == _V1:
        return size if _V1_PAYLOAD_SIZES.get(_message_id(header)) == payload_size else None
    if flags not in (0, _SIGNED_FLAG) or _message_id(header) not in _WANTED:
        return None
    return size + _SIGNATURE_SIZE * flags


def _voltage_slots_mv(reading: Reading) -> list[int]:
    cells_v = reading.cell_voltages_v or ()
    if 0 < len(cells_v) <= _CELL_SLOTS + _EXTENSION_SLOTS:
        return [clamp(volts * 1000, 1, _UNUSED_SLOT - 1) for volts in cells_v]
    pack_mv = clamp((reading.pack_voltage_v or 0) * 1000, 0, 600_000)
    whole_slots, rest_mv = divmod(pack_mv, _UNUSED_SLOT - 1)
    return [_UNUSED_SLOT - 1] * whole_slots + [rest_mv]


class MavlinkCodec(Codec[bytes]):
    is_on_vehicle = True
    baud_rates = (57600, 115200, 921600)
    facts_from = "MAVLink's common.xml, and the manuals of ArduPilot and PX4"
    silence_hint = (
        "Check the baud rate, and have the flight controller stream BATTERY_STATUS on this port: "
        "see docs/sources/drones.md."
    )

    def __init__(self, url: Url | None = None) -> None:
        super().__init__()
        self._dialect = drone_library("pymavlink.dialects.v20.common")
        self._mavlink = self._dialect.MAVLink(None, srcSystem=1, srcComponent=1)
        self.scanner = FrameScanner(re.compile(b"[\xfd\xfe]"), 10, _frame_size, self._is_valid)
        self._batteries = MavlinkBatteries()
        self._choice = SlotChoice("system", url)

    @classmethod
    def from_url(cls, url: Url) -> Codec[bytes]:
        return cls(url)

    def identify(self, data: bytes) -> None:
        """These bytes are all there is, so SYS_STATUS need not wait for a BATTERY_STATUS."""
        if BATTERY_STATUS not in map(_message_id, MavlinkCodec().scanner.feed(data)):
            self._batteries = MavlinkBatteries(sys_status_wait_s=0.0)

    def _is_valid(self, frame: bytes) -> bool:
        end = _HEADER_SIZES[frame[0]] + frame[1]
        if is_battery_info(frame, self._dialect):
            return True
        if (known := self._dialect.mavlink_map.get(_message_id(frame))) is None:
            return False
        crc = self._dialect.x25crc(frame[1:end] + bytes([known.crc_extra])).crc
        return bool(crc == int.from_bytes(frame[end : end + _CRC_SIZE], "little"))

    def feed(self, data: bytes) -> list[Reading]:
        bad_before = self.scanner.bad_frames
        found = []
        for frame in self.scanner.feed(data):
            if is_battery_info(frame, self._dialect):
                self._batteries.feed_battery_info(frame, self.now_s)
                continue
            try:
                found += self._batteries.feed(self._mavlink.decode(bytearray(frame)), self.now_s)
            except self._dialect.MAVError:
                self.bad_frames += 1
        self.bad_frames += self.scanner.bad_frames - bad_before
        return self._choice.kept(found, self.every_pack)

    def twin(self, reading: Reading, request: bytes | None) -> list[bytes]:
        slots_mv, temperature_c = _voltage_slots_mv(reading), reading.temperature_c
        discharge_ca = clamp(-100 * (reading.current_a or 0), -0x8000, 0x7FFF)
        status = self._mavlink.battery_status_encode(
            id=0,
            battery_function=0,
            type=0,
            temperature=clamp(100 * temperature_c, -0x8000, 0x7FFE)
            if temperature_c is not None
            else 0x7FFF,
            voltages=(slots_mv + [_UNUSED_SLOT] * _CELL_SLOTS)[:_CELL_SLOTS],
            current_battery=0 if discharge_ca == -1 else discharge_ca,  # -1 means "unknown"
            current_consumed=-1,
            energy_consumed=-1,
            battery_remaining=-1 if reading.soc is None else clamp(100 * reading.soc, 0, 100),
            voltages_ext=(slots_mv[_CELL_SLOTS:] + [0] * _EXTENSION_SLOTS)[:_EXTENSION_SLOTS],
        )
        if reading.pack_id is None and reading.cycles is None:
            return [bytes(status.pack(self._mavlink))]
        info = self._mavlink.smart_battery_info_encode(
            id=0,
            battery_function=0,
            type=0,
            capacity_full_specification=clamp(1000 * (reading.rated_ah or -1), -1, 2**31 - 1),
            capacity_full=clamp(1000 * (reading.full_ah or -1), -1, 2**31 - 1),
            cycle_count=0xFFFF if reading.cycles is None else clamp(reading.cycles, 0, 0xFFFE),
            serial_number=(reading.pack_id or "").encode()[:16],
            device_name=b"",
            weight=0,
            discharge_minimum_voltage=0xFFFF,
            charging_minimum_voltage=0xFFFF,
            resting_minimum_voltage=0xFFFF,
        )
        return [bytes(message.pack(self._mavlink)) for message in (info, status)]
