"""The command line between real rclpy nodes. `device_tests/ros` runs it."""

import json
import math
import os
import shlex
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.parse import quote

import numpy as np
import pytest

from edge_rul import PackEstimator, PackOptions, load
from edge_rul.device.deploy import release_of
from edge_rul.files.folders import read_log
from firmware_bridge import open_source
from firmware_bridge.ros.node import RosNode, ros_module
from tests.firmware_bridge.ros_drivers import FAULTS, sound
from tests.support import COMMAND, in_thread, wait_for

if [name for _, name in socket.if_nameindex()] != ["lo"]:
    pytest.exit("ROS nodes run only where there is nothing but loopback. Use device_tests/ros.", 1)

BatteryState = ros_module("sensor_msgs.msg").BatteryState
DiagnosticArray = ros_module("diagnostic_msgs.msg").DiagnosticArray
TOPIC = "/robot/battery_state"
SOURCE = "--source", f"ros2://{TOPIC}"
PUBLISH = "--publish", "ros2:///battery_health"
DRIVER_FAULTS = "unset floats are 0", "wrong status", "MAVLink's unknown", "not present"
BATCH = 450  # two fit into the reader's queue
WAIT_S = 180


class Robot:
    """Its driver publishes with best effort, and its listener subscribes reliably, as Nav2 does."""

    def __init__(self):
        self.driver, self.listener = RosNode("driver", None), RosNode("listener", None)
        self.publisher = self.driver.node.create_publisher(
            BatteryState, TOPIC, RosNode.qos(100, is_reliable=False)
        )
        self.diagnostics, self.batteries = [], []
        subscribe, qos = self.listener.node.create_subscription, RosNode.qos(10, is_reliable=True)
        subscribe(DiagnosticArray, "/diagnostics", lambda m: self.diagnostics.extend(m.status), qos)
        subscribe(BatteryState, "/battery_health", lambda m: self.batteries.append(m), qos)

    def send(self, fields):
        message = BatteryState(**{k: v for k, v in fields.items() if k != "stamp_s"})
        seconds, fraction = divmod(fields["stamp_s"], 1)
        message.header.stamp.sec, message.header.stamp.nanosec = int(seconds), int(fraction * 1e9)
        self.publisher.publish(message)
        time.sleep(0.001)

    def play(self, rows):
        """Hours in seconds. Best effort drops what a busy reader has no room for, so each batch
        has a temperature of its own, and the next waits until that has come back."""
        for start in range(0, len(rows), BATCH):
            mark_c = 25 + start // BATCH / 32
            for number, row in enumerate(rows[start : start + BATCH], start):
                fields = sound(*row[:3], temperature_c=mark_c)
                for fault in DRIVER_FAULTS:
                    fields.update(FAULTS[fault](fields, number))
                self.send({**fields, "cell_voltage": row[3:]})
            wait_for(lambda c=mark_c: self.batteries[-1].temperature == c, WAIT_S)

    def idle_until(self, condition, *batteries):
        """A pack on a small load, with no stamps."""

        def step():
            for changes in batteries or [{}]:
                self.send({**sound(0.0, 16.0, -0.5), **changes})
            time.sleep(0.05)
            return condition()

        return wait_for(step, WAIT_S)

    def latest(self, key):
        statuses = self.diagnostics[-1:]
        return next((pair.value for s in statuses for pair in s.values if pair.key == key), None)


@pytest.fixture
def robot():
    robot = Robot()
    executor = ros_module("rclpy.executors").SingleThreadedExecutor(context=robot.listener.context)
    executor.add_node(robot.listener.node)
    with in_thread(executor.spin, executor.shutdown):
        yield robot
    robot.driver.close()
    robot.listener.close()


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def started(*arguments):
    return running([*COMMAND, *map(str, arguments)])


def checks_of(process):
    process.terminate()
    return {
        row["name"]: row
        for row in map(json.loads, process.communicate(timeout=WAIT_S)[0].splitlines())
    }


