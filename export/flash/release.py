"""Packing a release for a probed device, and sending it."""

import io
import logging
import tarfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import Any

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
    # `cuda.bindings` began in cuda-python 12.6.1, and became a package of its own at 12.8.
    return (
        "cuda-python>=12.6.1,<12.7"
        if (major, minor) < (12, 8)
        else f"cuda-bindings>={major},<{major}.{minor + 1}"
    )


def _wheels(
    release: Release, extras: Sequence[str], found: dict[str, Any], required: bool
) -> dict[str, bytes]:
    """All that the device needs. Empty if this host cannot get them, and the device may."""
    _log.info("Collecting packages for %s, Python %s.", found["machine"], found["python"])
    platform = Platform(found["machine"], found["python"], found["glibc"])
    with TemporaryDirectory() as folder:
        try:
            build_wheelhouse(release.distribution, extras, platform, Path(folder))
        except ExportError as error:
            if required:
                raise
            _log.warning("%s Trying the device's own pip.", error)
            return {}
        return {f"wheels/{path.name}": path.read_bytes() for path in Path(folder).iterdir()}


def flash_release(
    release: Release, device: Device, *, offline: bool, dry_run: bool
) -> dict[str, Any]:
    """Raises DeviceError if a step fails; the version that ran before then still runs."""
    found = device.call("probe")
    _check(device, found)
    wheel_name, wheel = repack_wheel(release.distribution, release.packages)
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
    if dry_run:
        return {**found, "release": name}
    wheels = {} if name in found["releases"] else _wheels(release, extras, found, offline)
    files.update(wheels)
    with TemporaryFile() as payload:
        with tarfile.open(fileobj=payload, mode="w") as archive:
            for path, data in files.items():
                entry = tarfile.TarInfo(path)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
        size = payload.tell()
        payload.seek(0)
        requirements = [f"wheels/{wheel_name}", *extras]
        plan = {
            "name": name,
            "size": size,
            "requirements": requirements,
            "offline": bool(wheels),
            "service": release.service_arguments,
        }
        return {
            **found,
            **device.call("install", payload, self_test=release.self_test_arguments, **plan),
            "release": name,
        }
