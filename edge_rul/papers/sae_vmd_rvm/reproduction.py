"""Wang, Guo and Xu 2020: a fused indicator, split by VMD, forecast by an RVM and small networks."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import spearmanr

from edge_rul.arrays import Array
from edge_rul.features.decomposition import vmd
from edge_rul.papers.rollout import fit_stepper, pairs_of, roll_out, step_each
from edge_rul.papers.sae_vmd_rvm.autoencoder import fit_fusion
from edge_rul.papers.sae_vmd_rvm.rvm import Rvm
from edge_rul.papers.selection import PAPER_ALPHA, unit_range
from edge_rul.papers.steppers import SmallStepper
from edge_rul.papers.study import Case, Result, Row, Study, rmse
from edge_rul.papers.traces import NASA

NAME = "sae-vmd-rvm"
CELLS = NASA
LEAK = "fusion and VMD run over the whole life, and each step reads the measured modes"
_START, _WINDOW = 70, 5
# Spearman of the autoencoders' and PCA's indicator; RMSE in full, with PCA, and with EMD.
_PAPER = {
    "B0005": (0.998, 0.951, 0.0150, 0.0691, 0.0457),
    "B0006": (0.999, 0.993, 0.0160, 0.0653, 0.0401),
    "B0007": (0.998, 0.959, 0.0190, 0.0789, 0.0975),
    "B0018": (0.996, 0.993, 0.0202, 0.0956, 0.0817),
}


def emd(signal: Array, most: int = 4) -> Array:
    """Empirical mode decomposition, for the ablation. The residual trend comes first."""
    times, rest = np.arange(len(signal)), signal
    modes: list[Array] = []
    while len(modes) < most and np.count_nonzero(np.diff(np.sign(np.diff(rest)))) > 3:
        mode = rest
        for _ in range(8):
            bends = np.r_[0, np.diff(np.sign(np.diff(mode))), 0]
            knots = [np.r_[0, times[side * bends > 0], times[-1]] for side in (1, -1)]
            mode = mode - np.mean(
                [CubicSpline(k, mode[k], bc_type="natural")(times) for k in knots], axis=0
            )
        modes.append(mode)
        rest = rest - mode
    return np.array([rest, *modes])


def _indicator(case: Case) -> Array:
    """Over the whole life, though fitted only on what is visible."""
    seen, whole = (trace.parameters.astype(np.float64) for trace in (case.visible, case.test))
    if case.variant != "PCA":
        return fit_fusion(seen, case.steps(400))(whole)
    mean, spread = seen.mean(axis=0), seen.std(axis=0) + 1e-12
    direction = np.linalg.svd((seen - mean) / spread, full_matrices=False)[2][0]
    indicator: Array = (whole - mean) / spread @ direction * np.sign(direction[0])
    return indicator


def _trend_ahead(trend: Array, case: Case, horizon: int) -> Array:
    """The RVM learns the next step from the steps in a window."""
    unit = np.diff(trend[: case.start]).std() + 1e-12
    steps = np.diff(trend) / unit
    windows, after = pairs_of([steps], _WINDOW)
    seen = case.start - 1 - _WINDOW
    machine = Rvm.fit(windows[:seen, :, 0], after[:seen, 0])
    if not case.causal:
        ahead: Array = trend[case.start - 1 : -1] + unit * machine(windows[seen:, :, 0])
        return ahead
    path = list(steps)
    for _ in range(horizon):
        path.append(
            float(np.clip(machine(np.array([path[-_WINDOW:]]))[0], steps.min(), steps.max()))
        )
    return np.asarray(trend[-1] + unit * np.cumsum(path[len(steps) :]))


def _ripple_ahead(mode: Array, case: Case, horizon: int) -> Array:
    unit = mode[: case.start].std() + 1e-12
    windows, after = pairs_of([mode / unit], _WINDOW)
    network, seen = SmallStepper(_WINDOW), case.start - _WINDOW
    fit_stepper(network, (windows[:seen], after[:seen]), case.steps(200), 0.05)
    if case.causal:
        return np.asarray(
            unit * np.clip(roll_out(network, mode[-_WINDOW:] / unit, horizon)[0, :, 0], -3, 3)
        )
    return np.asarray(unit * step_each(network, windows[seen:])[:, 0])


def forecast(case: Case) -> Result:
    whole = _indicator(case)
    indicator = unit_range(whole[: len(case.visible)])
    trend, *ripples = (
        emd(indicator) if case.variant == "EMD" else vmd(indicator, 3, PAPER_ALPHA, 1e-6).modes
    )
    horizon = 200 if case.start < 200 else 450
    ahead = _trend_ahead(trend, case, horizon) + sum(
        _ripple_ahead(m, case, horizon) for m in ripples
    )
    to_ah = np.polyfit(indicator, case.visible.capacity_ah, 1)
    curve, capacity_ah = np.polyval(to_ah, ahead), case.test.capacity_ah
    # The paper scores the indicator against itself. Causally its future scale is unknown.
    error = (
        rmse(curve, capacity_ah[case.start :]) / np.ptp(capacity_ah)
        if case.causal
        else rmse(ahead, indicator[case.start :])
    )
    return {"curve": curve, "rmse": error, "spearman": float(spearmanr(whole, capacity_ah)[0])}


def run(study: Study) -> None:
    kinds = [(causal, variant) for variant in ("full", "PCA", "EMD") for causal in (False, True)]
    names = study.some(NASA)
    runs = iter(
        study.run(forecast, [study.case(n, (), _START, *kind) for n in names for kind in kinds])
    )
    for name in names:
        full, pca, by_emd = ((next(runs), next(runs)) for _ in range(3))
        metrics = [("Spearman", "spearman", full), ("Spearman, PCA", "spearman", pca)]
        metrics += [
            ("RMSE", "rmse", full),
            ("RMSE, PCA", "rmse", pca),
            ("RMSE, EMD", "rmse", by_emd),
        ]
        for (metric, key, both), paper in zip(metrics, _PAPER[name], strict=True):
            published, causal = ([result[key] for result in results] for results in both)
            study.rows.append(
                Row(
                    NAME,
                    f"{name} from {_START}",
                    metric,
                    paper,
                    published,
                    causal,
                    metric == "RMSE",
                )
            )
        trace = study.traces[name]
        study.draw_curves(trace, _START, len(trace), {"as published": full[0], "causal": full[1]})
