"""`train` and `evaluate` on packs in service, and the packs that fade faster than the rest."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from edge_rul import History, load
from edge_rul.fleet.cells import StateCell, read_state_cells
from edge_rul.fleet.drift import check_drift
from edge_rul.fleet.states import find_states
from edge_rul.monitor.summary import PastForecast, past_forecasts
from tests.edge_rul.fleet.test_pace import young_pack


def young_table(path, seeds, life_years):
    lines = ["cell,age_days,age_cycles,soh"]
    for seed in seeds:
        own = young_pack(seed, life_years)
        rows = zip(own.age_days, own.age_cycles, own.capacity_ah, strict=True)
        lines += [f"{own.cell},{day:.0f},{cycles:.1f},{soh:.4f}" for day, cycles, soh in rows]
    Path(path).write_text("\n".join(lines))
    return path


def test_a_young_fleet_teaches_a_model_that_then_notices_a_drift(cli):
    def drift(model, life_years):
        young_table("new.csv", range(100, 115), life_years)
        return cli("evaluate", model, "new.csv", "--json").rows[0]["drift"]

    young = young_table("young.csv", range(30), 16)
    assert cli("train", young, "--eol=0.8", "--steps=80", "--out=m").code == 0
    assert drift("starter", 16)["verdict"] == "slower"
    same, fast = drift("m", 16), drift("m", 8)
    assert same["verdict"] == "holds" and same["pace_low"] < 1 < same["pace_high"]
    assert fast["verdict"] == "faster" and fast["pace"] == pytest.approx(2, 0.2)
    assert fast["fade"] > 1.4 * fast["expected_fade"]
    assert "does not hold" in cli("evaluate", "m", "new.csv", "--report=e.html").out
    assert "does not hold" in Path("e.html").read_text()


def test_states_update_a_model_of_small_cells(cli, states, trained):
    shutil.copytree(states, "fleet")
    Path("fleet/broken").mkdir()
    Path("fleet/broken/state.sqlite").write_text("no database")
    outcome = cli("train", "fleet", "--from", trained / "model", "--steps=80", "--out=m")
    assert outcome.code == 0 and "fleet/broken: the state is damaged" in outcome.err
    parent, child = (load(path).description for path in (trained / "model", "m"))
    assert (child.eol_ah, child.reference_ah) == pytest.approx((parent.eol_ah, parent.reference_ah))
    assert child.law.cells == parent.law.cells + 3 and child.law.mean != parent.law.mean
    (row,) = cli("evaluate", "starter", "fleet", "--json").rows
    assert row["drift"]["verdict"] == "unknown"  # three packs, for three weeks
    cli("train", "fleet/broken", "--out=n").refused("No state can be used")
    cli("train", "fleet", "--out=n", "--scheduler=nonsense://").refused("--scheduler")


def test_a_state_is_read_with_its_age_its_curves_and_its_forecasts(states, tmp_path):
    cell = read_state_cells(find_states(states)[0])[-1]
    assert (
        cell.history.is_soh
        and cell.rating_ah == 100
        and cell.first_age_days == pytest.approx(852, abs=1)
    )
    assert 0.85 < np.median(cell.history.measured().capacity_ah) < 0.98
    curves = cell.at_size(2).history.curves["charge"]
    assert 0.3 < np.nanmax(curves.charge_ah) * curves.scale < 2
    (forecast,) = cell.forecasts  # the next is due after a month
    assert forecast.model == load("starter").name
    assert 0 < forecast.fade[0] < forecast.fade[1] < forecast.fade[2] < 0.1

    shutil.copytree(states / "simulated-3", tmp_path / "old")
    with closing(sqlite3.connect(tmp_path / "old/state.sqlite")) as database:
        database.execute("DROP TABLE forecasts")
    assert past_forecasts(tmp_path / "old") == []


def test_the_fade_that_was_forecast_stands_beside_the_fade_that_came():
    days = np.arange(0, 730, 10.0)
    history = History("p", days, days / 2, 1 - 0.05 * days / 365.25, {}, 100 + days, is_soh=True)
    fade = 0.02 * np.array([90, 180, 365]) / 365.25
    first = PastForecast(0, "old", 1.0, 0.8, 3650, None, None, fade.tolist())
    monthly = [first._replace(day=day) for day in range(0, 730, 30)]
    cell = StateCell(history, forecasts=monthly, first_age_days=100)
    other = replace(cell, history=replace(history, cell="q"))
    assert check_drift(load("starter"), [cell, other]).hindsight == (("old", 2, 4, 0.02, 0.05),)
