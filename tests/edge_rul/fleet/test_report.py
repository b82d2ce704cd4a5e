"""`report` and `history` on a fleet, and the passport."""

import csv
import json
import os
import re
import shutil
import sqlite3
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from jsonschema import Draft4Validator

from edge_rul import Estimate, read_cells
from edge_rul.fleet.replacements import replacements
from edge_rul.monitor.reports import pack_reports
from edge_rul.monitor.state import read_pack
from edge_rul.monitor.summary import read_summary
from edge_rul.report.pack_page import whole_page
from firmware_bridge import Status


def altered(state, folder, statement):
    shutil.copytree(state, folder)
    with closing(sqlite3.connect(Path(folder, "state.sqlite"))) as database, database:
        assert database.execute(statement).rowcount


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_a_summary_gives_the_page_that_the_records_give(states, tmp_path):
    state = states / "simulated-3"
    assert whole_page([read_summary(state)]) == whole_page(list(pack_reports(state)))
    assert sorted(os.listdir(state)) == ["lock", "state.sqlite"]
    altered(state, tmp_path / "behind", "UPDATE summary SET last_record = 1")
    altered(state, tmp_path / "spoilt", "UPDATE summary SET content = replace(content, 'nmc', 'x')")
    assert read_summary(tmp_path / "behind") is read_summary(tmp_path / "spoilt") is None


def test_damaged_states_are_listed_and_stop_nothing(cli, states):
    shutil.copytree(states, "fleet")
    state = states / "simulated-1"
    altered(state, "fleet/a", "UPDATE checkpoint SET content = replace(content, '100.0', '900.0')")
    altered(state, "fleet/b", "UPDATE records SET record = replace(record, '1', '2') WHERE id = 3")
    for name, content in {"c": b"", "d": (state / "state.sqlite").read_bytes()[:9000]}.items():
        os.mkdir(f"fleet/{name}")
        Path("fleet", name, "state.sqlite").write_bytes(content)
    rows = cli("report", "fleet", "--out=f.html", "--csv=f.csv", "--json").rows
    sound, damaged = rows[:3], rows[3:]
    assert [row["folder"] for row in damaged] == [f"fleet/{name}" for name in "abcd"]
    assert all("is damaged" in row["error"] and row["soh"] is None for row in damaged)
    assert sound[0]["cell"] == "simulated-3" and [row["rank"] for row in sound] == [1, 2, 3]
    assert all(row["model"].startswith("starter-") and row["release"] for row in sound)
    assert all(row["last_reading"] and row["error"] is None for row in sound)
    assert [row["soh"] for row in table("f.csv")] == [str(row["soh"] or "") for row in rows]
    page = Path("f.html").read_text()
    for words in ("fleet/d: the state", "against age", "Replacements", sound[0]["model"]):
        assert words in page
    assert not os.path.exists("f_packs")
    cli("report", "fleet/a", "fleet/b").refused("fleet/a: the state is damaged")
    cli("report", "fleet", "--csv=x.json", "--passport=x.json").refused("given twice")


def test_a_large_fleet_has_a_folder_of_pages_and_is_the_same_on_dask(cli, states, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("edge_rul.fleet.report.MAX_PACKS_IN_ONE_FILE", 3)
    monkeypatch.setattr("edge_rul.fleet.page.PACKS_PER_LIST", 4)
    for site in ("north", "=<b>south"):  # their packs have the same names
        shutil.copytree(states, f"fleet/{site}")

    def written(*more):
        assert "6 packs" in cli("report", "fleet", "--out=a #1.html", "--csv=f.csv", *more).out
        pages = [Path("a #1.html"), *Path("a #1_packs").glob("*.html")]
        return {path: path.read_text() for path in (*pages, Path("f.csv"))}

    files = written()
    assert len(files) == 1 + 6 + 2 + 1 and len({row["cell"] for row in table("f.csv")}) == 6
    for path, text in files.items():
        assert path.suffix == ".csv" or "<b>south" not in text
        for link in re.findall(r'<a href="([^"#]+)"', text):
            assert (path.parent / unquote(link)).is_file()
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **settings) as cluster:
        assert written("--scheduler", cluster.scheduler_address) == files

    os.mkdir("mine_packs")
    cli("report", "fleet", "--out=mine.html").refused("would replace mine_packs")
    monkeypatch.setattr("edge_rul.fleet.states.MAX_PACKS", 5)
    cli("report", "fleet").refused("over 5 packs")


