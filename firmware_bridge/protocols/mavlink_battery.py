"""MAVLink's battery messages as readings, for a live link or a telemetry log.

Fields, units and "unknown" values are those of the MAVLink project's common.xml. There, positive
current discharges.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from firmware_bridge.protocols.vehicle import (
    LOWEST_PACK_V,
    MAX_SLOTS,
    Slot,
    SlotMemory,
    capacity_ah,
    serial_number,
)
from firmware_bridge.reading import CELL_RANGE_V, Reading

SYS_STATUS, BATTERY_STATUS, SMART_BATTERY_INFO, BATTERY_INFO = 1, 147, 370, 372
_UNKNOWN_U16, _UNKNOWN_TEMPERATURE = 0xFFFF, 0x7FFF
_CURRENT_WRAP_A = 655.36  # a signed 16-bit count of 10 mA
_LARGEST_CHARGE_A = 200.0  # a vehicle that seems to charge faster has wrapped around
_SYS_STATUS_WAIT_S = 3.0  # PX4 sends BATTERY_STATUS every 2 s
# pymavlink's dialects lack BATTERY_INFO. Of it we read the design and full capacities, the cycle
# count, the id and the serial number.
_BATTERY_INFO_FIELDS = struct.Struct("<32xffH2xB4x9x32s")
_BATTERY_INFO_CRC_EXTRA = 26
_V2_START, _V2_HEADER_SIZE = 0xFD, 10
_FULL_SLOT_COUNTS = (10, 14)  # without and with the extension
_HIGHEST_MEAN_CELL_V = 4.46  # a high-voltage LiPo is full at 4.35 to 4.45 V
_SAME_MOMENT_S, _SAME_LOAD = 0.2, 0.2
_LEAST_COMPARED_AH = 0.005  # the counter has steps of 1 mAh
_COUNTER_TO_INTEGRAL = (0.5, 2.0)


def pack_and_cell_voltages(
    voltages_mv: Sequence[int], extension_mv: Sequence[int] = ()
) -> tuple[float | None, tuple[float, ...] | None]:
    """BATTERY_STATUS's slots always add up to the pack's voltage, but are not always its cells."""
    used_mv = [mv for mv in voltages_mv if mv != _UNKNOWN_U16]
    used_mv += [mv for mv in extension_mv if mv not in (0, _UNKNOWN_U16)]
    while used_mv and not used_mv[-1]:  # some senders pad with 0
        used_mv.pop()
    low_v, high_v = CELL_RANGE_V
    slots_v = tuple(mv / 1000 for mv in used_mv)
    are_cells = bool(slots_v) and all(low_v <= volts <= high_v for volts in slots_v)
    return sum(used_mv) / 1000 or None, slots_v if are_cells else None


def is_battery_info(frame: bytes, dialect: Any) -> bool:
    """In 2024 it had the id of SMART_BATTERY_INFO, so only its checksum tells the two apart."""
    kind, end = int.from_bytes(frame[7:_V2_HEADER_SIZE], "little"), _V2_HEADER_SIZE + frame[1]
    if frame[0] != _V2_START or kind not in (SMART_BATTERY_INFO, BATTERY_INFO):
        return False
    crc = dialect.x25crc(frame[1:end] + bytes([_BATTERY_INFO_CRC_EXTRA])).crc
    return bool(crc == int.from_bytes(frame[end : end + 2], "little"))


class _Cells:
    """Tells a pack's cells from what else a flight controller puts into their slots."""

    def __init__(self) -> None:
        self._have_differed = self._are_spread = False
        self._count = 0  # by the whole voltage, where there are more cells than slots

    def measured(self, slots_v: tuple[float, ...]) -> bool:
        """Older PX4 divides a plain pack's voltage. ArduPilot spreads further cells over 14."""
        self._have_differed |= len(set(slots_v)) > 1
        self._are_spread |= sum(slots_v) / len(slots_v) > _HIGHEST_MEAN_CELL_V
        return (self._have_differed or len(slots_v) == 1) and not self._are_spread

    def whole_voltage(self, slots_v: tuple[float, ...], whole_v: float | None) -> float | None:
        """The pack's, if it has more cells than slots. `whole_v` was read under the same load."""
        if len(slots_v) not in _FULL_SLOT_COUNTS:
            return None
        mean_v = sum(slots_v) / len(slots_v)
        self._count = round(whole_v / mean_v) if whole_v else self._count
        return round(self._count * mean_v, 3) if self._count > len(slots_v) else None


