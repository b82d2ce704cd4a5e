"""One health indicator from seven discharge parameters, as two channels of a cell."""

from dataclasses import replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.features.decomposition import IncrementalVmd
from edge_rul.health.cells import Cell
from edge_rul.health.fade_modes import fade_channels
from edge_rul.health.records import history_of
from edge_rul.papers.indicators import cycle_samples, discharge_parameters
from edge_rul.papers.sae_vmd_rvm.fusion import Fusion

INDICATOR_CHANNELS = ("indicator_trend", "indicator_ripple")


def parameters_of(cell: Cell) -> Array:
    """Cycles × seven, NaN for a cycle that was not complete."""
    samples = cell.require_samples("sae-vmd-rvm")
    parameters = np.array([discharge_parameters(c) for c in cycle_samples(samples, cell.records)])
    parameters[[not record.complete for record in cell.records]] = np.nan
    return parameters


def with_indicator(cell: Cell, fusion: Fusion, parameters: Array) -> Cell:
    """Adds the indicator's VMD trend and ripple, each from the cycles up to its own."""
    vmd = IncrementalVmd(modes=3)
    records = []
    for record, value in zip(cell.records, fusion(parameters), strict=True):
        values = () if np.isnan(value) else fade_channels(vmd, value, 1.0).values()
        own = dict(zip(INDICATOR_CHANNELS, values, strict=False))
        records.append(replace(record, channels={**record.channels, **own}))
    channels = history_of(cell.name, records).channels
    return replace(cell, records=records, history=replace(cell.history, channels=channels))


def with_stored_indicator(cell: Cell, fusion: dict[str, Any]) -> Cell:
    return with_indicator(cell, Fusion(**fusion), parameters_of(cell))
