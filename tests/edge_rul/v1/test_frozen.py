"""What release f1a5771 stored, from simulated cells, beside what it answered."""

import json
import shutil
from pathlib import Path

import pytest

from edge_rul import Monitor, PackOptions, TrainSettings, export_model, predict, train
from edge_rul.monitor.feeds import LogFeed
from edge_rul.monitor.state import read_state
from tests.support import fleet_table, pack_samples

FROZEN = Path(__file__).with_name("frozen")
EXPECTED = json.loads((FROZEN / "expected.json").read_text())


def assert_same(estimate, expected, rel=0.002):
    found = estimate.to_json()
    for key, value in expected.items():
        if not isinstance(value, str | None):
            value = pytest.approx(value, rel=rel, abs=0.02 if "rul" in key else 1e-9)
        assert found[key] == value, key


def assert_forecasts(model, kind, rel=0.002):
    for case in EXPECTED[kind]:
        pack = PackOptions(age_cycles=case["age_cycles"])
        (found,) = predict(model, FROZEN / "cell.csv", at_cycle=case["at_cycle"], pack=pack)
        assert_same(found, case["estimate"], rel)


def test_a_bundle_gives_the_same_forecasts():
    assert_forecasts(FROZEN / "bundle", "bundle")


@pytest.mark.train
def test_a_model_gives_the_same_forecasts_exports_and_fine_tunes(tmp_path):
    assert_forecasts(FROZEN / "model", "model")
    export_model(FROZEN / "model", tmp_path / "b")
    assert_forecasts(tmp_path / "b", "bundle", rel=0.02)
    settings = TrainSettings(0.8, start_from=FROZEN / "model", steps=30)
    assert (
        train(fleet_table(tmp_path / "a.csv", range(20, 24)), tmp_path / "m", settings).members == 5
    )


@pytest.mark.parametrize("age_cycles", [None, 10])
def test_a_state_opens_whole_and_goes_on(tmp_path, age_cycles):
    state = shutil.copytree(FROZEN / "state", tmp_path / "state")
    before = read_state(state)
    assert [(row["cycle"], row["age_cycles"]) for row in before] == [
        (n, 10 + n) for n in range(1, 31)
    ]
    more = LogFeed("shed", pack_samples(3, seed=1))
    with Monitor(
        FROZEN / "bundle", more, state, pack=PackOptions(20, age_cycles=age_cycles)
    ) as monitor:
        assert_same(monitor.estimate, EXPECTED["state"])
        assert monitor.run().cycle == 33
    assert read_state(state)[:30] == before and (state / "state.v1.sqlite").exists()
