"""`masked-transfer` in service: SOH from the latest whole cycle, and no remaining life."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import Estimator
from edge_rul.forecast.verdict import Doubts, Forecast, decide, unknown
from edge_rul.health.cells import Cell

_STRANGE_SCORE = 2.0  # of a signal's mean over the cycle, in training standard deviations


@dataclass(frozen=True)
class SohDescription:
    """`mean` and `std` standardise voltage, current and temperature."""

    architecture: str
    eol_ah: float
    reference_ah: float
    mean: Sequence[float]
    std: Sequence[float]
    training_cells: Sequence[str]
    simulated: bool
    validation: dict[str, Any] = field(default_factory=dict)

    def inputs(self, profiles: Array) -> Array:
        scores = (profiles - np.asarray(self.mean)) / np.asarray(self.std)
        return np.asarray(np.clip(scores, -6, 6).reshape(len(profiles), -1), np.float32)

    def summary(self) -> dict[str, Any]:
        facts = {"architecture": self.architecture, "gives": "SOH only", "eol_ah": self.eol_ah}
        counts = {"training_cells": len(self.training_cells), "simulated": self.simulated}
        return {**facts, "reference_ah": self.reference_ah, **self.validation, **counts}

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


class SohEstimator(Estimator):
    description: SohDescription

    def estimate_at(self, cell: Cell, cycle: float) -> Estimate:
        from edge_rul.papers.indicators import cycle_samples, profile  # needs Numba

        model = self.description
        samples = cell.require_samples(model.architecture)
        records = [record for record in cell.records if record.cycle <= cycle]
        whole = [
            c for r, c in zip(records, cycle_samples(samples, records), strict=True) if r.complete
        ]
        number = records[-1].cycle if records else 0
        if not whole:
            return replace(unknown(cell.name, "no cycle is complete yet"), cycle=number)
        inputs = model.inputs(profile(whole[-1])[None])
        soh = float(self.run(inputs)[0, 0])
        eol = model.eol_ah / model.reference_ah
        doubts = Doubts(has_ended=soh <= eol, note="this model gives SOH only")
        if np.abs(inputs.reshape(-1, 3).mean(axis=0)).max() > _STRANGE_SCORE:
            doubts = Doubts(unfamiliar="its cycle is unlike the training cells'")
        error = model.validation.get("held_out_soh_rmse_percent")
        figures = Estimate(
            cell.name,
            number,
            capacity_ah=soh * model.reference_ah,
            soh=soh,
            age_cycles=records[-1].age_cycles,
            capacity_error_ah=error and error / 100 * model.reference_ah,
            simulated=model.simulated,
        )
        return decide(Forecast(figures, doubts, eol))


def open_estimator(fields: dict[str, Any], run: Callable[[Array], Array]) -> SohEstimator:
    return SohEstimator(SohDescription(**fields), run)
