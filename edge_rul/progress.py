"""How long work reports its progress."""

from collections.abc import Callable

Progress = Callable[[int, int], None]  # the work done, and its total


def silent(done: int, total: int) -> None:
    """Reports to no one."""
