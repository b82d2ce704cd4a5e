"""Why a cell fades: degradation mode analysis of its slow, wide curves."""

from edge_rul.health.losses.modes import Losses

__all__ = ["Losses"]
