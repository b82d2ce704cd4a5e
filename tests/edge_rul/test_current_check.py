"""The one check of a current's sign and scale."""

import json
from dataclasses import replace

import numpy as np
import pytest

from edge_rul.current_check import CurrentCheck
from edge_rul.samples import Samples

RATED_AH = 20.0


def cycling(cycles=3, seed=0):
    """Steady charges and pulsed discharges of a simulated 4S pack, a row a minute."""
    rng = np.random.default_rng(seed)
    load_a = -np.repeat(rng.permutation([2.0, 8.0] * 15), 6)
    current_a = np.tile(np.r_[np.zeros(10), load_a, np.zeros(10), np.full(180, 5.0)], cycles)
    soc = 0.95 + np.cumsum(current_a) / 60 / RATED_AH
    voltage_v = 4 * (3.4 + 0.7 * soc) + 0.03 * current_a + rng.normal(0, 0.002, len(soc))
    time_s = 60.0 * np.arange(len(soc))
    return Samples(time_s, voltage_v, current_a, soc=soc.round(2), remaining_ah=RATED_AH * soc)


def finding(samples, rated_ah=RATED_AH, **changes):
    check = CurrentCheck(rated_ah)
    check.feed(replace(samples, **changes))
    return check.finish()


@pytest.mark.parametrize(
    ("times", "without", "kind", "factor"),
    [
        (-1, (), "sign", -1),
        (-1, ("soc", "remaining_ah"), "sign", -1),
        (10, (), "scale", 0.1),
        (0.1, ("remaining_ah",), "scale", None),
        (4, (), "scale", None),
    ],
)
def test_a_wrong_current_is_found_and_corrected_only_where_certain(times, without, kind, factor):
    log = replace(cycling(), **dict.fromkeys(without))
    assert finding(log) is None
    found = finding(log, current_a=times * log.current_a)
    assert (found.kind, found.factor) == (kind, factor)


def test_a_scale_that_rests_on_the_rating_names_both_causes():
    log = replace(cycling(), remaining_ah=None)
    problem = finding(log, current_a=0.1 * log.current_a).problem
    assert "0.1 times" in problem and "rating is wrong, or the scale of the current" in problem
    assert finding(log, rated_ah=2, current_a=0.1 * log.current_a) is None


@pytest.mark.parametrize("without", [(), ("soc", "remaining_ah")])
def test_a_current_with_no_sign_is_not_taken_for_a_reversed_one(without):
    log = replace(cycling(), **dict.fromkeys(without))
    found = finding(log, current_a=np.abs(log.current_a))
    assert (found.kind, found.factor) == ("unsigned", None)


def test_stray_samples_do_not_reverse_a_log_of_charges():
    log = cycling(6)
    log = replace(log[log.current_a > 0], soc=None, remaining_ah=None)
    log.current_a[179::180], log.voltage_v[179::180] = -1.0, 17.0
    assert finding(log) is None


def test_a_gauge_that_runs_backward_does_not_outvote_the_voltage():
    log = cycling()
    assert finding(log, soc=1 - log.soc, remaining_ah=None) is None


@pytest.mark.parametrize("seed", range(4))
def test_any_blocks_and_a_saved_state_give_the_same_votes(seed):
    rng, log = np.random.default_rng(seed), cycling(2, seed)
    log.current_a *= rng.choice([-1, 0.1])
    for column in (log.soc, log.voltage_v, log.remaining_ah):
        column[rng.random(len(log)) < 0.05] = np.nan
    log.after_gap = 1.0 * (rng.random(len(log)) < 0.01)
    whole, parts, start = CurrentCheck(RATED_AH), CurrentCheck(RATED_AH), 0
    whole.feed(log)
    while start < len(log):
        parts.feed(log[start : (start := start + rng.choice([1, 1, 7, 70]))])
        saved, parts = json.dumps(parts.snapshot(), allow_nan=False), CurrentCheck(RATED_AH)
        parts.restore(json.loads(saved))
    assert whole.finding is not None and parts.finding == whole.finding
    assert parts.snapshot() == whole.snapshot()


def test_the_votes_of_an_older_state_still_count():
    check = CurrentCheck(RATED_AH)
    check.restore({"by_soc": [2.0] * 25, "by_wide_soc": [2.0], "by_remaining": [], "steps": [True]})
    assert check.finding.kind == "scale"


@pytest.mark.parametrize("seed", range(5))
def test_a_voltage_that_is_logged_a_row_late_is_no_reversed_current(seed):
    current_a = -np.random.default_rng(seed).uniform(1, 20, 640)
    log = Samples(np.arange(640.0), 50 + 0.05 * np.roll(current_a, 1), current_a)
    check = CurrentCheck()
    for start in range(0, 640, 32):
        check.feed(log[start : start + 32])
        assert check.finding is None
