"""From the laboratory to service: the ageing law, plans, and cells unlike the training cells."""

import copy
import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import edge_rul
from edge_rul import EdgeRulError, History, PackOptions, TrainSettings, load
from edge_rul.forecast.answer import Answer
from edge_rul.forecast.curve_trend import CurveTrend
from edge_rul.forecast.law import CURVE, FACTORS, POPULATION
from edge_rul.health.cells import Cell
from edge_rul.models.loading import from_model
from edge_rul.plan import PLAN_LIMITS
from edge_rul.training.law_fit import fit_law
from edge_rul.training.train import train_cells
from tests.support import fleet_table


def soh_of(days, cycles_per_day, celsius):
    """A made-up type, not of the law's form: both its terms double every 12 °C."""
    speed = 2 ** ((celsius - 25) / 12)
    return 1 - 0.002 * np.sqrt(speed * days) - 0.3 * np.tanh(speed * days * cycles_per_day / 9000)


def aged(days, cycles_per_day, celsius, name="x"):
    days = np.asarray(days, float)
    use = {"temperature_c": np.full(len(days), float(celsius))}
    soh = soh_of(days, cycles_per_day, celsius)
    return History(name, np.arange(len(days)), days * cycles_per_day, soh, {}, days, None, use,
                   group=name, is_soh=True)  # fmt: skip


def life_days(cycles_per_day, celsius):
    days = np.arange(30_000.0)
    return float((soh_of(days, cycles_per_day, celsius) > 0.8).sum())


def laboratory(last_day):
    uses = product((0, 2, 6), (25, 35, 45))
    return [aged(np.linspace(0, last_day, 12), *use, f"{use[0]}-{use[1]}") for use in uses]


@pytest.fixture(scope="module")
def young_model():
    """No cell of these has lost more than 15 points."""
    cells = [Cell(history) for history in laboratory(150)]
    return from_model(train_cells(cells, TrainSettings(eol=0.8, steps=400)))


def test_the_law_learns_what_was_varied_and_keeps_the_population_for_the_rest():
    law = fit_law(laboratory(150), 0.8).law
    stds = np.sqrt(np.diag(law.covariance))
    for index, factor in enumerate(FACTORS, len(CURVE)):
        if factor.use == "temperature_c" and factor.of(np.array(35.0)):
            assert law.mean[index] == pytest.approx(np.log(2) * 10 / 12, abs=0.2)
            assert stds[index] < 0.8 * factor.std
        else:
            assert (law.mean[index], stds[index]) == pytest.approx((factor.mean, factor.std))


def test_tests_at_one_pace_do_not_blame_the_calendar():
    days = np.linspace(0, 10, 40)
    cells = [
        replace(aged(days, 8, 25, str(n)), capacity_ah=1 - 0.1 * (days / n) ** 0.6 - 1e-3 * days**2)
        for n in range(8, 14)
    ]
    law = fit_law(cells, 0.8).law
    assert law.curve[0] == pytest.approx(POPULATION.curve[0], abs=0.1)
    assert law.covariance[0][0] > POPULATION.covariance[0][0]


@pytest.mark.train
def test_cells_that_have_not_worn_out_forecast_years_in_service(young_model):
    found = young_model.estimate(aged([0, 200, 400], 0.5, 30))
    left_days = life_days(0.5, 30) - 400
    assert found.status == "ok" and found.rul_low_days < left_days < found.rul_high_days
    assert found.rul_days == pytest.approx(left_days, rel=0.35)
    assert "ageing law of 9 cells" in found.basis
    assert found.untested == ["an age of over 150 days", "fade under 93%"]


@pytest.mark.train
def test_a_plan_changes_only_the_future_and_says_what_was_never_tested(young_model):
    pack = aged([0, 100, 200], 1, 35)
    now, same, cool, cold = (
        young_model.with_plan(plan).estimate(pack)
        for plan in (None, *({"temperature_c": celsius} for celsius in (35, 25, 15)))
    )
    assert same.rul_days == now.rul_days and cool.soh == now.soh
    assert cool.rul_days / now.rul_days == pytest.approx(2 ** (10 / 12), rel=0.15)
    assert (cool.use["cycles_per_day"], cool.use_source["temperature_c"]) == (1, "planned")
    assert "15 °C (tested: 25 to 45)" in cold.untested and "°C" not in str(cool.untested)
    spans = [estimate.rul_high_days / estimate.rul_low_days for estimate in (now, cool, cold)]
    assert spans == sorted(spans)
    (gain,) = now.gains
    assert (gain["key"], gain["value"]) == ("temperature_c", 25)
    assert gain["low"] < 2 ** (10 / 12) < gain["high"]


