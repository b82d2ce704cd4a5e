"""A state's packs as `status` shows them: also whether a monitor still runs on them."""

import os
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from edge_rul.errors import EdgeRulError
from edge_rul.forecast.verdict import as_stale
from edge_rul.monitor import folder_lock
from edge_rul.monitor import state_tables as tables
from edge_rul.monitor.reports import pack_reports
from edge_rul.monitor.shelf_folder import is_shelf
from edge_rul.monitor.state import DATABASE, opened, state_folders
from edge_rul.report.pack import PackReport


class StateStatus(NamedTuple):
    """`absence` is a clause that says since when no monitor has run, or None while one does."""

    reports: list[PackReport]
    absence: str | None


def _last_save(folder: Path) -> tuple[float, bool]:
    """Its time, and whether the source was live. An older state has only its file's time."""
    with opened(folder) as (database, version):
        checkpoint = tables.checkpoint(database) if version > 3 else {}
    saved_s = checkpoint.get("saved_s") or (folder / DATABASE).stat().st_mtime
    return saved_s, checkpoint.get("is_live", False)


def state_status(state: str | os.PathLike[str]) -> StateStatus:
    """A live pack whose monitor has stopped is `stale`. A replay that has ended is not."""
    if not (folders := state_folders(state)):
        if is_shelf(state):
            raise EdgeRulError(f"{state} holds no pack yet. Connect one while the monitor runs.")
        raise EdgeRulError(f"{state} holds no state. Give the --state folder of `run`.")
    reports = list(pack_reports(state))
    shelves = [folder.parent for folder in folders if is_shelf(folder.parent)]
    if any(map(folder_lock.is_held, {*folders, *shelves})):
        return StateStatus(reports, None)
    saves = [_last_save(folder) for folder in folders]
    since = datetime.fromtimestamp(max(saved_s for saved_s, _ in saves)).astimezone()
    absence = f"no monitor is running, and none has saved since {since:%Y-%m-%d %H:%M %Z}"
    reports = [
        replace(report, estimate=as_stale(report.estimate, absence)) if is_live else report
        for report, (_, is_live) in zip(reports, saves, strict=True)
    ]
    return StateStatus(reports, absence)
