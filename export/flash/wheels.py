"""Wheels for a device: our own, and for one with no internet all that it needs."""

import base64
import hashlib
import io
import subprocess
import sys
import zipfile
from collections.abc import Iterable, Sequence
from email.parser import BytesParser
from importlib import metadata, util
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename

from export.errors import ExportError


class Platform(NamedTuple):
    machine: str
    python: str
    glibc: str


def repack_wheel(distribution: str, packages: Sequence[str]) -> tuple[str, bytes]:
    """The running code as a wheel, so that the device gets exactly it, checkout or not."""
    installed = metadata.distribution(distribution)
    stem = f"{distribution.replace('-', '_')}-{installed.version}"
    files = {}
    for package in packages:
        spec = util.find_spec(package)
        root = Path(spec.origin if spec and spec.origin else package).parent
        for path in sorted(root.rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                files[path.relative_to(root.parent).as_posix()] = path.read_bytes()
    info = f"{stem}.dist-info"
    files[f"{info}/METADATA"] = (
        installed.read_text("METADATA") or installed.read_text("PKG-INFO") or ""
    ).encode()
    files[f"{info}/entry_points.txt"] = (installed.read_text("entry_points.txt") or "").encode()
    files[f"{info}/WHEEL"] = b"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    digests = {
        n: base64.urlsafe_b64encode(hashlib.sha256(d).digest()).rstrip(b"=")
        for n, d in files.items()
    }
    record = [
        f"{name},sha256={digests[name].decode()},{len(data)}\n" for name, data in files.items()
    ]
    files[f"{info}/RECORD"] = "".join([*record, f"{info}/RECORD,,\n"]).encode()
    wheel = io.BytesIO()
    with zipfile.ZipFile(wheel, "w") as archive:
        for (
            name,
            data,
        ) in files.items():  # a bare ZipInfo has a fixed date, so equal code hashes equal
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return f"{stem}-py3-none-any.whl", wheel.getvalue()


def _needed(requirements: Iterable[str], platform: Platform) -> set[str]:
    environment = {
        "extra": "",
        "python_version": platform.python,
        "python_full_version": f"{platform.python}.0",
        "platform_machine": platform.machine,
        "platform_system": "Linux",
        "sys_platform": "linux",
        "os_name": "posix",
    }
    parsed = map(Requirement, requirements)
    return {
        f"{r.name}{r.specifier}" for r in parsed if not r.marker or r.marker.evaluate(environment)
    }


def _wheel_requirements(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as wheel:
        name = min((n for n in wheel.namelist() if n.endswith(".dist-info/METADATA")), key=len)
        return BytesParser().parsebytes(wheel.read(name)).get_all("Requires-Dist") or []


def build_wheelhouse(
    distribution: str, extras: Sequence[str], platform: Platform, folder: Path
) -> None:
    """Downloads every wheel that the distribution needs on that platform, and pip itself."""
    newest = int(platform.glibc.split(".")[1])
    tags = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, newest + 1))]
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:"]
    command += ["--dest", str(folder), "--python-version", platform.python]
    command += [f"--platform={tag}_{platform.machine}" for tag in tags]
    wanted = missing = _needed([*(metadata.requires(distribution) or ()), *extras, "pip"], platform)
    # pip judges markers by this host, so what only the device needs takes another round.
    while missing:
        done = subprocess.run(
            [*command, *sorted(wanted)], capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise ExportError(
                f"pip cannot collect wheels for {platform.machine}, Python {platform.python}: "
                f"{done.stderr.strip()[-400:]} Check this host's network."
            )
        wheels = list(folder.glob("*.whl"))
        present = {parse_wheel_filename(path.name)[0] for path in wheels}
        needs = _needed((r for path in wheels for r in _wheel_requirements(path)), platform)
        missing = {
            r for r in needs - wanted if canonicalize_name(Requirement(r).name) not in present
        }
        wanted = wanted | missing
