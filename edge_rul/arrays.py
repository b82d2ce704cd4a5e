"""The array type of annotations, and arrays as JSON."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def pack(array: Array) -> str:
    """Little-endian doubles, deflated, in base64: exact, NaN included."""
    return base64.b64encode(zlib.compress(array.astype("<f8").tobytes(), 1)).decode()


def unpack(text: str) -> Array:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8").astype(np.float64)
