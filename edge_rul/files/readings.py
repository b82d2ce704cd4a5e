"""The choice among a log's possible readings: which columns hold its voltage and its current.

Each pair of candidates gets the prior of its headers, and the evidence of its values. A clear
winner is read. A close call is refused, and so is a winner that neither names nor values support.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from edge_rul.arrays import Array
from edge_rul.files import evidence, sources
from edge_rul.files.columns import GIVEN, HINTED, NAMELESS, SENSOR, UNKNOWN, Column, likeliest
from edge_rul.files.probe import Probe
from edge_rul.files.refusals import UnclearError

Found = dict[str, list[Column]]
ONE_WAY = {"charge_current_a", "discharge_current_a"}
# Scores are on the scale of the priors in `columns.py`, and are our own judgement.
_MARGIN = 2.0
_CONVINCING = 5.0  # more evidence than this does not count against a better name
_NEEDED = {HINTED: 2.0, NAMELESS: 3.0}  # the evidence that a column with such a prior must have
_CONFIRMED = 3.0  # for a current that a counter or a power agrees with, to a power of ten
_HAS_CELLS, _IS_ONE_CELL = 6.0, 2.5  # for a voltage with no name
_IDLE, _LESS_DIRECT = 6.0, 0.2  # against a current that is always 0, or is derived
_ALSO_A_BATTERY = 0.6  # of the winner's evidence: an equally named rival is a second pack
_FEWEST_STEPS, _FEWEST_ROWS, _MANY_VOTES = 2, 10, 30
_MOST_CANDIDATES = 16  # of each field


@dataclass
class _Reading:
    """One voltage, and one source of the current."""

    voltage: Column
    flows: dict[str, Column]
    prior: float  # of the current
    current_a: Array  # in the unit of its column
    fit: evidence.Evidence = evidence.NO_EVIDENCE
    score: float = 0.0
    counter: Column | None = None
    is_confirmed: bool = False  # by that counter
    has_cells: bool = False  # other columns add up to its voltage
    is_one_cell: bool = False  # its voltage keeps to the range of a cell, and follows its current

    @property
    def columns(self) -> dict[str, Column]:
        return {"voltage_v": self.voltage, **self.flows}

    @property
    def plausibility(self) -> float:
        """What a voltage with no name has in its place."""
        return _HAS_CELLS * self.has_cells + _IS_ONE_CELL * self.is_one_cell

    @property
    def support(self) -> float:
        """The evidence, as far as it counts against a better name."""
        return min(self.score, _CONVINCING + _CONFIRMED * self.is_confirmed)

    @property
    def total(self) -> float:
        return self.voltage.prior + self.prior + self.plausibility + self.support

    @property
    def is_supported(self) -> bool:
        weakest = min(self.columns.values(), key=lambda column: column.prior)
        if weakest.is_named:
            return True
        if weakest.prior >= HINTED:
            return self.score >= _NEEDED[HINTED]
        # Under a steady current, a temperature or a counter drifts just as a voltage does.
        usual_a = np.median(self.current_a)
        is_steady = np.mean(np.abs(self.current_a - usual_a) < 0.05 * abs(usual_a)) > 0.7
        if self.is_one_cell and is_steady and max(self.fit.voltage) > _MANY_VOTES:
            return True
        has_steps = self.fit.large_steps.votes + self.is_confirmed + self.has_cells >= _FEWEST_STEPS
        return has_steps and self.fit.sign != 0 and self.fit.score >= _NEEDED[NAMELESS]


def _worth_trying(columns: list[Column], probe: Probe, lowest_prior: float) -> list[Column]:
    """Columns with no name are tried only where none with a name reads anything."""
    if columns and columns[0].prior == GIVEN:
        return likeliest(columns)
    alive = [c for c in columns if c.prior >= lowest_prior and len(probe.known(c))]
    if any(column.is_named and probe.known(column).any() for column in alive):
        return [column for column in alive if column.prior > NAMELESS]
    counts = evidence.are_integrals(probe.time_s, [probe[column] for column in alive])
    return [c for c, own in zip(alive, counts, strict=True) if c.prior > NAMELESS or not own]


def _voltages(found: Found, probe: Probe, lowest_prior: float) -> list[Column]:
    """Those that stay within a battery's range. One of a cell gives way to that of its pack."""
    possible = [
        c
        for c in _worth_trying(found.get("voltage_v", []), probe, lowest_prior)
        if c.prior == GIVEN or (probe.could_be_voltage(c) if c.is_guess else probe.known(c).any())
    ]
    packs = [c for c in possible if not (c.is_named or probe.is_one_cell(c))][:_MOST_CANDIDATES]
    whole = [c for c in possible if c.is_named or not any(probe.is_cell_of(c, p) for p in packs)]
    return whole[:_MOST_CANDIDATES]


