"""Files and folders as cells."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from edge_rul import progress
from edge_rul.errors import EdgeRulError
from edge_rul.files.archive import NOT_DATA, Location, open_archive
from edge_rul.files.cell_data import CellData
from edge_rul.files.choosing import LacksColumnsError
from edge_rul.files.flights.packs import as_packs
from edge_rul.files.flights.reading import Flight
from edge_rul.files.formats.ros_bag import bag_contents
from edge_rul.files.joining import (
    are_downloads_of_one_pack,
    are_steps_of_one_test,
    drop_repeats,
    follow_each_other,
    is_one_discharge,
    join,
    merge_downloads,
    natural_key,
)
from edge_rul.files.one_file import read_file, read_flights, read_together
from edge_rul.files.options import ReadOptions
from edge_rul.files.refusals import NotDataError, UnclearError
from edge_rul.files.table import readable
from edge_rul.samples import Samples

_log = logging.getLogger(__name__)

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_MOST_SKIPS_NAMED, _MOST_UNCLEAR = 5, 20
_TRIP = re.compile("flight|drive|trip|mission", re.IGNORECASE)
# What follows a cell's name in the names of its files: a date, or a part's number.
_PART_SUFFIX = re.compile(
    r"[_ .-](\d{4}-?\d\d-?\d\d|\d{4}_\d\d_\d\d|\d\d?[_-]\d\d?[_-]\d\d(\d\d)?|part[_ -]?\d+)$",
    re.IGNORECASE,
)


def _folder_name(folder: Location) -> str:
    return re.sub(r"(?i)\.zip$", "", readable(Path(str(folder)).resolve().name))


def _as_folder(path: Location) -> Location | None:
    """A folder, or an archive of several files."""
    inside = open_archive(path)
    folder = path if inside is None else inside
    return folder if folder.is_dir() else None


def _are_trips(logs: list[CellData], is_subfolder: bool) -> bool:
    """Whether logs with no dates are a pack's flights or drives, between which it was charged."""
    is_named_so = all(_TRIP.search(log.cell) for log in logs)
    return (is_subfolder or is_named_so) and all(map(is_one_discharge, logs))


def _group(
    found: list[CellData], folder: Location | None, options: ReadOptions, is_subfolder: bool = False
) -> Iterator[CellData]:
    logs = [cell for cell in found if isinstance(cell.data, Samples)]
    yield from (cell for cell in found if not isinstance(cell.data, Samples))
    if options.cells == "per-file":
        yield from logs
        return
    if folder and are_downloads_of_one_pack(logs):
        yield merge_downloads(_folder_name(folder), logs)
        return
    groups: dict[str, list[CellData]] = {}
    for log in logs:
        name = log.cell if log.named else _PART_SUFFIX.sub("", log.cell)
        if not log.named and name == log.cell and sum(other.cell == name for other in logs) > 1:
            name = readable(Path(log.reports[0].file).name)  # only their suffixes tell them apart
        groups.setdefault(name, []).append(log)
    if options.cells == "per-folder" and logs or len(groups) > 1 and are_steps_of_one_test(logs):
        groups = {_folder_name(folder or Path(logs[0].reports[0].file).parent): logs}
    elif folder and len(groups) > 1 and not any(log.named for log in logs):
        trial = [
            CellData(log.cell, log.data, [replace(log.reports[0], notes=[])], starts_s=log.starts_s)
            for log in logs
        ]
        if follow_each_other(drop_repeats(trial)) or _are_trips(logs, is_subfolder):
            groups = {_folder_name(folder): logs}
    for name, parts in groups.items():
        alone = len(parts) == 1 and options.cells is None
        keeps_name = alone and not name.startswith(parts[0].cell)
        yield parts[0] if keeps_name else join(name, drop_repeats(parts))


