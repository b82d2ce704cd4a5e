"""The sign of a log's current: from its other columns where it has none, and by its voltage."""

import re
from dataclasses import replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.errors import EdgeRulError
from edge_rul.files.evidence import (
    Evidence,
    evidence_of,
    is_unbroken,
    lacks_a_sign,
    signed_by_voltage,
)
from edge_rul.files.formats import leafspy
from edge_rul.files.notes import Caution, Guess
from edge_rul.files.options import ReadOptions
from edge_rul.files.parsing import Parsed
from edge_rul.files.refusals import UnclearError
from edge_rul.files.sources import current_columns
from edge_rul.samples import Samples
from firmware_bridge.sensor_names import direction_of

_STATUS_RELATIVE_STD = 0.02  # a status changes a little before or after its current does
_MAX_STATUS_CODES = 8
_UNSEEN_SOC, _SOC_JUMP = 0.3, 0.05
_MIXED, _FEWEST_MIXED_VOTES = 0.3, 6  # so large a share of contrary votes is no noise
_DISCHARGE_WORDS = re.compile(r"^d$|dis?ch|dchg|dsg|entlad|d[eé]charg|descarg|scaric|ontla|放电")

_Values = dict[str, Array]


def _says_discharge(label: str) -> bool:
    return direction_of(label) == -1 or bool(_DISCHARGE_WORDS.search(label.casefold()))


def _codes_of_discharge(parsed: Parsed, values: _Values, name: str) -> list[int]:
    """By their words or else, for a status such as 1 and 2, by where the SOC or voltage goes."""
    labels = parsed.labels.get(name, {})
    if codes := [code for label, code in labels.items() if _says_discharge(label)]:
        return codes
    if name != "state" or not 1 < len(labels) <= _MAX_STATUS_CODES:
        return []
    status, current_a = values[name], values["current_a"]
    moves = np.nan_to_num(np.diff(values.get("soc", values["voltage_v"])))
    loaded = (status[1:] == status[:-1]) & (current_a[1:] > 0) & is_unbroken(values["time_s"])
    net = np.bincount(status[1:][loaded], moves[loaded], len(labels))
    if not net.min() < 0 < net.max():
        return []
    is_silent = [direction_of(label) is None for label in labels]
    return np.flatnonzero((net < 0) & is_silent).tolist()


def _sign_from_other_columns(parsed: Parsed, values: _Values) -> None:
    current_a = values["current_a"]
    source = None
    if "power_w" in values and not lacks_a_sign(np.nan_to_num(values["power_w"])):
        source, discharging = "power_w", values["power_w"] < 0
    else:
        for name in ("state", "step"):
            if codes := _codes_of_discharge(parsed, values, name):
                source, discharging = name, np.isin(values[name], codes)
                break
    if source is None:
        return
    current_a[discharging] = -np.abs(current_a[discharging])
    if "cycle" not in values and "step" not in values:  # a cycler's status is exact
        extra = values.get("current_relative_std", np.zeros(len(current_a), np.float32))
        values["current_relative_std"] = np.hypot(extra, np.float32(_STATUS_RELATIVE_STD))
    parsed.table.note(f"the current has no sign: took it from {parsed.columns[source].header!r}")


def _log(values: _Values) -> Samples:
    time_s, voltage_v, current_a = (values[n] for n in ("time_s", "voltage_v", "current_a"))
    return Samples(time_s, voltage_v, current_a, soc=values.get("soc"))


def _is_unsigned(found: Evidence) -> bool:
    if found.finding and found.finding.kind == "unsigned":
        return True
    votes = found.voltage
    return not found.sign and min(votes) >= _MIXED * max(votes.votes, _FEWEST_MIXED_VOTES)


def _looks_reversed(found: Evidence) -> bool:
    """On too few votes to be sure."""
    return found.voltage.contrary > (found.correlation > -0.8) + 4 * found.voltage.agreeing