class _ChargeCounter:
    """The flight controller's count of the charge drawn, which it updates far more often than it
    reports. Some stay at 0, so it is used only while the integral of the current roughly agrees."""

    def __init__(self) -> None:
        self._last_mah: int | None = None
        self._last_s = self._total_ah = self._integral_ah = 0.0

    def has_restarted(self, consumed_mah: int) -> bool:
        return 0 <= consumed_mah < (self._last_mah or 0) / 2 - 1

    def counted_ah(self, consumed_mah: int, reading: Reading, time_s: float) -> float | None:
        """Since the last call. Positive charges."""
        last_mah, interval_s = self._last_mah, time_s - self._last_s
        self._last_mah, self._last_s = None if consumed_mah == -1 else consumed_mah, time_s
        if last_mah is None or self._last_mah is None or reading.after_gap:
            self._total_ah = self._integral_ah = 0.0
            return None
        step_ah = (last_mah - consumed_mah) / 1000
        self._total_ah += step_ah
        self._integral_ah += (reading.current_a or 0.0) * interval_s / 3600
        if abs(self._integral_ah) < _LEAST_COMPARED_AH:
            return None
        low, high = _COUNTER_TO_INTEGRAL
        return step_ah if low < self._total_ah / self._integral_ah < high else None


@dataclass
class _Battery:
    memory: SlotMemory = field(default_factory=SlotMemory)
    counter: _ChargeCounter = field(default_factory=_ChargeCounter)
    cells: _Cells = field(default_factory=_Cells)
    discharge_a: float = 0.0

    def current_a(self, centiamperes: int) -> float | None:
        """Positive charges. A discharge past 327.67 A arrives as a large charge."""
        if centiamperes == -1:
            return None
        discharge_a = centiamperes / 100
        is_jump = self.discharge_a - discharge_a > _CURRENT_WRAP_A / 2
        if discharge_a < -_LARGEST_CHARGE_A or (discharge_a < 0 and is_jump):
            discharge_a += _CURRENT_WRAP_A
        self.discharge_a = discharge_a
        return 0.0 - round(discharge_a, 2)


