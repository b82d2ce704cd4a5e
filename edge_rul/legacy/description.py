"""The description of a version 1 life model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from edge_rul.forecast.description import Facts
from edge_rul.forecast.interval import Interval
from edge_rul.health.measurements.partial_charge import PartialChargeModel
from edge_rul.legacy.encoding import Encoder
from edge_rul.legacy.training_range import TrainingRange


def is_version_1(fields: dict[str, Any]) -> bool:
    """By content, since `export` puts an old model's bundle in a folder of today's version."""
    return "youngest_cycles" in fields.get("inputs", {})


@dataclass(frozen=True, kw_only=True)
class Description(Facts):
    inputs: Encoder
    training_range: TrainingRange
    intervals: Sequence[Interval]

    @property
    def calibration(self) -> Sequence[Interval]:
        return self.intervals

    def to_json(self) -> dict[str, Any]:
        fields = super().to_json()
        fields["calibration"] = fields.pop("intervals")
        return fields

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Description":
        fields = dict(stored)
        fields["inputs"] = Encoder(**fields["inputs"])
        fields["intervals"] = [Interval(**interval) for interval in fields.pop("calibration")]
        fields["training_range"] = TrainingRange(**fields["training_range"])
        fields["partial_charge"] = PartialChargeModel.from_json(fields["partial_charge"])
        return cls(**fields)