def _misses_a_direction(values: _Values) -> bool:
    """A solar charger's "battery current" leaves out the loads."""
    current_a = values["current_a"]
    way = int(lacks_a_sign(current_a)) - int(lacks_a_sign(-current_a))
    if not way or "soc" not in values:
        return False
    is_idle = (current_a[1:] == 0) & (current_a[:-1] == 0) & is_unbroken(values["time_s"])
    moves = way * np.nan_to_num(np.diff(values["soc"]))[is_idle]
    return bool(moves[np.abs(moves) < _SOC_JUMP].sum() < -_UNSEEN_SOC)


def _add_a_sign(parsed: Parsed, values: _Values) -> None:
    _sign_from_other_columns(parsed, values)
    if not lacks_a_sign(values["current_a"]):
        return
    if (signed_a := signed_by_voltage(_log(values))) is not None:
        values["current_a"][:], parsed.needs_whole = signed_a, True
        parsed.table.note(Guess("the current has no sign: took it from where the voltage goes"))


def settle_sign(parsed: Parsed, values: _Values, options: ReadOptions) -> None:
    """Makes positive current charge.

    Raises:
        EdgeRulError: The values leave the sign in doubt, and no option says which is right.
    """
    current_a, table = values["current_a"], parsed.table
    name, *second = current_columns(parsed.columns)
    column, given = parsed.columns[name], options.current_sign
    if second:  # the columns' names give the direction
        if evidence_of(_log(values)).sign < 0:
            table.note(Guess("the voltage falls when it charges: are the two columns swapped?"))
        return
    if given is None and (table.format == leafspy.FORMAT or column.sign < 0):
        given = "discharge"
    elif lacks_a_sign(current_a):
        _add_a_sign(parsed, values)
        if not lacks_a_sign(current_a) and "power_w" not in values:
            given = "charge"
    elif given is None and lacks_a_sign(-current_a):  # some loggers make every current negative
        sizes = replace(_log(values), current_a=-current_a)
        if _is_unsigned(evidence_of(sizes)):
            current_a *= -1
            _add_a_sign(parsed, values)
    if given == "discharge":
        current_a *= -1
    found = evidence_of(_log(values), only_sign=True)
    falls = "the voltage falls when the current rises, so its sign looks reversed"
    if given is not None:
        if found.sign < 0:
            table.note(Guess(falls))
    elif lacks_a_sign(current_a) and _is_unsigned(found):
        raise EdgeRulError(
            f"{table.name}: the current has no sign. It is never negative, yet the battery "
            "discharges, so charge cannot be counted. Name the column or sensor that says charge "
            "or discharge with --column state=HEADER. If the log holds only discharges, add "
            "--current-sign discharge."
        )
    elif (found.sign < 0 and not found.soc.agrees) or (
        not found.sign and found.soc.agrees is False
    ):
        current_a *= -1
        parsed.columns[name] = replace(column, sign=-1)
        table.inferred["current_sign"] = "discharge"
        table.note(
            Guess(
                f"read positive {column.header!r} as a discharge, as the "
                f"{'voltage' if found.sign else 'SOC'} falls with it (to confirm or change that, "
                "add --current-sign discharge or --current-sign charge)"
            )
        )
    elif found.sign < 0 or (not found.sign and _looks_reversed(found)):
        raise UnclearError(
            f"{table.name}, column {column.header!r}: {falls}. If positive current discharges, "
            "add --current-sign discharge, and otherwise --current-sign charge.",
            *("--current-sign", "discharge"),
        )
    elif found.sign or found.soc.agrees:
        table.inferred["current_sign"] = "charge"
    elif min(found.voltage) > _FEWEST_MIXED_VOTES:
        table.note(Caution(f"the voltage does not follow {column.header!r}. Is it the battery's?"))
    if options.current_sign is None and _misses_a_direction(values):
        raise EdgeRulError(
            f"{table.name}: {column.header!r} sees only one direction, as the SOC moves the other "
            "way while it is 0. Name the two with --column charge_current_a=HEADER --column "
            "discharge_current_a=HEADER, or read it as it is with --current-sign."
        )
    if column.is_guess and not current_a.any():
        table.note(Caution(f"{column.header!r} is 0 throughout. Is it the battery's current?"))
