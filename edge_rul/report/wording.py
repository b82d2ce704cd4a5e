"""A pack's report in an owner's words. The page and the terminal say the same."""

from typing import NamedTuple

import numpy as np

from edge_rul.forecast.estimate import span_in_words
from edge_rul.report.pack import PackReport, end_dates
from firmware_bridge import Status


class StorageTest(NamedTuple):
    """Points of SOH lost in the first year of standing: at 25 °C and half full, or otherwise."""

    mild: float
    at_40_c: float
    full: float
    credit: str


STORAGE_TESTS = {
    "lfp": StorageTest(2.9, 5.5, 7.4, "Naumann et al. 2018"),
    "nmc": StorageTest(7.0, 10.2, 9.5, "Luh and Blank 2024"),
}
_WARM_C, _FULL_SOC = 30, 0.8
_GAUGES = {
    "counts": "The board's gauge only counts charge against a setting, so it is not used.",
    "learns": "The board's gauge seems to learn the capacity, and counts as one witness.",
    "unverified": "Whether the board's gauge learns the capacity is not known yet.",
}
_AGES = {
    "given": "Its age is as you gave it.",
    "board": "Its age is the board's own count of cycles.",
    "assumed new": "It is taken to have been new at the first reading.",
    "assumed used": "It is taken as used, of unknown age.",
    "used": "It is used, of unknown age.",
}


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def health(report: PackReport) -> str:
    if (soh := report.estimate.soh) is None:
        return "Not measured yet"
    error = report.soh_error
    return f"{soh:.0%}" + (f" ± {100 * error:.1f}" if error else "")


def health_detail(report: PackReport) -> str:
    estimate = report.estimate
    end = f"Life ends at {report.yardstick.eol:.0%}."
    if estimate.soh is None:
        return end
    base = (
        "rated capacity"
        if report.yardstick.is_rated
        else "the first capacity seen, as no rating is given"
    )
    latest = f" Last measured: {estimate.capacity_ah:.4g} Ah." if estimate.capacity_ah else ""
    error = " The ± is one standard error, in points." if report.soh_error else ""
    return f"Of {base}.{latest} {end}{error}"


def time_left(report: PackReport) -> str:
    estimate = report.estimate
    _, first, last = end_dates(estimate, report.day).values()
    if estimate.status == Status.END_OF_LIFE:
        return "Reached"
    if first and last:
        return f"{first:%b %Y} to {last:%b %Y}"
    if estimate.rul_cycles is not None:
        return f"In {estimate.rul_low_cycles:.0f} to {estimate.rul_high_cycles:.0f} cycles"
    return "Not known yet"


def time_left_detail(report: PackReport) -> str:
    estimate = report.estimate
    if estimate.status == Status.END_OF_LIFE:
        return f"It holds {report.yardstick.eol:.0%} or less. It may still serve for a time."
    if likely := end_dates(estimate, report.day)["eol_date"]:
        cycles = f" or {estimate.rul_cycles:.0f} full cycles" if estimate.rul_cycles else ""
        span = span_in_words(estimate.rul_days or 0)
        return f"Best guess: {likely:%B %Y}, after {span}{cycles}, if it is used as it is now."
    if estimate.rul_cycles is not None:
        return f"Best guess: {estimate.rul_cycles:.0f} full cycles. It has no dates."
    return "There is no forecast until there is something to base one on."


def trust(report: PackReport) -> str:
    estimate = report.estimate
    reason = _sentence(estimate.reason) if estimate.reason else ""
    if estimate.status == Status.OK:
        held = f"Such ranges are set to hold the truth {estimate.coverage:.0%} of the time"
        if report.yardstick.is_starter:
            return f"{held}, on laboratory cells of other types. Take it as a rough guide."
        return f"{held}, on cells like those that the model learned from."
    openings = {
        Status.OUT_OF_DISTRIBUTION: "Do not rely on it: this pack is unlike those the model knows.",
        Status.STALE: "These figures may be out of date.",
        Status.END_OF_LIFE: "Confirm it with one full discharge before you retire the pack.",
    }
    return f"{openings.get(estimate.status, 'It is too early to say.')} {reason}".strip()


def cell_findings(report: PackReport) -> list[str]:
    estimate = report.estimate
    found = (
        (estimate.weakest_cell, "has the least capacity, and limits the pack"),
        (estimate.unbalanced_cell, "is out of balance, which balancing can mend"),
        (estimate.resistive_cell, "has a high resistance: check its connections first"),
    )
    return [f"Cell {number} {what}." for number, what in found if number]


