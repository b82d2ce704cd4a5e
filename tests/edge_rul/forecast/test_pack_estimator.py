"""The one estimator, its one verdict, and the checks of what a program gives it."""

import json
import random
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest

import edge_rul
from edge_rul import EdgeRulError, History, Monitor, PackEstimator, PackOptions, Samples, load
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.verdict import Doubts, Evidence, Forecast, as_stale, decide
from edge_rul.health.event import Event, Moment
from edge_rul.health.measurement import FULL_CYCLE, Measurement
from edge_rul.health.records import CycleRecord, Findings
from edge_rul.simulate.field import FieldPack
from edge_rul.simulate.flights import Shelf
from edge_rul.simulate.serving import pack_readings
from firmware_bridge.sources.recording import Recorder

STARTER = load("starter")
CAR = PackOptions(100, chemistry="nmc", age_days=700)


def recorded(path, readings):
    recorder = Recorder(path)
    recorder.write(list(readings))
    recorder.close()
    return path


def replayed(path, state, pack):
    with Monitor(STARTER, f"replay://{path}", state, cell=path.stem, pack=pack) as monitor:
        return monitor.run()


def test_a_file_its_replay_and_any_blocks_through_saved_states_agree(tmp_path):
    car = FieldPack(2, "commuter", "nmc", series_cells=4, age_days=700)
    samples = Samples.joined(list(car.days(20)))
    samples.time_s += 1.75e9
    path = recorded(tmp_path / "pack.jsonl", samples.readings())
    (cell,) = edge_rul.read_cells(path)
    (from_file,) = edge_rul.predict(STARTER, path, pack=CAR)
    assert from_file.status == "ok" and from_file.last_reading.startswith("2025-07")
    assert replayed(path, tmp_path / "state", CAR) == from_file

    estimator, rng, start = PackEstimator(STARTER, CAR), random.Random(0), 0
    while start < len(cell.samples):
        size = rng.choice([1, 1, 2, 31, 700, 2500])
        estimator.feed(cell.samples[start : start + size])
        start += size
        if rng.random() < 0.3:
            stored = json.loads(json.dumps(estimator.state()))
            estimator = PackEstimator.from_state(stored, STARTER)
    found = estimator.finish()
    assert found.cell_rul_cycles == pytest.approx(from_file.cell_rul_cycles, rel=1e-4)
    assert replace(found, cell_rul_cycles=from_file.cell_rul_cycles) == from_file
    assert estimator.explain() == edge_rul.explain(path, pack=CAR)[0].measurements


def test_a_tenth_of_the_current_reads_alike_as_a_file_and_replayed(tmp_path):
    readings = pack_readings(edge_rul.SimulatedPack(), 8)
    path = recorded(
        tmp_path / "a.jsonl", (replace(r, current_a=r.current_a / 10) for r in readings)
    )
    (found,) = edge_rul.predict(STARTER, path, pack=PackOptions(20))
    assert found == replayed(path, tmp_path / "state", PackOptions(20))
    assert (found.status, found.capacity_ah, found.action) == ("warming_up", None, "test")
    assert "the rating is wrong, or the scale of the current" in found.reason


def test_one_sample_may_be_plain_numbers_and_unread_ones_are_left_out():
    estimator = PackEstimator(STARTER, PackOptions(10))
    estimator.feed(Samples(1.75e9, 13, -1, cell_voltages_v=[3.25] * 4))
    estimator.feed(Samples([1.75e9 + 60, 1.75e9 + 120], [13, None], [-1, -1]))
    assert estimator.estimate.status == "warming_up"
    assert estimator.estimate.last_reading == "2025-06-15T15:07:40+00:00"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Samples([0, 1], [3.7], [1, 1]), "voltage_v has 1 rows"),
        (lambda: Samples([0], ["high"], [1]), "voltage_v holds something other"),
        (lambda: Samples([0], None, [1]), "voltage_v has the wrong shape"),
        (lambda: Samples([3, 2, 1], [3.7] * 3, [1] * 3).checked(), "oldest sample first"),
        (lambda: Samples(0, 3.7, 1, soc=55).checked(), "soc reaches 55"),
        (lambda: History("a", [3, 2, 1], [3, 2, 1], [0.9, 0.95, 1]), "oldest first"),
        (lambda: History("a", [1, 2], [1, 2], [1.0]), "1 rows of capacity_ah"),
        (lambda: STARTER.estimate(History("a", [1, 2, 3], [1, 5, 3], [1] * 3)), "5 to 3 at row 2"),
        (lambda: STARTER.estimate(History("a", [1, 2], [1, 2], [1, -1])), "capacity_ah is -1"),
        (lambda: STARTER.estimate(History("a", [1, 2], [1, None], [1, 1])), "lacks an age"),
        (lambda: PackOptions(rated_ah=-1), "`rated_ah` is -1"),
        (lambda: PackOptions(rated_ah="5"), "`rated_ah` is '5'"),
        (lambda: PackEstimator("starter"), "edge_rul.load"),
        (lambda: PackEstimator.from_state({"version": 99}, STARTER), "Upgrade"),
        (lambda: PackEstimator.from_state({"version": 4}, STARTER), "damaged"),
    ],
)
def test_a_programs_mistake_is_named(make, words):
    with pytest.raises(EdgeRulError, match=words):
        make()


