"""Flights as packs: which flights are of one pack, and in which order they flew."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from edge_rul.files.cell_data import CellData, file_cell, warn_once
from edge_rul.files.flights.reading import Flight
from edge_rul.files.joining import UNDATED_PAUSE_S, natural_key
from edge_rul.files.notes import Caution, Guess, Loss
from edge_rul.files.options import ReadOptions
from edge_rul.files.table import readable
from edge_rul.samples import Samples

# Folders that a flight controller or ground station makes, which name no pack.
_NOT_A_PACK = re.compile(r"\d{4}[-_]\d\d([-_]\d\d)?|sess\d+|logs?|apm|telemetry", re.IGNORECASE)
_OTHER_CELL_COUNT = 1.22  # no pack starts one flight this much above its next highest
_SAME_FLIGHT_V = 0.02  # two logs of one flight agree within this fraction
_START_OF_FLIGHT_V = (3.55, 4.4)  # per cell of LiPo or lithium-ion, high-voltage ones included


def pack_folder(file: str, given: Path) -> Path:
    """The folder that names a flight's pack. It is never above the folder that the user gave."""
    folder = Path(file).parent
    while folder != given and given in folder.parents and _NOT_A_PACK.fullmatch(folder.name):
        folder = folder.parent
    return folder


def series_cells(flights: list[Flight]) -> int | None:
    """As measured, else as set if the voltage agrees, else the likeliest count for the voltage."""
    for flight in flights:
        if flight.samples.cell_voltages_v is not None:
            return int(flight.samples.cell_voltages_v.shape[1])
    top_v, (low_v, high_v) = max(flight.top_v for flight in flights), _START_OF_FLIGHT_V
    possible = range(int(np.ceil(top_v / high_v)), int(top_v / low_v) + 1)
    settings = {flight.set_cells for flight in flights}
    return min(possible, key=lambda count: (count not in settings, count % 2), default=None)


def _by_voltage(flights: list[Flight]) -> list[list[Flight]]:
    ordered = sorted(flights, key=lambda flight: flight.top_v)
    groups = [ordered[:1]]
    for lower, flight in pairwise(ordered):
        groups += [[]] * (flight.top_v > _OTHER_CELL_COUNT * lower.top_v)
        groups[-1].append(flight)
    return groups


def _are_side_by_side(one: Flight, other: Flight) -> bool:
    return one.report is other.report and one.slot != other.slot


def _is_same_flight(one: Flight, other: Flight) -> bool:
    """For two logs that clash: whether they are of one battery."""
    if _are_side_by_side(one, other):
        return False
    if not (one.is_dated and other.is_dated):
        return True
    ours, theirs = one.samples, other.samples
    shared = (ours.time_s >= theirs.time_s[0]) & (ours.time_s <= theirs.time_s[-1])
    ratios = ours.voltage_v[shared] / np.interp(
        ours.time_s[shared], theirs.time_s, theirs.voltage_v
    )
    return not shared.any() or bool(np.median(np.abs(ratios - 1)) < _SAME_FLIGHT_V)


def _clashes(one: Flight, other: Flight) -> bool:
    """Whether two logs cover the same time or, with no dates to tell, have the same rows."""
    ours, theirs = one.samples, other.samples
    if (one.is_dated and other.is_dated) or _are_side_by_side(one, other):
        return bool(ours.time_s[0] < theirs.time_s[-1] and theirs.time_s[0] < ours.time_s[-1])
    return len(ours) == len(theirs) and np.array_equal(ours.voltage_v, theirs.voltage_v)


def _without_repeats(flights: list[Flight]) -> tuple[list[Flight], list[Flight]]:
    """The flights that can be of one pack, and those that flew at the same time as one of them.

    Of two logs of one flight, such as the vehicle's and the ground station's, the finer is kept.
    """
    kept: list[Flight] = []
    strangers = []
    for flight in sorted(flights, key=lambda own: -len(own.samples)):
        if (other := next((own for own in kept if _clashes(flight, own)), None)) is None:
            kept.append(flight)
        elif _is_same_flight(flight, other):
            flight.report.notes.append(Loss(f"dropped a flight that is in {other.report.file} too"))
        else:
            strangers.append(flight)
            flight.report.notes.append(
                Caution(f"it flew at the same time as {other.report.file}: kept its pack apart")
            )
    return kept, strangers


