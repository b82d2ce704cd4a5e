"""What a model's training data knows of a type of cell, for measuring a pack of that type."""

from dataclasses import dataclass, field

from edge_rul.files.ocv_table import read_ocv
from edge_rul.health.measurements.ocv import OcvCurve, own_curve
from edge_rul.health.measurements.partial_charge import PartialChargeModel
from edge_rul.health.measurements.profile import Profile
from edge_rul.health.records import PackOptions


@dataclass(frozen=True)
class CellKnowledge:
    """Without `fits_voltage` only charge is counted, which is several times as fast.

    Without `records_curves`, the records have no curves for a forecast or for training. Without
    `keeps_lifetime`, the usage has only its means, and nothing for an owner's page.
    """

    partial_charge: PartialChargeModel = field(default_factory=PartialChargeModel)
    rated_ah: float | None = None
    curve: OcvCurve | None = None
    fits_voltage: bool = True
    records_curves: bool = True
    keeps_lifetime: bool = True
    profile: Profile | None = None

    def curve_for(self, options: PackOptions) -> OcvCurve | None:
        return own_curve(*read_ocv(options.ocv)) if options.ocv else self.curve
