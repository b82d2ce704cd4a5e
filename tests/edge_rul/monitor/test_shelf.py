"""Swapped packs on one link. Each pack has its own current, which shows where its readings went."""

import json
import queue
import socket
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from urllib.request import urlopen

import numpy as np
import pytest

from edge_rul import EdgeRulError, Monitor, PackOptions, Shelf, load, name_pack
from edge_rul.monitor import shelf_folder, shelf_packs
from edge_rul.monitor.reports import pack_reports
from edge_rul.monitor.shelf_folder import safe_name
from edge_rul.monitor.state import read_pack, state_folders
from edge_rul.samples import Samples
from firmware_bridge import Reading
from firmware_bridge.sources import Source
from tests.firmware_bridge.flight_controller import FlightController
from tests.support import free_port, in_thread, wait_for


class Link(Source):
    """It has its own clock, on which each connection begins a minute after the last."""

    is_on_vehicle = True

    def __init__(self):
        super().__init__("link")
        self.every_pack, self.batches, self.time_s = True, queue.Queue(), 1.7e9

    def _collect(self):
        with suppress(queue.Empty):
            batch = self.batches.get(timeout=0.01)
            self.finished = not batch
            return batch
        return []

    def close(self):
        pass

    def go_on(self, *packs, seconds=20):
        """Each pack is its amperes, its serial number and, if it is not the first, its slot."""
        self.batches.put(
            [
                Reading(16.0, -amperes, time_s=self.time_s + n, pack_id=serial, slot=slot)
                for n in range(seconds)
                for amperes, serial, slot in ((*pack, "1-0")[:3] for pack in packs)
            ]
        )
        self.time_s += seconds

    def connect(self, *packs, seconds=20):
        self.time_s += 60
        self.go_on(*packs, seconds=seconds)


@pytest.fixture(scope="module")
def starter():
    return load("starter")


@pytest.fixture
def fed(monkeypatch):
    """The amperes of every reading that each folder's monitor has been given."""
    amperes, feed = defaultdict(list), shelf_packs.OpenPack.feed

    def spy(pack, readings):
        amperes[pack.folder.name] += [-reading.current_a for reading in readings]
        feed(pack, readings)

    monkeypatch.setattr(shelf_packs.OpenPack, "feed", spy)
    return amperes


@pytest.fixture
def running(starter, tmp_path):
    @contextmanager
    def start(*publish, **settings):
        link, settings = Link(), {"pack": PackOptions(5.0, 4, full_v=4.2), **settings}
        with (
            Shelf(starter, link, tmp_path, publish, **settings) as shelf,
            in_thread(shelf.run, lambda: link.batches.put([])) as thread,
        ):
            yield link, shelf
            assert thread.is_alive()

    return start


def names(folder):
    return {read_pack(path).checkpoint["cell"] for path in state_folders(folder)}


def test_serial_numbers_keep_packs_apart_across_swaps_and_restarts(running, fed, tmp_path, cli):
    with running() as (link, _):
        link.connect((1, "A"))
        link.go_on((2, "B"))
        link.connect((1, None), seconds=9)  # its serial number comes late
        link.go_on((1, "A"))
    with running() as (link, _):
        link.connect((2, "B"), (3, "../C 3", "1-1"))
    assert fed == {"A": [1] * 49, "B": [2] * 40, safe_name("../C 3"): [3] * 20}
    rows = cli("status", "--state", tmp_path, "--json").rows
    assert {row["cell"] for row in rows} == {"A", "B", "../C 3"}


def test_packs_that_cannot_be_told_apart_are_not_mixed_and_it_says_so(running, fed, caplog):
    with running() as (link, _):
        link.connect((1, None))
        link.connect((2, None))
    assert fed == {"unnamed-1": [1] * 20, "unnamed-2": [2] * 20}
    assert "edge-rul name NAME" in caplog.text


