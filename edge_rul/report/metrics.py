"""Estimates in the text format of Prometheus."""

from collections.abc import Sequence

from edge_rul.forecast.estimate import Estimate
from edge_rul.health.event import KINDS
from firmware_bridge import Status

# Name, help, the estimate's field and its scale: Prometheus counts time in seconds.
_GAUGES = (
    ("soh_ratio", "Capacity over the rating.", "soh", 1),
    ("capacity_ampere_hours", "The capacity now.", "capacity_ah", 1),
    ("capacity_error_ampere_hours", "Its standard deviation.", "capacity_error_ah", 1),
    ("measurement_age_seconds", "Since capacity was last measured.", "measured_days_ago", 86400),
    ("resistance_ohms", "The whole pack's resistance at 25 C.", "resistance_ohm", 1),
    ("remaining_cycles", "Full cycles left.", "rul_cycles", 1),
    ("remaining_low_cycles", "Their lower bound.", "rul_low_cycles", 1),
    ("remaining_high_cycles", "Their upper bound.", "rul_high_cycles", 1),
    ("remaining_seconds", "Time left.", "rul_days", 86400),
    ("remaining_low_seconds", "Its lower bound.", "rul_low_days", 86400),
    ("remaining_high_seconds", "Its upper bound.", "rul_high_days", 86400),
    ("simulated", "1 if the pack or the model is simulated.", "simulated", 1),
)


def _label(estimate: Estimate) -> str:
    name = estimate.cell.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
    return f'pack="{name}"'


def _family(name: str, meaning: str, samples: Sequence[tuple[str, float]]) -> str:
    lines = [f"# HELP edge_rul_{name} {meaning}", f"# TYPE edge_rul_{name} gauge"]
    lines += [f"edge_rul_{name}{{{labels}}} {value:.10g}" for labels, value in samples]
    return "\n".join(lines) + "\n"


def metrics(estimates: Sequence[Estimate]) -> str:
    """What is not known has no sample."""
    statuses = [
        (f'{_label(e)},status="{s.value}"', float(e.status == s)) for e in estimates for s in Status
    ]
    text = _family("status", "1 for the status that holds.", statuses)
    events = [
        (f'{_label(e)},kind="{kind}"', float(any(own.kind == kind for own in e.events)))
        for e in estimates
        for kind in KINDS
    ]
    text += _family("event", "1 if an event of this kind is reported.", events)
    problems = [(_label(e), float(sum(own.is_problem for own in e.events))) for e in estimates]
    text += _family("problems", "How many events need attention now.", problems)
    for name, meaning, field, scale in _GAUGES:
        values = ((_label(e), getattr(e, field)) for e in estimates)
        text += _family(name, meaning, [(own, v * scale) for own, v in values if v is not None])
    return text
