"""The live monitor: read, track, estimate, store, publish."""

import copy
import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.pack_estimator import PackEstimator
from edge_rul.forecast.verdict import as_stale
from edge_rul.health.current_guard import SourceCurrent
from edge_rul.health.records import CycleRecord, PackOptions
from edge_rul.models.predict import ModelLike, life_estimator, warn_unrated
from edge_rul.monitor.feeds import Feed, open_feed
from edge_rul.monitor.replays import Replays
from edge_rul.monitor.reports import report_of
from edge_rul.monitor.seed import Seed
from edge_rul.monitor.state import StateStore, completed, reading
from edge_rul.monitor.summary import Summariser
from edge_rul.monitor.watchdog import notify
from edge_rul.report.pack import PackReport, day_of, published
from edge_rul.samples import Samples
from firmware_bridge import Reading, open_sink
from firmware_bridge.sinks import Sink
from firmware_bridge.sources import Source

if TYPE_CHECKING:
    from edge_rul.monitor.web import LivePage

_log = logging.getLogger(__name__)

HEARTBEAT_S = 1.0
STALE_AFTER_S = 30.0
_CHECKPOINT_S = 60.0
_IDLE_S = 0.01


def _source_current(source: Source | None, is_patient: bool) -> SourceCurrent:
    """A setting of the user's is never overruled, and a file's reader has had its say."""
    if source is None:
        return SourceCurrent()
    factor = (-1 if source.invert_current else 1) * (source.current_scale or 1)
    is_set = source.invert_current or source.current_scale
    return SourceCurrent(factor, may_be_mended=is_patient and not is_set)


class _Journal:
    """The stored records, and after them the new ones. `on_record` hears of each as it comes."""

    def __init__(self, store: StateStore) -> None:
        self._store, self.new = store, list[CycleRecord]()
        self.on_record: Callable[[], None] = lambda: None

    def append(self, record: CycleRecord) -> None:
        self.new.append(record)
        self.on_record()

    def __iter__(self) -> Iterator[CycleRecord]:
        yield from self._store.records()
        yield from self.new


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
            `run` raises it too, if the disk has not taken everything by the end.
    """

    def __init__(
        self,
        model: ModelLike,
        source: str | Feed | Source,
        state: str | os.PathLike[str] | StateStore,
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
        model = life_estimator(model)
        self._summariser = Summariser(model)
        self._on_estimate, self._on_readings = on_estimate, on_readings
        with ExitStack() as resources:
            if isinstance(state, StateStore):
                self._store = state
            else:
                self._store = StateStore(state)
                resources.callback(self._store.close)
            checkpoint = self._store.checkpoint
            pack = completed(pack or PackOptions(), checkpoint)
            warn_unrated(model, pack)
            self.feed = open_feed(source, cell, options, self._watch, patient)
            resources.callback(self.feed.close)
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
            self._journal = _Journal(self._store)
            self._estimator = PackEstimator(
                model,
                pack,
                cell or checkpoint.get("cell") or self.feed.cell or "pack",
                journal=self._journal,
                current=_source_current(self.feed.source, patient),
            )
            self.extractor = self._estimator.extractor
            with reading(self._store.folder):
                self._simulated: bool = checkpoint.get("simulated", False)
                self._replays, self._seed = Replays(checkpoint), Seed(**checkpoint.get("seed", {}))
                if checkpoint:
                    self._estimator.restore(checkpoint, self._store.window())
                self._estimate = self._estimator.estimate
            self._stale = False
            self._unannounced: list[Estimate] = []
            if is_seeded := past and self._seed.needs(past, has_begun=self._store.has_records):
                self._seed.sow(past, options, self._estimator)
            if is_seeded or self._journal.new:
                self._commit()
            self._journal.on_record = self._note_estimate
            self._resources = resources.pop_all()
        if self.feed.source and pack.rated_ah:
            self.feed.source.expect_rating(pack.rated_ah)
        self._stale_after_s = max(
            stale_after_s, 3 * self.feed.source.poll_s if self.feed.source else 0
        )
        self._counter = count()
        self._stopped = False
        self._gap = True  # whatever happened before the start was not counted
        self._announced: Estimate | None = None
        self._heard_s = self._published_s = self._saved_s = time.monotonic()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    @property
    def estimate(self) -> Estimate:
        estimate = replace(self._estimate, simulated=self._estimate.simulated or self._simulated)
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

    def end(self) -> None:
        if self.feed.is_replay and self.feed.finished and not self._replays.position:
            raise EdgeRulError(
                "The replay has no usable reading. Check its protocol, DBC file and map."
            )
        if self.feed.finished:
            self._estimator.finish()
        self._commit(is_last=True)
        if self.feed.is_replay and self.estimate != self._announced:
            self._announce()

    def close_cycle(self) -> None:
        """Ends the cycle under way, as the end of a log does."""
        self._estimator.finish()
        self._commit(is_last=True)

    def _note_estimate(self) -> None:
        self._unannounced.append(self._estimator.ledger.estimate())

    def _watch(self, readings: list[Reading]) -> None:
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
            self._commit()
        return samples is not None

    def _take(self, samples: Samples) -> None:
        if not len(samples):
            return
        if self.feed.is_replay:
            samples, follows_on = self._replays.unseen(samples)
            self._gap &= not follows_on
        else:
            self._replays.cover(samples)
        samples = self._seed.after(samples)
        if not len(samples):
            return
        if self._gap:
            after_gap = (
                np.zeros(len(samples)) if samples.after_gap is None else samples.after_gap.copy()
            )
            after_gap[0], self._gap = 1, False
            samples = replace(samples, after_gap=after_gap)
        self._estimator.take(samples)
        if self._journal.new:
            self._commit()
        for page in self._pages:
            page.watch(self.extractor.guard.corrected(samples), self.extractor.curves)

    def _commit(self, is_last: bool = False) -> None:
        """Stores the new records with the state that they led to, and only then announces them."""
        self._estimate = latest = self._estimator.estimate
        report = self._show()
        checkpoint = {
            **self._estimator.checkpoint(),
            **self._replays.checkpoint(),
            "simulated": self._simulated,
            "seed": asdict(self._seed),
            "shown": {"estimate": report.estimate.to_json(), "yardstick": asdict(report.yardstick)},
            "is_live": not self.feed.is_replay,
            "saved_s": time.time(),
        }
        records, self._journal.new = self._journal.new, []
        summarise = partial(self._summariser.write, report=report, is_last=is_last)
        has_thinned = self._store.save(records, checkpoint, self.extractor.points, summarise)
        self._saved_s = time.monotonic()
        estimates, self._unannounced = self._unannounced, []
        for self._estimate in estimates:
            self._announce()
        self._estimate = latest
        if has_thinned:
            self._estimator.reload()

    def _show(self) -> PackReport:
        report = report_of(self._estimator, self.estimate)
        if self._pages:  # they read it from another thread
            report = replace(report, usage=copy.deepcopy(report.usage))
        for page in self._pages:
            page.show(report)
        return report

    def _announce(self) -> None:
        self._publish()
        self._announced = self.estimate
        self._on_estimate(self._announced)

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
    for monitor in monitors:
        monitor._store.require_saved()
