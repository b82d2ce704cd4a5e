"""Batteries and power monitors on a DroneCAN bus. No node is started, so nothing is ever sent.

The `dronecan` library checks and decodes transfers. Fields and units are those of its message
definitions. BatteryInfo's gives the current no sign; ArduPilot takes positive for a discharge.
"""

import math
from typing import Any

from firmware_bridge.protocols.base import CanFrame, Codec, clamp
from firmware_bridge.protocols.vehicle import (
    LAST_INPUT_NUMBER,
    LOWEST_PACK_V,
    MAX_SLOTS,
    Slot,
    SlotChoice,
    SlotMemory,
    capacity_ah,
    drone_library,
)
from firmware_bridge.reading import CELL_RANGE_V, Reading, pack_id_from
from firmware_bridge.url import Url

_INFO, _INFO_AUX, _CONTINUOUS, _PERIODIC, _CELLS, _TAG = 1092, 20004, 20010, 20011, 20012, 20500
_WANTED = (_INFO, _INFO_AUX, _CONTINUOUS, _PERIODIC, _CELLS, _TAG)
_SERVICE_FLAG, _NODE_MASK = 0x80, 0x7F  # in the CAN id
_START_FLAG, _END_FLAG = 0x80, 0x40  # in a frame's last byte
_MAX_FRAMES = 80  # BatteryInfoAux with 255 cells has 76
_UNKNOWN_CYCLES = 0xFFFF
_ZERO_C_K = 273.15
_PRESENT_S = 10.0  # a battery that is silent for longer has left the bus
_TAG_PRESENT_S = 25.0  # a tag speaks every 10 s
_SERIAL_WAIT_S = 11.0
_UNKNOWN_PERCENT = 127
_CELL_SUM_TOLERANCE = 0.1
_CELLS_PER_MESSAGE, _MAX_CELLS = 24, 255
_EMULATED_NODE = 100


def _known(value: float, digits: int = 3) -> float | None:
    return round(value, digits) + 0.0 if math.isfinite(value) else None


def _fraction(percent: float) -> float | None:
    return round(percent / 100, 4) if 0 <= percent <= 100 else None


def _cells_v(voltages: Any) -> tuple[float, ...] | None:
    cells_v = tuple(round(float(volts), 3) for volts in voltages)
    low_v, high_v = CELL_RANGE_V
    return cells_v if cells_v and all(low_v <= volts <= high_v for volts in cells_v) else None


def _model_instance(info: Any) -> str | None:
    """BatteryInfo's model and instance id, where they name a pack and not a power monitor.

    A monitor stays on the vehicle. It has no gauge, and ArduPilot's numbers its inputs from 1.
    """
    has_gauge = info.full_charge_capacity_wh > 0 or 0 < info.state_of_health_pct <= 100
    if not has_gauge or info.model_instance_id <= LAST_INPUT_NUMBER:
        return None
    return f"{pack_id_from(bytes(list(info.model_name))) or ''} {info.model_instance_id}".strip()


