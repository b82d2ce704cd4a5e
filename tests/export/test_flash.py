"""`flash` through a real sshd on localhost. systemd and user accounts are stood in for."""

import subprocess
import sys
import sysconfig
from collections import Counter

import pytest

from edge_rul import flash
from export import ExportError
from export.flash import on_device
from export.flash.unit import render_unit
from firmware_bridge.protocols.jbd import JbdCodec
from firmware_bridge.virtual import PtyBms
from tests.export.devices import cutting_proxy, ssh_device
from tests.support import program, serving, steady_readings

AWKWARD = 'my pack\'s "$HOME" 100%'


@pytest.fixture
def device(tmp_path, monkeypatch):
    def no_network(*_):
        raise ExportError("This host has no network.")

    # So the device's own pip serves. `make test-device` flashes with wheels from the host.
    monkeypatch.setattr("export.flash.release.build_wheelhouse", no_network)
    with ssh_device(tmp_path / "device", AWKWARD) as device:
        yield device


def test_install_upgrade_failures_and_rollback(cli, device, trained):
    with serving(PtyBms(JbdCodec(), 20, print), steady_readings()) as bms:
        settings = ["--source", f"jbd://{bms.port}", "--rated-ah", 20, "--cell", AWKWARD, "--json"]

        def flash(bundle, *more, through=device.port):
            return cli("flash", bundle, *device.arguments(through), *settings, *more)

        (plan,) = flash("starter", "--dry-run").rows
        assert not device.prefix.exists() and plan["python"] == sysconfig.get_python_version()
        assert "no earlier release" in cli("flash", "--rollback", *device.arguments()).err

        (first,) = flash("starter").rows
        assert device.running()[1] == first["current"] == plan["release"]
        assert list((device.prefix / "cache").rglob("*.nbi"))
        verify(device.prefix / "edge-rul.service")
        state = (device.prefix / "state/state.sqlite").stat().st_ino
        assert flash("starter").rows[0]["previous"] is None

        service = device.running()
        cut = flash(trained / "bundle", through=cutting_proxy(device.port, 150_000))
        assert cut.code == 1 and "was cut" in cut.err and device.running() == service
        failed = flash(trained / "bundle", "--runtime", "tensorrt")
        assert failed.code == 1 and "self-test failed" in failed.err and device.running() == service
        mistyped = flash("starter", "--source", "jdb:///dev/ttyUSB0")
        assert mistyped.code == 1 and "jdb" in mistyped.err and device.running()[1] == service[1]

        (second,) = flash(trained / "bundle").rows
        assert device.running()[1] == second["current"] != first["current"] == second["previous"]
        # The same code with another model is not compiled again: each file is a copy.
        compiled = Counter(
            (p.name, p.stat().st_mtime) for p in device.prefix.rglob("cache/*/*.nbc")
        )
        assert min(compiled.values()) > 1
        assert cli("flash", "--rollback", *device.arguments()).code == 0
        assert device.running()[1] == first["current"]
    assert len(list((device.prefix / "releases").iterdir())) == 2
    assert (device.prefix / "state/state.sqlite").stat().st_ino == state


def test_of_the_systems_packages_only_tensorrt_is_visible(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "system"], check=True)
    (system_packages,) = tmp_path.glob("system/lib/*/site-packages")
    for name, text in {"coverage": "raise AttributeError", "tensorrt": "VERSION = 10"}.items():
        (system_packages / name).mkdir()
        (system_packages / name / "__init__.py").write_text(text)
    create = "import runpy, pathlib; runpy.run_path({!r})['create_environment'](pathlib.Path.cwd())"
    command = [tmp_path / "system/bin/python", "-c", create.format(on_device.__file__)]
    subprocess.run(command, cwd=tmp_path, check=True)
    look = "import importlib.util as u, tensorrt as t; print(t.VERSION, u.find_spec('coverage'))"
    seen = subprocess.check_output([tmp_path / "venv/bin/python", "-Ic", look], text=True)
    assert seen.split() == ["10", "None"]
    assert "include-system-site-packages = false" in (tmp_path / "venv/pyvenv.cfg").read_text()


