"""Running `on_device.py` through the system's SSH, with the user's config and known hosts."""

import json
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from export.errors import ExportError

_SSH_FAILED = 255


class DeviceError(ExportError):
    """The device could not be reached, or a step failed on it."""


@dataclass(frozen=True)
class Device:
    """Where to install.

    Attributes:
        target: `user@host`, or a name from the SSH config.
        prefix: The folder on the device. By default `~/edge-rul`, or `/opt/edge-rul` for root.
        ssh_options: Each is passed to ssh as `-o OPTION`.
    """

    target: str
    prefix: str | None = None
    python: str = "python3"
    ssh_options: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not self.target or self.target.startswith("-") or " " in self.target:
            raise ExportError(f"{self.target!r} is no SSH target. Write it as user@host.")
        if not (self.prefix or "").isprintable():
            raise ExportError("The prefix has a control character. Choose a plain folder name.")

    def call(
        self, action: str, payload: IO[bytes] | None = None, **arguments: Any
    ) -> dict[str, Any]:
        """The device's progress goes to our stderr; its answer is the last line of its stdout."""
        script = Path(__file__).with_name("on_device.py").read_text("utf-8")
        request = json.dumps({"action": action, "prefix": self.prefix, **arguments})
        options = [*self.ssh_options, "ServerAliveInterval=15", "ConnectTimeout=20"]
        command = ["ssh", "-T", *(f"-o{option}" for option in options), "--", self.target]
        command.append(shlex.join([self.python, "-c", script, request]))
        try:
            done = subprocess.run(
                command, stdin=payload or subprocess.DEVNULL, stdout=subprocess.PIPE, check=False
            )
        except FileNotFoundError as error:
            raise DeviceError("There is no ssh command. Install the OpenSSH client.") from error
        try:
            answer: dict[str, Any] = json.loads(done.stdout.splitlines()[-1])
        except (IndexError, ValueError) as error:
            cause = f"the connection failed or was cut. Check that `ssh {self.target}` works"
            if done.returncode != _SSH_FAILED:
                cause = f"{self.python} did not run there. Name the device's Python with --python"
            raise DeviceError(f"{self.target}: {cause}. It is safe to run this again.") from error
        if "error" in answer:
            raise DeviceError(f"{self.target}: {answer['error']}")
        return answer


def rollback(device: Device, *, dry_run: bool = False) -> dict[str, Any]:
    """Goes back to the release before the current one, keeping the state."""
    return device.call("probe" if dry_run else "rollback")
