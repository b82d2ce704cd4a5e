"""Wang et al. 2024: pretrain on one condition without labels, fine-tune on one cell of another."""

from collections.abc import Sequence

import numpy as np
import torch

from edge_rul.arrays import Array
from edge_rul.models.descent import tensor
from edge_rul.papers.masked_transfer.network import SohNetwork, fine_tune, pretrain
from edge_rul.papers.study import Case, Panel, Result, Row, Study, rmse
from edge_rul.papers.traces import NASA, Trace

NAME = "masked-transfer"
CONDITIONS = {
    "C1": NASA,
    "C2": ("B0029", "B0030", "B0031", "B0032"),
    "C3": ("B0046", "B0047", "B0048"),
}
CELLS = tuple(name for names in CONDITIONS.values() for name in names)
LEAK = "the signals are standardised over all cells of the new condition, the tested ones too"
_RATED_AH = 2.0
_VARIANTS = {"full": "", "pooled": ", no transfer", "alone": ", the labelled cell alone"}
_PAPER = {
    ("C1", "C2"): (3.46, 4.02),
    ("C1", "C3"): (2.62, 7.06),
    ("C2", "C1"): (4.07, 10.43),
    ("C2", "C3"): (3.95, 8.76),
    ("C3", "C1"): (4.08, 11.17),
    ("C3", "C2"): (3.06, 3.16),
}


def _scaled(traces: Sequence[Trace], like: Sequence[Trace]) -> torch.Tensor:
    known = np.concatenate([trace.profiles for trace in like])
    profiles = np.concatenate([trace.profiles for trace in traces])
    return tensor((profiles - known.mean((0, 1))) / (known.std((0, 1)) + 1e-6)).flatten(1)


def forecast(case: Case) -> Result:
    """`others` are the labelled cell, further tested cells, then `settings[0]` source cells.

    Each cycle's capacity is estimated from that cycle alone.
    """
    source_count, rated_ah = case.settings
    labelled, *more = case.others[: len(case.others) - source_count]
    source, tested = case.others[-source_count:], [case.test, *more]
    network = SohNetwork()
    if case.variant == "full":
        landmarks = tensor(np.concatenate([trace.landmarks for trace in source]))
        pretrain(network, _scaled(source, source), landmarks, case.steps(200))
    # The paper's ablation pools the conditions in one model, which needs the source's labels.
    taught = [labelled, *source] if case.variant == "pooled" else [labelled]
    like = taught if case.causal else [*taught, *tested]
    soh = tensor(np.concatenate([trace.capacity_ah for trace in taught]) / rated_ah)
    rate = 1e-3 if case.variant == "full" else 5e-3
    fine_tune(network, _scaled(taught, like), soh, case.steps(150), rate)
    with torch.no_grad():
        estimates: Array = network(_scaled(tested, like))[:, 0].numpy().astype(np.float64)
    truth = np.concatenate([trace.capacity_ah for trace in tested]) / rated_ah
    return {
        "rmse": 100 * rmse(estimates, truth),
        "estimates": estimates[: len(case.test)] * rated_ah,
    }


def run(study: Study) -> None:
    pairs = study.some(list(_PAPER))
    kinds = [(causal, variant) for variant in _VARIANTS for causal in (False, True)]
    cases = []
    for source, target in pairs:
        group, settings = (
            (*CONDITIONS[target], *CONDITIONS[source]),
            (len(CONDITIONS[source]), _RATED_AH),
        )
        cases += [study.case(group[1], group, 0, *kind, settings) for kind in kinds]
    runs = study.run(forecast, cases)
    errors = np.reshape(
        [[r["rmse"] for r in results] for results in runs], (len(pairs), len(_VARIANTS), 2, -1)
    )
    labels = [*(f"{source}→{target}" for source, target in pairs), "mean"]
    papers = [*(_PAPER[pair] for pair in pairs), (3.54, 7.43)]
    for label, paper, values in zip(labels, papers, [*errors, errors.mean(axis=0)], strict=True):
        for suffix, figure, (published, causal) in zip(
            _VARIANTS.values(), (*paper, None), values.tolist(), strict=True
        ):
            headline = label != "mean" and not suffix
            study.rows.append(
                Row(NAME, label, f"SOH RMSE, %{suffix}", figure, published, causal, headline)
            )
    for index, label in enumerate(labels[:-1]):
        trace = cases[index * len(kinds)].test
        cycles = np.arange(1, len(trace) + 1)
        lines = {"measured": (cycles, trace.capacity_ah)}
        for name, results in zip(
            ("as published", "causal", "no transfer"), runs[index * len(kinds) :], strict=False
        ):
            lines[name] = (cycles, np.median([r["estimates"] for r in results], axis=0))
        study.panels.append(Panel(f"{label}, {trace.name}", lines))
