"""The constants of the sources of measurements. A `std` is relative unless it names a unit."""

from typing import Annotated, NamedTuple

from edge_rul.health.provenance import Assumed, Fitted

_SISTERS = Fitted("pairs of sister cells: Samsung 30Q, 102 Ah LFP, CALCE and NASA")
_LOGS = Fitted("the real logs of `benchmarks.real_logs`")
_PACKS = Fitted("simulated packs in service")


class WindowConstants(NamedTuple):
    """How samples become points, and when a window ends."""

    fast_rc_s: Annotated[float, Assumed("the two RC pairs span minutes to an hour")] = 120.0
    slow_rc_s: Annotated[float, Assumed("the same")] = 1500.0
    exchange_c_rate: Annotated[float, Assumed("past it, charge transfer is not linear")] = 0.4
    hysteresis_soc: Annotated[float, Assumed("turns the state by 1 − 1/e")] = 0.05
    resistance_per_c: Annotated[float, Assumed("its fall, as for 20 kJ/mol")] = 0.028
    typical_v_per_c_rate: Annotated[float, Assumed("until a step shows the resistance")] = 0.06
    due_points: Annotated[int, Assumed("then it ends at the top of a charge")] = 420
    due_s: Annotated[float, Assumed("the same")] = 6 * 86400.0
    overdue_s: Annotated[float, Assumed("then it ends anywhere")] = 10 * 86400.0
    longest_s: Annotated[float, Assumed("even with no swing")] = 30 * 86400.0
    min_swing: Annotated[float, Assumed("of the rating; less says nothing")] = 0.12
    top_margin_v: Annotated[float, Assumed("under the highest rest voltage")] = 0.03
    top_forgets_v_per_s: Annotated[float, Assumed("use changes")] = 0.004 / 86400
    point_soc: Annotated[float, Assumed("the most that one point averages")] = 0.02
    point_v: Annotated[float, Assumed("the same")] = 0.05
    finest_soc: Annotated[float, Assumed("the least, on a steep end")] = 0.004
    point_s: Annotated[float, Assumed("the longest point")] = 7200.0
    rest_s: Annotated[float, Assumed("a rest that gets its own point")] = 600.0
    rest_c_rate: Annotated[float, Assumed("under a sensor's offset")] = 0.005
    count_std_per_swing: Annotated[float, Assumed("besides gain and offset")] = 0.004
    count_std_per_day: Annotated[float, Assumed("the same")] = 0.001
    short_gap_s: Annotated[float, Assumed("the current is interpolated over it")] = 900.0
    load_step_c_rate: Annotated[float, Assumed("a step that shows the resistance")] = 0.06
    load_step_s: Annotated[float, Assumed("within about a minute")] = 65.0


class CircuitConstants(NamedTuple):
    """The circuit's fixed shapes. `circuit.priors` has the table of its parameters."""

    low_soc: Annotated[float, Assumed("the resistance rises over this much")] = 0.12
    high_soc: Annotated[float, Assumed("the same, near full")] = 0.05
    hysteresis_soc: Annotated[float, Assumed("the hysteresis widens over this much")] = 0.2
    self_heating_c: Annotated[float, Assumed("per C-rate, by the end of a discharge")] = 5.0


class SolverConstants(NamedTuple):
    """A point's errors, and the priors of the SOC."""

    alike_swing: Annotated[float, Assumed("of the widest segment's")] = 0.75
    gap_state_std: Annotated[float, Assumed("of the RC states after a gap")] = 0.6
    v_per_soc: Annotated[float, Assumed("the OCV's usual slope")] = 0.8
    lfp_v_per_soc: Annotated[float, Assumed("the same")] = 0.1
    voltage_std_v: Annotated[float, Assumed("a BMS's sensor")] = 0.003
    overpotential_std: Annotated[float, _LOGS] = 0.1
    soc_std: Annotated[float, _LOGS] = 0.005
    student_nu: Annotated[float, Assumed("the usual robust choice")] = 4.0
    point_weight: Annotated[float, Assumed("neighbouring points miss alike")] = 0.5
    most_independent_points: Annotated[float, Assumed("and so do repeated cycles")] = 80.0
    free_std: Annotated[float, Assumed("s and z0 are all but open")] = 0.6
    least_scale: Annotated[float, _LOGS] = 0.4


