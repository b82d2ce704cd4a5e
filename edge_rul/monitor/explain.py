"""Every measurement behind a pack's capacity, and what became of it."""

import os
from typing import NamedTuple

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.estimate import Estimate
from edge_rul.health.measurement import Explanation, FitTrace
from edge_rul.health.records import PackOptions
from edge_rul.health.tracker.capacity_history import measurements_of
from edge_rul.models.predict import ModelLike
from edge_rul.monitor.reports import MAX_PACKS, Followed, followed_packs, page_path
from edge_rul.report.explain_page import explain_page
from edge_rul.report.workings import Workings
from edge_rul.storage import write_file


class Explained(NamedTuple):
    """`fit` is the latest circuit fit, if there was one."""

    estimate: Estimate
    measurements: list[Explanation]
    fit: FitTrace | None


def workings_of(followed: Followed) -> Workings:
    report, ledger, records, fit = followed
    if ledger is None:
        raise EdgeRulError(
            f"{report.estimate.cell} comes from a table of capacities, so nothing was measured "
            "here. Give a log of samples, or a monitor's state."
        )
    raw = (own for record in records for own in measurements_of(record))
    middle_days = [(own.began.elapsed_s + own.ended.elapsed_s) / 2 / 86400 for own in raw]
    # A record holds its measurements in the order of their sources.
    dated = zip(ledger.capacity.explain(records), middle_days, strict=True)
    ordered = sorted(dated, key=lambda pair: pair[0].day)
    return Workings(report, [own for own, _ in ordered], [day for _, day in ordered], fit)


def pack_workings(
    paths: Paths,
    out: str | os.PathLike[str] | None,
    model: ModelLike | None,
    options: ReadOptions | None,
    pack: PackOptions | None,
) -> list[Workings]:
    path, found = None if out is None else page_path(out), []
    for followed in followed_packs(paths, model, options, pack):
        found.append(workings_of(followed))
        if len(found) > MAX_PACKS:
            raise EdgeRulError(f"`explain` takes up to {MAX_PACKS} packs. Give fewer files.")
    if path:
        write_file(path, explain_page(found).encode(errors="replace"))
    return found


def explain(
    paths: Paths,
    out: str | os.PathLike[str] | None = None,
    *,
    model: ModelLike | None = None,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
) -> list[Explained]:
    """For each pack in state folders or logs. `out` is a page to write, with the plots."""
    found = pack_workings(paths, out, model, options, pack)
    return [Explained(own.report.estimate, list(own.measurements), own.fit) for own in found]
