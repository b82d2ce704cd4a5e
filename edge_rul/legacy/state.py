"""States of versions 1 to 3 as today's records and checkpoint."""

import json
import math
import sqlite3
from dataclasses import replace
from typing import Any

import numpy as np

from edge_rul.arrays import Array, pack, unpack
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.verdict import Doubts, Forecast, as_stale, decide
from edge_rul.health.records import CycleRecord
from edge_rul.samples import DATED_S
from firmware_bridge import Status

_KNOWN_STD = 0.1  # version 2 gave no capacity that was known less well
# Version 2's names of the window's counters that have since been renamed, and of those that stay.
_WINDOW_NAMES = {
    "fast_a": "fast_rc_a",
    "slow_a": "slow_rc_a",
    "branch": "hysteresis",
    "doubt_ah2": "count_variance_ah2",
    **{name: name for name in "current_a soc charge_ah active_h segment scale_ah".split()},
    **{name: name for name in "lowest_ah highest_ah step_ohm steps".split()},
}


def _extractor(old: dict[str, Any], progress: dict[str, Any], cells: int = 1) -> dict[str, Any]:
    """Today's snapshot, with the parts that both versions share with it."""
    from edge_rul.health.extractor import FeatureExtractor  # needs Numba
    from edge_rul.health.measurements.window import Window

    snapshot, counters = FeatureExtractor().snapshot(), old["tracker"]["counters"]
    snapshot.update(
        {name: old[name] for name in ("tracker", "curves", "vmd", "usage") if name in old}
    )
    snapshot["progress"].update({n: v for n, v in progress.items() if n in snapshot["progress"]})
    snapshot["screening"]["last"] = counters["time_s"], counters["elapsed_s"]
    window = Window(cells, counters["elapsed_s"], counters["time_s"])
    snapshot["sources"].update(window=window.snapshot(), settings=None)
    return snapshot


def _from_version_1(
    old: dict[str, Any], given_cycles: float, last: CycleRecord | None
) -> dict[str, Any]:
    progress = {**old["progress"], "elapsed_s": last.elapsed_s if last else 0.0}
    progress["age_cycles"] -= given_cycles
    if math.isfinite(old["filter"]["variance_ah2"]):
        progress["capacity_ah"] = old["filter"]["capacity_ah"]
    counters = old["tracker"]["counters"]
    counters["reported_s"] = counters["elapsed_s"]
    return _extractor(old, progress)


def _window_from_version_2(new: dict[str, Any], old: dict[str, Any], points: Array) -> Array:
    """Carries the fit's open window on, and the steps of the current that gave the resistance."""
    from edge_rul.health.measurements import window as w

    counters, old_counters = new["counters"], old["counters"]
    counters.update({name: old_counters[old_name] for old_name, name in _WINDOW_NAMES.items()})
    rows = unpack(new["rows"]).reshape(w.ROWS, -1)
    rows[-2, w.CELLS :] = unpack(old["rows"]).reshape(3, -1)[-1, w.CELLS - 1 :]
    rows[-1, w.CELLS :], rows[1, w.CELLS :] = old_counters["step_squares"], np.nan
    new["rows"] = pack(rows)
    if not len(points):
        return points
    exchange_a = w.EXCHANGE_C_RATE * counters["scale_ah"]
    kinetic_a = exchange_a * np.arcsinh(points[:, w.CURRENT_A] / exchange_a)
    points = np.insert(points, w.KINETIC_A, kinetic_a, axis=1)[-(w.MAX_POINTS - 4) :]
    points[:, w.ELAPSED_S] += counters["elapsed_s"] - old_counters["clock_s"]
    counters["began_s"] = points[0, w.ELAPSED_S]
    counters["began_time_s"] = counters["time_s"] - counters["elapsed_s"] + counters["began_s"]
    counters["window_low_ah"] = points[:, w.CHARGE_AH].min()
    counters["window_high_ah"] = points[:, w.CHARGE_AH].max()
    return points


