"""Everything about a model but its weights: what `model.json` and `manifest.json` hold."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.clock import LawClock
from edge_rul.forecast.curve_encoding import CURVE_WIDTH
from edge_rul.forecast.curve_model import CurveModel
from edge_rul.forecast.encoding import VIEWS, Encoder
from edge_rul.forecast.interval import Interval
from edge_rul.forecast.law import AgeingLaw
from edge_rul.forecast.training_range import TrainingRange
from edge_rul.health.measurements.partial_charge import PartialChargeModel

ENSEMBLES = ("capacity_only", "with_channels")
CURVE_ERRORS = "held_out_curve_error_percent"  # a key of `validation`
LAW_ERRORS = "left_out_law_error_percent"  # and another


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What a life model of any format version says of itself.

    Capacities are in the training cells' Ah; the starter's cells are rated at 1 Ah.

    Attributes:
        reference_ah: What SOH is a fraction of: the rated capacity, or else the median first one.
        eol_range: For the starter, the SOH thresholds that a user may choose between.
        fusion: For `sae-vmd-rvm`, how discharge parameters become its indicator.
        ocv: Without a profile, the cells' open-circuit voltage, as `OcvCurve.to_json` gives it.
        profile: The type's curves at each stage of life, as `Profile.to_json` gives them.
    """

    architecture: str
    members: int
    eol_ah: float
    reference_ah: float
    inputs: Any
    training_cells: Sequence[str]
    seed: int
    simulated: bool = False
    eol_range: Sequence[float] | None = None
    validation: dict[str, Any] = field(default_factory=dict)
    credit: Sequence[str] = ()
    partial_charge: PartialChargeModel = field(default_factory=PartialChargeModel)
    fusion: dict[str, Any] | None = None
    ocv: dict[str, Any] | None = None
    profile: dict[str, Any] | None = None

    @property
    def law(self) -> AgeingLaw | None:
        """None in a model of a release that had none."""
        clock = getattr(self.inputs, "clock", None)
        return clock.law if isinstance(clock, LawClock) else None

    @property
    def calibration(self) -> Sequence[Interval]:
        """Each ensemble's interval for a whole, clean history."""
        raise NotImplementedError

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
            "partial_charge_stretches": len(self.partial_charge.windows),
            **({"profile_from_cells": self.profile["cells"]} if self.profile else {}),
            "training_cells": len(self.training_cells),
            **{k: self.validation[k] for k in ("recipe", "interval_from") if k in self.validation},
            "coverage": self.calibration[-1].coverage,
            **{f"held_out_life_error_percent_{name}": round(v, 2) for name, v in errors.items()},
            **{f"{name}_shift_from_float_percent": round(v, 2) for name, v in shifts.items()},
            "simulated": self.simulated,
            **({"credit": "; ".join(self.credit)} if self.credit else {}),
        }

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "partial_charge": self.partial_charge.to_json()}


@dataclass(frozen=True, kw_only=True)
class Description(Facts):
    """A life model of today's format.

    Attributes:
        intervals: By ensemble, and then by view.
        is_soh: It learned from fractions of new capacity, so a pack needs its rating.
        caution: As in `Interval.fit`.
        network_weight: The networks' weight against the ageing law's, for a familiar cell.
        curves: How it reads curves, if it does. They follow the graph's other inputs and outputs.
    """

    inputs: Encoder
    training_range: TrainingRange
    intervals: dict[str, dict[str, Interval]] = field(default_factory=dict)
    is_soh: bool = False
    caution: float = 1.0
    network_weight: float = 1.0
    curves: CurveModel | None = None

    @property
    def calibration(self) -> Sequence[Interval]:
        return [views[VIEWS[0]] for views in self.intervals.values() if VIEWS[0] in views]

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), **self._law_summary(), **self._curve_summary()}

    def _law_summary(self) -> dict[str, Any]:
        if self.law is None or not self.law.cells:
            return {}
        errors = self.validation.get(LAW_ERRORS, {})
        facts: dict[str, Any] = {}
        for name, (low, high) in self.law.tested.items():
            facts[f"tested_{name}"] = " to ".join(dict.fromkeys((f"{low:.3g}", f"{high:.3g}")))
        facts["tested_down_to_soh"] = f"{self.law.start - self.law.seen_loss:.2f}"
        if self.network_weight < 0.5:  # as in an estimate
            facts["coverage"] = self.law.coverage
        if not errors:
            return facts
        return {
            **facts,
            LAW_ERRORS: errors["mean"],
            "gentlest_condition": errors["gentlest"][0],
            f"{LAW_ERRORS}_gentlest": errors["gentlest"][1],
            **{f"{LAW_ERRORS}_batch_{n}": own for n, own in errors.get("batches", {}).items()},
        }

    def _curve_summary(self) -> dict[str, Any]:
        if self.curves is None:
            return {}
        usual, errors = self.curves.training_range, self.validation.get(CURVE_ERRORS, {})
        facts: dict[str, Any] = {
            "curves": f"{usual.direction}, {usual.edges_v[0]:.2f} to {usual.edges_v[-1]:.2f} V"
        }
        for name, view in (("with_curves", "whole, clean"), ("with_a_window", "window, clean")):
            if view in errors:
                facts[f"held_out_life_error_percent_{name}"] = round(errors[view]["with_curves"], 2)
        return facts

    def without_curves(self, run: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """The graph as a function from the capacity's inputs to the capacity's outputs."""
        if self.curves is None:
            return run
        columns = self.curves.columns
        return lambda inputs: run(np.pad(inputs, ((0, 0), (0, CURVE_WIDTH))))[:, :-columns]

    @staticmethod
    def _parsed(fields: dict[str, Any]) -> dict[str, Any]:
        """All but the inputs."""
        return {
            **fields,
            "intervals": {
                name: {view: Interval(**interval) for view, interval in views.items()}
                for name, views in fields["intervals"].items()
            },
            "training_range": TrainingRange(**fields["training_range"]),
            "partial_charge": PartialChargeModel.from_json(fields["partial_charge"]),
            "curves": CurveModel.from_json(fields["curves"]) if fields.get("curves") else None,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Description":
        return cls(**{**cls._parsed(fields), "inputs": Encoder.from_json(fields["inputs"])})