@pytest.mark.train
def test_a_pack_that_does_not_exist_yet_has_a_life_and_a_fade(young_model):
    plan = {"cycles_per_day": 2, "temperature_c": 35}
    (found,) = edge_rul.predict(young_model, pack=PackOptions(plan=plan))
    assert found.rul_low_days < life_days(2, 35) < found.rul_high_days < 8 * found.rul_low_days
    assert found.rul_cycles == pytest.approx(2 * found.rul_days, abs=0.1)
    days = np.array([100.0, 400.0])
    low, _, high = young_model.with_plan(plan).fade(aged([0], 2, 35), None, days)
    assert np.all((low < soh_of(days, 2, 35)) & (soh_of(days, 2, 35) < high) & (high < low + 0.15))


@pytest.mark.train
def test_fast_fade_is_unfamiliar_only_in_a_use_that_was_tested(young_model):
    for celsius, status in ((30, "out_of_distribution"), (10, "ok")):
        pack = replace(aged([0, 10, 20], 1, celsius), capacity_ah=np.array([1, 0.92, 0.84]))
        model = copy.copy(young_model)
        usual = replace(model.description.training_range, fastest_fade=0.3)
        model.description = replace(model.description, training_range=usual)
        assert model.estimate(pack).status == status


@pytest.mark.train
def test_any_plan_gives_an_ordered_finite_life(young_model, trained):
    rng, of_cycles = np.random.default_rng(0), load(trained / "bundle")
    cell = edge_rul.read_cells(trained / "test.csv")[0].history[:20]
    for model, history in [(young_model, aged([0, 300], 1, 30)), (of_cycles, cell)] * 20:
        keys = [key for key in PLAN_LIMITS if rng.random() < 0.6]
        planned = model.with_plan({key: rng.choice([*PLAN_LIMITS[key], 1]) for key in keys})
        for found in (planned.estimate(history), planned.new_pack()):
            assert found.status == "ok" and json.dumps(found.to_json(), allow_nan=False)
            assert 0 <= found.rul_low_cycles <= found.rul_cycles <= found.rul_high_cycles
            if found.rul_days is not None:
                assert 0 <= found.rul_low_days <= found.rul_days <= found.rul_high_days <= 18_263


def test_predict_takes_a_plan_in_place_of_data(cli):
    plans = ("--plan", "cycles_per_day=1", "--plan")
    warm, cool = (
        cli("predict", "starter", *plans, f"temperature_c={celsius}", "--json").rows[0]
        for celsius in (40, 20)
    )
    assert warm["status"] == "ok" and 0 < warm["rul_days"] < 0.7 * cool["rul_days"]
    cli("predict", "starter").refused("--plan")
    cli("predict", "starter", *plans, "dod=80").refused("--plan dod")
    cli("predict", "starter", *plans, "dod=80%", "--age-days", 5).refused("new pack")


@pytest.mark.train
def test_tests_at_one_temperature_still_tell_hot_from_cool_and_say_so(trained):
    model = load(trained / "bundle")
    history = edge_rul.read_cells(trained / "test.csv")[0].history[:20]
    usual, cool, hot = (
        model.estimate(replace(history, use=use))
        for use in ({}, *({"temperature_c": np.full(20, celsius)} for celsius in (15.0, 55.0)))
    )
    assert usual.law_weight == 0 and not usual.untested and hot.rul_cycles < cool.rul_cycles
    assert hot.untested == ["55 °C (not stated in the tests)"] and hot.law_weight > 0.5


@pytest.mark.train
def test_a_cell_that_outlives_every_training_cell_keeps_its_number(trained):
    model, cycles = load(trained / "bundle"), np.arange(1.0, 501)
    first_ah = model.description.reference_ah
    found = model.estimate(History("x", cycles, cycles, first_ah * (1 - 0.1 * cycles / 500)))
    assert found.status == "ok" and found.law_weight > 0.95 and 100 < found.rul_cycles < 600


