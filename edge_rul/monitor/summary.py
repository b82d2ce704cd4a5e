"""What a state keeps so that a report need not work through its cycles again, and its forecasts.

The summary is the pack's report, less what the checkpoint holds. It names the last record that it
includes, and a reader ignores one that is behind. A forecast is kept once a month, and whenever
the model changes, so that it can later be set beside the fade that came.
"""

import json
import math
import sqlite3
import time
import zlib
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import LifeEstimator
from edge_rul.health.records import Findings, PackOptions
from edge_rul.health.tracker.capacity_history import TrackedPoint
from edge_rul.health.use.usage import Usage
from edge_rul.history import History, Start
from edge_rul.monitor import state_tables
from edge_rul.monitor.state import FORMAT_VERSION, opened
from edge_rul.report.pack import PackReport, Yardstick
from firmware_bridge import Status

_TABLES = (
    "CREATE TABLE IF NOT EXISTS summary (id INTEGER PRIMARY KEY CHECK (id = 1), "
    "last_record INTEGER, content TEXT NOT NULL, arrays BLOB NOT NULL, crc32 INTEGER NOT NULL)",
    "CREATE TABLE IF NOT EXISTS forecasts (id INTEGER PRIMARY KEY, content TEXT NOT NULL)",
)
FADE_HORIZONS_DAYS = (90.0, 180.0, 365.0)
_FORECAST_EVERY_DAYS = 30.0
_SUMMARY_EVERY_S = 60.0  # only a replay adds cycles faster
_COLUMNS = ("cycle", "age_cycles", "capacity_ah", "age_days", "capacity_error_ah")


class PastForecast(NamedTuple):
    """`day` counts from the first reading. Life ends at an SOH of `eol`.

    Attributes:
        fade: The SOH that it was to lose by each of `FADE_HORIZONS_DAYS`. They are part of the
            state's format.
    """

    day: float
    model: str | None
    soh: float
    eol: float
    rul_days: float
    rul_low_days: float | None
    rul_high_days: float | None
    fade: Sequence[float] = ()


def _has(database: sqlite3.Connection, table: str) -> bool:
    return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [table]).fetchone())


def past_forecasts(folder: Path) -> list[PastForecast]:
    with opened(folder) as (database, _):
        if not _has(database, "forecasts"):
            return []
        rows = database.execute("SELECT content FROM forecasts ORDER BY id")
        return [PastForecast(**json.loads(text)) for (text,) in rows]


def _fade_ahead(model: LifeEstimator, report: PackReport) -> list[float]:
    """Nothing after a step in capacity, since the history is then of two packs."""
    if report.steps or not len(report.history.measured()):
        return []
    history = replace(report.history, is_soh=True, new_ah=None)
    days = np.array([0, *FADE_HORIZONS_DAYS])
    now, *later = model.with_plan(report.options.plan).fade(history, None, days)[1].tolist()
    return [round(now - soh, 5) for soh in later]


def _keep_forecast(database: sqlite3.Connection, model: LifeEstimator, report: PackReport) -> None:
    estimate, day = report.estimate, report.elapsed_days
    if estimate.status != Status.OK or not (estimate.soh and estimate.rul_days):
        return
    if row := database.execute("SELECT content FROM forecasts ORDER BY id DESC").fetchone():
        last = json.loads(row[0])
        if last["model"] == estimate.model and day < last["day"] + _FORECAST_EVERY_DAYS:
            return
    lives = estimate.rul_days, estimate.rul_low_days, estimate.rul_high_days
    eol, fade = report.yardstick.eol, _fade_ahead(model, report)
    forecast = PastForecast(day, estimate.model, estimate.soh, eol, *lives, fade)
    database.execute("INSERT INTO forecasts VALUES (NULL, ?)", [json.dumps(forecast._asdict())])


