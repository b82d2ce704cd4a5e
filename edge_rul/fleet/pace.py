"""How fast a pack has aged, against what the ageing law expects of its use.

A pack of pace r reaches in one day the loss that the law expects after r days:

    SOH = start + offset − loss(r · weighted days, r · weighted cycles) + errors

The errors are those of a forecast. To compare a pack with its fleet, its offset is free, so that a
wrong rating is not taken for fade. To compare a fleet with the law, all packs share one offset, so
that young packs beside old ones show the fade too.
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
_FREE_VARIANCE = 1.0
OFFSETS = np.linspace(-0.08, 0.08, 41)
# The priors of a fleet's offset and of its ln r. Both are assumed.
_OFFSET_STD, _FLEET_LOG_STD = 0.025, 0.8
_UNLIKE_FRACTION = 0.02  # of the packs may be unlike the rest in any way
_LOG_SPREADS = np.linspace(0.1, 1.0, 10)  # of ln r among a fleet's packs
_LEAST_PACKS = 5
_STANDS_OUT_SIGMAS, _LEAST_RATIO = 2.5, 1.5
_MOST_KNOWN_STD = 1.0  # of ln r; the prior alone has 1.8


class Pace(NamedTuple):
    """One pack's evidence.

    Attributes:
        likelihood: Offsets × `LOG_PACES`, summing to one. A free offset has one row.
        expected_fade, fade: The SOH lost over its readings: by the law, and as they show it.
    """

    likelihood: np.ndarray
    expected_fade: float
    fade: float

    @property
    def log_mean(self) -> float:
        return float(self.likelihood.sum(axis=0) @ LOG_PACES)

    @property
    def log_std(self) -> float:
        return float(np.sqrt(self.likelihood.sum(axis=0) @ (LOG_PACES - self.log_mean) ** 2))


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


def pace_of(law: AgeingLaw, history: History, shares_offset: bool = False) -> Pace | None:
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
    offsets, covariance = OFFSETS, noise.covariance
    if not shares_offset:
        offsets, covariance = np.zeros(1), covariance + _FREE_VARIANCE
    residuals = (readings.soh - law.start + losses - offsets[:, None, None]).reshape(
        -1, len(losses.T)
    )
    misfit = np.einsum("hci,ci->hc", residuals @ np.linalg.inv(covariance), residuals)
    logs = -(misfit + np.linalg.slogdet(covariance)[1][:, None]) / 2
    joint = (noise.service_weights + noise.test_weights)[:, None] * np.exp(logs - logs.max())
    likelihood = (joint.sum(axis=0) / joint.sum()).reshape(len(offsets), -1).astype(np.float32)

    # The fade that came is the least-squares multiple of the law's, which may be negative.
    expected = losses[len(LOG_PACES) // 2]
    if not (span := float(expected[-1] - expected[0])) > 0:
        return None
    weights = np.linalg.solve(covariance[joint.sum(axis=1).argmax()] + _FREE_VARIANCE, expected)
    return Pace(likelihood, span, span * float(weights @ (1 - readings.soh) / (weights @ expected)))


def pace_of_report(law: AgeingLaw, report: PackReport) -> Pace | None:
    """None also while a faulty sensor or setting may be all that its readings show."""
    if report.estimate.soh is None:
        return None
    return pace_of(law, before_steps(report.history, report.estimate.events, report.elapsed_days))


def fleet_posterior(paces: Sequence[Pace]) -> np.ndarray:
    """Spreads × `LOG_PACES`: the probability that ln r is normal among the packs, with these."""
    scores = (LOG_PACES[:, None] - LOG_PACES) / _LOG_SPREADS[:, None, None]
    densities = np.exp(-(scores**2) / 2)
    densities /= densities.sum(axis=-1, keepdims=True)
    likelihoods = np.array([pace.likelihood for pace in paces])
    floor = _UNLIKE_FRACTION / likelihoods[0].size
    logs = np.array([np.log(likelihoods @ own.T + floor).sum(axis=0) for own in densities])
    logs -= (LOG_PACES / _FLEET_LOG_STD) ** 2 / 2
    if logs.shape[1] > 1:
        logs -= (OFFSETS[:, None] / _OFFSET_STD) ** 2 / 2
    posterior: np.ndarray = np.exp(logs - logs.max()).sum(axis=1)
    posterior /= posterior.sum()
    return posterior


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