@pytest.mark.train
def test_young_packs_update_a_models_law_and_keep_its_networks(trained):
    cycles, parent = np.arange(1.0, 60), load(trained / "model")
    first_ah = parent.description.reference_ah
    young = [History(f"p{n}", cycles, cycles, first_ah * (1 - cycles / 1500)) for n in range(12)]
    settings = TrainSettings(0.8, rated_ah=first_ah, start_from=trained / "model", steps=80)
    updated = from_model(train_cells([Cell(history) for history in young], settings))
    assert updated.law.cells == parent.law.cells + 12
    assert updated.description.intervals == parent.description.intervals
    assert updated.new_pack().rul_cycles > 1.5 * parent.new_pack().rul_cycles


@pytest.mark.train
def test_train_and_evaluate_give_the_gentlest_condition_and_each_batch(cli, tmp_path):
    rows = [
        f"{celsius}-{n},at {celsius},{day},{soh_of(day, 6 + n, celsius):.4f},{celsius}"
        for celsius, n, day in product((35, 45), range(2), range(0, 700, 100))
    ]
    (tmp_path / "a.csv").write_text("\n".join(["cell,group,age_days,soh,temperature_c", *rows]))
    (row,) = cli("train", "a.csv", "--eol", 0.8, "--steps", 20, "--out", "m", "--json").rows
    assert row["gentlest_condition"] == "at 35"
    errors = [row[f"left_out_law_error_percent_{n}"] for n in ("gentlest", "batch_at 35")]
    assert 0 < errors[0] == errors[1] != row["left_out_law_error_percent_batch_at 45"]
    (tmp_path / "b.csv").write_text("cell,group,age_days,soh\nx,later,0,1\nx,later,100,0.9")
    assert "the group later" in cli("predict", "m", "b.csv", "--json").rows[0]["untested"]
    parts = cli("evaluate", "m", "a.csv", "--json").rows[0]["conditions"]
    assert list(parts) == ["gentlest: at 35", "batch at 35", "batch at 45"]
    assert parts["gentlest: at 35"]["cells"] == 2


@pytest.mark.train
def test_a_mix_of_sizes_is_refused(cli, tmp_path):
    tables = [fleet_table(tmp_path / f"{n}.csv", range(n, n + 3), scale=n) for n in (1, 20)]
    cli("train", *tables, "--eol-ah", 0.8, "--out", "m").refused("different sizes")


@pytest.mark.train
def test_a_real_campaign_in_which_no_cell_wore_out_runs_on_a_live_pack(cli, data):
    path = data / "checkups/stroebl_50e_cycle.csv.gz"
    assert "only on the fade that was seen" in cli("train", path, "--eol", 0.8, "--out", "m").err
    cli("export", "m", "--out", "b")
    estimator = edge_rul.PackEstimator(load("b"), PackOptions(20, age_cycles=0))
    for _, samples in zip(
        range(12), edge_rul.SimulatedPack(life_cycles=900).cycles(), strict=False
    ):
        estimator.feed(samples)
    found = estimator.estimate
    assert found.status == "ok" and 300 < found.rul_cycles < 3000
    assert "ageing law of 133 cells" in found.basis


def test_a_model_of_an_earlier_release_refuses_a_plan(request):
    old = load(next((request.config.rootpath / "tests/edge_rul/v3").rglob("manifest.json")).parent)
    with pytest.raises(EdgeRulError, match="Train it again"):
        old.with_plan({"dod": 0.5})
    assert old.law is None and load("starter").law == POPULATION


@given(st.floats(0.01, 0.2), st.floats(1.4, 3), st.floats(0.2, 1.2))
def test_the_curves_trend_takes_over_only_with_a_long_and_longer_life(age, left, lead):
    def joined(left, lead):
        answer = Answer(*np.array([[left], [0.05], [age]]))
        features = np.array([[np.log(left / age + 0.1) + lead]])
        return CurveTrend([1.0], 0.0, 0.08).joined(answer, features)[0]

    longer = joined(left, lead)
    assert np.log((longer.left + 0.1 * age) / (left + 0.1 * age)) == pytest.approx(0.9 * lead)
    assert longer.std > 0.05
    for own_left, own_lead in ((left, -lead), (left, np.nan), (0.2, lead)):
        assert joined(own_left, own_lead).left == pytest.approx(own_left)
