"""The devices of a fleet, and work on several of them at once."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from edge_rul.errors import EdgeRulError
from edge_rul.monitor.shelf_folder import safe_name
from export.flash.ssh import Device, DeviceError, UnreachableError

_log = logging.getLogger(__name__)

MAX_HOSTS = 10_000
PARALLEL = 8
DEVICE_SCRIPT = Path(__file__).with_name("on_device.py")

Result = Literal[
    "installed",
    "collected",
    "unchanged",
    "planned",
    "rolled back",
    "held back",
    "unreachable",
    "failed",
]


@dataclass(frozen=True)
class Host:
    """One device of a fleet.

    Attributes:
        name: Its name in results, and its folder in a collection.
        settings: Those of `run` that differ from the fleet's.
        state: Its state folder, if `flash` did not install it.
    """

    name: str
    device: Device
    settings: Mapping[str, Any] = field(default_factory=dict)
    state: str | None = None

    @property
    def folder_name(self) -> str:
        parts = self.name.split(".")
        is_plain = all(part and safe_name(part) == part for part in parts)
        return self.name if is_plain else safe_name(self.name)


@dataclass(frozen=True)
class HostResult:
    """What became of one device.

    Attributes:
        release: The release that it runs now, if that is known.
        packs, received_bytes: What a collection holds of it, and what it had to fetch.
    """

    host: str
    result: Result
    detail: str = ""
    release: str | None = None
    packs: int | None = None
    received_bytes: int | None = None


def unattended(hosts: Sequence[Host]) -> list[Host]:
    """The hosts, checked, and set to ask for no password: several at once cannot."""
    if not 0 < len(hosts) <= MAX_HOSTS:
        raise EdgeRulError(f"{len(hosts)} hosts were given. A fleet has 1 to {MAX_HOSTS}.")
    name, count = Counter(host.name for host in hosts).most_common(1)[0]
    if count > 1:
        raise EdgeRulError(f"{count} hosts are named {name!r}. Give each a name of its own.")
    return [replace(host, device=replace(host.device, is_unattended=True)) for host in hosts]


def on_each(
    hosts: Sequence[Host], work: Callable[[Host], HostResult], parallel: int
) -> list[HostResult]:
    """In the hosts' order. A device that fails gives a result that says so, and stops no other."""

    def attempt(host: Host) -> HostResult:
        try:
            return work(host)
        except DeviceError as error:
            detail = str(error).removeprefix(f"{host.device.target}: ")
            if isinstance(error, UnreachableError):
                _log.warning("%s is unreachable.", host.name)
                return HostResult(host.name, "unreachable", detail)
            _log.warning("%s failed.", host.name)
            return HostResult(host.name, "failed", detail)

    if parallel < 1:
        raise EdgeRulError(f"parallel is {parallel}. Give 1 or more.")
    with ThreadPoolExecutor(parallel) as pool:
        return list(pool.map(attempt, hosts))
