"""A simulated fleet's states, as `collect` would leave them."""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge_rul import progress
from edge_rul.errors import EdgeRulError
from edge_rul.health.records import PackOptions
from edge_rul.history import SIMULATED_PREFIX
from edge_rul.models.predict import life_estimator
from edge_rul.monitor.feeds import Feed
from edge_rul.monitor.monitor import Monitor
from edge_rul.samples import Samples
from edge_rul.simulate.field import FieldPack

_OLDEST_FRACTION = 0.5  # of a usual life, at the first reading
_LIFE_LOG_STD = 0.15
_DAYS_PER_BLOCK, _DAY_S = 10, 86400


class _PackFeed(Feed):
    def __init__(self, pack: FieldPack, days: int) -> None:
        self._days = pack.days(days)
        self._first_s = _DAY_S * (time.time() // _DAY_S - days)  # so that it ends last night

    def read(self) -> Samples | None:
        days = [day for _, day in zip(range(_DAYS_PER_BLOCK), self._days, strict=False)]
        self.finished = len(days) < _DAYS_PER_BLOCK
        if not days:
            return None
        samples = Samples.joined(days)
        return replace(samples, time_s=samples.time_s + self._first_s)


def simulate_states(out: str | os.PathLike[str], like: FieldPack, count: int, days: int) -> None:
    """Packs like that one, of spread ages and lives, each followed by the starter for `days`.

    Its fault happens only to the first.
    """
    if Path(out).exists() and (Path(out).is_file() or any(Path(out).iterdir())):
        raise EdgeRulError(f"{out} is not an empty folder. Give another --out.")
    rng, model = np.random.default_rng(like.seed), life_estimator("starter")
    with progress.task("Simulating devices") as report:
        for number in range(count):
            pack = replace(
                like,
                seed=like.seed + number,
                age_days=like.age_days + round(_OLDEST_FRACTION * number / count * like.days_left),
                fault=like.fault if number == 0 else None,
                life_years=like.life_years * float(np.exp(_LIFE_LOG_STD * rng.standard_normal())),
            )
            options = PackOptions(
                pack.rated_ah,
                age_cycles=pack.age_cycles,
                age_days=pack.age_days,
                chemistry=pack.chemistry,
            )
            name = f"{SIMULATED_PREFIX}{number + 1}"
            feed = _PackFeed(pack, days)
            with Monitor(model, feed, Path(out, name), cell=name, pack=options) as monitor:
                monitor.run()
            report(number + 1, count)
