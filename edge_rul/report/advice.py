"""How to carry out a pack's action: the one step that its owner should take next."""

from edge_rul.forecast.estimate import Action
from edge_rul.health.event import FATAL_KINDS, Event
from edge_rul.health.measurement import FULL_CYCLE
from edge_rul.report.pack import PackReport
from edge_rul.report.wording import sentence
from firmware_bridge import Status

_ROUGH_SOH, _FAIR_SOH = 0.03, 0.015  # standard deviations at which a capacity test is advised
_VERY_ROUGH_SOH = 0.04  # more than unknown voltage limits can explain
_SOON_DAYS = 90  # about what it takes to order and fit a pack
_DISCHARGE = "One full charge and then a full discharge would measure its capacity closely."
_OUT_OF_SERVICE = "Take it out of service now, and do not charge it."
# The most urgent first. A test cannot be trusted until the sensors and the settings can.
_REMEDIES = {
    **dict.fromkeys(FATAL_KINDS, _OUT_OF_SERVICE),
    "self_discharge": "Have it checked for the leak soon.",
    "current_sensor": "Check the current sensor and its wiring against a meter.",
    "settings": "Check the settings that are named below, and correct them.",
    "cell_sensor": "Check the sense wires, and read the cell's voltage with a meter.",
    "capacity_step": "Check its connections, fuses and switches, and then its capacity.",
    "knee": "Measure it with one full discharge, and plan to replace it.",
}


def _most_urgent(problems: list[Event]) -> Event | None:
    return next((own for kind in _REMEDIES for own in problems if own.kind == kind), None)


def _better_capacity(report: PackReport) -> str | None:
    """What would measure a capacity that is unknown or rough."""
    estimate, advice, std = report.estimate, report.findings.advice, report.soh_error or 0
    if report.findings.is_coarse and advice:
        return sentence(advice)
    if estimate.soh is None:
        return sentence(advice) if advice else _DISCHARGE
    if std <= _ROUGH_SOH:
        return None
    if estimate.limits_source == "chemistry" and std < _VERY_ROUGH_SOH:
        return (
            "Give the voltage limits on its data sheet, with --full-v and --empty-v, "
            "or run one full discharge from full."
        )
    return _DISCHARGE


def _better_forecast(report: PackReport, is_counted: bool) -> str | None:
    if report.estimate.age_source in ("used", "assumed used", "assumed new"):
        return "Give its age at the first reading, with --age-days or --age-cycles."
    return _DISCHARGE if (report.soh_error or 0) > _FAIR_SOH and not is_counted else None


def next_step(report: PackReport, action: Action) -> str:
    """`action` is the pack's own, or the one that a comparison with others has raised it to."""
    estimate, problem = report.estimate, _most_urgent(report.problems)
    is_counted = FULL_CYCLE in (report.findings.evidence or ()) or not report.points
    if action == "retire" and not report.has_failed:
        if is_counted:
            return "Replace it, or keep it only for a use that needs less."
        return "Plan to replace it. One full discharge from full would confirm the figure first."
    if problem and problem.kind == "self_discharge" and not problem.cell:
        return "Read its current with the pack disconnected, to tell a leak from a sensor's offset."
    if problem:
        return _REMEDIES[problem.kind]
    if estimate.verdict == Status.OUT_OF_DISTRIBUTION:
        return "Check the rating and the units, or train a model on cells of this type."
    better = _better_capacity(report)
    if not (better or report.yardstick.is_rated):
        better = "Give its rated capacity, with --rated-ah."
    if action == "test":
        return better or "Run one full discharge at its usual load, and check its connections."
    if estimate.rul_days is not None and estimate.rul_days <= _SOON_DAYS:
        return f"Plan its replacement, as its life may end soon. {better or ''}".strip()
    better = better or _better_forecast(report, is_counted)
    return f"Nothing is urgent. {better or 'The range narrows as more of its ageing is seen.'}"
