"""`python -m edge_rul.device.in_ros SETUP ARGUMENTS...` runs Python in the robot's ROS environment.

A service has no login shell that would source it, and the library path cannot be set from within.
The process keeps its id, which systemd watches.
"""

import os
import sys
from pathlib import Path

from firmware_bridge.ros.node import setup_scripts

ANY_SETUP = "auto"
# Fast DDS's shared memory carries nothing between two users, and the service may be its own user.
_SHELL = """
setup=$0 command=("$@"); set --
source "$setup" >&2
export FASTDDS_BUILTIN_TRANSPORTS=${FASTDDS_BUILTIN_TRANSPORTS:-UDPv4}
exec "${command[@]}"
"""


def main(setup: str, *arguments: str) -> None:
    scripts = setup_scripts() if setup == ANY_SETUP else [Path(setup)]
    if len(scripts) != 1 or not os.access(scripts[0], os.R_OK):
        found = ", ".join(map(str, scripts))
        cause = f"cannot read {found}" if found else "there is none under /opt/ros"
        if len(scripts) > 1:
            cause = f"there are several: {found}"
        sys.exit(
            f"error: ros2:// needs this device's ROS 2, and {cause}. Name the script that sets it "
            "up, as in ros2:///battery_state?setup=/opt/ros/humble/setup.bash."
        )
    os.execvp("bash", ["bash", "-c", _SHELL, str(scripts[0]), sys.executable, *arguments])


if __name__ == "__main__":
    main(*sys.argv[1:])
