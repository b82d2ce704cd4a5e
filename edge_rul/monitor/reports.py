"""Reports for owners, from monitors' states and from logs."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths, as_paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.forecast.ledger import Ledger
from edge_rul.forecast.pack_estimator import PackEstimator
from edge_rul.health.cells import Cell
from edge_rul.health.measurement import FitTrace
from edge_rul.health.records import CycleRecord, PackOptions
from edge_rul.health.use.usage import Usage
from edge_rul.models.predict import ModelLike, cells_for, life_estimator
from edge_rul.monitor.state import completed, read_pack, reading, state_folders
from edge_rul.report.pack import PackReport, Yardstick
from edge_rul.report.pack_page import whole_page
from edge_rul.storage import write_file

MAX_PACKS = 200


class Followed(NamedTuple):
    """A pack's report, and what it rests on. A per-cycle table has no ledger."""

    report: PackReport
    ledger: Ledger | None
    records: list[CycleRecord]
    fit: FitTrace | None


def report_of(estimator: PackEstimator, estimate: Estimate) -> PackReport:
    ledger = estimator.ledger
    facts = ledger.findings, estimator.usage, ledger.capacity.points()
    return PackReport.of(estimator.model, estimator.pack, ledger.history(), estimate, *facts)


def _of_state(folder: Path, given: LifeEstimator | None, pack: PackOptions) -> Followed:
    """With no model given, the answer is the monitor's own, whichever model that runs."""
    stored, model = read_pack(folder), given or life_estimator("starter")
    saved, usage = stored.checkpoint, Usage()
    with reading(folder):
        own = None if given or pack.stated() else saved.get("shown")
        pack, name = completed(pack, saved), saved.get("cell") or folder.name
        if snapshot := saved.get("extractor", {}).get("usage"):
            usage.restore(snapshot)
        estimator = PackEstimator.of_records(model, pack, name, stored.records, usage, saved)
        estimate = Estimate.from_json(own["estimate"]) if own else estimator.estimate
        estimate = replace(estimate, simulated=estimate.simulated or saved.get("simulated", False))
        report = report_of(estimator, estimate)
        if own:
            yardstick = Yardstick(**own["yardstick"])
            history = estimator.ledger.history().scaled(1 / yardstick.rating_ah)
            report = replace(report, history=history, yardstick=yardstick)
    return Followed(report, estimator.ledger, stored.records, stored.fit)


def _of_cell(cell: Cell, model: LifeEstimator) -> Followed:
    pack = cell.pack
    if cell.table is not None:
        estimate = model.with_plan(pack.plan).estimate(cell.history, pack.rated_ah)
        return Followed(PackReport.of(model, pack, cell.history, estimate), None, [], None)
    estimator = PackEstimator.of_records(model, pack, cell.name, cell.records, cell.usage)
    fit = next((record.fit for record in reversed(cell.records) if record.fit), None)
    return Followed(report_of(estimator, estimator.estimate), estimator.ledger, cell.records, fit)


def followed_packs(
    paths: Paths, model: ModelLike | None, options: ReadOptions | None, pack: PackOptions | None
) -> Iterator[Followed]:
    given, pack = None if model is None else life_estimator(model), pack or PackOptions()
    states = {path: state_folders(path) for path in as_paths(paths)}
    for folders in states.values():
        yield from (_of_state(folder, given, pack) for folder in folders)
    if logs := [path for path, folders in states.items() if not folders]:
        used = given or life_estimator("starter")
        yield from (_of_cell(cell, used) for cell in cells_for(used, logs, options, pack))


def pack_reports(
    paths: Paths,
    model: ModelLike | None = None,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
) -> Iterator[PackReport]:
    return (followed.report for followed in followed_packs(paths, model, options, pack))


def page_path(out: str | os.PathLike[str]) -> Path:
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise EdgeRulError(f"--out {out}: a report is a page. Give a name that ends in .html.")
    return Path(out)


def write_page(reports: Iterator[PackReport], out: str | os.PathLike[str]) -> list[PackReport]:
    path, listed = page_path(out), []
    for report in reports:
        listed.append(report)
        if len(listed) > MAX_PACKS:
            raise EdgeRulError(f"A report holds up to {MAX_PACKS} packs. Give fewer files.")
    write_file(path, whole_page(listed).encode(errors="replace"))
    return listed


def write_pack_report(
    paths: Paths,
    out: str | os.PathLike[str],
    *,
    model: ModelLike | None = None,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
) -> list[Estimate]:
    """Writes the owner's page for state folders or logs, and gives each pack's estimate.

    Args:
        model: By default the starter. A state then shows what its monitor last said, unless
            `pack` tells something new.
    """
    return [r.estimate for r in write_page(pack_reports(paths, model, options, pack), out)]