def verify(unit):
    done = subprocess.run(
        [program("systemd-analyze"), "verify", str(unit)], capture_output=True, text=True
    )
    assert done.returncode == 0 and "edge-rul" not in done.stderr, done.stderr


@pytest.mark.parametrize("user", [None, "edge-rul"])
def test_systemd_accepts_the_unit(tmp_path, user):
    text = render_unit(f"/home/{AWKWARD}\\", ["-m", "edge_rul"], user)
    assert ("User=edge-rul" in text) == bool(user)
    (tmp_path / "edge-rul.service").write_text(text)
    verify(tmp_path / "edge-rul.service")


def test_an_unknown_host_key_is_refused(cli, device):
    (device.home / "known_hosts").write_text("")
    outcome = cli("flash", "starter", *device.arguments(), "--source", "jbd:///dev/ttyUSB0")
    assert outcome.code == 1 and not device.prefix.exists()


def test_bad_requests_are_refused_before_connecting(cli):
    cli("flash", "starter", "127.0.0.1").refused("--source")
    cli("flash", "nothing", "127.0.0.1", "--source", "jbd:///x").refused("nothing")
    cli("flash", "--source", "jbd:///x", "--", "starter", "-oPort=1").refused("no SSH target")


@pytest.mark.parametrize(
    ("source", "package"),
    [
        ("mavlink:///dev/ttyTHS1", "pymavlink"),
        ("can://socketcan/can0?protocol=dronecan", "dronecan"),
    ],
)
def test_a_vehicles_source_brings_its_library(monkeypatch, source, package):
    monkeypatch.setattr("edge_rul.device.deploy.flash_release", lambda release, *_, **__: release)
    (requirement,) = flash("starter", None, {"source": source}).requirements
    assert requirement.startswith(package)


def test_every_setting_reaches_the_device(cli, monkeypatch, tmp_path):
    from edge_rul.cli.run import run

    def keep(release, *_, **__):
        (tmp_path / "run.toml").write_bytes(release.files["run.toml"])
        return {}

    monkeypatch.setattr("edge_rul.device.deploy.flash_release", keep)
    given = {"full_v": 4.2, "empty_v": 3.0, "rated_c_rate": 0.0, "replaced": "2026-03-14"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    assert cli("flash", "starter", "host", "--source=jbd://port", "--shelf", *flags, "--json").rows
    on_device = run.make_context("run", ["bundle", "--config", "run.toml", "--state", "s"]).params
    assert {**given, "shelf": True}.items() <= on_device.items()


def test_files_that_urls_name_travel_with_the_release(monkeypatch, tmp_path):
    from edge_rul.device import deploy

    (tmp_path / "my pack.dbc").write_text("x")
    monkeypatch.setattr(deploy, "flash_release", lambda release, *_, **__: release)
    settings = {
        "source": f"can://socketcan/can0?dbc={tmp_path}/my pack.dbc",
        "publish": ["mqtt://h/t"],
    }
    release = deploy.flash("starter", None, settings)
    assert release.files["files/3-my pack.dbc"] == b"x" and "paho" in release.requirements[0]
    assert b"dbc=files/3-my%20pack.dbc" in release.files["run.toml"]


@pytest.mark.parametrize("cuda", ["12.2", "12.6", "12.8", "13.0"])
def test_cuda_bindings_are_no_newer_than_the_driver(cuda):
    from packaging.requirements import Requirement

    from export.flash.release import cuda_bindings

    allowed, (major, minor) = Requirement(cuda_bindings(cuda)).specifier, cuda.split(".")
    assert f"{cuda}.1" in allowed and f"{major}.{int(minor) + 1}.0" not in allowed
