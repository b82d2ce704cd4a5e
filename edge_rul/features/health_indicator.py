"""One health indicator from seven discharge parameters, by stacked autoencoders' encoders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.features.cells import Cell
from edge_rul.features.decomposition import IncrementalVmd
from edge_rul.features.fade_modes import fade_channels
from edge_rul.features.indicators import cycle_samples, discharge_parameters
from edge_rul.features.records import history_of

INDICATOR_CHANNELS = ("indicator_trend", "indicator_ripple")


@dataclass(frozen=True)
class Fusion:
    """Sigmoid layers, each a matrix whose last row is its bias, on parameters scaled to 0…1."""

    low: Sequence[float]
    span: Sequence[float]
    layers: Sequence[Sequence[Sequence[float]]]

    def __call__(self, parameters: Array) -> Array:
        values: Array = (parameters - np.asarray(self.low)) / np.asarray(self.span)
        for layer in map(np.asarray, self.layers):
            values = 0.5 + 0.5 * np.tanh(0.5 * (values @ layer[:-1] + layer[-1]))
        return values[..., 0]


def parameters_of(cell: Cell) -> Array:
    """Cycles × seven, NaN for a cycle that was not complete."""
    assert cell.samples is not None
    parameters = np.array([discharge_parameters(c) for c in cycle_samples(cell.samples, cell.records)])
    parameters[[not record.complete for record in cell.records]] = np.nan
    return parameters


def with_indicator(cell: Cell, fusion: Fusion) -> Cell:
    """Adds the indicator's VMD trend and ripple, each from the cycles up to its own."""
    vmd = IncrementalVmd(modes=3)
    records = []
    for record, value in zip(cell.records, fusion(parameters_of(cell)), strict=True):
        values = () if np.isnan(value) else fade_channels(vmd, value, 1.0).values()
        channels = dict(zip(INDICATOR_CHANNELS, values, strict=False))
        records.append(replace(record, channels={**record.channels, **channels}))
    return replace(cell, records=records, history=history_of(cell.name, records))
