"""The constants of events. See `provenance` for the marks."""

from typing import Annotated, NamedTuple

from edge_rul.health.provenance import Assumed, Cited, Fitted

_SIMULATED = Fitted("simulated packs of seeds under 400, and the real logs")


class HazardLimits(NamedTuple):
    hot_c: Annotated[float, Assumed("where most data sheets end a discharge")] = 60.0
    overheated_c: Annotated[float, Assumed("clearly past that, with no load to blame")] = 70.0
    load_c_per_c_rate: Annotated[float, Assumed("power cells are made to run hotter")] = 5.0
    highest_limit_c: Annotated[float, Assumed("about where a cell begins to heat itself")] = 85.0
    load_s: Annotated[float, Assumed("how long a load's heat stays")] = 900.0
    rise_c: Annotated[float, Assumed("over its usual; weather does less")] = 20.0
    usual_s: Annotated[float, Assumed("longer than a day's warmth")] = 2 * 86400.0
    first_usual_c: Annotated[float, Assumed("at most, as a log may begin in the heat")] = 35.0
    jump_c: Annotated[float, Assumed("from one reading to the next")] = 15.0
    most_growth: Annotated[float, Assumed("of a true rise, from one reading to the next")] = 4.0
    least_rises: Annotated[int, Assumed("a sensor that fails gets there in fewer")] = 3
    cooling_s: Annotated[float, Assumed("no pack cools by a jump in this time")] = 300.0
    doubted_s: Annotated[float, Assumed("a sensor that did is not believed so long")] = 86400.0
    sentinel_c: Annotated[float, Assumed("from here up, a value is a code for none")] = 200.0
    together_s: Annotated[float, Assumed("signs this close have one cause")] = 1800.0
    hot_fraction: Annotated[float, Cited("GB 38031-2025, C.5.3.7: a fall of over 25%")] = 0.75
    cool_fraction: Annotated[float, Assumed("under any cut-off that a weak cell meets")] = 0.6
    normal_fraction: Annotated[float, Assumed("a cell above it is with the others")] = 0.9
    lowest_v: Annotated[float, Assumed("less is what an open input reads")] = 0.5
    mismatch: Annotated[float, Assumed("of two amounts that should be equal")] = 0.3
    sure_sigmas: Annotated[float, Assumed("of the pack's voltage against its cells' sum")] = 3.0
    usual_samples: Annotated[int, Assumed("for that mean and scatter")] = 500
    rest_c_rate: Annotated[float, Assumed("such a load barely moves the voltage")] = 0.02
    rest_s: Annotated[float, Assumed("by then, the voltage has mostly relaxed")] = 600.0
    rest_fraction: Annotated[float, Assumed("one cell of 33; it relaxes by less")] = 0.97
    switched_off_fraction: Annotated[float, Assumed("under it, a switch has opened")] = 0.2
    confirmed_s: Annotated[float, Assumed("and two readings; a glitch is shorter")] = 10.0


class BalanceLimits(NamedTuple):
    top_fraction: Annotated[float, Assumed("of the highest voltage, for an equal state")] = 0.99
    top_forgets_per_day: Annotated[float, Assumed("the owner may lower the limit")] = 0.001
    tapered_c_rate: Annotated[float, Assumed("under it, the voltage shows the state")] = 0.25
    least_depth: Annotated[float, Assumed("of a discharge between two tops")] = 0.1
    offset_c_rate: Annotated[float, Assumed("three times a cheap sensor's usual offset")] = 0.01
    gain_error: Annotated[float, Assumed("between a sensor's two directions")] = 0.05
    hidden_c_rate: Annotated[float, Assumed("at least this may have flowed in a gap")] = 0.25
    gap_s: Annotated[float, Assumed("a gap is longer, as for cycles")] = 120.0
    gap_steps: Annotated[float, Assumed("and longer than so many usual intervals")] = 5.0
    longest_gap_s: Annotated[float, Assumed("over it, no balance is drawn")] = 3600.0
    in_a_row: Annotated[int, Assumed("balances that begin or end the event")] = 3


