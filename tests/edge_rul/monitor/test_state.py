"""A state under what happens on a device: overlaps, corrections, damage and a full disk."""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from edge_rul import EdgeRulError, Monitor, PackOptions, Shelf, load
from edge_rul.monitor.feeds import LogFeed
from edge_rul.monitor.state import completed, read_pack, read_state
from firmware_bridge.sources.recording import Recorder
from tests.support import log_file, pack_samples

STARTER = load("starter")
RATED = PackOptions(20)
VERSION_3 = Path(__file__).parents[1] / "v3/frozen_state"


@pytest.fixture(scope="module")
def samples():
    return pack_samples(4, series_cells=1, step_s=120)


def run(state, samples, pack=RATED, **settings):
    with Monitor(STARTER, LogFeed("a", samples), state, pack=pack, **settings) as monitor:
        return monitor.run()


@pytest.mark.parametrize("logs", ["days_0_10 days_5_15", "grown_day3 grown_day15 days_5_15"])
def test_replays_that_overlap_count_once(cli, data, logs):
    pack = "--rated-ah 100 --chemistry nmc --series-cells 4 --age-days 900".split()
    for name in logs.split():
        source = f"replay://{data}/loggers/{name}.csv.gz"
        assert cli("run", "starter", "--source", source, "--state", "s", *pack).code == 0
    (row,) = cli("status", "--state", "s", "--json").rows
    assert row["lifetime"]["discharged_ah"] == pytest.approx(890.2, abs=0.5)
    assert row["age_days"] == pytest.approx(915, abs=0.05) and row["status"] != "stale"


def test_a_short_log_without_dates_that_has_grown_counts_once(tmp_path, samples):
    assert len(samples) < 1000
    for end in (len(samples) // 3, len(samples), len(samples)):
        found = run(tmp_path / "grown", samples[:end])
    assert found.age_days == pytest.approx(run(tmp_path / "whole", samples).age_days)


def test_a_setting_can_be_corrected_to_its_default_and_no_flag_keeps_it(cli, tmp_path, samples):
    source = f"replay://{log_file(tmp_path / 'a.csv', samples)}"

    def stored(*flags):
        assert cli("run", "starter", "--source", source, "--state", "s", *flags).code == 0
        pack = completed(PackOptions(), read_pack("s").checkpoint)
        return pack.series_cells, pack.current_gain

    assert stored("--series-cells", 4, "--current-gain", 1.02) == stored() == (4, 1.02)
    assert stored("--series-cells", 1, "--current-gain", 1) == stored() == (1, 1)


def test_a_past_that_has_grown_or_moved_stops_nothing(tmp_path, samples, caplog):
    (past := tmp_path / "past.csv").write_text("age_days,soh\n0,1\n500,0.95\n")
    first = run(tmp_path / "s", samples, past=past)
    past.write_text("age_days,soh\n0,1\n500,0.95\n600,0.94\n")
    assert run(tmp_path / "s", samples, past=past) == first and "has changed" in caplog.text
    past.unlink()
    assert run(tmp_path / "s", samples, past=past) == first and "no longer there" in caplog.text


def edited(table, column, pattern, replacement):
    def damage(path):
        with closing(sqlite3.connect(path)) as database, database:
            (text,) = database.execute(f"SELECT {column} FROM {table} WHERE id = 1").fetchone()
            changed = re.sub(pattern, replacement, text, count=1)
            assert changed != text and json.loads(changed)
            database.execute(f"UPDATE {table} SET {column} = ? WHERE id = 1", [changed])

    return damage


@pytest.mark.parametrize(
    ("is_old", "damage"),
    [
        (False, lambda path: path.write_bytes(b"")),
        (False, lambda path: path.write_bytes(path.read_bytes()[:9000])),
        (False, edited("checkpoint", "content", '"rated_ah": 20', '"rated_ah": 30')),
        (False, edited("checkpoint", "content", '"crc32"', '"crc33"')),
        (False, edited("records", "record", '"cycle": 1', '"cycle": 3')),
        (True, edited("checkpoint", "content", '"usage": {"', '"usage": {"x')),
        (True, edited("checkpoint", "content", '"extractor"', '"extractos"')),
    ],
)
def test_a_damaged_state_is_called_so_and_left_as_it_is(cli, tmp_path, samples, is_old, damage):
    state = tmp_path / "s"
    shutil.copytree(VERSION_3, state) if is_old else run(state, samples[:200])
    damage(path := state / "state.sqlite")
    before = path.read_bytes()
    with pytest.raises(EdgeRulError, match="is damaged"):
        run(state, samples)
    cli("status", "--state", state).refused("is damaged")
    assert path.read_bytes() == before


def test_status_says_when_no_monitor_runs(cli, tmp_path, samples):
    feed = LogFeed("a", samples)
    feed.is_replay = False
    with Monitor(STARTER, feed, tmp_path / "s", pack=RATED) as monitor:
        last = monitor.run()
        running = cli("status", "--state", "s", "--json")
    assert running.rows[0]["status"] == last.status and "no monitor" not in running.err
    (row,) = cli("status", "--state", "s", "--json").rows
    assert (row["status"], row["last_status"], row["action"]) == ("stale", last.status, last.action)
    assert re.search(r"no monitor is running.* since 20\d\d-", cli("status", "--state", "s").out)


class Disk:
    """While it is full, no database opens for writing, and none that is open commits."""

    def __init__(self, monkeypatch):
        self.is_full, connect, disk = False, sqlite3.connect, self

        class Connection(sqlite3.Connection):
            def execute(self, statement, *values):
                if disk.is_full and statement.startswith(("REPLACE", "CREATE")):
                    raise sqlite3.OperationalError("database or disk is full")
                return super().execute(statement, *values)

            def executescript(self, script):
                if disk.is_full:
                    raise sqlite3.OperationalError("disk I/O error")
                return super().executescript(script)

        monkeypatch.setattr(
            sqlite3, "connect", lambda *a, **k: connect(*a, **k, factory=Connection)
        )


def test_a_replay_onto_a_full_disk_fails_and_can_be_repeated(cli, tmp_path, samples, monkeypatch):
    command = "run", "starter", "--state", "s", "--source"
    source, disk = f"replay://{log_file(tmp_path / 'a.csv', samples)}", Disk(monkeypatch)
    disk.is_full = True
    failed = cli(*command, source)
    assert failed.code == 1 and "could not be saved" in failed.err
    disk.is_full = False
    assert cli(*command, source).code == 0 and len(read_state("s")) == 4


def test_a_shelf_on_a_full_disk_saves_every_flight_once_there_is_room(tmp_path, monkeypatch):
    flight = list(pack_samples(1, step_s=120).readings())
    recorder = Recorder(tmp_path / "link.jsonl")
    for number, pack_id in enumerate("ababca"):
        start_s = 1.75e9 + number * 86400
        recorder.write([replace(r, time_s=r.time_s + start_s, pack_id=pack_id) for r in flight])
    recorder.close()

    def flown(state, on_readings):
        source = f"replay://{tmp_path / 'link.jsonl'}"
        with Shelf(STARTER, source, state, pack=RATED, on_readings=on_readings) as shelf:
            shelf.run()
        return [read_state(state / pack_id) for pack_id in "abc"]

    def fill_for_four_days(readings):
        disk.is_full = 1 <= (readings[-1].time_s - 1.75e9) / 86400 < 5

    expected, disk = flown(tmp_path / "roomy", lambda _: None), Disk(monkeypatch)
    assert [len(rows) for rows in expected] == [3, 2, 1]
    assert flown(tmp_path / "full", fill_for_four_days) == expected