def _nameless_cells(found: Found, probe: Probe, pack: Column) -> dict[str, Column]:
    cells = probe.cells_of(pack, [c for c in found["voltage_v"] if c.prior == NAMELESS])
    return {f"cell_{number}_v": column for number, column in enumerate(cells, 1)}


def _flows(found: Found, probe: Probe, lowest_prior: float) -> Iterator[dict[str, Column]]:
    """Each set of columns that could give the current."""
    given = sources.current_source([n for n, own in found.items() if own[0].prior == GIVEN])
    for source, names in sources.CURRENT_SOURCES.items():
        if given not in (None, source, "charge_ah") or source in sources.COUNTERS:
            continue
        tried = [_worth_trying(found.get(name, []), probe, lowest_prior) for name in names]
        if len(names) == 2:
            for one in tried[0] if tried[1] else ():
                yield dict(zip(names, (one, beside(likeliest(tried[1]), one)), strict=True))
            continue
        if source == "current_a" and not given and len(alone := found.keys() & ONE_WAY) == 1:
            tried[0] += _worth_trying(found[alone.pop()], probe, lowest_prior)
        could_flow = [c for c in tried[0] if c.prior > NAMELESS or probe.could_flow(c)]
        yield from ({source: column} for column in could_flow[:_MOST_CANDIDATES])


def _scored(found: Found, probe: Probe, voltage: Column, flows: dict[str, Column]) -> _Reading:
    source, first = next(iter(flows.items()))
    voltage_v, current_a = probe[voltage], sources.net([probe[own] for own in flows.values()])
    if source.endswith("_w"):
        current_a = current_a / np.where(voltage_v > 0, voltage_v, np.nan)
    prior = min(column.prior for column in flows.values())
    if order := list(sources.CURRENT_SOURCES).index(source):
        prior = min(prior, SENSOR + 1) - _LESS_DIRECT * order
    prior -= _IDLE * (not np.nan_to_num(current_a).any())
    prior += _LESS_DIRECT / 2 * _is_beside(first, voltage, found["voltage_v"])
    reading = _Reading(voltage, flows, prior, np.nan_to_num(current_a))
    log, rows = probe.log(voltage_v, current_a)
    if len(log) < _FEWEST_ROWS:
        return reading
    # A shunt's drop or a charger's voltage is there only while the current flows.
    is_idle = probe.is_idle(current_a)
    if voltage.is_guess and is_idle.any() and np.mean(voltage_v[is_idle] <= 0) > 0.9:
        reading.prior = -np.inf
    reading.fit = evidence.evidence_of(log)
    signed_a = evidence.signed_by_voltage(log) if evidence.lacks_a_sign(log.current_a) else None
    if signed_a is not None:
        signed = evidence.evidence_of(replace(log, current_a=signed_a))
        reading.fit = max(reading.fit, signed, key=lambda fit: fit.score)
    reading.score = reading.fit.score
    counters = [c for c in found.get("capacity_ah", []) if c.is_guess and c.index != first.index]
    least_prior = NAMELESS if reading.fit.sign else HINTED
    for counter in [c for c in counters if c.prior >= least_prior][: 2 * _MOST_CANDIDATES]:
        ratio = evidence.counter_ratio(log, probe[counter][rows])
        if evidence.is_power_of_ten(ratio):  # it vouches for the current, not for the voltage
            reading.counter, reading.is_confirmed = counter, True
            reading.score += min(_CONFIRMED, 2 * reading.score)
            break
        if ratio and counter.scale:  # it states its unit, so that of the time may be wrong
            reading.counter = counter
    if voltage.prior == NAMELESS:
        reading.has_cells = bool(_nameless_cells(found, probe, voltage))
        reading.is_one_cell = reading.fit.voltage.agrees is not None and probe.is_one_cell(voltage)
    return reading


