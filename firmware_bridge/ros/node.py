"""A ROS 2 node in a context of its own, so that a program that embeds us keeps its own."""

import importlib
import os
import re
import sys
from pathlib import Path
from typing import Any

from firmware_bridge.errors import BridgeError
from firmware_bridge.url import Url

MODULES = ("rclpy", "sensor_msgs.msg", "diagnostic_msgs.msg")
_TOPIC = re.compile(r"(/[A-Za-z_][A-Za-z0-9_]*)+")
_LONGEST_TOPIC = 240
_LARGEST_DOMAIN = 232


def setup_scripts(root: Path = Path("/opt/ros")) -> list[Path]:
    """Of each ROS 2 that is installed. ROS 1 has no `ros2` command."""
    return sorted(path.parents[1] / "setup.bash" for path in root.glob("*/bin/ros2"))


def ros_module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:
        script = next(reversed(setup_scripts()), "/opt/ros/DISTRO/setup.bash")
        cause = str(error).partition("\n")[0]
        raise BridgeError(
            f"ROS 2's {name} does not load: {cause}. Run `source {script}` first. edge-rul must be "
            'installed with its "ros" extra, on the Python that ROS was built for; this is '
            f"{sys.version_info.major}.{sys.version_info.minor}."
        ) from error


def topic_name(url: Url, text: str) -> str:
    """Always absolute, so that two spellings of one topic compare equal."""
    topic = "/" + text.strip("/")
    if not _TOPIC.fullmatch(topic) or len(topic) > _LONGEST_TOPIC:
        raise BridgeError(
            f"{url.text}: {text!r} is no ROS topic. Use letters, digits, _ and /, "
            "as in ros2:///battery_state."
        )
    return topic


def take_domain(url: Url) -> int | None:
    """None leaves it to ROS_DOMAIN_ID."""
    url.take("setup")  # it is for `flash`, and one URL should serve every command
    if "domain" not in url.options:
        return None
    return int(url.take_number("domain", 0, 0, _LARGEST_DOMAIN))


class RosNode:
    """It offers no services, writes no log file, and leaves signals to its program."""

    def __init__(self, role: str, domain: int | None) -> None:
        rclpy = ros_module("rclpy")
        self.context = rclpy.Context()
        try:
            rclpy.init(
                args=["--ros-args", "--disable-external-lib-logs"],
                context=self.context,
                domain_id=domain,
                signal_handler_options=ros_module("rclpy.signals").SignalHandlerOptions.NO,
            )
            self.node = rclpy.create_node(
                f"edge_rul_{role}_{os.getpid()}",
                context=self.context,
                enable_rosout=False,
                start_parameter_services=False,
            )
        except RuntimeError as error:
            self.context.try_shutdown()
            raise BridgeError(
                f"ROS 2 cannot start a node: {error}. Check that `ros2 topic list` works here."
            ) from error

    @staticmethod
    def qos(depth: int, *, is_reliable: bool) -> Any:
        qos = ros_module("rclpy.qos")
        policy = qos.ReliabilityPolicy
        return qos.QoSProfile(
            depth=depth, reliability=policy.RELIABLE if is_reliable else policy.BEST_EFFORT
        )

    def close(self) -> None:
        if self.context.ok():
            self.node.destroy_node()
            self.context.try_shutdown()
