"""JBD boards, also sold as Xiaoxiang and Overkill."""

import struct

from firmware_bridge.framing import FrameScanner
from firmware_bridge.protocols.base import FramedCodec, clamp
from firmware_bridge.reading import Reading

_BASICS, _CELLS = 0x03, 0x04
_BASICS_LAYOUT = struct.Struct(">Hh15xBxBB")  # voltage, current, SOC, cells, sensors
_ZERO_C_DK = 2731


def _check(body: bytes) -> bytes:
    return (-sum(body) & 0xFFFF).to_bytes(2, "big")


def _frame(second: int, body: bytes) -> bytes:
    return bytes([0xDD, second]) + body + _check(body) + b"\x77"


def _frame_size(header: bytes) -> int | None:
    return header[3] + 7 if header[1] in (_BASICS, _CELLS) else None


def _is_valid(frame: bytes) -> bool:
    return frame[-1] == 0x77 and frame[-3:-1] == _check(frame[2:-3])


class JbdCodec(FramedCodec):
    requests = (_frame(0xA5, bytes([_BASICS, 0])), _frame(0xA5, bytes([_CELLS, 0])))
    baud_rates = (9600, 19200, 115200)

    def __init__(self) -> None:
        super().__init__(FrameScanner(b"\xdd", 4, _frame_size, _is_valid))
        self._cell_count: int | None = None

    def _parse(self, frame: bytes) -> bool:
        data = frame[4:-3]
        if frame[2] != 0:
            return False
        # The check leaves out the command byte, so the size has to vouch for it.
        if frame[1] == _CELLS:
            if len(data) % 2 or self._cell_count not in (None, len(data) // 2):
                return False
            cells_mv = struct.unpack(f">{len(data) // 2}H", data)
            self._fields["cell_voltages_v"] = tuple(mv / 1000 for mv in cells_mv)
            self._answered.add(self.requests[1])
            return True
        if len(data) < _BASICS_LAYOUT.size:
            return False
        voltage, current, soc, cells, sensors = _BASICS_LAYOUT.unpack_from(data)
        if len(data) < _BASICS_LAYOUT.size + 2 * sensors:
            return False
        self._cell_count = cells
        temperatures_dk = struct.unpack_from(f">{sensors}H", data, _BASICS_LAYOUT.size)
        self._fields.update(
            pack_voltage_v=voltage / 100,
            current_a=current / 100,
            soc=soc / 100,
            temperatures_c=tuple((dk - _ZERO_C_DK) / 10 for dk in temperatures_dk),
        )
        self._answered.add(self.requests[0])
        return True

    def twin(self, reading: Reading, request: bytes | None) -> list[bytes]:
        cells_v = (reading.cell_voltages_v or ())[:127]
        if request == self.requests[1]:
            command, data, words = _CELLS, b"", [v * 1000 for v in cells_v]
        else:
            command = _BASICS
            words = [c * 10 + _ZERO_C_DK for c in reading.temperatures_c or ()]
            data = _BASICS_LAYOUT.pack(
                clamp((reading.pack_voltage_v or 0) * 100, 0, 0xFFFF),
                clamp((reading.current_a or 0) * 100, -0x8000, 0x7FFF),
                clamp((reading.soc or 0) * 100, 0, 100),
                len(cells_v),
                len(words),
            )
        data += struct.pack(f">{len(words)}H", *(clamp(word, 0, 0xFFFF) for word in words))
        return [_frame(command, bytes([0, len(data)]) + data)]
