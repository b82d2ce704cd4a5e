"""Curves from a table to an int8 bundle, and from a pack's samples to its estimate.

The cells are simulated so that a curve's shape tells a cell's life long before its capacity does.
"""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
import torch

from edge_rul import (
    EdgeRulError,
    Monitor,
    PackOptions,
    TrainSettings,
    export_model,
    load,
    predict,
    read_cells,
    train,
)
from edge_rul.evaluation.curve_baselines import by_curve_baselines
from edge_rul.evaluation.scores import score
from edge_rul.evaluation.trial import Trial
from edge_rul.forecast import curve_encoding as encoding
from edge_rul.models.curve_encoders import DaeLstm
from edge_rul.models.descent import descend, seeded
from edge_rul.models.loading import from_model
from edge_rul.monitor.state import read_pack
from edge_rul.training.train import train_cells

SOC = np.linspace(0, 1, 401)
TABLE_MV = np.arange(3400, 4001, 10)
TESTED_LIVES = np.array([70, 90, 110, 130])
C_RATE = 0.5


def capacity_ah(cycle, life):
    return 1 - 0.2 * (cycle / life) ** 4


def voltage_v(soc, life):
    return 3.0 + 1.2 * soc + 0.0004 * life * np.sin(3 * np.pi * soc)


def curve_table(path, lives):
    names = ",".join(f"charge_ah_{mv}mv" for mv in TABLE_MV)
    lines, rng = (
        [f"cell,cycle,capacity_ah,charge_c_rate,temperature_c,{names}"],
        np.random.default_rng(0),
    )
    for life in lives:
        soc = np.interp(TABLE_MV / 1000, voltage_v(SOC, life), SOC)
        for cycle in range(1, life + 8):
            ah = capacity_ah(cycle, life) + rng.normal(0, 0.001)
            curve = ",".join(f"{value:.5f}" for value in ah * soc)
            lines.append(f"simulated-{life},{cycle},{ah:.5f},{C_RATE},25,{curve}")
    path.write_text("\n".join(lines) + "\n")
    return path


def pack_log(path, lives, cycles, c_rate=C_RATE):
    """Full cycles of 1 Ah cells in series, with 1 mV readings."""
    soc = np.concatenate([np.linspace(0, 1, 151)[1:], np.linspace(1, 0, 151)[1:]])
    blocks, time_s = [], 0.0
    for cycle in cycles:
        step_s = capacity_ah(cycle, min(lives)) / c_rate * 3600 / 150
        times_s = time_s + step_s * np.arange(1, 301)
        cells_v, time_s = voltage_v(soc[:, None], np.array(lives)).round(3), times_s[-1]
        current_a = np.repeat([c_rate, -c_rate], 150)
        blocks.append(np.column_stack([times_s, cells_v.sum(1), current_a, soc, cells_v]))
    names = ",".join(f"cell_{n}_v" for n in range(1, len(lives) + 1))
    header = f"time_s,voltage_v,current_a,soc,{names}"
    np.savetxt(path, np.vstack(blocks), "%.3f", ",", header=header, comments="")
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curves")
    curve_table(folder / "test.csv", TESTED_LIVES)
    fleet = curve_table(folder / "fleet.csv", range(59, 146, 5))
    train(fleet, folder / "model", TrainSettings(0.8, steps=150))
    export_model(folder / "model", folder / "bundle")
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return load(folder / "bundle")


@pytest.fixture(scope="module")
def young(folder):
    return [cell.history.until(20) for cell in read_cells(folder / "test.csv")]


def with_curves(history, **changes):
    return replace(history, curves={"charge": replace(history.curves["charge"], **changes)})


def test_curves_tell_lives_that_capacity_does_not(model, young):
    def errors(histories):
        return np.abs([20 + model.estimate(h).rul_cycles for h in histories] / TESTED_LIVES - 1)

    assert errors(young).max() < 0.08 < errors([replace(h, curves={}) for h in young]).mean()
    assert model.estimate(young[0]).curves == "charge, 3.40 to 4.00 V"


def test_real_cells_get_lives_beyond_every_training_cells(data):
    cells = read_cells(data / "curves/severson_train.parquet")
    short = [cell for cell in cells if cell.history.stated_life_cycles < 750]
    long = [cell.history for cell in cells if cell.history.stated_life_cycles > 850]
    model = from_model(train_cells(short, TrainSettings(0.88, steps=20)))
    ratios = [(100 + model.estimate(h.until(100)).rul_cycles) / h.stated_life_cycles for h in long]
    # The longest training life would be 30% short of these.
    assert np.abs(np.array(ratios) - 1).mean() < 0.2


def test_the_numpy_runtime_reads_curves_too(folder, model, young):
    found = load(folder / "bundle", "numpy").estimate(young[0])
    assert found.rul_cycles == pytest.approx(model.estimate(young[0]).rul_cycles, rel=0.01)


def test_later_curves_change_nothing(model, young):
    charge_ah = young[0].curves["charge"].charge_ah.copy()
    charge_ah[:, 20:] *= 2
    assert model.estimate(with_curves(young[0], charge_ah=charge_ah)) == model.estimate(young[0])


