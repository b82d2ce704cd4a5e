"""IC curves, VMD and their compilation."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.fft import dct

from edge_rul import EdgeRulError, read_cells
from edge_rul.features import IncrementalCapacity, IncrementalVmd, svd_mode_count, vmd
from edge_rul.features.cosine import to_signals, to_spectrum
from edge_rul.history import running_median
from edge_rul.simulate.circuit import CHEMISTRIES, open_circuit


def charge(chemistry, noise_v=0.0, seed=0):
    """A 1 Ah cell from 2 to 98%, sampled unevenly and to the millivolt."""
    rng = np.random.default_rng(seed)
    step_ah = rng.uniform(0.2, 1.8, 4000) * 0.96 / 4000
    voltage_v = np.interp(0.02 + np.cumsum(step_ah), *open_circuit(chemistry)) + rng.normal(
        0, noise_v, 4000
    )
    return voltage_v.round(3), step_ah, np.ones(4000)


def curves_of(voltage_v, step_ah, current_a):
    curves = IncrementalCapacity()
    curves.update(voltage_v, step_ah, current_a)
    return curves


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_finds_the_true_peak_through_noise_and_quantisation(chemistry):
    soc, voltage_v = open_circuit(chemistry)
    slope = np.gradient(soc, voltage_v)
    curves = curves_of(*charge(chemistry, noise_v=0.001))
    found = curves.features(smoothing_v=0.004)
    assert found.peak_v == pytest.approx(voltage_v[slope.argmax()], abs=0.012)
    assert found.peak_ah_per_v == pytest.approx(slope.max(), rel=0.12)
    assert found.valley_ah_per_v < found.second_peak_ah_per_v < found.peak_ah_per_v
    edges_v = np.interp([0.2, 0.7], soc, voltage_v)
    assert curves.window_charge_ah(edges_v)[0] == pytest.approx(0.5, abs=0.02)
    assert curves.dv_dq(smoothing_v=0.004)[1].min() == pytest.approx(
        1 / found.peak_ah_per_v, rel=0.05
    )


def test_a_taper_and_a_pause_make_no_peak():
    voltage_v, step_ah, current_a = charge("ncm")
    clean = curves_of(voltage_v, step_ah, current_a)
    voltage_v[3000:3010] -= np.linspace(0.08, 0, 10)
    curves = curves_of(voltage_v, step_ah, current_a)
    curves.update(np.full(500, voltage_v[-1]), np.full(500, 4e-4), np.geomspace(0.88, 0.05, 500))
    assert curves.held_ah[0] == pytest.approx(0.2, abs=0.005)
    assert np.nanmax(np.abs(curves.dq_dv() / clean.dq_dv() - 1)) < 0.1


@given(
    arrays(float, (40, 3), elements=st.floats(1, 5) | st.just(np.nan)),
    arrays(float, 40, elements=st.floats(-1, 1)),
    arrays(float, 40, elements=st.floats(0, 3)),
)
def test_charge_is_conserved_and_chunks_change_nothing(cells_v, step_ah, current_a):
    whole, single = IncrementalCapacity(3), IncrementalCapacity(3)
    whole.update(cells_v, step_ah, current_a)
    for sample in zip(cells_v, step_ah, current_a, strict=True):
        single.update(*sample)
    assert np.array_equal(whole.bins_ah, single.bins_ah)
    np.testing.assert_allclose(
        whole.bins_ah.sum(axis=1) + whole.held_ah, step_ah[step_ah > 0].sum(), atol=1e-9
    )


@given(arrays(float, st.integers(2, 33), elements=st.floats(-9, 9)))
def test_the_cosine_transform_is_scipys(signal):
    np.testing.assert_allclose(to_spectrum(signal), dct(signal), atol=1e-9)
    np.testing.assert_allclose(to_signals(dct(signal)[None])[0], signal, atol=1e-9)


def tones(count):
    times = np.arange(count)
    return np.array(
        [
            np.full(count, 2.0),
            0.5 * np.cos(2 * np.pi * 0.11 * times),
            0.3 * np.cos(2 * np.pi * 0.31 * times),
        ]
    )


@pytest.mark.parametrize("count", [255, 256, 257, 1001])
def test_vmd_separates_tones_at_any_length(count):
    result = vmd(tones(count).sum(axis=0), modes=3)
    assert result.frequencies == pytest.approx([0, 0.11, 0.31], abs=0.002)
    assert np.abs(result.modes - tones(count))[:, 50:-50].max() < 0.01


@pytest.mark.train
@pytest.mark.parametrize("count", [168, 1000])
def test_vmd_equals_vmdpy(count):
    from vmdpy import VMD

    signal = 2 - np.linspace(0, 0.7, count) ** 2 + np.random.default_rng(0).normal(0, 0.01, count)
    modes, _, centres = VMD(signal, 2000, 0, 4, 0, 1, 1e-7)
    assert np.abs(vmd(signal).modes - modes[np.argsort(centres[-1])]).max() < 1e-3 * np.ptp(signal)


def test_vmd_finds_the_papers_modes_in_b0005(data):
    capacity_ah = read_cells(data / "nasa/capacity.csv")[0].history.capacity_ah
    assert svd_mode_count(capacity_ah) == 4
    assert vmd(capacity_ah, alpha=100).frequencies == pytest.approx(
        [2.15e-5, 0.0682, 0.1745, 0.3592], rel=2e-3
    )


@given(arrays(float, st.integers(2, 40), elements=st.floats(-1e3, 1e3)), st.integers(1, 6))
def test_vmd_is_finite_and_sorted_on_anything(signal, modes):
    result = vmd(signal, modes)
    assert result.modes.shape == (modes, len(signal)) and np.isfinite(result.modes).all()
    assert np.all(np.diff(result.frequencies) >= 0)


@pytest.mark.parametrize(
    "arguments", [([1.0],), ([1, np.nan, 2],), ([[1, 2], [3, 4]],), ([1, 2], 0), ([1, 2], 2, -1)]
)
def test_vmd_refuses(arguments):
    with pytest.raises(EdgeRulError):
        vmd(*arguments)


def test_incremental_vmd_follows_a_cold_one_on_a_bounded_window():
    signal, stream = tones(400).sum(axis=0), IncrementalVmd(128, modes=3, recent=128)
    last = [stream.update(value) for value in signal][-1]
    cold = vmd(signal[-128:], 3)
    # Mirroring splits each tone in two, so the method has neighbouring fixed points.
    np.testing.assert_allclose(last.frequencies, cold.frequencies, atol=5e-4)
    np.testing.assert_allclose(last.modes[:, 30:-30], cold.modes[:, 30:-30], atol=0.01)


@given(arrays(float, st.integers(1, 12), elements=st.floats(-9, 9)))
def test_running_medians(values):
    for before, after in ((4, 0), (2, 2)):
        expected = [
            np.median(values[max(i - before, 0) : i + after + 1]) for i in range(len(values))
        ]
        assert running_median(values, centred=bool(after)).tolist() == expected


def test_compiled_code_is_cached_or_falls_back_with_a_warning(tmp_path):
    source = (
        "from edge_rul.jit import kernel\n@kernel()\ndef double(x):\n    return 2 * "
        "x\nprint(double(2), double.stats.cache_hits.total())"
    )
    (tmp_path / "script.py").write_text(source)
    (tmp_path / "__pycache__").write_text("a file in the way, which stops even root")

    def run(cache):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache), "XDG_CACHE_HOME": str(cache)}
        return subprocess.run(
            [sys.executable, tmp_path / "script.py"],
            env=environment,
            capture_output=True,
            text=True,
        )

    assert [run(tmp_path / "cache").stdout for _ in range(2)] == ["4 0\n", "4 1\n"]
    blocked = run(tmp_path / "__pycache__/x")
    assert blocked.stdout == "4 0\n" and "NUMBA_CACHE_DIR" in blocked.stderr
