import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from edge_rul.papers import cnn_lstm_attention, dae_lstm
from edge_rul.papers.executor import Executor
from edge_rul.papers.lstm_transformer import reproduction as lstm_transformer
from edge_rul.papers.masked_transfer import reproduction as masked_transfer
from edge_rul.papers.masked_transfer.network import corrupted
from edge_rul.papers.rollout import reflected_density, roll_out
from edge_rul.papers.sae_vmd_rvm import reproduction as sae_vmd_rvm
from edge_rul.papers.sae_vmd_rvm.autoencoder import fit_fusion
from edge_rul.papers.sae_vmd_rvm.rvm import Rvm
from edge_rul.papers.selection import denoised, grey_relational_grades, standardised_distances
from edge_rul.papers.steppers import CnnLstmStepper, Drifting
from edge_rul.papers.study import Case, Trace, run_seeded
from edge_rul.papers.traces import NASA, load_traces
from edge_rul.training.perturbation import perturbed
from tests.support import free_port, listens, wait_for

RNG = np.random.default_rng(0)
FADE = 2 - np.linspace(0, 0.8, 150) ** 2


@pytest.fixture(scope="module")
def case(data):
    test, *others = load_traces(data, NASA).values()
    return Case(test, others, 60, True, effort=0.05)


@pytest.mark.parametrize(
    ("recipe", "settings", "key"),
    [
        (dae_lstm, (), "curve"),
        (lstm_transformer, lstm_transformer.PAPER_SETTINGS, "curve"),
        (cnn_lstm_attention, (1.4,), "curve"),
        (sae_vmd_rvm, (), "curve"),
        (masked_transfer, (2, 2.0), "estimates"),
    ],
    ids=lambda value: getattr(value, "NAME", ""),
)
def test_a_garbage_future_changes_only_the_published_form(case, recipe, settings, key):
    columns = [column.copy() for column in list(vars(case.test).values())[1:]]
    for column in columns:
        column[60:] = RNG.uniform(0.1, 9, column[60:].shape)
    for causal in (True, False):
        clean = replace(case, settings=settings, causal=causal)
        a, b = (
            run_seeded(recipe.forecast, c)[key][:60]
            for c in (clean, replace(clean, test=Trace("x", *columns)))
        )
        assert np.isfinite(a).all() and np.array_equal(a, b) == causal


@pytest.mark.parametrize(("recipe", "settings"), [(dae_lstm, ()), (cnn_lstm_attention, (1.4,))])
def test_our_rollouts_do_not_see_the_future(case, recipe, settings):
    ours = replace(case, settings=settings, variant="ours")
    whole, cut = (
        run_seeded(recipe.forecast, c)["curve"]
        for c in (ours, replace(ours, test=case.test.first(60)))
    )
    assert np.array_equal(whole, cut)


def test_a_drifting_rollout_cannot_stall():
    steady = 1 - 0.004 * np.arange(105)
    path = roll_out(Drifting(CnnLstmStepper(), -0.004), steady[:5], 100)[0, :, 0]
    assert path == pytest.approx(steady[5:], abs=1e-3)


def test_tuning_does_not_see_the_future(case):
    trial = replace(case, variant="trial", settings=lstm_transformer.PAPER_SETTINGS)
    assert run_seeded(lstm_transformer.forecast, trial) == run_seeded(
        lstm_transformer.forecast, replace(trial, test=case.test.first(60))
    )


def test_quick_runs_every_method_and_resumes(cli, data, tmp_path):
    rows = cli("reproduce", "--data", data, "--quick", "--json").rows
    assert (
        len({row["method"] for row in rows}) == 6 and len(list(tmp_path.glob("results/*.png"))) == 5
    )
    assert all(
        row["published"] and row["causal"] and row["paper"] for row in rows if row["headline"]
    )
    lost, *kept = sorted(tmp_path.glob("results/jobs/*/sae*"))
    lost.write_text("{")
    times = [path.stat().st_mtime_ns for path in kept]
    again = cli(
        "reproduce", "sae-vmd-rvm", "--data", data, "--quick", "--workers", 1, "--json"
    ).rows
    assert again == [row for row in rows if row["method"] == "sae-vmd-rvm"]
    assert times == [path.stat().st_mtime_ns for path in kept]
    cli("reproduce", "--data", data / "fleet").refused("data get")


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_results(case):
    jobs = {
        f"job {seed}": partial(
            run_seeded, sae_vmd_rvm.forecast, replace(case, seed=seed, others=())
        )
        for seed in range(16)
    }
    port, dask = free_port(), [Path(sys.executable).with_name("dask")]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    address = f"tcp://127.0.0.1:{port}"
    commands = [
        ["scheduler", "--port", str(port)],
        *[["worker", address, "--nthreads", "1", "--no-nanny"]] * 2,
    ]
    processes = [
        subprocess.Popen([*dask, *command, *local], stderr=subprocess.DEVNULL)
        for command in commands
    ]
    try:
        wait_for(lambda: listens(port))
        with Executor(
            address, progress=lambda done, _: done == 2 and processes[1].kill()
        ) as executor:
            executor._pool.wait_for_workers(2, 60)
            results = executor.run(jobs)
        assert processes[1].wait(10) == -9
    finally:
        for process in processes:
            process.kill()
            process.wait()
    with Executor(workers=1) as executor:
        assert results == executor.run(jobs)


def test_rvm_is_sparse_and_accurate():
    inputs = np.linspace(-3, 3, 200)[:, None]
    machine = Rvm.fit(inputs, np.sin(inputs[:, 0]) + RNG.normal(0, 0.05, 200))
    assert np.abs(machine(inputs) - np.sin(inputs[:, 0])).max() < 0.1 and len(machine.vectors) < 50


def test_fusion_follows_what_its_inputs_share():
    torch.manual_seed(0)
    parameters = np.outer(FADE, [1, 2, -1, 3, -2, 1, 1]) + RNG.normal(0, 0.01, (150, 7))
    assert np.corrcoef(fit_fusion(parameters)(parameters), FADE)[0, 1] > 0.99


def test_selection_and_denoising():
    noisy = FADE + RNG.normal(0, 0.03, 150)
    grades = grey_relational_grades(FADE, np.column_stack([RNG.random(150), -5 * FADE, noisy]))
    assert list(np.argsort(grades)) == [0, 2, 1]
    assert standardised_distances(FADE, [FADE + 0.3, FADE[:99] + 0.01]).argmin() == 1
    assert np.std(denoised(noisy) - FADE) < np.std(noisy - FADE)
    assert 0.97 < np.corrcoef(perturbed(noisy, RNG), noisy)[0, 1] < 0.9999
    np.testing.assert_allclose(sae_vmd_rvm.emd(noisy).sum(axis=0), noisy)


def test_monte_carlo_paths_differ_and_their_density_keeps_its_mass():
    paths = roll_out(CnnLstmStepper(), FADE[:5], 10, samples=50)
    assert paths.shape == (50, 10, 1) and len(np.unique(paths[:, -1])) == 50
    points = np.linspace(-20, 60, 8001)
    density = reflected_density(RNG.exponential(3, 500), points, 0)
    assert density.sum() * 0.01 == pytest.approx(1, abs=0.01) and not density[points < 0].any()


def test_masking_blanks_whole_spans_of_all_signals():
    hidden = (corrupted(torch.ones(20, 300)) == 0).reshape(20, 100, 3)
    assert (hidden.all(2) == hidden.any(2)).all() and hidden[..., 0].sum(1).min() >= 5
