"""What release 8f373dd stored, all from simulated cells, beside what it answered."""

import json
import shutil
from pathlib import Path

import pytest

from edge_rul import Monitor, PackOptions, TrainSettings, export_model, predict, train
from edge_rul.monitor.feeds import LogFeed
from edge_rul.monitor.reports import pack_reports
from edge_rul.monitor.state import read_pack, read_state
from edge_rul.samples import Samples
from edge_rul.simulate.field import FieldPack
from tests.support import fleet_table

HERE = Path(__file__).parent
FROZEN = HERE / "frozen"
PACK = FieldPack(2, "commuter", "nmc", series_cells=4, age_days=700)


def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def assert_alike(estimate, stored, rel):
    found = estimate.to_json()
    for key, value in stored.items():
        if not isinstance(value, str | None):
            value = pytest.approx(value, rel=rel, abs=0.02 if "rul" in key else 1e-9)
        assert found[key] == value, key


def assert_forecasts(model, kind, rel=0.002):
    for case in expected(FROZEN)[kind]:
        pack = PackOptions(**case["pack"])
        (estimate,) = predict(model, FROZEN / case["file"], at_cycle=case["at_cycle"], pack=pack)
        assert_alike(estimate, case["estimate"], rel)


def test_a_bundle_gives_the_same_forecasts():
    assert_forecasts(FROZEN / "bundle", "bundle")


@pytest.mark.train
def test_a_model_gives_the_same_forecasts_exports_and_fine_tunes(tmp_path):
    assert_forecasts(FROZEN / "model", "model")
    export_model(FROZEN / "model", tmp_path / "b")
    assert_forecasts(tmp_path / "b", "bundle", rel=0.05)
    settings = TrainSettings(0.8, start_from=FROZEN / "model", steps=10)
    tuned = train(fleet_table(tmp_path / "a.csv", range(20, 24)), tmp_path / "m", settings)
    assert tuned.validation["recipe"] == "fine-tuned"


@pytest.mark.parametrize("name", ["frozen_state", "frozen_curve_state"])
def test_a_state_reads_as_it_did(tmp_path, name):
    state = shutil.copytree(HERE / name, tmp_path / "state")
    assert read_state(state) == expected(state)["rows"]
    (report,) = pack_reports(state)
    stored = expected(state)["estimate"]
    assert report.estimate.verdict == stored.pop("status") and not stored.pop("reason")
    assert_alike(report.estimate, stored, rel=1e-9)


def test_a_state_goes_on_with_its_history_whole(tmp_path):
    state = shutil.copytree(HERE / "frozen_state", tmp_path / "state")
    stored = expected(state)
    later = Samples.joined(list(PACK.days(70)))
    later = later[later.time_s >= 40 * 86400]
    with Monitor("starter", LogFeed("simulated-car", later), state) as monitor:
        before = monitor.estimate
        after = monitor.run()
    assert before.capacity_ah == pytest.approx(stored["estimate"]["capacity_ah"], rel=0.005)
    assert read_state(state)[: len(stored["rows"]) - 1] == stored["rows"][:-1]
    assert after.age_days == pytest.approx(770, abs=1) and after.events == ()
    assert after.capacity_ah == pytest.approx(PACK.capacities_ah(70).min(), abs=4)


def test_a_state_keeps_its_curves_for_its_bundle(tmp_path):
    state = shutil.copytree(HERE / "frozen_curve_state", tmp_path / "state")
    curves = sum(len(record.curves) for record in read_pack(state).records)
    with Monitor(FROZEN / "bundle", LogFeed("simulated-pack", next(PACK.days(1))[:0]), state) as m:
        found, stored = m.estimate, expected(state)["estimate"]
    assert found.curves == stored["curves"] == "charge, 3.40 to 4.00 V"
    assert found.rul_cycles == pytest.approx(stored["rul_cycles"], rel=0.02)
    assert sum(len(record.curves) for record in read_pack(state).records) == curves > 0
