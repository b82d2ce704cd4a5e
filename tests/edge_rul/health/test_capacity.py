"""Capacity from voltage, on simulated packs in service."""

from dataclasses import replace

import numpy as np
import pytest

from edge_rul import EdgeRulError, PackOptions, predict, read_cells
from edge_rul.files.ocv_table import read_ocv
from edge_rul.health.cells import follow
from edge_rul.health.event import Moment
from edge_rul.health.measurements.gauge import Gauge
from edge_rul.health.measurements.ocv import measured_curve
from edge_rul.samples import Samples
from edge_rul.simulate.circuit import open_circuit
from edge_rul.simulate.field import FieldPack
from tests.edge_rul.health.packs import estimate, estimates, samples_of
from tests.support import pack_samples


def followed(pack, days, samples=None, **options):
    samples = samples or Samples.joined(list(pack.days(days)))
    records = follow("x", samples, PackOptions(100, **options)).records
    known = [record for record in records if record.capacity_ah]
    return (known[-1] if known else None), records[-1].findings


@pytest.mark.parametrize(
    ("log", "true_ah", "gauge"),
    [("lfp_home", 88, "counts"), ("nmc_commuter", 83, "counts"), ("nmc_fleet", 91, "learns")],
)
def test_the_shared_packs_with_their_curve(data, log, true_ah, gauge):
    folder = data / "bms/simulated"
    pack = PackOptions(100, ocv=folder / f"ocv_{log[:3]}.csv")
    (found,) = predict("starter", folder / f"{log}.csv.gz", pack=pack)
    assert abs(found.capacity_ah - true_ah) < min(2.5, 2.5 * found.capacity_error_ah)
    assert (found.gauge, found.weakest_cell, found.age_source) == (gauge, 3, "assumed used")


def test_a_counting_gauge_alone_gives_no_number_and_says_what_would(data):
    (cell,) = read_cells(data / "bms/simulated/lfp_home_shallow.csv.gz")
    found = estimate(replace(cell.samples, cell_voltages_v=None))
    assert (found.status, found.capacity_ah, found.rul_days) == ("warming_up", None, None)
    assert found.gauge == "counts" and "full discharge" in found.reason


def test_the_sensors_offset_and_a_resistive_cell_are_found(tmp_path):
    pack = FieldPack(4, "home", "nmc", age_days=900)
    np.savetxt(
        curve := tmp_path / "o.csv",
        np.column_stack(pack.rest_curve_v()),
        "%.4f",
        ",",
        header="soc,voltage_v",
        comments="",
    )
    samples = Samples.joined(list(pack.days(25)))
    _, clean = followed(pack, 25, samples, ocv=curve)
    samples.cell_voltages_v[:, 0] += 0.0005 * samples.current_a
    samples.current_a[samples.current_a != 0] += 0.2
    record, found = followed(pack, 25, samples, ocv=curve)
    assert found.offset_a - clean.offset_a == pytest.approx(0.2, abs=0.05)
    assert (clean.resistive_cell, found.resistive_cell) == (None, 1)
    assert found.weakest_cell == pack.capacities_ah(25).argmin() + 1 != 1
    assert found.cell_resistances_ohm[0] > 1.3 * clean.cell_resistances_ohm[0]
    assert record.capacity_ah == pytest.approx(pack.capacities_ah(25).min(), abs=2.5)


def test_a_pack_followed_from_new_has_its_fade_tracked_with_no_curve():
    pack = FieldPack(4, "commuter", "nmc", life_years=2)
    found = estimate(samples_of(pack, 300), age_cycles=0)
    assert pack.capacities_ah(300).min() < 92 and found.gauge == "counts"
    assert found.capacity_ah == pytest.approx(pack.capacities_ah(300).min(), abs=3)


def test_a_pack_that_only_stands_still_has_its_days_counted():
    time_s = np.arange(0, 30 * 86400, 60.0)
    records = follow("x", Samples(time_s, 13.4 + 0 * time_s, 0 * time_s)).records
    assert [round(record.elapsed_s / 86400) for record in records] == [7, 14, 21, 28, 30]


def test_winter_is_not_ageing():
    samples = pack_samples(6, series_cells=1)
    cold = replace(
        samples, temperature_c=np.full(len(samples), 0.0), current_a=0.95 * samples.current_a
    )
    cold.time_s = cold.time_s + samples.time_s[-1] + 60
    summer, winter = (estimate(s, 20) for s in (samples, Samples.joined([samples, cold])))
    assert winter.capacity_ah == pytest.approx(summer.capacity_ah, rel=0.015) and not winter.events


@pytest.mark.parametrize(
    ("scale_ah", "settings_ah", "verdict"),
    [
        (100, [100], "counts"),
        (87, [100], "learns"),
        (87, [100, 87], "counts"),
        (90, [], "unverified"),
    ],
)
def test_the_gauges_own_verdict(scale_ah, settings_ah, verdict):
    gauge = Gauge()
    for gain in (0.4, 0.5, 0.6, 0.5):
        gauge.measure(scale_ah * gain, gain, settings_ah, Moment(0, 0))
    assert gauge.verdict == verdict
    gauge.watch(np.arange(4.0), np.array([0.2, 0.0, 0.9, 1.0]), np.zeros(4), 100)
    gauge.measure(scale_ah / 2, 0.5, settings_ah, Moment(0, 0))
    assert gauge.verdict == "counts"


