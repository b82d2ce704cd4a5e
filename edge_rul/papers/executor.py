"""The one executor for folds, seeds and trials: local processes, or a Dask cluster."""

import hashlib
import json
import multiprocessing
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from edge_rul.errors import require
from edge_rul.fleet.workers import dask_client
from edge_rul.progress import Progress, silent
from edge_rul.storage import write_file

FORMAT_VERSION = 1
Job = Callable[[], Any]


class Executor:
    """Runs named jobs whose results are JSON. Use it as a context manager.

    Args:
        scheduler: A Dask scheduler's address. Its workers need the same edge-rul.
        cache: A folder that keeps each result under its job's name, so a run can resume.
        progress: Called with the jobs done and asked for so far.
    """

    def __init__(
        self,
        scheduler: str | None = None,
        workers: int | None = None,
        cache: Path | None = None,
        progress: Progress = silent,
    ) -> None:
        self._cache, self._progress = cache, progress
        self._done = self._total = 0
        self._resources = ExitStack()
        self._pool: Any
        if scheduler is None:
            # Forking a process that has used torch can deadlock.
            self._pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
            self._resources.callback(self._pool.shutdown, cancel_futures=True)
            self._completed: Callable[[Any], Iterator[Any]] = as_completed
            return
        distributed = require("distributed", "cluster")
        self._pool = self._resources.enter_context(dask_client(scheduler))
        self._completed = lambda futures: distributed.as_completed(futures, loop=self._pool.loop)

    def __enter__(self) -> "Executor":
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def _path(self, name: str) -> Path | None:
        file = f"{name.split()[0]}-{hashlib.sha256(name.encode()).hexdigest()[:20]}.json"
        return self._cache and self._cache / file

    def _stored(self, name: str) -> dict[str, Any]:
        try:
            stored: dict[str, Any] = json.loads((self._path(name) or Path(os.devnull)).read_bytes())
        except (OSError, ValueError):
            return {}
        return stored if stored.get("version") == FORMAT_VERSION else {}

    def run(self, jobs: Mapping[str, Job]) -> dict[str, Any]:
        """Every job's result, in the jobs' order. A name must determine its result."""
        results = {name: found["result"] for name in jobs if (found := self._stored(name))}
        futures = {
            self._pool.submit(_as_json, job): n for n, job in jobs.items() if n not in results
        }
        self._total += len(futures)
        for future in self._completed(list(futures)):
            name = futures[future]
            results[name] = json.loads(future.result())
            if path := self._path(name):
                stored = {"version": FORMAT_VERSION, "job": name, "result": results[name]}
                write_file(path, json.dumps(stored).encode())
            self._done += 1
            self._progress(self._done, self._total)
        return {name: results[name] for name in jobs}


def _as_json(job: Job) -> str:
    return json.dumps(job(), default=lambda value: value.tolist())
