"""Stands in for systemctl where no systemd runs: starts the unit's command and awaits READY=1."""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

HOME = Path(os.environ["STAND_IN_HOME"])


def setting(name):
    lines = Path((HOME / "enabled").read_text()).read_text().splitlines()
    value = next(line for line in lines if line.startswith(f"{name}=")).partition("=")[2]
    return [word.replace("%%", "%") for word in shlex.split(value)]


def stop():
    with suppress(OSError):
        pid = json.loads((HOME / "service").read_text())["pid"]
        os.kill(pid, signal.SIGTERM)
        while Path(f"/proc/{pid}/cmdline").read_bytes():
            time.sleep(0.05)


def start():
    channel, address = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), f"stand-in-{os.getpid()}"
    channel.bind(f"\0{address}")
    channel.settimeout(0.1)
    environment = {
        **os.environ,
        "NOTIFY_SOCKET": f"@{address}",
        **dict(w.split("=", 1) for w in setting("Environment")),
    }
    command = [word.replace("$$", "$") for word in setting("ExecStart")]
    with (HOME / "log").open("w") as log:
        process = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, start_new_session=True
        )
    (HOME / "service").write_text(json.dumps({"pid": process.pid}))
    while process.poll() is None:
        with suppress(TimeoutError):
            if channel.recv(99) == b"READY=1":
                return
    sys.exit((HOME / "log").read_text())


def running():
    with suppress(OSError):
        pid = json.loads((HOME / "service").read_text())["pid"]
        return pid if Path(f"/proc/{pid}/cmdline").read_bytes() else 0
    return 0


if "is-active" in sys.argv:
    sys.exit(0 if running() else 3)
if "show" in sys.argv:
    print(running())
if "enable" in sys.argv:
    (HOME / "enabled").write_text(sys.argv[-1])
if {"restart", "disable", "stop"} & set(sys.argv):
    stop()
if "restart" in sys.argv:
    start()
