"""The compiled kernels: incremental capacity and variational mode decomposition."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edge_rul.features.decomposition import Decomposition, IncrementalVmd, svd_mode_count, vmd
    from edge_rul.features.incremental_capacity import IcFeatures, IncrementalCapacity

__all__ = [
    "Decomposition",
    "IcFeatures",
    "IncrementalCapacity",
    "IncrementalVmd",
    "svd_mode_count",
    "vmd",
]


def __getattr__(name: str) -> Any:
    # On demand, since a forecast from a table needs no Numba.
    if name not in __all__:
        raise AttributeError(name)
    from edge_rul.features import decomposition, incremental_capacity

    return getattr(decomposition if hasattr(decomposition, name) else incremental_capacity, name)
