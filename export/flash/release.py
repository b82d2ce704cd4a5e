"""Packing a release for a probed device, and sending it."""

import io
import logging
import tarfile
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile, mkdtemp
from typing import Any, NamedTuple

from export.errors import ExportError
from export.flash.ssh import Device, DeviceError
from export.flash.unit import render_unit
from export.flash.wheels import Platform, build_wheelhouse, repack_wheel
from export.folder import sha256

_log = logging.getLogger(__name__)

_NEEDED_MB = 900
_PYTHONS = ("3.10", "3.11", "3.12")


@dataclass(frozen=True)
class Release:
    """An installed distribution, files to put beside it, and the arguments of its Python.

    Both commands run in the release's folder, where `../../state` outlives every release.
    """

    distribution: str
    packages: Sequence[str]
    files: Mapping[str, bytes]
    service_arguments: Sequence[str]
    self_test_arguments: Sequence[str]
    requirements: Sequence[str] = ()  # beyond the distribution's own


def _check(device: Device, found: dict[str, Any]) -> None:
    problem = None
    if found["python"] not in _PYTHONS:
        problem = (
            f"its Python is {found['python']}. Name one of {', '.join(_PYTHONS)} with --python"
        )
    elif not found["systemd"]:
        problem = (
            "it has no systemctl. Install edge-rul with pip, and start `edge-rul run` yourself"
        )
    elif found["free_mb"] < _NEEDED_MB:
        problem = f"only {found['free_mb']} MB are free. Free {_NEEDED_MB} MB, or give --prefix"
    if problem:
        raise DeviceError(f"{device.target}: {problem}.")


def cuda_bindings(cuda: str) -> str:
    """Bindings carry a CUDA runtime of their own, so they should be no newer than the driver."""
    major, minor = map(int, cuda.split("."))
    # The bindings became a package of their own at 12.8.
    package = "cuda-python" if (major, minor) < (12, 8) else "cuda-bindings"
    return f"{package}>={major},<{major}.{minor + 1}"


class Plan(NamedTuple):
    """A release as it is packed for one device. `found` is what the probe found there."""

    name: str
    found: dict[str, Any]
    files: dict[str, bytes]
    wheel: str
    extras: tuple[str, ...]


class Installer:
    """Installs on any number of devices, also from threads, and collects each package once.

    Use it as a context manager. With `offline`, a device's own pip is no fallback.
    """

    def __init__(self, offline: bool = False) -> None:
        self._offline = offline
        self._folder = TemporaryDirectory()
        self._lock = threading.Lock()
        self._own_wheel = cache(repack_wheel)
        self._wheelhouses: dict[tuple[Platform, tuple[str, ...]], list[Path]] = {}

    def __enter__(self) -> "Installer":
        return self

    def __exit__(self, *exception: object) -> None:
        self._folder.cleanup()

    def plan(self, release: Release, device: Device) -> Plan:
        """Probes the device, and changes nothing. Equal contents give equal names."""
        found = device.call("probe")
        _check(device, found)
        with self._lock:
            wheel_name, wheel = self._own_wheel(release.distribution, tuple(release.packages))
        # On a Jetson TensorRT is a system package. Only its CUDA bindings may come from pip.
        extras = list(release.requirements)
        if found["tensorrt"] and found["cuda"]:
            extras.append(cuda_bindings(found["cuda"]))
        files = {**release.files, f"wheels/{wheel_name}": wheel}
        files["edge-rul.service"] = render_unit(
            found["prefix"], release.service_arguments, found["service_user"], found["groups"]
        ).encode()
        content = [
            found["python"],
            *extras,
            *(f"{path} {sha256(data)}" for path, data in sorted(files.items())),
        ]
        name = f"{wheel_name.split('-')[1]}-{sha256(' '.join(content).encode())[:10]}"
        return Plan(name, found, files, f"wheels/{wheel_name}", tuple(extras))

    def _wheels(self, release: Release, plan: Plan) -> list[Path]:
        """All that the device needs. Empty if this host cannot get them, and the device may."""
        platform = Platform(plan.found["machine"], plan.found["python"], plan.found["glibc"])
        with self._lock:
            if (key := (platform, plan.extras)) not in self._wheelhouses:
                _log.info("Collecting packages for %s, Python %s.", *platform[:2])
                folder = Path(mkdtemp(dir=self._folder.name))
                try:
                    build_wheelhouse(release.distribution, plan.extras, platform, folder)
                    self._wheelhouses[key] = list(folder.iterdir())
                except ExportError as error:
                    if self._offline:
                        raise
                    _log.warning("%s Trying the device's own pip.", error)
                    self._wheelhouses[key] = []
            return self._wheelhouses[key]

    def install(self, release: Release, device: Device, plan: Plan) -> dict[str, Any]:
        """Raises DeviceError if a step fails; the version that ran before then still runs."""
        wheels = [] if plan.name in plan.found["releases"] else self._wheels(release, plan)
        with TemporaryFile() as payload:
            with tarfile.open(fileobj=payload, mode="w") as archive:
                for path, data in plan.files.items():
                    entry = tarfile.TarInfo(path)
                    entry.size = len(data)
                    archive.addfile(entry, io.BytesIO(data))
                for wheel in wheels:
                    archive.add(wheel, f"wheels/{wheel.name}")
            size = payload.tell()
            payload.seek(0)
            return device.call(
                "install",
                payload,
                name=plan.name,
                size=size,
                requirements=[plan.wheel, *plan.extras],
                offline=bool(wheels),
                service=release.service_arguments,
                self_test=release.self_test_arguments,
            )


def flash_release(
    release: Release, device: Device, *, offline: bool, dry_run: bool
) -> dict[str, Any]:
    """Raises DeviceError if a step fails; the version that ran before then still runs."""
    with Installer(offline) as installer:
        plan = installer.plan(release, device)
        installed = {} if dry_run else installer.install(release, device, plan)
    return {**plan.found, **installed, "release": plan.name}
