"""The constants of a pack's record of use, and where each comes from."""

from typing import Annotated, NamedTuple

from edge_rul.health.provenance import Assumed


class LifetimeConstants(NamedTuple):
    """Annex VII of Regulation (EU) 2023/1542 names the items, but gives no limits for them."""

    cold_c: Annotated[float, Assumed("data sheets commonly allow charging from here")] = 0.0
    hot_c: Annotated[float, Assumed("data sheets commonly allow charging up to here")] = 45.0
    deep_margin_v: Annotated[float, Assumed("under empty; a cut-off overshoots by less")] = 0.1
    deep_s: Annotated[float, Assumed("a shorter dip is a pulse of load")] = 10.0
    recovered_v: Annotated[float, Assumed("over empty, before the next deep one counts")] = 0.2
    dead_sensor_v: Annotated[float, Assumed("less is a dead tap, and not a cell")] = 0.5
    most_imbalance: Annotated[float, Assumed("beyond it, out over in is no efficiency")] = 0.1
    least_logged: Annotated[float, Assumed("of the other direction; less is a log of one")] = 0.5
    charging_fraction: Annotated[float, Assumed("of the peak current; less is an offset")] = 0.01
    longest_pause_s: Annotated[float, Assumed("longer is a clock that was set")] = 365 * 86400.0
    recent_s: Annotated[float, Assumed("a season, so that the SOC hardly counts")] = 90 * 86400.0
    most_points: Annotated[int, Assumed("enough for a chart, and small in a checkpoint")] = 64


class DischargeConstants(NamedTuple):
    kept: Annotated[int, Assumed("enough for a steady median that still follows wear")] = 20
    pause_s: Annotated[float, Assumed("a longer gap in the log ends a flight or a drive")] = 600.0
    recharged: Annotated[float, Assumed("of the charge drawn; less is braking")] = 0.2
    least_drawn: Annotated[float, Assumed("of the largest; less is a check on the ground")] = 0.1
    least_readings: Annotated[int, Assumed("four for each of the fit's five unknowns")] = 20
    most_sag_std: Annotated[float, Assumed("relative; a rougher sag tells no packs apart")] = 0.2


class UsageConstants(NamedTuple):
    memory_days: Annotated[float, Assumed("the means should hold all seasons")] = 365.0
    longest_step_s: Annotated[float, Assumed("how long a parked pack stays as it was")] = 259200.0
    coldest_c: Annotated[float, Assumed("the histogram's ends, as a data sheet's range")] = -20.0
    hottest_c: Annotated[float, Assumed("the histogram's ends, as a data sheet's range")] = 60.0
    band_c: Annotated[float, Assumed("ageing changes by about a quarter in it")] = 5.0


LIFETIME, DISCHARGE, USAGE = LifetimeConstants(), DischargeConstants(), UsageConstants()
