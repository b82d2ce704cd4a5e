"""The constants of the tracker. See `provenance` for the marks. Sizes are fractions of capacity."""

from typing import Annotated, NamedTuple

from edge_rul.health.provenance import Assumed, Fitted

_SIMULATED = Fitted("simulated packs of seeds under 400, and the real logs")
_Paces = tuple[float, float, float, float]


class Fade(NamedTuple):
    """Rates are per service year, and random walks per root of one."""

    cycles_per_service_year: Annotated[float, Assumed("they wear as much as a year")] = 500.0
    rate: Annotated[float, Assumed("80% after some ten years in service")] = 0.02
    rate_std: Annotated[float, Assumed("as large as the rate")] = 0.02
    least_rate: Annotated[float, Assumed("a new cell gains a few percent at most")] = -0.05
    paces: Annotated[_Paces, Assumed("a test rig is up to 64 times as fast")] = (1, 4, 16, 64)
    gentle: Annotated[_Paces, Assumed("their probabilities in service")] = (0.8, 0.14, 0.045, 0.015)
    hard: Annotated[_Paces, Assumed("and under a load that heats")] = (0.2, 0.35, 0.35, 0.1)
    gentle_c_rate: Annotated[float, Assumed("homes and cars stay under it")] = 0.5
    hard_c_rate: Annotated[float, Assumed("drones and test rigs exceed it")] = 1.5
    level_walk_std: Annotated[float, _SIMULATED] = 0.005
    rate_walk_std: Annotated[float, _SIMULATED] = 0.01
    level_std: Annotated[float, Assumed("all but open; the rating comes afterwards")] = 1.0


class Errors(NamedTuple):
    drift_fraction: Annotated[float, _SIMULATED] = 0.7  # of a measurement's noise
    drift_days: Annotated[float, _SIMULATED] = 40.0
    unresolved_bias: Annotated[float, _SIMULATED] = 0.7  # as the loadings are linearised
    stated_noise_count: Annotated[int, Assumed("differences that a stated noise is worth")] = 3
    least_noise_factor: Annotated[float, Assumed("of the seen noise over the stated")] = 0.4
    most_noise_factor: Annotated[float, Assumed("more is outliers or steps")] = 2.0
    reshaping_fraction: Annotated[float, Assumed("of the fade, as lithium or electrode")] = 0.7
    other_settings_std: Annotated[float, Assumed("of what a wrong setting measured")] = 0.3
    agreement_sigmas: Annotated[float, Assumed("between a BMS's word and the voltage")] = 2.0
    recent_claims: Annotated[int, Assumed("for a median")] = 5
    least_claim_std: Annotated[float, Assumed("a BMS has its own ends of the charge")] = 0.025
    most_stated_std: Annotated[float, Assumed("a rougher number helps nobody")] = 0.11
    earlier_count_std: Annotated[float, Assumed("a full cycle in a state of version 1 or 2")] = 0.02
    earlier_fit_std: Annotated[float, Assumed("any other capacity there")] = 0.08
    least_earlier_noise_std: Annotated[float, Assumed("those were filtered")] = 0.01


class Changes(NamedTuple):
    step_std: Annotated[float, Assumed("up to one of two strings")] = 0.3
    knee_per_year: Annotated[float, Assumed("the last 20% go in half a year")] = 0.4
    knee_std: Annotated[float, Assumed("nearly as large")] = 0.35
    outlier_std: Annotated[float, _SIMULATED] = 0.15
    per_year: Annotated[float, Assumed("one step and one knee in twenty years")] = 0.05
    outlier_probability: Annotated[float, _SIMULATED] = 0.02
    least_after_knee: Annotated[int, Assumed("entries, for a slope")] = 3
    reshaping_years: Annotated[float, _SIMULATED] = 0.3  # a knee then matches a step in that
    accepted_odds: Annotated[float, Assumed("strong evidence, by the usual scale")] = 10.0
    most: Annotated[int, Assumed("bounds the time")] = 12
    large_step: Annotated[float, Assumed("more than a season or a rest gives")] = 0.07
    cell_fits: Annotated[int, Assumed("on each side of one cell's step, at least")] = 2
    cell_step_days: Annotated[float, Assumed("a slower change is fade")] = 30.0
    deficit_std: Annotated[float, _SIMULATED] = 0.015
    cell_step_std: Annotated[float, _SIMULATED] = 0.05
    step_per_deficit: Annotated[float, _SIMULATED] = 1.4  # a large deficit reads too small
    most_cell_odds: Annotated[float, Assumed("so that the pack's capacity can deny it")] = 300.0


class RatingPrior(NamedTuple):
    """Of ln(capacity / rating)."""

    new_std: Annotated[float, Assumed("makers round their ratings")] = 0.05
    loss_per_service_year: Annotated[float, Assumed("80% after eight")] = 0.025
    most_loss: Annotated[float, Assumed("worse packs have been retired")] = 0.2
    loss_std_fraction: Annotated[float, Assumed("use differs widely")] = 0.6
    unknown_age: Annotated[float, Assumed("the middle of a life")] = -0.08
    unknown_age_std: Annotated[float, Assumed("it spans that life")] = 0.09
    odd_probability: Annotated[float, Assumed("of a wrong label, or a worn-out pack")] = 0.25
    odd: Annotated[float, Assumed("labels overstate")] = -0.2
    odd_std: Annotated[float, Assumed("up to a factor of two")] = 0.35


class LogSize(NamedTuple):
    most_entries: Annotated[int, Assumed("the tracker's time grows with the cube")] = 96
    after_merging: Annotated[int, Assumed("so that merging is rare")] = 76
    never_merged: Annotated[int, Assumed("the latest may hold a change")] = 16


FADE, ERRORS, CHANGES, RATING, LOG = Fade(), Errors(), Changes(), RatingPrior(), LogSize()
