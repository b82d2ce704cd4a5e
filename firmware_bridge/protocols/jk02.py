"""JK's current boards: over Bluetooth, and the PB series over RS-485."""

import struct

from firmware_bridge.framing import FrameScanner, modbus_crc, modbus_frame
from firmware_bridge.protocols.base import Codec, FramedCodec, clamp
from firmware_bridge.reading import Reading
from firmware_bridge.url import Url

_MARKER, _SIZE, _STATUS = b"\x55\xaa\xeb\x90", 300, 2
# A Modbus write in form, and the only one that we ever send. It changes no setting.
_TRIGGER = bytes.fromhex("1016200001020000")
_ACKNOWLEDGEMENT = _TRIGGER[:5]
# Voltage, current, two temperatures, SOC, remaining and full charge, and cycles.
_PACK = struct.Struct("<I4xihh7xBIII")
_LAYOUTS = {32: (70, 150), 24: (54, 118)}  # by slots: where the cells' mask and `_PACK` lie
_NO_SENSOR = -2000


def _ble_request(command: int) -> bytes:
    body = b"\xaa\x55\x90\xeb" + bytes([command]) + bytes(14)
    return body + bytes([sum(body) & 0xFF])


def _reading(frame: bytes, slots: int) -> Reading:
    mask_at, pack_at = _LAYOUTS[slots]
    (mask,) = struct.unpack_from("<I", frame, mask_at)
    slots_mv = enumerate(struct.unpack_from(f"<{slots}H", frame, 6))
    voltage, current, *degrees, soc, remaining, full, cycles = _PACK.unpack_from(frame, pack_at)
    return Reading(
        voltage / 1000,
        current / 1000,
        soc / 100,
        tuple(mv / 1000 for slot, mv in slots_mv if mask >> slot & 1),
        tuple(tenths / 10 for tenths in degrees if tenths != _NO_SENSOR),
        cycles=cycles,
        remaining_ah=remaining / 1000 if full else None,
        full_ah=full / 1000 or None,
    )


class Jk02Codec(FramedCodec):
    """Frames other than the status hold the board's passwords, and are never looked into."""

    requests = (modbus_frame(b"\x01" + _TRIGGER),)
    baud_rates = (115200, 9600)
    addresses = range(1, 17)
    may_probe = False
    ble = ("ffe0", "ffe1", "ffe1")

    def __init__(self) -> None:
        super().__init__(FrameScanner(_MARKER, 5, self._size, self._is_valid))

    @classmethod
    def from_url(cls, url: Url) -> Codec[bytes]:
        codec = super().from_url(url)
        if url.scheme.endswith("+ble"):
            codec.greeting, codec.requests = (_ble_request(0x97),), (_ble_request(0x96),)
            codec.streams, codec.address = True, None
        return codec

    def ask(self, address: int) -> None:
        super().ask(address)
        self.requests = (modbus_frame(bytes([address]) + _TRIGGER),)

    def _size(self, header: bytes) -> int:
        # Only the acknowledgement after a frame says which board sent it.
        return _SIZE + (0 if self.address is None else 8)

    @staticmethod
    def _is_valid(frame: bytes) -> bool:
        sound = sum(frame[: _SIZE - 1]) & 0xFF == frame[_SIZE - 1]
        return sound and (len(frame) == _SIZE or modbus_crc(frame[_SIZE:]) == 0)

    def feed(self, data: bytes) -> list[Reading]:
        # Some Bluetooth modules put this in between.
        return super().feed(data.removeprefix(b"AT\r\n") if self.streams else data)

    def _parse(self, frame: bytes) -> bool:
        if frame[4] != _STATUS or (len(frame) > _SIZE and not self._is_ours(frame[_SIZE])):
            return True
        # Only under the right layout do the cells add up to the voltage.
        for reading in (_reading(frame, slots) for slots in _LAYOUTS):
            if (error := reading.cell_sum_error()) is not None and error < 0.05:
                self._fields.update({k: getattr(reading, k) for k in reading.measurements()})
                self._answered.add(self.requests[0])
                return True
        return False

    def twin(self, reading: Reading, request: bytes | None) -> list[bytes]:
        frame = bytearray(_MARKER + bytes([_STATUS]) + bytes(_SIZE - 5))
        cells_mv = [clamp(v * 1000, 0, 0xFFFF) for v in (reading.cell_voltages_v or ())[:32]]
        degrees = [clamp(c * 10, -1999, 2000) for c in reading.temperatures_c or ()]
        struct.pack_into(f"<{len(cells_mv)}H", frame, 6, *cells_mv)
        struct.pack_into("<I", frame, _LAYOUTS[32][0], 2 ** len(cells_mv) - 1)
        _PACK.pack_into(
            frame,
            _LAYOUTS[32][1],
            clamp((reading.pack_voltage_v or 0) * 1000, 0, 2**31),
            clamp((reading.current_a or 0) * 1000, -(2**30), 2**30),
            *[*degrees, _NO_SENSOR, _NO_SENSOR][:2],
            clamp((reading.soc or 0) * 100, 0, 100),
            *(clamp((ah or 0) * 1000, 0, 2**31) for ah in (reading.remaining_ah, reading.full_ah)),
            clamp(reading.cycles, 0, 2**31),
        )
        frame[-1] = sum(frame[:-1]) & 0xFF
        acknowledgement = modbus_frame(bytes([self.address or 1]) + _ACKNOWLEDGEMENT)
        return [bytes(frame) + (b"" if self.streams else acknowledgement)]
