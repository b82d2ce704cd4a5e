"""The packs of a shelf: a monitor for each one that is connected, and a page for the others."""

import logging
import math
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from edge_rul.errors import EdgeRulError
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.health.records import PackOptions
from edge_rul.monitor.monitor import Monitor
from edge_rul.monitor.reports import pack_reports
from edge_rul.monitor.shelf_folder import RECORDING, ShelfFolder
from edge_rul.monitor.shelf_link import PackSource
from edge_rul.monitor.state import StateStore, state_folders
from firmware_bridge import BridgeError, Reading
from firmware_bridge.sources import Source
from firmware_bridge.sources.recording import Recorder, RecordingSource

if TYPE_CHECKING:
    from edge_rul.monitor.web import LivePage

_log = logging.getLogger(__name__)

MAX_RECORDED_READINGS = 100_000  # about three hours at 10 Hz, and 20 MB


class OpenPack:
    """A connected pack's monitor. An unnamed one keeps its readings for when it is named."""

    def __init__(self, monitor: Monitor, source: PackSource, folder: Path, is_named: bool) -> None:
        self._monitor, self._source, self.folder = monitor, source, folder
        self._recorder: Recorder | None = None
        if not is_named:
            with suppress(BridgeError):  # on a full disk
                self._recorder = Recorder(folder / RECORDING)
        self._recorded_count = 0
        monitor.begin()

    @property
    def estimate(self) -> Estimate:
        return self._monitor.estimate

    def feed(self, readings: list[Reading]) -> None:
        """Call it often, also with no readings, as that keeps the monitor's heartbeat."""
        self._record(readings)
        self._source.pending.extend(readings)
        self._monitor.step()
        while self._source.pending:
            self._monitor.step()

    def _record(self, readings: list[Reading]) -> None:
        if self._recorder is None:
            return
        self._recorded_count += len(readings)
        with suppress(OSError):
            if self._recorded_count <= MAX_RECORDED_READINGS:
                self._recorder.write(readings, self._source.is_simulated)
                return
        self._stop_recording()
        (self.folder / RECORDING).unlink(missing_ok=True)

    def _stop_recording(self) -> None:
        if self._recorder is not None:
            with suppress(OSError):
                self._recorder.close()
        self._recorder = None

    def close(self, is_finished: bool) -> None:
        """`is_finished` ends the discharge under way, so that it is measured now."""
        self._stop_recording()
        with self._monitor:
            self._source.finished = is_finished
            self._monitor.step()
            self._monitor.end()


def _recorded_blocks(path: Path) -> Iterator[list[Reading]]:
    with RecordingSource(str(path)) as recording:
        while not recording.finished:
            yield recording.read()


