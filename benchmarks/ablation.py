"""What the sequence readers and VMD add on the four fleets, in each view. One split, one seed."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from unittest.mock import patch

import numpy as np
from torch import Tensor

from benchmarks.common import FLEETS, table
from benchmarks.split import settings_for, split
from edge_rul.evaluation.scores import score
from edge_rul.evaluation.trial import Moment, Trial
from edge_rul.features import vmd
from edge_rul.forecast.encoding import CAPACITY_WIDTH, SEQUENCE_WIDTH, Encoder
from edge_rul.health.cells import Cell
from edge_rul.history import VMD_CHANNELS
from edge_rul.models.architectures import ARCHITECTURES, DEFAULT, Architecture
from edge_rul.models.loading import from_model
from edge_rul.models.sequence_encoder import PATCHES, WIDTH, SequenceEncoder
from edge_rul.training.examples import Examples
from edge_rul.training.fit import standardising
from edge_rul.training.settings import ANEW, MASKED
from edge_rul.training.train import train_cells
from edge_rul.training.views import REPORTED

VIEWS = list(REPORTED)[1:5]
DENOISED = "VMD denoises the noisy view"
DESIGNS = {
    DEFAULT: {},
    "dae-lstm": {"model": "dae-lstm"},
    "no reader": {},
    "reader pretrained to unmask and denoise": {"augment": MASKED},
    "reader alone, without the summaries": {},
    "with VMD's trend and ripple": {"channels": VMD_CHANNELS},
}


class NoReader(SequenceEncoder):
    """Gives zeros, so that the summaries do all the work."""

    def forward(self, patches: Tensor) -> tuple[Tensor, Tensor | float]:
        return patches.new_zeros(self.members, patches.shape[1] // PATCHES, WIDTH), 0.0


def _sequence_only(encoder: Encoder, examples: Examples) -> Encoder:
    encoder = standardising(encoder, examples)
    silenced = [0.0] * (CAPACITY_WIDTH - SEQUENCE_WIDTH)
    return replace(encoder, gain=[*encoder.gain[:SEQUENCE_WIDTH], *silenced])


def _denoised(moment: Moment) -> Moment:
    seen = moment.seen
    if len(seen) < 8:
        return moment
    mean_ah = seen.capacity_ah.mean()
    trend = vmd(seen.capacity_ah / mean_ah, modes=3, alpha=100).modes[0]
    return replace(moment, seen=replace(seen, capacity_ah=trend * mean_ah))


def life_errors(design: str, fleet: str) -> dict[str, list[float]]:
    settings = replace(settings_for(fleet), start_from=ANEW, channels=())
    pool, scored = split(fleet)
    with ExitStack() as changes:
        if design == "no reader":
            silent = {DEFAULT: Architecture("outside benchmarks.ablation:NoReader")}
            changes.enter_context(patch.dict(ARCHITECTURES, silent))
        if design.startswith("reader alone"):
            changes.enter_context(patch("edge_rul.training.fit.standardising", _sequence_only))
        model = from_model(
            train_cells([Cell(h) for h in pool], replace(settings, **DESIGNS[design]))
        )
    facts, errors = model.description, {}
    for view in VIEWS:
        trial = Trial(facts.eol_ah, facts.reference_ah, facts.inputs.typical_life_cycles, view)
        moments = trial.moments(scored)
        ways = {design: moments}
        if (design, view) == (DEFAULT, "noisy"):
            ways[DENOISED] = list(map(_denoised, moments))
        for label, own in ways.items():
            found = score(list(trial.by_model(model, own)))[0]["life_error_percent"]
            errors.setdefault(label, [np.nan] * len(VIEWS))[VIEWS.index(view)] = found
    return errors


def main() -> None:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(life_errors, *zip(*product(DESIGNS, FLEETS), strict=True)))
    labels = dict.fromkeys(label for result in results for label in result)
    rows = ([n, *np.mean([r[n] for r in results if n in r], axis=0)] for n in labels)
    table(["life error, %", *VIEWS], rows)


if __name__ == "__main__":
    main()
