"""The tracker, on measurements with a known truth."""

import numpy as np
import pytest

from edge_rul import PackOptions
from edge_rul.health.event import Moment
from edge_rul.health.measurement import Measurement
from edge_rul.health.records import Findings
from edge_rul.health.tracker import model as tracker
from edge_rul.health.tracker.assessment import assess
from edge_rul.health.tracker.constants import LOG
from edge_rul.health.tracker.measurement_log import MeasurementLog
from edge_rul.health.tracker.rating_prior import with_rating


def log_of(*series, step_days=7, seed=0):
    """Each series is a source, its capacities (NaN for none), their noise and their bias."""
    log, rng = MeasurementLog(), np.random.default_rng(seed)
    for row in range(len(series[0][1])):
        moment = Moment(0.0, 86400.0 * step_days * (row + 1))
        for source, capacities_ah, noise_std, bias in series:
            if not np.isnan(capacities_ah[row]):
                seen_ah = capacities_ah[row] * rng.lognormal(0, noise_std)
                own = Measurement(source, moment, moment, seen_ah, noise_std, {source: bias})
                log.add(own, row, (0, 0))
    return log


def fits(capacities_ah, **keywords):
    return log_of(("circuit_fit", capacities_ah, 0.01, 0.03), **keywords)


def assessed(log, gauge=None, later_days=0, rated_ah=100, **options):
    now = Moment(0.0, log.entries[-1].last.elapsed_s + 86400 * later_days)
    return assess(
        log.entries, Findings(gauge=gauge, now=now), PackOptions(rated_ah, **options), 0, 0.2
    )


FADE = 95 - 0.05 * np.arange(60)


def test_the_level_is_calibrated_and_sound_packs_have_no_events():
    scores = []
    for seed in range(60):
        bias = np.random.default_rng(1000 + seed).lognormal(0, 0.03)
        found = assessed(fits(FADE * bias, seed=seed), rated_ah=None)
        assert found.events == []
        scores.append((found.capacity_ah - FADE[-1]) / found.error_ah)
    assert 0.75 < np.std(scores) < 1.25


def test_repetition_does_not_average_a_bias_away_but_another_source_finds_it():
    biased = "circuit_fit", 1.08 * FADE, 0.01, 0.06
    assert assessed(log_of(biased), rated_ah=None).error_ah > 5.5
    once = np.where(np.arange(60) == 20, FADE, np.nan)
    found = assessed(log_of(biased, ("full_cycle", once, 0.003, 0.005)))
    assert found.capacity_ah == pytest.approx(FADE[-1], abs=1.5) and found.error_ah < 1.5
    assert found.bias[0] == pytest.approx(np.log(1.08), abs=0.015)


def test_one_wild_measurement_is_an_outlier_and_two_are_a_step():
    capacities_ah = np.r_[FADE, 70, 70]
    capacities_ah[30] = 60
    one, two = (assessed(fits(capacities_ah[:count])) for count in (61, 62))
    assert one.events == [] and one.error_ah > 2 * two.error_ah and "next" in one.reasons[-1]
    assert [n for n, reason in enumerate(two.reasons) if reason] == [30]
    (step,) = two.events
    assert (step.kind, step.is_problem, step.began_days) == ("capacity_step", True, 423.5)
    assert two.capacity_ah == pytest.approx(70, abs=1.5)


def test_a_knee_is_named_and_followed():
    capacities_ah = np.r_[FADE, FADE[-1] - 1.2 * np.arange(1, 9)]
    found = assessed(fits(capacities_ah))
    assert [event.kind for event in found.events] == ["knee"]
    assert found.events[0].began_days == pytest.approx(420, abs=22)
    assert found.capacity_ah == pytest.approx(capacities_ah[-1], abs=2)


@pytest.mark.parametrize(("factor", "kinds"), [(1.0, []), (1.5, []), (3.0, ["knee"])])
def test_on_a_test_rig_a_knee_is_a_fade_that_has_doubled(factor, kinds):
    losses_ah = np.r_[np.full(40, 0.35), np.full(20, 0.35 * factor)]
    found = assessed(log_of(("full_cycle", 100 - np.cumsum(losses_ah), 0.003, 0.005), step_days=3))
    assert [event.kind for event in found.events] == kinds
    assert all(event.began_days == pytest.approx(120, abs=10) for event in found.events)


