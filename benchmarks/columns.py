"""How often a log is read by its values alone: `python -m benchmarks.columns [SEEDS]`.

The real logs of `logs/`, `lives/`, `faults/` and `bms/` get the headers a, b, c and so on, in a
random order and among made-up decoy columns. A log is right if its time, voltage and current are
those that it has under its own headers. Anything else that is not refused is misread.
"""

import string
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from edge_rul import EdgeRulError, ReadOptions
from edge_rul.arrays import Array
from edge_rul.files.folders import read_log
from edge_rul.samples import Samples

LOGS = ("logs/*/*.gz", "lives/[sl]*/*.gz", "faults/*.gz", "bms/simulated/*.gz")
ROWS, DECOYS_PER_LOG = 20_000, 4
_Decoy = Callable[[Samples, np.random.Generator], Array]


def _wandering(log: Samples, rng: np.random.Generator) -> Array:
    """Between 0 and 1."""
    walk = rng.normal(size=len(log)).cumsum()
    return (walk - walk.min()) / np.ptp(walk)


DECOYS: dict[str, _Decoy] = {
    "idle current": lambda log, rng: np.zeros(len(log)),
    "setting": lambda log, rng: np.full(len(log), rng.integers(1, 100)),
    "noise": lambda log, rng: rng.normal(0, log.current_a.std() or 1, len(log)),
    "row number": lambda log, rng: np.arange(len(log)),
    "odometer": lambda log, rng: 1000 + rng.exponential(0.1, len(log)).cumsum(),
    "mains voltage": lambda log, rng: (log.current_a > 0) * rng.normal(230, 1, len(log)),
    "supply voltage": lambda log, rng: rng.normal(12, 0.05, len(log)),
    "room temperature": lambda log, rng: 18 + 8 * _wandering(log, rng),
    "another battery's current": lambda log, rng: np.roll(log.current_a, len(log) // 3 + 17),
    "another battery's voltage": lambda log, rng: np.roll(log.voltage_v, len(log) // 2 + 5),
    "motor current": lambda log, rng: log.current_a / rng.uniform(0.2, 0.9, len(log)),
    "power": lambda log, rng: log.current_a * log.voltage_v,
    "net charge": lambda log, rng: np.cumsum(log.current_a * np.gradient(log.time_s)) / 3600,
}


def disguised(log: Samples, rng: np.random.Generator) -> tuple[str, list[str]]:
    """The text of a table, and what each of its columns holds."""
    names = ("time_s", "voltage_v", "current_a", "soc", "temperature_c")
    columns = {name: own for name in names if (own := getattr(log, name)) is not None}
    for name in rng.choice(list(DECOYS), DECOYS_PER_LOG, replace=False):
        columns[str(name)] = DECOYS[name](log, rng).round(4)
    order = [str(name) for name in rng.permutation(list(columns))]
    forms = ",".join("%.13g" if name == "time_s" else "%.7g" for name in order)
    rows = zip(*(columns[name].tolist() for name in order), strict=True)
    return "\n".join(
        [",".join(string.ascii_lowercase[: len(order)]), *map(forms.__mod__, rows)]
    ), order


def outcome(log: Samples, rng: np.random.Generator, path: Path) -> tuple[str, str]:
    """Right, refused or misread, and the details."""
    text, order = disguised(log, rng)
    path.write_text(text)
    try:
        found = read_log(path, None, ReadOptions())[1]
    except EdgeRulError as error:
        return "refused", f"{order}: {error}"
    is_right = len(found) == len(log) and all(
        np.allclose(getattr(found, name), getattr(log, name), 1e-5 * (name != "time_s"), 1e-3)
        for name in ("time_s", "voltage_v", "current_a")
    )
    return "right" if is_right else "misread", str(order)


def real_logs(data: Path) -> list[Path]:
    return [path for pattern in LOGS for path in sorted(data.glob(pattern))]


def main(seeds: int) -> None:
    # It silences warnings, which a test that uses the functions above must not.
    from benchmarks.common import DATA, at_least, at_most, finish, table

    counts: dict[str, Counter[str]] = {}
    with TemporaryDirectory() as folder:
        for number, path in enumerate(real_logs(DATA)):
            log = read_log(path, None, None)[1][:ROWS]
            for seed in range(seeds):
                rng = np.random.default_rng([seed, number])
                result, details = outcome(log, rng, Path(folder, "a.csv"))
                counts.setdefault(path.parent.name, Counter())[result] += 1
                if result == "misread" or "-v" in sys.argv:
                    print(result, path.name, details)
    kinds, total = ("right", "refused", "misread"), sum(counts.values(), Counter[str]())
    table(
        ["logs", *kinds], [[name, *(own[kind] for kind in kinds)] for name, own in counts.items()]
    )
    at_most("logs misread", total["misread"], floor=0)
    at_least("share of the logs read", total["right"] / (total.total() or 1), floor=0.8, goal=0.8)
    finish()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
