"""What a state has taken in already, so that no replayed sample counts twice."""

import hashlib
import logging
from typing import Any

import numpy as np

from edge_rul.samples import DATED_S, Samples

_log = logging.getLogger(__name__)

_REMEMBERED_RUNS = 100
_IDENTIFYING_SAMPLES = 1000


def _identity(samples: Samples, count: int) -> str:
    start = np.array([samples.time_s, samples.voltage_v, samples.current_a])
    return hashlib.sha256(start[:, : min(count, _IDENTIFYING_SAMPLES)].tobytes()).hexdigest()[:16]


class Replays:
    """A log is known by its first samples, and resumes where its last replay got to.

    Of a log with dates, the time that any other run has covered is left out as well.
    """

    def __init__(self, checkpoint: dict[str, Any]) -> None:
        self._counts: dict[str, int] = dict(checkpoint.get("replayed", {}))
        self._spans_s: dict[str, list[float]] = dict(checkpoint.get("covered_s", {}))
        self._run: str | None = None
        self._has_told = False
        self.position = 0

    def unseen(self, samples: Samples) -> tuple[Samples, bool]:
        """A replay's new samples, and whether the one before them was seen already."""
        run = self._run = self._run or self._recognised(samples)
        done = self._counts.get(run, 0)
        is_new = np.arange(self.position, self.position + len(samples)) >= done
        follows_on = 0 < self.position <= done
        self.position += len(samples)
        self._counts[run] = max(done, self.position)
        for other, (first_s, last_s) in self._spans_s.items():
            is_covered = (samples.time_s >= first_s) & (samples.time_s <= last_s)
            if other != run and (is_new & is_covered).any():
                is_new &= ~is_covered
                if not self._has_told:
                    _log.info("This state holds part of the log's time already, and leaves it out.")
                self._has_told = True
        self.cover(samples)
        if is_new.all():
            return samples, follows_on
        return samples[is_new], not is_new[0]

    def cover(self, samples: Samples) -> None:
        """Notes the time that this run has taken in."""
        first_s, last_s = float(samples.time_s[0]), float(samples.time_s[-1])
        if DATED_S < first_s <= last_s:
            self._run = self._run or f"live from {first_s}"
            span_s = self._spans_s.setdefault(self._run, [first_s, last_s])
            span_s[1] = max(span_s[1], last_s)

    def _recognised(self, samples: Samples) -> str:
        """A short log that has grown since is known by as many samples as it then had."""
        identity = _identity(samples, len(samples))
        for before, count in self._counts.items():
            if before in (identity, _identity(samples, count)):
                _log.info("This state has seen the log's first %d samples, and goes on.", count)
                self._counts[identity] = self._counts.pop(before)
                if before in self._spans_s:
                    self._spans_s[identity] = self._spans_s.pop(before)
                break
        return identity

    def checkpoint(self) -> dict[str, Any]:
        kept: dict[str, dict[str, Any]] = {"replayed": self._counts, "covered_s": self._spans_s}
        return {name: dict(list(runs.items())[-_REMEMBERED_RUNS:]) for name, runs in kept.items()}
