"""Which cells and channels a model learns from, and which members each cell is kept from."""

import logging
from collections.abc import Sequence

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.forecast.training_range import start_ah
from edge_rul.history import CHARGE_CHANNELS, MEDIAN_CYCLES, History
from edge_rul.training.examples import TrainingCell

_log = logging.getLogger(__name__)

MIN_CELLS = 3
_MIN_CYCLES = 2 * MEDIAN_CYCLES
# benchmarks/channels.py: the IC peak's height and the VMD trend made some forecasts worse.
_DEFAULT_CHANNELS = (*CHARGE_CHANNELS, "ic_peak_v", "taper_charge_ah", "vmd_ripple_ah")


def usable_histories(histories: list[History], eol_ah: float) -> list[History]:
    """The cells that can teach, after checking that enough of them can calibrate."""
    usable = [h for h in histories if len(h) >= _MIN_CYCLES]
    if not usable:
        raise EdgeRulError(
            f"No cell has {_MIN_CYCLES} cycles with a capacity. Check the data with `inspect`."
        )
    first_ah = float(np.median([start_ah(h.capacity_ah) for h in usable]))
    usable = [h for h in usable if (h.life_cycles(eol_ah) or np.inf) > h.age_cycles[MEDIAN_CYCLES]]
    if not usable:
        raise EdgeRulError(
            f"The cells start near {first_ah:.4g} Ah, so they are at the end of life of "
            f"{eol_ah:g} Ah from the start. Check the threshold and the capacity's unit."
        )
    kept = {h.cell for h in usable}
    if left_out := [h.cell for h in histories if h.cell not in kept]:
        _log.warning("Left out, as too short or worn from the start: %s.", ", ".join(left_out))
    finished = sum(h.life_cycles(eol_ah) is not None for h in usable)
    if not finished:
        lowest_ah = min(float(np.median(h.capacity_ah[-MEDIAN_CYCLES:])) for h in usable)
        raise EdgeRulError(
            f"No cell reaches the end of life of {eol_ah:g} Ah: the lowest ends at "
            f"{lowest_ah:.4g}. Raise the threshold or, if those are mAh, add --unit "
            "capacity_ah=mAh."
        )
    if finished < MIN_CELLS:
        raise EdgeRulError(
            f"Too few cells to calibrate an interval: {finished} of {len(usable)} reach "
            f"{eol_ah:g} Ah, and {MIN_CELLS} must. Add cells, raise the threshold, or use "
            "`starter`."
        )
    return usable


def choose_channels(histories: list[History], wanted: Sequence[str] | None) -> list[str]:
    def lacks(history: History, name: str) -> bool:
        return name not in history.channels or np.isnan(history.channels[name]).mean() > 0.5

    if wanted is None:
        return [name for name in _DEFAULT_CHANNELS if not any(lacks(h, name) for h in histories)]
    for name in wanted:
        for history in histories:
            if lacks(history, name):
                raise EdgeRulError(
                    f"--channel {name}: cell {history.cell!r} does not have it. Leave it out."
                )
    return list(dict.fromkeys(wanted))


def with_folds(histories: list[History], eol_ah: float, members: int) -> list[TrainingCell]:
    """Deals the cells out in order of life, so that every member sees short and long ones."""
    ranked = sorted(
        histories, key=lambda h: (h.life_cycles(eol_ah) or np.inf, h.age_cycles[-1], h.cell)
    )
    folds = min(members, len(ranked))
    held_out = [np.arange(members) % folds == rank % folds for rank in range(len(ranked))]
    return [TrainingCell(h, eol_ah, held_out[rank], rank) for rank, h in enumerate(ranked)]