def use_facts(report: PackReport) -> list[tuple[str, str]]:
    history, facts = report.history, []
    if history.age_days is not None and history.has_cycles and len(history) > 1:
        if (days := np.ptp(history.age_days)) >= 7:
            facts.append(
                ("Full cycles a year", f"{365.25 * np.ptp(history.age_cycles) / days:.0f}")
            )
    shown = (
        ("dod", "Usual depth of a cycle", "{:.0%}"),
        ("mean_soc", "Mean state of charge", "{:.0%}"),
        ("temperature_c", "Mean temperature", "{:.0f} °C"),
    )
    facts += [(label, form.format(v)) for name, label, form in shown if (v := _use(report, name))]
    if ohm := report.estimate.resistance_ohm:
        facts.append(("Resistance at 25 °C", f"{1000 * ohm:.3g} mΩ"))
    return facts


def _use(report: PackReport, name: str) -> float | None:
    values = report.history.use.get(name, np.empty(0))
    return next((float(value) for value in values[::-1] if not np.isnan(value)), None)


def storage_advice(report: PackReport) -> list[str]:
    """Only for a chemistry whose storage tests the starter learned from."""
    if (test := STORAGE_TESTS.get(chemistry := report.history.chemistry or "")) is None:
        return []
    cases = (
        ("temperature_c", _WARM_C, "runs warm", f"at 25 °C, and {test.at_40_c} at 40 °C"),
        ("mean_soc", _FULL_SOC, "is mostly full", f"when half full, and {test.full} when full"),
    )
    return [
        f"This pack {how}. Standing {chemistry.upper()} cells lost {test.mild} points in their "
        f"first year {losses} ({test.credit}). Your cells' gain may differ."
        for name, limit, how, losses in cases
        if (_use(report, name) or 0) > limit
    ]


def basis(report: PackReport) -> list[str]:
    estimate, known, lines = report.estimate, report.history.measured(), []
    if len(known):
        days = np.ptp(known.age_days) if known.age_days is not None else 0
        line = f"{len(known)} reading{'s' * (len(known) > 1)} of capacity"
        line += f" over {span_in_words(days)}" if days >= 2 else ""
        evidence = report.findings.evidence
        lines.append(line + (f", from {'; '.join(evidence)}." if evidence else "."))
    lines += filter(None, [_GAUGES.get(estimate.gauge or ""), _AGES.get(estimate.age_source or "")])
    if not report.is_dated and estimate.rul_days:
        lines.append("Its history has no calendar dates, so its last reading is taken as today's.")
    model = (
        "the starter, from public ageing tests"
        if report.yardstick.is_starter
        else "trained on ageing tests of its type"
    )
    return [*lines, f"The model is {model}."]


def next_step(report: PackReport) -> str:
    """The one thing that would narrow the answer most."""
    estimate, advice = report.estimate, report.findings.advice
    if estimate.status == Status.STALE:
        return "Check the cable and the board: no readings arrive."
    if estimate.status == Status.OUT_OF_DISTRIBUTION:
        return "Check the rating and the units, or train a model on cells of this type."
    if estimate.soh is None or (report.soh_error or 0) > 0.03:
        return f"Measure its capacity: {advice or 'one full discharge from full would do it'}."
    if not report.yardstick.is_rated:
        return "Give its rated capacity, with --rated-ah."
    if estimate.status == Status.END_OF_LIFE:
        return "One full discharge from full would confirm it."
    if estimate.age_source in ("used", "assumed used", "assumed new"):
        return "Give its age at the first reading, with --age-days or --age-cycles."
    if (report.soh_error or 0) > 0.015 and advice:
        return "One full charge and then a full discharge would measure its capacity closely."
    return "Time: the range narrows as more of its fade is seen."


def summary(report: PackReport) -> list[tuple[str, str]]:
    """The page's opening, as labelled lines."""
    return [
        ("Health", f"{health(report)}. {health_detail(report)}"),
        ("End of life", f"{time_left(report)}. {time_left_detail(report)}"),
        ("Trust", trust(report)),
        *(("Cells", line) for line in cell_findings(report)),
        ("Rests on", " ".join(basis(report))),
        ("Next", next_step(report)),
    ]
