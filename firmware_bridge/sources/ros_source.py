"""A robot's battery, from the `BatteryState` topic that its driver publishes."""

import logging
import queue
import threading
from collections import defaultdict
from contextlib import suppress
from typing import Any

from firmware_bridge.clock import LinkClock
from firmware_bridge.reading import Reading
from firmware_bridge.ros.battery_state import MESSAGE_TYPE, OWN_FRAME_ID, BatteryStates, location_of
from firmware_bridge.ros.node import RosNode, ros_module, take_domain, topic_name
from firmware_bridge.sources.base import Source
from firmware_bridge.url import Url

_log = logging.getLogger(__name__)

MAX_BATTERIES = 16  # on one topic
_DDS_DEPTH = 1000
_QUEUED_MESSAGES = 20_000  # over three minutes at 100 Hz
_BLOCK_MESSAGES = 1024
_WAIT_S = 0.1
_SILENCE_S = 15.0  # before a topic that never spoke is reported


class RosSource(Source):
    """Subscribes with best effort, as a reliable subscriber hears no best-effort driver.

    A thread of its own takes the messages, so that their times of receipt are right while the
    monitor computes.
    """

    is_on_vehicle = True

    def __init__(self, url: Url, invert_current: bool) -> None:
        self.topic, self.domain = topic_name(url, url.path), take_domain(url)
        self._location = url.take("location")
        url.refuse_leftovers()
        super().__init__(url.text, invert_current)
        self._is_chosen = self._location is not None
        self._batteries: defaultdict[str | None, BatteryStates] = defaultdict(BatteryStates)
        self._left_out: set[str | None] = set()
        self._messages: queue.Queue[tuple[Any, float]] = queue.Queue(_QUEUED_MESSAGES)
        self._clock, self._is_stopped = LinkClock(), False
        self._report_at_s: float | None = self._clock.now_s() + _SILENCE_S
        message_type = ros_module("sensor_msgs.msg").BatteryState
        self._ros = RosNode("source", self.domain)
        qos = self._ros.qos(_DDS_DEPTH, is_reliable=False)
        self._ros.node.create_subscription(message_type, self.topic, self._on_message, qos)
        self._executor = ros_module("rclpy.executors").SingleThreadedExecutor(
            context=self._ros.context
        )
        self._executor.add_node(self._ros.node)
        self._thread = threading.Thread(target=self._spin, daemon=True, name=self.topic)
        self._thread.start()

    def _spin(self) -> None:
        while not self._is_stopped and self._ros.context.ok():
            try:
                self._executor.spin_once(timeout_sec=_WAIT_S)
            except (RuntimeError, UnicodeError):  # a message that rclpy cannot convert
                self.stats.bad_frames += 1

    def _on_message(self, message: Any) -> None:
        with suppress(queue.Full):  # the stamps then show the gap
            self._messages.put_nowait((message, self._clock.now_s()))

    def _follows(self, location: str | None) -> bool:
        """The chosen battery, or all for a reader that keeps them apart, or else the first."""
        if self._is_chosen:
            is_followed = location == self._location
        else:
            room = MAX_BATTERIES if self.every_pack else 1
            is_followed = location in self._batteries or len(self._batteries) < room
        if not (is_followed or location in self._left_out) and len(self._left_out) < MAX_BATTERIES:
            self._left_out.add(location)
            _log.log(
                logging.INFO if self._is_chosen else logging.WARNING,
                "%s: left out the battery at location %r. Choose one with ?location=, or follow "
                "all with `run --shelf`.",
                self.name,
                location or "",
            )
        return is_followed

    def _collect(self) -> list[Reading]:
        readings: list[Reading] = []
        with suppress(queue.Empty):
            for count in range(_BLOCK_MESSAGES):
                message, received_s = self._messages.get(timeout=0 if count else _WAIT_S)
                location = location_of(message)
                if message.header.frame_id != OWN_FRAME_ID and self._follows(location):
                    readings.append(self._batteries[location].reading(message, received_s))
                    if self.every_pack:  # numbered in the order in which they were first heard
                        readings[-1].slot = str(list(self._batteries).index(location) + 1)
        if self._report_at_s and self._clock.now_s() > self._report_at_s:
            self._report_at_s = None
            if not self.stats.readings:
                _log.warning("%s: no reading yet. %s", self.name, self.silence_remedy())
        return readings

    def silence_remedy(self) -> str:
        if self._batteries:
            return "Its messages lack a voltage or a current, and capacity needs both."
        if self._left_out:
            heard = ", ".join(sorted(repr(location or "") for location in self._left_out))
            return f"Its batteries are at the locations {heard}. Correct ?location=."
        node = self._ros.node
        types = {info.topic_type for info in node.get_publishers_info_by_topic(self.topic)}
        if types - {MESSAGE_TYPE}:
            return f"{self.topic} carries {', '.join(sorted(types))}. Give a BatteryState topic."
        if types:
            return (
                f"A node offers {self.topic}, but nothing arrives. Check that driver. If it runs "
                "as another user, set FASTDDS_BUILTIN_TRANSPORTS=UDPv4."
            )
        others = [
            topic
            for topic, own in node.get_topic_names_and_types()
            if MESSAGE_TYPE in own and topic != self.topic
        ]
        if others:
            return f"No node publishes {self.topic}. BatteryState is on {', '.join(others[:10])}."
        return (
            f"No node publishes {self.topic}. Start the driver, and check that ROS_DOMAIN_ID and "
            "RMW_IMPLEMENTATION are the robot's."
        )

    def close(self) -> None:
        self._is_stopped = True
        self._thread.join()
        self._executor.shutdown()
        self._ros.close()