class FitConstants(NamedTuple):
    """What the circuit fit remembers, and the errors that its covariance leaves out."""

    offset_std_per_ah: Annotated[float, Assumed("a cheap sensor's, in A per Ah")] = 0.003
    offset_drift: Annotated[float, Assumed("of that, from window to window")] = 0.15
    type_memory: Annotated[float, Assumed("of a type's evidence, per window")] = 0.8
    unlikely_type: Annotated[float, Assumed("such a type is seldom tried")] = 0.05
    retry_windows: Annotated[int, Assumed("this seldom")] = 10
    model_std: Annotated[float, _LOGS] = 0.015
    least_noise_std: Annotated[float, _LOGS] = 0.005
    noise_per_bias: Annotated[float, Assumed("linearised loadings leave some unshared")] = 0.12
    load_correction_std: Annotated[float, Assumed("of what the rated load leaves")] = 0.5
    one_way_std: Annotated[float, _LOGS] = 0.04
    one_way_fraction: Annotated[float, Assumed("of the charge that moved")] = 0.8
    rest_c_rate: Annotated[float, Assumed("a point with less is a rest")] = 0.02
    steady_change: Annotated[float, Assumed("between points; a flight changes by more")] = 0.04
    steady_std_per_c_rate: Annotated[float, Fitted("the top half of two 30Q cells")] = 0.075
    steady_std_per_v: Annotated[float, Fitted("the top half of two 30Q cells")] = 0.35
    cold_std_per_c: Annotated[float, Fitted("Panasonic's drives")] = 0.0035
    cold_under_c: Annotated[float, Assumed("a room is warmer")] = 22.0
    unseen_end_std: Annotated[float, _LOGS] = 0.3
    most_unseen_end_std: Annotated[float, _LOGS] = 0.025
    unseen_middle_std: Annotated[float, _LOGS] = 0.2
    lfp_unseen_middle_std: Annotated[float, _LOGS] = 0.4
    smeared_std_per_c_rate: Annotated[float, _LOGS] = 0.6
    unseen_top_std: Annotated[float, _PACKS] = 0.12
    low_end_soc: Annotated[float, Assumed("under it, the curve steepens")] = 0.2
    lfp_past_plateau_v: Annotated[float, Assumed("an OCV over it is the knee")] = 3.38
    worst_scale_to_learn: Annotated[float, Assumed("cold or a step would misshape it")] = 1.0
    gate_sigmas: Annotated[float, Assumed("past it, two fits disagree")] = 2.5
    taper_c_rate: Annotated[float, Assumed("where data sheets end a charge")] = 0.05
    worst_scale: Annotated[float, Assumed("residuals over their expected size")] = 3.0
    most_outliers: Annotated[float, Assumed("of the points")] = 0.08
    most_chi_square: Annotated[float, Assumed("of θ: no such cell has that curve")] = 40.0


class CurveConstants(NamedTuple):
    """How closely a given curve is followed, and how the pack's own is learned."""

    given_shape_std: Annotated[float, _PACKS] = 0.045
    given_lost_fraction_std: Annotated[float, Assumed("since the curve was taken")] = 0.03
    least_coverage: Annotated[float, Assumed("of the SOC, to learn the curve")] = 0.7
    coverage_lost_per_day: Annotated[float, Assumed("so a newer window wins")] = 0.0006
    weight: Annotated[float, Assumed("its misfit will recur")] = 0.5
    lost_fraction_std: Annotated[float, Assumed("between two windows")] = 0.01
    lost_fraction_std_per_day: Annotated[float, Assumed("a fast fade")] = 0.04 / 365
    changed_chi_square: Annotated[float, Assumed("θ pulled so far is of other cells")] = 20.0


class VoltageConstants(NamedTuple):
    """Which cell and which fit are taken, and when voltages fit a chemistry."""

    most_missing: Annotated[float, Assumed("of its points, for a cell to be fitted")] = 0.1
    useless_std: Annotated[float, Assumed("such a fit is refused")] = 0.25
    most_std_to_deny: Annotated[float, Assumed("a rougher fit cannot deny a profile")] = 0.12
    sure_std: Annotated[float, Assumed("a surer fit may replace the profile")] = 0.06
    unread_cell_std: Annotated[float, Assumed("it may be the weakest")] = 0.015
    capacity_per_swing: Annotated[float, Assumed("a first guess, with no rating")] = 1.5
    wide_swing: Annotated[float, Assumed("so much cannot all lie at the low end")] = 0.35
    drop_error: Annotated[float, Assumed("a lasting load's drop over a step's")] = 3.0
    nearly_empty_v: Annotated[float, Assumed("how low a narrow swing may lie")] = 0.3


