"""Simulated packs, followed to an estimate."""

import numpy as np

from edge_rul import PackEstimator, PackOptions, load
from edge_rul.samples import Samples

STARTER = load("starter")


def samples_of(pack, days):
    return Samples.joined(list(pack.days(days)))


def followed(samples, rated_ah=100, **options):
    estimator = PackEstimator(STARTER, PackOptions(rated_ah, **options))
    estimator.feed(samples)
    estimator.finish()
    return estimator


def estimates(samples, rated_ah=100, every=0, **options):
    """The day and the estimate, at every so many records and at the last."""
    records = []
    estimator, due = (
        PackEstimator(STARTER, PackOptions(rated_ah, **options), journal=records),
        every,
    )
    days = (samples.time_s - samples.time_s[0]) // 86400
    for rows in np.split(np.arange(len(samples)), np.flatnonzero(np.diff(days)) + 1):
        estimator.feed(samples[rows[0] : rows[-1] + 1])
        if every and len(records) >= due:
            due = len(records) + every
            yield records[-1].elapsed_s / 86400, estimator.estimate
    last = estimator.finish()
    yield records[-1].elapsed_s / 86400, last


def estimate(samples, rated_ah=100, **options):
    return followed(samples, rated_ah, **options).estimate
