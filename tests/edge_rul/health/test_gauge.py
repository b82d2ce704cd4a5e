"""What a BMS's gauge of SOC can measure."""

import numpy as np
import pytest

from edge_rul.health.event import Moment
from edge_rul.health.measurements.gauge import Gauge


def charged(gauge, capacity_ah, soc, hidden=(), gap_s=0.0):
    """The charge of the `hidden` rows is not counted."""
    step_ah, steps_s = capacity_ah * np.diff(soc, prepend=soc[0]), np.full(len(soc), 60.0)
    step_ah[list(hidden)], steps_s[list(hidden)] = 0, 60 + gap_s
    gauge.watch(np.cumsum(steps_s), soc, step_ah, 50)
    return gauge.measure(step_ah.sum(), soc[-1] - soc[0], [], Moment(0, 0))


@pytest.mark.parametrize(("rise", "gap_s"), [(0.3, 0), (0.3, 86400), (0.02, 3600)])
def test_nothing_is_measured_across_a_jump_or_a_gap(rise, gap_s):
    soc = np.r_[np.linspace(0.1, 0.5, 41), np.linspace(0.5, 0.6, 11) + rise]
    assert charged(Gauge(), 45, soc, [41], gap_s).capacity_ah == pytest.approx(45)
    assert charged(Gauge(), 45, soc[35:], [6], gap_s) is None


def test_the_stated_noise_follows_the_gauges_own_scatter():
    for scatter, stated in ((0.0, 0.02), (0.08, 0.08)):
        gauge = Gauge()
        for number in range(12):
            found = charged(gauge, 45 * np.exp(scatter * (-1) ** number), np.linspace(0.2, 0.8, 61))
        assert found.noise_std == pytest.approx(stated, rel=0.1)
