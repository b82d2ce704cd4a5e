import csv
import json
import random
import signal
import sqlite3
import subprocess
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

from edge_rul import (
    Bench,
    EdgeRulError,
    Monitor,
    PackOptions,
    ReadOptions,
    SimulatedPack,
    TrainSettings,
    export_model,
    predict,
    read_cells,
    train,
)
from edge_rul.device.port_checks import adapter_checks, can_check, link_checks
from edge_rul.monitor import state as state_module
from edge_rul.monitor.state import read_state
from edge_rul.simulate.serving import pack_readings, recorded_readings, virtual_bms
from tests.support import COMMAND, in_thread, log_file, pack_samples, serving, wait_for

RATED = PackOptions(rated_ah=20)
FIELD = (
    "--column voltage_v=hv_voltage --column current_a=hv_current --column soc=bcell_soc "
    "--current-sign discharge"
)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return log_file(tmp_path_factory.mktemp("log") / "pack.csv", pack_samples(60, series_cells=1))


def replay(log, state, model="starter"):
    estimates = []
    with Monitor(
        model, f"replay://{log}", state, pack=RATED, on_estimate=estimates.append
    ) as monitor:
        monitor.run()
    return estimates


@pytest.mark.train
def test_a_real_cell_through_a_pty_and_back(data, tmp_path):
    logs = [data / f"calce/samples/CS2_{number}.csv.gz" for number in (35, 36, 37, 38)]
    train(logs[1:], tmp_path / "model", TrainSettings(0.88, steps=300))
    assert export_model(tmp_path / "model", tmp_path / "bundle").inputs.channels
    (cell,) = read_cells(logs[0])
    from_file = predict(tmp_path / "bundle", logs[0], at_cycle=300)[0]
    heard = []
    bms = virtual_bms("jbd", None, heard.append)
    wires = ["--source", f"jbd://{bms.port}", "--publish", f"serial://{bms.estimate_port}"]
    with (tmp_path / "out").open("w") as out:
        process = subprocess.Popen(
            [*COMMAND, "run", tmp_path / "bundle", *wires, "--state", tmp_path / "state", "--json"],
            stdout=out,
        )
    try:
        bms.serve(recorded_readings(cell.samples))
        bms.linger(1.5)
    finally:
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 0
        bms.close()
    with (data / "calce/capacity.csv").open() as file:
        truth = [row for row in csv.DictReader(file) if row["cell"] == "CS2_35"]
    stored = read_state(tmp_path / "state")
    assert len(stored) == len(truth) - 1  # the last cycle would close with the next charge
    for ours, theirs in zip(stored, truth, strict=False):
        if theirs["complete"] == "1":
            assert ours["complete"] and ours["capacity_ah"] == pytest.approx(
                float(theirs["capacity_ah"]), rel=0.01
            )
    printed = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
    live = printed[300]
    assert (live["cycle"], live["status"], live["coverage"]) == (300, "ok", 0.75)  # of three cells
    assert live["rul_cycles"] == pytest.approx(from_file.rul_cycles, rel=0.15)
    assert live["rul_low_cycles"] < cell.history.life_cycles(0.88) - 300 < live["rul_high_cycles"]
    assert [status for status, _ in groupby(message.status for message in heard)] == [
        "warming_up",
        "ok",
        "end_of_life",
    ]
    assert [message.counter for message in heard] == [n % 16 for n in range(len(heard))]
    assert {int(e["rul_cycles"] + 0.5) for e in printed if e["status"] == "ok"} == {
        m.rul_cycles for m in heard if m.status == "ok"
    }
    assert {message.coverage for message in heard if message.status == "ok"} == {0.66}


def test_a_replay_gives_the_files_estimates(log, tmp_path):
    estimates = replay(log, tmp_path)
    for cycle in (3, 20, 60):
        assert [estimates[cycle - 1]] == predict("starter", log, at_cycle=cycle, pack=RATED)
    days_per_cycle = read_cells(log)[0].records[-1].elapsed_s / 86400 / 60
    assert estimates[-1].rul_days == pytest.approx(
        estimates[-1].rul_cycles * days_per_cycle, rel=0.02
    )


