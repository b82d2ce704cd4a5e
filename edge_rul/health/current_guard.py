"""Acts on the check of a pack's current: it mends a certain fault, and names any other."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from edge_rul.current_check import BATCH_SAMPLES, CurrentCheck, Finding
from edge_rul.health.pack_options import PackOptions
from edge_rul.samples import Samples

_log = logging.getLogger(__name__)

# The check is read at fixed counts of samples, so that blocks of any size give the same answer.
# The interval starts at one batch after each change, and doubles up to this.
_LONGEST_INTERVAL_SAMPLES = 4096
_REMEDIES = {
    "sign": "give --current-sign for a file, or add or remove invert_current=1 in a source URL",
    "unsigned": "use a source or a sensor whose current has a sign",
    "scale": "check --rated-ah, or give --current-gain, or current_scale= in a source URL",
}


class SourceCurrent(NamedTuple):
    """How a source treats its current.

    Attributes:
        factor: What the user's settings have multiplied it by already.
        may_be_mended: A sign or scale that is certainly wrong is corrected from then on.
    """

    factor: float = 1.0
    may_be_mended: bool = False


class CurrentGuard:
    """Stands between a pack's samples and all that measures with them.

    Attributes:
        fault: What is wrong with the current's sign or scale, and the remedy.
        is_past_wrong: What was measured so far rests on a wrong current. The caller clears it.
    """

    def __init__(self, pack: PackOptions, source: SourceCurrent) -> None:
        self._pack, self._source, self._factor = pack, source, 1.0
        self._check = CurrentCheck(pack.rated_ah, pack.current_gain)
        self._interval = self._samples_left = BATCH_SAMPLES
        self._kind: str | None = None
        self._was_faulty = self.is_past_wrong = False
        self.fault: str | None = None

    @property
    def _whole_factor(self) -> float:
        return self._source.factor * self._pack.current_gain * self._factor

    def corrected(self, samples: Samples) -> Samples:
        if self._factor == 1:
            return samples
        charged_ah, discharged_ah = (
            None if own is None else abs(self._factor) * own
            for own in (samples.charged_ah, samples.discharged_ah)
        )
        if self._factor < 0:
            charged_ah, discharged_ah = discharged_ah, charged_ah
        current_a = self._factor * samples.current_a
        return replace(
            samples, current_a=current_a, charged_ah=charged_ah, discharged_ah=discharged_ah
        )

    def watch(self, samples: Samples) -> Iterator[Samples]:
        """The corrected samples, in parts. The attributes change only between two parts."""
        start = position = 0
        while len(samples) - position >= self._samples_left:
            end = position + self._samples_left
            self._check.feed(self.corrected(samples[position:end]))
            position, finding = end, self._check.finding
            self._interval = min(2 * self._interval, _LONGEST_INTERVAL_SAMPLES)
            if self._is_news(finding):
                yield self.corrected(samples[start:end])
                start, self._interval = end, BATCH_SAMPLES
                self._act_on(finding)
            self._samples_left = self._interval
        if position < len(samples):
            self._check.feed(self.corrected(samples[position:] if position else samples))
            self._samples_left -= len(samples) - position
        if start < len(samples):
            yield self.corrected(samples[start:] if start else samples)

    def finish(self) -> None:
        """At the end of a log, judges the samples that are still waiting."""
        if self._is_news(finding := self._check.finish()):
            self._act_on(finding)
        self._samples_left = self._interval

    def _is_news(self, finding: Finding | None) -> bool:
        if finding is None:
            return self._kind is not None
        return finding.kind != self._kind or bool(finding.factor and self._source.may_be_mended)

    def _act_on(self, finding: Finding | None) -> None:
        if finding and finding.factor and self._source.may_be_mended:
            _log.warning(
                "Corrected: %s, so it is multiplied by %g from now on.",
                finding.problem,
                finding.factor,
            )
            self._factor *= finding.factor
            self._check = CurrentCheck(self._pack.rated_ah, self._pack.current_gain)
            self._was_faulty, self.is_past_wrong, finding = False, True, None
        self._kind = finding.kind if finding else None
        self.fault = f"{finding.problem}: {_REMEDIES[finding.kind]}" if finding else None
        if self.fault:
            _log.warning("No estimate, as %s.", self.fault)

    def snapshot(self) -> dict[str, Any]:
        return {
            "factor": self._factor,
            "whole_factor": self._whole_factor,
            "is_faulty": self._was_faulty or self.fault is not None,
            "evidence": self._check.snapshot(),
            "judged": [self._pack.rated_ah, self._kind, self.fault],
            "schedule": [self._interval, self._samples_left],
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """The user's own correction takes the place of ours."""
        self._factor = snapshot["factor"] if self._source.may_be_mended else 1.0
        if snapshot.get("whole_factor") != self._whole_factor:
            self.is_past_wrong = snapshot.get("is_faulty", False)
            return
        self._check.restore(snapshot["evidence"])
        # A new rating may explain the fault away. A new scale after that still condemns the past.
        self._was_faulty = snapshot["is_faulty"]
        if "judged" in snapshot and snapshot["judged"][0] == self._pack.rated_ah:
            _, self._kind, self.fault = snapshot["judged"]
            self._interval, self._samples_left = snapshot["schedule"]
        else:
            self._act_on(self._check.finding)
