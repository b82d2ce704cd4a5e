"""Which packs fade faster than their use explains."""

from dataclasses import replace

import numpy as np

from edge_rul import History
from edge_rul.fleet.pace import pace_of, standing_out
from edge_rul.forecast.law import POPULATION


def young_pack(seed, life_years, **use):
    """One to four years of monthly readings, with a bias and noise of a point each."""
    rng = np.random.default_rng(seed)
    days = np.arange(15, rng.uniform(1, 4) * 365, 30.0)
    soh = 1 - 0.2 * (days / (365 * life_years * rng.lognormal(0, 0.1))) ** 0.85
    soh += rng.normal(0, 0.01) + rng.normal(0, 0.01, len(days))
    use = {name: np.full(len(days), float(value)) for name, value in use.items()}
    return History(f"simulated-{seed}", days, days / 2, soh, {}, days, use=use, is_soh=True)


def test_only_a_fade_that_the_use_does_not_explain_stands_out():
    usual = [young_pack(seed, 8, temperature_c=25) for seed in range(30)]
    bad, hot = (young_pack(0, 3, temperature_c=degrees) for degrees in (25, 50))
    misrated = replace(usual[1], capacity_ah=usual[1].capacity_ah - 0.08)
    paces = [pace_of(POPULATION, own) for own in (bad, hot, misrated, *usual)]
    assert list(found := standing_out(paces)) == [0] and 2 < found[0] < 3.5
    assert standing_out(paces[:4]) is None
    assert pace_of(POPULATION, bad[:2]) is None
