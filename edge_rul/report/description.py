"""The one description of a pack. Every page, the terminal and JSON show it, and add nothing."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from edge_rul.forecast.estimate import Action
from edge_rul.report import use_wording, wording
from edge_rul.report.advice import next_step
from edge_rul.report.lifetime_record import lifetime_lines, lifetime_scope
from edge_rul.report.shelf import Standing
from firmware_bridge import Status


class Badge(NamedTuple):
    """`kind` gives its colour."""

    kind: str
    text: str


@dataclass(frozen=True)
class EventWords:
    heading: str
    message: str
    is_problem: bool


@dataclass(frozen=True)
class PackDescription:
    """All in an owner's words. What does not apply is empty.

    Attributes:
        notice: Why all of it is out of date.
        action, why, next_step: What to do with the pack, its reasons, and how to begin.
        cells: What stands out among its series cells.
        ageing: Why it loses capacity, and what would make it last.
        use, lifetime: Labelled figures.
    """

    name: str
    nameplate: str
    as_of: str
    badges: list[Badge]
    notice: str
    action: Action
    why: str
    next_step: str
    events: list[EventWords]
    health: str
    health_range: str
    health_detail: str
    end_of_life: str
    end_of_life_detail: str
    trust: str
    cells: list[str]
    ageing: list[str]
    use: dict[str, str]
    lifetime: dict[str, str]
    lifetime_scope: str
    basis: list[str]

    def to_json(self) -> dict[str, Any]:
        return {**asdict(self), "badges": [badge.text for badge in self.badges]}

    def lines(self) -> list[tuple[str, str]]:
        """The main points, labelled, for a terminal."""
        events = [
            ("Problem" if own.is_problem else "Event", f"{own.heading} {own.message}")
            for own in self.events
        ]
        lines = [
            ("Out of date", self.notice),
            ("What to do", f"{self.action.capitalize()}. {self.why}"),
            ("Next", self.next_step),
            *events,
            ("Health", f"{self.health}. {self.health_detail}"),
            ("End of life", f"{self.end_of_life}. {self.end_of_life_detail}"),
            ("Trust", self.trust),
            ("Cells", " ".join(self.cells)),
            ("Ageing", " ".join(self.ageing)),
            ("Pack", f"{self.nameplate}."),
            ("Based on", " ".join(self.basis)),
        ]
        return [(label, text) for label, text in lines if text]


def _badges(standing: Standing) -> list[Badge]:
    """Only a pack with nothing to do is shown as ok."""
    report, badges = standing.report, []
    if count := len(report.problems):
        badges.append(Badge("problem", f"{count} problem{'s' * (count > 1)}"))
    verdict = report.estimate.verdict
    if verdict != Status.OK or (standing.action == "keep logging" and not report.is_stale):
        badges.append(Badge(verdict.value, wording.verdict_words(report)))
    if report.is_stale:
        badges.append(Badge(Status.STALE.value, wording.STATUS_WORDS[Status.STALE]))
    if report.estimate.simulated:
        badges.append(Badge("simulated", "simulated"))
    return badges


def describe(standing: Standing) -> PackDescription:
    """`shelf.rank` gives the standing, for one pack as for several."""
    report, estimate = standing.report, standing.report.estimate
    return PackDescription(
        name=estimate.cell,
        nameplate=wording.nameplate(report),
        as_of=wording.as_of(report),
        badges=_badges(standing),
        notice=wording.notice(report),
        action=standing.action,
        why=" ".join(standing.reasons),
        next_step=next_step(report, standing.action),
        events=[
            EventWords(wording.event_heading(report, own), own.message, own.is_problem)
            for own in estimate.events
        ],
        health=wording.health(report),
        health_range=wording.health_range(report),
        health_detail=wording.health_detail(report),
        end_of_life=wording.time_left(report),
        end_of_life_detail=wording.time_left_detail(report),
        trust=wording.trust(report),
        cells=wording.cell_findings(report),
        ageing=[*use_wording.losses(report), *use_wording.gains(report)],
        use=use_wording.use_facts(report),
        lifetime=dict(lifetime_lines(report)),
        lifetime_scope=lifetime_scope(report),
        basis=wording.basis(report),
    )
