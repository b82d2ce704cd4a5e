"""The constants of the analysis of losses. Charges and losses are fractions."""

from typing import Annotated, NamedTuple

from edge_rul.health.provenance import Assumed, Fitted

_BUILT = Fitted("cells built from published electrodes, and P45B's check-ups")


class LossConstants(NamedTuple):
    most_c_rate: Annotated[float, Assumed("a faster current blurs the electrodes' steps")] = 0.21
    rest_c_rate: Annotated[float, Assumed("under a sensor's offset")] = 0.004
    steady_change: Annotated[float, Assumed("of the current, from point to point")] = 0.1
    least_swing: Annotated[float, Assumed("of the rating, which a worn cell still has")] = 0.5
    wide_v: Annotated[tuple[float, float], Assumed("past the anode's knee; near full")] = (
        3.4,
        3.95,
    )
    lfp_wide_v: Annotated[tuple[float, float], Assumed("past both knees")] = (3.1, 3.42)
    most_apart_c: Annotated[float, Assumed("another temperature moves the steps")] = 10.0
    replaced_gain: Annotated[float, Assumed("no cell regains so much lithium")] = 0.05
    voltage_std_v: Annotated[float, _BUILT] = 0.001
    voltage_std_v_per_c_rate: Annotated[float, Assumed("the load's shape is not modelled")] = 0.02
    charge_std: Annotated[float, Assumed("a point is a mean over up to 2% of SOC")] = 0.002
    point_weight: Annotated[float, Assumed("neighbouring points miss alike")] = 0.4
    offset_std_v: Annotated[float, Assumed("hysteresis, and the half cells' own load")] = 0.01
    growth_std_v: Annotated[float, Assumed("of the offset, between the curves")] = 0.002
    resistance_v: Annotated[float, Assumed("per C-rate, and as much again may grow")] = 0.08
    given_stds: Annotated[tuple[float, float], _BUILT] = (0.004, 0.002)  # of a warp, and in volts
    library_stds: Annotated[tuple[float, float], _BUILT] = (0.02, 0.008)
    blur: Annotated[float, Assumed("of an electrode's range: its particles' spread")] = 0.04
    blur_std: Annotated[float, _BUILT] = 0.5
    silicon_end: Annotated[float, Assumed("silicon fills first, over this much")] = 0.15
    silicon_std: Annotated[float, Assumed("the part of the anode that it may lose")] = 0.02
    loss_std: Annotated[float, Assumed("all but open")] = 0.2
    least_loss_std: Annotated[float, Assumed("the count's own drift")] = 0.003
    library_std_per_loss: Annotated[float, _BUILT] = 0.12
    most_loss_std: Annotated[float, Assumed("past it, a loss tells nothing")] = 0.05
    worst_misfit: Annotated[float, Assumed("in standard deviations: other electrodes")] = 6.0
    largest_sigmas: Annotated[float, Assumed("its lead over the next, to be named")] = 1.0


LOSSES = LossConstants()
