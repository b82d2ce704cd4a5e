"""Bluetooth LE as a link. It never pairs, and never sends a password."""

import asyncio
import queue
import threading
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, NamedTuple

from firmware_bridge.errors import BridgeError, LinkDownError
from firmware_bridge.links import Link
from firmware_bridge.protocols import codec_class, protocol_names
from firmware_bridge.protocols.base import short_uuid

_SCAN_S, _TIMEOUT_S = 10.0, 40.0
_QUEUED_FRAGMENTS = 4096


def _bleak() -> Any:
    try:
        import bleak
    except ImportError as error:
        raise BridgeError(
            'Bluetooth needs the "ble" extra. In the edge-rul checkout: pip install ".[ble]"'
        ) from error
    return bleak


class Nearby(NamedTuple):
    """`protocols` are those whose service it advertises, which other gadgets use too."""

    address: str
    name: str | None
    signal_dbm: int
    protocols: list[str]


def scan(duration_s: float = _SCAN_S) -> list[Nearby]:
    """Listens for boards, strongest first. It connects to none."""
    scanner = _bleak().BleakScanner
    try:
        found = asyncio.run(scanner.discover(duration_s, return_adv=True))
    except Exception as error:  # D-Bus's and bleak's errors share no base
        raise BridgeError(f"Cannot scan: {error}. Check `bluetoothctl show`.") from error
    services = {name: codec_class("serial", name).ble for name in protocol_names("serial")}
    boards = []
    for device, advert in found.values():
        names = [
            n for n, own in services.items() if own and short_uuid(own[0]) in advert.service_uuids
        ]
        if names:
            boards.append(Nearby(device.address, advert.local_name, advert.rssi, names))
    return sorted(boards, key=lambda board: -board.signal_dbm)


class BleLink(Link[bytes]):
    """`name` is the board's address, or the name that it advertises."""

    def __init__(self, name: str, uuids: tuple[str, str, str]) -> None:
        self.name, self._bleak = name, _bleak()
        self._service, self._notifying, self._written = map(short_uuid, uuids)
        self._fragments: queue.Queue[bytes] = queue.Queue(_QUEUED_FRAGMENTS)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._client: Any = None
        self._target: Any = None

    def _call(self, work: Coroutine[Any, Any, Any]) -> None:
        assert self._loop is not None
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            future.result(_TIMEOUT_S)
        except Exception as error:
            future.cancel()
            raise LinkDownError(
                f"{self.name}: {error or type(error).__name__}. A board takes one connection, so "
                "close its app; `edge-rul scan` lists those in range."
            ) from error

    def _arrived(self, _: object, data: bytearray) -> None:
        with suppress(queue.Full):
            self._fragments.put_nowait(bytes(data))

    async def _connect(self) -> None:
        def is_it(device: Any, advert: Any) -> bool:
            return self.name.upper() == device.address.upper() or self.name == advert.local_name

        device = await self._bleak.BleakScanner.find_device_by_filter(is_it, _SCAN_S)
        if device is None:
            raise LookupError("not in range")
        self._client = self._bleak.BleakClient(device)
        await self._client.connect()
        if (service := self._client.services.get_service(self._service)) is None:
            raise LookupError("it does not offer this protocol's service")

        def characteristic(uuid: str, *properties: str) -> Any:
            # JK lists one UUID twice, so the properties decide.
            for found in service.characteristics:
                if found.uuid == uuid and set(properties) & set(found.properties):
                    return found
            raise LookupError(f"it has no characteristic {uuid}")

        self._target = characteristic(self._written, "write", "write-without-response")
        await self._client.start_notify(characteristic(self._notifying, "notify"), self._arrived)

    def open(self) -> None:
        self.close()
        self._loop = loop = asyncio.new_event_loop()

        def serve() -> None:
            loop.run_forever()
            loop.close()

        threading.Thread(target=serve, daemon=True, name=self.name).start()
        self._call(self._connect())

    def receive(self, timeout_s: float) -> bytes | None:
        try:
            return self._fragments.get(timeout=timeout_s)
        except queue.Empty:
            if not self._client.is_connected:
                raise BridgeError(f"{self.name}: the board has disconnected") from None
            return None

    def send(self, data: bytes) -> None:
        acknowledged = "write-without-response" not in self._target.properties
        self._call(self._client.write_gatt_char(self._target, data, response=acknowledged))

    def close(self) -> None:
        if self._loop is not None:
            if self._client is not None:
                with suppress(BridgeError):
                    self._call(self._client.disconnect())
            self._loop.call_soon_threadsafe(self._loop.stop)
        self._loop = self._client = None
