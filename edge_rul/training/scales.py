"""What the training cells say before any network learns: scales, the wear clock and the prior."""

from collections.abc import Sequence

import numpy as np

from edge_rul.forecast.encoding import Encoder
from edge_rul.forecast.prior import PowerLaw
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.forecast.wear import CALENDAR_LIFE_DAYS, WearClock
from edge_rul.history import USE, carried_forward, running_median
from edge_rul.training.examples import TrainingCell

_SEPARABLE = 5.0  # rates of use must differ by this factor to tell cycling from standing


def fit_clock(cells: Sequence[TrainingCell]) -> WearClock:
    lives = np.full((len(cells), 2), np.nan)
    for row, cell in zip(lives, cells, strict=True):
        history = cell.history
        row[0] = history.crossing(history.age_cycles, cell.eol_ah)
        if history.age_days is not None:
            row[1] = history.crossing(history.age_days, cell.eol_ah)
    cycles, days = (float(np.median(c[c > 0])) if (c > 0).any() else None for c in lives.T)
    if cycles is None:
        return WearClock(None, days, 0.0, 1 / (days or CALENDAR_LIFE_DAYS))
    per_cycle, per_day = 1 / cycles, 1 / CALENDAR_LIFE_DAYS
    if len(both := lives[lives[:, 1] > 0]) and not np.isnan(both).any():
        slow, fast = np.quantile(both[:, 0] / both[:, 1], [0.1, 0.9])
        if fast > _SEPARABLE * slow:
            fitted = np.linalg.lstsq(both, np.ones(len(both)), rcond=None)[0]
            if (fitted > 0).all():
                per_cycle, per_day = fitted / np.median(both @ fitted)
    return WearClock(cycles, days, float(per_cycle), float(per_day))


def _fit_prior(
    cells: Sequence[TrainingCell], clock: WearClock, centre_ah: float, spread_ah: float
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
    cells: Sequence[TrainingCell], channels: Sequence[str], reference_ah: float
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
    clock = fit_clock(cells)
    prior = _fit_prior(cells, clock, centre[0], spread[0])
    return Encoder(
        list(channels), centre.tolist(), spread.tolist(), reference_ah, clock, prior, use
    )
