"""`report`: any number of states and logs, as pages, a table and passports.

Up to 200 packs, one file holds everything. Past that, each pack's page is written as the pack is
read, and only a small record of it is kept, so that memory does not limit a fleet.
"""

import json
import logging
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from edge_rul.errors import EdgeRulError
from edge_rul.files.csv_output import write_csv
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.fleet import page
from edge_rul.fleet.pace import law_of, pace_of_report
from edge_rul.fleet.passport import product_condition, write_passports
from edge_rul.fleet.states import MAX_PACKS, find_states, names_of, too_many
from edge_rul.fleet.summary import Damaged, FleetPack, FleetReport
from edge_rul.fleet.workers import Workers
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.health.records import PackOptions
from edge_rul.models.loading import load
from edge_rul.models.predict import life_estimator
from edge_rul.monitor.reports import MAX_PACKS as MAX_PACKS_IN_ONE_FILE
from edge_rul.monitor.reports import pack_reports, page_path
from edge_rul.monitor.shelf_folder import safe_name
from edge_rul.monitor.state import reading
from edge_rul.monitor.summary import read_summary
from edge_rul.report import pack_page, shelf
from edge_rul.report.canvas import thinned
from edge_rul.report.json_rows import json_row
from edge_rul.report.pack import PackReport
from edge_rul.storage import write_file

_log = logging.getLogger(__name__)

_MARKER = ".edge-rul-pages"  # only a folder that has it is ever replaced
_MOST_WARNINGS = 10
_SAMPLE = 101  # packs, for the median resistance


class _NotWrittenError(EdgeRulError):
    """It stops the report, and is no state's fault."""


def _write_page(path: Path, text: str) -> None:
    """Not atomic, as its whole folder is."""
    try:
        path.write_bytes(text.encode(errors="replace"))
    except OSError as error:
        raise _NotWrittenError(
            f"{path}: cannot write: {error.strerror}. Check the free space, and that every "
            "worker sees that folder."
        ) from error


class _State(NamedTuple):
    """`place` is absolute, for a worker that has another working folder."""

    number: int
    name: str
    folder: str
    place: Path


@dataclass(frozen=True)
class _Job:
    """How each pack is read and what is made of it. It travels to the workers."""

    model_path: str | None
    eol: float | None
    pack: PackOptions
    with_json: bool
    with_passport: bool
    usual_resistance: float | None = None
    pages: Path | None = None
    back: str = ""

    @cached_property
    def model(self) -> LifeEstimator | None:
        """None leaves each state with the answer of its own monitor."""
        if self.model_path is None and self.eol is None:
            return None
        return life_estimator(load(self.model_path or "starter").with_eol(self.eol))

    def read(self, state: _State) -> PackReport:
        is_as_stored = self.model is None and not self.pack.stated()
        report = read_summary(state.place) if is_as_stored else None
        report = report or next(pack_reports(state.place, self.model, None, self.pack))
        return replace(report, estimate=replace(report.estimate, cell=state.name))

    def record(self, number: int, report: PackReport, folder: str | None = None) -> FleetPack:
        """Also writes its page, if it gets one of its own."""
        standing = shelf.standing(number, report, self.usual_resistance)
        link, listed = f"#pack-{number}", ""
        passport: dict[str, Any] | str | None = None
        if self.pages:
            link = f"{number}-{safe_name(report.estimate.cell)}.html"
            listed = pack_page.listed(standing, link)
            _write_page(self.pages / link, pack_page.own_page(standing, self.back))
        if self.with_passport:
            try:
                passport = product_condition(report)
            except EdgeRulError as error:
                passport = str(error)
        return FleetPack(
            report.estimate,
            folder,
            standing.action,
            standing.reasons,
            shelf.order(standing, self.usual_resistance),
            report.yardstick.eol,
            report.day,
            pace_of_report(law_of(self.model), report),
            link,
            listed,
            json.dumps(json_row(standing, 0), allow_nan=False) if self.with_json else None,
            passport,
        )