class CellFit(NamedTuple):
    """Of one window's comparison. The first five are the priors, which have Student's tails."""

    offset_std: Annotated[float, Assumed("of SOC; wide, so that the voltage decides")] = 0.08
    slope_std: Annotated[float, Assumed("likewise")] = 0.08
    resistance_std: Annotated[float, Assumed("likewise")] = 0.3
    sensor_std_v: Annotated[float, Assumed("between the channels of a BMS chip")] = 0.002
    drift_std_per_day: Annotated[float, Assumed("of SOC; what a balancer moves")] = 0.0005
    student_nu: Annotated[float, Assumed("a faulty cell or reading lies far out")] = 4.0
    soc_std: Annotated[float, _SIMULATED] = 0.002
    voltage_std_v: Annotated[float, Assumed("readings are in whole mV")] = 0.001
    difference_std: Annotated[float, Assumed("of a difference; the OCV's slope is unsure")] = 0.1
    point_weight: Annotated[float, Assumed("neighbouring points err alike")] = 0.25
    shared_soc_std: Annotated[float, Assumed("of the circuit fit's SOC")] = 0.01
    shared_std_v: Annotated[float, Assumed("of its voltage, at least")] = 0.003
    most_missing: Annotated[float, Assumed("of a cell's points, for it to be compared")] = 0.3
    least_slope: Annotated[float, Assumed("no cell holds 2.5 times what the others do")] = -0.6
    lasting_per_step: Annotated[float, Assumed("a lasting load's drop over a step's")] = 1.5
    least_points: Annotated[int, Assumed("twice the unknowns")] = 10


class CellTracking(NamedTuple):
    memory: Annotated[float, _SIMULATED] = 0.7  # of the precision, from one window to the next
    jump_sigmas: Annotated[float, Assumed("beyond it, the cell has changed")] = 3.0
    least_std: Annotated[float, Assumed("of a capacity or an offset")] = 0.002
    least_resistance_std: Annotated[float, Assumed("cells differ by a degree or so")] = 0.03
    spread_std: Annotated[float, Assumed("of ordinary cells' capacities")] = 0.025
    shown_std: Annotated[float, Assumed("rougher capacities would show only noise")] = 0.02
    sure_sigmas: Annotated[float, Assumed("by which a named cell leads every other")] = 2.5
    least_weakness: Annotated[float, Assumed("less is of no use to know")] = 0.005
    least_imbalance: Annotated[float, Assumed("of SOC; less is not worth balancing")] = 0.03
    least_resistance: Annotated[float, Assumed("sound cells differ by under half this")] = 0.25
    steps_preferred: Annotated[float, Assumed("a contact shows twice as well in steps")] = 2.0
    least_steps: Annotated[int, Assumed("of the current, for a resistance")] = 10


class LeakLimits(NamedTuple):
    kept_days: Annotated[float, Assumed("the least leak shows within half of it")] = 120.0
    kept_windows: Annotated[int, Assumed("bounds the state")] = 14
    least_per_day: Annotated[float, Assumed("sound cells differ by under 1% a month")] = 0.001
    least_loss: Annotated[float, _SIMULATED] = 0.03
    least_lead: Annotated[float, Fitted("a real car's modules")] = 1.5  # over the third cell's loss
    sure_sigmas: Annotated[float, _SIMULATED] = 4.0
    least_behind: Annotated[float, Assumed("a balancer bleeds a cell only to the rest")] = 0.03
    recovered: Annotated[float, Assumed("a cell that is less far behind is mended")] = 0.015
    rate_days: Annotated[float, Assumed("over less, a sound cell's rate is noise")] = 15.0
    most_rate_std: Annotated[float, Assumed("per day; a rougher rate is not stated")] = 0.001


class Naming(NamedTuple):
    """Which of the tracker's changes are events. Sizes are fractions of the capacity."""

    sure_sigmas: Annotated[float, Assumed("of a size; the tracker has decided the rest")] = 2.0
    least_entries: Annotated[int, Assumed("on either side of a step")] = 2
    nearby: Annotated[int, Assumed("entries, which show how well a side is measured")] = 8
    least_step_per_std: Annotated[float, Assumed("a bias can jump when the use changes")] = 2.0
    same_step_days: Annotated[float, Assumed("an owner's date may be so far off")] = 30.0
    mismatch: Annotated[float, Assumed("of a loss and the gain that undoes it")] = 1 / 3
    knee_factor: Annotated[float, Assumed("ordinary fade speeds up by less")] = 2.0
    knee_sigmas: Annotated[float, _SIMULATED] = 1.5
    least_bend: Annotated[float, Assumed("of the fade over its chord; less is a season")] = 0.025
    least_knee_per_year: Annotated[float, Assumed("a slower one calls for nothing")] = 0.1
    new_soh: Annotated[float, Assumed("new cells measure at least this")] = 0.92
    lowest_first_soh: Annotated[float, Assumed("packs are retired long before")] = 0.58
    surely_low_soh: Annotated[float, Assumed("even with its error")] = 0.75
    highest_soh: Annotated[float, Assumed("no maker understates by so much")] = 1.2


HAZARD, BALANCE, NAMING = HazardLimits(), BalanceLimits(), Naming()
CELL_FIT, CELL, LEAK = CellFit(), CellTracking(), LeakLimits()
