"""The array type of annotations, and arrays as JSON."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge_rul.errors import EdgeRulError

Array = NDArray[Any]


def median(values: Array) -> float:
    """As `np.median` of a series, whose overhead is ten times its work on a short one."""
    ordered, count = np.sort(values), len(values)
    if not count or np.isnan(ordered[-1]):
        return np.nan
    return float(ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def pack(array: Array) -> str:
    """Little-endian doubles, deflated, in base64: exact, NaN included."""
    return base64.b64encode(zlib.compress(array.astype("<f8").tobytes(), 1)).decode()


def unpack(text: str) -> Array:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").astype(np.float64)


def as_numbers(name: str, values: Any, dimensions: int = 1) -> Array:
    """A caller's list, number or column as floats. Dates become seconds since 1970."""
    try:
        found = np.asarray(values)
        if found.dtype.kind == "M":
            found = (found - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        found = np.array(found, float, ndmin=dimensions)
    except (TypeError, ValueError) as error:
        raise EdgeRulError(f"{name} holds something other than numbers: {error}.") from error
    if values is None or found.ndim != dimensions:
        wanted = "a row of cells" if dimensions == 2 else "one number"
        raise EdgeRulError(f"{name} has the wrong shape. Give {wanted} for each row.")
    return found
