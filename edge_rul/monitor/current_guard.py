"""Mends a source's current where its fault is certain, and otherwise withholds the estimate."""

import logging

from edge_rul.health.records import PackOptions
from firmware_bridge import Reading
from firmware_bridge.current_check import CurrentCheck
from firmware_bridge.sources import Source

_log = logging.getLogger(__name__)

_REMEDIES = {
    "invert_current": "add invert_current=1 to the source URL, or remove it",
    "current_scale": "check --rated-ah, or set current_scale= in the source URL",
}


class CurrentGuard:
    """`factor` is what an earlier run found. It never overrules a setting of the user's."""

    def __init__(
        self, source: Source | None, pack: PackOptions, factor: float, mends: bool
    ) -> None:
        self._mends = mends and not (source and (source.invert_current or source.current_scale))
        self.factor = factor if self._mends else 1.0
        self._pack, self._check = pack, CurrentCheck(pack.rated_ah, pack.current_gain)
        self.doubt: str | None = None

    def watch(self, readings: list[Reading]) -> bool:
        """Changes the readings in place. True if it has just found a new factor."""
        for reading in readings:
            reading.current_a = (reading.current_a or 0.0) * self.factor
            self._check.watch(reading)
        finding, doubted = self._check.finding(), self.doubt
        self.doubt = f"{finding.problem}: {_REMEDIES[finding.setting]}" if finding else None
        if finding and finding.factor and self._mends:
            _log.warning(
                "Corrected: %s, so it is multiplied by %g from now on.",
                finding.problem,
                finding.factor,
            )
            for reading in readings:
                reading.current_a = (reading.current_a or 0.0) * finding.factor
            self.factor, self.doubt = self.factor * finding.factor, None
            self._check = CurrentCheck(self._pack.rated_ah, self._pack.current_gain)
            return True
        if self.doubt and not doubted:
            _log.warning("No estimate, as %s.", self.doubt)
        return False
