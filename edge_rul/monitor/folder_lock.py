"""The lock by which one monitor holds a folder. The kernel drops it however the process ends."""

import fcntl
import time
from pathlib import Path
from typing import IO

from edge_rul.errors import EdgeRulError

LOCK = "lock"
_TRIES, _PAUSE_S = 5, 0.02  # `is_held` takes the lock for an instant


def hold(folder: Path) -> IO[str]:
    """Closing the result lets go of the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = (folder / LOCK).open("a")
    for _ in range(_TRIES):
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return lock
        except BlockingIOError:
            time.sleep(_PAUSE_S)
    lock.close()
    raise EdgeRulError(f"{folder} is in use by another monitor. Stop it, or give another --state.")


def is_held(folder: Path) -> bool:
    try:
        with (folder / LOCK).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False
