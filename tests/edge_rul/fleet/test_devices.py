"""`flash --hosts` and `collect`, against five real sshd servers on loopback.

The release is a small script and pip is a stand-in, to be quick: `test_flash.py` installs the
real monitor, through the same code.
"""

import json
import os
import shlex
import shutil
import sqlite3
import threading
from contextlib import ExitStack, closing

import pytest

from edge_rul.cli.hosts_file import read_hosts
from edge_rul.fleet import collection
from export import ExportError
from export.flash import DeviceError, Release
from tests.export.devices import cutting_proxy, ssh_device
from tests.support import free_port, in_thread

# What it does is in its pack's name. Like the monitor, it keeps a copy of a state that it migrates.
SERVICE = b"""
import json, os, pathlib, socket, sqlite3, sys, time
kind, state = sys.argv[1], pathlib.Path("../../state")
if kind == "broken":
    sys.exit("no such port")
version = state / "version.txt"
if version.exists() and version.read_text() and kind != "deaf":
    sys.exit("the state is too new")
if kind == "deaf":
    (state / "state.v1.sqlite").write_bytes((state / "state.sqlite").read_bytes())
    version.write_text("2")
    (state / "version.v1.txt").write_text("")
with sqlite3.connect(state / "state.sqlite") as database:
    shown = {"shown": {"estimate": {"status": "stale" if kind == "deaf" else "ok"}}}
    database.execute("CREATE TABLE IF NOT EXISTS checkpoint (id INTEGER PRIMARY KEY, content)")
    database.execute("REPLACE INTO checkpoint VALUES (1, ?)", [json.dumps(shown)])
address = "\\0" + os.environ["NOTIFY_SOCKET"][1:]
socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(b"READY=1", address)
time.sleep(0 if kind == "crashing" else 600)
"""


