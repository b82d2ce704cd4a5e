from dataclasses import replace

import numpy as np
import pytest

from edge_rul import PackOptions, load, predict, read_cells, trajectory
from edge_rul.models.loading import STARTER_FOLDER
from tests.support import fleet_table


@pytest.fixture(scope="module")
def history(trained):
    return read_cells(trained / "test.csv")[0].history


@pytest.fixture(scope="module")
def estimate(trained):
    return load(trained / "bundle").estimate


def changed(history, rows, factor):
    capacity_ah = history.capacity_ah.copy()
    capacity_ah[rows] *= factor
    return replace(history, capacity_ah=capacity_ah)


@pytest.mark.train
@pytest.mark.parametrize("kind", ["model", "bundle"])
def test_rows_after_the_forecast_change_nothing(cli, trained, tmp_path, kind):
    header, *rows = (line.split(",") for line in (trained / "test.csv").read_text().splitlines())
    rng = np.random.default_rng(0)
    garbage = [r if int(r[1]) <= 50 else [*r[:2], *map(str, rng.normal(0, 99, 2))] for r in rows]
    for name, lines in (
        ("garbage.csv", garbage),
        ("cut.csv", [r for r in rows if int(r[1]) <= 50]),
    ):
        (tmp_path / name).write_text("\n".join(map(",".join, [header, *lines])))
    a, b, c = (
        cli("predict", trained / kind, f, "--at-cycle", 50, "--json").rows
        for f in (trained / "test.csv", "garbage.csv", "cut.csv")
    )
    assert a == b == c and {row["status"] for row in a} == {"ok"}
    assert all(row["rul_low_cycles"] < row["rul_cycles"] < row["rul_high_cycles"] for row in a)


@pytest.mark.train
def test_statuses_over_a_life(estimate, history):
    life = int(history.life_cycles(0.8))
    young, middle, spent = (estimate(history.until(cycle)) for cycle in (4, life // 2, life + 2))
    assert (young.status, young.rul_cycles, young.coverage) == ("warming_up", None, None)
    assert (middle.status, middle.coverage) == ("ok", 0.9)
    assert (spent.status, spent.rul_cycles, spent.rul_high_cycles) == ("end_of_life", 0, 0)


@pytest.mark.train
@pytest.mark.parametrize("factor", [0.5, 0.9, 1.3, np.nan])
@pytest.mark.parametrize("row", [0, 40, 59])
def test_one_spike_or_short_cycle_barely_moves_it(estimate, history, factor, row):
    clean, spiked = estimate(history[:60]), estimate(changed(history[:60], row, factor))
    assert spiked.status == "ok" and 60 + spiked.rul_cycles == pytest.approx(
        60 + clean.rul_cycles, rel=0.02
    )


@pytest.mark.train
@pytest.mark.parametrize(
    ("rows", "factor", "words", "has_number"),
    [
        (slice(None), 1000, "units", False),
        (slice(None), 0.001, "units", False),
        (slice(55, None), 0.92, "suddenly", True),
        (slice(55, None), 0.6, "suddenly", True),
    ],
)
def test_strange_cells_are_flagged_and_promise_nothing(
    estimate, history, rows, factor, words, has_number
):
    found = estimate(changed(history[:60], rows, factor))
    assert found.status == "out_of_distribution" and words in found.reason
    assert not found.coverage and (found.rul_cycles is not None) == has_number


@pytest.mark.train
def test_a_channel_in_other_units_is_flagged_and_a_missing_one_widens_the_interval(
    estimate, history
):
    known = history[:30]
    assert (
        "cv_time_s"
        in estimate(replace(known, channels={"cv_time_s": known.channels["cv_time_s"] / 60})).reason
    )
    full, bare = estimate(known), estimate(replace(known, channels={}))
    assert (
        bare.status == "ok"
        and bare.rul_high_cycles - bare.rul_low_cycles > full.rul_high_cycles - full.rul_low_cycles
    )


@pytest.mark.train
def test_a_larger_pack_scales_by_its_rating(trained, estimate, history):
    rated_ah = 100 * load(trained / "bundle").description.reference_ah
    found = estimate(changed(history[:60], slice(None), 100), rated_ah)
    assert found.rul_cycles == pytest.approx(estimate(history[:60]).rul_cycles, abs=0.1)


@pytest.mark.train
def test_the_trajectory_meets_the_threshold_at_the_life_and_its_bounds(estimate, history):
    found = estimate(history[:60])
    path = trajectory(history, found, 0.8, points=2000)
    for curve_ah, rul in (
        (path.low_ah, found.rul_low_cycles),
        (path.capacity_ah, found.rul_cycles),
        (path.high_ah, found.rul_high_cycles),
    ):
        assert path.age_cycles[np.argmax(curve_ah <= 0.8 + 1e-9)] == pytest.approx(
            60 + rul, abs=0.2
        )


def test_the_starter_needs_only_a_rating(cli, tmp_path):
    path = fleet_table(tmp_path / "a.csv", range(6), scale=50, life_cycles=600)
    estimates = predict("starter", path, at_cycle=300, pack=PackOptions(rated_ah=50))
    held = [
        found.rul_low_cycles < cell.history.life_cycles(40) - 300 < found.rul_high_cycles
        for found, cell in zip(estimates, read_cells(path), strict=True)
    ]
    assert all(found.status == "ok" for found in estimates)
    assert sum(held) / len(held) >= estimates[0].coverage >= 0.8
    arguments = ("predict", "starter", path, "--at-cycle", 300, "--rated-ah", 50, "--json")
    assert cli(*arguments, "--eol", 0.88).rows[0]["rul_cycles"] < estimates[0].rul_cycles
    cli(*arguments, "--eol", 0.5).refused("0.7 to 0.9")
    cli(*arguments, "--cell", "x").refused("simulated-0")
    cli("predict", "nothing", path).refused("nothing", "starter")
    assert sum(file.stat().st_size for file in STARTER_FOLDER.rglob("*")) < 1_000_000
