"""`doctor`: whether this machine can run the monitor, and what to do if not."""

import os
import platform
from dataclasses import replace
from datetime import datetime, timezone
from importlib import metadata
from importlib.util import find_spec
from itertools import islice

from edge_rul.device.port_checks import link_checks, output
from edge_rul.errors import EdgeRulError
from edge_rul.features.decomposition import IncrementalVmd
from edge_rul.forecast.pack_estimator import PackEstimator
from edge_rul.health.records import PackOptions
from edge_rul.models.loading import STARTER, load, locate
from edge_rul.models.predict import life_estimator
from edge_rul.simulate.pack import SimulatedPack
from export import ExportError, read_bundle
from export.onnx_runtime import trial_failure
from firmware_bridge import BridgeError
from firmware_bridge.checks import Check
from firmware_bridge.ros.node import MODULES as ROS_MODULES
from firmware_bridge.ros.node import ros_module, setup_scripts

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
    if unset or (output("timedatectl", "show", "-P", "NTPSynchronized") or "").strip() == "no":
        remedy = (
            "Run `sudo timedatectl set-ntp true`, or fit the RTC's battery. Only days left and "
            "TLS depend on it."
        )
        return Check("clock", "warn", f"{now:%Y-%m-%d %H:%M} UTC, not synchronised", remedy)
    return Check("clock", "pass", f"{now:%Y-%m-%d %H:%M} UTC")


def ros_checks() -> list[Check]:
    """Only on a machine with ROS 2. It starts no node, so nothing on the network hears of it."""
    if not (setup_scripts() or os.environ.get("AMENT_PREFIX_PATH") or find_spec("rclpy")):
        return []
    try:
        for name in ROS_MODULES:
            ros_module(name)
    except BridgeError as error:
        return [Check("ROS 2", "warn", "it is installed, but ros2:// cannot use it", str(error))]
    distribution = os.environ.get("ROS_DISTRO", "of unknown name")
    domain = os.environ.get("ROS_DOMAIN_ID") or 0
    return [Check("ROS 2", "pass", f"rclpy loads; distribution {distribution}, domain {domain}")]


def self_test(bundle: str | os.PathLike[str], runtime: str) -> Check:
    """Checks the test vectors and follows a simulated pack, which fills the compile caches."""
    name, pack = f"self-test ({runtime})", SimulatedPack()
    try:
        forecaster = life_estimator(load(bundle, runtime))
    except (EdgeRulError, ExportError) as error:
        return Check(name, "fail", str(error))
    runtime_name = getattr(getattr(forecaster.run, "__self__", None), "name", "torch")
    vmd = IncrementalVmd(window=8)
    estimator = PackEstimator(forecaster, PackOptions(pack.rated_ah), "self-test")
    for samples in islice(pack.cycles(), _SELF_TEST_CYCLES):
        vmd.update(len(samples))
        estimator.feed(samples)
    estimate = estimator.estimate
    off = abs((estimate.capacity_ah or 0) / pack.capacities_ah()[estimate.cycle - 1].min() - 1)
    detail = f"{runtime_name} reproduced the test vectors; a simulated capacity is {off:.1%} off"
    return Check.of(name, bool(off < 0.05), detail, "Install edge-rul again.")


def doctor(bundle: str | os.PathLike[str] = STARTER, runtime: str = "auto") -> list[Check]:
    checks = [_versions(), _clock(), *link_checks(), *ros_checks(), self_test(bundle, runtime)]
    if failure := trial_failure(read_bundle(locate(STARTER)).graph):
        remedy = "The numpy runtime stands in. A power mode with all cores online brings it back."
        checks.append(Check("ONNX Runtime", "warn", f"it crashes here: {failure}", remedy))
    if find_spec("tensorrt") is None:
        remedy = "Optional. On a Jetson: sudo apt install python3-libnvinfer"
        checks.append(Check("TensorRT", "skip", "not installed, so the CPU runs the model", remedy))
    elif runtime != "tensorrt":
        found = self_test(bundle, "tensorrt")  # `auto` does without it
        checks.append(replace(found, result="warn") if found.result == "fail" else found)
    return checks