class CountConstants(NamedTuple):
    """The corrections and errors of a count from end to end."""

    steady_partial: Annotated[float, Assumed("with fewer partial cycles, it is a test rig")] = 0.1
    cycler_std: Annotated[float, Assumed("a cycler's repeatability")] = 0.003
    pack_std: Annotated[float, Assumed("a BMS has looser limits")] = 0.01
    varying_load_loss: Annotated[float, Fitted("Panasonic's drives, which a peak ends")] = 0.03
    steady: Annotated[float, Assumed("a steady load's start and end vary so much")] = 0.25
    cold_loss: Annotated[float, Fitted("Panasonic's drives")] = 0.015
    cold_scale_c: Annotated[float, Fitted("Panasonic's drives")] = 15.0
    cold_std_fraction: Annotated[float, Assumed("types differ much in the cold")] = 0.9
    rate_std: Annotated[float, Assumed("per factor of e from the rated load")] = 0.015
    imbalance_loss: Annotated[float, _PACKS] = 0.02
    imbalance_std: Annotated[float, _PACKS] = 0.02
    past_full_v: Annotated[float, Assumed("a charger's tolerance")] = 0.04
    past_empty_v: Annotated[float, Assumed("the same, for a cut-off")] = 0.08
    steep_under_v: Annotated[float, Assumed("under it, a volt holds next to no charge")] = 3.1
    steep_over_v: Annotated[tuple[float, ...], Assumed("the same at LFP's top")] = (3.4, 3.75)
    end_std_fraction: Annotated[float, Assumed("of what an end left out")] = 0.7
    unseen_std_fraction: Annotated[float, Assumed("of the most that the top left out")] = 0.4
    charge_std: Annotated[float, Assumed("no rated load ends a charge")] = 0.012


class SensorConstants(NamedTuple):
    """The errors that every source shares."""

    gain_std: Annotated[float, Assumed("a BMS's current sensor")] = 0.005
    season_std: Annotated[float, _PACKS] = 0.005
    season_std_per_c_rate: Annotated[float, _PACKS] = 0.015
    most_season_std: Annotated[float, Assumed("a winter at most")] = 0.08
    coarse_s: Annotated[float, Assumed("such rows blur the load and the ends")] = 1200.0
    coarse_std: Annotated[float, Assumed("what that blur costs")] = 0.04


class RegressionConstants(NamedTuple):
    """The regression on one window of a charge."""

    bias_fraction: Annotated[float, Assumed("most of the error is the cell's own")] = 0.7
    penalties: Annotated[tuple[float, ...], Assumed("they span the useful range")] = (
        1e-4,
        1e-3,
        1e-2,
        1e-1,
    )
    sharpnesses: Annotated[tuple[float, ...], Assumed("the same")] = (0.1, 0.5)
    least_window_charge: Annotated[float, Assumed("of the reference capacity")] = 0.02
    least_std: Annotated[float, Assumed("of the same")] = 0.003
    rate_tolerance: Annotated[float, Assumed("another current shifts the curve")] = 1.33
    farthest_landmark: Annotated[float, Assumed("three standard deviations in each bin")] = 9.0


class LearningConstants(NamedTuple):
    """How `training/profile.py` learns a profile."""

    least_fade: Annotated[float, Assumed("less does not show how the type ages")] = 0.03
    stage_step: Annotated[float, Assumed("of the rating")] = 0.025
    stages_under: Annotated[float, Assumed("extrapolated past the tests")] = 0.08
    stages_over: Annotated[float, Assumed("the same, above them")] = 0.04
    lowest_soh: Annotated[float, Assumed("such a cell has failed")] = 0.5
    bandwidth: Annotated[float, Assumed("in SOH; wider where cycles are few")] = 0.025
    least_table_span: Annotated[float, Assumed("of the capacity")] = 0.85
    curvature: Annotated[float, Assumed("a penalty, against 1 for all curves")] = 1e-3
    resistance_slope: Annotated[float, _SISTERS] = 0.02
    typical_resistance: Annotated[float, Assumed("the same")] = 1e-3
    ageing: Annotated[float, Assumed("the same")] = 1e-5
    outlier_medians: Annotated[float, Assumed("a curve that misses by more is dropped")] = 4.0
    alike_load: Annotated[float, Assumed("in ln of the overpotential")] = 0.2
    one_load: Annotated[float, Assumed("currents within it are one load")] = 0.3


