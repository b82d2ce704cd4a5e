"""How a pack is used, and what that does to it, in an owner's words."""

import numpy as np

from edge_rul.report.pack import PackReport
from edge_rul.report.wording import number, use_in_words, use_value

_LEAST_DAYS = 7  # for a count of cycles a year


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


def _cycles_a_year(report: PackReport) -> float | None:
    """As the lifetime record counts them or, where there is none, as the table does."""
    history = report.history
    if report.usage:
        lifetime = report.usage.lifetime
        is_miscounted = any(event.kind == "current_sensor" for event in report.estimate.events)
        if is_miscounted or not report.rating_ah:
            return None
        cycles, days = lifetime.total.cycled_ah / report.rating_ah, lifetime["elapsed_s"] / 86400
    elif history.age_days is not None and history.has_cycles and len(history) > 1:
        cycles, days = float(np.ptp(history.age_cycles)), float(np.ptp(history.age_days))
    else:
        return None
    return 365.25 * cycles / days if days >= _LEAST_DAYS else None


def use_facts(report: PackReport) -> dict[str, str]:
    shown = (
        ("Full cycles a year", _cycles_a_year(report), "{:.0f}"),
        ("Usual depth of a cycle", _use(report, "dod"), "{:.0%}"),
        ("Mean state of charge", _use(report, "mean_soc"), "{:.0%}"),
        ("Mean temperature", _use(report, "temperature_c"), "{:.0f} °C"),
    )
    facts = {label: form.format(value) for label, value, form in shown if value}
    return facts | {f"{name} in a discharge": text for name, text in load_facts(report).items()}


def _use(report: PackReport, name: str) -> float | None:
    values = report.history.use.get(name, np.empty(0))
    return next((float(value) for value in values[::-1] if not np.isnan(value)), None)


def losses(report: PackReport) -> list[str]:
    """Why it has faded."""
    if (found := report.estimate.losses) is None or report.has_failed:
        return []
    return [f"{found.sentence} Each ± is one standard deviation."]


def gains(report: PackReport) -> list[str]:
    """Which changes of use would make it last, the best first."""
    lines, use = [], report.estimate.use or {}
    for gain in report.estimate.gains or ():
        change = use_in_words(gain["key"], gain["value"])
        if gain["key"] in use:
            change += f" in place of {use_value(gain['key'], use[gain['key']])}"
        more, least, most = (f"{gain[name] - 1:.0%}" for name in ("factor", "low", "high"))
        lines.append(
            f"With {change}, its time left would be about {more} longer (likely {least} to {most})."
        )
    return lines
