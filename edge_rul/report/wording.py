"""A pack's report in an owner's words. The page and the terminal say the same."""

from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from edge_rul.forecast.estimate import span_in_words
from edge_rul.health.event import Event
from edge_rul.health.measurement import (
    CIRCUIT_FIT,
    DEVICE,
    EARLIER_RELEASE,
    FULL_CYCLE,
    GAUGE,
    IC_CURVE,
)
from edge_rul.report.pack import PackReport, end_dates
from firmware_bridge import Status


class StorageTest(NamedTuple):
    """Percent of capacity lost in a first year of storage: half full at 25 °C, or otherwise."""

    mild: float
    at_40_c: float
    full: float
    credit: str


STORAGE_TESTS = {
    "lfp": StorageTest(2.9, 5.5, 7.4, "Naumann et al. 2018"),
    "nmc": StorageTest(7.0, 10.2, 9.5, "Luh and Blank 2024"),
}
_WARM_C, _FULL_SOC = 30, 0.8
_ROUGH_SOH, _FAIR_SOH = 0.03, 0.015  # standard deviations at which a capacity test is advised
_VERY_ROUGH_SOH = 0.04  # more than unknown voltage limits can explain
_RECENT_DAYS = 14
_GAUGES = {
    "counts": "The BMS's own charge gauge does not follow the true capacity, so it is not used.",
    "learns": "The BMS's own charge gauge agrees with the voltage, so it is used too.",
    "unverified": "The BMS's own charge gauge could not be checked against the voltage.",
}
_AGES = {
    "given": "Its age is as you gave it.",
    "board": "Its age is the BMS's own count of cycles.",
    "assumed new": "It is assumed to have been new at the first reading.",
    "assumed used": "It is assumed to be a used pack, of unknown age.",
    "used": "It is a used pack, of unknown age.",
}
_LIMITS = {
    "given": "as you gave them",
    "pack": "which are the limits that the pack keeps to",
    "chemistry": "which are the usual limits of its chemistry",
    "curve": "which are the ends of the voltage curve that you gave",
}
_SOURCES = {
    FULL_CYCLE: "a full discharge",
    CIRCUIT_FIT: "a fit to the voltage",
    IC_CURVE: "the shape of a charge",
    GAUGE: "the BMS's gauge",
    DEVICE: "the device's own figure",
    EARLIER_RELEASE: "an earlier release's estimate",
}
_METHODS = {
    **_SOURCES,
    FULL_CYCLE: "full discharges",
    CIRCUIT_FIT: "how its voltage moves in use",
    IC_CURVE: "the voltage during its charges",
}
EVENT_TITLES = {
    "capacity_step": "A step in capacity",
    "knee": "Faster ageing",
    "self_discharge": "A leaking cell",
    "current_sensor": "A faulty current reading",
    "cell_sensor": "A faulty reading of a cell's voltage",
    "settings": "A setting that does not fit the pack",
}
STATUS_WORDS = {
    Status.OK: "ok",
    Status.WARMING_UP: "no forecast yet",
    Status.OUT_OF_DISTRIBUTION: "forecast not reliable",
    Status.END_OF_LIFE: "end of life",
    Status.STALE: "out of date",
}


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:].rstrip('.')}."


