"""VMD of the capacity history, as two channels: its trend and the ripple around it."""

from dataclasses import replace

import numpy as np

from edge_rul.features.decomposition import IncrementalVmd
from edge_rul.history import VMD_CHANNELS, History

_TREND_PER_CYCLE = 0.02


def fade_channels(vmd: IncrementalVmd, capacity_ah: float, unit_ah: float) -> dict[str, float]:
    """Adds a capacity. `unit_ah` makes the tolerance mean the same for a cell and a pack."""
    if (result := vmd.update(capacity_ah / unit_ah)) is None:
        return dict(zip(VMD_CHANNELS, (capacity_ah, 0.0), strict=True))
    slow = result.frequencies < _TREND_PER_CYCLE
    ripple = result.modes[~slow].sum(axis=0).std()
    values = float(result.modes[slow, -1].sum() * unit_ah), float(ripple * unit_ah)
    return dict(zip(VMD_CHANNELS, values, strict=True))


def with_fade_channels(history: History) -> History:
    """A per-cycle table's history with the channels that a log of it would have."""
    if set(VMD_CHANNELS) <= history.channels.keys():
        return history
    vmd = IncrementalVmd()
    channels = {name: np.full(len(history), np.nan) for name in VMD_CHANNELS}
    rows = np.flatnonzero(~np.isnan(history.capacity_ah))
    for row in rows:
        values = fade_channels(vmd, history.capacity_ah[row], history.capacity_ah[rows[0]])
        for name, value in values.items():
            channels[name][row] = value
    return replace(history, channels={**history.channels, **channels})
