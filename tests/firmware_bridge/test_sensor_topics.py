import json
from itertools import permutations

from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.protocols.sensor_topics import SensorTopics
from firmware_bridge.sensor_names import field_of

PACK = {"total_voltage": 13.2, "current": -4.5}


def heard(values):
    sensors = SensorTopics({})
    for name, value in {**PACK, **dict(values)}.items():
        assert sensors.feed(f"bms/sensor/bms_{name}/state", str(value).encode())
    return sensors.reading(0.0)


def test_remaining_capacity_in_ah_is_never_the_soc():
    jbd = {"capacity_remaining": 173.6, "nominal_capacity": 280, "state_of_charge": 62}
    for order in permutations(jbd.items()):
        found = heard(order)
        assert (found.soc, found.remaining_ah, found.full_ah) == (0.62, 173.6, 280)
    assert heard({"capacity_remaining": 31, "state_of_charge": 62}).soc == 0.62
    assert heard({"capacity_remaining": 31.25}).soc is None


def test_the_older_jks_remaining_capacity_is_its_soc():
    found = heard({"capacity_remaining": 62})
    assert (found.soc, found.remaining_ah) == (0.62, None)


def test_nested_json_and_named_topics():
    sensors = SensorTopics({"N/shunt/I": "current_a"})
    sensors.feed("N/pack", b'{"Dc": {"Voltage": 53.1, "Current": 9}, "Soc": {"value": 40}}')
    sensors.feed("N/shunt/I", b'{"value": -2.5}')
    found = sensors.reading(0.0)
    assert (found.pack_voltage_v, found.current_a, found.soc) == (53.1, -2.5, 0.4)


def test_our_own_estimate_and_a_thermometer_do_not_keep_a_dead_board_alive():
    sensors = SensorTopics({})
    assert not sensors.feed("shed/life", b'{"rul_cycles": 900, "age_cycles": 12}')
    assert not sensors.feed("shed/temperature", b"12.5")
    assert sensors.values == {"temperature_c": 12.5}


def test_two_voltages_give_no_reading(caplog):
    sensors = SensorTopics({})
    sensors.feed("home", json.dumps({"a_voltage": 13, "b_voltage": 26, "current": 1}).encode())
    assert sensors.reading(0.0) is None and "voltage=TOPIC" in caplog.text


@given(
    name=st.text(max_size=30) | st.integers(0, 6000).map(lambda digits: "cell_" + "9" * digits),
    payload=st.binary(max_size=40) | st.integers(0, 3000).map(lambda depth: b'{"a":' * depth),
)
def test_another_message_changes_nothing(name, payload):
    sensors = SensorTopics({"v": "pack_voltage_v", "i": "current_a"})
    for topic, content in (("v", b"13.2"), ("i", b"-4.5"), (f"bms/{name}", payload)):
        sensors.feed(topic, content)
    found = sensors.reading(0.0)
    assert (found.pack_voltage_v, found.current_a) == (13.2, -4.5)


def test_sensor_names():
    names = {
        "jk-bms/sensor/jk-bms_total_voltage": "pack_voltage_v",
        "sensor.solar_shed_bms_current": "current_a",
        "sensor.bms_cell_voltage_12": "cell_12_v",
        "sensor.bms_temperature_sensor_1": "temperature_c",
        **dict.fromkeys(
            ["bms_max_cell_voltage", "bms_balancing_current", "pv_voltage", "bms_power"]
        ),
    }
    assert {name: field_of(name) for name in names} == names
