"""What PX4, ArduPilot and Victron really send: the cases of `flights/quirks.json` and others."""

import json
import struct
from dataclasses import replace

import pytest

pytest.importorskip("pymavlink", reason="it is in the drone extra")

from firmware_bridge.protocols.sensor_topics import SensorTopics
from tests.edge_rul.files.flight_logs import MAY_DAY_S, flight, tlog, ulog
from tests.edge_rul.files.test_flights import drawn_ah, read, warnings
from tests.firmware_bridge.flight_controller import FlightController
from tests.firmware_bridge.test_mavlink import heard


@pytest.fixture(scope="module")
def cases(data):
    return {case["name"]: case for case in json.loads((data / "flights/quirks.json").read_text())}


def test_each_log_gives_its_packs(cases, tmp_path):
    def packs(name, **options):
        files = {path: bytes.fromhex(text) for path, text in cases[name]["files_hex"].items()}
        return read(tmp_path / name, files, **options), cases[name]["right"]

    for topic in ("status", "info"):
        found, right = packs(f"px4_monitor_input_number_as_serial_in_battery_{topic}")
        assert sorted(found) == right["packs"]
    found, right = packs("ardupilot_swap_while_monitor_unhealthy")
    assert [len(pack.data) for pack in found.values()] == right["samples"]
    found, right = packs("ardupilot_sum_monitor")
    assert [pack.data.current_a[0] for pack in found.values()] == [-18] * right["packs"]
    found, right = packs("px4_dronecan_pack_with_negative_discharge", current_sign="charge")
    assert drawn_ah(found["neg"]) == pytest.approx(right["drawn_ah"])


def test_each_frame_gives_its_reading(cases, cli):
    for name, case in cases.items():
        if "hex" in case:
            outcome = cli("decode", "--protocol", "mavlink", case["hex"], "--json")
            if case["right"] == {"readings": 0}:
                assert not outcome.out, name
            else:
                assert {key: outcome.rows[0].get(key) for key in case["right"]} == case["right"]


def test_dronecan_gives_all_of_a_long_packs_cells_or_none(cases, cli):
    frames = cases["dronecan_26_cells"]["frames"].split()
    for sent, cells in ((frames, 26), (frames[:12] + frames[13:], 0)):
        last = cli("decode", "--protocol", "dronecan", *sent, "--json").rows[-1]
        assert len(last.get("cell_voltages_v", ())) == cells


def test_victrons_error_flag_is_no_voltage(cases):
    case, sensors = cases["victron_error_flag_as_voltage"], SensorTopics({})
    for topic, payload in case["messages"].items():
        sensors.feed(topic, payload.encode())
    assert sensors.reading(0.0).measurements() == case["right"]


def test_cells_that_were_spread_over_the_slots_stay_so_as_the_pack_empties():
    vehicle = FlightController()
    slots_mv = ([mv + slot for slot in range(14)] for mv in range(4700, 4000, -50))
    readings = heard(vehicle.status(own, 15) for own in slots_mv)
    assert len(readings) == 14 and not any(own.cell_voltages_v for own in readings)


def test_a_pack_with_more_cells_than_slots_keeps_its_voltage_between_two_sys_statuses():
    vehicle, slots_mv = FlightController("v1"), list(range(3996, 4006))
    statuses = [vehicle.status([mv - sag for mv in slots_mv], a) for sag, a in ((0, 5), (200, 60))]
    readings = heard([vehicle.sys_status(48, 5), *statuses])
    assert [own.pack_voltage_v for own in readings] == pytest.approx([48, 45.6], abs=0.01)
    sagging = heard([vehicle.sys_status(43, 1), statuses[1]])  # ten cells, under a sudden load
    assert len(sagging[0].cell_voltages_v) == 10


@pytest.mark.parametrize("counted", [1.0, -1.0])
def test_a_reversed_current_that_the_voltage_shows_is_turned_round(tmp_path, counted):
    own = flight(counted=counted)
    (pack,) = read(tmp_path, {"a.ulg": ulog(replace(own, current_a=-own.current_a))}).values()
    assert drawn_ah(pack) == pytest.approx(0.8, abs=0.001) and "turned" in warnings(pack)


def test_a_telemetry_log_uses_the_vehicles_parameters_and_the_older_battery_info(cases, tmp_path):
    from pymavlink.dialects.v20 import ardupilotmega

    link, stamp = ardupilotmega.MAVLink(None, 1, 1), struct.pack(">Q", round(MAY_DAY_S * 1e6))
    option = link.param_value_encode(b"BATT_OPTIONS", 64, 6, 1, 0).pack(link)
    info = bytes.fromhex(cases["battery_info_under_its_2024_id"]["hex"])[:75]
    packs = read(tmp_path, {"a.tlog": stamp + option + stamp + info + tlog(flight())})
    assert warnings(packs["40112"]).startswith("battery 1's voltage is corrected for sag")
    assert "damaged" not in warnings(packs["40112"])
