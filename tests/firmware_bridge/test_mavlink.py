"""`mavlink://` with pymavlink as the flight controller. Units are those of MAVLink's common.xml."""

import os
import select
import socket
import struct
import tty
from contextlib import contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge import BridgeError, open_sink, open_source
from firmware_bridge.protocols import codec_class
from tests.firmware_bridge.flight_controller import FlightController
from tests.firmware_bridge.test_codecs import chunked
from tests.support import free_port, read_until

pytestmark = pytest.mark.train  # pymavlink is no part of the base install

CELLS_MV = [4101, 4102, 4099, 4098]


def heard(messages, interval_s=1.0, every_pack=False):
    """The readings of messages that arrive at that interval. A number among them is a silence."""
    codec, readings = codec_class("serial", "mavlink")(), []
    codec.every_pack = every_pack
    for message in messages:
        codec.now_s += interval_s if isinstance(message, bytes) else message
        readings += codec.feed(message) if isinstance(message, bytes) else []
    return readings


@contextmanager
def serial_line():
    near, far = os.openpty()
    tty.setraw(far)
    try:
        yield near, os.ttyname(far)
    finally:
        os.close(near)
        os.close(far)


@pytest.mark.parametrize("kind", ["v1", "v2", "signed"])
def test_a_serial_port_is_read_and_never_written(kind):
    vehicle = FlightController(kind)
    with serial_line() as (line, port), open_source(f"mavlink://{port}?baud=921600") as source:
        for _ in range(3):
            status = vehicle.status(CELLS_MV, 12.34, remaining=87, temperature=2150)
            os.write(line, vehicle.other_traffic() + vehicle.sys_status(16.4, 12.34) + status)
        readings = read_until(source, 3) + source.read()
        with pytest.raises(BridgeError, match="sends a vehicle nothing"):
            open_sink(f"serial://{port}", source)
        assert not select.select([line], [], [], 0)[0]
    expected = {"pack_voltage_v": 16.4, "current_a": -12.34, "soc": 0.87, "temperatures_c": [21.5]}
    expected["cell_voltages_v"] = [4.101, 4.102, 4.099, 4.098]
    assert [reading.measurements() for reading in readings] == [expected] * 3
    assert source.stats.bad_frames == 0


@pytest.mark.parametrize("form", ["mavlink://{}", "mavlink+udp://{}", "mavlink://udpin:{}"])
def test_a_udp_port_is_read_and_never_answered(form):
    from pymavlink import mavutil

    address = f"127.0.0.1:{free_port()}"
    with open_source(form.format(address)) as source:
        vehicle = mavutil.mavlink_connection(f"udpout:{address}", source_system=1)
        vehicle.mav.heartbeat_send(2, 3, 0, 0, 4)
        vehicle.mav.battery_status_send(0, 0, 1, 32767, [22200] + [65535] * 9, 500, -1, -1, -1)
        (reading,) = read_until(source, 1)
        source.read()
        with pytest.raises(BlockingIOError):
            vehicle.port.recv(1, socket.MSG_DONTWAIT)
        vehicle.close()
    assert reading.measurements() == {"pack_voltage_v": 22.2, "current_a": -5}


@pytest.mark.parametrize(
    ("slots_mv", "pack_v", "cells"),
    [
        ([16400], 16.4, 0),
        ([65534, 4000], 69.534, 0),
        ([3899, 3901] * 7, 54.6, 14),
        ([3900] * 14, 54.6, 0),
        ([3900], 3.9, 1),
    ],
)
def test_slots_add_up_to_the_pack_but_are_not_always_cells(slots_mv, pack_v, cells):
    (reading,) = heard([FlightController().status(slots_mv, 1)])
    assert (reading.pack_voltage_v, len(reading.cell_voltages_v or ())) == (pack_v, cells)


def test_a_current_that_wraps_around_or_is_unknown():
    vehicle, amperes = FlightController(), [-20, 300, 340, 500, 300, -0.01]
    wrapped = [(own + 327.68) % 655.36 - 327.68 for own in amperes]
    readings = heard(vehicle.status([50000], own) for own in wrapped)
    assert [reading.current_a for reading in readings] == [20, -300, -340, -500, -300, None]


def test_sys_status_serves_only_where_nothing_else_does(cli):
    vehicle = FlightController()
    assert [r.current_a for r in heard([vehicle.sys_status(12.1, 3)] * 5)] == [-3, -3]
    assert len(heard([vehicle.sys_status(12.1, 3), vehicle.status([12100], 3)] * 5)) == 5
    (row,) = cli("decode", "--protocol", "mavlink", "--json", vehicle.sys_status(12, 3).hex()).rows
    assert row["pack_voltage_v"] == 12


def test_two_batteries_and_two_vehicles_are_kept_apart(caplog):
    first, second = FlightController(), FlightController(system=2)
    round_ = [first.status([16000], 1, battery=1), first.status([16000], 2)]
    round_.append(second.status([16000], 3))
    assert [reading.current_a for reading in heard(round_ * 2)] == [-2, -2]
    assert "system=1&battery=1" in caplog.text
    slots = {reading.slot: reading.current_a for reading in heard(round_, every_pack=True)}
    assert slots == {"1-1": -1, "1-0": -2, "2-0": -3}


