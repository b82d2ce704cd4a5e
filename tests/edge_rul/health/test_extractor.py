"""Cycles and capacities from samples: full and partial cycles, gaps, sensors and packs."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_rul import PackOptions, SimulatedPack, read_cells
from edge_rul.features import IncrementalVmd
from edge_rul.health.cells import follow
from edge_rul.health.extractor import FeatureExtractor
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.measurements.partial_charge import PartialChargeModel
from tests.support import pack_samples

SAMPLES = pack_samples(6)
TRUE_AH = SimulatedPack().capacities_ah().min(axis=1)


def records_of(samples, **pack):
    return follow("x", samples, PackOptions(**pack)).records


@pytest.mark.parametrize("chemistry", ["ncm", "lco", "lfp"])
def test_full_cycles_measure_capacity_and_age(chemistry):
    records = records_of(pack_samples(6, chemistry=chemistry))
    assert [(r.cycle, r.complete, r.age_cycles) for r in records] == [
        (n, True, n) for n in range(1, 7)
    ]
    assert [r.capacity_ah for r in records] == pytest.approx(TRUE_AH[:6], rel=0.025)


@given(st.lists(st.integers(1, len(SAMPLES) - 1), max_size=12, unique=True))
def test_chunks_and_restarts_from_a_snapshot_change_nothing(cuts):
    extractor, records = FeatureExtractor(), []
    edges = [0, *sorted(cuts), len(SAMPLES)]
    for start, stop in zip(edges, edges[1:], strict=False):
        records += extractor.feed(SAMPLES[start:stop])
        snapshot, window = json.dumps(extractor.snapshot()), extractor.points
        extractor = FeatureExtractor()
        extractor.restore(json.loads(snapshot), window)
    assert records + extractor.finish() == records_of(SAMPLES)


@pytest.mark.parametrize("kind", ["silence", "flag", "clock back to 1970", "clock set forward"])
def test_no_charge_is_counted_across_a_gap(kind):
    clean, time_s, flags = records_of(SAMPLES), SAMPLES.time_s + 1e9, np.zeros(len(SAMPLES))
    row = np.flatnonzero(SAMPLES.current_a < -1)[90]
    time_s[row:] += {
        "silence": 900,
        "flag": 0,
        "clock back to 1970": -1e9,
        "clock set forward": 7e8,
    }[kind]
    flags[row] = kind == "flag"
    records = records_of(replace(SAMPLES, time_s=time_s, after_gap=flags))
    assert [record.complete for record in records] == [True, False, True, True, True, True]
    assert records[1].discharge_ah == pytest.approx(clean[1].discharge_ah - 20 / 60, abs=0.01)
    assert records[-1].elapsed_s == pytest.approx(clean[-1].elapsed_s, abs=1000)


def test_a_restored_vmd_goes_on_exactly():
    first, second, values = IncrementalVmd(32), IncrementalVmd(32), TRUE_AH[:50]
    for value in values:
        first.update(value)
    second.restore(json.loads(json.dumps(first.snapshot())))
    assert np.array_equal(first.update(19.0).modes, second.update(19.0).modes)


def test_regenerative_braking_does_not_cut_a_cycle():
    current_a = SAMPLES.current_a.copy()
    current_a[np.flatnonzero(current_a < -1)[5::20]] = 10
    assert len(records_of(replace(SAMPLES, current_a=current_a))) == 6


@pytest.mark.parametrize("chemistry", ["ncm", "lfp"])
def test_partial_cycles_give_capacity_from_soc_and_age_by_depth(chemistry):
    last = records_of(pack_samples(30, soc_window=(0.3, 0.8), chemistry=chemistry))[-1]
    assert not last.complete and last.age_cycles == pytest.approx(15, rel=0.05)
    # With no rating to compare it with, the gauge might be counting against a setting.
    assert abs(last.capacity_ah - TRUE_AH[29]) < last.capacity_error_ah < 1
    assert last.findings.gauge == "unverified"


def test_partial_cycles_without_soc_need_a_model_of_the_same_current():
    fleet = [records_of(pack_samples(150, seed=seed, series_cells=1)) for seed in (1, 2, 3)]
    model = PartialChargeModel.fit([[(r.curve, r.capacity_ah) for r in cell] for cell in fleet], 20)
    model = PartialChargeModel.from_json(json.loads(json.dumps(model.to_json())))
    samples = replace(pack_samples(100, soc_window=(0.25, 0.85), rated_ah=100.0), soc=None)
    counting = CellKnowledge(fits_voltage=False)  # so that only the IC curve can measure
    assert all(
        record.capacity_ah is None for record in follow("x", samples, None, counting).records
    )
    knowledge = replace(counting, partial_charge=model, rated_ah=100)
    assert follow("x", samples, None, knowledge).records[-1].capacity_ah == pytest.approx(
        5 * TRUE_AH[99], rel=0.025
    )
    faster = replace(samples, time_s=samples.time_s / 2, current_a=samples.current_a * 2)
    assert follow("x", faster, None, knowledge).records[-1].capacity_ah is None


@pytest.mark.parametrize("seed", range(4))
def test_the_weakest_cell_is_named(seed):
    truth = SimulatedPack(seed, 8).capacities_ah()[0]
    shares = records_of(pack_samples(8, seed=seed, series_cells=8, soc_window=(0.2, 0.9)))[
        -1
    ].cell_shares
    assert shares.argmin() == truth.argmin()
    assert shares == pytest.approx(truth / truth.min(), abs=0.01)


@pytest.mark.parametrize("offset_a", [0.05, -0.05, 0.0])
def test_a_sensor_offset_on_a_real_recording_is_found(data, offset_a):
    (cell,) = read_cells(data / "calce/samples/CS2_35.csv.gz")
    samples, extractor = cell.samples[:20_000], FeatureExtractor()
    records = extractor.feed(
        replace(samples, current_a=samples.current_a + offset_a, cycle=samples.cycle)
    )
    assert extractor.tracker.offset_a == pytest.approx(offset_a, abs=0.002)
    assert records[-1].capacity_ah == pytest.approx(
        cell.records[len(records) - 1].capacity_ah, rel=0.01
    )


def test_gain_and_starting_age():
    weak = replace(SAMPLES, current_a=SAMPLES.current_a / 1.05)
    history = follow("x", weak, PackOptions(current_gain=1.05, age_cycles=40)).history
    assert (history.capacity_ah[-1], history.age_cycles[-1]) == pytest.approx(
        (records_of(SAMPLES)[-1].capacity_ah, 46)
    )


def test_a_log_of_charges_alone_counts_their_cycles():
    samples = replace(pack_samples(20), cycle=None, soc=None)
    records = records_of(samples[samples.current_a > 0], rated_ah=20)
    assert 15 < records[-1].age_cycles <= 20
