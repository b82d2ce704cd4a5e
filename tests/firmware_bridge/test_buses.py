"""Finding boards, racks on one bus, and Bluetooth."""

import asyncio
import os
import select
import sys
import time
import tty
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import pytest

from edge_rul import Rack
from firmware_bridge import open_source
from firmware_bridge.protocols import codec_class, protocol_names
from firmware_bridge.protocols.base import short_uuid
from firmware_bridge.sources import detect, open_bus
from firmware_bridge.url import Url
from tests.support import READING, in_thread, read_until, wait_for

POLLED = [
    n for n in protocol_names("serial") if n != "modbus" and codec_class("serial", n)().requests
]


def board(name, address=None):
    codec = codec_class("serial", name)()
    if address is not None:
        codec.ask(address)
    return codec


@contextmanager
def bus(*codecs):
    """Boards on one pty, with no clock of their own. Each reports its address as its current."""
    near, far = os.openpty()
    tty.setraw(far)
    state = SimpleNamespace(
        port=os.ttyname(far), near=near, heard=b"", silent=set(), delays_s=[], on=True
    )

    def serve():
        while state.on:
            if select.select([near], [], [], 0.02)[0]:
                state.heard += (request := os.read(near, 999))
                for codec in codecs:
                    if request in codec.requests and codec.address not in state.silent:
                        delay_s = state.delays_s.pop() if state.delays_s else 0
                        time.sleep(delay_s)
                        reading = replace(READING, current_a=99 if delay_s else codec.address or 0)
                        os.write(near, b"".join(codec.twin(reading, request)))

    with in_thread(serve, lambda: setattr(state, "on", False)):
        yield state
    os.close(near)
    os.close(far)


@pytest.mark.parametrize(("name", "address"), [("daly", 2), ("pace", None), ("seplos-v3", None)])
def test_auto_finds_protocol_and_address_and_never_writes(monkeypatch, name, address):
    monkeypatch.setattr(detect, "_PROBE_S", 0.1)
    monkeypatch.setattr(detect, "_LISTEN_S", 0.05)
    with bus(board(name, address)) as line, open_source(f"auto://{line.port}?baud=9600") as source:
        assert read_until(source, 1)[0].current_a == (address or 0)
    assert type(source.codec) is codec_class("serial", name) and b"\x10\x16\x20" not in line.heard


def test_auto_does_not_take_a_pace_that_answers_anything_for_a_pylontech(monkeypatch):
    pace, pylontech = board("pace", 2), board("pylontech-rs485", 2)
    pace.requests += pylontech.requests
    candidates = [detect.Board(name, 9600, board(name, 2)) for name in ("pylontech-rs485", "pace")]
    monkeypatch.setattr(detect, "_candidates", lambda baud: candidates)
    with bus(pace) as line:
        assert detect.detect(line.port) == ("pace", 9600)


def test_auto_waiting_for_a_board_probes_once_a_read(tmp_path):
    with bus(board("jk")) as line, open_source(f"auto://{tmp_path}/port", wait=True) as source:
        (tmp_path / "port").symlink_to(line.port)
        wait_for(lambda: source.read() or line.heard)
        assert line.heard == board("jbd").requests[0]
        assert read_until(source, 1)[0].pack_voltage_v == 13.2


def test_no_probe_is_a_frame_of_another_make_or_a_write():
    for _, _, codec in detect._candidates(None):
        for probe in codec.requests[:1]:
            assert probe[0] in b"\xdd\xa5N~" or probe[1] in (0x03, 0x04, 0x78)
            assert probe[0] != 0x7E or probe[7:9] == b"42"
            assert b"\xdd\x5a" not in probe  # how a JBD write begins


@pytest.mark.parametrize("name", ["daly", "daly-modbus"])
def test_a_daly_that_only_knows_its_other_address(name):
    (codec := board(name)).unanswered()
    with bus(codec) as line, open_source(f"{name}://{line.port}?poll_s=0.01") as source:
        source.reply_timeout_s = 0.2
        assert read_until(source, 1)[0].pack_voltage_v == 13.2


@pytest.mark.parametrize("name", POLLED)
def test_a_late_reply_is_not_taken_for_the_next(name):
    with bus(board(name)) as line, open_source(f"{name}://{line.port}?poll_s=0.9") as source:
        source.reply_timeout_s, line.delays_s[:] = 0.2, [0.35]
        assert read_until(source, 1)[0].current_a == 0 and source.stats.timeouts >= 1


