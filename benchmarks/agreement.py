"""The page, the terminal and JSON say the same of every public log, and none contradicts itself.

python -m benchmarks.agreement [PART_OF_A_NAME ...]
"""

import csv
import io
import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import DATA, at_least, at_most, finish
from edge_rul import EdgeRulError
from edge_rul.cli.main import cli
from tests.edge_rul.report.agreement import disagreements

_FAULTS = {
    "car_leaking_cell": "--rated-ah 120 --chemistry nmc --used",
    "car_thermal_runaway": "--rated-ah 140 --chemistry nmc --used",
    "home_module": "--rated-ah 50 --chemistry lfp --series-cells 15 --used",
    "": "--rated-ah 2.9 --chemistry nmc --full-v 4.2 --empty-v 2.75",
}
_LIVES = {
    "samsung_30q/*.gz": "--rated-ah 3 --chemistry nca --full-v 4.2 --empty-v 2.5 --rated-c-rate 1",
    "lfp_102ah/*.gz": "--rated-ah 102 --chemistry lfp --full-v 3.65 --empty-v 2.5",
    "p45b/[cp]*.gz": "--rated-ah 4.5 --chemistry nca --full-v 4.2 --empty-v 2.5",
    "calce_top_ups.*": "--rated-ah 22 --chemistry lco --series-cells 13",
}
_LIMITS = ("full_v", "empty_v", "rated_c_rate")


def _flags(row: dict[str, str], names: tuple[str, ...]) -> list[str]:
    return [f"--{name.replace('_', '-')}={row[name]}" for name in names if row[name]]


def logs() -> Iterator[tuple[str, list[str]]]:
    """Each log of the four folders, with its options. Cars come without their limits too."""
    for row in csv.DictReader((DATA / "logs/truth.csv").read_text().splitlines()):
        plain = _flags(row, ("rated_ah", "chemistry", "series_cells"))
        yield f"logs/{row['file']}", plain + _flags(row, _LIMITS)
        if row["file"].startswith("cars/"):
            yield f"logs/{row['file']}", plain
    for pattern, options in _LIVES.items():
        for path in sorted((DATA / "lives").glob(pattern)):
            yield str(path.relative_to(DATA)), options.split()
    for path in sorted((DATA / "faults").glob("*.gz")):
        options = next(own for start, own in _FAULTS.items() if path.name.startswith(start))
        yield f"faults/{path.name}", options.split()
    for case in json.loads((DATA / "owners/expected.json").read_text("utf-8")):
        yield f"owners/{case['file']}", case["options"]


def _run(*arguments: object) -> str:
    with redirect_stdout(io.StringIO()) as out:
        cli.main([str(argument) for argument in arguments], standalone_mode=False)
    return out.getvalue()


def main() -> None:
    parts = sys.argv[1:] or [""]
    chosen = [(name, flags) for name, flags in logs() if any(part in name for part in parts)]
    agreeing = 0
    for name, flags in chosen:
        with TemporaryDirectory() as folder:
            try:
                found = disagreements(_run, [DATA / name, *flags], Path(folder))
            except EdgeRulError as error:
                found = [f"refused: {error}"]
        agreeing += not found
        for what in found:
            print(f"{name}: {what}", flush=True)
    at_least("logs that were compared", len(chosen), floor=1 if sys.argv[1:] else 80)
    at_most("logs whose pages disagree", len(chosen) - agreeing, floor=0)
    finish()


if __name__ == "__main__":
    main()
