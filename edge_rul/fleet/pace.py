"""How fast a pack has aged, against what the ageing law expects of its use.

A pack of pace r reaches in one day the loss that the law expects after r days:

    SOH = level − loss(r · weighted days, r · weighted cycles) + errors

The level is free, so that a wrong rating or a common bias of the readings is not taken for fade.
The errors are those of a forecast. ln r has a flat prior within `LOG_PACES`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edge_rul.forecast.exposure import Exposure
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.law import POPULATION, AgeingLaw, Curves
from edge_rul.forecast.pack_law import Readings
from edge_rul.health.event import Event
from edge_rul.history import History, Start
from edge_rul.report.pack import PackReport

LOG_PACES = np.linspace(-3, 3, 61)
_LEAST_READINGS, _LEAST_DAYS = 3, 14.0
_NEW_SOH = 0.96  # a pack of no stated age that began with this much is taken as new
_LEAST_SOH = 0.7
_LEVEL_VARIANCE = 1.0
_LOG_SPREADS = np.linspace(0.1, 1.0, 10)  # of ln r among a fleet's packs
_LEAST_PACKS = 5
_STANDS_OUT_SIGMAS, _LEAST_RATIO = 2.5, 1.5
_MOST_KNOWN_STD = 1.0  # of ln r; the prior alone has 1.8


class Pace(NamedTuple):
    """One pack's evidence.

    Attributes:
        likelihood: At each of `LOG_PACES`, summing to one.
        expected_fade, fade: The SOH lost over its readings: by the law, and as they show it.
    """

    likelihood: np.ndarray
    expected_fade: float
    fade: float

    @property
    def log_mean(self) -> float:
        return float(self.likelihood @ LOG_PACES)

    @property
    def log_std(self) -> float:
        return float(np.sqrt(self.likelihood @ (LOG_PACES - self.log_mean) ** 2))


def law_of(model: LifeEstimator | None) -> AgeingLaw:
    """The population's law stands in where there is no model, or it has none."""
    return getattr(model, "law", None) or POPULATION


def before_steps(history: History, events: Sequence[Event], elapsed_days: float) -> History:
    """A jump in capacity is no ageing, and what follows it is another pack's."""
    days = [event.began_days for event in events if event.kind == "capacity_step"]
    if not days or history.age_days is None:
        return history
    step_age_days = history.age_days[-1] - elapsed_days + min(days)
    return history[: int(np.searchsorted(history.age_days, step_age_days))]


def pace_of(law: AgeingLaw, history: History) -> Pace | None:
    """Takes a history of SOH. None if it is too short, or its age is not known."""
    history = replace(history, channels={}, curves={})
    if len(worn := np.flatnonzero(history.capacity_ah < _LEAST_SOH)):
        history = history[: int(worn[0])]
    if len(known := history.measured()) < _LEAST_READINGS:
        return None
    if known.age_days is not None and np.ptp(known.age_days) < _LEAST_DAYS:
        return None
    if not history.is_dated:
        if history.start.source == "used" or np.median(known.capacity_ah[:5]) < _NEW_SOH:
            return None
        history = replace(history, start=Start())
    readings = Readings.of(history, Exposure.of(law, history))
    noise, ages = readings.noise_of(law), readings.ages[:, None, :-1]
    losses = Curves.of(law.curve).loss(*(ages * np.exp(LOG_PACES)[:, None]))
    covariance = noise.covariance + _LEVEL_VARIANCE
    precision, residuals = np.linalg.inv(covariance), readings.soh - 1 + losses
    misfit = np.einsum("hci,ci->hc", residuals @ precision, residuals)
    logs = -(misfit + np.linalg.slogdet(covariance)[1][:, None]) / 2
    joint = (noise.service_weights + noise.test_weights)[:, None] * np.exp(logs - logs.max())
    # The fade that came is the least-squares multiple of the law's, which may be negative.
    expected, best = losses[len(LOG_PACES) // 2], precision[joint.sum(axis=1).argmax()]
    if not (span := float(expected[-1] - expected[0])) > 0:
        return None
    multiple = (expected @ best @ (1 - readings.soh)) / (expected @ best @ expected)
    return Pace((joint.sum(axis=0) / joint.sum()).astype(np.float32), span, span * float(multiple))


def pace_of_report(law: AgeingLaw, report: PackReport) -> Pace | None:
    """None also while a faulty sensor or setting may be all that its readings show."""
    if report.estimate.soh is None:
        return None
    return pace_of(law, before_steps(report.history, report.estimate.events, report.elapsed_days))


def fleet_posterior(paces: Sequence[Pace]) -> np.ndarray:
    """Spreads × `LOG_PACES`: the probability that ln r is normal among the packs, with these."""
    offsets = (LOG_PACES[:, None] - LOG_PACES) / _LOG_SPREADS[:, None, None]
    densities = np.exp(-(offsets**2) / 2)
    densities /= densities.sum(axis=-1, keepdims=True)
    likelihoods = np.array([pace.likelihood for pace in paces]).T
    floor = 0.02 / len(LOG_PACES)  # one pack in fifty may be unlike the rest in any way
    logs = np.array([np.log(own @ likelihoods + floor).sum(axis=1) for own in densities])
    posterior: np.ndarray = np.exp(logs - logs.max())
    return posterior / posterior.sum()


def standing_out(paces: Sequence[Pace]) -> dict[int, float] | None:
    """By index, the pace of those that are clearly faster than the usual pack, over its pace."""
    if sum(pace.log_std < _MOST_KNOWN_STD for pace in paces) < _LEAST_PACKS:
        return None
    posterior = fleet_posterior(paces)
    usual, spread = posterior.sum(axis=0) @ LOG_PACES, posterior.sum(axis=1) @ _LOG_SPREADS
    found = {}
    for index, pace in enumerate(paces):
        excess = pace.log_mean - usual
        if excess > max(_STANDS_OUT_SIGMAS * np.hypot(spread, pace.log_std), np.log(_LEAST_RATIO)):
            found[index] = float(np.exp(excess))
    return found
