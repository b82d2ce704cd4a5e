"""Why a cell fades, on P45B's real check-ups and on simulated cells built from electrodes."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.losses import HALF_CELLS, built_cell, check_ups, figures, half_cell
from benchmarks.partial import P45B, log
from benchmarks.real_logs import STARTER, last_estimate
from edge_rul import EdgeRulError, Estimate, PackEstimator, PackOptions, Samples
from edge_rul.files.ocv_table import read_half_cell

logging.disable(logging.NOTSET)  # importing a benchmark has silenced the warnings
WITH_HALF_CELLS = replace(P45B, **HALF_CELLS)


@pytest.fixture(scope="module")
def curves(data):
    return check_ups()


@pytest.mark.parametrize("pack", [WITH_HALF_CELLS, P45B], ids=["own", "published"])
def test_the_third_check_up_agrees_with_pydmas_published_fit(curves, pack):
    found = last_estimate(Samples.joined(curves[:3]), pack)
    assert figures(found.losses) == pytest.approx([5.4, 0.4, 1.4], abs=1.5)
    assert found.losses.largest == "lithium" and "lithium is the largest" in found.losses.sentence
    assert Estimate.from_json(json.loads(json.dumps(found.to_json()))).losses == found.losses


def test_a_state_keeps_the_first_curve_and_takes_half_cells_later(curves):
    estimator = PackEstimator(STARTER, P45B)
    estimator.feed(curves[0])
    assert estimator.finish().losses is None
    estimator = PackEstimator.from_state(estimator.state(), STARTER, WITH_HALF_CELLS)
    estimator.feed(curves[8])
    expected = last_estimate(Samples.joined([curves[0], curves[8]]), WITH_HALF_CELLS).losses
    assert figures(estimator.finish().losses) == pytest.approx(figures(expected), abs=0.3)


def test_a_new_cell_after_an_old_one_has_lost_nothing(curves):
    new = replace(curves[0], time_s=curves[0].time_s + 2e7)
    assert last_estimate(Samples.joined([curves[8], new]), WITH_HALF_CELLS).losses is None


@pytest.mark.parametrize("file", ["p45b/p45b_30to80", "lfp_102ah/cell6_whole"])
def test_narrow_or_fast_curves_give_no_losses(data, file):
    pack = P45B if "p45b" in file else PackOptions(102, chemistry="lfp")
    assert last_estimate(log(f"lives/{file}.csv.gz")[:4000], pack).losses is None


@pytest.mark.parametrize("mode", range(3))
def test_each_loss_alone_is_found_and_named(data, mode):
    electrodes = (read_half_cell(path, side) for side, path in HALF_CELLS.items())
    lost = 0.13 * np.eye(3)[mode]
    samples = built_cell(*electrodes, "nca", tuple(lost), seed=mode)
    found = last_estimate(samples, PackOptions(3, chemistry="nca", **HALF_CELLS)).losses
    assert (abs(figures(found) - 100 * lost) < np.minimum(2.5 * figures(found, "_error"), 2)).all()
    assert found.largest == ("lithium", "anode", "cathode")[mode]


def test_the_flat_cathode_of_lfp_is_not_told(data):
    samples = built_cell(half_cell("graphite_rehm"), half_cell("lfp_haidi"), "lfp", (0.12, 0, 0), 0)
    found = last_estimate(samples, PackOptions(3, chemistry="lfp")).losses
    assert found.lithium == pytest.approx(0.12, abs=0.01) and found.cathode is None
    assert "do not show the loss of cathode" in found.sentence


def test_a_half_cell_reads_alike_in_any_unit_and_direction(tmp_path):
    level = np.linspace(0, 1, 30)
    voltage_v = 0.08 + np.exp(-8 * level)
    rows = [f"{1000 * v};{350 * (1 - x)}" for x, v in zip(level, voltage_v, strict=True)]
    (path := tmp_path / "anode.csv").write_text("\n".join(["Voltage (mV);mAh/g", *rows]))
    assert np.allclose(read_half_cell(path, "anode"), [level, voltage_v])
    with pytest.raises(EdgeRulError, match=r"anode\.csv: halfway .* not swapped"):
        read_half_cell(path, "cathode")
    path.write_text("\n".join(["Voltage (mV);mAh/g", *rows[:5]]))
    with pytest.raises(EdgeRulError, match="20 rows or more"):
        read_half_cell(path, "anode")
