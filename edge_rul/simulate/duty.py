"""A day of a simulated pack's use, minute by minute."""

from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array

MINUTES = 1440
USES = ("home", "commuter", "fleet", "standby")


class Day(NamedTuple):
    """What is asked of the pack in C, whether its BMS is awake, and its limits of SOC."""

    demand_c: Array
    awake: Array
    lowest_soc: float
    highest_soc: float


def _drive(
    demand_c: Array, start: float, minutes: float, rate: float, rng: np.random.Generator
) -> None:
    rows = slice(int(start), int(start + minutes))
    demand_c[rows] = rng.normal(-rate, 0.7 * rate, len(demand_c[rows]))


def plan_day(use: str, season: float, depth: float, soc: float, rng: np.random.Generator) -> Day:
    """`season` runs from -1 in winter to 1 in summer, and `depth` scales the load."""
    hours, demand_c, awake = np.arange(MINUTES) / 60, np.zeros(MINUTES), np.ones(MINUTES, bool)
    if use == "home":
        sun = np.maximum(np.cos((hours - 12.5) * np.pi / (11.5 + 2.5 * season)), 0) * (
            abs(hours - 12.5) < 8
        )
        sun *= (0.2 + 0.07 * season) * rng.beta(2.5, 1.2) * rng.uniform(0.75, 1.25, MINUTES)
        load = 0.022 + 0.05 * np.exp(-(((hours - 19.5) / 2) ** 2))
        load += np.repeat(0.25 * (rng.random(MINUTES // 5) < 0.025), 5)
        return Day(sun - depth * load, awake, 0.1, 1.0)
    if use == "commuter":
        if soc < 0.45:
            demand_c[30:400] = 0.16
        for hour in (7.7, 17.3) if rng.random() < 0.85 else ():
            _drive(demand_c, rng.normal(hour, 0.4) * 60, rng.uniform(15, 35) * depth, 0.4, rng)
        awake = np.convolve(demand_c != 0, np.ones(3))[:MINUTES] > 0
        return Day(demand_c, awake, 0.12, 1.0 if rng.random() < 0.12 else 0.85)
    if use == "fleet":
        for hour in (0, 12):
            demand_c[60 * hour + 30 : 60 * hour + 200] = 0.45
            _drive(
                demand_c, rng.normal(hour + 7, 0.4) * 60, rng.uniform(60, 110) * depth, 0.42, rng
            )
        return Day(demand_c, awake, 0.15, 1.0 if rng.random() < 0.15 else 0.9)
    demand_c[:] = 0.1 * (soc < 0.97)
    if rng.random() < 1 / 25:  # a power cut
        start, minutes = int(rng.uniform(0, 400)), int(rng.uniform(30, 260) * depth)
        demand_c[start:], demand_c[start : start + minutes] = 0.1, -0.2
    return Day(demand_c, awake, 0.05, 1.0)
