import re
from dataclasses import replace

import numpy as np
import pytest
import torch

from edge_rul import (
    EdgeRulError,
    SimulatedPack,
    TrainSettings,
    evaluate,
    export_model,
    load,
    predict,
    read_cells,
    train,
)
from edge_rul.evaluation.scores import score
from edge_rul.evaluation.trial import Trial
from edge_rul.models.store import load_model
from edge_rul.simulate.pack import write_fleet
from edge_rul.training.augment import augmented
from edge_rul.training.cohort import usable_histories, with_folds
from edge_rul.training.examples import Sampling, draw_examples
from edge_rul.training.muon import orthogonalised
from edge_rul.training.scales import fit_encoder
from edge_rul.training.train import train_cells
from tests.support import fleet_table

QUICK = ("--steps", 60, "--json")


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    return write_fleet(tmp_path_factory.mktemp("logs"), 6, SimulatedPack(life_cycles=70))


def scores_of(path, data):
    """As `evaluate` has them for whole histories, without its slow baselines and other views."""
    model, cells = load(path), read_cells(data)
    facts = model.description
    trial = Trial(facts.eol_ah, facts.reference_ah, facts.inputs.typical_life_cycles)
    moments = trial.moments(usable_histories([cell.history for cell in cells], facts.eol_ah))
    forecasts = [*trial.by_model(model, moments), *trial.by_fits(moments, all_fits=False)]
    return {row["method"]: row for row in score(forecasts)}


def test_beats_every_baseline_on_unseen_simulated_cells(trained):
    model, *baselines = evaluate(
        trained / "bundle", trained / "test.csv", baseline_data=trained / "fleet.csv"
    ).scores
    assert len(baselines) == 7 and model["life_error_percent"] < min(
        b["life_error_percent"] for b in baselines
    )
    stages = model["stages"]
    assert (
        model["coverage"] >= 0.8
        and stages["late"]["width_percent"] < stages["early"]["width_percent"]
    )