def test_a_name_takes_the_whole_connection_and_ends_with_it(running, fed, tmp_path, cli):
    with running() as (link, _):
        own = {"rated_ah": 4, "full_v": 4.35, "replaced": "2020-01-01"}
        assert "next one will be blue, a new pack" in name_pack(tmp_path, "blue", **own)
        link.connect((1, None))
        link.connect((2, None))
        wait_for(lambda: "unnamed-1" in fed)
        assert cli("name", "red", "--state", tmp_path).out == (
            "The connected pack is red, a new pack.\n"
        )
        link.go_on((2, None))
        link.connect((1, None))
        wait_for(lambda: "unnamed-2" in fed)
        assert "has a history here" in name_pack(tmp_path, "blue")
        link.connect((3, None))
    assert (fed["blue"], fed["red"], fed["unnamed-3"]) == ([1] * 40, [2] * 40, [3] * 20)
    assert names(tmp_path) == {"blue", "red", "unnamed-3"}
    blue, red = (read_pack(tmp_path / name).checkpoint["pack"] for name in ("blue", "red"))
    assert own.items() <= blue.items()
    assert (red["rated_ah"], red["full_v"], red.get("replaced")) == (5, 4.2, None)


def test_a_long_unnamed_history_keeps_its_state_when_it_is_named(
    running, fed, monkeypatch, tmp_path
):
    monkeypatch.setattr(shelf_packs, "MAX_RECORDED_READINGS", 10)
    with running() as (link, _):
        link.connect((1, None))
        wait_for(lambda: "unnamed-1" in fed)
        inode = (tmp_path / "unnamed-1/state.sqlite").stat().st_ino
        name_pack(tmp_path, "rover")
    assert names(tmp_path) == {"rover"} and (tmp_path / "rover/state.sqlite").stat().st_ino == inode


def test_a_fixed_name_is_the_first_batterys_alone(running, fed):
    with running(cell="rover") as (link, _):
        link.connect((2, None, "1-1"), (1, None))
        link.connect((1, None), (2, None, "1-1"), seconds=5)
    assert fed == {"rover": [1] * 25, "unnamed-1": [2] * 20, "unnamed-2": [2] * 5}


def test_a_pack_may_move_but_two_may_not_share_a_number(running, fed, caplog):
    with running() as (link, _):
        link.connect((1, "A", "20-0"))
        link.go_on((1, "A", "21-0"))
        link.connect((2, "1234"), (3, "1234", "1-1"))
    with running() as (link, _):
        link.connect((3, "1234"))
    assert fed.pop("A") == [1] * 40 and "identifies neither" in caplog.text
    assert "1234" not in fed and sorted(map(set, fed.values()), key=min) == [{2}, {3}, {3}]


def test_names_that_cannot_be_given(running, fed, tmp_path, cli):
    cli("name", "x", "--state", tmp_path).refused("No monitor")
    with running() as (link, _):
        link.connect((1, "A"), (2, None, "1-1"))
        wait_for(lambda: len(fed) == 2)
        for words, refusal in [
            (["x"], "--slot: 1-0, 1-1"),
            (["x", "--slot", "7"], "no slot 7"),
            (["x", "--slot", "1-0"], "serial number A"),
            (["A", "--slot", "1-1"], "is in slot 1-0"),
            (["unnamed-1"], "Choose another"),
            (["x", "--rated-ah", "-1"], "positive"),
            ([" "], "printable"),
        ]:
            cli("name", *words, "--state", tmp_path).refused(refusal)
    cli("name", "x", "--state", tmp_path).refused("No monitor")


def test_one_damaged_state_does_not_stop_the_others(running, fed, tmp_path, caplog):
    (tmp_path / "A").mkdir()
    (tmp_path / "A/state.sqlite").write_text("not a database, but long enough to be read as one")
    with running() as (link, _):
        link.connect((1, "A"))
        link.connect((2, "B"))
    assert fed == {"unnamed-1": [1] * 20, "B": [2] * 20} and "is damaged" in caplog.text


def test_only_the_newest_unnamed_are_kept(running, monkeypatch, tmp_path):
    monkeypatch.setattr(shelf_folder, "KEPT_UNNAMED", 2)
    with running() as (link, _):
        for amperes in (1, 2, 3):
            link.connect((amperes, None))
    assert names(tmp_path) == {"unnamed-2", "unnamed-3"}


