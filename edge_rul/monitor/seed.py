"""Seeding a new state with a pack's past: a log, or a table of check-ups."""

import hashlib
from dataclasses import asdict, dataclass
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths, as_paths, read_data
from edge_rul.files.options import ReadOptions
from edge_rul.health.extractor import FeatureExtractor
from edge_rul.health.past import Past
from edge_rul.health.records import CycleRecord, PackOptions
from edge_rul.samples import DATED_S, Samples


def _identity(paths: Paths) -> str:
    files = sorted(f for path in as_paths(paths) for f in (path, *path.rglob("*")) if f.is_file())
    digest = hashlib.sha256()
    for file in files:  # by their start, so that a log which has since grown is the same log
        with file.open("rb") as stream:
            digest.update(stream.read(4096))
    return digest.hexdigest()[:16]


@dataclass
class Seed:
    """What a state was seeded with, so that nothing of it is counted twice."""

    identity: str | None = None
    until_s: float | None = None
    check_ups: dict[str, Any] | None = None

    def needs(self, paths: Paths, has_begun: bool) -> bool:
        if _identity(paths) == self.identity:
            return False
        if self.identity or has_begun:
            raise EdgeRulError(
                "--past is for a new state, and this one has another history already. "
                "Give another --state, or drop --past."
            )
        return True

    def sow(
        self,
        paths: Paths,
        options: ReadOptions | None,
        pack: PackOptions,
        extractor: FeatureExtractor,
    ) -> list[CycleRecord]:
        found, *others = read_data(paths, options)
        if others:
            raise EdgeRulError(
                f"--past holds several packs ({found.cell}, {others[0].cell}). Give one."
            )
        self.identity = _identity(paths)
        if not isinstance(found.data, Samples):
            self.check_ups = asdict(Past.of(found.data.history, pack.rated_ah))
            return []
        end_s = float(found.data.time_s[-1])
        self.until_s = end_s if end_s > DATED_S else None
        return extractor.feed(found.data)

    def past(self) -> Past | None:
        return Past(**self.check_ups) if self.check_ups else None

    def after(self, samples: Samples) -> Samples:
        """Without what the past log has covered. A clock that was never set covers nothing."""
        if self.until_s is None:
            return samples
        return samples[(samples.time_s > self.until_s) | (samples.time_s < DATED_S)]