@pytest.mark.parametrize(
    ("name", "value", "words"), [("c_rate", 1.0, "at 1 C"), ("temperature_c", 5.0, "at 5 °C")]
)
def test_curves_under_other_conditions_leave_the_capacity_to_answer(
    model, young, name, value, words
):
    found = model.estimate(with_curves(young[0], **{name: np.full(200, value)}))
    alone = model.estimate(replace(young[0], curves={}))
    assert words in found.curves and found == replace(alone, curves=found.curves)
    assert found.status == "ok" and "curves not read" in found.in_words()


def test_a_curve_of_another_cell_type_says_so(model, young):
    other_ah = np.tanh((TABLE_MV - 3700) / 100) * np.ones((1, 200, 1)) / 2
    found = model.estimate(with_curves(young[0], charge_ah=other_ah))
    assert found.status == "out_of_distribution" and "curve is unlike" in found.reason


def test_a_table_of_curves_alone_gives_capacity(model, folder):
    history = read_cells(folder / "test.csv")[1].history.until(70)
    found = model.estimate(replace(history, capacity_ah=np.full(70, np.nan)))
    assert found.capacity_ah == pytest.approx(capacity_ah(70, 90), abs=0.01)


def test_each_series_cell_has_its_own_life_in_a_file_a_replay_and_after_a_restart(
    model, tmp_path, monkeypatch
):
    monkeypatch.setattr("edge_rul.curve_store.KEPT_AT_EACH_END", 3)
    monkeypatch.setattr("edge_rul.curve_store.KEPT_BETWEEN", 8)
    log = pack_log(tmp_path / "pack.csv", [120, 75, 100], range(1, 21))
    pack, runs = PackOptions(age_cycles=0), []
    counted = type(model)(model.description, lambda rows: runs.append(len(rows)) or model.run(rows))
    (found,) = predict(counted, log, pack=pack)
    assert 20 + np.array(found.cell_rul_cycles) == pytest.approx([120, 75, 100], rel=0.12)
    assert found.rul_cycles == min(found.cell_rul_cycles) and runs == [4]
    for _ in range(2):
        with Monitor(model, f"replay://{log}", tmp_path / "state", pack=pack) as monitor:
            assert monitor.run() == found
    numbers = [c.number for r in read_pack(tmp_path / "state").records for c in r.curves[:1]]
    assert numbers == [0, 1, 2, 4, 8, 12, 16, 17, 18, 19]
    with closing(sqlite3.connect(tmp_path / "state/state.sqlite")) as database, database:
        database.execute("UPDATE curves SET content = x'00'")
    with pytest.raises(EdgeRulError, match="curve is damaged"):
        read_pack(tmp_path / "state")


def test_three_cycles_of_a_used_cell_give_its_capacity_and_its_life(model, tmp_path):
    for life in (75, 125):
        cycles = round(0.7 * life) + np.arange(3)
        log = pack_log(tmp_path / "used.csv", [life] * 2, cycles)
        (found,) = predict(model, log, pack=PackOptions(used=True))
        assert found.status == "ok" and found.curves.startswith("charge")
        assert found.capacity_ah == pytest.approx(capacity_ah(cycles[-1], life), abs=0.02)
        assert found.rul_cycles == pytest.approx(life - cycles[-1], abs=0.08 * life)


def test_a_log_gives_training_the_curves_that_its_table_does(young, tmp_path):
    (cell,) = read_cells(pack_log(tmp_path / "pack.csv", [70, 70], range(1, 4)))
    rows, edges_v = np.arange(3), np.array([3.4, 3.6, 3.8, 4.0])
    for curves in (cell.history.curves[direction] for direction in ("charge", "discharge")):
        true_ah = young[0].curves["charge"].bins_ah(rows, edges_v)
        assert curves.bins_ah(rows, edges_v) == pytest.approx(true_ah, rel=0.015)


def test_the_baselines_learn_from_curves(folder):
    trial = Trial(0.8, 1.0, 100.0)
    lessons, moments = (
        trial.moments([cell.history for cell in read_cells(folder / name)], np.array([0.1, 0.2]))
        for name in ("fleet.csv", "test.csv")
    )
    rows = score(list(by_curve_baselines(lessons, moments, 0.8)))
    assert len(rows) == 2 and all(row["life_error_percent"] < 5 for row in rows)


def test_the_autoencoder_restores_the_part_of_a_curve_that_it_did_not_see():
    with seeded(0):
        encoder, shape = DaeLstm(1), torch.sin(torch.arange(encoding.BINS) / 3)
        clean = torch.randn(1, 64, encoding.STEPS, 1) * shape
        grid = torch.zeros(*clean.shape, encoding.VALUES)
        grid[..., :8, encoding.LEVEL] = (clean + 0.1 * torch.randn_like(clean))[..., :8]
        grid[..., 8:, encoding.MISSING] = 1
        descend(encoder, lambda: encoder(grid.flatten(2), clean.flatten(2))[1], 150, 0.02)
    assert (encoder.restored(grid.flatten(2)) - clean.flatten(1, 2)).std() < 0.15 * clean.std()


def test_curves_are_left_out_or_refused_by_name(cli, folder, tmp_path):
    quick = "--eol-ah", 0.8, "--out", "m", "--steps", 2, "--json"
    assert "curves" not in cli("train", folder / "fleet.csv", "--channel", "none", *quick).rows[0]
    few = curve_table(tmp_path / "few.csv", [60, 70])
    cli("train", few, "--channel", "curves", *quick).refused("only 2 cells with curves")
