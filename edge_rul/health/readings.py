"""Raw samples as the kernels of screening and events read them, and those kernels' state."""

import numpy as np

from edge_rul.arrays import Array

# The columns of a block, which has a row for each sample. The voltage is the pack's.
TIME_S, ELAPSED_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C, AFTER_GAP, COLUMNS = range(7)


def snapshot_of(state: Array) -> dict[str, list[float]]:
    """A structured array by its fields' names."""
    return {name: state[name].tolist() for name in state.dtype.names or ()}


def restored(fresh: Array, snapshot: dict[str, list[float]]) -> Array:
    """A field that the snapshot lacks stays as in `fresh`."""
    state = np.copy(fresh)
    for name, values in snapshot.items():
        state[name] = values
    return state
