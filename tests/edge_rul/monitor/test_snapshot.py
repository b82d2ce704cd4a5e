import os
import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from edge_rul import Monitor, PackOptions
from edge_rul.monitor import snapshot
from edge_rul.monitor.feeds import LogFeed
from edge_rul.monitor.state import read_state
from tests.support import COMMAND, pack_samples

# Root may write anywhere, unless it gives that up.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)


def monitor_on(state, cycles=5):
    feed = LogFeed("shed", pack_samples(cycles, series_cells=1))
    return Monitor("starter", feed, state, pack=PackOptions(rated_ah=20))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def cut_off_in_a_write(state, copy):
    """What a kill leaves while SQLite keeps a rollback journal, as it does on a first start."""
    state.mkdir(exist_ok=True)
    with closing(sqlite3.connect(state / "state.sqlite")) as database:
        database.executescript(
            "PRAGMA journal_mode = DELETE; PRAGMA cache_size = 1; BEGIN;"
            "DROP TABLE IF EXISTS records; CREATE TABLE filler AS SELECT zeroblob(200000);"
        )
        return shutil.copytree(state, copy)


def history_as_a_user(state, out):
    command = [*AS_A_USER, *COMMAND, "history", "--state", state, "--out", out]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("cycles", [0, 5])
def test_a_write_that_was_cut_off_is_not_read_and_the_files_stay(tmp_path, cycles):
    if cycles:
        with monitor_on(tmp_path / "state", cycles) as monitor:
            monitor.run()
    state = cut_off_in_a_write(tmp_path / "state", tmp_path / "killed")
    before = contents(state)
    assert [row["cycle"] for row in read_state(state)] == list(range(1, cycles + 1))
    assert contents(state) == before


def test_a_monitor_that_starts_during_the_copy_is_read_in_place(tmp_path, monkeypatch):
    state, files = cut_off_in_a_write(tmp_path / "state", tmp_path / "killed"), snapshot._files

    def overtaken(path):
        monkeypatch.setattr(snapshot, "_files", files)
        stale = files(path)
        with monitor_on(state) as monitor:
            monitor.run()
        return stale

    monkeypatch.setattr(snapshot, "_files", overtaken)
    assert len(read_state(state)) == 5


@pytest.mark.parametrize("stopped", [True, False])
def test_a_backup_that_cannot_be_written_reads_whole(tmp_path, stopped):
    state, backup = tmp_path / "state", tmp_path / "backup"
    with monitor_on(state) as monitor:
        monitor.run()
        if not stopped:  # its cycles are still in the write-ahead log
            shutil.copytree(state, backup, ignore=shutil.ignore_patterns("*-shm"))
    if stopped:
        shutil.copytree(state, backup)
    before = contents(backup)
    for path in (*backup.iterdir(), backup):
        path.chmod(0o555)
    done = history_as_a_user(backup, tmp_path / "history.csv")
    assert done.returncode == 0, done.stderr
    assert len((tmp_path / "history.csv").read_text().splitlines()) == 1 + 5
    assert contents(backup) == before


def test_a_state_that_may_not_be_read_says_so(tmp_path):
    with monitor_on(tmp_path / "state") as monitor:
        monitor.run()
    (tmp_path / "state/state.sqlite").chmod(0)
    done = history_as_a_user(tmp_path / "state", tmp_path / "history.csv")
    assert done.returncode == 2 and "Permission denied" in done.stderr
    assert "Check permissions" in done.stderr and "Traceback" not in done.stderr
