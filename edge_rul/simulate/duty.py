"""A day of a simulated pack's use, minute by minute. Currents are in C, and positive charges."""

from typing import NamedTuple

import numpy as np

from edge_rul.arrays import Array

MINUTES = 1440
USES = ("home", "commuter", "fleet", "standby", "robot")
_DRIVE_STD_RATIO = 0.7  # of a drive's current to its mean, so some minutes regenerate
_DEPARTURE_STD_H = 0.4


class Day(NamedTuple):
    """What is asked of the pack in C, whether its BMS is awake, and its limits of SOC.

    `resets_gauge` says that the BMS takes its SOC from the rest voltage at midnight.
    """

    demand_c: Array
    awake: Array
    lowest_soc: float
    highest_soc: float
    resets_gauge: bool = False


def _drive(
    demand_c: Array,
    rng: np.random.Generator,
    hour: float,
    minutes: tuple[float, float],
    load_factor: float,
    mean_c: float,
) -> None:
    """Adds a drive that begins at about `hour`, and lasts for a time in the range `minutes`."""
    start = rng.normal(hour, _DEPARTURE_STD_H) * 60
    rows = slice(int(start), int(start + rng.uniform(*minutes) * load_factor))
    demand_c[rows] = rng.normal(-mean_c, _DRIVE_STD_RATIO * mean_c, len(demand_c[rows]))


def _home(season: float, load_factor: float, rng: np.random.Generator) -> Day:
    """Solar panels, less a household's base load, its evening peak and its appliances."""
    hours = np.arange(MINUTES) / 60
    from_noon_h, daylight_h = hours - 12.5, 11.5 + 2.5 * season
    sun = np.maximum(np.cos(from_noon_h * np.pi / daylight_h), 0) * (abs(from_noon_h) < 8)
    peak_c, weather = 0.2 + 0.07 * season, rng.beta(2.5, 1.2)
    clouds = rng.uniform(0.75, 1.25, MINUTES)
    solar_c = sun * (peak_c * weather * clouds)
    base_c, evening_c = 0.022, 0.05 * np.exp(-(((hours - 19.5) / 2) ** 2))
    appliances_c = np.repeat(0.25 * (rng.random(MINUTES // 5) < 0.025), 5)  # five minutes each
    demand_c = solar_c - load_factor * (base_c + evening_c + appliances_c)
    return Day(demand_c, np.ones(MINUTES, bool), lowest_soc=0.1, highest_soc=1.0)


def _commuter(soc: float, load_factor: float, rng: np.random.Generator) -> Day:
    """Two short drives on most days, and a slow charge at night if low. Parked, it sleeps."""
    demand_c = np.zeros(MINUTES)
    if soc < 0.45:
        demand_c[30:400] = 0.16
    is_working_day = rng.random() < 0.85
    for hour in (7.7, 17.3) if is_working_day else ():
        _drive(demand_c, rng, hour, minutes=(15, 35), load_factor=load_factor, mean_c=0.4)
    awake = np.convolve(demand_c != 0, np.ones(3))[:MINUTES] > 0  # until two minutes after use
    is_charged_fully = rng.random() < 0.12
    return Day(demand_c, awake, lowest_soc=0.12, highest_soc=1.0 if is_charged_fully else 0.85)


def _fleet(load_factor: float, rng: np.random.Generator) -> Day:
    """Two shifts, each a charge and then a long drive."""
    demand_c = np.zeros(MINUTES)
    for shift_h in (0, 12):
        demand_c[60 * shift_h + 30 : 60 * shift_h + 200] = 0.45
        _drive(demand_c, rng, shift_h + 7, minutes=(60, 110), load_factor=load_factor, mean_c=0.42)
    is_charged_fully, awake = rng.random() < 0.15, np.ones(MINUTES, bool)
    return Day(demand_c, awake, lowest_soc=0.15, highest_soc=1.0 if is_charged_fully else 0.9)


def _standby(soc: float, load_factor: float, rng: np.random.Generator) -> Day:
    """Kept full, with a power cut about once in 25 days."""
    charge_c, outage_c = 0.1, -0.2
    demand_c = np.full(MINUTES, charge_c * (soc < 0.97))
    if rng.random() < 1 / 25:
        start, minutes = int(rng.uniform(0, 400)), int(rng.uniform(30, 260) * load_factor)
        demand_c[start:], demand_c[start : start + minutes] = charge_c, outage_c
    return Day(demand_c, np.ones(MINUTES, bool), lowest_soc=0.05, highest_soc=1.0)


def _robot(load_factor: float, rng: np.random.Generator) -> Day:
    """Two shifts of errands at 1C. Each ends at a dock, with a top-up at 1C and short rests."""
    demand_c, start = np.zeros(MINUTES), 6 * 60
    while start < 22 * 60:
        errand, rest = int(rng.uniform(12, 17) * load_factor), int(rng.integers(1, 4))
        demand_c[start : start + errand] = -rng.normal(1, 0.2, errand) / load_factor
        docked = start + errand + rest
        demand_c[docked : docked + 17] = 1.0
        start = docked + 17 + rest
    return Day(demand_c, np.ones(MINUTES, bool), 0.5, 0.75, resets_gauge=True)


def plan_day(
    use: str, season: float, load_factor: float, soc: float, rng: np.random.Generator
) -> Day:
    """`season` runs from -1 in winter to 1 in summer, and `soc` is the gauge's at midnight."""
    if use == "home":
        return _home(season, load_factor, rng)
    if use == "commuter":
        return _commuter(soc, load_factor, rng)
    if use == "fleet":
        return _fleet(load_factor, rng)
    if use == "robot":
        return _robot(load_factor, rng)
    return _standby(soc, load_factor, rng)
