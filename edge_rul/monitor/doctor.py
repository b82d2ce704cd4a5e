"""`doctor`: whether this machine can run the monitor, and what to do if not."""

import grp
import json
import os
import platform
import shutil
import subprocess
from collections.abc import Iterator
from datetime import datetime, timezone
from importlib import metadata
from importlib.util import find_spec
from itertools import islice
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.features.decomposition import IncrementalVmd
from edge_rul.forecast.ledger import Ledger
from edge_rul.health.extractor import FeatureExtractor
from edge_rul.health.records import PackOptions
from edge_rul.models.loading import STARTER, load
from edge_rul.models.predict import life_estimator
from edge_rul.simulate.pack import SimulatedPack
from export import ExportError
from firmware_bridge.checks import Check

_PACKAGES = (
    "edge-rul",
    "numpy",
    "scipy",
    "numba",
    "onnxruntime",
    "pyserial",
    "python-can",
    "cantools",
)
_RELEASE_YEAR = 2026
_SELF_TEST_CYCLES = 12


def _output(*command: str) -> str | None:
    if shutil.which(command[0]) is None:
        return None
    try:
        return subprocess.run(
            command, capture_output=True, text=True, timeout=10, check=True
        ).stdout
    except subprocess.SubprocessError:
        return None


def _versions() -> Check:
    found = {
        d.metadata["Name"].lower(): d.version
        for d in reversed(list(metadata.distributions()))
        if d.metadata["Name"]
    }
    detail = ", ".join(f"{name} {found.get(name, 'missing')}" for name in _PACKAGES)
    return Check.of(
        "versions",
        all(name in found for name in _PACKAGES),
        f"Python {platform.python_version()}, {detail}",
        "Install edge-rul again.",
    )


def _clock() -> Check:
    now = datetime.now(timezone.utc)
    unset = now.year < _RELEASE_YEAR
    if unset or (_output("timedatectl", "show", "-P", "NTPSynchronized") or "").strip() == "no":
        remedy = (
            "Run `sudo timedatectl set-ntp true`, or fit the RTC's battery. Only days left and "
            "TLS depend on it."
        )
        return Check("clock", "warn", f"{now:%Y-%m-%d %H:%M} UTC, not synchronised", remedy)
    return Check("clock", "pass", f"{now:%Y-%m-%d %H:%M} UTC")


def port_check(device: str) -> Check:
    group_id = os.stat(device).st_gid
    group = next((g.gr_name for g in grp.getgrall() if g.gr_gid == group_id), str(group_id))
    if os.access(device, os.R_OK | os.W_OK):
        return Check(device, "pass", "readable and writable")
    return Check(
        device, "warn", "permission denied", f"Run `sudo usermod -aG {group} $USER`, then reboot."
    )


def can_check(link: dict[str, Any]) -> Check:
    """Judges one entry of `ip -details -json link`."""
    name, data = link["ifname"], link.get("linkinfo", {}).get("info_data", {})
    bitrate, state = data.get("bittiming", {}).get("bitrate"), data.get("state", "ERROR-ACTIVE")
    bring_up = f"sudo ip link set {name} up type can bitrate {bitrate or 500000} restart-ms 100"
    if "UP" not in link["flags"]:
        return Check(
            name,
            "warn",
            "down",
            f"Run `{bring_up}`. A Jetson's own controller also needs a transceiver and its "
            "pins enabled.",
        )
    detail = f"up at {bitrate} bit/s, {state}" if bitrate else "up"
    if state != "ERROR-ACTIVE":
        return Check(
            name, "fail", detail, "Check the bit rate against the pack's, and 120 Ω at both ends."
        )
    if bitrate and not data.get("restart_ms"):
        return Check(
            name,
            "warn",
            f"{detail}; it would stay off after bus-off",
            f"Take it down, then run `{bring_up}`.",
        )
    return Check(name, "pass", detail)


def _links() -> Iterator[Check]:
    from serial.tools.list_ports import comports

    ports = [port_check(port.device) for port in comports()]
    yield from ports or [
        Check("serial ports", "skip", "none found", "Plug in the adapter; see `dmesg`.")
    ]
    links = json.loads(_output("ip", "-details", "-json", "link") or "[]")
    buses = [can_check(link) for link in links if link.get("link_type") == "can"]
    yield from buses or [Check("CAN", "skip", "no interface", "On a Jetson: sudo modprobe mttcan")]


def self_test(bundle: str | os.PathLike[str], runtime: str) -> Check:
    """Checks the test vectors and follows a simulated pack, which fills the compile caches."""
    name, pack = f"self-test ({runtime})", SimulatedPack()
    try:
        forecaster = life_estimator(load(bundle, runtime))
    except (EdgeRulError, ExportError) as error:
        return Check(name, "fail", str(error))
    vmd = IncrementalVmd(window=8)
    extractor = FeatureExtractor()
    ledger = Ledger("self-test", forecaster, PackOptions(pack.rated_ah))
    for samples in islice(pack.cycles(), _SELF_TEST_CYCLES):
        vmd.update(len(samples))
        for record in extractor.feed(samples):
            ledger.add(record)
    estimate = ledger.estimate()
    miss = abs((estimate.capacity_ah or 0) / pack.capacities_ah()[estimate.cycle - 1].min() - 1)
    detail = f"test vectors reproduced; a simulated pack's capacity found within {miss:.1%}"
    return Check.of(name, bool(miss < 0.05), detail, "Install edge-rul again.")


def doctor(bundle: str | os.PathLike[str] = STARTER, runtime: str = "auto") -> list[Check]:
    checks = [_versions(), _clock(), *_links(), self_test(bundle, runtime)]
    if find_spec("tensorrt") is None:
        remedy = "Optional. On a Jetson: sudo apt install python3-libnvinfer"
        checks.append(Check("TensorRT", "skip", "not installed, so the CPU runs the model", remedy))
    elif runtime != "tensorrt":
        checks.append(self_test(bundle, "tensorrt"))
    return checks
