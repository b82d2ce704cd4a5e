"""The starter's forecast for packs in service."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_rul import History, load
from edge_rul.forecast.law import CURVE, POPULATION, Curves
from edge_rul.forecast.sampling import normal_points
from edge_rul.history import USED, Start

STARTER = load("starter")
YEAR = 365.25


def pack(days, soh, cycles_per_day=0.6, error=None, **more):
    days, soh = np.array(days, float), np.array(soh, float)
    cycles = days * (np.nan if cycles_per_day is None else cycles_per_day)
    errors = None if error is None else np.full(len(days), error)
    return History("x", np.arange(len(days)), cycles, soh, {}, days, errors, is_soh=True, **more)


def is_taken_for_a_test(history):
    return STARTER.estimate(history).law_weight == 0


def test_the_shipped_starter_has_the_prior_of_the_source():
    assert STARTER.law == POPULATION


@given(st.floats(0.01, 60))
def test_a_curves_age_is_the_inverse_of_its_loss(years):
    curves = Curves.of(POPULATION.curve[:, None] + 0.3 * normal_points(50, len(CURVE)))
    days, pace = years * YEAR, (1, 0.5)
    found = curves.time_to(curves.loss(days, 0.5 * days), (0, 0), pace)
    assert found == pytest.approx(days, rel=1e-3)


@pytest.mark.parametrize("cycles_per_day", [None, 0.6])
def test_scatter_between_check_ups_is_not_taken_for_a_trend(cycles_per_day):
    home = pack([730, 1000], [0.913, 0.935], cycles_per_day)
    first, second = (STARTER.with_eol(0.9).estimate(home[:count]) for count in (1, 2))
    assert (second.status, second.coverage) == ("ok", 0.8)
    assert 1000 + second.rul_days == pytest.approx(730 + first.rul_days, rel=0.35)


def test_readings_move_the_prior_as_far_as_their_number_span_and_error_allow():
    def life_years(days, error):  # the readings lose 8 points a year, and so end at 2.5 years
        days = np.array(days)
        found = STARTER.estimate(pack(days, 1 - 0.08 * days / YEAR, error=error))
        return (days[-1] + found.rul_days) / YEAR

    monthly = np.arange(0, 361, 30)
    rough, assumed = life_years([0, 360], 0.06), life_years([0, 360], None)
    many, brief = life_years(monthly, 0.025), life_years(monthly / 6, 0.025)
    exact = life_years(monthly, 0.003)
    assert rough > assumed > many > exact and brief > assumed
    assert exact == pytest.approx(2.5, rel=0.1)


def test_a_tables_stated_error_reaches_the_forecast(cli, tmp_path):
    def days_left(error_ah):
        rows = [f"{days},{ah},{error_ah}" for days, ah in ((30, 100), (400, 95), (800, 89))]
        (tmp_path / "a.csv").write_text(
            "\n".join(["age_days,capacity_ah,capacity_error_ah", *rows])
        )
        (row,) = cli("predict", "starter", tmp_path / "a.csv", "--rated-ah", 100, "--json").rows
        return row["rul_days"]

    # The readings lose five points a year, and the prior three.
    assert days_left(0.2) < 0.8 * days_left(6)


def test_a_table_that_states_no_error_is_read_as_field_check_ups():
    unstated, stated = (STARTER.estimate(pack([400], [0.92], error=e)) for e in (None, 0.025))
    assert unstated.rul_days == pytest.approx(stated.rul_days, rel=0.1)


@settings(max_examples=60)
@given(
    st.sampled_from([0.7, 0.8, 0.9]),
    st.floats(1.5, 15),
    st.sampled_from([None, 0.0, 0.2, 1.0, 1.9]),
    st.sampled_from([None, 0.01, 0.06]),
    st.sampled_from([Start(), USED]),
    st.integers(1, 30),
)
def test_eight_points_over_the_threshold_are_three_months_at_least(
    eol, years, cycles_per_day, error, start, count
):
    days = years * YEAR + 7.0 * np.arange(count)
    history = pack(days, np.full(count, eol + 0.08), cycles_per_day, error, start=start)
    assert STARTER.with_eol(eol).estimate(history).rul_low_days > 92


def test_a_knee_in_the_readings_brings_the_end_near():
    days = np.arange(0, 1500, 30.0)
    steady = 1 - 0.02 * days / YEAR
    knee = steady - 0.08 * np.maximum(days - 1200, 0) / YEAR
    line = np.linspace(1, knee[-1], len(days))
    bent, straight = (STARTER.estimate(pack(days, soh, error=0.004)) for soh in (knee, line))
    assert bent.rul_days < 0.6 * straight.rul_days and bent.rul_high_days < straight.rul_days


def test_the_pace_of_use_tells_a_test_from_a_pack_in_service():
    def used(cycles_per_day):
        return pack([0, 20, 40, 60], [1, 0.99, 0.98, 0.975], cycles_per_day)

    assert is_taken_for_a_test(used(6)) and not is_taken_for_a_test(used(0.6))
    lives = [STARTER.estimate(used(pace)).rul_days for pace in (1.99, 2.01, 2.99, 3.01)]
    assert lives[0::2] == pytest.approx(lives[1::2], rel=0.05)


def test_a_slow_test_is_known_by_its_frequent_smooth_readings():
    days = np.arange(0, 400, 14.0)
    smooth = 1 - 2e-4 * days
    rough = smooth + np.random.default_rng(0).normal(0, 0.025, len(days))
    assert is_taken_for_a_test(pack(days, smooth, 1.3))
    assert not is_taken_for_a_test(pack(days, rough, 1.3))
    assert STARTER.estimate(pack(days, smooth, 1.3)).rul_low_days > 92


def test_in_days_alone_the_readings_tell_them_apart():
    days = np.arange(0, 130, 21)
    rig, home = (pack(days, 1 - days * fade, None) for fade in (1e-3, 8e-5))
    assert is_taken_for_a_test(rig) and not is_taken_for_a_test(home)


def test_one_afternoons_log_is_not_a_test_rig():
    found = STARTER.estimate(pack([0.0, 0.1], [np.nan, 0.89], 7, 0.03, start=USED))
    assert found.rul_days > 2 * YEAR


def test_heat_and_heavy_use_shorten_a_young_packs_life():
    def days_left(cycles_per_day, celsius):
        use = {"temperature_c": np.array([celsius])}
        return STARTER.estimate(pack([60], [0.995], cycles_per_day, use=use)).rul_days

    assert days_left(0.2, 25.0) > days_left(1.5, 25.0) > days_left(1.5, 38.0)


def test_one_check_up_just_under_the_threshold_does_not_retire_a_young_pack():
    young, old = (STARTER.estimate(pack([days], [0.79])) for days in (1000, 4000))
    assert (young.status, young.rul_low_days) == ("ok", 0) and "measure it again" in young.reason
    assert (old.status, old.rul_days) == ("end_of_life", 0)


@pytest.mark.parametrize("cycles_per_day", [0.6, 6])
def test_the_forecast_starts_from_a_trackers_level(cycles_per_day):
    days = np.arange(0, 700, 14.0) * 0.6 / cycles_per_day
    history = pack(days, np.linspace(100, 92, 50), cycles_per_day, 3.0)
    history = replace(history, is_soh=False)
    low, high, spent = (STARTER.estimate(history, 100, level=(ah, 1.0)) for ah in (86, 94, 77))
    assert (low.soh, high.soh) == pytest.approx((0.86, 0.94))
    assert 0 < low.rul_days < 0.7 * high.rul_days and spent.status == "end_of_life"


def test_a_smaller_series_cell_has_less_life():
    history = pack([0, 500, 1000], [1, 0.96, 0.93])
    found = STARTER.estimate(history, cell_shares=np.array([[1.0], [1.02], [1.05]]).repeat(3, 1))
    assert found.rul_cycles == found.cell_rul_cycles[0] < found.cell_rul_cycles[1]
    assert found.cell_rul_cycles[1] < found.cell_rul_cycles[2]


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_any_readings_give_an_ordered_finite_interval(seed):
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.choice([0, 0.01, 10, 3000]) * rng.random(rng.integers(1, 40))) + 10
    soh = np.append(1.0, rng.uniform(0.3, 1.1, len(days) - 1))
    start = [Start(), USED, Start(True, False), Start(False, True)][seed % 4]
    history = pack(days, soh, rng.choice([0, 0.5]), [None, 1e-4, 0.05][seed % 3], start=start)
    found = STARTER.estimate(history)
    assert found.rul_days is None or 0 <= found.rul_low_days <= found.rul_days
    assert found.rul_days is None or found.rul_days <= found.rul_high_days < np.inf
