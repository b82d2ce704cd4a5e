"""The live monitor: read, track, estimate, store, publish."""

import copy
import hashlib
import logging
import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.ledger import Ledger
from edge_rul.forecast.verdict import as_stale
from edge_rul.health.event import Event, Moment
from edge_rul.health.extractor import FeatureExtractor
from edge_rul.health.records import CycleRecord, PackOptions
from edge_rul.models.predict import ModelLike, cell_knowledge, life_estimator, warn_unrated
from edge_rul.monitor.current_guard import CurrentGuard
from edge_rul.monitor.feeds import Feed, open_feed
from edge_rul.monitor.seed import Seed
from edge_rul.monitor.state import StateStore, completed, remembered
from edge_rul.monitor.watchdog import notify
from edge_rul.report.pack import PackReport, day_of, published
from edge_rul.report.wording import sentence
from edge_rul.samples import Samples
from firmware_bridge import Reading, Status, open_sink
from firmware_bridge.sinks import Sink
from firmware_bridge.sources import Source

if TYPE_CHECKING:
    from edge_rul.monitor.web import LivePage

_log = logging.getLogger(__name__)

HEARTBEAT_S = 1.0
STALE_AFTER_S = 30.0
_CHECKPOINT_S = 60.0
_IDLE_S = 0.01
_REMEMBERED_REPLAYS = 100
_FROM_THE_START = Moment(0.0, 0.0)


