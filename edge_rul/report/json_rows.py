"""Reports as JSON, for `report --json`, `status --json` and the live page."""

import math
from collections.abc import Sequence
from typing import Any

from edge_rul.report.description import describe
from edge_rul.report.lifetime_record import lifetime_json
from edge_rul.report.pack import PackReport, published
from edge_rul.report.shelf import Standing, rank


def json_row(standing: Standing, place: int) -> dict[str, Any]:
    report = standing.report
    typical = report.usage and report.usage.discharges.typical()
    discharge = typical and {n: None if math.isnan(v) else v for n, v in typical._asdict().items()}
    return {
        **published(report.estimate, report.day),
        "energy_kwh": report.energy_kwh,
        "typical_discharge": discharge,
        "rank": place,
        "action": standing.action,
        "action_reasons": standing.reasons,
        "lifetime": lifetime_json(report),
        "description": describe(standing).to_json(),
    }


def json_rows(reports: Sequence[PackReport], worst_first: bool = True) -> list[dict[str, Any]]:
    placed = list(enumerate(rank(reports), 1))
    if not worst_first:
        placed.sort(key=lambda pair: pair[1].number)
    return [json_row(standing, place) for place, standing in placed]
