"""A pack's data on use for the EU battery passport, as IDTA 02035-5, "Product Condition" 1.0.1.

The units are those of the model's ProductCondition_shared.ttl. What we do not measure as the model
defines it is left out: certified and remaining energy, power at a stated SOC, and the whole
battery's self-discharge. `Pack` and `Scope` are ours, and the schema allows them.
"""

import json
import math
import os
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from edge_rul.errors import EdgeRulError
from edge_rul.report.lifetime_record import lifetime_json, lifetime_scope
from edge_rul.report.pack import PackReport
from edge_rul.storage import write_file

_MINUTES_OF = {
    "TimeExtremeHighTemp": "hours_hot",
    "TimeExtremeLowTemp": "hours_cold",
    "TimeExtremeHighTempCharging": "hours_charging_hot",
    "TimeExtremeLowTempCharging": "hours_charging_cold",
}
_OF_SENSORS = ("current_sensor", "cell_sensor", "settings")  # nothing befell the battery


def product_condition(report: PackReport) -> dict[str, Any]:
    """Raises EdgeRulError, saying why, if the pack lacks what the model requires."""
    estimate, record = report.estimate, lifetime_json(report)
    if record is None or report.usage is None:
        raise EdgeRulError("it needs a log of readings, or a monitor's state")
    if math.isnan(soc := report.usage.lifetime["last_soc"]):
        raise EdgeRulError("it needs the state of charge, which the readings have not given")
    cycles = record["equivalent_full_cycles"]
    if estimate.age_source in ("given", "board") or cycles is None:
        cycles = estimate.age_cycles  # these count from new
    if cycles is None:
        raise EdgeRulError("it needs the count of full cycles. Give --rated-ah")
    now = datetime.now(timezone.utc).isoformat(timespec="seconds")
    when = {"LastUpdate": estimate.last_reading or now}
    efficiency = record["recent_round_trip_efficiency"]
    values = {
        "NumberOfFullCycles": int(cycles),
        "StateOfCharge": 100 * soc,
        "EnergyThroughput": record["discharged_kwh"],
        "CapacityThroughput": record["discharged_ah"],
        "RemainingCapacity": report.energy_kwh,
        "RemainingRoundTripEnergyEfficiency": efficiency and 100 * efficiency,
    }
    minutes = {n: round(60 * record[h], 1) for n, h in _MINUTES_OF.items() if record[h] is not None}
    return {
        "Pack": estimate.cell,
        "Scope": "Simulated. " * estimate.simulated + lifetime_scope(report),
        **{
            name: {f"{name}Value": round(value, 6), **when}
            for name, value in values.items()
            if value is not None
        },
        "TemperatureInformation": {**minutes, **when},
        "NegativeEvents": [
            {"NegativeEventValue": own.message, "LastUpdate": own.began or when["LastUpdate"]}
            for own in estimate.events
            if own.is_problem and own.kind not in _OF_SENSORS
        ],
        "InformationOnAccidents": [],
    }


def write_passports(
    documents: Sequence[dict[str, Any]], path: str | os.PathLike[str], is_one_pack: bool
) -> None:
    """One pack's object, or a list of them. A name that ends in .jsonl gets one on each line."""
    lines = [json.dumps(own, allow_nan=False) for own in documents]
    if Path(path).suffix.lower() == ".jsonl":
        text = "\n".join(lines)
    elif is_one_pack:
        text = json.dumps(documents[0], indent=2)
    else:
        text = "[\n" + ",\n".join(lines) + "\n]"
    write_file(Path(path), f"{text}\n".encode())