def test_a_dip_under_load_is_not_empty():
    samples = pack_samples(6, series_cells=1, soc_window=(0.4, 1.0))
    ends = np.flatnonzero((samples.current_a[:-1] < -1) & (samples.current_a[1:] > -1))
    ohm = np.diff(samples.voltage_v)[ends[0]] / np.diff(samples.current_a)[ends[0]]
    samples.current_a[ends] -= (samples.voltage_v[ends] - 2.9) / ohm
    samples.voltage_v[ends], samples.time_s[ends] = 2.9, samples.time_s[ends - 1] + 1
    records = follow("x", replace(samples, soc=None), PackOptions(20, chemistry="nmc")).records
    assert len(records) >= 6 and not any(record.complete for record in records)


def test_hourly_means_are_named_as_the_cause():
    samples = samples_of(FieldPack(3, "home", "lfp", age_days=700), 20)
    columns = (samples.time_s, samples.voltage_v, samples.current_a)
    hourly = Samples(*(c[: len(c) // 60 * 60].reshape(-1, 60).mean(axis=1) for c in columns))
    assert "60 minutes apart" in estimate(hourly, chemistry="lfp").reason


def test_what_a_false_gauge_said_is_retracted():
    partial = pack_samples(8, soc_window=(0.3, 0.8))
    full = pack_samples(3, rated_ah=17.0)
    full = replace(full, time_s=full.time_s + partial.time_s[-1], soc=None)
    history = follow("x", Samples.joined([partial, full]), PackOptions(21.3)).history
    assert history.measured().capacity_ah == pytest.approx(17, abs=0.6)


def test_a_curve_is_measured_from_full_cycles():
    curve = measured_curve(follow("x", pack_samples(4, series_cells=1)).early_full_cycles())
    soc = np.linspace(0.15, 0.9, 9)
    assert curve.at(soc) == pytest.approx(np.interp(soc, *open_circuit("ncm")), abs=0.02)


def test_a_curve_as_users_save_it_and_bad_ones(tmp_path):
    rows = [f"{soc};{3000 + 12 * soc}" for soc in range(100, -1, -10)]
    (path := tmp_path / "o.csv").write_text(
        "\n".join(["My cell", "SOC (%);OCV (mV)", *rows]), "utf-16"
    )
    assert np.array(read_ocv(path))[:, [0, -1]].ravel() == pytest.approx([0, 1, 3, 4.2])
    for volts, words in ((lambda s: 48 + s, "one cell's"), (lambda s: 4.2 - s, "falls")):
        path.write_text("soc,voltage_v\n" + "".join(f"{s / 9},{volts(s / 9)}\n" for s in range(10)))
        with pytest.raises(EdgeRulError, match=words):
            read_ocv(path)


def test_a_pack_voltage_asks_for_the_count_of_cells():
    samples = Samples.joined(list(FieldPack(3, "home", "nmc", age_days=700).days(20)))
    whole = replace(samples, cell_voltages_v=None)
    untold, told = (follow("a", whole, PackOptions(100, n, chemistry="nmc")) for n in (1, 8))
    assert "--series-cells" in untold.records[-1].findings.advice
    assert np.all(untold.history.measured().capacity_error_ah > 0.8)
    assert len(told.history.measured()) > len(untold.history.measured())


def test_a_charge_stopped_at_full_current_is_not_full():
    pack = FieldPack(6, "fleet", "lfp", age_days=800, life_years=6)
    cell = follow("a", Samples.joined(list(pack.days(60))), PackOptions(100, chemistry="lfp"))
    found_ah = [record.capacity_ah for record in cell.records if record.complete]
    assert found_ah and min(found_ah) > 0.93 * pack.capacities_ah(60).min()


@pytest.mark.parametrize(
    ("top_v", "last_a", "is_full"),
    [(3.37, 1, False), (3.41, 45, False), (3.41, 1, True), (3.55, 2, True)],
)
def test_lfp_that_stays_on_its_plateau_is_not_full_whatever_its_gauge_says(top_v, last_a, is_full):
    current_a = np.tile(np.r_[np.full(100, 45.0), np.full(20, last_a), np.full(120, -38.0)], 2)
    cell_v = np.tile(np.r_[np.linspace(3.1, top_v, 120), np.linspace(3.3, 2.6, 120)], 2)
    soc = np.tile(np.r_[np.linspace(0, 0.93, 120), np.linspace(0.93, 0, 120)], 2)
    samples = Samples(60.0 * np.arange(480), 4 * cell_v, current_a, soc=soc)
    assert follow("a", samples, PackOptions(100, 4)).records[-1].complete == is_full


def test_a_home_lfp_pack_reads_the_same_in_winter_as_in_summer():
    pack = FieldPack(0, "home", "lfp", age_days=500, life_years=5)
    known = [
        (d, e) for d, e in estimates(samples_of(pack, 450), every=12, chemistry="lfp") if e.soh
    ]
    assert len(known) > 25 and not any(found.events for _, found in known)
    for day, found in known:
        assert found.capacity_ah == pytest.approx(pack.capacity_ah(day), abs=2.5)


def test_lfp_that_stops_short_of_full_has_no_number_until_it_is_charged_full():
    pack = FieldPack(13, "commuter", "lfp", age_days=861, life_years=9)
    short, full = (estimate(samples_of(pack, days), chemistry="lfp") for days in (21, 70))
    assert short.capacity_ah is None and "full charge" in short.reason
    assert full.capacity_ah == pytest.approx(pack.capacity_ah(70), abs=3)


def test_a_cell_unlike_the_family_is_within_its_error():
    pack = FieldPack(22, "fleet", "nmc", age_days=1360)
    found = estimate(samples_of(pack, 15), chemistry="nmc")
    assert abs(found.capacity_ah - pack.capacity_ah(15)) < found.capacity_error_ah < 5