def test_the_command_line_spells_a_field_as_its_flag(cli):
    cli("report", "a.csv", "--rated-ah", -1).refused("--rated-ah is -1")


def test_every_public_name_is_listed_and_there():
    assert set(edge_rul.__all__) == {*edge_rul._MODULES, "features"}
    assert all(getattr(edge_rul, name) is not None for name in edge_rul.__all__)


def verdicts(measurements, pack):
    """After each of a pack's weekly measurements, given as Ah and a relative error."""
    records = []
    for week, (capacity_ah, std) in enumerate(measurements, 1):
        now = Moment(week * 604800.0, week * 604800.0)
        own = Measurement(FULL_CYCLE, now, now, capacity_ah, std, {"sensor": 0.005})
        figures = capacity_ah, own.capacity_error_ah, now.elapsed_s
        findings = Findings(now=now)
        records.append(
            CycleRecord(week, 50, 50, True, week, *figures, findings=findings, measurements=(own,))
        )
        yield PackEstimator.of_records(STARTER, pack, "a", records, None).estimate


def test_an_end_of_life_needs_firm_evidence_and_only_a_clear_measurement_takes_it_back():
    rough, firm, unclear, clear = (
        [(78, 0.04)],
        [(77, 0.01)] * 2,
        [(81, 0.02)] * 9,
        [(86, 0.005)] * 3,
    )
    found = list(verdicts(rough + firm + unclear + clear, PackOptions(100, age_days=2500)))
    assert [status for status, _ in groupby(own.status for own in found)] == [
        "ok",
        "end_of_life",
        "ok",
    ]
    doubtful, lasting = found[0], found[-4]
    assert doubtful.soh < 0.8 and doubtful.action == "test"
    assert doubtful.rul_days == doubtful.rul_cycles == 0 < doubtful.rul_high_days
    assert lasting.soh + 1.645 * lasting.capacity_error_ah / 100 > 0.8
    assert (lasting.status, lasting.action, lasting.rul_high_days) == ("end_of_life", "retire", 0)
    assert found[-1].rul_days > 0


def test_a_shelfs_pack_under_its_limit_has_no_life_left_and_no_forecast_that_climbs():
    shelf = Shelf(seed=0)
    options = PackOptions(shelf.rated_ah, shelf.series_cells, chemistry="lco")
    estimator = PackEstimator(STARTER, options)
    for flight in shelf.flights(4):
        estimator.feed(flight)
    worst = estimator.finish()
    assert worst.soh < 0.8 and worst.rul_days == worst.rul_cycles == 0
    assert worst.action != "keep logging"
    history = History("a", np.arange(1, 4), np.arange(3.0), worst.capacity_ah + np.zeros(3))
    curve = edge_rul.trajectory(history, worst, 0.8 * shelf.rated_ah)
    assert np.all(np.diff([curve.capacity_ah, curve.low_ah, curve.high_ah]) <= 0)


@pytest.mark.parametrize("eol", [0.8, 0.75, 0.7])
def test_a_real_cell_ends_once(data, eol):
    (cell,) = (c for c in edge_rul.read_cells(data / "calce/capacity.csv") if c.name == "CS2_38")
    life, model = round(cell.history.life_cycles(1.1 * eol)), STARTER.with_eol(eol)
    statuses = (model.estimate(cell.history.until(life + n), 1.1).status for n in range(-8, 40))
    assert [status for status, _ in groupby(statuses)] == ["ok", "end_of_life"]


def test_stale_keeps_the_verdict_and_a_failure_leaves_no_health():
    figures = Estimate("a", 9, capacity_ah=95, soh=0.95, rul_cycles=900, rul_high_cycles=1500)
    heat = Event("overheating", None, 3.0, None, "It reached 75 °C. Take it out of use.")
    failed = decide(Forecast(replace(figures, events=(heat,)), Doubts(), 0.8), Evidence())
    assert (failed.status, failed.soh, failed.rul_high_cycles) == ("end_of_life", None, 0)
    stale = Estimate.from_json(as_stale(as_stale(failed, "quiet"), "gone").to_json())
    assert (stale.status, stale.verdict, stale.action) == ("stale", "end_of_life", "retire")
    assert stale.action_reasons == ("It reached 75 °C.",)
    assert np.isclose(decide(Forecast(figures, Doubts(), 0.8)).rul_cycles, 900)
