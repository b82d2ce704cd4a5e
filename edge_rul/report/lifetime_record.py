"""The lifetime record as JSON and in words, in the order of Annex VII of Regulation 2023/1542."""

import math
from datetime import datetime, timedelta, timezone
from typing import Any

from edge_rul.health.use.constants import LIFETIME
from edge_rul.health.use.lifetime import Lifetime
from edge_rul.report.pack import PackReport, day_of, is_dated
from edge_rul.report.wording import duration, energy, long_date, number, resistance

_HOURS = ("cold", "hot", "charging_cold", "charging_hot")
_LEAST_LEAK_PER_DAY = 0.0002  # smaller figures are noise


def _lifetime(report: PackReport) -> Lifetime | None:
    """None for a table of cycles or check-ups, and before the first reading."""
    lifetime = report.usage.lifetime if report.usage else None
    return None if lifetime is None or math.isnan(lifetime["first_s"]) else lifetime


def _in_service_since(report: PackReport) -> str | None:
    if report.options.age_days is None or not report.is_dated:
        return None
    age_days = report.elapsed_days + report.options.age_days
    if report.is_renewed:
        age_days = report.estimate.age_days or 0
    return str(report.day - timedelta(min(age_days, 36500)))


def _why_no_capacity(report: PackReport) -> str:
    if report.has_failed:
        return "the pack has failed"
    if any(event.kind in ("current_sensor", "settings") for event in report.problems):
        return "a faulty reading or setting hides it"
    return "the readings do not show it well enough yet"


def _why_no_resistance(report: PackReport, lifetime: Lifetime) -> str:
    if any(event.kind == "current_sensor" for event in report.problems):
        return "the current reading is faulty"
    if lifetime.resistance_ohm.points:
        return "it has not been measured since the pack was changed"
    return "it needs more sudden steps of the current, logged at least once a minute"


def _why_unknown(report: PackReport, lifetime: Lifetime) -> dict[str, str | None]:
    """For each item, the reason that holds if it is not known."""
    recent = lifetime.recent.why_no_efficiency
    in_service = "the readings have no dates"
    if report.options.age_days is None:
        in_service = "it needs --age-days" + (
            "" if report.is_dated else ", and readings with dates"
        )
    deep = "it needs one cell's voltage and its limit, from --chemistry and --series-cells"
    if lifetime.total.lacks_discharges:
        deep = "most of its discharges are not in the readings"
    power = "it needs the resistance" + " on more days" * bool(report.resistances_ohm)
    return {
        "capacity_ah": _why_no_capacity(report),
        "power_capability": _why_no_capacity(report) if report.has_failed else power,
        "round_trip_efficiency": lifetime.total.why_no_efficiency,
        "recent_round_trip_efficiency": recent and f"in recent months, {recent}",
        "self_discharge_per_day": "it needs close comparisons of the cells' voltages, over weeks",
        "resistance_ohm": _why_no_resistance(report, lifetime),
        "manufactured": "a pack's readings do not tell it",
        "in_service_since": in_service,
        "equivalent_full_cycles": "it needs --rated-ah",
        "deep_discharges": deep,
        **{f"hours_{name}": "the readings have no temperature" for name in _HOURS},
    }


def _rounded(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_rounded(own) for own in value]
    return float(f"{value:.6g}") if isinstance(value, float) else value


def lifetime_json(report: PackReport) -> dict[str, Any] | None:
    """What cannot be known is None, and has its reason under `unknown`."""
    if (lifetime := _lifetime(report)) is None:
        return None
    total, first_s, growth = lifetime.total, lifetime["first_s"], report.estimate.resistance_growth
    since = datetime.fromtimestamp(round(first_s), timezone.utc) if is_dated(first_s) else None
    has_limit, has_temperature = lifetime["empty_v"] > 0, lifetime["temperature_h"] > 0
    deep = int(lifetime["deep_discharges"])
    is_depth_known = has_limit and (deep or not total.lacks_discharges)
    record = {
        "since": since and since.isoformat(),
        "since_first_reading": not lifetime.began_late,
        "days": lifetime["elapsed_s"] / 86400,
        "hours_logged": lifetime["logged_h"],
        "capacity_ah": report.capacity_ah,
        "power_capability": 1 / growth if growth and not report.has_failed else None,
        "round_trip_efficiency": total.efficiency,
        "charge_imbalance": total.imbalance,
        "recent_round_trip_efficiency": lifetime.recent.efficiency,
        "self_discharge_per_day": report.findings.self_discharge_per_day,
        "self_discharge_history": lifetime.self_discharge.points,
        "resistance_ohm": report.resistance_ohm,
        "resistance_history": lifetime.resistance_ohm.points,
        "manufactured": None,
        "in_service_since": _in_service_since(report),
        "charged_kwh": total.charged_wh / 1000,
        "discharged_kwh": total.discharged_wh / 1000,
        "charged_ah": total.charged_ah,
        "discharged_ah": total.discharged_ah,
        "deep_discharges": deep if is_depth_known else None,
        "deep_discharge_below_v": lifetime["empty_v"] - LIFETIME.deep_margin_v
        if has_limit
        else None,
        "cold_below_c": LIFETIME.cold_c,
        "hot_above_c": LIFETIME.hot_c,
        **{f"hours_{n}": lifetime[f"{n}_h"] if has_temperature else None for n in _HOURS},
        "equivalent_full_cycles": report.rating_ah and total.cycled_ah / report.rating_ah,
    }
    reasons = _why_unknown(report, lifetime)
    unknown = {name: why for name, why in reasons.items() if record[name] is None}
    return {**{name: _rounded(value) for name, value in record.items()}, "unknown": unknown}