def test_battery_info_is_read_although_pymavlink_lacks_it():
    """Its fields in the order of common.xml, which the wire sorts by size."""
    from pymavlink.generator.mavcrc import x25crc

    floats = (
        "discharge_minimum_voltage charging_minimum_voltage resting_minimum_voltage "
        "charging_maximum_voltage charging_maximum_current nominal_voltage "
        "discharge_maximum_current discharge_maximum_burst_current design_capacity "
        "full_charge_capacity"
    )
    small = "id battery_function type state_of_health cells_in_series"
    seed = x25crc(b"BATTERY_INFO ")
    for kind, names in (("float", floats), ("uint16_t", "cycle_count weight"), ("uint8_t", small)):
        seed.accumulate("".join(f"{kind} {name} " for name in names.split()).encode())
    for name, size in (("manufacture_date", 9), ("serial_number", 32), ("name", 50)):
        seed.accumulate(f"char {name} ".encode() + bytes([size]))
    payload = struct.pack("<10f2H5B9s32s50s", *[0] * 8, 5.2, 4.9, 37, 0, *[0] * 5, b"", b"B7", b"")
    payload = payload.rstrip(b"\0")
    body = bytes([len(payload), 0, 0, 0, 1, 1]) + (372).to_bytes(3, "little") + payload
    crc = x25crc(body + bytes([seed.crc & 0xFF ^ seed.crc >> 8])).crc
    frame = b"\xfd" + body + crc.to_bytes(2, "little")
    (reading,) = heard([frame, FlightController().status(CELLS_MV, 1)])
    assert (reading.pack_id, reading.cycles) == ("B7", 37)
    assert (reading.rated_ah, reading.full_ah) == (5.2, 4.9)


@pytest.mark.parametrize("sign", ["silence", "unplugged", "counter", "voltage", "cells"])
@pytest.mark.parametrize("new_id", [None, "B"])
def test_no_pack_inherits_the_serial_number_of_the_one_before(sign, new_id):
    vehicle = FlightController()
    messages = [vehicle.info("A"), *[vehicle.status([3750] * 4, 0.5, consumed=3000)] * 2]
    messages += {"silence": [40.0], "unplugged": [vehicle.status([], -0.01)]}.get(sign, [])
    cells_mv = {"voltage": [4190] * 4, "cells": [3000] * 5}.get(sign, [3750] * 4)
    messages += [vehicle.info(new_id)] if new_id else []
    messages += [vehicle.status(cells_mv, 0.5, consumed=0 if sign == "counter" else 3000)] * 2
    found = [(reading.pack_id, reading.after_gap) for reading in heard(messages)]
    assert found == [("A", False), ("A", False), (new_id, True), (new_id, False)]


def test_the_vehicles_counter_is_used_unless_it_is_stuck():
    """Readings of 18 A every two seconds show 10 mAh each. Bursts between them draw 3 more."""
    vehicle = FlightController()
    counting = heard((vehicle.status([15000], 18, consumed=13 * n) for n in range(4)), 2.0)
    assert [reading.counted_ah for reading in counting] == [None, -0.013, -0.013, -0.013]
    stuck = heard([vehicle.status([15000], 18, consumed=0)] * 4, 2.0)
    assert {reading.counted_ah for reading in stuck} == {None}


@given(
    statuses=st.lists(
        st.tuples(
            st.lists(st.integers(2500, 4400), min_size=1, max_size=14),
            st.integers(0, 32000),
            st.binary(max_size=40),
        ),
        min_size=1,
        max_size=4,
    ),
    cuts=st.lists(st.integers(0, 999), max_size=12),
)
def test_noise_and_chunks_cost_no_message(statuses, cuts):
    vehicle = FlightController()
    stream = b"".join(
        b"\xfd" + noise + vehicle.status(cells_mv, centiamperes / 100)
        for cells_mv, centiamperes, noise in statuses
    )
    found = [(r.pack_voltage_v, r.current_a) for r in heard(chunked(stream, cuts), 0.01)]
    assert found == [(sum(mv) / 1000, -centiamperes / 100) for mv, centiamperes, _ in statuses]


@given(kind=st.sampled_from([1, 147, 370, 372]), payload=st.binary(min_size=1, max_size=255))
def test_any_payload_under_a_good_checksum_is_survived(kind, payload):
    from pymavlink.dialects.v20 import common

    body = bytes([len(payload), 0, 0, 0, 1, 1]) + kind.to_bytes(3, "little") + payload
    extra = 26 if kind == 372 else common.mavlink_map[kind].crc_extra
    frame = b"\xfd" + body + common.x25crc(body + bytes([extra])).crc.to_bytes(2, "little")
    readings = heard([frame] * 5 + [FlightController().status(CELLS_MV, 7)], every_pack=True)
    assert readings[-1].pack_voltage_v == 16.4


def test_a_real_vehicles_stream(data):
    """A telemetry log is the stream itself, with eight bytes of time before each frame."""
    from pymavlink import mavutil

    path = data / "flights/ardusub_4s.tlog"
    log = mavutil.mavlink_connection(str(path))
    statuses = list(iter(lambda: log.recv_match(type="BATTERY_STATUS"), None))
    log.close()
    expected = [(own.voltages[0] / 1000, -own.current_battery / 100) for own in statuses]
    readings = heard([path.read_bytes()])
    assert expected and [(r.pack_voltage_v, r.current_a) for r in readings] == expected
    assert not any(reading.after_gap for reading in readings)


def test_no_flipped_bit_gives_a_reading():
    frame = FlightController().status(CELLS_MV, 1)
    flipped = (int.from_bytes(frame, "big") ^ 1 << bit for bit in range(8 * len(frame)))
    assert not heard(number.to_bytes(len(frame), "big") for number in flipped)