@pytest.fixture(scope="module")
def devices(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    (folder / "pip").mkdir()
    (folder / "pip/__init__.py").touch()
    (folder / "pip/__main__.py").write_text("print('a stand-in')")
    with ExitStack() as running:
        yield [running.enter_context(ssh_device(folder / f"{n}", "p", folder)) for n in range(5)]


def write_hosts(devices, ports=None, own=None):
    with open("hosts.txt", "w") as file:
        for number, device in enumerate(devices):
            words = device.arguments((ports or {}).get(number, device.port))
            line = shlex.join(map(str, words))
            print(line, "--name", f"d{number}", (own or {}).get(number, ""), file=file)


def results(outcome):
    return [json.loads(line)["result"] for line in outcome.out.splitlines()]


def test_a_roll_out_survives_lost_devices_and_stops_a_bad_release(cli, devices, monkeypatch):
    def small_release(_, settings):
        files = {"service.py": SERVICE, "settings": json.dumps(settings).encode()}
        return Release("packaging", ["packaging"], files, ["service.py", settings["cell"]], ["-V"])

    def no_network(*_):
        raise ExportError("This host has no network.")

    def flash(kind, *more):
        return cli(
            "flash", "b", "--hosts=hosts.txt", "--cell", kind, "--trial-s=0", "--json", *more
        )

    def running():
        return [device.running() for device in devices]

    monkeypatch.setattr("edge_rul.fleet.rollout.release_of", small_release)
    monkeypatch.setattr("export.flash.release.build_wheelhouse", no_network)
    own = {4: "--rated-ah 280 --publish mqtt://broker/{host}"}
    cut = cutting_proxy(devices[1].port, 40_000, connections=3)
    write_hosts(devices, {0: free_port(), 1: cut}, own)
    first = flash("good", "--rated-ah=100")
    assert first.code == 1 and results(first) == ["unreachable"] * 2 + ["installed"] * 3
    settings = [json.loads((d.prefix / "current/settings").read_text()) for d in devices[3:]]
    assert [own["rated_ah"] for own in settings] == [100, 280]
    assert settings[1]["publish"] == ["mqtt://broker/d4"]

    done = [device.running() for device in devices[2:]]
    write_hosts(devices, own=own)
    second = flash("good", "--rated-ah=100")
    assert second.code == 0 and results(second) == ["installed"] * 2 + ["unchanged"] * 3
    assert (good := running())[2:] == done

    write_hosts(devices[:3], own={1: "--cell broken"})
    bad = flash("next")
    assert bad.code == 1 and results(bad) == ["rolled back", "failed", "held back"]
    assert "no such port" in bad.out
    write_hosts(devices[1:3])
    for kind, why in {"crashing": "stopped", "deaf": "no longer"}.items():
        bad = flash(kind, "--trial=1")
        assert results(bad) == ["failed", "held back"] and why in bad.out
    assert running()[2:] == done
    assert [release for _, release in running()] == [release for _, release in good]
    assert len(list(devices[2].prefix.glob("releases/*"))) == 1
    assert list(devices[1].prefix.glob("state/state.of-*.sqlite"))

    write_hosts(devices[3:4])
    assert results(flash("next")) == ["installed"]
    assert results(flash("next", "--rollback")) == ["rolled back"]
    assert results(flash("next", "--rollback")) == ["unchanged"]
    assert devices[3].running()[1] == good[3][1]


def test_collect_is_consistent_resumes_and_fetches_only_changes(cli, devices, tmp_path):
    (state := tmp_path / "live/7").mkdir(parents=True)
    database = sqlite3.connect(state / "state.sqlite", check_same_thread=False)
    database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE a (x); CREATE TABLE b (x)")

    def add():
        with database:
            for table in "ab":
                database.execute(f"INSERT INTO {table} VALUES (?)", [os.urandom(2000)])

    def collect(port=devices[0].port):
        write_hosts(devices[:1], {0: port})
        outcome = cli("collect", "--hosts=hosts.txt", "--out=f", "--state", state.parent, "--json")
        return json.loads(outcome.out)

    def rows():
        with closing(sqlite3.connect("f/d0/7/state.sqlite")) as copy:
            assert copy.execute("PRAGMA integrity_check").fetchone() == ("ok",)
            return [copy.execute(f"SELECT count(*) FROM {t}").fetchone()[0] for t in "ab"]

    for _ in range(200):
        add()
    cut = collect(cutting_proxy(devices[0].port, 500_000, 1, is_download=True))
    assert cut["result"] == "unreachable" and not os.path.exists("f/d0/7/state.sqlite")
    kept = os.path.getsize("f/d0/7/state.sqlite.part")  # ssh drops what it had not yet passed on
    both = kept + collect()["received_bytes"]
    assert kept > 50_000 and both == pytest.approx(os.path.getsize("f/d0/7/state.sqlite"), 0.03)
    assert rows() == [200, 200]
    assert collect()["result"] == "unchanged"
    add()
    assert collect()["received_bytes"] < 20_000 and rows() == [201, 201]

    stop = threading.Event()
    with in_thread(lambda: [add() for _ in iter(lambda: stop.wait(0.001), True)], stop.set):
        assert collect()["result"] == "collected"
    assert rows()[0] == rows()[1] > 201
    database.close()

    shutil.move(state, state.with_name("named"))
    (state.parent / "damaged").mkdir()
    (state.parent / "damaged/state.sqlite").write_text("no database" * 100)
    renamed = collect()
    assert renamed["packs"] == 1 and os.path.exists("f/d0/7/removed.sqlite")
    assert renamed["result"] == "failed" and "damaged/state.sqlite cannot" in renamed["detail"]


@pytest.mark.parametrize("name", ["../state.sqlite", "/state.sqlite", "a/b/state.sqlite", "x"])
def test_a_collected_file_stays_in_its_hosts_folder(tmp_path, name):
    with pytest.raises(DeviceError):
        collection._place(tmp_path, name)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_of_hosts_as_users_save_it(tmp_path, encoding):
    text = (
        "# Müller's vans\r\n\r\npi@van-1.lan\t--cell 'Süd #1'  # it's new\r\n"
        "pi@gateway:2201 --publish mqtt://b/a#b --used\r\npi@gateway -o Port=2202 --prefix /x\r\n"
    )
    (tmp_path / "hosts").write_text(text, encoding, newline="")
    fleet = {"prefix": None, "python": "python3", "ssh_option": ("Port=22",)}
    first, second, third = read_hosts(str(tmp_path / "hosts"), fleet)
    assert (first.folder_name, first.settings) == ("van-1.lan", {"cell": "Süd #1"})
    assert (second.name, second.device.ssh_options) == ("gateway-2201", ("Port=2201", "Port=22"))
    assert second.settings == {"publish": ("mqtt://b/a#b",), "used": True}
    assert (third.name, third.device.prefix) == ("gateway-2202", "/x")


def test_a_wrong_file_of_hosts_is_refused_before_connecting(cli, tmp_path):
    closed = f"-oPort={free_port()}"
    faults = {
        "127.0.0.1 --rated-a 5": "--rated-ah",
        "127.0.0.1 --rated-ah -5": "positive",
        "127.0.0.1 --cell 'open": "quotation",
        "127.0.0.1,280,lfp": "no SSH target",
        "localhost": "also on line 1",
    }
    for line, words in faults.items():
        (tmp_path / "hosts").write_text(f"localhost\n{line}\n")
        cli("collect", "--hosts=hosts", "--out=f", closed).refused("hosts, line 2", words)
    (tmp_path / "hosts").write_text("127.0.0.1 --source jbd:///dev/ttyUSB0\nlocalhost\n")
    cli("flash", "starter", "--hosts=hosts", closed).refused("localhost", "--source")
    (tmp_path / "hosts").write_text("# none\n")
    cli("collect", "--hosts=hosts", "--out=f", closed).refused("names no host")
