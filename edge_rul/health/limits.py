"""The voltage limits between which a capacity is stated."""

from typing import NamedTuple

from edge_rul.errors import FieldError

GIVEN, PACK, CHEMISTRY, CURVE, PROFILE = "given", "pack", "chemistry", "curve", "profile"
LAYERED = "layered"  # NMC, NCA, LCO and LMO together, where the chemistry is not known
HIGHEST_CELL_V = 5.0  # more than this is the voltage of several cells


class Limits(NamedTuple):
    """One cell's, with the standard deviation of each where it is a guess.

    Attributes:
        c_rate: The discharge rate at which `empty_v` is reached; 0 for a rest voltage.
        source: They were `given`, the `pack` keeps to them, or they are the `chemistry`'s, the
            ends of the OCV `curve` that was given, or those of the model's `profile`.
    """

    full_v: float
    empty_v: float
    c_rate: float
    full_std_v: float = 0.0
    empty_std_v: float = 0.0
    source: str = CHEMISTRY


# The middle and the spread of what data sheets and BMS defaults state.
_USUAL = {
    "lfp": Limits(3.6, 2.6, 0.2, 0.05, 0.2),
    "nmc": Limits(4.2, 2.9, 0.2, 0.025, 0.2),
    "nca": Limits(4.2, 2.7, 0.3, 0.025, 0.2),
    "lco": Limits(4.2, 3.0, 0.2, 0.025, 0.2),
    "lmo": Limits(4.2, 2.9, 0.2, 0.025, 0.25),
    "lto": Limits(2.7, 1.7, 0.5, 0.06, 0.15),
    LAYERED: Limits(4.2, 2.9, 0.2, 0.025, 0.2),
}
# A vehicle's maker hides a reserve at either end, so its limits lie inside the cells'.
CLOSED_PACK_CELLS = 33
_CLOSED = Limits(4.15, 3.35, 0.0, 0.08, 0.12)
# What can be meant as a cell's full and empty voltage.
_POSSIBLE_V = {"lfp": ((3.35, 3.9), (1.8, 3.25)), "lto": ((2.3, 2.95), (1.2, 2.25))}
_POSSIBLE_LAYERED_V = (3.75, 4.5), (2.0, 3.75)
_POSSIBLE_ANY_V = (2.3, 4.5), (1.2, 3.75)
_LEAST_WINDOW_V, _MOST_C_RATE = 0.2, 20.0


def group_of(chemistry: str) -> str:
    """Those that their voltages can tell apart."""
    return chemistry if chemistry in ("lfp", "lto") else LAYERED


def possible_v(chemistry: str | None) -> tuple[tuple[float, float], tuple[float, float]]:
    """The ranges of a full and of an empty cell's voltage."""
    return _POSSIBLE_V.get(chemistry, _POSSIBLE_LAYERED_V) if chemistry else _POSSIBLE_ANY_V


def check_limits(
    chemistry: str | None, full_v: float | None, empty_v: float | None, c_rate: float | None
) -> None:
    cell = f"an {chemistry.upper()} cell" if chemistry else "a lithium-ion cell"
    for name, volts, (low_v, high_v) in zip(
        ("full", "empty"), (full_v, empty_v), possible_v(chemistry), strict=True
    ):
        if volts is not None and not low_v <= volts <= high_v:
            raise FieldError(
                f"`{name}_v` {volts:g} does not fit {cell}, which is {name} at {low_v:g} to "
                f"{high_v:g} V. Give one cell's voltage, not the pack's, and check `chemistry`."
            )
    if full_v and empty_v and full_v - empty_v < _LEAST_WINDOW_V:
        raise FieldError(
            f"`full_v` {full_v:g} must be at least {_LEAST_WINDOW_V} V over `empty_v` {empty_v:g}."
        )
    if c_rate is not None and not 0 <= c_rate <= _MOST_C_RATE:
        raise FieldError(f"`rated_c_rate` is {c_rate:g}. Give 0 to {_MOST_C_RATE:g}.")


def usual_limits(chemistry: str, series_cells: int, highest_seen_v: float) -> Limits:
    """The chemistry's. A pack that is charged higher, as high-voltage LiPo is, shows its own."""
    usual = _USUAL[chemistry]
    if chemistry in ("lfp", "lto"):
        return usual
    usual = _CLOSED if series_cells >= CLOSED_PACK_CELLS else usual
    if highest_seen_v > usual.full_v + usual.full_std_v:
        return usual._replace(full_v=round(min(highest_seen_v, _POSSIBLE_LAYERED_V[0][1]), 2))
    return usual


def with_given(
    limits: Limits, full_v: float | None, empty_v: float | None, c_rate: float | None
) -> Limits:
    if full_v:
        limits = limits._replace(full_v=full_v, full_std_v=0.0, source=GIVEN)
    if empty_v:
        limits = limits._replace(empty_v=empty_v, empty_std_v=0.0, source=GIVEN)
    return limits if c_rate is None else limits._replace(c_rate=c_rate)
