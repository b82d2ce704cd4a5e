"""Which cells and channels a model learns from, and which members each cell is kept from."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge_rul.curves import DIRECTIONS
from edge_rul.errors import EdgeRulError
from edge_rul.forecast.curve_range import CurveRange
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.history import CHARGE_CHANNELS, MEDIAN_CYCLES, History, Start
from edge_rul.training.curve_scales import fit_curve_range
from edge_rul.training.examples import TrainingCell

_log = logging.getLogger(__name__)

MIN_CELLS = 3
# With fewer cells, those that are held out cannot tell whether the curves help.
MIN_CURVE_CELLS = 8
_MIN_CURVES = 3  # of one cell
MIN_GROUPS = 9
_MOST_SIZE_RATIO = 1.8  # of two cells' first capacities; a used cell is not smaller than that
_LEAST_EOL = 0.4  # of the first capacity; under it, the unit is wrong
_MIN_CYCLES = 2 * MEDIAN_CYCLES
# Without the IC peak's height and the VMD trend: benchmarks/channels.py shows no steady gain.
_DEFAULT_CHANNELS = (*CHARGE_CHANNELS, "ic_peak_v", "taper_charge_ah", "vmd_ripple_ah")


def _flaw(history: History, eol_ah: float) -> str | None:
    """Why a cell cannot teach."""
    if len(history) < (_MIN_CYCLES if np.all(np.diff(history.age_cycles) == 1) else 2):
        return "too few capacities"
    if history.start.source == "used":
        return "of unknown age"
    if (history.life(eol_ah) or np.inf) <= history.ages[MEDIAN_CYCLES if history.is_dense else 0]:
        return "worn from the start"
    return "worn from the start" if first_capacity_ah(history) <= eol_ah else None


def _check_sizes(histories: Sequence[History], eol_ah: float) -> None:
    """One threshold in Ah must mean about the same for every cell."""
    by_size = sorted(histories, key=first_capacity_ah)
    least_ah, most_ah = first_capacity_ah(by_size[0]), first_capacity_ah(by_size[-1])
    if most_ah > _MOST_SIZE_RATIO * least_ah:
        raise EdgeRulError(
            f"The cells are of different sizes: {by_size[0].cell!r} starts at {least_ah:.4g} and "
            f"{by_size[-1].cell!r} at {most_ah:.4g}, so no one end of life fits both. Train on one "
            "size, or give every cell's capacity as a fraction of its rating, in a `soh` column."
        )
    if eol_ah < _LEAST_EOL * least_ah:
        raise EdgeRulError(
            f"No cell reaches the end of life of {eol_ah:g} Ah, which is only "
            f"{eol_ah / least_ah:.2%} of the {least_ah:.4g} at which they start. Raise the "
            "threshold or, if those are mAh, add --unit capacity_ah=mAh."
        )


def usable_histories(histories: list[History], eol_ah: float, least: int = 0) -> list[History]:
    """The cells that can teach, after checking that `least` of them got to their end."""
    flaws = [_flaw(history, eol_ah) for history in histories]
    sound = [history for history, flaw in zip(histories, flaws, strict=True) if not flaw]
    # An ageing test starts with a new cell, unless it states an age.
    usable = [replace(h, start=h.start if h.is_dated else Start()) for h in sound]
    if not usable and "worn from the start" in flaws:
        first_ah = np.median([first_capacity_ah(h) for h in histories if len(h)])
        raise EdgeRulError(
            f"The cells start near {first_ah:.4g} Ah, so they are at the end of life of "
            f"{eol_ah:g} Ah from the start. Check the threshold and the capacity's unit."
        )
    if not usable:
        raise EdgeRulError(
            f"No cell of known age has {_MIN_CYCLES} cycles with a capacity, or two check-ups. "
            "Check the data with `inspect`."
        )
    for kind in dict.fromkeys(filter(None, flaws)):
        names = [h.cell for h, flaw in zip(histories, flaws, strict=True) if flaw == kind]
        _log.warning("Left out, as %s: %s.", kind, ", ".join(names))
    if len({(h.has_cycles, h.age_days is None) for h in usable} - {(True, False)}) > 1:
        raise EdgeRulError(
            "Some cells have their age only in cycles, and others only in days. "
            "Give all of them one clock in common."
        )
    _check_sizes(usable, eol_ah)
    finished = sum(h.life(eol_ah) is not None for h in usable)
    if finished < least:
        raise EdgeRulError(
            f"Too few cells for this architecture: {finished} of {len(usable)} reach "
            f"{eol_ah:g} Ah, and {least} must. Add cells, raise the threshold, or drop --model."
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


def choose_curves(
    cells: Sequence[TrainingCell], reference_ah: float, is_required: bool
) -> tuple[CurveRange, list[TrainingCell]] | None:
    """The curves to learn from, and the cells that have them.

    Charges come first, since a pack's charger is steadier than its load.
    """
    least, most = MIN_CELLS if is_required else MIN_CURVE_CELLS, 0
    for direction in DIRECTIONS:
        own = [
            cell
            for cell in cells
            if direction in cell.history.curves
            and len(cell.until_eol().curves[direction].rows) >= _MIN_CURVES
        ]
        finished = len({cell.unit for cell in own if cell.life})
        most = max(most, finished)
        if finished >= least:
            if usual := fit_curve_range([c.until_eol() for c in own], direction, reference_ah):
                return usual, own
    cause = f"only {most} cells with curves reach end of life, and {least} must"
    if most >= least:
        cause = "the cells' curves have under 100 mV in common"
    if is_required:
        raise EdgeRulError(f"--channel curves: {cause}. Leave it out.")
    if most:
        _log.info("The model reads no curves: %s.", cause)
    return None


def kin(histories: Sequence[History], eol_ah: float) -> list[str]:
    """For each cell, the name of what must stay in one fold: its group, or else itself.

    A few large groups are batches, and new cells will come from the same ones.
    """
    groups = [history.group or f" {history.cell}" for history in histories]
    finished = {group for group, h in zip(groups, histories, strict=True) if h.life(eol_ah)}
    return groups if len(finished) >= MIN_GROUPS else [history.cell for history in histories]


def with_folds(histories: list[History], eol_ah: float, members: int) -> list[TrainingCell]:
    """Deals the cells out in order of life, so that every member sees short and long ones."""
    families: dict[str, list[History]] = {}
    for name, history in zip(kin(histories, eol_ah), histories, strict=True):
        families.setdefault(name, []).append(history)

    def order(name: str) -> tuple[float, float, str]:
        own = families[name]
        return min(h.life(eol_ah) or np.inf for h in own), own[0].ages[-1], name

    folds = min(members, len(families))
    return [
        TrainingCell(history, eol_ah, np.arange(members) % folds == rank % folds, rank)
        for rank, name in enumerate(sorted(families, key=order))
        for history in families[name]
    ]