def test_the_history_of_several_states_is_one_table(cli, states):
    assert cli("history", "--state", states, "--out=all.csv").code == 0
    for cell, state in zip(read_cells("all.csv"), sorted(states.iterdir()), strict=True):
        stored = read_pack(state).history()
        assert cell.name == state.name
        assert cell.history.measured().capacity_ah == pytest.approx(stored.measured().capacity_ah)
        read, kept = (own.curves["charge"] for own in (cell.history, stored))
        steps_ah = [np.diff(own.charge_ah[0, -1]) for own in (read, kept)]
        assert np.nansum(steps_ah[0]) == pytest.approx(np.nansum(steps_ah[1]), 1e-3)


def test_replacements_fall_in_the_quarters_that_the_forecasts_name():
    today = date(2027, 2, 1)

    def pack(low, best, high, days_ago=0):
        life = {"rul_low_days": low, "rul_days": best, "rul_high_days": high}
        return Estimate("p", 1, Status.OK, coverage=0.8, **life), today - timedelta(days_ago)

    sure = [pack(99, 100, 101)] * 3 + [pack(99, 100, 101, days_ago=200), pack(0, 0, 50)]
    *counts, quarters = replacements([*sure, (Estimate("new", 0), today)], today)
    assert counts == [0, 1, 1, 4]
    assert [own[:4] for own in quarters[:2]] == [("2027 Q1", 1, 1, 1), ("2027 Q2", 3, 3, 3)]
    # The intervals' ends are the last days of the second, fourth and eighth quarter.
    quarters = replacements([pack(150, 334, 700)] * 200, today).quarters
    assert [quarters[k].total_expected for k in (1, 3, 7)] == pytest.approx([20, 100, 180], abs=2)
    assert quarters[3].total_low < 40  # independent errors would give 88


def test_the_passport_is_valid_and_in_the_models_units(cli, data, states):
    schema = json.loads((data / "schemas/idta_product_condition_1.0.1.json").read_text())
    # Twice: 10 Ah in at 4 V and 50 °C, and out at 3.5 V and −5 °C. Each way takes an hour.
    minutes = np.arange(241)
    is_charge = minutes % 120 < 60
    soc = 1 - np.abs(minutes % 120 / 60 - 1) * 0.6
    columns = [np.where(is_charge, *pair) for pair in ((4, 3.5), (10, -10), (50, -5))]
    rows = np.column_stack([1.7e9 + 60 * minutes, *columns, soc])
    header = "time_s,voltage_v,current_a,temperature_c,soc"
    np.savetxt("log.csv", rows, "%.3f", ",", header=header, comments="")
    assert cli("report", "log.csv", "--rated-ah=16", "--passport=one.json").code == 0
    Draft4Validator(schema).validate(one := json.loads(Path("one.json").read_text()))
    expected = {
        "EnergyThroughput": 0.07,
        "CapacityThroughput": 20,
        "StateOfCharge": 40,
        "NumberOfFullCycles": 1,
    }
    assert {name: one[name][f"{name}Value"] for name in expected} == pytest.approx(expected, 0.03)
    assert one["StateOfCharge"]["LastUpdate"] == "2023-11-15T02:13:20+00:00"
    times = [
        one["TemperatureInformation"][f"TimeExtreme{name}"]
        for name in ("HighTemp", "LowTemp", "HighTempCharging", "LowTempCharging")
    ]
    assert times == pytest.approx([120, 120, 120, 0], abs=3)

    rows = cli("report", states, "--passport=all.json", "--json").rows
    for own, row in zip(json.loads(Path("all.json").read_text()), rows, strict=True):
        Draft4Validator(schema).validate(own)
        assert own["Pack"] == row["cell"] and own["Scope"].startswith("Simulated")
        kwh = own["RemainingCapacity"]["RemainingCapacityValue"]
        assert kwh == pytest.approx(row["capacity_ah"] * 2 * 3.7 / 1000, 0.05)
        efficiency = own["RemainingRoundTripEnergyEfficiency"]
        assert 90 < efficiency["RemainingRoundTripEnergyEfficiencyValue"] < 100

    Path("table.csv").write_text("cycle,capacity_ah\n1,5\n2,4.9\n")
    cli("report", "table.csv", "--passport=p.json").refused("needs a log of readings")
