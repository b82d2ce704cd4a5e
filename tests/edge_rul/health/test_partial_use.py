"""Real cells that are used in part, with a profile of a sister cell and without."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.partial import CALCE, LFP, Q30, log, rows_of, under_full, with_profile
from benchmarks.real_logs import STARTER, read_samples
from edge_rul import PackEstimator, PackOptions, Samples
from edge_rul.health.cells import Cell, follow
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.measurements.profile import Profile
from edge_rul.history import History
from edge_rul.simulate.field import FieldPack
from edge_rul.training.profile import learn_profile

DAY_S = 86400
logging.disable(logging.NOTSET)  # importing a benchmark has silenced the warnings


def finished(samples, pack, model=STARTER):
    estimator = PackEstimator(model, pack)
    estimator.feed(samples)
    estimator.finish()
    return estimator


def days(file, first, last):
    samples = log(f"lives/{file}.csv.gz")
    return rows_of(samples, (first * DAY_S < samples.time_s) & (samples.time_s < last * DAY_S))


def logged(file):
    """A profile reads only the samples."""
    return Cell(History("x", *np.zeros((3, 0))), samples=log(f"lives/{file}.csv.gz"))


def assert_holds(found, true_ah, tolerance=1.0):
    miss_ah = abs(found.capacity_ah - true_ah)
    assert miss_ah < min(2.5 * found.capacity_error_ah, tolerance * true_ah)


@pytest.fixture(scope="module")
def q30_model(data):
    return with_profile([logged("samsung_30q/d1_cellC_whole")], Q30)


@pytest.mark.parametrize("day, true_ah", [(5.2, 2.764), (22, 2.541), (31, 2.158)])
def test_one_sister_tells_the_capacity_from_the_top_half_through_a_poor_contact(
    q30_model, day, true_ah
):
    estimator = finished(days("samsung_30q/d2_cell1_top_half", day - 0.5, day), Q30, q30_model)
    assert_holds(estimator.estimate, true_ah, 0.04)
    assert estimator.estimate.capacity_error_ah < 0.06 * true_ah  # the contact widens it


def test_a_stored_profile_is_the_same_and_gives_its_limits(q30_model):
    stored = json.loads(json.dumps(q30_model.description.profile))
    assert Profile.from_json(stored).to_json() == stored and stored["version"] == 1
    top_half = days("samsung_30q/d2_cell1_top_half", 4.7, 5.2)
    found = finished(top_half, PackOptions(3), q30_model).estimate
    assert (found.limits_source, found.empty_v) == ("profile", 2.5)


def test_cells_of_another_type_fall_back_and_say_so(q30_model):
    lco = rows_of(log("calce/samples/CS2_38.csv.gz"), np.arange(1500))
    estimator = finished(under_full(lco, 0, 0.8), CALCE, q30_model)
    assert any("profile does not fit" in (own.reason or "") for own in estimator.explain())
    assert_holds(estimator.estimate, 1.13)


def test_lfp_is_placed_by_its_shape_at_its_own_load_whatever_its_contact(data):
    model = with_profile([logged(f"lfp_102ah/cell{n}_whole") for n in (6, 4)], LFP)
    own = under_full(days("lfp_102ah/cell4_whole", 99, 100.4), 0, 55)
    for added_v in (0, 0.03):
        found = finished(replace(own, voltage_v=own.voltage_v + added_v), LFP, model).estimate
        assert_holds(found, 85.33, 0.03)


def test_cells_that_have_not_faded_teach_no_profile(data):
    young = replace(
        logged("samsung_30q/d1_cellC_whole"), samples=days("samsung_30q/d1_cellC_whole", 0, 2)
    )
    assert learn_profile([young], 3, Q30) is None


@pytest.mark.parametrize("cut", ["top_half", "top_half_joined"])
def test_without_a_profile_the_error_holds_wherever_the_gap_lies(data, cut):
    found = finished(days(f"samsung_30q/d1_cellC_{cut}", 10, 21.5), Q30).estimate
    assert_holds(found, 2.727)
    assert found.status != "end_of_life"


def test_a_worn_cell_that_sags_under_load_is_not_taken_for_empty(q30_model):
    worn = days("samsung_30q/d2_cell1_top_half", 35, 36)
    for estimator in (finished(worn, Q30), finished(worn, PackOptions(3), q30_model)):
        assert {own.source for own in estimator.explain()} == {"circuit_fit"}


def test_one_full_discharge_is_a_capacity(data):
    samples = read_samples(data / "loggers/one_full_discharge.csv")
    pack = replace(Q30, chemistry="nmc")
    assert_holds(finished(samples, pack).estimate, 2.875, 0.03)
    from_halfway = finished(samples[len(samples) // 2 :], pack).explain()
    assert "full_cycle" not in {own.source for own in from_halfway}


def test_a_cars_charge_from_empty_to_full_is_a_capacity(data):
    pack = PackOptions(100, 84, chemistry="nmc", full_v=4.119, empty_v=3.452, rated_c_rate=0)
    assert_holds(finished(log("logs/cars/car03_whole.csv.gz"), pack).estimate, 78.914, 0.03)


def test_an_lfp_charge_that_stops_on_its_plateau_is_no_capacity(data):
    whole, pack = days("lfp_102ah/cell6_whole", 99.9, 100.4), PackOptions(102, chemistry="lfp")
    for samples, counts in ((whole, True), (whole[: len(whole) * 3 // 4], False)):
        assert samples.voltage_v[-1] > 3.43
        assert ("full_cycle" in {own.source for own in finished(samples, pack).explain()}) == counts


def test_a_robot_tops_up_between_a_half_and_three_quarters_at_1c():
    samples = Samples.joined(list(FieldPack(1, "robot", "nmc", series_cells=1).days(3)))[1440:]
    assert 0.47 < samples.soc.min() < 0.55 and 0.73 < samples.soc.max() < 0.79
    is_docked = samples.current_a > 50
    assert np.median(samples.current_a[is_docked]) == pytest.approx(100, rel=0.03)
    assert (np.diff(is_docked.astype(int)) == 1).sum() > 40


def test_a_pulse_does_not_change_the_current_of_a_charge_curve(data):
    samples, knowledge = (
        log("calce/samples/CS2_35.csv.gz")[:6000],
        CellKnowledge(fits_voltage=False),
    )
    currents_a = [
        r.curve.current_a for r in follow("x", samples, None, knowledge).records if r.curve
    ]
    assert len(currents_a) > 5 and currents_a == pytest.approx([0.55] * len(currents_a), rel=0.05)
