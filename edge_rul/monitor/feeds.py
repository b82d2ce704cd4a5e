"""A source URL as blocks of samples."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from edge_rul.files.folders import read_log
from edge_rul.files.options import ReadOptions
from edge_rul.samples import Samples
from firmware_bridge import Reading, open_source
from firmware_bridge.sources import Source
from firmware_bridge.sources.recording import is_recording
from firmware_bridge.url import Url

_BLOCK_SAMPLES = 1024
_BLOCK_S = 0.1


class Feed(ABC):
    """`source` is there for all but a log file. A replay ends; a live feed does not."""

    cell: str | None = None
    source: Source | None = None
    is_replay = True
    finished = False

    @abstractmethod
    def read(self) -> Samples | None:
        """The next samples, or None after a short wait."""

    def close(self) -> None:
        if self.source:
            self.source.close()


class LogFeed(Feed):
    def __init__(self, cell: str, samples: Samples) -> None:
        self.cell, self._rest = cell, samples

    def read(self) -> Samples | None:
        block, self._rest = self._rest[:_BLOCK_SAMPLES], self._rest[_BLOCK_SAMPLES:]
        self.finished = not len(self._rest)
        return block


class SourceFeed(Feed):
    source: Source

    def __init__(self, source: Source, on_readings: Callable[[list[Reading]], None]) -> None:
        self.source, self.is_replay, self._on_readings = source, source.is_replay, on_readings

    def read(self) -> Samples | None:
        readings: list[Reading] = []
        deadline_s = time.monotonic() + _BLOCK_S
        while (
            not self.finished
            and len(readings) < _BLOCK_SAMPLES
            and (self.is_replay or time.monotonic() < deadline_s)
        ):
            readings += self.source.read()
            self.finished = self.source.finished
            if self.source.shares:
                break
        if not readings:
            return None
        self._on_readings(readings)
        return Samples.from_readings(readings)


def open_feed(
    text: str | Feed | Source,
    cell: str | None,
    options: ReadOptions | None,
    on_readings: Callable[[list[Reading]], None],
    wait: bool,
) -> Feed:
    if isinstance(text, Feed):
        return text
    if isinstance(text, Source):
        return SourceFeed(text, on_readings)
    url = Url.parse(text)
    is_can_log = "dbc" in url.options or "protocol" in url.options
    if url.scheme != "replay" or is_can_log or is_recording(url.path):
        return SourceFeed(open_source(text, wait=wait), on_readings)
    url.refuse_leftovers()
    return LogFeed(*read_log(url.path, cell, options))