def number(value: float, digits: int = 3) -> str:
    """Rounded to so many significant digits, but never within its whole part."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def source_name(source: str) -> str:
    """A state of an earlier release holds its sources in words already."""
    return _SOURCES.get(source, source)


def energy(kwh: float) -> str:
    return f"{number(kwh)} kWh" if kwh >= 1 else f"{number(1000 * kwh)} Wh"


def long_date(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def duration(days: float) -> str:
    if days >= 2:
        return span_in_words(days)
    return f"{24 * days:.0f} hours" if days >= 1 / 12 else f"{1440 * days:.0f} minutes"


def health(report: PackReport) -> str:
    if (soh := report.estimate.soh) is not None:
        return f"{soh:.0%}" if report.yardstick.is_rated else f"{soh:.0%} of the first measured"
    was_tried = report.capacity_ah or report.estimate.measured_days_ago is not None
    return "Not known" if report.problems or was_tried else "Not measured yet"


def health_range(report: PackReport) -> str:
    """Empty where the error is not known, or is too small to show."""
    low, high = (f"{soh:.0%}" for soh in report.soh_range or (0, 0))
    return "" if low == high else f"{low} to {high}"


def health_detail(report: PackReport) -> str:
    parts = []
    if likely := health_range(report):
        parts.append(f"It is very likely between {likely.replace(' to ', ' and ')}.")
    if report.capacity_ah and report.estimate.soh is None:
        parts.append(f"Its readings show a capacity of {number(report.capacity_ah)} Ah.")
    elif report.capacity_ah and report.rating_ah:
        kwh = f", or about {energy(report.energy_kwh)}," if report.energy_kwh else ""
        base = f"its rated {report.rating_ah:.4g} Ah"
        if not report.yardstick.is_rated:
            base = f"the {number(report.rating_ah)} Ah first measured, as no rating was given"
        parts.append(f"It holds {number(report.capacity_ah)} Ah{kwh} of {base}.")
    if reported_ah := report.estimate.reported_capacity_ah:
        parts.append(f"The device's own figure is {number(reported_ah)} Ah.")
    if (report.estimate.measured_days_ago or 0) > _RECENT_DAYS:
        parts.append(_last_measured(report))
    return " ".join([*parts, f"Its life is taken to end at {report.yardstick.eol:.0%}."])


def _last_measured(report: PackReport) -> str:
    if (days := report.estimate.measured_days_ago) is None:
        return ""
    when = "within a day of" if days < 1 else f"{duration(days)} before"
    return f"It was last measured {when} the last reading."


def nameplate(report: PackReport) -> str:
    rating_ah = report.rating_ah if report.yardstick.is_rated else None
    parts = [
        f"Rated {rating_ah:.4g} Ah" if rating_ah else "No rating given",
        report.chemistry.upper() or "chemistry not given",
    ]
    if report.series_cells:
        parts.append(f"{report.series_cells} cells in series")
    return ", ".join(parts)


def limits(report: PackReport) -> str:
    """What the capacity is measured between."""
    estimate = report.estimate
    if not (estimate.full_v and estimate.empty_v):
        return ""
    load = f" under a load of {estimate.rated_c_rate:.2g}C" if estimate.rated_c_rate else ""
    source = _LIMITS.get(estimate.limits_source or "")
    return (
        f"Capacity is the charge between {estimate.full_v:.2f} V and {estimate.empty_v:.2f} V "
        f"a cell{load}{f', {source}' if source else ''}."
    )


def event_heading(report: PackReport, event: Event) -> str:
    when = f"day {event.began_days:.0f} of the readings"
    if event.began:
        when = long_date(datetime.fromisoformat(event.began).astimezone().date())
    # A sensor fails at a known moment. The others are dated from measurements days apart.
    about = "about " * (event.kind in ("knee", "self_discharge", "capacity_step"))
    word = "on" if event.kind == "capacity_step" else "from"
    return f"{EVENT_TITLES.get(event.kind, event.kind)}, {word} {about}{when}."


def time_left(report: PackReport) -> str:
    estimate = report.estimate
    _, first, last = end_dates(estimate, report.day).values()
    if estimate.status == Status.END_OF_LIFE:
        return "Check the problem first" if report.is_health_in_question else "Reached"
    if first and last:
        return f"{first:%b %Y} to {last:%b %Y}"
    if estimate.rul_cycles is not None:
        return f"In {estimate.rul_low_cycles:.0f} to {estimate.rul_high_cycles:.0f} cycles"
    return "Not known yet"


def time_left_detail(report: PackReport) -> str:
    estimate = report.estimate
    if estimate.status == Status.END_OF_LIFE:
        holds = f"It holds {report.yardstick.eol:.0%} or less"
        if report.is_health_in_question:
            return f"{holds} as it is now, but its cells may not be to blame."
        return f"{holds}. It may still be of use for a time."
    may_be_over = (report.soh_range or (1, 1))[0] <= report.yardstick.eol
    caveat = " The range of its health allows that it is there already." * may_be_over
    if likely := end_dates(estimate, report.day)["eol_date"]:
        cycles = f" or {estimate.rul_cycles:.0f} full cycles" if estimate.rul_cycles else ""
        span = span_in_words(estimate.rul_days or 0)
        guess = f"{likely:%B %Y}, after {span}{cycles}"
        return f"Best guess: {guess}, if it is used as it is now.{caveat}"
    if estimate.rul_cycles is not None:
        return (
            f"Best guess: {estimate.rul_cycles:.0f} full cycles. Its history has no dates.{caveat}"
        )
    return "There is not enough to base a forecast on."


def _has_forecast(report: PackReport) -> bool:
    return report.estimate.rul_days is not None or report.estimate.rul_cycles is not None


def trust(report: PackReport) -> str:
    estimate = report.estimate
    reason = sentence(estimate.reason) if estimate.reason else ""
    if estimate.status == Status.OK:
        held = f"The range for the end of life is meant to be right for {estimate.coverage:.0%} of"
        if report.yardstick.is_starter:
            return (
                f"{held} packs. It rests on tests of other types of cell, and no real pack has "
                "been followed to its end to check it, so take it as a rough guide."
            )
        return f"{held} cells like those that the model was trained on."
    if estimate.status == Status.END_OF_LIFE:
        return "Confirm it with one full discharge before you retire the pack."
    if estimate.status != Status.STALE and not _has_forecast(report):
        return f"There is no forecast for now. {reason}".strip()
    openings = {
        Status.WARMING_UP: "There is no forecast for now.",
        Status.OUT_OF_DISTRIBUTION: "Do not rely on the forecast.",
        Status.STALE: "These figures may be out of date.",
    }
    return f"{openings[estimate.status]} {reason}".strip()


def cell_findings(report: PackReport) -> list[str]:
    estimate = report.estimate
    found = (
        (estimate.weakest_cell, "has the least capacity, and limits the pack"),
        (estimate.unbalanced_cell, "is out of balance, which balancing can mend"),
        (estimate.resistive_cell, "has a high resistance: check its connections first"),
    )
    explained = {event.cell for event in report.problems}  # an event's own remedy comes first
    return [f"Cell {cell} {what}." for cell, what in found if cell and cell not in explained]


def resistance(report: PackReport) -> str:
    """The whole pack's."""
    if not (ohm := report.estimate.resistance_ohm):
        return ""
    text = f"{number(1000 * ohm)} mΩ" + (" at 25 °C" if report.has_temperature else "")
    if growth := report.resistance_growth:
        text += f", {round(100 * (growth - 1)):+d}% since first measured"
    return text


