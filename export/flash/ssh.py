"""Running `on_device.py` through the system's SSH, with the user's config and known hosts."""

import json
import shlex
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, cast

from export.errors import ExportError

_SSH_FAILED = 255


class DeviceError(ExportError):
    """The device could not be reached, or a step failed on it."""


class UnreachableError(DeviceError):
    """The connection failed or was cut, which says nothing of the release."""


@dataclass(frozen=True)
class Device:
    """Where to install.

    Attributes:
        target: `user@host`, or a name from the SSH config.
        prefix: The folder on the device. By default `~/edge-rul`, or `/opt/edge-rul` for root.
        ssh_options: Each is passed to ssh as `-o OPTION`.
        is_unattended: One of many. ssh asks for no password, and the device's progress is not
            shown on our stderr.
    """

    target: str
    prefix: str | None = None
    python: str = "python3"
    ssh_options: Sequence[str] = ()
    is_unattended: bool = False

    def __post_init__(self) -> None:
        if not self.target or self.target.startswith("-") or " " in self.target:
            raise ExportError(f"{self.target!r} is no SSH target. Write it as user@host.")
        if not (self.prefix or "").isprintable():
            raise ExportError("The prefix has a control character. Choose a plain folder name.")

    @contextmanager
    def running(
        self, script: Path, request: dict[str, Any], payload: IO[bytes] | None = None
    ) -> Iterator[IO[bytes]]:
        """Runs a script on the device's Python, and yields its stdout. `payload` is its stdin.

        Raise EOFError within, if the output ends too soon: it becomes a DeviceError that says why.
        """
        options = [*self.ssh_options, "ServerAliveInterval=15", "ConnectTimeout=20"]
        if self.is_unattended:
            options.append("BatchMode=yes")
        command = ["ssh", "-T", *(f"-o{option}" for option in options), "--", self.target]
        words = script.read_text("utf-8"), json.dumps({"prefix": self.prefix, **request})
        command.append(shlex.join([self.python, "-c", *words]))
        with TemporaryFile() as log:
            try:
                process = subprocess.Popen(
                    command,
                    stdin=payload or subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=log if self.is_unattended else None,
                )
            except FileNotFoundError as error:
                raise DeviceError("There is no ssh command. Install the OpenSSH client.") from error
            with process:
                try:
                    yield cast(IO[bytes], process.stdout)
                except EOFError as error:
                    process.communicate()
                    log.seek(0)
                    said = log.read().decode(errors="replace").strip().rpartition("\n")[2]
                    raise self._failure(process.returncode, said) from error

    def _failure(self, exit_code: int, said: str) -> DeviceError:
        detail = f" ({said.rstrip('.')})" if said else ""
        if exit_code == _SSH_FAILED:
            return UnreachableError(
                f"{self.target}: the connection failed or was cut{detail}. "
                f"Check that `ssh {self.target}` works. It is safe to run this again."
            )
        return DeviceError(
            f"{self.target}: {self.python} did not run there{detail}. "
            "Name the device's Python with --python. It is safe to run this again."
        )

    def ask(
        self, script: Path, request: dict[str, Any], payload: IO[bytes] | None = None
    ) -> dict[str, Any]:
        """The script's answer, which is the last line of its stdout."""
        with self.running(script, request, payload) as output:
            try:
                answer = dict(json.loads(output.read().splitlines()[-1]))
            except (IndexError, ValueError, TypeError) as error:
                raise EOFError from error
        if "error" in answer:
            raise DeviceError(f"{self.target}: {answer['error']}")
        return answer

    def call(
        self, action: str, payload: IO[bytes] | None = None, **arguments: Any
    ) -> dict[str, Any]:
        """Runs one action of `on_device.py`."""
        script = Path(__file__).with_name("on_device.py")
        return self.ask(script, {"action": action, **arguments}, payload)


def rollback(device: Device, *, dry_run: bool = False) -> dict[str, Any]:
    """Goes back to the release before the current one, keeping the state."""
    return device.call("probe" if dry_run else "rollback")
