"""All methods and baselines on one footing: causal, each cell left out in turn, by life error."""

from dataclasses import replace

import numpy as np

from edge_rul.evaluation.curve_fits import CURVE_FITS, linear_life
from edge_rul.evaluation.trees import TreeBaseline
from edge_rul.health.cells import Cell
from edge_rul.history import running_median
from edge_rul.models.loading import from_model
from edge_rul.papers import cnn_lstm_attention, dae_lstm
from edge_rul.papers.lstm_transformer import reproduction as lstm_transformer
from edge_rul.papers.masked_transfer import reproduction as masked_transfer
from edge_rul.papers.sae_vmd_rvm import reproduction as sae_vmd_rvm
from edge_rul.papers.study import Case, Result, Row, Study, crossing
from edge_rul.papers.traces import CALCE, NASA
from edge_rul.training.settings import TrainSettings
from edge_rul.training.train import train_cells

NAME = "ranking"
CELLS = (*NASA, *CALCE)
LEAK = None
# Cells, start, threshold and rated capacity. All four NASA cells reach 1.47 Ah, but not 1.4.
_SETS = {"NASA": (NASA, 60, 1.47, 2.0), "CALCE": (CALCE, 364, 0.88, 1.1)}


def deployed(case: Case) -> Result:
    (eol_ah,) = case.settings
    settings = TrainSettings(
        eol_ah=eol_ah, model=case.variant, seed=case.seed, steps=case.steps(TrainSettings.steps)
    )
    model = train_cells([Cell(trace.history()) for trace in case.others], settings)
    return {
        "life": case.start + (from_model(model).estimate(case.visible.history()).rul_cycles or 0)
    }


def baselines(case: Case) -> Result:
    (eol_ah,), known = case.settings, case.visible.history()
    others = [trace.history() for trace in case.others]
    return {
        "fleet median": np.median(
            [history.life_cycles(eol_ah) or len(history) for history in others]
        ),
        "extra trees": TreeBaseline(others, eol_ah, ()).lives([known])[0],
        **{
            n: life(known.age_cycles, running_median(known.capacity_ah), eol_ah)
            for n, life in CURVE_FITS.items()
        },
    }


def _lives(
    study: Study, group: tuple[str, ...], start: int, eol_ah: float, rated_ah: float
) -> dict[str, list[list[float]]]:
    """For each method, cells × seeds."""
    cases = [study.case(name, group, start, True) for name in study.some(group)]
    with_eol = [replace(case, settings=(eol_ah,)) for case in cases]
    tuned = [replace(case, settings=lstm_transformer.PAPER_SETTINGS) for case in cases]
    lives = {}
    for module, own in (
        (dae_lstm, cases),
        (lstm_transformer, tuned),
        (cnn_lstm_attention, with_eol),
        (sae_vmd_rvm, cases),
    ):
        runs = study.run(module.forecast, own)
        lives[f"{module.NAME}, rolled out"] = [
            [float(start + crossing(r["curve"], eol_ah)) for r in rs] for rs in runs
        ]
    runs = study.run(
        masked_transfer.forecast, [replace(case, settings=(2, rated_ah)) for case in cases]
    )
    ages = np.arange(1.0, start + 1)
    lives["masked-transfer, then a linear fit"] = [
        [linear_life(ages, np.array(r["estimates"][:start]), eol_ah) for r in rs] for rs in runs
    ]
    for name in ("cnn-lstm-attention", "dae-lstm"):
        runs = study.run(deployed, [replace(case, variant=name) for case in with_eol])
        lives[f"{name}, deployed"] = [[r["life"] for r in rs] for rs in runs]
    runs = study.run(baselines, with_eol, seeds=1)
    lives.update({name: [[rs[0][name]] for rs in runs] for name in runs[0][0]})
    return lives


def run(study: Study) -> None:
    errors: dict[str, dict[str, np.ndarray]] = {}
    for label in study.some(list(_SETS)):
        group, start, eol_ah, rated_ah = _SETS[label]
        truths = np.array(
            [[study.traces[n].history().life_cycles(eol_ah)] for n in study.some(group)]
        )
        for method, lives in _lives(study, group, start, eol_ah, rated_ah).items():
            errors.setdefault(method, {})[label] = 100 * np.abs(lives / truths - 1).mean(axis=0)
    for by_set in errors.values():
        by_set["both"] = np.mean(list(by_set.values()), axis=0)
    for method in sorted(errors, key=lambda name: np.median(errors[name]["both"])):
        study.rows += [
            Row(NAME, method, label, None, (), e.tolist()) for label, e in errors[method].items()
        ]
