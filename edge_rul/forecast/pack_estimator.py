"""Everything between a pack's samples and its estimate. It reads and writes nothing."""

import json
import math
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.errors import EdgeRulError
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.ledger import Ledger
from edge_rul.health import record_json
from edge_rul.health.current_guard import SourceCurrent
from edge_rul.health.event import Moment
from edge_rul.health.knowledge import CellKnowledge
from edge_rul.health.measurement import Explanation
from edge_rul.health.measurements.ocv import OcvCurve
from edge_rul.health.past import Past
from edge_rul.health.records import CycleRecord, PackOptions
from edge_rul.samples import Samples

if TYPE_CHECKING:
    from edge_rul.health.extractor import FeatureExtractor
    from edge_rul.health.use.usage import Usage

STATE_VERSION = 4
# What restoring raises on data that is not as it was written.
DAMAGE = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError, zlib.error)


def cell_knowledge(model: LifeEstimator) -> CellKnowledge:
    """What a model knows of its type of cell, for measuring one."""
    facts = model.description
    rated_ah = None if model.reads_soh else facts.reference_ah
    curve = OcvCurve.from_json(facts.ocv) if facts.ocv else None
    profile = None
    if facts.profile:
        from edge_rul.health.measurements.profile import Profile  # needs Numba

        profile = Profile.from_json(facts.profile)
    return CellKnowledge(facts.partial_charge, rated_ah, curve, profile=profile)


class Journal(Protocol):
    """Where an estimator keeps its records, one for each cycle. A list is one."""

    def append(self, record: CycleRecord, /) -> None: ...

    def __iter__(self) -> Iterator[CycleRecord]: ...


