"""The lifetime record and the figures of each discharge."""

import json

import numpy as np
import pytest

from edge_rul.health.use.lifetime import SOC, Timeline
from edge_rul.health.use.usage import Usage

# Of a pack that had stood at 20 °C for an hour, as version 2 stored it.
VERSION_2 = {
    "sums": "eAFjYAABEwcwxfDBHkI/gNIwPkSUGiQAaXwD8g==",
    "last": "eAFjYAAChTUOAAIAAQ0=",
    "hours_at_temperature": "eAFjYKAG+GBPrikAROcBMA==",
    "hours_at_soc": "eAFjYCAFfLAnpBoAKE8BMA==",
}


def block(current_a, voltage_v=3.6, temperature_c=25.0, step_s=60.0, gaps=(), spread_v=np.nan):
    count = len(current_a)
    gap = np.isin(np.arange(count), [0, *gaps])
    time_s = np.cumsum(np.where(gap, 86400, step_s))
    step_ah = np.where(gap, 0, current_a * step_s / 3600)
    rows = time_s, current_a, step_ah, np.nan, temperature_c, gap, voltage_v, voltage_v, 3.0
    return np.array(np.broadcast_arrays(*rows, voltage_v + spread_v), float)


def fed(*blocks):
    usage = Usage()
    for own in blocks:
        usage.add(own)
    return usage


def test_throughput_efficiency_and_hours_of_a_known_cycle():
    current_a = np.repeat([0.0, 2, -2], [1, 120, 120])
    temperature_c = np.repeat([-5, 20, 50], [31, 150, 60])
    lifetime = fed(block(current_a, 3.6 + 0.1 * current_a, temperature_c)).lifetime
    assert lifetime.total == pytest.approx((4, 4, 4 * 3.8, 4 * 3.4), rel=1e-3)
    assert lifetime.total.efficiency == pytest.approx(3.4 / 3.8, rel=1e-3)
    hours = [lifetime[f"{name}_h"] for name in ("cold", "charging_cold", "hot", "charging_hot")]
    assert hours == pytest.approx([0.5, 0.5, 1, 0])


def test_a_pack_that_is_charged_elsewhere_has_no_efficiency():
    assert fed(block(np.repeat([1.0, -2], 100))).lifetime.total.efficiency is None


@pytest.mark.parametrize(
    ("out_a", "reason"),
    [(0, "no discharge"), (0.5, "50% less charge came out"), (1.02, "sensor"), (2, "went in than")],
)
def test_an_unknown_efficiency_has_its_true_reason(out_a, reason):
    assert reason in fed(block(np.repeat([0, 1.0, -out_a], 100))).lifetime.total.why_no_efficiency


def test_recent_efficiency_forgets_the_first_half_year():
    current_a = np.tile([1.0, 1, -1, -1], 2190)
    drop_v = np.repeat([0.1, 0.4], 4380) * current_a
    lifetime = fed(block(current_a, 3.6 + drop_v, step_s=3600)).lifetime
    assert lifetime.recent.efficiency == pytest.approx(3.4 / 3.8, abs=0.002)
    assert lifetime.total.efficiency > 0.92


def test_a_deep_discharge_counts_once_and_a_dip_or_a_dead_tap_never():
    cell_v = np.array([3.5, 2.7, 3.4, 0, 0, 0, 2.8, 2.8, 3.3, 2.8, 2.8, 3.5, 2.8, 2.8])
    current_a = np.where(np.arange(14) == 11, 1.0, -1.0)
    counts = [
        fed(block(current_a[:end], cell_v[:end])).lifetime["deep_discharges"] for end in (6, 11, 14)
    ]
    assert counts == [0, 1, 2]


def flights(seed):
    rng = np.random.default_rng(seed)
    current_a = -np.tile(np.r_[np.zeros(20), rng.uniform(20, 40, 360), np.zeros(20)], 3)
    drawn_ah = np.tile(-np.cumsum(current_a[:400]) / 3600, 3)
    voltage_v = 16.8 - 0.6 * drawn_ah + 0.05 * drawn_ah**2 + 0.02 * current_a
    voltage_v += rng.normal(0, 0.01, 1200)
    return block(current_a, voltage_v, step_s=1, gaps=(400, 800), spread_v=0.03)


def test_each_flight_has_its_charge_sag_and_spread():
    found = fed(flights(0)).discharges
    assert len(found.latest()) == 3
    assert found.typical() == pytest.approx((3, 31, 0.62, 0.03), rel=0.03)
    assert np.isnan(fed(block(np.full(100, -1.0))).discharges.typical().sag_v)


@pytest.mark.parametrize("seed", range(5))
def test_a_restart_at_any_reading_changes_nothing(seed):
    whole, usage = flights(seed), Usage()
    for part in np.split(whole, np.sort(np.random.default_rng(seed).integers(0, 1200, 6)), axis=1):
        stored, usage = json.dumps(usage.snapshot(), allow_nan=False), Usage()
        usage.restore(json.loads(stored))
        usage.add(np.ascontiguousarray(part))
    assert usage.snapshot() == fed(whole).snapshot()


def test_a_state_of_version_2_keeps_its_use_and_begins_a_record():
    usage = Usage()
    usage.restore(VERSION_2)
    usage.add(readings := block(np.ones(61), temperature_c=np.nan))
    assert usage.means(None)["temperature_c"] == 20
    assert usage.lifetime.began_late and usage.lifetime["first_s"] == readings[0, 0]
    assert usage.lifetime.total.charged_ah == pytest.approx(1)


def test_a_timeline_stays_small_and_keeps_its_whole_span():
    timeline = Timeline()
    for day in range(1000):
        timeline.add(day, 2.0 * day)
    days, values = np.array(timeline.points).T
    assert len(days) == 64 and days[0] < 20 and days[-1] == 999 and np.diff(days).max() < 40
    assert values == pytest.approx(2 * days)


@pytest.mark.parametrize(
    ("soc", "depth_ah", "mean_soc"),
    [((0, 0), 0.1, None), ((1, 1), 8, None), ((1, 1), 0.1, 1), ((0.9, 0.1), 8, 0.5)],
)
def test_a_missing_or_stuck_gauge_gives_no_mean_soc(soc, depth_ah, mean_soc):
    usage, rows = Usage(), block(np.full(60, -depth_ah))
    rows[SOC] = np.linspace(*soc, 60)
    usage.add(rows)
    usage.end_cycle(depth_ah)
    assert usage.means(10).get("mean_soc") == pytest.approx(mean_soc, abs=0.02)
