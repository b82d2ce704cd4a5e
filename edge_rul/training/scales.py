"""What the training cells say before any network learns: scales, the clock and the prior."""

from collections.abc import Sequence

import numpy as np

from edge_rul.forecast.clock import LawClock
from edge_rul.forecast.encoding import Encoder
from edge_rul.forecast.law import POPULATION, AgeingLaw
from edge_rul.forecast.prior import PowerLaw
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.history import USE, History, carried_forward, running_median
from edge_rul.training.examples import TrainingCell


def fit_clock(
    histories: Sequence[History], eol_ah: float, reference_ah: float, law: AgeingLaw
) -> LawClock:
    """Where no cell got to its end, the typical lives are the law's."""
    clock = LawClock(law, eol_ah / reference_ah, None, None)
    ends, stretched = np.full((2, len(histories), 3), np.nan)
    for index, history in enumerate(histories):
        wear = clock.wear(history)
        for column, ages in enumerate((history.age_cycles, history.age_days, wear)):
            if ages is not None:
                ends[index, column] = history.crossing(ages, eol_ah)
                stretched[index, column] = ages[-1] / max(wear[-1], 1e-9)

    def typical(column: int) -> float | None:
        for lives in (ends[:, column], stretched[:, column]):
            if (lives > 0).any():
                return float(np.median(lives[lives > 0]))
        return None

    return LawClock(law, clock.eol, typical(0), typical(1), 1 / (typical(2) or 1))


def _fit_prior(
    cells: Sequence[TrainingCell], clock: LawClock, centre_ah: float, spread_ah: float
) -> PowerLaw:
    starts, log_lives, log_powers = [], [], []
    for cell in cells:
        history, start_ah = cell.history, first_capacity_ah(cell.history)
        starts.append((start_ah - centre_ah) / spread_ah)
        thresholds_ah = np.array([cell.eol_ah, (cell.eol_ah + start_ah) / 2])
        life, halfway = history.crossing(clock.wear(history), thresholds_ah)
        if life > 0:
            log_lives.append(np.log(life))
            log_powers.append(np.log(np.log(0.5) / np.log(np.clip(halfway / life, 0.1, 0.87))))

    def normal(values: list[float], least: float) -> tuple[float, float]:
        # Few cells understate the spread of their kind.
        return float(np.mean(values)), float(
            np.hypot(np.std(values), least * (1 + 3 / len(values)))
        )

    return PowerLaw(normal(starts, 0.1), normal(log_lives, 0.15), normal(log_powers, 0.25))


def fit_encoder(
    cells: Sequence[TrainingCell],
    channels: Sequence[str],
    reference_ah: float,
    law: AgeingLaw = POPULATION,
) -> Encoder:
    """An encoder with each series' scale, in which every cell weighs the same."""
    samples = []
    for history in (cell.until_eol() for cell in cells):
        series = [history.capacity_ah, *(carried_forward(history.channels[n]) for n in channels)]
        rows = np.linspace(0, len(history) - 1, 50).astype(int)
        samples.append(running_median(np.array(series), centred=True)[:, rows])
    pooled = np.hstack(samples)
    low, centre, high = np.nanpercentile(
        np.where(np.isinf(pooled), np.nan, pooled), [10, 50, 90], 1
    )
    spread = np.maximum((high - low) / 2.5, 0.002 * np.abs(centre) + 1e-9)
    use: dict[str, Sequence[float]] = {}
    for name in USE:
        values = np.concatenate([cell.history.use.get(name, np.empty(0)) for cell in cells])
        if len(values := values[~np.isnan(values)]):
            use[name] = [float(values.min()), float(values.max())]
    clock = fit_clock([cell.history for cell in cells], cells[0].eol_ah, reference_ah, law)
    prior = _fit_prior(cells, clock, centre[0], spread[0])
    by_use, by_time = np.array([np.array(clock.parts(cell.history))[:, -1] for cell in cells]).T
    fractions = by_time / np.maximum(by_use + by_time, 1e-12)
    return Encoder(
        list(channels),
        centre.tolist(),
        spread.tolist(),
        reference_ah,
        clock,
        prior,
        use,
        calendar_fractions=[float(fractions.min()), float(fractions.max())],
    )