def _encoded(report: PackReport) -> tuple[str, bytes]:
    """The history's columns and then the points, as doubles, with JSON that says which."""
    history = report.history
    columns = {name: getattr(history, name) for name in _COLUMNS} | history.use
    columns = {name: values for name, values in columns.items() if values is not None}
    content = {
        "rows": len(history),
        "columns": list(columns),
        "point_fields": TrackedPoint._fields,
        "start": history.start,
        "chemistry": history.chemistry,
        "is_soh": history.is_soh,
        "new_ah": history.new_ah,
        "findings": asdict(report.findings),
    }
    values = np.concatenate([*columns.values(), np.ravel(report.points)]).astype("<f8")
    return json.dumps(content), zlib.compress(values.tobytes(), 1)


def _checksum(content: str, arrays: bytes) -> int:
    return zlib.crc32(arrays, zlib.crc32(content.encode()))


class Summariser:
    """One monitor's writer. Call it within the transaction that stores the report's records."""

    def __init__(self, model: LifeEstimator) -> None:
        self._model = model
        self._last_record: int | None = -1  # the settings or the model may be new
        self._written_s = -math.inf

    def write(self, database: sqlite3.Connection, report: PackReport, is_last: bool) -> None:
        """`is_last` says that the monitor is about to stop."""
        for statement in _TABLES:
            database.execute(statement)
        _keep_forecast(database, self._model, report)
        (last_record,) = database.execute("SELECT max(id) FROM records").fetchone()
        is_due = time.monotonic() - self._written_s >= _SUMMARY_EVERY_S
        if is_last or (is_due and last_record != self._last_record):
            content, arrays = _encoded(report)
            values = last_record, content, arrays, _checksum(content, arrays)
            database.execute("REPLACE INTO summary VALUES (1, ?, ?, ?, ?)", values)
            self._last_record, self._written_s = last_record, time.monotonic()


def read_summary(folder: Path) -> PackReport | None:
    """What the monitor last said. None if the state has no sound summary that is up to date.

    Raises:
        EdgeRulError: The state itself is damaged, or of a later release.
    """
    query = (
        "SELECT content, arrays, crc32 FROM summary "
        "WHERE last_record IS (SELECT max(id) FROM records)"
    )
    with opened(folder) as (database, version):
        if version != FORMAT_VERSION or not _has(database, "summary"):
            return None
        row = database.execute(query).fetchone()
        if row is None or _checksum(*row[:2]) != row[2]:
            return None
        state_tables.verify_records(database)
        checkpoint, content = state_tables.checkpoint(database), json.loads(row[0])
        if "shown" not in checkpoint or tuple(content["point_fields"]) != TrackedPoint._fields:
            return None
        return _decoded(checkpoint, content, np.frombuffer(zlib.decompress(row[1]), "<f8").copy())


def _decoded(checkpoint: dict[str, Any], content: dict[str, Any], values: Array) -> PackReport:
    shown = checkpoint["shown"]
    shape = len(content["columns"]), content["rows"]
    table, points = np.split(values, [shape[0] * shape[1]])
    columns = dict(zip(content["columns"], table.reshape(shape), strict=True))
    estimate, usage = Estimate.from_json(shown["estimate"]), Usage()
    usage.restore(checkpoint["extractor"]["usage"])
    history = History(
        estimate.cell,
        columns.pop("cycle").astype(np.int64),
        columns.pop("age_cycles"),
        columns.pop("capacity_ah"),
        age_days=columns.pop("age_days", None),
        capacity_error_ah=columns.pop("capacity_error_ah", None),
        use=columns,
        start=Start(*content["start"]),
        chemistry=content["chemistry"],
        is_soh=content["is_soh"],
        new_ah=content["new_ah"],
    )
    tracked = points.reshape(-1, len(TrackedPoint._fields)).tolist()
    return PackReport(
        estimate,
        history,
        Yardstick(**shown["yardstick"]),
        Findings.from_json(content["findings"]),
        usage,
        options=PackOptions(**checkpoint.get("pack", {})),
        points=tuple(TrackedPoint._make([*own[:-1], int(own[-1])]) for own in tracked),
    )