def _shared_letters(one: Column, other: Column) -> int:
    return len(os.path.commonprefix([one.header, other.header]))


def _is_beside(column: Column, voltage: Column, voltages: list[Column]) -> bool:
    """Whether its name is more like this voltage's than like any other's, as of one device."""
    return _shared_letters(column, voltage) >= max(_shared_letters(column, v) for v in voltages)


def beside(columns: list[Column], other: Column) -> Column:
    return max(columns, key=lambda column: _shared_letters(column, other))


def _is_power_of(power: _Reading, current: _Reading, probe: Probe) -> bool:
    """Whether one reading takes for its current what is the other's power."""
    if power.voltage != current.voltage or power is current or "current_a" not in current.flows:
        return False
    if "current_a" in power.flows and power.flows["current_a"].prior > NAMELESS:
        return False
    watts = np.nan_to_num(probe[power.voltage]) if "current_a" in power.flows else 1.0
    ratio = evidence.proportion(power.current_a, current.current_a * watts, 0.1)
    return evidence.is_power_of_ten(ratio and ratio ** (1 / 3), 0.015)


def _is_close(best: _Reading, rival: _Reading, probe: Probe) -> bool:
    best_v, rival_v = (np.nan_to_num(probe[own.voltage]) for own in (best, rival))
    same_v = evidence.proportion(best_v, rival_v, 0.002)
    same_a = evidence.proportion(best.current_a, rival.current_a, 0.05)
    if same_v and same_a and abs(same_v - 1) < 0.002 and abs(same_a - 1) < 0.02:
        return False  # either gives the same log
    lead = best.voltage.prior + best.prior - rival.voltage.prior - rival.prior
    lead += best.plausibility - rival.plausibility
    if abs(lead) < 0.01:
        is_named = min(rival.voltage.prior, rival.prior) > HINTED
        ours, theirs = best.score, rival.score
        if best.flows == rival.flows:  # a counter speaks for both
            ours, theirs = best.fit.score, rival.fit.score
        return theirs > min(_ALSO_A_BATTERY * ours if is_named else ours, ours - _MARGIN)
    return best.total - rival.total < _MARGIN and (lead < 0 or rival.support > best.support + 1)


def _sees_one_way(reading: _Reading, found: Found) -> bool:
    """A lone "charge current" serves if it has a sign, or if it flows throughout a tester's log."""
    column, current_a = reading.flows.get("current_a"), reading.current_a
    name = next((own for own in ONE_WAY if column in found.get(own, ())), None)
    if name is None or current_a.min() < 0 < current_a.max():
        return False
    sign = reading.fit.sign * (-1 if current_a.min() < 0 else 1)
    if name == "charge_current_a" and sign < 0:  # a board's only current, in a log of discharges
        return False
    return np.mean(current_a != 0) < 0.8 or sign != (1 if name == "charge_current_a" else -1)


def _ranked(found: Found, probe: Probe, lowest_prior: float) -> list[_Reading]:
    flows = list(_flows(found, probe, lowest_prior))
    readings = [
        _scored(found, probe, voltage, own)
        for voltage in _voltages(found, probe, lowest_prior)
        for own in flows
        if all(column.index != voltage.index for column in own.values())
    ]
    readings = [own for own in readings if not _sees_one_way(own, found)]
    readings = sorted(
        (own for own in readings if own.prior > -np.inf), key=lambda own: (-own.total, -own.score)
    )[:_MOST_CANDIDATES]
    for power in list(readings):
        if current := next((own for own in readings if _is_power_of(power, own, probe)), None):
            current.score = max(current.score, power.score) + _CONFIRMED
            readings = [own for own in readings if own is not power]
    return sorted(readings, key=lambda own: (not own.is_supported, -own.total, -own.score))


