"""The constants of the sources of measurements. A `std` is relative unless it names a unit."""

from typing import Annotated, NamedTuple

from edge_rul.health.provenance import Assumed, Fitted

_SISTERS = Fitted("pairs of sister cells: Samsung 30Q, 102 Ah LFP, CALCE and NASA")


class ProfileConstants(NamedTuple):
    """How a cell may differ from its type's profile, and when it no longer fits."""

    load_weights: Annotated[
        tuple[float, float, float, float], Assumed("w0, wk, w1, w2: a steady test cannot show them")
    ] = (0.55, 0.2, 0.2, 0.05)
    load_stds: Annotated[tuple[float, float, float, float], _SISTERS] = (0.2, 0.5, 0.5, 0.5)
    contact_std_v: Annotated[float, Fitted("per C-rate; two 30Q cells differ by 0.19")] = 0.15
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
    full_soc_std: Annotated[float, Assumed("a point is a mean over up to 2% of SOC")] = 0.005
    full_margin_v: Annotated[float, Assumed("a charger's tolerance, and noise")] = 0.04
    tapered_c_rate: Annotated[float, Assumed("as for a full cycle, but a point's mean")] = 0.2
    rest_s: Annotated[float, Assumed("a longer gap after a charge is no mere rest")] = 4 * 3600.0
    most_from_full: Annotated[float, Assumed("further off, the gap hid a discharge")] = 0.07
    likely_cost: Annotated[float, Assumed("a stage that fits worse by this has no weight")] = 20.0
    sister_std: Annotated[float, _SISTERS] = 0.007
    sister_std_per_fade: Annotated[float, _SISTERS] = 0.07
    untested_std_per_fade: Annotated[float, Assumed("past the tests, a stage is a guess")] = 0.5
    other_load_std: Annotated[float, Assumed("for each factor of e from the tests' load")] = 0.04
    lfp_other_load_std: Annotated[float, _SISTERS] = 0.2
    most_other_load_std: Annotated[float, _SISTERS] = 0.085
    other_limits_std: Annotated[float, Assumed("of what other limits add or take away")] = 0.3
    noise_fraction: Annotated[float, Assumed("of the error; windows share the rest")] = 0.3
    worst_scale: Annotated[float, Fitted("cells fitted with another type's profile")] = 2.5
    most_chi_square: Annotated[float, Fitted("cells fitted with another type's profile")] = 40.0
    usual_scale: Annotated[float, _SISTERS] = 0.9
    scale_per_load_std: Annotated[float, _SISTERS] = 40.0
    usual_chi_square: Annotated[float, _SISTERS] = 12.0


PROFILE = ProfileConstants()