def _in_order(flights: list[Flight]) -> list[Flight]:
    """By date. A flight with none is put beside its neighbour by name, on a made-up clock."""
    named = sorted(flights, key=lambda flight: natural_key(flight.report.file))
    ordered = sorted((f for f in named if f.is_dated), key=lambda flight: flight.samples.time_s[0])
    undated = [flight for flight in named if not flight.is_dated]
    places = {id(flight): (float(index), 0) for index, flight in enumerate(ordered)}
    anchor = -1.0
    for index, flight in enumerate(named):
        anchor = places.setdefault(id(flight), (anchor, index + 1))[0]
    named.sort(key=lambda flight: places[id(flight)])
    if not undated or len(named) == 1:
        return named
    end_s = 0.0
    if ordered:
        lead = named[: [id(flight) for flight in named].index(id(ordered[0]))]
        before_s = sum(np.ptp(flight.samples.time_s) + UNDATED_PAUSE_S for flight in lead)
        end_s = ordered[0].samples.time_s[0] - before_s - UNDATED_PAUSE_S
    for index, flight in enumerate(named):
        if not flight.is_dated:
            later = (own.samples.time_s[0] for own in named[index:] if own.is_dated)
            pause_s = min(UNDATED_PAUSE_S, (next(later, np.inf) - end_s) / (len(undated) + 1))
            flight.samples.time_s += end_s + pause_s - flight.samples.time_s[0]
        end_s = flight.samples.time_s[-1]
    undated[0].report.notes.append(
        Guess(
            f"{len(undated)} of its pack's flights have no date: ordered them by name, up to a day "
            "apart, so figures in days are not to be trusted"
        )
    )
    return named


def _pack(name: str, flights: list[Flight], with_repeats: list[Flight]) -> CellData:
    flights = _in_order(flights)
    samples = Samples.joined([flight.samples for flight in flights])
    np.maximum.accumulate(samples.time_s, out=samples.time_s)
    reports = list({id(own.report): own.report for own in [*flights, *with_repeats]}.values())
    warn_once(reports)
    if cells := series_cells(flights):
        is_wrong = flights[0].set_cells not in (None, cells)
        setting = f", though the vehicle is set up for {flights[0].set_cells}" * is_wrong
        note = f"pack {name!r} has {cells} cells in series by its voltage{setting}"
        reports[0].notes.append(Guess(note) if is_wrong else note)
    return CellData(name, samples, reports, named=True, series_cells=cells)


def _packs(name: str, flights: list[Flight]) -> Iterator[CellData]:
    kept, strangers = _without_repeats(flights)
    apart = {id(flight) for flight in strangers}
    yield _pack(name, kept, [flight for flight in flights if id(flight) not in apart])
    for flight in strangers:
        yield _pack(f"{name}-{file_cell(Path(flight.report.file))}", [flight], [])


def _unnamed_packs(place: Path, flights: list[Flight], is_folder: bool) -> Iterator[CellData]:
    """The flights of one folder, or of one file, that have no serial number."""
    base = (
        re.sub(r"(?i)\.zip$", "", readable(place.resolve().name)) if is_folder else file_cell(place)
    )
    slots: defaultdict[str, list[Flight]] = defaultdict(list)
    for flight in flights:
        slots[flight.slot].append(flight)
    for slot, own in sorted(slots.items()):
        name = base if len(slots) == 1 else f"{base}-battery{slot}"
        if not is_folder and len(own) > 1:
            own[0].report.notes.append(
                Caution(
                    f"battery {slot} was plugged in {len(own)} times, and has no serial number: "
                    "kept them apart. If it is one pack, add --cells per-folder"
                )
            )
            yield from (_pack(f"{name}-{n}", [flight], []) for n, flight in enumerate(own, 1))
            continue
        for group in (groups := _by_voltage(own)):
            full_name = name if len(groups) == 1 else f"{name}-{group[-1].top_v:.0f}V"
            if len(group) > 1:
                group[0].report.notes.append(
                    Guess(
                        f"took {len(group)} flights with no serial number as pack {full_name!r}, "
                        "after their folder. If they are of several packs, give each its own folder"
                    )
                )
            yield from _packs(full_name, group)


def as_packs(found: list[tuple[Flight, Path | None]], options: ReadOptions) -> Iterator[CellData]:
    """Each flight comes with the folder that the user gave, or None if its file was given."""
    by_serial: defaultdict[str, list[Flight]] = defaultdict(list)
    by_place: defaultdict[tuple[Path, bool], list[Flight]] = defaultdict(list)
    for flight, given in found:
        file = Path(flight.report.file)
        if flight.serial and options.cells is None:
            by_serial[flight.serial].append(flight)
        elif options.cells == "per-file" or not (given or options.cells):
            by_place[file, False].append(flight)
        else:
            by_place[pack_folder(str(file), given or file.parent), True].append(flight)
    packs = [pack for serial, flights in by_serial.items() for pack in _packs(serial, flights)]
    for (place, is_folder), flights in by_place.items():
        packs += _unnamed_packs(place, flights, is_folder)
    loose = Counter(place.parent for place, is_folder in by_place if not is_folder)
    if options.cells is None and max(loose.values(), default=0) > 1:
        packs[-1].reports[0].notes.append(
            Caution(
                "these flights have no serial number, so each file is a pack of its own. "
                "If they are of one pack, give their folder"
            )
        )
    seen: Counter[str] = Counter()
    for pack in packs:
        seen[pack.cell] += 1
        pack.cell += f" ({seen[pack.cell]})" * (seen[pack.cell] > 1)
        yield pack
