"""Numba compilation, cached on disk wherever there is a writable place for it."""

import importlib
import logging
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from edge_rul.release import fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger(__name__)

# Numba's files are named after the function, to whose name `kernel` adds this and a fingerprint.
_MARK = "_of_edge_rul_"


def _skip_blas_probe() -> None:
    """Numba would import scipy's BLAS, 12 MB on a device, for convolutions that we never run."""
    probed = "scipy.linalg.cython_blas"
    if probed not in sys.modules:
        sys.modules[probed] = cast(Any, None)  # makes importing it fail
        try:
            with suppress(ImportError):
                importlib.import_module("numba.np.arraymath")
        finally:
            del sys.modules[probed]


# That holds for the whole process, so only our own command line asks for it.
if os.environ.get("EDGE_RUL_OWNS_PROCESS") == str(os.getpid()):
    _skip_blas_probe()


@cache
def _cache_class() -> Any:
    """The only use of Numba's internals. Where they differ, a kernel keeps Numba's own cache."""
    from numba.core.caching import FunctionCache
    from numba.core.runtime.nrt import rtsys

    class Cache(FunctionCache):
        def load_overload(self: Any, sig: Any, target_context: Any) -> Any:
            """Loaded code needs only the runtime. Sparing the compiler's imports saves 0.2 s."""
            with suppress(Exception):
                rtsys.initialize(target_context)
                if (loaded := self._load_overload(sig, target_context)) is not None:
                    return loaded
            try:
                return cast(Any, super()).load_overload(sig, target_context)
            except Exception:  # a file that a power cut left unfinished
                with suppress(OSError):
                    self.flush()
                return None

        def save_overload(self, sig: Any, data: Any) -> None:
            with suppress(Exception):  # a full disk must not end the monitor
                cast(Any, super()).save_overload(sig, data)

    return Cache


@cache
def _warn_uncached() -> None:
    _log.warning(
        "No writable folder for compiled code, so it is compiled at each start. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )


@cache
def _remove_other_releases(folder: str) -> None:
    for path in Path(folder).glob(f"*{_MARK}*.nb[ic]"):
        if _MARK + fingerprint() not in path.name:
            with suppress(OSError):
                path.unlink()


class _OnCompile(event.Listener):
    """Says why the first run is slow. Numba sends no event for code that it loads from disk."""

    def __init__(self) -> None:
        self._packages: set[str] = set()

    def on_start(self, compiling: Any) -> None:
        dispatcher = compiling.data["dispatcher"]
        if _MARK in getattr(dispatcher, "__qualname__", "") and dispatcher.stats.cache_path:
            _remove_other_releases(dispatcher.stats.cache_path)
        ours = re.match(r"edge_rul\.\w+", getattr(dispatcher, "__module__", None) or "")
        if ours and ours[0] not in self._packages:
            later = "" if self._packages else ". This takes a while, but only on the first run"
            self._packages.add(ours[0])
            _log.info("Compiling %s for this machine%s.", ours[0], later)

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _OnCompile())


def kernel(fastmath: bool = False, inline: bool = False) -> Callable[[Function], Function]:
    """Compiles a function on its first call, and again after any change to the package.

    Numba itself watches only the function's file, though it compiles in the constants and the
    kernels of others.

    Args:
        fastmath: Lets sums vectorise; the kernel must then never meet a NaN.
        inline: For a small helper that takes arrays, whose call would cost more than its work.
    """

    def compile_lazily(function: Function) -> Function:
        options: dict[str, Any] = {"fastmath": fastmath, "error_model": "numpy", "nogil": True}
        options["inline"] = "always" if inline else "never"
        function.__qualname__ += _MARK + fingerprint()
        try:
            compiled: Any = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Numba has tried beside the source and in the user's cache folder
            _warn_uncached()
            return cast(Function, numba.njit(**options)(function))
        with suppress(ImportError, AttributeError, TypeError):
            if isinstance(compiled._cache, _cache_class().__base__):
                compiled._cache = _cache_class()(function)
        return cast(Function, compiled)

    return compile_lazily