def from_version_2(checkpoint: dict[str, Any], points: Array) -> tuple[dict[str, Any], Array]:
    """The checkpoint and the window's points. The records need no change.

    Version 2's filter and its learned OCV curve have no successor. The capacities that they gave
    are in the records, where the tracker reads them as an earlier release's.
    """
    old = checkpoint["extractor"]
    tally, capacity = old["tally"], old["capacity"]
    memory = capacity["memory"]
    progress = {**tally, "retractions": memory["retractions"]}
    if capacity["filter"]["covariance"][0][0] < _KNOWN_STD**2:
        progress["capacity_ah"] = math.exp(capacity["filter"]["mean"][0])
    snapshot = _extractor(old, progress, old["points"]["cells"])
    sources = snapshot["sources"]
    sources["gauge"].update({n: v for n, v in capacity["gauge"].items() if n in sources["gauge"]})
    sources["gauge"]["verdict"] = memory["gauge_verdict"]
    sources["memory"].update(
        nominal_ah=memory["nominal_ah"], partial_fraction=tally.get("partial_share", 0.0)
    )
    sources["voltage"]["cells"] = capacity["cells"]
    sources["voltage"]["circuit"]["offset_a"] = memory["offset_a"]
    points = _window_from_version_2(sources["window"], old["points"], points)
    check = dict(checkpoint.get("current_check", {}))
    check["is_faulty"] = check.pop("doubted", False)
    return {**checkpoint, "extractor": snapshot, "current_check": check}, points


def _with_action(shown: dict[str, Any]) -> dict[str, Any]:
    """What the monitor last said, with the action that estimates did not have then."""
    estimate, yardstick = Estimate.from_json(shown["estimate"]), shown["yardstick"]
    status, reason = estimate.status, estimate.reason or ""
    has_life = (estimate.rul_cycles, estimate.rul_days) != (None, None)
    doubts = Doubts(has_ended=estimate.rul_high_cycles == 0 or status == Status.END_OF_LIFE)
    if status == Status.OUT_OF_DISTRIBUTION:
        doubts = Doubts(unfamiliar=reason)
    elif status == Status.WARMING_UP or not has_life:
        doubts = Doubts(waiting=reason)
    decided = decide(Forecast(estimate, doubts, yardstick["eol"], yardstick["is_rated"]))
    decided = as_stale(decided, reason) if status == Status.STALE else decided
    return {**shown, "estimate": decided.to_json()}


def from_version_3(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Version 3 kept the check of the current, and a seed's check-ups, outside the estimator."""
    new, seed = dict(checkpoint), dict(checkpoint.get("seed", {}))
    guard = {**new.pop("current_check", {}), "factor": new.pop("current_factor", 1.0)}
    new["extractor"] = {**checkpoint["extractor"], "guard": guard}
    new["check_ups"] = seed.pop("check_ups", None)
    new["seed"] = {**seed, "is_table": new["check_ups"] is not None}
    counters = checkpoint["extractor"]["tracker"]["counters"]
    if (first_s := counters["time_s"] - counters["elapsed_s"]) > DATED_S:
        new["covered_s"] = {"earlier releases": [first_s, counters["time_s"]]}
    if checkpoint.get("shown"):
        new["shown"] = _with_action(checkpoint["shown"])
    return new


def read(
    database: sqlite3.Connection, checkpoint: dict[str, Any]
) -> tuple[list[CycleRecord], dict[str, Any]]:
    """Version 1 added `--age-cycles` to each record. It is taken out again, and remembered."""
    rows = database.execute("SELECT record, cell_shares FROM cycles ORDER BY cycle")
    records = [
        CycleRecord(**json.loads(text), cell_shares=shares and np.frombuffer(shares, "<f4"))
        for text, shares in rows
    ]
    if not checkpoint:
        return records, checkpoint
    given_cycles = checkpoint["extractor"]["progress"]["age_cycles"]
    if records:
        given_cycles = records[0].age_cycles - records[0].cycle
        if not records[0].complete:  # it counted for some part of a cycle
            given_cycles = math.ceil(given_cycles - 1e-6)
    given_cycles = max(given_cycles, 0)
    records = [replace(r, age_cycles=r.age_cycles - given_cycles) for r in records]
    last = records[-1] if records else None
    shares = last.cell_shares if last else None
    return records, {
        **checkpoint,
        "extractor": _from_version_1(checkpoint["extractor"], given_cycles, last),
        "pack": {"age_cycles": given_cycles or None},
        "findings": {} if shares is None else {"weakest_cell": int(shares.argmin()) + 1},
    }