class ProfileConstants(NamedTuple):
    """How a cell may differ from its type's profile, and when it no longer fits."""

    load_weights: Annotated[
        tuple[float, float, float, float], Assumed("w0, wk, w1, w2: a steady test cannot show them")
    ] = (0.55, 0.2, 0.2, 0.05)
    load_stds: Annotated[tuple[float, float, float, float], _SISTERS] = (0.2, 0.5, 0.5, 0.5)
    contact_std_v: Annotated[float, Fitted("per C-rate; two 30Q cells differ by 0.19")] = 0.15
    std_per_contact_v: Annotated[float, Fitted("the same two cells")] = 0.2
    lag_soc: Annotated[float, _SISTERS] = 0.001
    end_rise: Annotated[float, _SISTERS] = 0.03
    hysteresis_v: Annotated[float, Assumed("the profile holds most of it")] = 0.002
    least_resistance_v: Annotated[float, Assumed("per C-rate; no cell has less")] = 0.005
    modes: Annotated[int, _SISTERS] = 6
    warp_std: Annotated[float, _SISTERS] = 0.007
    ocv_std_v: Annotated[float, _SISTERS] = 0.003
    lfp_ocv_std_v: Annotated[float, Assumed("its plateau leaves less room")] = 0.0015
    resistance_std: Annotated[float, _SISTERS] = 0.04
    scale_std: Annotated[float, Assumed("the spread of new cells' capacities")] = 0.012
    overpotential_std: Annotated[float, _SISTERS] = 0.015
    voltage_std_v: Annotated[float, _SISTERS] = 0.0004
    least_scale: Annotated[float, _SISTERS] = 1.6
    lfp_least_scale: Annotated[float, Assumed("its step is the signal, and is small")] = 0.7
    full_soc_std: Annotated[float, Assumed("a point is a mean over up to 2% of SOC")] = 0.005
    full_margin_v: Annotated[float, Assumed("a charger's tolerance, and noise")] = 0.04
    tapered_c_rate: Annotated[float, Assumed("as for a full cycle, but a point's mean")] = 0.2
    rest_s: Annotated[float, Assumed("a longer gap after a charge is no mere rest")] = 4 * 3600.0
    most_from_full: Annotated[float, Assumed("further off, the gap hid a discharge")] = 0.07
    likely_cost: Annotated[float, Assumed("a stage that fits worse by this has no weight")] = 20.0
    sister_std: Annotated[float, _SISTERS] = 0.007
    sister_std_per_fade: Annotated[float, _SISTERS] = 0.11
    lfp_sister_std_per_fade: Annotated[float, Assumed("it loses little but lithium")] = 0.05
    alike_c: Annotated[float, Assumed("what a thermometer's place may add")] = 2.0
    untested_std_per_fade: Annotated[float, Assumed("past the tests, a stage is a guess")] = 0.5
    other_load_std: Annotated[float, Assumed("for each factor of e from the tests' load")] = 0.04
    most_other_load: Annotated[float, Assumed("slower than that, the load is negligible")] = 2.0
    lfp_lag: Annotated[float, Fitted("in SOC, likewise: three 102 Ah cells")] = 0.24
    most_lfp_lag: Annotated[float, Assumed("more would fold the curve")] = 0.25
    lfp_other_load_std: Annotated[float, Fitted("per root of that: the same cells")] = 0.115
    other_limits_std: Annotated[float, Assumed("of what other limits add or take away")] = 0.3
    noise_fraction: Annotated[float, Assumed("of the error; windows share the rest")] = 0.3
    worst_scale: Annotated[float, Fitted("cells fitted with another type's profile")] = 2.5
    most_chi_square: Annotated[float, Fitted("cells fitted with another type's profile")] = 40.0
    usual_scale: Annotated[float, _SISTERS] = 0.9
    scale_per_load_std: Annotated[float, _SISTERS] = 40.0
    usual_chi_square: Annotated[float, _SISTERS] = 12.0


PROFILE = ProfileConstants()
WINDOW = WindowConstants()
CIRCUIT = CircuitConstants()
SOLVER = SolverConstants()
FIT = FitConstants()
CURVE = CurveConstants()
VOLTAGE = VoltageConstants()
COUNT = CountConstants()
SENSOR = SensorConstants()
REGRESSION = RegressionConstants()
LEARNING = LearningConstants()