def _efficiency(lifetime: Lifetime) -> str:
    total, recent = lifetime.total, lifetime.recent
    text = f"{total.efficiency or 0:.1%}"
    if total.imbalance > 0.005:
        text += f", give or take {total.imbalance:.1%}, by which the charge in and out differ"
    if recent != total and recent.efficiency:
        text += f"; in recent months {recent.efficiency:.1%}"
    return text


def lifetime_lines(report: PackReport) -> list[tuple[str, str]]:
    if (lifetime := _lifetime(report)) is None or (record := lifetime_json(report)) is None:
        return []
    v = {name: value or 0 for name, value in record.items()}  # an unknown one's line is not shown

    def hours(name: str) -> str:
        spent_h, charging_h = (round(v[f"hours_{own}"], 1) for own in (name, f"charging_{name}"))
        return (
            f"{number(spent_h)} hours, {number(charging_h)} of them charging" if spent_h else "None"
        )

    rate = v["self_discharge_per_day"]
    leak = f"The worst cell loses {rate:.2%} a day more than the others"
    if rate < _LEAST_LEAK_PER_DAY:
        leak = f"No cell loses {_LEAST_LEAK_PER_DAY:.2%} a day more than the others"
    deep = f"{v['deep_discharges'] or 'None'}"
    if lifetime.total.lacks_discharges:
        deep = f"At least {deep}"
    counted = "in" if lifetime.total.lacks_discharges else "out"
    cycles = f"{number(v['equivalent_full_cycles'])} (the charge {counted}, divided by the rating)"
    lines = (
        ("capacity_ah", "Remaining capacity", f"{number(v['capacity_ah'])} Ah"),
        (
            "power_capability",
            "Remaining power",
            f"{v['power_capability']:.0%} of the first measured, judged by the resistance",
        ),
        ("round_trip_efficiency", "Round-trip efficiency", _efficiency(lifetime)),
        ("self_discharge_per_day", "Self-discharge", leak),
        ("resistance_ohm", "Resistance of the whole pack", resistance(report)),
        ("manufactured", "Date of manufacture", ""),
        ("in_service_since", "In service since", f"{v['in_service_since']}, by its age"),
        (
            "charged_kwh",
            "Energy throughput",
            f"{energy(v['charged_kwh'])} in, {energy(v['discharged_kwh'])} out",
        ),
        (
            "charged_ah",
            "Charge throughput",
            f"{number(v['charged_ah'])} Ah in, {number(v['discharged_ah'])} Ah out",
        ),
        (
            "deep_discharges",
            "Deep discharges",
            f"{deep}, counted when a cell falls under {v['deep_discharge_below_v']:.2f} V",
        ),
        ("hours_cold", f"Time under {LIFETIME.cold_c:.0f} °C", hours("cold")),
        ("hours_hot", f"Time over {LIFETIME.hot_c:.0f} °C", hours("hot")),
        ("equivalent_full_cycles", "Equivalent full cycles", cycles),
    )
    unknown = record["unknown"]
    shown = {
        label: f"Not known: {unknown[name]}" if name in unknown else text
        for name, label, text in lines
    }
    if any(event.kind == "self_discharge" for event in report.problems):
        if rate < _LEAST_LEAK_PER_DAY:  # it was found another way than by comparing the cells
            shown["Self-discharge"] = "A loss of charge was found, as its event says"
    return list(shown.items())


def lifetime_scope(report: PackReport) -> str:
    """Since when it counts, and what it leaves out."""
    if (lifetime := _lifetime(report)) is None:
        return ""
    days = lifetime["elapsed_s"] / 86400
    since = "the upgrade that began this record" if lifetime.began_late else "the first reading"
    if is_dated(lifetime["first_s"]):
        since += f", on {long_date(day_of(lifetime['first_s']))}"
    text = f"Counted over {duration(days)} since {since}."
    if days and (logged := lifetime["logged_h"] / 24 / days) < 0.99:
        text += f" The readings cover {number(100 * logged, 2)}% of that time; gaps count nothing."
    if report.steps:
        change = "its cells were replaced" if report.is_renewed else "the capacity changed"
        text += f" It includes the time before {change}."
    if any(event.kind == "current_sensor" for event in report.estimate.events):
        text += " The throughput is wrong for the time that the current reading was faulty."
    return text
