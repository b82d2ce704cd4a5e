"""What a model's training data knows of a type of cell, for measuring a pack of that type."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from edge_rul.files.ocv_table import read_ocv
from edge_rul.health.limits import group_of
from edge_rul.health.measurements.ocv import OcvCurve, own_curve
from edge_rul.health.measurements.partial_charge import PartialChargeModel
from edge_rul.health.records import PackOptions
from edge_rul.history import chemistry_of

if TYPE_CHECKING:  # both need Numba, which a table does without
    from edge_rul.cycles.ends import CellLimits
    from edge_rul.health.measurements.profile import Profile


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
    profile: "Profile | None" = None

    def profile_for(self, options: PackOptions) -> "Profile | None":
        """A curve that was given overrules it, and so does another chemistry."""
        given = chemistry_of(options.chemistry)
        is_other = self.profile and given and group_of(given) != group_of(self.profile.chemistry)
        return None if options.ocv or is_other else self.profile

    def cell_limits(self, options: PackOptions) -> "CellLimits":
        """Unless the user says otherwise, a cell is empty where its type's tests ended."""
        from edge_rul.cycles.ends import CellLimits

        empty_v, c_rate = options.empty_v, options.rated_c_rate
        if empty_v is None and (profile := self.profile_for(options)):
            empty_v = profile.limits.empty_v
            c_rate = profile.limits.c_rate if c_rate is None else c_rate
        chemistry, rated_ah = chemistry_of(options.chemistry), options.rated_ah or self.rated_ah
        return CellLimits(chemistry, options.full_v, empty_v, c_rate, rated_ah)

    def curve_for(self, options: PackOptions) -> OcvCurve | None:
        return own_curve(*read_ocv(options.ocv)) if options.ocv else self.curve
