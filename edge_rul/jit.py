"""Numba compilation, cached on disk wherever there is a writable place for it."""

import importlib
import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _skip_blas_probe() -> None:
    """Numba would import scipy's BLAS, 20 MB on a device, for convolutions that we never run."""
    probed = "scipy.linalg.cython_blas"
    if probed not in sys.modules:
        sys.modules[probed] = cast(Any, None)  # makes importing it fail
        try:
            with suppress(ImportError):
                importlib.import_module("numba.np.arraymath")
        finally:
            del sys.modules[probed]


_skip_blas_probe()


@cache
def _warn_uncached() -> None:
    logging.getLogger(__name__).warning(
        "No writable folder for compiled code, so it is compiled at each start. "
        "Set NUMBA_CACHE_DIR to a writable folder."
    )


def kernel(fastmath: bool = False) -> Callable[[Function], Function]:
    """`fastmath` lets sums vectorise; the kernel must then never meet a NaN."""

    def compile_lazily(function: Function) -> Function:
        options: dict[str, Any] = {"fastmath": fastmath, "error_model": "numpy", "nogil": True}
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # Numba has tried beside the source and in the user's cache folder
            _warn_uncached()
            return cast(Function, numba.njit(**options)(function))

    return compile_lazily
