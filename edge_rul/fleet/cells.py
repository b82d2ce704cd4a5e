"""States as cells, for `train` and `evaluate`: measurements, use and curves."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.fleet.pace import before_steps
from edge_rul.fleet.states import names_of
from edge_rul.fleet.workers import Workers
from edge_rul.forecast.exposure import counted_cycles_per_day
from edge_rul.health.cells import Cell
from edge_rul.health.records import PackOptions
from edge_rul.history import SIMULATED_PREFIX, USED, History, Start
from edge_rul.monitor.reports import pack_reports
from edge_rul.monitor.state import read_pack, reading
from edge_rul.monitor.summary import PastForecast, past_forecasts, read_summary
from edge_rul.report.pack import PackReport

_log = logging.getLogger(__name__)

MAX_TRAINING_PACKS = 2000
_MOST_WARNINGS = 10
_SLOWEST_PAST_CYCLES_PER_DAY = 0.1  # a pack that stands now has not always stood


@dataclass
class StateCell(Cell):
    """Its history is in SOH, so that packs of different sizes can teach one model.

    Attributes:
        first_age_days: Its age at the first reading, from which the forecasts' days count.
    """

    rating_ah: float = 1.0
    forecasts: list[PastForecast] = field(default_factory=list)
    first_age_days: float = 0.0

    def at_size(self, rated_ah: float | None) -> "StateCell":
        """As a cell of that rating, in Ah. Without one it stays in SOH."""
        if not rated_ah:
            return self
        history = replace(self.history, is_soh=False).scaled(rated_ah)
        return replace(self, history=history, pack=replace(self.pack, rated_ah=rated_ah))


def _with_inputs(history: History, raw: History) -> History:
    """Adds the records' channels and curves. Check-ups from before the monitor have none."""
    earlier = len(history) - len(raw)
    if earlier < 0:  # the monitor has thinned its records between our two readings
        return history
    channels = {n: np.append(np.full(earlier, np.nan), own) for n, own in raw.channels.items()}
    curves = {direction: own.after(earlier) for direction, own in raw.curves.items()}
    return replace(history, channels=channels, curves=curves)


def _why_unfit(report: PackReport, default_ah: float | None) -> str | None:
    if report.estimate.soh is None and report.problems and not report.has_failed:
        return "a faulty reading or setting hides its capacity"
    if not len(report.history.measured()):
        return "its capacity has not been measured yet"
    is_new = report.options.is_new or report.estimate.age_source == "assumed new"
    if not (report.yardstick.is_rated or default_ah or is_new):
        return "it was not new at its first reading, so its fade needs --rated-ah"
    return None


def _since_new(history: History) -> History:
    """Where only one of its ages is known, the other follows from its cycles a day."""
    start, days, cycles = history.start, np.asarray(history.age_days), history.age_cycles
    if start.cycles_known == start.days_known or not (pace := counted_cycles_per_day(history)):
        return history
    if start.days_known:
        cycles = cycles - cycles[0] + days[0] * pace
    else:
        days = days - days[0] + cycles[0] / max(pace, _SLOWEST_PAST_CYCLES_PER_DAY)
    return replace(history, age_days=days, age_cycles=cycles, start=Start(source=start.source))


def _cell_of(name: str, folder: Path, given: PackOptions, default_ah: float | None) -> StateCell:
    """Its capacities are the tracker's corrected measurements, up to its first step."""
    report = None if given.stated() else read_summary(folder)
    report = report or next(pack_reports(folder, None, None, given))
    if why := _why_unfit(report, default_ah):
        raise EdgeRulError(f"{folder}: {why}.")
    history = replace(report.history, is_soh=False).scaled(report.yardstick.rating_ah)
    raw = read_pack(folder).history()
    raw = raw[: len(raw) - int(np.sum(raw.cycle > history.cycle[-1]))]  # the monitor may go on
    history = _since_new(_with_inputs(history, raw))
    if report.estimate.age_source == "assumed used":
        history = replace(history, start=USED)
    first_age_days = float(np.asarray(history.age_days)[-1]) - report.elapsed_days
    history = before_steps(history, report.estimate.events, report.elapsed_days)
    if not len(history.measured()):
        raise EdgeRulError(f"{folder}: nothing was measured before its capacity stepped.")
    if report.estimate.simulated and not name.startswith(SIMULATED_PREFIX):
        name = SIMULATED_PREFIX + name
    rating_ah = report.options.rated_ah or default_ah or report.yardstick.rating_ah
    return StateCell(
        replace(history.as_soh(rating_ah), cell=name, new_ah=None),
        pack=replace(report.options, rated_ah=None),
        rating_ah=rating_ah,
        forecasts=past_forecasts(folder),
        first_age_days=first_age_days,
    )


def _cells_of(
    given: PackOptions, default_ah: float | None, states: Sequence[tuple[str, Path]]
) -> list[StateCell | str]:
    found: list[StateCell | str] = []
    for name, folder in states:
        try:
            with reading(folder):
                found.append(_cell_of(name, folder, given, default_ah))
        except EdgeRulError as error:
            found.append(str(error))
    return found


def read_state_cells(
    folders: Sequence[Path],
    pack: PackOptions | None = None,
    scheduler: str | None = None,
    default_ah: float | None = None,
) -> list[StateCell]:
    """A state that is damaged, or has nothing to teach, is left out with a warning.

    Args:
        pack: Takes the place of what each monitor was told.
        default_ah: The rating of the packs whose monitor was told none.
    """
    if len(folders) > MAX_TRAINING_PACKS:
        raise EdgeRulError(
            f"There are {len(folders)} states, and up to {MAX_TRAINING_PACKS} can be read with "
            "their curves. Give some of them, such as the oldest."
        )
    with Workers(scheduler) as workers:
        places = [Path(os.path.abspath(folder)) for folder in folders]
        states = list(zip(names_of(folders, workers), places, strict=True))
        work = partial(_cells_of, pack or PackOptions(), default_ah)
        found = list(workers.map("Reading states", work, states))
    cells = [own for own in found if isinstance(own, StateCell)]
    left_out = [own for own in found if isinstance(own, str)]
    if not cells:
        raise EdgeRulError(f"No state can be used. {left_out[0]}")
    for why in left_out[:_MOST_WARNINGS]:
        _log.warning("Left out %s", why)
    if len(left_out) > _MOST_WARNINGS:
        _log.warning("In all, %d states were left out.", len(left_out))
    return cells
