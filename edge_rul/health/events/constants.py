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
    gap_s: Annotated[float, Assumed("and five usual intervals, as for cycles")] = 120.0
    longest_gap_s: Annotated[float, Assumed("over it, no balance is drawn")] = 3600.0
    in_a_row: Annotated[int, Assumed("balances that begin or end the event")] = 3


HAZARD, BALANCE = HazardLimits(), BalanceLimits()