def test_the_seed_decides_the_model(cli, trained, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert cli(
            "train",
            trained / "fleet.csv",
            "--rated-ah",
            1,
            "--eol",
            0.8,
            "--seed",
            seed,
            "--out",
            name,
            *QUICK,
        ).rows
    a, b, c = ((tmp_path / name / "model.json").read_bytes() for name in "abc")
    assert a == b != c


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_a_bundle_agrees_with_its_model(trained, tmp_path, precision):
    export_model(trained / "model", tmp_path / "b", precision=precision)
    ours, exact = (
        predict(m, trained / "test.csv", at_cycle=40) for m in (tmp_path / "b", trained / "model")
    )
    assert [40 + e.rul_cycles for e in ours] == pytest.approx(
        [40 + e.rul_cycles for e in exact], rel=0.01
    )
    assert sum(file.stat().st_size for file in (trained / "bundle").iterdir()) < 500_000


def test_export_refuses_a_bundle_that_is_off(cli, trained, tmp_path, monkeypatch):
    export_model(trained / "model", tmp_path / "b")
    before = (tmp_path / "b/model.onnx").read_bytes()
    monkeypatch.setattr("export.quantise.activation_scale", lambda values: 2.0)
    outcome = cli("export", trained / "model", "--out", "b")
    outcome.refused("higher --precision")
    assert (
        re.search(r"moves by \d+\.\d+%", outcome.err)
        and (tmp_path / "b/model.onnx").read_bytes() == before
    )


@pytest.mark.parametrize("name", ["dae-lstm", "lstm-transformer", "sae-vmd-rvm", "masked-transfer"])
def test_every_model_trains_exports_and_predicts_causally(cli, logs, tmp_path, name):
    assert cli(
        "train",
        *logs[1:],
        "--rated-ah",
        20,
        "--model",
        name,
        "--out",
        "m",
        "--steps",
        200,
        "--json",
    ).rows
    assert cli("export", "m", "--out", "b", "--json").rows[0]["precision"] == "int8"
    (row,) = cli("predict", "b", logs[0], "--at-cycle", 40, "--json").rows
    history = read_cells(logs[0])[0].history
    assert row["soh"] == pytest.approx(history.capacity_ah[39] / 20, abs=0.03) and row["simulated"]
    if name != "masked-transfer":
        assert 40 + row["rul_cycles"] == pytest.approx(history.life_cycles(16), rel=0.3)
    past, mark, future = logs[0].read_text().partition("\n41,")
    (tmp_path / logs[0].name).write_text(past + mark + future.replace(",3.", ",2."))
    assert cli("predict", "b", logs[0].name, "--at-cycle", 40, "--json").rows == [row]


@pytest.mark.parametrize("name", ["sae-vmd-rvm", "masked-transfer"])
def test_methods_that_need_samples_say_so(cli, trained, name):
    cli("train", trained / "fleet.csv", "--eol-ah", 0.8, "--model", name, "--out", "m").refused(
        "sample logs"
    )


@pytest.mark.parametrize("method", ["app", "vae-gan"])
def test_augmented_cells_are_plausible_and_never_reach_a_member_that_holds_their_parent_out(
    trained, method
):
    cells = with_folds([cell.history for cell in read_cells(trained / "test.csv")], 0.8, 5)
    parents = {cell.history.cell: cell for cell in cells}
    made = augmented(cells, method, 0, 300)
    assert len(made) >= len(cells)
    for cell in made:
        parent = parents[cell.history.cell]
        assert cell.unit is None and cell.held_out_by[parent.held_out_by].all()
        assert 0 < np.abs(cell.history.capacity_ah - parent.history.capacity_ah).mean() < 0.02


def test_censored_cells_teach_only_a_lower_bound(trained):
    histories = [cell.history for cell in read_cells(trained / "test.csv")[:2]]
    whole, cut = with_folds(usable_histories(histories, 0.8), 0.8, 5)
    cut = replace(cut, history=cut.history[:60])
    examples = draw_examples(
        [cut],
        fit_encoder([whole], (), 1.0),
        Sampling(200, other_thresholds=0, stretch=0),
        np.random.default_rng(0),
    )
    assert examples.censored.all() and examples.true_age + examples.left == pytest.approx(
        60 / whole.life
    )


def test_few_cells_state_the_coverage_that_they_back(cli, tmp_path):
    outcome = cli(
        "train",
        fleet_table(tmp_path / "a.csv", range(3)),
        "--eol-ah",
        0.8,
        "--augment",
        "app",
        "--from",
        "none",
        "--out",
        "m",
        *QUICK,
    )
    assert outcome.rows[0]["coverage"] == 0.75 and "not 90%" in outcome.err


@pytest.mark.parametrize("name", ["cnn-lstm-attention", "dae-lstm"])
def test_two_cells_give_an_answer_and_an_interval_with_their_law(cli, trained, tmp_path, name):
    few = fleet_table(tmp_path / "a.csv", range(2))
    (row,) = cli(
        "train", few, "--eol-ah", 0.8, "--model", name, "--out", "m", "--steps", 300, "--json"
    ).rows
    assert "17% from their ageing law" in row["recipe"]
    export_model("m", "b")
    assert load("b").law == load("m").law
    scores = scores_of("b", trained / "test.csv")
    assert scores["model"]["life_error_percent"] < scores["fleet median"]["life_error_percent"]
    assert scores["model"]["coverage"] >= 0.8 and scores["model"]["width_percent"] < 150


def test_muon_gives_every_direction_of_a_step_about_the_same_length():
    gradient = torch.zeros(2, 6, 3)
    gradient[:, :3] = torch.diag(torch.tensor([10.0, 1.0, 0.3]))
    gradient[1] *= 1e-3  # members are independent
    lengths = torch.linalg.svdvals(orthogonalised(gradient))
    assert lengths.min() > 0.6 and lengths.max() < 1.3


def test_masked_pretraining_changes_the_reader(trained):
    cells = read_cells(trained / "test.csv")
    plain, masked = (
        train_cells(cells, TrainSettings(0.8, steps=40, augment=aid, start_from="none"))
        for aid in (None, "masked")
    )
    before, after = (m.network.heads[0].reader.lstm.from_state for m in (plain, masked))
    assert (before - after).abs().max() > 0.01


def test_fine_tuning_keeps_what_the_parent_knew(trained, tmp_path):
    few = fleet_table(tmp_path / "few.csv", range(50, 54), scale=5, life_cycles=300)
    others = fleet_table(tmp_path / "others.csv", range(60, 68), scale=5, life_cycles=300)
    errors = []
    for parent in (trained / "model", "starter", "none"):
        train(few, tmp_path / "m", TrainSettings(rated_ah=5, start_from=parent, steps=90))
        errors.append(scores_of(tmp_path / "m", others)["model"]["life_error_percent"])
    assert errors[0] < min(10, errors[2]) and errors[1] < 30


def test_calibration_examples_come_from_held_out_members(trained):
    held_out = load_model(trained / "model").held_out
    assert len(set(held_out["unit"])) == 24 and np.all(held_out["held_out_by"].sum(axis=1) == 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--eol-ah 0.1", "No cell reaches"),
        ("--eol-ah 800", "from the start"),
        ("--eol-ah nan", "positive"),
        ("--rated-ah 1 --eol 80", "between 0 and 1"),
        ("", "--eol-ah"),
        ("--eol-ah 0.8 --model gpt", "dae-lstm"),
        ("--eol-ah 0.8 --channel cc_time_s", "does not have it"),
        ("--eol-ah 0.8 --from nowhere", "nowhere"),
    ],
)
def test_bad_settings_leave_the_old_model(cli, trained, arguments, words):
    cli("train", trained / "fleet.csv", "--out", trained / "model", *arguments.split()).refused(
        words
    )
    assert len(load(trained / "model").description.training_cells) == 24


def test_too_few_cells_and_a_foreign_folder(trained, tmp_path):
    with pytest.raises(EdgeRulError, match="Too few cells"):
        two = fleet_table(tmp_path / "a.csv", range(2))
        train(two, tmp_path / "m", TrainSettings(0.8, model="lstm-transformer"))
    with pytest.raises(Exception, match="left alone"):
        train(trained / "fleet.csv", tmp_path, TrainSettings(0.8))


def test_a_real_fleet_and_one_of_another_type(data, tmp_path):
    train(data / "fleet/xjtu.csv.gz", tmp_path / "m", TrainSettings(1.68, steps=100))
    own = predict(tmp_path / "m", data / "fleet/xjtu.csv.gz", at_cycle=100)
    assert sum(estimate.status == "ok" for estimate in own) >= 36
    for fleet in ("mit", "tju_nca"):
        assert {
            e.status.value
            for e in predict(tmp_path / "m", data / f"fleet/{fleet}.csv.gz", at_cycle=100)
        } == {"out_of_distribution"}