def test_a_real_log_from_a_faulty_driver_comes_back_as_diagnostics(robot, data, tmp_path):
    log = read_log(data / "logs/lfp_4s/full_cycle.csv.gz", None, None)[1]
    direct = PackEstimator(load("starter"), PackOptions(100, chemistry="lfp"))
    direct.feed(log[np.array([not FAULTS["MAVLink's unknown"]({}, n) for n in range(len(log))])])
    expected = direct.finish()
    rows = np.column_stack([log.time_s + 1.7e9, log.voltage_v, log.current_a, log.cell_voltages_v])
    next_charge = rows[:BATCH].copy()  # which ends the cycle
    next_charge[:, 0] += log.time_s[-1] + 1
    pack = "--rated-ah", 100, "--chemistry", "lfp", "--stale-after-s", 600
    with started("run", "starter", *pack, *SOURCE, *PUBLISH, "--state", tmp_path) as monitor:
        wait_for(lambda: robot.batteries and robot.publisher.get_subscription_count(), WAIT_S)
        assert math.isnan(robot.batteries[0].capacity) and robot.latest("status") != "ok"
        robot.play([*rows.tolist(), *next_charge.tolist()])
        capacity_ah = float(wait_for(lambda: robot.latest("capacity_ah"), WAIT_S))
        assert capacity_ah == pytest.approx(expected.capacity_ah, rel=0.01)
        battery = wait_for(lambda: [own for own in robot.batteries if own.capacity > 0])[-1]
        assert (battery.capacity, battery.design_capacity) == pytest.approx(
            (capacity_ah, 100), 0.01
        )
        assert any(len(own.cell_voltage) == 4 and 12 < own.voltage < 15 for own in robot.batteries)
        assert robot.driver.node.count_publishers(TOPIC) == 1
        monitor.terminate()
        assert monitor.wait(WAIT_S) == 0


def test_bench_follows_one_battery_of_two(robot):
    batteries = {"location": "id0", "voltage": 50.0}, {"location": "id1", "serial_number": "B7"}
    with started("bench", "--source", f"ros2://{TOPIC}?location=id1", *PUBLISH, "--json") as bench:
        robot.idle_until(lambda: any(own.voltage == 16 for own in robot.batteries), *batteries)
        checks = checks_of(bench)
    assert bench.returncode == 0 and checks["readings"]["result"] == "pass"
    assert checks["one pack"]["detail"].endswith("B7")


def test_a_silent_topic_names_the_one_that_was_meant(robot):
    source = open_source("ros2:///battery")
    wait_for(lambda: TOPIC in source.silence_remedy(), WAIT_S)
    source.close()


def test_swapped_packs_each_get_a_state(robot, tmp_path):
    run = "run", "starter", "--rated-ah", 5, "--shelf", *SOURCE, *PUBLISH, "--state", tmp_path
    with started(*run) as monitor:
        for serial in ("A1", "B2"):
            robot.idle_until(lambda s=serial: robot.latest("cell") == s, {"serial_number": serial})
        assert robot.diagnostics[-1].hardware_id == "B2"
        monitor.terminate()
        assert monitor.wait(WAIT_S) == 0
    assert {"A1", "B2"} <= {path.name for path in tmp_path.iterdir()}


def test_a_flashed_service_finds_ros_and_goes_stale_with_its_driver(robot, tmp_path):
    environment = dict(os.environ)
    (setup := tmp_path / "set up.bash").write_text(
        f"export AMENT_PREFIX_PATH={shlex.quote(environment.pop('AMENT_PREFIX_PATH'))}"
    )
    settings = {"source": f"ros2://{TOPIC}?setup={quote(str(setup))}", "publish": [PUBLISH[1]]}
    release = release_of("starter", {**settings, "rated_ah": 5, "stale_after_s": 2})
    for name, content in release.files.items():
        (path := tmp_path / "releases/new" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    command = [sys.executable, *release.service_arguments]
    with running(command, cwd=tmp_path / "releases/new", env=environment):
        robot.idle_until(lambda: any(own.voltage == 16 for own in robot.batteries))
        robot.diagnostics.clear()
        wait_for(lambda: any(own.level == bytes([3]) for own in robot.diagnostics), WAIT_S)


def test_doctor_finds_ros():
    from edge_rul.device.doctor import ros_checks

    assert [check.result for check in ros_checks()] == ["pass"]
