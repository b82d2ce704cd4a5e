"""What needs no node. `device_tests/ros` runs real ones, in a network namespace of their own."""

import math
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge import BridgeError, open_sink, open_source
from firmware_bridge.ros.battery_state import BatteryStates
from firmware_bridge.ros.stamps import MessageClock
from firmware_bridge.sinks.ros_sink import ERROR, OK, STALE, WARN, diagnosis
from tests.firmware_bridge.ros_drivers import message

NOW_S = 1.8e9


@pytest.fixture(autouse=True)
def no_ros(monkeypatch):
    for name in ("rclpy", "sensor_msgs.msg", "diagnostic_msgs.msg"):
        monkeypatch.setitem(sys.modules, name, None)


def readings(*changes):
    states = BatteryStates()
    return [
        states.reading(message(NOW_S + n, 16.0, -2.0, **own), NOW_S + n)
        for n, own in enumerate(changes)
    ]


@pytest.mark.parametrize(
    ("field", "name", "sent", "expected"),
    [
        ("percentage", "soc", [0, 0.5, 0, -0.01, math.inf], [None, 0.5, 0, None, None]),
        ("percentage", "soc", [50, 1, 255], [0.5, 0.01, None]),
        ("temperature", "temperature_c", [0, 0.5, 0, math.nan], [None, 0.5, 0, None]),
        ("voltage", "pack_voltage_v", [np.float32(65.535), 0, 65.5], [None, None, 65.5]),
        ("design_capacity", "rated_ah", [0, -1, 5], [None, None, 5]),
        ("serial_number", "pack_id", ["", "0", "A7"], [None, None, "A7"]),
        (
            "cell_voltage",
            "cell_voltages_v",
            [[0] * 4, [math.nan] * 4, [16, 65.535], [4] * 4 + [0, 65.535], [4, 4, 4, 0, 0]],
            [None, None, None, (4,) * 4, (4, 4, 4, math.nan)],
        ),
    ],
)
def test_marks_for_unknown_are_not_read_as_values(field, name, sent, expected):
    assert [getattr(r, name) for r in readings(*({field: v} for v in sent))] == expected


def test_a_hundredth_of_an_ampere_is_unknown_only_while_the_load_is_still_on():
    rows = {}, {"current": 0.01}, {}, {"current": -0.01, "voltage": 16.2}, {"current": 0.01}
    assert [own.current_a for own in readings(*rows)] == [-2, None, -2, -0.01, 0.01]


@pytest.mark.parametrize(
    ("stamps_s", "expected_s"),
    [
        ([0, 0, 0, 0], [0, 1, 2, 3]),
        ([NOW_S + s for s in (0, 60, 120, 180)], [0, 60, 120, 180]),  # a fast replay
        ([50, 52, 54, 56], [0, 2, 4, 6]),  # since the driver's boot
        ([50, 50, 50, 53], [0, 1, 2, 3]),
        ([50, 51, 1, 2], [0, 1, 2, 3]),  # it booted again
        ([50, 51, NOW_S, NOW_S + 1], [0, 1, 2, 3]),  # its clock was set
        ([NOW_S, 2e9, NOW_S + 2, NOW_S + 3], [0, 1, 2, 3]),
    ],
)
def test_time_goes_by_the_stamps_where_they_are_sound(stamps_s, expected_s):
    clock = MessageClock()
    times_s = [clock.time_s(own, NOW_S + n)[0] - NOW_S for n, own in enumerate(stamps_s)]
    assert times_s == expected_s


@given(st.lists(st.tuples(st.floats(-1e9, 4e9), st.floats(0, 4e9))))
def test_time_never_runs_backwards(pairs):
    clock = MessageClock()
    times_s = [clock.time_s(*pair)[0] for pair in pairs]
    assert times_s == sorted(times_s)


@pytest.mark.parametrize(
    ("status", "action", "level"),
    [
        ("ok", "keep logging", OK),
        ("warming_up", "keep logging", OK),
        ("ok", "test", WARN),
        ("out_of_distribution", "keep logging", WARN),
        ("stale", "test", STALE),
        ("stale", "retire", ERROR),
        ("end_of_life", "retire", ERROR),
    ],
)
def test_the_level_of_the_diagnosis(status, action, level):
    details = {"status": status, "action": action, "action_reasons": ["Why."]}
    assert diagnosis(details) == (level, f"{action} ({status}): Why.")


@pytest.mark.parametrize(
    "url", ["ros2:///battery", "ros2://battery/", "ros2:///health?diagnostics=battery"]
)
def test_it_never_publishes_on_the_topic_that_it_reads(url):
    with pytest.raises(BridgeError, match="topic that edge-rul reads"):
        open_sink(url, SimpleNamespace(topic="/battery"))


@pytest.mark.parametrize("opener", [open_source, open_sink])
@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("ros2:///battery", "source /opt/ros/.*setup.bash"),
        ("ros2:///my battery", "no ROS topic"),
        ("ros2:///~/battery", "no ROS topic"),
        ("ros2:///battery?domain=500", "0 to 232"),
        ("ros2:///battery?qos=1", "unknown option"),
    ],
)
def test_a_wrong_url_or_a_missing_ros_is_named(opener, url, words):
    with pytest.raises(BridgeError, match=words):
        opener(url)


def test_doctor_says_that_ros_is_there_but_does_not_load(monkeypatch):
    from edge_rul.device.doctor import ros_checks

    monkeypatch.setenv("AMENT_PREFIX_PATH", "/opt/ros/humble")
    (check,) = ros_checks()
    assert check.result == "warn" and "setup.bash" in check.remedy


def test_a_flashed_service_sources_the_robots_setup(tmp_path):
    from edge_rul.device.deploy import release_of

    (setup := tmp_path / "it's.bash").write_text('export ROS_DOMAIN_ID="7$*"; echo Welcome')
    release = release_of("starter", {"source": f"ros2:///battery?setup={setup}"})
    assert "PyYAML>=6" in release.requirements
    launcher = release.service_arguments[:3]
    assert launcher == release.self_test_arguments[:3]
    command = sys.executable, *launcher, "-c", "import os; print(os.environ['ROS_DOMAIN_ID'])"
    assert subprocess.check_output(command) == b"7\n"
    setup.unlink()
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode == 1 and f"cannot read {setup}" in refused.stderr