class Monitor:
    """Follows one pack. Use it as a context manager, and call `run`.

    Args:
        source: A source URL.
        state: The folder that keeps the pack's history.
        publish: Sink URLs. Each gets every new estimate, and the latest once a second.
        cell: The pack's name in estimates. In a log of several cells, it also chooses one.
        options: How to read a replayed log file.
        on_estimate: Called after each cycle, and when the source goes quiet or comes back.
        on_readings: Called with everything that a BMS reports.
        past: A log or a table of check-ups, as the start of a new state's history.
        patient: Waits for a port or bus that is not there yet, in place of raising, and mends a
            current whose sign or scale is certainly wrong. A bench session does neither.

    Raises:
        EdgeRulError, firmware_bridge.BridgeError: The state cannot be opened, or a URL is wrong.
    """

    def __init__(
        self,
        model: ModelLike,
        source: str | Feed | Source,
        state: str | os.PathLike[str],
        publish: Sequence[str] = (),
        *,
        cell: str | None = None,
        pack: PackOptions | None = None,
        options: ReadOptions | None = None,
        stale_after_s: float = STALE_AFTER_S,
        on_estimate: Callable[[Estimate], None] = lambda _: None,
        on_readings: Callable[[list[Reading]], None] = lambda _: None,
        patient: bool = True,
        past: Paths | None = None,
    ) -> None:
        self._model = life_estimator(model)
        self._on_estimate, self._on_readings = on_estimate, on_readings
        with ExitStack() as resources:
            self._store = StateStore(state)
            resources.callback(self._store.close)
            checkpoint = self._store.checkpoint
            self._pack = completed(pack or PackOptions(), checkpoint)
            warn_unrated(self._model, self._pack)
            self.extractor = FeatureExtractor(self._pack, cell_knowledge(self._model))
            self.feed = open_feed(source, cell, options, self._watch, patient)
            resources.callback(self.feed.close)
            self._guard = CurrentGuard(self.feed.source, self._pack, checkpoint, mends=patient)
            self._sinks: list[Sink] = []
            self._failed_sinks: list[Sink] = []
            self._pages: list[LivePage] = []
            for url in publish:
                if url.lower().startswith("http://"):
                    from edge_rul.monitor import web  # its server and TLS cost 2 MB

                    self._pages.append(web.LivePage(url, wait=patient))
                    resources.callback(self._pages[-1].close)
                    continue
                self._sinks.append(open_sink(url, self.feed.source, wait=patient))
                resources.callback(self._sinks[-1].close)
            self._cell: str = cell or checkpoint.get("cell") or self.feed.cell or "pack"
            self._simulated: bool = checkpoint.get("simulated", False)
            self._replayed: dict[str, int] = checkpoint.get("replayed", {})
            if checkpoint:
                self.extractor.restore(checkpoint["extractor"], self._store.window())
            self._seed = Seed(**checkpoint.get("seed", {}))
            if past and self._seed.needs(past, has_begun=self._store.has_records):
                records = self._seed.sow(past, options, self._pack, self.extractor)
                self._load_ledger()
                for record in records:
                    self._ledger.add(record)
                self._store.save(records, self._checkpoint(), self.extractor.points)
            self._load_ledger()
            self._store_at_once(self.extractor.notice_changes())
            self._withdraw_if_wrong()
            self._resources = resources.pop_all()
        if self.feed.source and self._pack.rated_ah:
            self.feed.source.expect_rating(self._pack.rated_ah)
        self._stale_after_s = max(
            stale_after_s, 3 * self.feed.source.poll_s if self.feed.source else 0
        )
        self._counter = count()
        self._stopped = self._stale = False
        self._gap = True  # whatever happened before the start was not counted
        self._replay_id = ""
        self._position = 0
        self._heard_s = self._published_s = self._saved_s = time.monotonic()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def estimate(self) -> Estimate:
        estimate = replace(self._estimate, simulated=self._estimate.simulated or self._simulated)
        if fault := self._guard.fault:
            estimate = Estimate(
                self._cell,
                estimate.cycle,
                Status.WARMING_UP,
                reason=fault,
                events=(Event.at(_FROM_THE_START, "current_sensor", sentence(fault)),),
                simulated=estimate.simulated,
            )
        return as_stale(estimate, "the source has gone quiet") if self._stale else estimate

    def stop(self) -> None:
        """Makes `run` return. Safe from a signal handler or another thread."""
        self._stopped = True

    def run(self, duration_s: float | None = None) -> Estimate:
        """Runs until `stop`, the end of a replay, or for `duration_s`. Gives the last estimate."""
        run_together([self], duration_s)
        return self.estimate

    def begin(self) -> None:
        """With `step` and `end`, this is `run` in parts, for a loop that serves several packs."""
        self._heard_s = time.monotonic()
        self._show()
        if not self.feed.is_replay:
            self._announce()
        self._first = self._estimate

    def end(self) -> None:
        if self.feed.is_replay and self.feed.finished and not self._position:
            raise EdgeRulError(
                "The replay has no usable reading. Check its protocol, DBC file and map."
            )
        self._commit(self.extractor.finish() if self.feed.finished else [])
        if self.feed.is_replay and self._estimate is self._first:
            self._announce()

    def close_cycle(self) -> None:
        """Ends the cycle under way, as the end of a log does."""
        self._commit(self.extractor.finish())

    def _load_ledger(self) -> None:
        self._ledger = Ledger(self._cell, self._model, self._pack, self._seed.past())
        for record in self._store.records():
            self._ledger.add(record)
        self._estimate = self._ledger.estimate()

    def _withdraw_if_wrong(self) -> None:
        """At once, so that no estimate from a wrong current goes out until the next cycle."""
        if self._guard.is_past_wrong:
            self._guard.is_past_wrong, self._gap = False, True
            self._store_at_once([self.extractor.distrust_the_past()])

    def _store_at_once(self, records: list[CycleRecord]) -> None:
        for record in records:
            self._ledger.add(record)
            self._estimate = self._ledger.estimate()
            self._store.save([record], self._checkpoint(), self.extractor.points)

    def _watch(self, readings: list[Reading]) -> None:
        self._guard.watch(readings)
        self._withdraw_if_wrong()
        self._simulated |= bool(self.feed.source and self.feed.source.is_simulated)
        self._on_readings(readings)

    def step(self) -> bool:
        samples = self.feed.read()
        now_s = time.monotonic()
        if samples is not None:
            self._heard_s = now_s
            if self._stale:
                self._stale = False
                self._show()
                self._announce()
            self._take(samples)
        elif (
            not (self._stale or self.feed.is_replay) and now_s - self._heard_s > self._stale_after_s
        ):
            self._stale = self._gap = True
            self._show()
            self._announce()
        if now_s - self._published_s >= HEARTBEAT_S:
            self._publish()
        if now_s - self._saved_s >= _CHECKPOINT_S:
            self._commit([])
        return samples is not None

    def _take(self, samples: Samples) -> None:
        if self.feed.is_replay:
            samples = self._unseen(samples)
        samples = self._seed.after(samples)
        if not len(samples):
            return
        if self._gap:
            after_gap = (
                np.zeros(len(samples)) if samples.after_gap is None else samples.after_gap.copy()
            )
            after_gap[0], self._gap = 1, False
            samples = replace(samples, after_gap=after_gap)
        if records := self.extractor.feed(samples):
            self._commit(records)
        for page in self._pages:
            page.watch(samples, self.extractor.curves)

    def _unseen(self, samples: Samples) -> Samples:
        """A log is known by its first samples, and resumes where its last replay got to."""
        if not self._replay_id:
            start = np.array([samples.time_s, samples.voltage_v, samples.current_a])[:, :1000]
            self._replay_id = hashlib.sha256(start.tobytes()).hexdigest()[:16]
            if self._replay_id in self._replayed:
                _log.info(
                    "This state has seen the log's first %d samples, and resumes after them.",
                    self._replayed[self._replay_id],
                )
        done = self._replayed.get(self._replay_id, 0)
        self._gap &= not done
        unseen = samples[max(done - self._position, 0) :]
        self._position += len(samples)
        self._replayed[self._replay_id] = max(done, self._position)
        return unseen

    def _checkpoint(self) -> dict[str, Any]:
        return {
            "cell": self._cell,
            "simulated": self._simulated,
            "replayed": dict(list(self._replayed.items())[-_REMEMBERED_REPLAYS:]),
            "extractor": self.extractor.snapshot(),
            **self._guard.checkpoint(),
            "seed": asdict(self._seed),
            "pack": remembered(self._pack),
            "findings": asdict(self._ledger.findings),
        }

    def _commit(self, records: list[CycleRecord]) -> None:
        estimates = []
        for record in records:
            self._ledger.add(record)
            estimates.append(self._ledger.estimate(self.extractor.usage))
        self._estimate = estimates[-1] if estimates else self._estimate
        report = self._show()
        shown = {"estimate": report.estimate.to_json(), "yardstick": asdict(report.yardstick)}
        checkpoint = {**self._checkpoint(), "shown": shown}
        thinned = self._store.save(records, checkpoint, self.extractor.points)
        self._saved_s = time.monotonic()
        for self._estimate in estimates:
            self._announce()
        if thinned:
            self._load_ledger()

    def _show(self) -> PackReport:
        ledger, usage = self._ledger, copy.deepcopy(self.extractor.usage)
        report = PackReport.of(
            self._model, self._pack, ledger.history(), self.estimate, ledger.findings, usage
        )
        report = replace(report, points=ledger.capacity.points())
        for page in self._pages:
            page.show(report)
        return report

    def _announce(self) -> None:
        self._publish()
        self._on_estimate(self.estimate)

    def _publish(self) -> None:
        self._published_s = time.monotonic()
        notify("WATCHDOG=1")
        if self._sinks:
            estimate, day = self.estimate, day_of(self.extractor.usage.last_s)
            message, details = estimate.to_message(next(self._counter)), published(estimate, day)
            for sink in self._sinks:
                try:
                    sink.publish(message, details)
                except Exception as error:  # no sink may stop the counting, or another sink
                    if sink not in self._failed_sinks:
                        self._failed_sinks.append(sink)
                        _log.error("A sink failed (%r). The others go on.", error)


def run_together(monitors: Sequence[Monitor], duration_s: float | None = None) -> None:
    """Gives each its turn, until one is stopped or its replay ends, or for `duration_s`."""
    notify("READY=1")
    end_s = time.monotonic() + (math.inf if duration_s is None else duration_s)
    for monitor in monitors:
        monitor.begin()
    while time.monotonic() < end_s and not any(m._stopped or m.feed.finished for m in monitors):
        if not sum(monitor.step() for monitor in monitors):
            time.sleep(_IDLE_S)
    for monitor in monitors:
        monitor.end()
