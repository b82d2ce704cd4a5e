"""How a pack is used, and what that does to it, in an owner's words."""

from typing import NamedTuple

import numpy as np

from edge_rul.report.pack import PackReport
from edge_rul.report.wording import number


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
