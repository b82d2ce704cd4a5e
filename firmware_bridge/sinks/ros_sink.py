"""Estimates on ROS 2: as diagnostics, and as a `BatteryState` with the measured capacity."""

import json
import logging
import math
import time
from collections.abc import Mapping
from typing import Any

from firmware_bridge.errors import BridgeError
from firmware_bridge.health_message import worst_problem
from firmware_bridge.message import EstimateMessage, Status
from firmware_bridge.reading import Reading
from firmware_bridge.ros.battery_state import OWN_FRAME_ID
from firmware_bridge.ros.node import RosNode, ros_module, take_domain, topic_name
from firmware_bridge.sinks.base import Sink
from firmware_bridge.sources.base import Source
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

DIAGNOSTICS_TOPIC = "/diagnostics"
OK, WARN, ERROR, STALE = range(4)  # diagnostic_msgs/DiagnosticStatus
# BatteryState's codes of health. A worn pack is not DEAD, on which a robot might shut down.
_HEALTH_UNKNOWN, _HEALTH_GOOD = 0, 1
_HEALTH_OF_EVENT = {"overheating": 2, "cell_failure": 5}
_DEPTH = 10
_FRESH_S = 10.0  # an older reading is not passed on under a new stamp


def diagnosis(details: Mapping[str, Any]) -> tuple[int, str]:
    """The level and the sentence for an estimate. A pack to retire stays an error when stale."""
    status, action = details["status"], details.get("action")
    problem = worst_problem(details)
    if action == "retire" or status == Status.END_OF_LIFE:
        level = ERROR
    elif status == Status.STALE:
        level = STALE
    elif action == "test" or problem or status == Status.OUT_OF_DISTRIBUTION:
        level = WARN
    else:
        level = OK
    reasons = (
        problem and problem["message"],
        *details.get("action_reasons", ()),
        details.get("reason"),
    )
    head = f"{action} ({status})" if action else str(status)
    return level, ": ".join([head, *list(filter(None, reasons))[:1]])


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else float(value)


class RosSink(Sink):
    """Publishes reliably, which both kinds of subscriber hear. DDS sends from its own threads.

    The URL's topic gets the `BatteryState`, unless it is named `diagnostics`.
    """

    def __init__(self, url: Url, source: Source | None) -> None:
        own, domain = topic_name(url, url.path), take_domain(url)
        if domain is None:
            domain = getattr(source, "domain", None)
        if own.endswith(DIAGNOSTICS_TOPIC):
            battery_topic, diagnostics_topic = None, own
        else:
            battery_topic = own
            diagnostics_topic = topic_name(url, url.take("diagnostics") or DIAGNOSTICS_TOPIC)
        url.refuse_leftovers()
        if (read := getattr(source, "topic", None)) in (own, diagnostics_topic):
            raise BridgeError(
                f"{url.text}: {read} is the topic that edge-rul reads, and the robot relies on its "
                "driver there. Publish on another, such as ros2:///battery_health."
            )
        if battery_topic == diagnostics_topic:
            raise BridgeError(f"{url.text}: one topic carries one type. Give two topics.")
        self._source, self._has_failed = source, False
        self._types = ros_module("diagnostic_msgs.msg")
        self._battery_type = ros_module("sensor_msgs.msg").BatteryState
        self._ros = RosNode("sink", domain)
        create, qos = self._ros.node.create_publisher, self._ros.qos(_DEPTH, is_reliable=True)
        self._diagnostics = create(self._types.DiagnosticArray, diagnostics_topic, qos)
        self._battery = battery_topic and create(self._battery_type, battery_topic, qos)

    def _diagnostic_array(self, details: Mapping[str, Any]) -> Any:
        level, sentence = diagnosis(details)
        values = [
            self._types.KeyValue(key=key, value=own if isinstance(own, str) else json.dumps(own))
            for key, own in details.items()
            if own is not None
        ]
        status = self._types.DiagnosticStatus(
            level=bytes([level]),
            name="edge_rul: battery health",
            message=sentence,
            hardware_id=str(details.get("cell", "")),
            values=values,
        )
        return self._types.DiagnosticArray(status=[status])

    def _fresh_reading(self) -> Reading | None:
        """None with several batteries too, as the estimate may be another one's."""
        latest = list(self._source.latest.values()) if self._source else []
        if len(latest) == 1 and time.monotonic() - latest[0][1] < _FRESH_S:
            return latest[0][0]
        return None

    def _battery_state(self, details: Mapping[str, Any]) -> Any:
        reading = self._fresh_reading() or Reading()
        capacity_ah, soh = details.get("capacity_ah"), details.get("soh")
        problem = worst_problem(details)
        is_good = details["status"] == Status.OK and diagnosis(details)[0] == OK
        usual_health = _HEALTH_GOOD if is_good else _HEALTH_UNKNOWN
        return self._battery_type(
            voltage=_or_nan(reading.pack_voltage_v),
            current=_or_nan(reading.current_a),
            temperature=_or_nan(reading.temperature_c),
            charge=math.nan,
            capacity=_or_nan(capacity_ah),
            design_capacity=_or_nan(capacity_ah / soh if capacity_ah and soh else None),
            percentage=_or_nan(reading.soc),
            power_supply_health=_HEALTH_OF_EVENT.get(problem and problem["kind"], usual_health),
            present=details["status"] != Status.STALE,
            cell_voltage=list(map(float, reading.cell_voltages_v or ())),
            serial_number=reading.pack_id or "",
        )

    def publish(self, message: EstimateMessage, details: Mapping[str, Any]) -> None:
        details = {**details, "status": message.status.value}
        outgoing = [(self._diagnostics, self._diagnostic_array(details))]
        if self._battery:
            outgoing.append((self._battery, self._battery_state(details)))
        try:
            for publisher, own in outgoing:
                own.header.stamp = self._ros.node.get_clock().now().to_msg()
                own.header.frame_id = OWN_FRAME_ID
                publisher.publish(own)
        except RuntimeError as error:
            if not self._has_failed:
                _log.warning("Cannot publish on ROS 2 (%s). Trying with each estimate.", error)
            self._has_failed = True

    def close(self) -> None:
        self._ros.close()
