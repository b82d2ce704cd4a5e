"""`flash`: the monitor, a bundle and its settings as a service on a device."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from edge_rul.device import in_ros
from edge_rul.errors import EdgeRulError
from edge_rul.files.ocv_table import read_half_cell, read_ocv
from edge_rul.models.loading import locate
from export import read_bundle
from export.bundle import BUNDLE_FORMAT
from export.flash import Device, Release, flash_release
from firmware_bridge.url import Url

_PACKAGES = ("edge_rul", "export", "calibrate", "firmware_bridge")
_NEEDS = (
    ("mqtt", "paho-mqtt>=2.1"),
    ("+ble", "bleak>=0.22"),
    ("mavlink", "pymavlink>=2.4.41"),
    ("dronecan", "dronecan>=1.0.27"),
    # rclpy imports these two from the system, which the service's environment hides.
    ("ros2", "PyYAML>=6"),
    ("ros2", "typing-extensions>=4.5"),
)
_FILE_OPTIONS = ("dbc", "map", "ca", "cert", "key", "password_file")


def _ship_files(text: str, files: dict[str, bytes]) -> str:
    """Adds the host's files that a URL names to the release, and points the URL at them."""
    url = Url.parse(text)
    for option in _FILE_OPTIONS:
        if (path := Path(url.options.get(option, ""))).is_file():
            url.options[option] = f"files/{len(files)}-{path.name}"
            files[url.options[option]] = path.read_bytes()
    query = "&".join(f"{key}={quote(value)}" for key, value in url.options.items())
    return text.partition("?")[0] + (f"?{query}" if query else "")


def _launcher(urls: list[str]) -> tuple[str, ...]:
    """What goes before Python's arguments, so that `ros2://` finds the robot's own ROS."""
    if not (ros := [url for url in map(Url.parse, urls) if url.scheme == "ros2"]):
        return ()
    setups = {url.options["setup"] for url in ros if "setup" in url.options}
    if len(setups) > 1:
        raise EdgeRulError(f"One service has one ?setup=. Choose {' or '.join(sorted(setups))}.")
    return "-m", in_ros.__name__, next(iter(setups), in_ros.ANY_SETUP)


def release_of(bundle: str | os.PathLike[str], settings: Mapping[str, Any]) -> Release:
    """The monitor with that bundle and those settings of `run`, for any device."""
    if not BUNDLE_FORMAT.holds(path := locate(bundle)):
        raise EdgeRulError(f"{path} is a model. Make a bundle of it with `export`.")
    read_bundle(path)
    if "source" not in settings:
        raise EdgeRulError("Say what the device reads, as in --source jbd:///dev/ttyUSB0.")
    names = (BUNDLE_FORMAT.index_name, *BUNDLE_FORMAT.file_names)
    files = {f"bundle/{name}": (path / name).read_bytes() for name in names}
    shipped = {key: value for key, value in settings.items() if key != "state"}
    if curve := settings.get("ocv"):
        read_ocv(curve)
        files[shipped_curve := f"files/{Path(curve).name}"] = Path(curve).read_bytes()
        shipped["ocv"] = shipped_curve
    for side in ("anode", "cathode"):
        if curve := settings.get(side):
            read_half_cell(curve, side)
            shipped[side] = f"files/{side}-{Path(curve).name}"
            files[shipped[side]] = Path(curve).read_bytes()
    shipped["source"] = _ship_files(settings["source"], files)
    shipped["publish"] = [_ship_files(url, files) for url in settings.get("publish", ())]
    lines = (
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n"
        for key, value in {"version": 1, **shipped}.items()
    )
    files["run.toml"] = "".join(lines).encode()
    schemes = [url.partition("://")[0] for url in (shipped["source"], *shipped["publish"])]
    schemes.append(Url.parse(shipped["source"]).options.get("protocol", ""))
    edge_rul = *_launcher([settings["source"], *settings.get("publish", ())]), "-m", "edge_rul"
    return Release(
        "edge-rul",
        _PACKAGES,
        files,
        (*edge_rul, "run", "bundle", "--config", "run.toml", "--state", "../../state"),
        (
            *edge_rul,
            "doctor",
            "bundle",
            "--self-test",
            "--runtime",
            settings.get("runtime", "auto"),
        ),
        [need for word, need in _NEEDS if any(word in scheme for scheme in schemes)],
    )


def flash(
    bundle: str | os.PathLike[str],
    device: Device,
    settings: Mapping[str, Any],
    *,
    offline: bool = False,
    dry_run: bool = False,
) -> dict[str, Any]:
    """Installs beside the running version, tests, and only then switches. The state is kept.

    Args:
        settings: Those of `run`, as in its TOML file. `source` is needed.
        offline: Packages come from this host anyway. With this, the device's pip is no fallback.

    Returns:
        What the probe found, and the release's name.
    """
    release = release_of(bundle, settings)
    return flash_release(release, device, offline=offline, dry_run=dry_run)