class ShelfPacks:
    """Opens and closes the packs' monitors.

    Args:
        publish: A pack gets its place on each page, and a topic under each MQTT sink.
        settings: Further arguments of each `Monitor`.
    """

    def __init__(
        self,
        model: LifeEstimator,
        link: Source,
        shelf: ShelfFolder,
        publish: Sequence[str],
        pack: PackOptions,
        settings: dict[str, Any],
    ) -> None:
        self._link, self._shelf, self._pack = link, shelf, pack
        # The shelf decides when a silent pack is gone.
        self._model, self._settings = model, {**settings, "stale_after_s": math.inf}
        self._page_urls = [url for url in publish if url.lower().startswith("http://")]
        self._topic_urls = [url for url in publish if url.lower().startswith("mqtt")]
        self._open: set[Path] = set()
        # Of the connected packs, and of those that left while the disk was full.
        self._stores: dict[Path, StateStore] = {}
        self._stored_pages: dict[Path, list[LivePage]] = {}
        with (
            TemporaryDirectory() as scratch,
            Monitor(model, PackSource(link), scratch, pack=pack),
        ):
            pass  # so that a wrong setting is refused now, and not when a pack comes
        try:
            self._stored_pages[shelf.path] = self._new_pages()  # these keep the servers up
            for folder in state_folders(shelf.path):
                self._show_stored(folder)
        except BaseException:
            self.close()
            raise

    def _new_pages(self) -> list["LivePage"]:
        pages = []
        with ExitStack() as resources:
            for url in self._page_urls:
                from edge_rul.monitor import web  # its server and TLS cost 2 MB

                pages.append(web.LivePage(url, wait=True))
                resources.callback(pages[-1].close)
            resources.pop_all()
        return pages

    def _show_stored(self, folder: Path) -> None:
        if not self._page_urls:
            return
        try:
            report = next(pack_reports(folder))
        except EdgeRulError as error:
            _log.warning("%s", error)
            return
        self._stored_pages[folder] = self._new_pages()
        for page in self._stored_pages[folder]:
            page.show(report)

    def _hide_stored(self, folder: Path) -> None:
        for page in self._stored_pages.pop(folder, ()):
            page.close()

    def close(self) -> None:
        for folder in list(self._stored_pages):
            self._hide_stored(folder)
        while self._stores:
            self._stores.popitem()[1].close()

    def save_the_absent(self) -> None:
        """Lets go of each disconnected pack's state, once the disk has taken it."""
        if not self._shelf.is_saved:
            self._shelf.save()
        for folder in self._stores.keys() - self._open:
            if not (store := self._stores[folder]).is_saved:
                store.flush()
            if store.is_saved:
                self._stores.pop(folder).close()
                self._hide_stored(folder)
                self._show_stored(folder)

    def require_saved(self) -> None:
        self.save_the_absent()
        for store in self._stores.values():
            store.require_saved()

    def open(self, name: str | None, rated_ah: float | None) -> OpenPack:
        """Without a name, it is a new unnamed pack. `rated_ah` is what the pack says of itself."""
        folder = self._shelf.new_unnamed() if name is None else self._shelf.folder_of(name)
        pack = replace(self._pack, rated_ah=self._pack.rated_ah or rated_ah)
        sinks = list(self._page_urls)
        if name is not None:
            pack = replace(pack, **self._shelf.options_of(name))
            for place, _, query in (url.partition("?") for url in self._topic_urls):
                sinks.append(f"{place.rstrip('/')}/{folder.name}?{query}")
        source = PackSource(self._link)
        with ExitStack() as on_failure:
            if (store := self._stores.get(folder)) is None:
                store = StateStore(folder)
                on_failure.callback(store.close)
            cell = name or folder.name
            monitor = Monitor(
                self._model, source, store, sinks, cell=cell, pack=pack, **self._settings
            )
            on_failure.pop_all()
        self._stores[folder] = store
        opened = OpenPack(monitor, source, folder, is_named=name is not None)
        self._open.add(folder)
        for hidden in (folder, *self._shelf.drop_old_unnamed(set(self._stores))):
            self._hide_stored(hidden)
        return opened

    def put_away(self, pack: OpenPack, is_finished: bool = True) -> None:
        self._open.remove(pack.folder)
        pack.close(is_finished)
        self.save_the_absent()

    def rename(self, unnamed: OpenPack, name: str, rated_ah: float | None) -> OpenPack:
        """Moves what an unnamed pack has done so far into the history of the pack of that name."""
        recording, folder = unnamed.folder / RECORDING, self._shelf.folder_of(name)
        if not recording.exists() and not self._stores[unnamed.folder].is_saved:
            raise EdgeRulError(f"The disk is full. Free some space, and name {name} again.")
        if not (recording.exists() or folder.exists() or folder in self._stores):
            self.put_away(unnamed, is_finished=False)
            self._hide_stored(unnamed.folder)
            unnamed.folder.rename(folder)
            return self.open(name, rated_ah)
        named = self.open(name, rated_ah)
        self.put_away(unnamed, is_finished=False)
        if not recording.exists():
            _log.warning("%s is too long to add to %s's history, and stays.", unnamed.folder, name)
            return named
        try:
            for readings in _recorded_blocks(recording):
                named.feed(readings)
        except BridgeError as error:
            _log.warning("%s", error)
            return named
        self._hide_stored(unnamed.folder)
        shutil.rmtree(unnamed.folder, ignore_errors=True)
        return named
