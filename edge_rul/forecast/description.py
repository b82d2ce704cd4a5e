"""Everything about a model but its weights: what `model.json` and `manifest.json` hold."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from edge_rul.forecast.encoding import Encoder
from edge_rul.forecast.interval import Interval
from edge_rul.forecast.training_range import TrainingRange
from edge_rul.health.partial_charge import PartialChargeModel
from edge_rul.papers.sae_vmd_rvm.fusion import Fusion


@dataclass(frozen=True)
class Description:
    """Capacities are in the training cells' Ah; the starter's cells are rated at 1 Ah.

    Attributes:
        reference_ah: What SOH is a share of: the rated capacity, or else the median first one.
        calibration: The interval of each ensemble: on capacity, then on all channels.
        eol_range: For the starter, the SOH thresholds that a user may choose between.
        fusion: For `sae-vmd-rvm`, how discharge parameters become its indicator.
    """

    architecture: str
    members: int
    eol_ah: float
    reference_ah: float
    inputs: Encoder
    calibration: Sequence[Interval]
    training_range: TrainingRange
    training_cells: Sequence[str]
    seed: int
    simulated: bool = False
    eol_range: Sequence[float] | None = None
    validation: dict[str, Any] = field(default_factory=dict)
    credit: Sequence[str] = ()
    partial_charge: PartialChargeModel = field(default_factory=PartialChargeModel)
    fusion: Fusion | None = None

    def summary(self) -> dict[str, Any]:
        """The facts that a user wants to see."""
        errors = self.validation.get("held_out_life_error_percent", {})
        shifts = self.validation.get("shift_from_float_percent", {})
        return {
            "architecture": self.architecture,
            "precision": self.validation.get("precision", "float"),
            "eol_ah": self.eol_ah,
            "reference_ah": self.reference_ah,
            "channels": ", ".join(["capacity_ah", *self.inputs.channels]),
            "partial_charge_stretches": len(self.partial_charge.stretches),
            "training_cells": len(self.training_cells),
            "coverage": self.calibration[-1].coverage,
            **{f"held_out_life_error_percent_{name}": round(v, 2) for name, v in errors.items()},
            **{f"{name}_shift_from_float_percent": round(v, 2) for name, v in shifts.items()},
            "simulated": self.simulated,
            **({"credit": "; ".join(self.credit)} if self.credit else {}),
        }

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "partial_charge": self.partial_charge.to_json()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Description":
        parts: dict[str, Any] = {
            "inputs": Encoder(**fields["inputs"]),
            "calibration": [Interval(**interval) for interval in fields["calibration"]],
            "training_range": TrainingRange(**fields["training_range"]),
            "partial_charge": PartialChargeModel.from_json(fields["partial_charge"]),
            "fusion": fields["fusion"] and Fusion(**fields["fusion"]),
        }
        return cls(**{**fields, **parts})