def _damaged(state: _State, error: EdgeRulError) -> Damaged:
    return Damaged(state.name, state.folder, str(error).replace(str(state.place), state.folder))


def _reports(job: _Job, states: Sequence[_State]) -> list[PackReport | Damaged]:
    found: list[PackReport | Damaged] = []
    for state in states:
        try:
            with reading(state.place):
                report = job.read(state)
                pack_page.listed(shelf.standing(1, report, None), "")  # fails if it is nonsense
            found.append(report)
        except EdgeRulError as error:
            found.append(_damaged(state, error))
    return found


def _resistance_sample(job: _Job, states: Sequence[_State]) -> list[PackReport]:
    found = []
    for state in states:
        with suppress(EdgeRulError), reading(state.place):  # it is listed when its turn comes
            shelf.usual_resistance([report := job.read(state)])
            found.append(report)
    return found


def _records(job: _Job, states: Sequence[_State]) -> list[FleetPack | Damaged]:
    found: list[FleetPack | Damaged] = []
    for state in states:
        try:
            with reading(state.place):
                found.append(job.record(state.number, job.read(state), state.folder))
        except _NotWrittenError:
            raise
        except EdgeRulError as error:
            found.append(_damaged(state, error))
    return found


@contextmanager
def _new_pages(folder: Path) -> Iterator[Path]:
    """A folder that takes the place of the last report's pages, once all has gone well."""
    if folder.exists() and not (folder / _MARKER).exists():
        raise EdgeRulError(f"The packs' pages would replace {folder}. Give another --out.")
    scratch = folder.with_name(f".{folder.name}.{os.getpid()}")
    try:
        scratch.mkdir(parents=True)
        (scratch / _MARKER).touch()
    except OSError as error:
        raise EdgeRulError(f"{folder}: cannot write: {error.strerror}.") from error
    try:
        yield scratch
        shutil.rmtree(folder, ignore_errors=True)
        scratch.replace(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _gathered(found: Iterable[FleetPack | Damaged], reports: list[PackReport]) -> FleetReport:
    listed = list(found)
    damaged = [own for own in listed if isinstance(own, Damaged)]
    packs = sorted((own for own in listed if isinstance(own, FleetPack)), key=lambda p: p.order)
    if not packs:
        raise EdgeRulError(damaged[0].error if damaged else "The files hold no pack.")
    for own in damaged[:_MOST_WARNINGS]:
        _log.warning("%s", own.error)
    if len(damaged) > _MOST_WARNINGS:
        _log.warning("In all, %d states could not be read.", len(damaged))
    return FleetReport(packs, damaged, reports)


def _in_one_file(
    job: _Job, states: list[_State], logged: list[PackReport], workers: Workers, out: Path
) -> FleetReport:
    read = list(workers.map("Reading states", partial(_reports, replace(job)), states))
    sound = [(r, s.folder) for r, s in zip(read, states, strict=True) if isinstance(r, PackReport)]
    reports = [*(report for report, _ in sound), *logged]
    folders = [*(folder for _, folder in sound), *[None] * len(logged)]
    job = replace(job, usual_resistance=shelf.usual_resistance(reports))
    packs = map(job.record, range(1, len(reports) + 1), reports, folders)
    fleet = _gathered([*packs, *(own for own in read if isinstance(own, Damaged))], reports)
    text = pack_page.whole_page(reports, more=page.sections(fleet))
    write_file(out, text.encode(errors="replace"))
    return fleet


def _in_a_folder(
    job: _Job,
    states: list[_State],
    logged: list[PackReport],
    more_logged: Iterator[PackReport],
    workers: Workers,
    out: Path,
) -> FleetReport:
    """The usual resistance is that of a sample, since each page needs it before all are read."""
    folder = pages_folder(out)
    with _new_pages(folder) as pages:
        sample = [states[row] for row in thinned(len(states), _SAMPLE) if states]
        read = workers.map("Reading states", partial(_resistance_sample, replace(job)), sample)
        usual = shelf.usual_resistance([*read, *logged])
        back = f"../{quote(os.fsencode(out.name))}"
        job = replace(job, usual_resistance=usual, pages=pages.absolute(), back=back)
        found = list(workers.map("Writing pages", partial(_records, replace(job)), states))
        for reports in (logged, more_logged):
            for report in reports:
                if len(found) == MAX_PACKS:
                    raise too_many()
                found.append(job.record(len(found) + 1, report))
        fleet = _gathered(found, [])
        for name, text in page.list_pages(fleet, back).items():
            _write_page(pages / name, text)
    base = f"{quote(os.fsencode(folder.name))}/"
    write_file(out, page.first_page(fleet, base).encode(errors="replace"))
    return fleet


def _write_passports(fleet: FleetReport, path: str | os.PathLike[str]) -> None:
    documents = [own.passport for own in fleet.packs if isinstance(own.passport, dict)]
    lacking = [own for own in fleet.packs if isinstance(own.passport, str)]
    lines = [f"{own.estimate.cell} gets no passport data: {own.passport}." for own in lacking]
    if not documents:
        raise EdgeRulError(lines[0])
    for line in lines[:_MOST_WARNINGS]:
        _log.warning("%s", line)
    if len(lines) > _MOST_WARNINGS:
        _log.warning("In all, %d packs get no passport data.", len(lines))
    write_passports(documents, path, len(fleet.packs) + len(fleet.damaged) == 1)


def pages_folder(out: str | os.PathLike[str]) -> Path:
    return Path(out).with_name(f"{Path(out).stem}_packs")


def report_fleet(
    paths: Paths,
    out: str | os.PathLike[str],
    *,
    model: str | os.PathLike[str] | None = None,
    eol: float | None = None,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
    csv: str | os.PathLike[str] | None = None,
    passport: str | os.PathLike[str] | None = None,
    with_json: bool = False,
    scheduler: str | None = None,
) -> FleetReport:
    """Writes the pages for states and logs. A damaged state is listed, and stops nothing.

    Args:
        model, eol: Forecast anew with these. By default a state shows what its monitor last said.
        csv, passport: Files for the table of packs, and for their data as IDTA 02035-5.
        with_json: Prepares the result's `json_rows`.
        scheduler: A Dask scheduler's address. Its workers must see the states and `out`.
    """
    page_file, (folders, logs) = page_path(out), find_states(paths)
    _check_outputs([*folders, *logs], page_file, csv, passport)
    pack = pack or PackOptions()
    if scheduler and pack.ocv:
        pack = replace(pack, ocv=os.path.abspath(pack.ocv))
    model_path = model and (os.path.abspath(model) if os.path.exists(model) else str(model))
    job = _Job(model_path or None, eol, pack, with_json, passport is not None)
    opened = job.model  # a wrong model is refused here, and not taken for damaged states
    more_logged = pack_reports(logs, opened, options, pack) if logs else iter(())
    logged = list(islice(more_logged, MAX_PACKS_IN_ONE_FILE + 1))
    with Workers(scheduler) as workers:
        named = zip(names_of(folders, workers), folders, strict=True)
        states = [_State(n, name, str(f), f.absolute()) for n, (name, f) in enumerate(named, 1)]
        if len(states) + len(logged) <= MAX_PACKS_IN_ONE_FILE:
            fleet = _in_one_file(job, states, logged, workers, page_file)
        else:
            fleet = _in_a_folder(job, states, logged, more_logged, workers, page_file)
    if csv is not None:
        write_csv(fleet.table_rows(), csv)
    if passport is not None:
        _write_passports(fleet, passport)
    return fleet


def _check_outputs(inputs: Sequence[Path], *outputs: str | os.PathLike[str] | None) -> None:
    taken = {os.path.abspath(path) for path in inputs}
    for path in filter(None, outputs):
        if (place := os.path.abspath(path)) in taken:
            raise EdgeRulError(f"{path} is given twice, and would be overwritten. Name another.")
        taken.add(place)