class PackEstimator:
    """Follows one cell or pack. Blocks of any size give the same estimates.

    Args:
        model: From `edge_rul.load`.
        name: The pack's name in its estimates.
        journal, current: For the monitor, which stores the records and knows its source.

    Raises:
        EdgeRulError: The model gives no life, or an option does not fit it.
    """

    def __init__(
        self,
        model: LifeEstimator,
        pack: PackOptions | None = None,
        name: str = "pack",
        *,
        journal: Journal | None = None,
        current: SourceCurrent | None = None,
    ) -> None:
        if not isinstance(model, LifeEstimator):
            raise EdgeRulError(
                f"`model` is of type {type(model).__name__}, which gives no life. "
                'Give what edge_rul.load returns, as in edge_rul.load("starter").'
            )
        self.model, self.pack, self.name = model, pack or PackOptions(), name
        self._journal: Journal = [] if journal is None else journal
        self._current = current
        self._past: Past | None = None
        self._usage: Usage | None = None
        self._last_s = math.nan
        self.ledger = Ledger(name, model, self.pack)

    @cached_property
    def extractor(self) -> "FeatureExtractor":
        from edge_rul.health.extractor import FeatureExtractor  # records alone need none

        return FeatureExtractor(self.pack, cell_knowledge(self.model), self._current)

    @property
    def usage(self) -> "Usage":
        return self._usage or self.extractor.usage

    def feed(self, samples: Samples) -> None:
        """Takes the next samples. One without a time, a voltage or a current is left out.

        Raises:
            EdgeRulError: They are in the wrong order, or their SOC is no fraction.
        """
        self.take(samples.checked())

    def take(self, samples: Samples) -> None:
        """As `feed`, for samples from our own readers and sources."""
        if len(samples):
            self._last_s = float(samples.time_s[-1])
            self._add(self.extractor.feed(samples))

    def finish(self) -> Estimate:
        """Ends the cycle under way, as at the end of a log, so that it is measured now."""
        self._add(self.extractor.finish())
        return self.estimate

    @property
    def estimate(self) -> Estimate:
        """It changes when a cycle ends, after a week without one, and when a fault is found."""
        estimate = self.ledger.estimate()
        last_reading = Moment(self._last_s, 0.0).iso
        return replace(estimate, last_reading=last_reading) if last_reading else estimate

    def explain(self) -> list[Explanation]:
        """Every measurement of capacity so far, and what became of it."""
        return list(self.ledger.capacity.explain(self._journal))

    def state(self) -> dict[str, Any]:
        """Plain data for `from_state`, which JSON can hold. It grows with each cycle."""
        points = self.extractor.points
        content = {
            "version": STATE_VERSION,
            **self.checkpoint(),
            "records": [record_json.to_json(record) for record in self._journal],
            "points": [pack(point) for point in points],
        }
        return dict(json.loads(json.dumps(content)))

    @classmethod
    def from_state(
        cls, state: dict[str, Any], model: LifeEstimator, pack: PackOptions | None = None
    ) -> "PackEstimator":
        """Goes on from `state()`, with any model. What `pack` leaves out stays as it was stored.

        Raises:
            EdgeRulError: The state is damaged, or is from a newer release.
        """
        try:
            if state["version"] > STATE_VERSION:
                raise EdgeRulError(
                    f"`state` has version {state['version']}, newer than {STATE_VERSION}. "
                    "Upgrade edge-rul."
                )
            records = [record_json.from_json(stored) for stored in state["records"]]
            records[-1:] = [record_json.with_findings(r, state["findings"]) for r in records[-1:]]
            pack = (pack or PackOptions()).completed(state["pack"])
            estimator = cls(model, pack, state["cell"], journal=records)
            estimator.restore(state, np.array([unpack(point) for point in state["points"]]))
        except DAMAGE as error:
            raise EdgeRulError(
                f"`state` is damaged ({error!r}). Give what PackEstimator.state() returned."
            ) from error
        return estimator

    # The rest serves the commands and the monitor, and is not public.

    @classmethod
    def of_records(
        cls,
        model: LifeEstimator,
        pack: PackOptions,
        name: str,
        records: list[CycleRecord],
        usage: "Usage | None",
        checkpoint: dict[str, Any] | None = None,
    ) -> "PackEstimator":
        """For a pack whose samples were followed already. It takes no more."""
        from edge_rul.health.use.usage import Usage  # needs Numba, which a table does without

        estimator = cls(model, pack, name, journal=records)
        estimator._usage = usage or Usage()
        estimator._last_s = usage.last_s if usage else math.nan
        estimator._load(checkpoint or {})
        return estimator

    def checkpoint(self) -> dict[str, Any]:
        """The state, but for the journal's records and the extractor's points."""
        return {
            "cell": self.name,
            "extractor": self.extractor.snapshot(),
            "pack": self.pack.remembered(),
            **self._judgement(),
            "findings": asdict(self.ledger.findings),
        }

    def restore(self, checkpoint: dict[str, Any], points: Array) -> None:
        """Goes on from a checkpoint, with the records that the journal holds."""
        self.extractor.restore(checkpoint["extractor"], points)
        self._last_s = self.usage.last_s
        self._load(checkpoint)
        self._add(self.extractor.notice_changes())

    def begin_after(self, past: Past) -> None:
        """Puts check-ups from before the first sample at the start of its history."""
        self._load({"check_ups": asdict(past)})

    def reload(self) -> None:
        """After the journal has dropped old records."""
        self._load(self._judgement())

    def _threshold(self) -> list[Any]:
        """All that an end of life was judged against."""
        facts, pack = self.model.description, self.pack
        return [facts.eol_ah, facts.reference_ah, pack.rated_ah, pack.replaced]

    def _judgement(self) -> dict[str, Any]:
        ended = {"day": self.ledger.ended_day, "threshold": self._threshold()}
        return {"ended": ended, "check_ups": self._past and asdict(self._past)}

    def _load(self, checkpoint: dict[str, Any]) -> None:
        self._past = Past(**stored) if (stored := checkpoint.get("check_ups")) else None
        self.ledger = ledger = Ledger(self.name, self.model, self.pack, self._past)
        ended = checkpoint.get("ended", {})
        is_judged = ended.get("threshold") == self._threshold()
        for record in self._journal:
            (ledger.load if is_judged else ledger.add)(record)
        if is_judged:
            ledger.ended_day = ended["day"]

    def _add(self, records: Iterable[CycleRecord]) -> None:
        for record in records:
            self.ledger.add(record)
            self._journal.append(record)