def test_a_steady_fade_that_begins_soon_after_the_first_reading_is_no_knee():
    capacities_ah = np.r_[[100.0] * 3, 100 - 0.5 * np.arange(57)]
    assert assessed(log_of(("full_cycle", capacities_ah, 0.003, 0.005), step_days=3)).events == []


def test_a_step_that_a_new_use_could_give_rough_fits_is_no_event():
    capacities_ah = FADE * np.r_[[1] * 40, [0.88] * 20]
    for bias, count in ((0.03, 1), (0.08, 0)):
        assert len(assessed(log_of(("circuit_fit", capacities_ah, 0.01, bias))).events) == count


def test_one_cells_step_shows_in_rough_fits_unless_the_packs_capacity_denies_it():
    for shown, cells in ((0.1, [4]), (-0.2, [])):
        log = log_of(("circuit_fit", FADE[:30] * np.r_[[1] * 25, [1 - shown] * 5], 0.03, 0.08))
        for number, entry in enumerate(log.entries):
            entry.weakest_cell, entry.weakest_deficit = 4, 0.02 + 0.12 * (number >= 25)
        assert [event.cell for event in assessed(log).events if event.cell] == cells


def test_a_string_that_comes_back_is_no_problem_and_no_new_pack():
    found = assessed(fits(FADE * np.r_[[1] * 40, [0.5] * 8, [1] * 12]))
    assert [event.is_problem for event in found.events] == [False, False]
    assert found.replaced_day is None and found.step_day == pytest.approx(339.5)
    assert assessed(fits(np.r_[0.8 * FADE, [100] * 5])).replaced_day == pytest.approx(423.5)


def test_a_stated_replacement_gives_no_number_until_the_new_cells_are_measured():
    assert assessed(fits(0.8 * FADE), later_days=5, replaced=422).capacity_ah is None
    found = assessed(fits(np.r_[0.8 * FADE, 100]), replaced=422)
    assert found.capacity_ah == pytest.approx(100, abs=2) and len(found.events) == 1


def test_the_error_grows_while_nothing_is_measured():
    log = log_of(("full_cycle", FADE[:10], 0.003, 0.005))
    now, later = assessed(log), assessed(log, later_days=700)
    assert later.error_ah > 4 * now.error_ah and later.capacity_ah < now.capacity_ah


@pytest.mark.parametrize(("factor", "verdict"), [(1.02, "learns"), (1.15, "counts")])
def test_a_gauge_is_trusted_only_if_the_voltage_agrees(factor, verdict):
    voltage = "circuit_fit", FADE[:20], 0.01, 0.03
    found = assessed(log_of(voltage, ("gauge", factor * FADE[:20], 0.02, 0.04)), "learns")
    assert found.gauge == verdict and found.capacity_ah == pytest.approx(FADE[19], abs=2)
    assert assessed(log_of(("gauge", FADE, 0.02, 0.04)), "learns").gauge == "unverified"


def test_the_rating_is_a_prior_and_never_a_measurement():
    assert np.exp(with_rating(np.log(0.8), 0.03, 0.0, 0.0)[0]) == pytest.approx(0.8, abs=0.01)
    assert assessed(log_of(("circuit_fit", FADE, 0.01, 0.2)), age_days=0).capacity_ah is None


def test_years_of_measurements_stay_in_bounded_memory_with_their_step():
    capacities_ah = np.r_[np.linspace(100, 95, 500), np.linspace(75, 70, 1000)]
    log = fits(capacities_ah, step_days=1)
    assert (
        len(log) == 1500 == sum(e.count for e in log.entries)
        and len(log.entries) <= LOG.most_entries
    )
    found = tracker.track(log.entries, 1500, 0)
    (step,) = (change for change in found.changes if change.kind == tracker.STEP)
    assert log.entries[step.entry].first.elapsed_s / 86400 == pytest.approx(501, abs=3)
    assert np.exp(found.level) == pytest.approx(70, abs=0.7)


def test_fits_that_cannot_see_a_loss_do_not_refute_the_counts_that_do():
    true_ah = np.r_[np.full(20, 92.0), np.full(6, 76.0)]
    blind = "family_unseen_top", np.full(26, 92.0), 0.02, 0.12
    found = assessed(log_of(blind, ("full_cycle", true_ah, 0.02, 0.02)))
    assert [event.kind for event in found.events] == ["capacity_step"]
    assert found.capacity_ah == pytest.approx(76, abs=3)
