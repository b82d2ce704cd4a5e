"""How a pack's capacity follows from its measurements. The page and the terminal only show it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from edge_rul.health.measurement import CIRCUIT_FIT, Explanation, FitTrace
from edge_rul.report import shelf, wording
from edge_rul.report.description import describe
from edge_rul.report.pack import PackReport
from edge_rul.report.wording import duration, number, sentence, source_name

MEASUREMENTS_HEADER = ("Ended", "Source", "Ah", "± Ah", "Less its bias", "Used")
SUM_HEADER = ("Step", "Change", "Ah")
TERMS = (
    "The ± is one standard deviation. A bias is the part of a source's error that repeats under "
    "like conditions. It is judged by the other measurements, and by what packs of this rating and "
    "age hold."
)


class Step(NamedTuple):
    """A line of the sum, and the capacity after it."""

    label: str
    capacity_ah: float


@dataclass(frozen=True)
class Workings:
    """`middle_days` has the middle of each measurement's time, in days since the first reading."""

    report: PackReport
    measurements: Sequence[Explanation]
    middle_days: Sequence[float]
    fit: FitTrace | None = None

    @property
    def _used(self) -> list[Explanation]:
        """In the tracker's order."""
        dated = sorted(zip(self.middle_days, self.measurements, strict=True), key=lambda p: p[0])
        return [own for _, own in dated if own.used]

    def steps(self) -> list[Step]:
        """From the latest measurement that was used to the result. Empty if there is none."""
        result_ah, points, used = self.report.estimate.capacity_ah, self.report.points, self._used
        if not (result_ah and used and (latest := used[-1]).capacity_ah):
            return []
        when, source = measurement_row(latest)[:2]
        steps = [Step(f"The latest measurement: {source}, {when}", latest.capacity_ah)]
        if points and latest.corrected_ah:
            steps.append(Step("Less its bias", latest.corrected_ah))
            weighed = "Weighed with the earlier ones" if len(used) > 1 else "As it is tracked"
            steps.append(Step(weighed, points[-1].tracked_ah))
            steps.append(Step("Extrapolated to the last reading, along its fade", result_ah))
        return [*steps, Step("The capacity now", result_ah)]

    def sum_rows(self) -> list[tuple[str, str, str]]:
        """The steps as text. They are rounded first, so that the changes add up to the digit."""
        if not (steps := self.steps()):
            return []
        decimals = max(3 - math.floor(math.log10(steps[-1].capacity_ah)), 0)
        rows, before_ah = [], None
        for step in steps:
            own_ah = round(step.capacity_ah, decimals)
            if before_ah is None or (step is steps[-1] and own_ah == before_ah):
                rows.append((step.label, "", f"{own_ah:.{decimals}f}"))
            elif own_ah != before_ah:
                change = f"{own_ah - before_ah:+.{decimals}f}"
                rows.append((step.label, change, f"{own_ah:.{decimals}f}"))
            before_ah = own_ah
        return rows

    def conclusion(self) -> str:
        report, estimate, used = self.report, self.report.estimate, len(self._used)
        parts = ["Nothing in its readings could be measured."]
        if count := len(self.measurements):
            attempts = f"attempt{'s' * (count > 1)} to measure the capacity"
            parts = [f"{used} of {count} {attempts} {'was' if used == 1 else 'were'} used."]
        if estimate.capacity_ah:
            error_ah, now = estimate.capacity_error_ah, number(estimate.capacity_ah, 4)
            error = f", with a standard deviation of {number(error_ah, 2)} Ah" if error_ah else ""
            parts.append(f"The capacity is {now} Ah now{error}.")
            if report.points and (days := estimate.measured_days_ago or 0) > wording.RECENT_DAYS:
                parts.append(
                    f"That is extrapolated, as none from the last {duration(days)} could be used."
                )
        else:
            parts.append("No capacity is stated.")
        if estimate.soh is None:
            parts.append(wording.why_no_health(report))
            if not (report.problems or estimate.capacity_ah) and report.findings.advice:
                parts.append(sentence(report.findings.advice))
        if estimate.simulated:
            parts.append("The pack is simulated.")
        return " ".join(parts)

    def consequences(self) -> list[str]:
        """What the report makes of that capacity, and on what grounds."""
        said = describe(shelf.standing(1, self.report, None))
        life = f"End of life: {said.end_of_life}. {said.end_of_life_detail} {said.trust}".strip()
        action = f"What to do: {said.action}. {said.why}"
        return [action, life, *said.ageing, " ".join(said.basis)]

    def fit_outcome(self) -> str:
        """What became of the circuit fit that is plotted."""
        if not (self.fit and self.fit.day):
            return ""
        last_day = self.fit.day[-1] - 0.001  # both days are rounded
        fits = [m for m in self.measurements if m.source == CIRCUIT_FIT and m.day >= last_day]
        # A fit that the profile failed is made again, with the chemistry's curves.
        own = next((own for own in reversed(fits) if own.day == fits[0].day), None)
        return f"Ended {measurement_row(own)[0]}. {measurement_row(own)[-1]}" if own else ""

    def events(self) -> list[str]:
        events = self.report.estimate.events
        return [f"{wording.event_heading(self.report, own)} {own.message}" for own in events]


def measurement_row(own: Explanation) -> list[str]:
    figures = (own.capacity_ah, 4), (own.capacity_error_ah, 2), (own.corrected_ah, 4)
    return [
        wording.local_time(own.time) if own.time else f"day {own.day:.1f}",
        source_name(own.source),
        *("–" if value is None else number(value, digits) for value, digits in figures),
        "Used." if own.used else sentence(f"not used: {own.reason}" if own.reason else "not used"),
    ]
