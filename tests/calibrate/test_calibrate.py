import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrate import (
    CalibrationError,
    OffsetEstimator,
    activation_scale,
    conformal_quantile,
    fit_gain,
    supported_coverage,
)


@pytest.mark.parametrize(("groups", "coverage"), [(3, 0.75), (9, 0.9), (30, 0.9)])
def test_coverage_holds_for_a_new_group_of_correlated_scores(groups, coverage):
    rng, covered = np.random.default_rng(0), []
    for _ in range(1500):
        scores = np.abs(rng.normal(size=(groups + 1, 1)) + 0.05 * rng.normal(size=(groups + 1, 8)))
        covered.append(
            scores[0]
            <= conformal_quantile(scores[1:].ravel(), np.repeat(range(groups), 8), coverage)
        )
    assert coverage - 0.015 <= np.mean(covered) <= coverage + 0.06


@given(st.lists(st.floats(0, 9), min_size=10, max_size=20), st.integers(2, 50))
def test_repeating_a_groups_rows_changes_nothing(scores, repeats):
    groups = list(range(len(scores)))
    assert conformal_quantile(
        scores + scores[:1] * repeats, groups + [0] * repeats, 0.9
    ) == conformal_quantile(scores, groups, 0.9)


def test_few_groups_back_less():
    assert supported_coverage(3, 0.9) == 0.75
    with pytest.raises(CalibrationError, match="75%"):
        conformal_quantile([1, 2, 3], [1, 2, 3], 0.9)


def test_activation_scale_clips_only_a_rare_outlier():
    bulk = np.random.default_rng(0).uniform(-1, 1, 1_000_000)
    assert activation_scale(bulk) == pytest.approx(1 / 127, rel=0.01)
    assert activation_scale(np.append(bulk, 2.0)) < 1.5 / 127
    assert activation_scale([0, 0]) > 0


@pytest.mark.parametrize(
    ("balance_a", "rest_a", "expected_a"),
    [(0.052, 0.05, 0.05), (0.05, None, 0.05), (0.0, -0.3, 0), (0.05, 0.0, 0), (0.05, -0.25, 0.05)],
    ids=["both agree", "no rests", "standby load", "rests read zero", "offset under a load"],
)
def test_offset(balance_a, rest_a, expected_a):
    estimator = OffsetEstimator()
    for wobble_a in (-0.001, 0, 0.001, 0):
        estimator.add(3 * (balance_a + wobble_a), 3 * 3600, rest_a)
    assert estimator.estimate_a(0.005) == pytest.approx(expected_a)


def test_gain():
    assert fit_gain([9.8, -19.6], [10, -20]) == pytest.approx(1 / 0.98)
    for measured in (0, -10):
        with pytest.raises(CalibrationError):
            fit_gain(measured, 10)