class MavlinkBatteries:
    """Turns pymavlink's messages into readings, each with its slot. It does no I/O."""

    def __init__(self, sys_status_wait_s: float = _SYS_STATUS_WAIT_S) -> None:
        self._wait_s = sys_status_wait_s
        self._batteries: dict[Slot, _Battery] = {}
        self._first_sys_status_s: dict[int, float] = {}
        self._systems_with_battery_status: set[int] = set()
        self._sys_statuses: dict[int, tuple[Any, float]] = {}  # each system's latest, and when

    def feed(self, message: Any, time_s: float) -> list[tuple[Slot, Reading]]:
        """Takes any message. Those that are not about a battery give nothing."""
        kind = message.get_msgId()
        if kind == BATTERY_STATUS:
            return self._battery_status(message, time_s)
        if kind == SYS_STATUS:
            return self._sys_status(message, time_s)
        if kind == SMART_BATTERY_INFO:
            self._remember(
                Slot(message.get_srcSystem(), message.id, message.get_srcComponent()),
                time_s,
                message.serial_number,
                message.capacity_full_specification / 1000,
                message.capacity_full / 1000,
                message.cycle_count,
            )
        return []

    def expect_battery_status(self, system: int) -> None:
        """From now on, that system's SYS_STATUS gives no readings of its own."""
        self._systems_with_battery_status.add(system)

    def _battery(self, slot: Slot) -> _Battery | None:
        if slot not in self._batteries and len(self._batteries) < MAX_SLOTS:
            self._batteries[slot] = _Battery()
        return self._batteries.get(slot)

    def feed_battery_info(self, frame: bytes, time_s: float) -> None:
        """Takes a frame for which `is_battery_info` holds."""
        size, system, component = frame[1], frame[5], frame[6]
        # MAVLink 2 leaves out a payload's trailing zeros.
        payload = frame[_V2_HEADER_SIZE:][:size].ljust(_BATTERY_INFO_FIELDS.size, b"\0")
        rated_ah, full_ah, cycles, battery, serial = _BATTERY_INFO_FIELDS.unpack_from(payload)
        self._remember(Slot(system, battery, component), time_s, serial, rated_ah, full_ah, cycles)

    def _remember(
        self,
        slot: Slot,
        time_s: float,
        serial: bytes | str,
        rated_ah: float,
        full_ah: float,
        cycles: int,
    ) -> None:
        if battery := self._battery(slot):
            battery.memory.remember(
                time_s,
                pack_id=serial_number(serial),
                rated_ah=capacity_ah(rated_ah),
                full_ah=capacity_ah(full_ah),
                cycles=None if cycles == _UNKNOWN_U16 else cycles,
            )

    def _battery_status(self, message: Any, time_s: float) -> list[tuple[Slot, Reading]]:
        slot = Slot(message.get_srcSystem(), message.id, message.get_srcComponent())
        self.expect_battery_status(slot.sender)
        if (battery := self._battery(slot)) is None:
            return []
        voltage_v, cells_v = pack_and_cell_voltages(
            message.voltages, getattr(message, "voltages_ext", ())
        )
        status, are_cells = Reading(voltage_v, cell_voltages_v=cells_v), False
        if cells_v:
            whole_v, age_s = self._sys_voltage(slot, message, time_s)
            if more_v := battery.cells.whole_voltage(cells_v, whole_v):
                status.pack_voltage_v = whole_v if whole_v and age_s <= _SAME_MOMENT_S else more_v
            are_cells = not more_v and battery.cells.measured(cells_v)
        if message.temperature != _UNKNOWN_TEMPERATURE:
            status.temperatures_c = (message.temperature / 100,)
        found = self._completed(slot, battery, status, message, time_s)
        for _, reading in () if are_cells else found:  # only now, as their count shows a swap
            reading.cell_voltages_v = None
        return found

    def _sys_voltage(self, slot: Slot, status: Any, time_s: float) -> tuple[float | None, float]:
        """The first battery's voltage by SYS_STATUS, if that had about this load, and its age."""
        message, heard_s = self._sys_statuses.get(slot.sender, (None, time_s))
        age_s = time_s - heard_s
        if message is None or slot.battery or age_s > _SYS_STATUS_WAIT_S:
            return None, age_s
        change_ca = abs(message.current_battery - status.current_battery)
        is_alike = change_ca <= 100 + _SAME_LOAD * abs(status.current_battery)
        is_known = message.voltage_battery != _UNKNOWN_U16
        return message.voltage_battery / 1000 if is_alike and is_known else None, age_s

    def _sys_status(self, message: Any, time_s: float) -> list[tuple[Slot, Reading]]:
        """It does not say which battery it is about, so it serves only where nothing else does."""
        slot = Slot(message.get_srcSystem(), 0, message.get_srcComponent())
        self._sys_statuses[slot.sender] = message, time_s
        waited_s = time_s - self._first_sys_status_s.setdefault(slot.sender, time_s)
        if slot.sender in self._systems_with_battery_status or waited_s < self._wait_s:
            return []
        if (battery := self._battery(slot)) is None:
            return []
        voltage_mv = message.voltage_battery
        status = Reading(None if voltage_mv == _UNKNOWN_U16 else voltage_mv / 1000)
        return self._completed(slot, battery, status, message, time_s)

    @staticmethod
    def _completed(
        slot: Slot, battery: _Battery, status: Reading, message: Any, time_s: float
    ) -> list[tuple[Slot, Reading]]:
        if (status.pack_voltage_v or 0) < LOWEST_PACK_V:  # no pack is plugged in
            battery.memory.unplugged()
            battery.cells = _Cells()
            return []
        status.current_a = battery.current_a(message.current_battery)
        if 0 <= message.battery_remaining <= 100:
            status.soc = message.battery_remaining / 100
        consumed_mah = getattr(message, "current_consumed", -1)
        has_restarted = battery.counter.has_restarted(consumed_mah)
        reading = battery.memory.completed(status, time_s, has_restarted)
        if reading.after_gap:
            battery.cells = _Cells()
        reading.counted_ah = battery.counter.counted_ah(consumed_mah, reading, time_s)
        return [(slot, reading)]