@pytest.mark.train
def test_state_survives_a_new_bundle_and_exports_a_table(cli, log, trained, tmp_path):
    last = replay(log, "state")[-1]
    (again,) = replay(log, "state", trained / "bundle")
    assert (again.cycle, again.capacity_ah) == (
        60,
        last.capacity_ah,
    ) and again.rul_cycles != last.rul_cycles
    assert cli("history", "--state", "state", "--out", "a.csv", "--json").rows[0]["cycles"] == 60
    assert np.array_equal(*(read_cells(f)[0].history.capacity_ah for f in ("a.csv", log)))
    # The table holds the raw counts. The state's forecast starts from the tracker's level.
    (from_table,) = predict("starter", "a.csv", pack=RATED)
    assert from_table.rul_cycles == pytest.approx(last.rul_cycles, rel=0.05)


def test_a_hundred_kills_lose_and_double_no_cycle(tmp_path, monkeypatch):
    long_log = log_file(
        tmp_path / "long.csv", pack_samples(600, series_cells=1, life_cycles=750, step_s=300)
    )
    # Each monitor is forked from one warm process, so that the kills land in its work.
    script = f"""
import os, random, signal, time
from edge_rul import Monitor, load, read_cells
from edge_rul.monitor import feeds
from edge_rul.monitor.state import read_state
feeds._BLOCK_SAMPLES = 60
model, (cell,), rng, counts = load("starter"), read_cells({str(long_log)!r}), random.Random(0), [0]
for _ in range(100):
    ready, announce = os.pipe()
    if not (pid := os.fork()):
        try:
            feed = feeds.LogFeed("long", cell.samples)
            Monitor(model, feed, "state", on_estimate=lambda _: os.write(announce, b"x")).run()
        finally:
            os._exit(1)
    os.close(announce)
    announced = len(os.read(ready, 1)) if rng.random() < 0.8 else 0
    time.sleep(rng.uniform(0, 0.008))
    os.kill(pid, signal.SIGKILL)
    assert os.waitpid(pid, 0)[1] == signal.SIGKILL
    announced += len(os.read(ready, 9999))
    begun = os.path.exists("state/state.sqlite")
    cycles = [row["cycle"] for row in read_state("state")] if begun else []
    assert cycles == list(range(1, len(cycles) + 1)) and len(cycles) >= counts[-1] + announced
    counts.append(len(cycles))
assert len(set(counts)) > 50
"""
    done = subprocess.run([COMMAND[0], "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    monkeypatch.setattr("edge_rul.monitor.feeds._BLOCK_SAMPLES", 60)
    replay(long_log, tmp_path / "state")
    assert read_state(tmp_path / "state") == list(read_cells(long_log)[0].cycles())


def test_a_second_monitor_a_newer_state_and_a_damaged_one_are_refused(log, tmp_path):
    with (
        Monitor("starter", f"replay://{log}", tmp_path),
        pytest.raises(EdgeRulError, match="another monitor"),
    ):
        replay(log, tmp_path)
    database = sqlite3.connect(tmp_path / "state.sqlite")
    database.execute("PRAGMA user_version = 99")
    database.close()
    with pytest.raises(EdgeRulError, match="Upgrade"):
        replay(log, tmp_path)
    (tmp_path / "state.sqlite").write_bytes(garbage := random.Random(0).randbytes(9000))
    with pytest.raises(EdgeRulError, match="backup"):
        replay(log, tmp_path)
    assert (tmp_path / "state.sqlite").read_bytes() == garbage


def test_a_full_disk_stops_nothing_and_loses_nothing_once_freed(log, tmp_path, caplog):
    def limit_disk(estimate):
        pages = {5: 1, 50: 100_000}.get(estimate.cycle)
        if pages:
            monitor._store._database.execute(f"PRAGMA max_page_count = {pages}")

    with Monitor("starter", f"replay://{log}", tmp_path, on_estimate=limit_disk) as monitor:
        assert monitor.run().cycle == 60
    assert caplog.text.count("disk is full") == 1 and len(read_state(tmp_path)) == 60


def test_the_state_is_bounded(log, tmp_path, monkeypatch):
    monkeypatch.setattr(state_module, "MAX_CYCLES", 30)
    assert replay(log, tmp_path)[-1].cycle == 60
    cycles = [row["cycle"] for row in read_state(tmp_path)]
    assert len(cycles) <= 30 and cycles[0] == 1 and cycles[-10:] == list(range(51, 61))


def test_silence_is_stale_and_then_a_gap(tmp_path):
    readings, estimates, heard = list(pack_readings(SimulatedPack(), 9)), [], []
    pause = [i for i, r in enumerate(readings) if r.current_a < -1][-90]

    def with_silence():
        yield from readings[:pause]
        wait_for(lambda: estimates[-1].status == "stale")
        yield from readings[pause:]

    with serving(virtual_bms("daly", None, heard.append), with_silence()) as bms:
        wires = f"daly://{bms.port}", tmp_path, [f"serial://{bms.estimate_port}"]
        with (
            Monitor(
                "starter", *wires, pack=RATED, stale_after_s=3, on_estimate=estimates.append
            ) as monitor,
            in_thread(monitor.run, monitor.stop),
        ):
            wait_for(lambda: estimates and estimates[-1].cycle == 8)
    stale = next(estimate for estimate in estimates if estimate.status == "stale")
    assert (
        stale.cycle == 7
        and stale.rul_cycles
        and stale.simulated
        and "stale" in {m.status.value for m in heard}
    )
    # Two of its cells lie within 0.3%, which singles out neither.
    assert stale.weakest_cell is None and len(stale.cell_rul_cycles) == 4
    assert [row["complete"] for row in read_state(tmp_path)] == [True] * 7 + [False]


@pytest.mark.parametrize(
    ("file", "rated_ah", "expected_ah"),
    [("field_ev_ncm_91s", 150, 138.2), ("field_bus_lfp", 505, 437)],
)
def test_field_logs(cli, data, file, rated_ah, expected_ah):
    arguments = [
        "run",
        "starter",
        "--source",
        f"replay://{data}/bms/{file}.csv.gz",
        "--state",
        "s",
        "--json",
        *FIELD.split(),
    ]
    cli(*arguments).refused("--time-format")
    last = cli(*arguments, "--time-format", "%m%d%H%M%S", "--rated-ah", rated_ah).rows[-1]
    assert last["capacity_ah"] == pytest.approx(expected_ah, rel=0.03)
    # With no count of cells, the voltage cannot confirm the gauge.
    assert (last["status"], last["gauge"]) == ("ok", "unverified")
    assert last["age_source"] == "assumed used"
    assert last["rul_days"] > 365 and last["rul_low_days"] < 780 < last["rul_high_days"]


def test_settings_from_toml(cli, log, tmp_path):
    settings = (
        f'source = "replay://{log}"\nstate = "s"\nrated-ah = 25\ncell = '
        '"shed"\n[unit]\ncurrent_a = "A"\n'
    )
    (tmp_path / "run.toml").write_text(settings)
    last = cli("run", "starter", "--config", "run.toml", "--rated-ah", 20, "--json").rows[-1]
    assert last["cell"] == "shed" and last["soh"] > 0.9
    (tmp_path / "run.toml").write_text("sorce = 1")
    cli("run", "starter", "--config", "run.toml").refused("sorce", "source")


def test_what_is_not_there_is_waited_for_and_a_mistake_refused(cli):
    wires = ("--source", "jbd:///dev/ttyNONE", "--publish", "serial:///dev/ttyNIL")
    waiting = cli("run", "starter", *wires, "--state", "s", "--duration-s", 0.1)
    assert waiting.code == 0 and "/dev/ttyNONE" in waiting.err and "/dev/ttyNIL" in waiting.err
    cli("bench", *wires).refused("/dev/ttyNONE")
    cli("run", "starter", "--source", "jdb:///dev/ttyNONE", "--state", "s").refused("jbd")
    cli("history", "--state", "s", "--out", "a.csv").refused("no finished cycle")


@pytest.mark.parametrize("inverted", [0, 1])
def test_bench_checks_the_link_and_its_recording_replays(cli, inverted, tmp_path):
    with serving(
        virtual_bms("jk", 40_000, print), pack_readings(SimulatedPack(life_cycles=2000))
    ) as bms:
        outcome = cli(
            "bench",
            "--source",
            f"jk://{bms.port}?invert_current={inverted}",
            "--duration-s",
            3,
            "--record",
            "a.jsonl",
        )
    assert outcome.code == inverted and ("FAIL  current sign" in outcome.out) == bool(inverted)
    assert (
        "PASS  cell sum" in outcome.out
        and "PASS  latency" in outcome.out
        and "Cells, V" in outcome.err
    )
    if not inverted:
        recorded = replay("a.jsonl", "state")
        assert [replace(recorded[-1], cell="a", simulated=False)] == predict(
            "starter", "a.jsonl", pack=RATED, options=ReadOptions()
        )


def test_bench_finds_the_gain():
    charging = (r for r in pack_readings(SimulatedPack(life_cycles=2000)) if r.current_a > 9.9)
    with (
        serving(virtual_bms("jbd", None, print), charging) as bms,
        Bench("starter", f"jbd://{bms.port}", reference_current_a=10.3) as bench,
    ):
        assert "--current-gain 1.03" in bench.run(1)[-1].detail


def test_bench_writes_the_curve_of_a_full_cycle(tmp_path):
    pack, path = SimulatedPack(life_cycles=2000), tmp_path / "ocv.csv"
    with (
        serving(virtual_bms("jbd", None, print), pack_readings(pack)) as bms,
        Bench("starter", f"jbd://{bms.port}", ocv_out=path) as bench,
    ):

        def stop_after_three_cycles():
            wait_for(lambda: bench.monitor.estimate.cycle > 2)
            bench.monitor.stop()

        with in_thread(stop_after_three_cycles, lambda: None):
            assert bench.run(60)[-1].result == "pass"
    soc, voltage_v = np.loadtxt(path, delimiter=",", skiprows=1).T
    assert (soc[0], soc[-1]) == (0, 1) and np.all(np.diff(voltage_v) >= 0)
    assert 3.55 < np.interp(0.5, soc, voltage_v) < 3.85


def test_doctor(cli):
    results = {row["name"]: row["result"] for row in cli("doctor", "--json").rows}
    assert results["versions"] == results["self-test (auto)"] == "pass"
    assert cli("doctor", "nothing").code == 1
    link = {
        "ifname": "can0",
        "flags": ["UP"],
        "linkinfo": {"info_data": {"state": "BUS-OFF", "bittiming": {"bitrate": 250000}}},
    }
    assert can_check(link).result == "fail" and "250000" in can_check(link).detail
    assert "ip link set can0 up" in can_check({**link, "flags": []}).remedy


def test_doctor_knows_a_stock_jetsons_traps(tmp_path):
    files = {"usr/lib/udev/rules.d/85-brltty.rules": "", "dev/ttyTHS1": ""}
    for name, ids in (("1-1", ("1a86", "7523")), ("1-2", ("1d50", "606f"))):
        for kind, text in zip(("Vendor", "Product"), ids, strict=True):
            files[f"sys/bus/usb/devices/{name}/id{kind}"] = text
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    text = str(list(link_checks(tmp_path)))
    assert "ttyTHS1" in text and "apt remove brltty" in text and "gs_usb" in text
    (tmp_path / "sys/bus/usb/devices/1-1/1-1:1.0/ttyUSB0").mkdir(parents=True)
    assert [check.name for check in adapter_checks(tmp_path)] == ["USB CAN adapter"]
