"""The constants of screening. See `provenance` for the marks."""

from typing import Annotated, NamedTuple

from edge_rul.health.provenance import Assumed, Fitted

_SIMULATED = Fitted("simulated packs with faulty sensors, and the real logs without")


class CellReadings(NamedTuple):
    lowest_v: Annotated[float, Assumed("no cell in use reads less")] = 0.5
    highest_v: Annotated[float, Assumed("the end of a BMS chip's range")] = 5.0
    stuck_s: Annotated[float, _SIMULATED] = 7200.0
    stuck_while_v: Annotated[float, _SIMULATED] = 0.04
    loose_v: Annotated[float, _SIMULATED] = 0.05
    rescaled_v: Annotated[float, _SIMULATED] = 0.15
    mismatch: Annotated[float, Assumed("of two amounts that should be equal")] = 0.3
    usual_s: Annotated[float, Assumed("a cell drifts from the others over days")] = 5 * 86400.0
    named_s: Annotated[float, Assumed("a glitch is shorter")] = 3600.0
    named_samples: Annotated[int, Assumed("a glitch is shorter")] = 5
    missing_s: Annotated[float, Assumed("a link may drop cells for some hours")] = 86400.0
    glitch_share: Annotated[float, Assumed("rarer ones do not add up to a fault")] = 0.1
    over_s: Annotated[float, Assumed("a loose wire may hold for a day")] = 2 * 86400.0
    longest_step_s: Annotated[float, Assumed("a gap shows no more than this")] = 900.0


class CurrentReadings(NamedTuple):
    same_c_rate: Annotated[float, Assumed("a reading within this has not changed")] = 0.004
    same_of_peak: Annotated[float, Assumed("the same, where no rating is known")] = 0.01
    swing: Annotated[float, _SIMULATED] = 0.008  # of the voltage
    least_swings: Annotated[int, _SIMULATED] = 4
    stuck_s: Annotated[float, _SIMULATED] = 7200.0
    gap_s: Annotated[float, Assumed("the pack may have been used unseen")] = 3600.0
    step_s: Annotated[float, Assumed("rows five minutes apart still show a step")] = 310.0
    step_c_rate: Annotated[float, Assumed("a smaller step is noise")] = 0.01
    least_steps: Annotated[int, Assumed("for a day's resistance")] = 10
    least_correlation: Annotated[float, Assumed("with less, not even the sign is sure")] = 0.5
    least_factor: Annotated[float, _SIMULATED] = 1.5
    daily_factor: Annotated[float, Fitted("how far real cars' resistance moves in a day")] = 1.2
    least_match: Annotated[float, _SIMULATED] = 0.6  # the load's change over the resistance's
    same_c: Annotated[float, Assumed("resistances further apart do not compare")] = 6.0
    usual_days: Annotated[int, Assumed("they span a week's habits")] = 10
    least_usual_days: Annotated[int, Assumed("half of those")] = 5
    suspect_days: Annotated[int, Assumed("one odd day is no fault")] = 2


class CurveMiddle(NamedTuple):
    """Beyond the middle of the OCV curve sound cells part, and an unseen current moves them."""

    lfp_low_v: Annotated[float, Assumed("where LFP's plateau begins")] = 3.15
    lfp_high_v: Annotated[float, Assumed("where it ends")] = 3.37
    layered_over_v: Annotated[float, Assumed("LFP is never charged so high")] = 3.75
    layered_low_v: Annotated[float, Assumed("under it, NMC and NCA fall steeply")] = 3.45
    layered_cells_low_v: Annotated[float, Assumed("the same, with room for a weak cell")] = 3.55


CELLS, CURRENT, MIDDLE = CellReadings(), CurrentReadings(), CurveMiddle()