def _read_alike(
    files: list[tuple[Location, list[CellData] | UnclearError]], options: ReadOptions
) -> Iterator[CellData]:
    """A short ride may not show its sign or units. It gets those of the files with its columns."""
    shown: defaultdict[str, defaultdict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for cell in (own[0] for _, own in files if isinstance(own, list) and own):
        for key, value in cell.inferred.items():
            shown[str(cell.reports[0].columns)][key].add(value)
    for path, own in files:
        for columns, values in shown.items():
            if isinstance(own, list) and not (own and str(own[0].reports[0].columns) == columns):
                continue
            known = own[0].inferred if isinstance(own, list) else {}
            units = {key: min(all_) for key, all_ in values.items() if len(all_) == 1}
            is_reversed = units.pop("current_sign", "") == "discharge"
            if units.keys() - known.keys() or (is_reversed and "current_sign" not in known):
                alike = replace(options, units={**units, **options.units})
                if is_reversed and known.get("current_sign") != "charge":
                    alike = replace(alike, current_sign="discharge")
                with suppress(UnclearError):
                    if str((again := read_file(path, alike))[0].reports[0].columns) == columns:
                        (own := again)[0].reports[0].notes.append(
                            "read it like the files beside it"
                        )
        if isinstance(own, UnclearError):
            raise own
        yield from own


class _Walk:
    """Reads files and folders. Flights come last, since a serial number may be in any folder."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._flights: list[tuple[Flight, Path | None]] = []

    def _files(
        self, paths: list[Location], name: str, given_folder: Path | None
    ) -> tuple[list[CellData], list[NotDataError]]:
        """Their cells, and the refusal of each file that holds none."""
        by_file: dict[int, list[CellData] | UnclearError] = {}
        refusals: dict[int, NotDataError] = {}
        with progress.task(f"Reading {name}") if given_folder else nullcontext() as report:
            for done, path in enumerate(paths):
                if report:
                    report(done, len(paths))
                try:
                    by_file[done] = self._file(path, given_folder)
                except NotDataError as error:
                    refusals[done] = error
                except UnclearError as error:
                    if done > _MOST_UNCLEAR and not any(
                        isinstance(o, list) for o in by_file.values()
                    ):
                        raise
                    by_file[done] = error
        found = list(_read_alike([(paths[at], own) for at, own in by_file.items()], self._options))
        partial = [at for at, error in refusals.items() if isinstance(error, LacksColumnsError)]
        if len(partial) > 1:
            with suppress(NotDataError):
                (pack,) = read_together([paths[at] for at in partial], self._options)
                found.append(replace(pack, cell=name))
                refusals = {at: error for at, error in refusals.items() if at not in partial}
        return found, list(refusals.values())

    def _file(self, path: Location, given_folder: Path | None) -> list[CellData]:
        if (flights := read_flights(path, self._options)) is None:
            return read_file(path, self._options)
        self._flights += [(flight, given_folder) for flight in flights]
        return []

    def _folder(self, folder: Location, given: Path) -> Iterator[CellData]:
        files, subfolders = [], []
        entries = bag_contents(folder)
        for path in sorted(entries, key=lambda own: natural_key(own.name)):
            if NOT_DATA.search(path.name):
                continue
            if (subfolder := _as_folder(path)) is None:
                files += [path] * path.is_file()
            elif not (isinstance(subfolder, Path) and subfolder.is_symlink()):
                subfolders.append(subfolder)
        found, skipped = self._files(files, _folder_name(folder), given)
        is_subfolder = Path(str(folder)) != given
        if skipped and len(skipped) == len(files) and not (subfolders or is_subfolder):
            raise skipped[0]
        for refusal in skipped[:_MOST_SKIPS_NAMED]:
            _log.warning("%s. It was skipped.", str(refusal).partition(". ")[0].rstrip("."))
        if (more := len(skipped) - _MOST_SKIPS_NAMED) > 0:
            _log.warning("%s: skipped %d more files that hold no battery data.", folder, more)
        yield from _group(found, folder, self._options, is_subfolder)
        for path in subfolders:
            yield from self._folder(path, given)

    def read(self, paths: list[Path]) -> Iterator[CellData]:
        by_folder: dict[Path, list[Path]] = {}
        for path in dict.fromkeys(paths):
            if (folder := _as_folder(path)) is not None:
                yield from self._folder(folder, path)
            else:
                by_folder.setdefault(path.parent, []).append(path)
        for files in by_folder.values():
            found, refusals = self._files([*files], _folder_name(files[0].parent), None)
            if refusals:
                raise refusals[0]
            yield from _group(found, None, self._options)
        yield from as_packs(self._flights, self._options)


def read_log(
    path: str | os.PathLike[str], cell: str | None, options: ReadOptions | None
) -> tuple[str, Samples]:
    """The name and samples of the one cell in a log, or of the named one among several."""
    found = list(read_data(path, options))
    chosen = found if len(found) == 1 else [data for data in found if data.cell == cell]
    if not chosen:
        names = ", ".join(data.cell for data in found[:10])
        raise EdgeRulError(f"{path} holds several cells ({names}). Choose one with --cell.")
    if not isinstance(chosen[0].data, Samples):
        raise EdgeRulError(
            f"{path} is a per-cycle table, with no samples to replay. Use `predict`."
        )
    return chosen[0].cell, chosen[0].data


def as_paths(paths: Paths) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]


def read_data(paths: Paths, options: ReadOptions | None = None) -> Iterator[CellData]:
    """Every cell in the files and folders, each under a name of its own."""
    listed = as_paths(paths)
    seen: dict[str, str] = {}
    for cell in _Walk(options or ReadOptions()).read(listed):
        file = cell.reports[0].file
        if cell.cell in seen and not cell.named:
            cell.cell = f"{_folder_name(Path(file).resolve().parent)}/{cell.cell}"
        if cell.cell in seen:
            raise EdgeRulError(
                f"{file}: cell {cell.cell!r} is in {seen[cell.cell]} too. "
                "Give each cell once, or rename one of them."
            )
        seen[cell.cell] = file
        yield cell
    if not seen:
        raise EdgeRulError(f"{', '.join(map(str, listed))}: no data files. Check the path.")