def test_sixteen_packs_and_one_falls_silent(tmp_path):
    currents_a = []
    with (
        bus(*(board("pace", address) for address in range(1, 17))) as line,
        Rack(
            "starter",
            f"pace://{line.port}?address=1-16&poll_s=0.05",
            tmp_path,
            stale_after_s=3,
            on_readings=lambda readings: currents_a.extend(r.current_a for r in readings),
        ) as rack,
        in_thread(rack.run, rack.stop),
    ):
        wait_for(lambda: len(set(currents_a)) == 16)
        line.silent.add(7)
        wait_for(lambda: rack.monitors[6].estimate.status == "stale")
        currents_a.clear()
        wait_for(lambda: currents_a.count(16) >= 10)
        assert [m.estimate.cell for m in rack.monitors if m.estimate.status == "stale"] == [
            "pack-7"
        ]
    assert rack.monitors[6].feed.source.stats.timeouts <= 5
    assert len(list(tmp_path.glob("*/state.sqlite"))) == 16


@pytest.mark.parametrize("name", ["pylontech-rs485", "seplos-v3", "jk02"])
def test_listening_to_an_inverters_bus_sends_nothing(name):
    with bus() as line:
        sources = open_bus(f"{name}://{line.port}?address=2,3&listen_only=1")
        for codec in (board(name, 2), board(name, 3), board(name, 4)):
            for request in codec.requests:
                reading = replace(READING, current_a=codec.address)
                os.write(line.near, request + b"".join(codec.twin(reading, request)))
        assert {n: read_until(s, 1)[0].current_a for n, s in sources.items()} == {2: 2, 3: 3}
        sources[2].close()
    assert not line.heard


@pytest.mark.parametrize("name", ["jk02", "jbd", "daly", "daly-modbus"])
def test_bluetooth_in_fragments_with_a_reconnection(cli, monkeypatch, name):
    twin, clients = codec_class("serial", name).from_url(Url.parse(f"{name}+ble://x")), []
    service, notifying, written = map(short_uuid, twin.ble)
    device = SimpleNamespace(address="AA:BB:CC:00:11:22")
    advert = SimpleNamespace(local_name="shed", rssi=-60, service_uuids=[service])
    pairs = (written, "write-without-response"), (notifying, "notify")
    offered = SimpleNamespace(
        characteristics=[SimpleNamespace(uuid=u, properties=[p]) for u, p in pairs]
    )

    class Scanner:
        async def find_device_by_filter(is_it, timeout):
            return device if is_it(device, advert) else None

        async def discover(timeout, return_adv):
            return {device.address: (device, advert)}

    class Client:
        services, is_connected = SimpleNamespace(get_service={service: offered}.get), True

        def __init__(self, device):
            self.written = []
            clients.append(self)

        async def connect(self): ...

        disconnect = connect

        async def start_notify(self, characteristic, callback):
            assert characteristic.properties == ["notify"]
            self.notify = callback

        async def write_gatt_char(self, characteristic, data, response):
            assert data in (*twin.requests, *twin.greeting) and not response
            reply = b"".join(twin.twin(READING, data)) * (
                self.is_connected and data in twin.requests
            )
            self.written.append(data)
            self.reply(reply)

        def reply(self, reply):
            for start in range(0, len(reply), 20):
                self.notify(None, bytearray(reply[start : start + 20]))
            if twin.streams and reply and self.is_connected:
                asyncio.get_running_loop().call_later(0.1, self.reply, reply)

    monkeypatch.setitem(
        sys.modules, "bleak", SimpleNamespace(BleakScanner=Scanner, BleakClient=Client)
    )
    assert f"{name}+ble://{device.address}" in cli("scan").out
    with open_source(f"{name}+ble://shed?poll_s=0.01") as source:
        assert read_until(source, 3)[-1].cell_voltages_v == READING.cell_voltages_v
        assert name != "jk02" or clients[0].written == [*twin.greeting, *twin.requests]  # it beeps
        clients[0].is_connected = False
        wait_for(lambda: any(reading.after_gap for reading in source.read()))
        assert len(clients) == 2