class DroneCanCodec(Codec[CanFrame]):
    is_on_vehicle = True
    bitrate = 1_000_000
    can_filters = tuple((kind << 8, 0xFFFF << 8 | _SERVICE_FLAG) for kind in _WANTED)
    facts_from = "DroneCAN's message definitions, and ArduPilot's driver"
    silence_hint = "DroneCAN runs at 1 Mbit/s. Check the bit rate and the termination."

    def __init__(self, url: Url | None = None) -> None:
        super().__init__()
        self._dronecan = drone_library("dronecan")
        self._choice = SlotChoice("node", url)
        self._transfers: dict[tuple[int, int], list[Any]] = {}  # by message type and node
        self._slots: dict[Slot, SlotMemory] = {}
        self._status_types: dict[int, tuple[int, float]] = {}  # by node: the type in use, and when
        self._of_nodes: dict[int, tuple[dict[str, Any], float]] = {}  # fields that name no slot
        self._cells_so_far: dict[int, list[float]] = {}  # by node
        self._tags_heard_s: dict[int, float] = {}
        self._model_ids: dict[Slot, tuple[str | None, float]] = {}  # each id, and since when
        self._transfer_id = 0

    @classmethod
    def from_url(cls, url: Url) -> Codec[CanFrame]:
        return cls(url)

    def feed(self, data: CanFrame) -> list[Reading]:
        kind, node, now_s = data.can_id >> 8 & 0xFFFF, data.can_id & _NODE_MASK, data.time_s
        is_message = data.extended and data.can_id > 0 and not data.can_id & _SERVICE_FLAG
        if not (is_message and node and kind in _WANTED and data.data):
            return []
        if (message := self._reassembled(kind, node, data)) is None:
            return []
        if kind in (_INFO, _CONTINUOUS):
            return self._choice.kept(self._status(kind, node, message, now_s), self.every_pack)
        if kind == _INFO_AUX:
            self._auxiliary(node, message, now_s)
        elif kind == _TAG:
            self._tag(node, message, now_s)
        elif kind == _PERIODIC:
            self._remember_of_node(
                node,
                now_s,
                pack_id=pack_id_from(bytes(list(message.serial_number))),
                rated_ah=capacity_ah(message.design_capacity),
                full_ah=capacity_ah(message.full_charge_capacity),
                cycles=None if message.cycle_count == _UNKNOWN_CYCLES else message.cycle_count,
            )
        else:
            self._cells(node, message, now_s)
        return []

    def _cells(self, node: int, message: Any, now_s: float) -> None:
        """A long pack sends its cells in several messages, each with the index of its first."""
        before = self._cells_so_far.pop(node, []) if message.index else []
        if message.index == len(before) <= _MAX_CELLS:
            cells_v = self._cells_so_far[node] = [*before, *message.voltages]
            self._remember_of_node(node, now_s, cell_voltages_v=_cells_v(cells_v))

    def _reassembled(self, kind: int, node: int, frame: CanFrame) -> Any:
        """The message that this frame ends, if its transfer is whole and passes its CRC."""
        transport, tail = self._dronecan.transport, frame.data[-1]
        if tail & _START_FLAG:
            self._transfers[kind, node] = []
        if (frames := self._transfers.get((kind, node))) is None:
            return None
        frames.append(transport.Frame(frame.can_id, frame.data, canfd=len(frame.data) > 8))
        if not tail & _END_FLAG and len(frames) < _MAX_FRAMES:
            return None
        del self._transfers[kind, node]
        # A lone frame has no CRC, and in classic CAN only the shortest BatteryCells fits in one.
        if len(frames) == 1 and len(frame.data) <= 8 and kind != _CELLS:
            self.bad_frames += 1
            return None
        transfer = transport.Transfer()
        try:
            transfer.from_frames(frames)
        except Exception:  # a payload of the wrong length raises all kinds
            self.bad_frames += 1
            return None
        return transfer.payload

    def _memory(self, slot: Slot) -> SlotMemory:
        if slot not in self._slots and len(self._slots) >= MAX_SLOTS:
            # Swapped packs get new node ids, so the oldest makes room.
            oldest = min(self._slots, key=lambda old: self._slots[old].last_status_s)
            del self._slots[oldest]
            self._model_ids.pop(oldest, None)
        return self._slots.setdefault(slot, SlotMemory())

    def _present(self, now_s: float) -> list[Slot]:
        return [s for s, memory in self._slots.items() if now_s - memory.last_status_s < _PRESENT_S]

    def _remember_of_node(self, node: int, now_s: float, **fields: Any) -> None:
        """These messages name no slot, so they are of use only where the node has one battery."""
        own = [slot for slot in self._present(now_s) if slot.sender == node]
        if len(own) == 1:
            self._slots[own[0]].remember(now_s, **fields)
        elif not own and "pack_id" in fields:  # it has come before the node's first status
            self._of_nodes[node] = fields, now_s

    def _auxiliary(self, node: int, message: Any, now_s: float) -> None:
        """ArduPilot's nodes send it after the status, and leave its battery id and cycles at 0."""
        slot = Slot(node, message.battery_id)
        own = [present for present in self._present(now_s) if present.sender == node]
        if own and slot not in own and message.battery_id == 0:
            slot = max(own, key=lambda present: self._slots[present].last_status_s)
        memory = self._memory(slot)
        memory.remember(now_s, cell_voltages_v=_cells_v(message.voltage_cell))
        if message.cycle_count not in (0, _UNKNOWN_CYCLES):
            memory.remember(now_s, cycles=message.cycle_count)

    def _tag(self, node: int, message: Any, now_s: float) -> None:
        """A tag is a node of its own, and does not say which battery it is on."""
        self._tags_heard_s[node] = now_s
        present = self._present(now_s)
        own = [slot for slot in present if slot.sender == node]
        tags = sum(now_s - heard_s < _TAG_PRESENT_S for heard_s in self._tags_heard_s.values())
        if len(own) == 1 or (len(present) == 1 and tags == 1):
            self._slots[(own or present)[0]].remember(
                now_s,
                pack_id=pack_id_from(message.serial_number),
                rated_ah=capacity_ah(message.battery_capacity_mAh / 1000),
                cycles=message.num_cycles,
            )
        elif len(present) == 1:
            self._slots[present[0]].remember(now_s, pack_id=None)

    def _status(
        self, kind: int, node: int, message: Any, now_s: float
    ) -> list[tuple[Slot, Reading]]:
        # A pack may send both kinds of status, and must not be taken for two.
        kind_in_use, used_s = self._status_types.get(node, (kind, now_s))
        if kind != kind_in_use and now_s - used_s < _PRESENT_S:
            return []
        self._status_types[node] = kind, now_s
        status = Reading(_known(message.voltage), _known(-message.current))
        if kind == _INFO:
            slot = Slot(node, message.battery_id)
            status.soc = _fraction(message.state_of_charge_pct)
            temperature_c = _known(message.temperature - _ZERO_C_K, 2)
            temperature_c = temperature_c if message.temperature > 0 else None
        else:
            slot = Slot(node, message.slot_id)
            status.soc = _fraction(message.state_of_charge)
            temperature_c = _known(message.temperature_cells, 2)
        status.temperatures_c = None if temperature_c is None else (temperature_c,)
        memory = self._memory(slot)
        if (status.pack_voltage_v or 0) < LOWEST_PACK_V:  # a power monitor with no pack on it
            memory.unplugged()
            return []
        fields, heard_s = self._of_nodes.pop(node, ({}, now_s))
        if now_s - heard_s < _PRESENT_S:
            memory.remember(now_s, **fields)
        model_id = _model_instance(message) if kind == _INFO else None
        before_id, since_s = self._model_ids.get(slot, (model_id, now_s))
        reading = memory.completed(status, now_s, has_restarted=model_id != before_id)
        self._model_ids[slot] = model_id, (since_s := now_s if reading.after_gap else since_s)
        # A pack must not get two names, so a proper serial number or a tag has time to come first.
        if reading.pack_id is None and now_s - since_s > _SERIAL_WAIT_S:
            reading.pack_id = model_id
        count, tolerance = len(reading.cell_voltages_v or ()), _CELL_SUM_TOLERANCE
        if count and count % _CELLS_PER_MESSAGE == 0:  # the next message may have been lost
            tolerance = 0.5 / count
        if (reading.cell_sum_error() or 0) > tolerance:  # only some of the cells
            reading.cell_voltages_v = None
        return [(slot, reading)]

    def twin(self, reading: Reading, request: CanFrame | None) -> list[CanFrame]:
        extra, temperature_c = self._dronecan.ardupilot.equipment.power, reading.temperature_c
        messages = [
            extra.BatteryInfoAux(
                voltage_cell=list(reading.cell_voltages_v or ())[:255],
                cycle_count=_UNKNOWN_CYCLES
                if reading.cycles is None
                else clamp(reading.cycles, 0, 0xFFFE),
            ),
            self._dronecan.uavcan.equipment.power.BatteryInfo(
                temperature=math.nan if temperature_c is None else temperature_c + _ZERO_C_K,
                voltage=reading.pack_voltage_v or 0.0,
                current=-(reading.current_a or 0.0),
                state_of_health_pct=_UNKNOWN_PERCENT,
                state_of_charge_pct=_UNKNOWN_PERCENT
                if reading.soc is None
                else clamp(100 * reading.soc, 0, 100),
            ),
        ]
        if reading.pack_id:
            periodic = extra.BatteryPeriodic(
                serial_number=reading.pack_id[:32],
                cycle_count=messages[0].cycle_count,
                full_charge_capacity=reading.full_ah or math.nan,
            )
            messages.insert(0, periodic)
        self._transfer_id = (self._transfer_id + 1) % 32
        return [
            CanFrame(frame.message_id, bytes(frame.bytes), True)
            for message in messages
            for frame in self._dronecan.transport.Transfer(
                self._transfer_id, _EMULATED_NODE, payload=message
            ).to_frames()
        ]
