"""How soon each event is named, and how often falsely, on simulated packs in service."""

from collections import Counter

import numpy as np

from benchmarks.common import at_least, at_most, finish, table
from benchmarks.real_logs import SIGMAS, STARTER, last_estimate
from edge_rul import Estimate, PackEstimator, PackOptions
from edge_rul.health.event import Event
from edge_rul.samples import Samples
from edge_rul.simulate.faults import FAULTS, Fault
from edge_rul.simulate.field import FieldPack

FIRST_SEED, PACKS = 400, 12  # the design was chosen on seeds under 400
USES, CHEMISTRIES = ("home", "commuter", "fleet", "standby"), ("lfp", "nmc")
WITHIN_DAYS = {"capacity_step": 30, "knee": 60, "self_discharge": 60}
SENSOR_DAYS = 3
# Floors, in packs of the twelve: named in time, and health right.
FLOORS = {
    "current_scaled": (9, 11),
    "string_off": (10, 9),
    "sudden_loss": (10, 11),
    "cell_replaced": (10, 9),
    "pack_replaced": (8, 9),
    "knee": (7, 10),
}
USUAL_FLOORS, GOAL = (11, 11), 11
VARIANTS = {
    "sudden_loss": ("sudden_loss", 0.17),  # 15 points of a pack in mid-life
    "small_leak": ("leak", 0.0015),  # of which the balancer hides up to a third
}


def _is_right(found: Estimate, true_ah: float) -> bool:
    if found.soh is None or found.capacity_ah is None:
        return True
    return abs(found.capacity_ah - true_ah) <= max(3, SIGMAS * (found.capacity_error_ah or 0))


def _followed(pack: FieldPack, days: range) -> tuple[list[tuple[int, Event]], Estimate]:
    """The events that a monitor would list after each of these days, and its last estimate."""
    estimator = PackEstimator(STARTER, PackOptions(100, chemistry=pack.chemistry))
    found, waiting = [], []
    for day, (samples, *_) in enumerate(pack.days_with_truth(days[-1]), 1):
        waiting.append(samples)
        if day in days:
            estimator.feed(Samples.joined(waiting))
            waiting.clear()
            # As in `estimate`, whose forecast would take most of the time.
            tracked = estimator.ledger.capacity.assessment()
            events = [*estimator.ledger.findings.events, *(tracked.events if tracked else ())]
            found += [(day, event) for event in events]
    return found, estimator.estimate


def _fault_row(label: str) -> list[object]:
    kind, size = VARIANTS.get(label, (label, None))
    event = FAULTS[kind].event
    allowed, delays, right, wrong_cells = WITHIN_DAYS.get(event, SENSOR_DAYS), [], 0, 0
    misdated, other_events = [], 0
    for number in range(PACKS):
        fault = Fault(kind, (150 if event in WITHIN_DAYS else 30) + 7 * number, size)
        age_days = 2200 if kind == "pack_replaced" else 600
        use, chemistry = USES[number % 3], CHEMISTRIES[number % 2]
        pack = FieldPack(FIRST_SEED + number, use, chemistry, age_days=age_days, fault=fault)
        last_day = fault.day + allowed + 15
        found, last = _followed(pack, range(fault.day, last_day + 1))
        named = [(day, e) for day, e in found if e.kind == event]
        delays.append(named[0][0] - fault.day if named else np.inf)
        wrong_cells += bool(named and named[-1][1].cell not in (None, *pack.fault_cells))
        misdated += [abs(e.began_days - fault.day) for _, e in named[-1:]]
        other_events += len(found) > len(named)
        right += _is_right(last, pack.capacity_ah(last_day))
    in_time = sum(0 < delay <= allowed for delay in delays)
    named_floor, right_floor = FLOORS.get(label, USUAL_FLOORS)
    at_least(f"{label}, named within {allowed} days", in_time, floor=named_floor, goal=GOAL)
    at_least(f"{label}, health right", right, floor=right_floor, goal=GOAL)
    at_most(f"{label}, wrong cell", wrong_cells, floor=0)
    at_most(f"{label}, another kind of event", other_events, floor=2, goal=0)
    medians = float(np.median(delays)), float(np.median(misdated or np.nan))
    if kind == "leak":
        at_most(f"{label}, days by which it is misdated", medians[1], floor=5)
    return [label, event, allowed, in_time, *medians, wrong_cells, right]


def wrong_settings() -> None:
    rows = []
    for label in ("double rating", "other chemistry", "a cell too few", "a cell too many"):
        named = right = 0
        for number in range(PACKS):
            chemistry = CHEMISTRIES[number % 2]
            pack = FieldPack(FIRST_SEED + number, USES[number % 3], chemistry, age_days=600)
            samples = Samples.joined(list(pack.days(30)))
            cells = {"a cell too few": 7, "a cell too many": 9}.get(label, 1)
            samples.cell_voltages_v = samples.cell_voltages_v if cells == 1 else None
            told = CHEMISTRIES[(number + 1) % 2] if label == "other chemistry" else chemistry
            rated_ah = 200 if label == "double rating" else 100
            found = last_estimate(samples, PackOptions(rated_ah, cells, chemistry=told))
            named += any(event.kind == "settings" for event in found.events)
            right += found.soh is None or abs(100 * found.soh - pack.capacity_ah(30)) < 3
        rows.append([label, named, right])
        at_least(f"{label}, named", named, floor=10, goal=GOAL)
        at_least(f"{label}, health right or withheld", right, floor=10, goal=GOAL)
    table([f"of {PACKS} packs", "named", "health right or withheld"], rows)


def sound_packs(count: int = 28, years: int = 2) -> None:
    false: Counter[str] = Counter()
    for number in range(count):
        use, chemistry = USES[number % 4], CHEMISTRIES[number // 4 % 2]
        seed, age_days = FIRST_SEED + 100 + number, 97 * number % 1300
        pack = FieldPack(seed, use, chemistry, life_years=6 + number % 5, age_days=age_days)
        found, _ = _followed(pack, range(7, 365 * years, 7))
        false.update({event.kind for _, event in found})
    print(f"False events in {count * years} sound pack-years: {dict(false)}")
    at_most("false events in 50 pack-years", 50 * false.total() / (count * years), floor=1)


def main() -> None:
    rows = [_fault_row(label) for label in {**FAULTS, **VARIANTS}]
    header = ["event", "days allowed", "in time", "median days", "misdated by"]
    header += ["wrong cell", "health right"]
    table([f"of {PACKS} packs", *header], rows)
    wrong_settings()
    sound_packs()
    finish()


if __name__ == "__main__":
    main()