def load_facts(report: PackReport) -> dict[str, str]:
    """Of its latest discharges. A figure that is not known is left out."""
    typical = report.usage and report.usage.discharges.typical()
    if not typical:
        return {}
    found = {"Charge drawn": f"{number(typical.drawn_ah)} Ah"}
    if typical.sag_v > 0:
        found["Voltage sag"] = f"{number(typical.sag_v, 2)} V at {number(typical.current_a, 2)} A"
    if typical.spread_v > 0:
        found["Spread between cells"] = f"{1000 * typical.spread_v:.0f} mV"
    return found


def use_facts(report: PackReport) -> list[tuple[str, str]]:
    history, facts = report.history, []
    if history.age_days is not None and history.has_cycles and len(history) > 1:
        if (days := np.ptp(history.age_days)) >= 7 and np.ptp(history.age_cycles) > 0:
            facts.append(
                ("Full cycles a year", f"{365.25 * np.ptp(history.age_cycles) / days:.0f}")
            )
    shown = (
        ("dod", "Usual depth of a cycle", "{:.0%}"),
        ("mean_soc", "Mean state of charge", "{:.0%}"),
        ("temperature_c", "Mean temperature", "{:.0f} °C"),
    )
    facts += [(label, form.format(v)) for name, label, form in shown if (v := _use(report, name))]
    return facts


def _use(report: PackReport, name: str) -> float | None:
    values = report.history.use.get(name, np.empty(0))
    return next((float(value) for value in values[::-1] if not np.isnan(value)), None)