def option_for(name: str, column: Column, headers: list[str]) -> tuple[str, str]:
    is_unique = column.header and headers.count(column.header) == 1
    return "--column", f"{name}={column.header if is_unique else f'#{column.index + 1}'}"


def close_call(file: str, name: str, columns: list[Column], headers: list[str]) -> UnclearError:
    return UnclearError(
        f"{file}: {' and '.join(repr(c.header) for c in columns[:4])} could each be {name}. "
        f"Choose with --column {name}=HEADER, or by its place, as in "
        f"--column '{name}=#{columns[0].index + 1}'.",
        *option_for(name, columns[0], headers),
    )


def _is_settled_by_names(found: Found) -> bool:
    """Whether there is one voltage and one current, so that no value need be read twice."""
    rivals = [
        c for name in ("current_a", "charge_current_a", "power_w") for c in found.get(name, ())
    ]
    currents = [c for c in rivals if c.prior > NAMELESS]
    voltages = [c for c in found.get("voltage_v", ()) if c.prior > NAMELESS]
    has_counter = any(c.is_guess and c.prior > NAMELESS for c in found.get("capacity_ah", ()))
    is_plain = currents == found.get("current_a", [])[:1]
    is_plain &= not any(c.is_guess for c in (*currents, *voltages))
    return is_plain and len(currents) == len(voltages) == 1 and not has_counter


def suggestion(found: Found, probe: Probe) -> dict[str, Column]:
    """The best reading of all columns, whatever their headers say. It is never taken unasked."""
    for own in _ranked(found, probe, -np.inf):
        has_names = all(column.prior not in (NAMELESS, UNKNOWN) for column in own.columns.values())
        has_steps = own.fit.large_steps.votes >= _FEWEST_STEPS
        if own.is_supported or (own.score > _MARGIN and (has_names or has_steps)):
            return own.columns
    return {}


def voltage_and_current(
    file: str, headers: list[str], found: Found, probe: Probe
) -> dict[str, Column]:
    """The columns that give them, as far as there are any, and a counter that agrees with them.

    Raises:
        UnclearError: Two readings that differ are about equally likely.
    """
    if _is_settled_by_names(found):
        return {name: found[name][0] for name in ("voltage_v", "current_a")}
    if not (readings := _ranked(found, probe, NAMELESS)) or not readings[0].is_supported:
        return _by_names_alone(file, headers, found, probe)
    best, *rivals = readings
    for rival in (own for own in rivals if _is_close(best, own, probe)):
        name, column = next(
            pair for pair in best.columns.items() if pair not in rival.columns.items()
        )
        other = rival.columns.get(name) or next(iter(rival.flows.values()))
        raise close_call(file, name, [column, other], headers)
    chosen = best.columns | ({"capacity_ah": best.counter} if best.counter else {})
    if best.voltage.prior == NAMELESS or (best.voltage.prior == GIVEN and "cell_1_v" not in found):
        chosen |= _nameless_cells(found, probe, best.voltage)
    return chosen


def _by_names_alone(file: str, headers: list[str], found: Found, probe: Probe) -> dict[str, Column]:
    """Where there is no pair to try: the log has only cells' voltages, counters, or no values."""
    named = {
        n: own
        for n, columns in found.items()
        if (own := likeliest([c for c in columns if c.is_named]))
    }
    if "voltage_v" in named and named["voltage_v"][0].is_guess:
        if not (voltages := [c for c in _voltages(found, probe, NAMELESS) if c.is_named]):
            del named["voltage_v"]
        named |= {"voltage_v": likeliest(voltages)} if voltages else {}
    names = [*sources.voltage_columns(named)[:1], *sources.current_columns(named)]
    for name in names:
        if len(named[name]) > 1 and not name.startswith("cell_"):
            raise close_call(file, name, named[name], headers)
    return {name: named[name][0] for name in names if not name.startswith("cell_")}
