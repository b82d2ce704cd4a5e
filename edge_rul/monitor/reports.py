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
from edge_rul.health.cells import Cell
from edge_rul.health.measurement import FitTrace
from edge_rul.health.records import CycleRecord, PackOptions
from edge_rul.health.use.usage import Usage
from edge_rul.models.predict import ModelLike, cells_for, life_estimator
from edge_rul.monitor.seed import Seed
from edge_rul.monitor.state import completed, read_pack, state_folders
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


def _of_state(folder: Path, given: LifeEstimator | None, pack: PackOptions) -> Followed:
    """With no model given, the answer is the monitor's own, whichever model that runs."""
    stored = read_pack(folder)
    saved, model = stored.checkpoint, given or life_estimator("starter")
    own = None if given or pack != PackOptions() else saved.get("shown")
    pack, name = completed(pack, saved), saved.get("cell") or folder.name
    ledger = Ledger(name, model, pack, Seed(**saved.get("seed", {})).past())
    for record in stored.records:
        ledger.add(record)
    usage = Usage()
    if snapshot := saved.get("extractor", {}).get("usage"):
        usage.restore(snapshot)
    if own:
        estimate = Estimate.from_json(own["estimate"])
        yardstick = Yardstick(**own["yardstick"])
        history = ledger.history().scaled(1 / yardstick.rating_ah)
        report = PackReport(estimate, history, yardstick, ledger.findings, usage, options=pack)
    else:
        estimate = ledger.estimate(usage)
        estimate = replace(estimate, simulated=estimate.simulated or saved.get("simulated", False))
        report = PackReport.of(model, pack, ledger.history(), estimate, ledger.findings, usage)
    report = replace(report, points=ledger.capacity.points())
    return Followed(report, ledger, stored.records, stored.fit)


def _of_cell(cell: Cell, model: LifeEstimator) -> Followed:
    pack = cell.pack
    if cell.table is not None:
        estimate = model.estimate(cell.history, pack.rated_ah)
        return Followed(PackReport.of(model, pack, cell.history, estimate), None, [], None)
    ledger = Ledger(cell.name, model, pack)
    for record in cell.records:
        ledger.add(record)
    history, estimate = ledger.history(), ledger.estimate(cell.usage)
    report = PackReport.of(model, pack, history, estimate, ledger.findings, cell.usage)
    report = replace(report, points=ledger.capacity.points())
    fit = next((record.fit for record in reversed(cell.records) if record.fit), None)
    return Followed(report, ledger, cell.records, fit)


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
