"""Seeding a new state with a pack's past: a log, or a table of check-ups."""

import hashlib
import logging
from dataclasses import dataclass
from pathlib import Path

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths, as_paths, read_data
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.pack_estimator import PackEstimator
from edge_rul.health.past import Past
from edge_rul.samples import DATED_S, Samples

_log = logging.getLogger(__name__)

_IDENTIFYING_BYTES = 4096  # from the start, so that a log which has since grown is the same log


def _files(paths: Paths) -> list[Path]:
    return sorted(f for path in as_paths(paths) for f in (path, *path.rglob("*")) if f.is_file())


def _identity(files: list[Path], size: int = _IDENTIFYING_BYTES) -> str:
    digest = hashlib.sha256()
    for file in files:
        with file.open("rb") as stream:
            digest.update(stream.read(size))
    return digest.hexdigest()[:16]


@dataclass
class Seed:
    """What a state was seeded with, so that nothing of it is counted twice.

    Attributes:
        first_file: The count of its first bytes, and their identity. It is the same past if that
            file has grown, or has been joined by others.
    """

    identity: str | None = None
    until_s: float | None = None
    is_table: bool = False
    first_file: tuple[int, str] | None = None

    def needs(self, paths: Paths, has_begun: bool) -> bool:
        files = _files(paths)
        if _identity(files) == self.identity:
            return False
        if not (self.identity or has_begun):
            return True
        size, start = self.first_file or (0, None)
        has_grown = self.is_table or any(_identity([file], size) == start for file in files)
        if self.identity and (has_grown or not files):
            change = "has changed since" if files else "is no longer there"
            _log.warning("--past %s. The state goes on with what it read of it at first.", change)
            return False
        raise EdgeRulError(
            "--past is for a new state, and this one has another history already. "
            "Give another --state, or drop --past."
        )

    def sow(self, paths: Paths, options: ReadOptions | None, estimator: PackEstimator) -> None:
        found, *others = read_data(paths, options)
        if others:
            raise EdgeRulError(
                f"--past holds several packs ({found.cell}, {others[0].cell}). Give one."
            )
        files = _files(paths)
        size = min(files[0].stat().st_size, _IDENTIFYING_BYTES)
        self.identity, self.first_file = _identity(files), (size, _identity(files[:1], size))
        if isinstance(found.data, Samples):
            end_s = float(found.data.time_s[-1])
            self.until_s = end_s if end_s > DATED_S else None
            estimator.take(found.data)
        else:
            self.is_table = True
            estimator.begin_after(Past.of(found.data.history, estimator.pack.rated_ah))

    def after(self, samples: Samples) -> Samples:
        """Without what the past log has covered. A clock that was never set covers nothing."""
        if self.until_s is None:
            return samples
        return samples[(samples.time_s > self.until_s) | (samples.time_s < DATED_S)]
