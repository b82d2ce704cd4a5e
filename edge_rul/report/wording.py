"""A pack's report in an owner's words. `description` gathers them."""

from collections.abc import Iterable
from datetime import date, datetime

import numpy as np

from edge_rul.forecast.estimate import span_in_words
from edge_rul.health.event import FATAL_KINDS, Event
from edge_rul.health.measurement import (
    CIRCUIT_FIT,
    DEVICE,
    EARLIER_RELEASE,
    FULL_CYCLE,
    GAUGE,
    IC_CURVE,
)
from edge_rul.report.pack import RANGE_SIGMAS, PackReport, end_dates
from firmware_bridge import Status

RECENT_DAYS = 14  # an older measurement is worth pointing out
_GAUGES = {
    "counts": "The BMS's own charge gauge does not follow the true capacity, so it is not used.",
    "learns": "The BMS's own charge gauge agrees with the voltage, so it is used too.",
    "unverified": "The BMS's own charge gauge could not be checked against the voltage.",
}
_PROFILES = {
    True: "Its voltage fits the profile that the model learned from cells of its type.",
    False: "Its voltage does not fit the model's profile, so its chemistry's curves are used.",
    None: "",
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
    "profile": "which are the limits of the cells that the model learned from",
}
_SOURCES = {
    FULL_CYCLE: "a full charge or discharge",
    CIRCUIT_FIT: "a fit to the voltage",
    IC_CURVE: "the shape of a charge",
    GAUGE: "the BMS's gauge",
    DEVICE: "the device's own figure",
    EARLIER_RELEASE: "an earlier release's estimate",
}
_METHODS = {
    **_SOURCES,
    FULL_CYCLE: "full charges or discharges",
    CIRCUIT_FIT: "how its voltage moves in use",
    IC_CURVE: "the voltage during its charges",
}
_USE = {
    "cycles_per_day": ("{} full cycles a day", "{:.2g}"),
    "temperature_c": ("a temperature of {}", "{:.0f} °C"),
    "dod": ("a depth of discharge of {}", "{:.0%}"),
    "mean_soc": ("a mean state of charge of {}", "{:.0%}"),
    "charge_c_rate": ("charging at {}", "{:.2g}C"),
    "discharge_c_rate": ("discharging at {}", "{:.2g}C"),
}
EVENT_TITLES = {
    "capacity_step": "A step in capacity",
    "knee": "Faster ageing",
    "self_discharge": "A leaking cell",
    "current_sensor": "A faulty current reading",
    "cell_sensor": "A faulty reading of a cell's voltage",
    "settings": "A setting that does not fit the pack",
    "overheating": "Overheating",
    "cell_failure": "A failed cell",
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


def listed(texts: Iterable[str]) -> str:
    *others, last = texts
    return f"{', '.join(others)} and {last}" if others else last


def use_value(key: str, value: float) -> str:
    """`key` is one of a plan's."""
    return _USE[key][1].format(value)


def use_in_words(key: str, value: float) -> str:
    text = _USE[key][0].format(use_value(key, value))
    return "1 full cycle a day" if text == "1 full cycles a day" else text


def source_name(source: str) -> str:
    """A state of an earlier release holds its sources in words already."""
    return _SOURCES.get(source, source)


def energy(kwh: float) -> str:
    return f"{number(kwh)} kWh" if kwh >= 1 else f"{number(1000 * kwh)} Wh"


def full_cycles(count: float) -> str:
    return "1 full cycle" if round(count) == 1 else f"{count:.0f} full cycles"


def long_date(day: date) -> str:
    return f"{day.day} {day:%B %Y}"


def local_time(iso: str) -> str:
    return f"{datetime.fromisoformat(iso).astimezone():%Y-%m-%d %H:%M %Z}"


def duration(days: float) -> str:
    if days >= 2:
        return span_in_words(days)
    return f"{24 * days:.0f} hours" if days >= 1 / 12 else f"{1440 * days:.0f} minutes"


def as_of(report: PackReport) -> str:
    if not (report.usage and report.is_dated):
        return f"Made on {long_date(report.day)}"
    last = datetime.fromtimestamp(report.usage.last_s).astimezone()
    return f"As of {long_date(report.day)}, {last:%H:%M %Z}"


def verdict_words(report: PackReport) -> str:
    estimate = report.estimate
    if estimate.verdict == Status.END_OF_LIFE and estimate.action != "retire":
        return "under its limit"
    if estimate.verdict == Status.OUT_OF_DISTRIBUTION and not _has_forecast(report):
        return STATUS_WORDS[Status.WARMING_UP]
    return STATUS_WORDS[estimate.verdict]


def notice(report: PackReport) -> str:
    if not report.is_stale:
        return ""
    return (
        f"{sentence(report.estimate.reason or 'no readings arrive')} This is the verdict of its "
        "last reading. Check the monitor, its cable and the BMS."
    )


def health(report: PackReport) -> str:
    if (soh := report.estimate.soh) is not None:
        return f"{soh:.0%}" if report.yardstick.is_rated else f"{soh:.0%} of the first measured"
    if report.has_failed:
        return "Failed"
    was_tried = report.capacity_ah or report.estimate.measured_days_ago is not None
    return "Not known" if report.problems or was_tried else "Not measured yet"


def why_no_health(report: PackReport) -> str:
    kinds = {event.kind for event in report.problems}
    if report.has_failed:
        return "What it held before it failed no longer counts."
    if "settings" in kinds:
        return "Its health cannot be told while a setting does not fit the pack."
    if "current_sensor" in kinds:
        return "Its health cannot be told while its current reading is faulty."
    last_step_day = max((event.began_days for event in report.steps), default=-1.0)
    if not report.points:
        if len(report.history.measured()):
            return "What was measured is too rough to tell its health."
        return "No measurement of its capacity has succeeded."
    if (latest := report.points[-1]).day < last_step_day:
        return "It has not been measured since it was changed."
    low, high = (max(latest.capacity_ah + k * RANGE_SIGMAS * latest.std_ah, 0) for k in (-1, 1))
    if (report.estimate.measured_days_ago or 0) > RECENT_DAYS:
        return "What was measured is too rough or too old to tell its health now."
    return (
        f"Its latest measurement allows anything from {number(low, 2)} to {number(high, 2)} Ah, "
        "which is too rough to state."
    )


def health_range(report: PackReport) -> str:
    """Empty where the error is not known, or is too small to show."""
    low, high = (f"{soh:.0%}" for soh in report.soh_range or (0, 0))
    return "" if low == high else f"{low} to {high}"


def health_detail(report: PackReport) -> str:
    if report.has_failed:
        return why_no_health(report)
    parts = [why_no_health(report)] if report.estimate.soh is None else []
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
    if (report.estimate.measured_days_ago or 0) > RECENT_DAYS:
        parts.append(_last_measured(report))
        if report.points and report.estimate.soh is not None:
            parts.append("Its fade since then is extrapolated.")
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
    word = "on" if event.kind in ("capacity_step", *FATAL_KINDS) else "from"
    title = EVENT_TITLES.get(event.kind, event.kind)
    if event.kind == "self_discharge" and not event.cell:
        title = "A loss of charge"
    return f"{title}, {word} {about}{when}."


def _is_spent(report: PackReport) -> bool:
    """The best guess is that no life is left, though the evidence is not firm."""
    estimate = report.estimate
    return _has_forecast(report) and not (estimate.rul_days or estimate.rul_cycles)


def time_left(report: PackReport) -> str:
    estimate = report.estimate
    _, first, last = end_dates(estimate, report.day).values()
    if estimate.verdict == Status.END_OF_LIFE:
        return "Reached" if estimate.action == "retire" else "Check the problem first"
    if _is_spent(report):
        return "Probably reached"
    if first and last:
        return " to ".join(dict.fromkeys(f"{day:%b %Y}" for day in (first, last)))
    if estimate.rul_cycles is not None:
        return f"In {estimate.rul_low_cycles:.0f} to {estimate.rul_high_cycles:.0f} cycles"
    return "Not known yet"


def _use_ahead(report: PackReport, source: str) -> dict[str, str]:
    """The parts of the forecast's use that are `planned`, `measured` or `assumed`."""
    use, sources = report.estimate.use or {}, report.estimate.use_source or {}
    return {key: use_in_words(key, use[key]) for key in use if sources.get(key) == source}


def _condition(report: PackReport) -> str:
    """The use that a date holds for. `basis` has the rest of what is assumed."""
    if not report.estimate.use_source:  # a model of a release before the ageing law does not tell
        return "at its recent pace of use, or at an assumed one if its readings span too few days"
    planned, assumed = _use_ahead(report, "planned"), _use_ahead(report, "assumed")
    parts = [f"with {listed(planned.values())}, as planned"] if planned else []
    if pace := assumed.get("cycles_per_day"):
        parts.append(f"with {pace}, which is assumed, as the readings do not show its pace")
    return ", and ".join(parts) or "if it is used as it is now"


def _best_guess(report: PackReport) -> str:
    estimate = report.estimate
    likely, _, last = end_dates(estimate, report.day).values()
    if _is_spent(report):
        latest = ""
        if last and estimate.rul_high_days:
            latest = f" It may yet last until {last:%B %Y}."
        elif estimate.rul_high_cycles:
            latest = f" It may yet last {full_cycles(estimate.rul_high_cycles)}."
        return f"Best guess: no life is left, but the evidence is not firm.{latest}"
    guess = f"{full_cycles(estimate.rul_cycles or 0)}. Its history has no dates"
    if likely:
        cycles = f" or {full_cycles(estimate.rul_cycles)}" if estimate.rul_cycles else ""
        span = duration(estimate.rul_days or 0)
        guess = f"{likely:%B %Y}, after {span}{cycles}, {_condition(report)}"
    elif planned := _use_ahead(report, "planned"):
        guess += f". The plan is {listed(planned.values())}"
    if (report.soh_range or (1, 1))[0] <= report.yardstick.eol:
        guess += ". The range of its health allows that it is there already"
    return f"Best guess: {guess}."


def time_left_detail(report: PackReport) -> str:
    estimate, limit = report.estimate, f"{report.yardstick.eol:.0%}"
    if report.has_failed:
        return "A failure ends its life, whatever its capacity."
    if estimate.verdict == Status.END_OF_LIFE:
        if estimate.action != "retire":
            return f"It measured {limit} or less, but its cells may not be to blame."
        return f"It has been measured at {limit} or less. It may still be of use for a time."
    return _best_guess(report) if _has_forecast(report) else _why_no_forecast(report)


def _has_forecast(report: PackReport) -> bool:
    return report.estimate.rul_days is not None or report.estimate.rul_cycles is not None


def _reason(report: PackReport) -> str:
    """A stale estimate's reason is the notice's."""
    return sentence(reason) if (reason := report.estimate.reason) and not report.is_stale else ""


def _why_no_forecast(report: PackReport) -> str:
    if report.estimate.soh is None:
        return "A forecast needs its health."
    reason, advice = _reason(report), report.findings.advice
    return reason.replace(f": {advice}", "") or "There is not enough to base a forecast on."


def trust(report: PackReport) -> str:
    """How far to trust the forecast, if there is one."""
    estimate = report.estimate
    if estimate.verdict == Status.END_OF_LIFE or not _has_forecast(report):
        return ""
    if estimate.verdict == Status.OUT_OF_DISTRIBUTION:
        return f"Do not rely on the forecast. {_reason(report)}".strip()
    held = f"The range for the end of life is meant to be right for {estimate.coverage or 0:.0%} of"
    text = f"{held} cells like those that the model was trained on."
    if report.yardstick.is_starter:
        text = (
            f"{held} packs. It rests on tests of other types of cell, and no real pack has "
            "been followed to its end to check it, so take it as a rough guide."
        )
    if estimate.untested:
        text += f" No cell was tested at {listed(estimate.untested)}."
    return f"{text} {_reason(report)}".strip()


def cell_findings(report: PackReport) -> list[str]:
    estimate = report.estimate
    least = " of the others" if report.left_out_cells else ", and limits the pack"
    found = (
        (estimate.weakest_cell, f"has the least capacity{least}"),
        (estimate.unbalanced_cell, "is out of balance, which balancing can mend"),
        (estimate.resistive_cell, "has a high resistance: check its connections first"),
    )
    lines = []
    for cells, what in ((report.faulty_cells, "faulty"), (report.left_out_cells, "left out")):
        if cells:
            numbers = listed(map(str, sorted(cells)))
            named = f"Cells {numbers} are" if len(cells) > 1 else f"Cell {numbers} is"
            lines.append(f"{named} {what}: see the problem above.")
    explained = report.faulty_cells | report.left_out_cells  # an event's own remedy comes first
    lines += [f"Cell {cell} {what}." for cell, what in found if cell and cell not in explained]
    if not lines and len(report.findings.cell_shares or ()) > 1 and not report.has_failed:
        return ["No cell clearly stands out from the others."]
    return lines


def resistance(report: PackReport) -> str:
    """The whole pack's."""
    if not (ohm := report.resistance_ohm):
        return ""
    text = f"{number(1000 * ohm)} mΩ" + (" at 25 °C" if report.has_temperature else "")
    if growth := report.estimate.resistance_growth:
        text += f", {round(100 * (growth - 1)):+d}% since first measured"
    return text


def _measurements(report: PackReport) -> str:
    known = report.history.measured()
    count, days = len(known), 0.0
    if points := report.points:
        count, days = sum(own.measurements for own in points), points[-1].day - points[0].day
    elif count and known.age_days is not None:
        days = float(np.ptp(known.age_days))
    if not count:
        return ""
    line = "The capacity was measured " + {1: "once", 2: "twice"}.get(count, f"{count} times")
    line += f" in {span_in_words(days)}" if days >= 2 else ""
    sources = " and from ".join(_METHODS.get(own, own) for own in report.findings.evidence or ())
    line += f", from {sources}." if sources else "."
    if points and report.steps:
        line += " Only the measurements since the last step count for its health."
    return line


def basis(report: PackReport) -> list[str]:
    estimate, lines = report.estimate, [line for line in [_measurements(report)] if line]
    if (estimate.measured_days_ago or 0) <= RECENT_DAYS:
        lines += filter(None, [_last_measured(report)])
    age = _AGES.get(estimate.age_source or "")
    if report.is_renewed:
        age = "Its age is counted from when its cells were replaced."
    profile = _PROFILES[report.findings.fits_profile]
    lines += filter(None, [limits(report), profile, _GAUGES.get(estimate.gauge or ""), age])
    if not report.is_dated and estimate.rul_high_days:
        lines.append("Its readings have no dates, so the last one is taken as today's.")
    if estimate.verdict == Status.END_OF_LIFE or not _has_forecast(report):
        return lines
    model = "a model trained on ageing tests of its type of cell"
    if report.yardstick.is_starter:
        model = "the built-in model, which was trained on public ageing tests"
    lines.append(f"The forecast comes from {model}.")
    if estimate.basis:
        lines.append(f"It rests on {estimate.basis}.")
    if assumed := _use_ahead(report, "assumed"):
        lines.append(f"It assumes {listed(assumed.values())}. Give your own with --plan.")
    if estimate.rul_cycles and report.usage:
        lines.append("Its full cycles are of the capacity at the time, and not of the rating.")
    return lines
