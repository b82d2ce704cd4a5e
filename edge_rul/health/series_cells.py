"""The capacities of a pack's series cells, relative to each other."""

import numpy as np

from edge_rul.arrays import Array
from edge_rul.features.incremental_capacity import IncrementalCapacity

_MIN_SPAN_V = 0.1
_SMOOTHING = 0.2


def updated_shares(shares: Array | None, curves: IncrementalCapacity) -> Array | None:
    """Each cell's capacity over the weakest's, smoothed over charges.

    One current runs through all, so a smaller cell crosses the same voltages on less charge.
    """
    first_v, highest_v = curves.span_v
    window_v = [first_v.max() + 0.02, highest_v.min() - 0.02]
    if len(first_v) < 2 or not window_v[1] - window_v[0] >= _MIN_SPAN_V:
        return shares
    charges_ah = np.array(
        [curves.window_charge_ah(window_v, cell)[0] for cell in range(len(first_v))]
    )
    if not charges_ah.min() > 0.2 * curves.bins_ah.sum(axis=1).max():
        return shares
    latest: Array = charges_ah / charges_ah.mean()
    if shares is not None and len(shares) == len(latest):
        latest = _SMOOTHING * latest + (1 - _SMOOTHING) * shares / shares.mean()
    relative: Array = latest / latest.min()
    return relative