def storage_advice(report: PackReport) -> list[str]:
    """Only for a chemistry whose storage tests the starter learned from."""
    if (test := STORAGE_TESTS.get(chemistry := report.history.chemistry or "")) is None:
        return []
    cases = (
        ("temperature_c", _WARM_C, "runs warm", f"at 25 °C, and {test.at_40_c}% at 40 °C"),
        ("mean_soc", _FULL_SOC, "is mostly full", f"when half full, and {test.full}% when full"),
    )
    return [
        f"This pack {how}, which ages it faster. In a year of storage, {chemistry.upper()} cells "
        f"lost {test.mild}% of their capacity {losses} ({test.credit}). Yours may differ."
        for name, limit, how, losses in cases
        if (_use(report, name) or 0) > limit
    ]


def basis(report: PackReport) -> list[str]:
    estimate, known, lines = report.estimate, report.history.measured(), []
    if len(known):
        days = np.ptp(known.age_days) if known.age_days is not None else 0
        line = f"The capacity was measured {f'{len(known)} times' if len(known) > 1 else 'once'}"
        line += f" in {span_in_words(days)}" if days >= 2 else ""
        sources = " and from ".join(
            _METHODS.get(own, own) for own in report.findings.evidence or ()
        )
        lines.append(line + (f", from {sources}." if sources else "."))
    if (estimate.measured_days_ago or 0) <= _RECENT_DAYS:
        lines += filter(None, [_last_measured(report)])
    age = _AGES.get(estimate.age_source or "")
    if report.is_renewed:
        age = "Its age is counted from when its cells were replaced."
    lines += filter(None, [limits(report), _GAUGES.get(estimate.gauge or ""), age])
    if not report.is_dated and estimate.rul_days:
        lines.append("Its readings have no dates, so the last one is taken as today's.")
    if estimate.status == Status.END_OF_LIFE or not _has_forecast(report):
        return lines
    model = "a model trained on ageing tests of its type of cell"
    if report.yardstick.is_starter:
        model = "the built-in model, which was trained on public ageing tests"
    return [*lines, f"The forecast comes from {model}."]


def next_step(report: PackReport) -> str:
    """The one thing that would improve the answer most."""
    estimate, advice = report.estimate, report.findings.advice
    if report.problems:
        return "Deal with the problem that is described above."
    if estimate.status == Status.STALE:
        return "Check the cable and the BMS, as no new readings arrive."
    if estimate.status == Status.OUT_OF_DISTRIBUTION:
        return "Check the rating and the units, or train a model on cells of this type."
    if report.findings.is_coarse and advice:
        return sentence(advice)
    if estimate.soh is None or (report.soh_error or 0) > _ROUGH_SOH:
        if estimate.limits_source == "chemistry" and 0 < (report.soh_error or 0) < _VERY_ROUGH_SOH:
            return (
                "Give the voltage limits on its data sheet, with --full-v and --empty-v, "
                "or run one full discharge from full."
            )
        if estimate.soh is not None:
            return "One full charge and then a full discharge would measure its capacity closely."
        return sentence(advice or "one full charge and then a full discharge would measure it")
    if not report.yardstick.is_rated:
        return "Give its rated capacity, with --rated-ah."
    if estimate.status == Status.END_OF_LIFE:
        return "One full discharge from full would confirm it."
    if estimate.age_source in ("used", "assumed used", "assumed new"):
        return "Give its age at the first reading, with --age-days or --age-cycles."
    is_counted = FULL_CYCLE in (report.findings.evidence or ())
    if (report.soh_error or 0) > _FAIR_SOH and advice and not is_counted:
        return "One full charge and then a full discharge would measure its capacity closely."
    return "Keep logging. The range narrows as more of its ageing is seen."


def summary(report: PackReport) -> list[tuple[str, str]]:
    """The page's main points, as labelled lines."""
    events = [
        ("Problem" if own.is_problem else "Event", f"{event_heading(report, own)} {own.message}")
        for own in report.estimate.events
    ]
    lines = [
        ("Pack", f"{nameplate(report)}."),
        *events,
        ("Health", f"{health(report)}. {health_detail(report)}"),
        ("End of life", f"{time_left(report)}. {time_left_detail(report)}"),
        ("Trust", trust(report)),
        *(("Cells", line) for line in cell_findings(report)),
        ("Based on", " ".join(basis(report))),
        ("Next", next_step(report)),
    ]
    return [(label, text) for label, text in lines if text]