def test_the_page_lists_the_whole_shelf_and_an_unplugged_pack_is_announced(running):
    url, estimates = f"http://127.0.0.1:{free_port()}", []
    with running() as (link, _):
        link.connect((1, "A"))
    with running(url, stale_after_s=0.2, on_estimate=estimates.append) as (link, shelf):
        link.connect((2, "B"))
        wait_for(lambda: estimates and estimates[-1].status == "stale")
        assert (estimates[-1].cell, shelf.estimate.reason) == ("B", "no pack is connected")
        with urlopen(f"{url}/estimate.json") as page:
            assert {row["cell"] for row in json.load(page)} == {"A", "B"}


def test_a_busy_monitor_does_not_take_its_pack_for_unplugged(running, fed):
    def work(readings):
        if not fed.get("unnamed-1", [])[20:]:
            link.go_on((1, None))
            time.sleep(0.3)

    with running(stale_after_s=0.2, on_readings=work) as (link, _):
        link.connect((1, None))
        wait_for(lambda: sum(map(len, list(fed.values()))) >= 40)
    assert list(fed) == ["unnamed-1"]


def test_folders_that_are_not_a_shelfs(running, starter, tmp_path):
    with running(), pytest.raises(EdgeRulError, match="in use"):
        Shelf(starter, Link(), tmp_path)
    with Monitor(starter, Link(), tmp_path / "one"), pytest.raises(EdgeRulError, match="one pack"):
        Shelf(starter, Link(), tmp_path / "one")
    for text, words in (('{"version": 2}', "Upgrade"), ("[", "damaged")):
        (tmp_path / "shelf.json").write_text(text)
        with pytest.raises(EdgeRulError, match=words):
            Shelf(starter, Link(), tmp_path)


def test_a_shelf_of_version_1_opens(running, fed, tmp_path):
    (tmp_path / "shelf.json").write_text(
        '{"version": 1, "unnamed_count": 7, "shared_serials": ["1"],'
        ' "options": {"A": {"rated_ah": 2.2}}}'
    )
    with running() as (link, _):
        link.connect((1, "A"), (2, "1", "1-1"))
    assert set(fed) == {"A", "unnamed-8"}
    assert read_pack(tmp_path / "A").checkpoint["pack"]["rated_ah"] == 2.2


@pytest.mark.train  # pymavlink is no part of the base install
def test_run_keeps_a_vehicles_packs_apart_by_itself(cli, fed, tmp_path):
    """A racing quad's 1.3 Ah packs, at 90C."""
    vehicle, address = FlightController(), ("127.0.0.1", free_port())
    stream = b"".join(
        vehicle.info(serial) + vehicle.status([15000], amperes) * 4
        for serial, amperes in (("A", 117), ("B", 20))
    )

    def fly():
        wait_for((tmp_path / "packs/shelf.json").exists)
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(stream, address)

    options = ("--state", "packs", "--rated-ah", 1.3, "--duration-s", 1, "--json")
    command = ("run", "starter", "--source", "mavlink://{}:{}".format(*address), *options)
    with in_thread(fly, lambda: None):
        assert {row["cell"] for row in cli(*command).rows} == {"A", "B"}
    assert fed == {"A": [117] * 4, "B": [20] * 4}
    assert next(pack_reports(tmp_path / "packs/A")).usage.last_s > 1e9  # its readings counted
    cli(*command, "--replaced", 3).refused("edge-rul name NAME --replaced")
    cli(*command, "--past", "old.csv").refused("one pack's")
    cli("run", "starter", "--source", "replay://log.csv", *options).refused("own folder")


def test_a_vehicles_counter_is_what_is_counted():
    readings = [Reading(16, -9, time_s=n, counted_ah=ah) for n, ah in enumerate([None, -0.004])]
    samples = Samples.from_readings(readings)
    assert np.isnan(samples.discharged_ah[0]) and samples.discharged_ah[1] == 0.004


def test_no_two_names_share_a_folder():
    given = ["a b", "a_b", "a/b", "..", ".", "lock", "unnamed-1", "-x", "é" * 64, "è" * 64, "+#"]
    folders = {safe_name(name) for name in given}
    assert len(folders) == len(given) and not folders & {"lock", "unnamed-1"}
    assert all(own.replace("-", "_").replace("_", "a").isalnum() for own in folders)
