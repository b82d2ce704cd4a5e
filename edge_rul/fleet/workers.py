"""Work on many states, in batches: in this process, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

from edge_rul import progress
from edge_rul.errors import EdgeRulError, require

Item = TypeVar("Item")
Result = TypeVar("Result")
_LARGEST_BATCH, _LEAST_BATCHES = 100, 16


def dask_client(scheduler: str) -> Any:
    """A client to use as a context manager."""
    distributed = require("distributed", "cluster")
    try:
        return distributed.Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise EdgeRulError(
            f"--scheduler {scheduler}: {error}. Check that `dask scheduler` runs there."
        ) from error


class Workers:
    """Use it as a context manager. A cluster's workers need this edge-rul, and our folders."""

    def __init__(self, scheduler: str | None = None) -> None:
        self._resources = ExitStack()
        self._client = scheduler and self._resources.enter_context(dask_client(scheduler))
        if self._client and not self._client.scheduler_info()["workers"]:
            self._resources.close()
            raise EdgeRulError(f"--scheduler {scheduler} has no worker. Start `dask worker`.")

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def map(
        self, label: str, work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item]
    ) -> Iterator[Result]:
        """`work` takes a batch of items. Its results come in the items' order."""
        size = min(len(items) // _LEAST_BATCHES + 1, _LARGEST_BATCH)
        batches = [items[start : start + size] for start in range(0, len(items), size)]
        futures = self._client.map(work, batches, pure=False) if self._client else []
        with progress.task(label) as report:
            for index, batch in enumerate(batches):
                if futures:
                    yield from futures[index].result()
                    futures[index].release()
                else:
                    yield from work(batch)
                report(index + 1, len(batches))
