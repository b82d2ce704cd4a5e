"""The fleet's page. What it says of one pack is that pack's own description."""

from collections import Counter
from collections.abc import Sequence
from html import escape

from edge_rul.fleet.replacements import COVERAGE
from edge_rul.fleet.summary import SILENT_DAYS, FleetPack, FleetReport
from edge_rul.report import shelf
from edge_rul.report.canvas import Canvas, padded, thinned
from edge_rul.report.markup import bullets, document, facts, note, section, table, tags
from edge_rul.report.wording import long_date

PACKS_PER_LIST = 200
_ON_FIRST_PAGE, _MOST_NAMED, _MOST_POINTS = 25, 25, 2000
_LEAST_FOR_QUARTERS = 5  # packs; fewer get a row for each year


def list_name(index: int) -> str:
    return f"list.{index + 1}.html"  # no pack's page has a second dot


def _link(pack: FleetPack, base: str) -> str:
    return f'<td><a href="{escape(base + pack.link)}">{escape(pack.estimate.cell)}</a></td>'


def _more(count: int) -> str:
    return note(f"And {count - _MOST_NAMED} more: --csv lists all." * (count > _MOST_NAMED))


def _health_by_age(fleet: FleetReport) -> str:
    measured = [own for own in fleet.packs if own.estimate.soh is not None]
    in_days = 2 * sum(own.estimate.age_days is not None for own in measured) >= len(measured)
    ages = [own.estimate.age_days if in_days else own.estimate.age_cycles for own in measured]
    unit = 365.25 if in_days else 1
    points = [(own, age / unit) for own, age in zip(measured, ages, strict=True) if age is not None]
    if not points:
        return ""
    shown = [points[row] for row in thinned(len(points), _MOST_POINTS)]
    percents = [100 * (own.estimate.soh or 0) for own, _ in shown]
    ends = sorted({100 * own.eol for own, _ in shown})
    x = padded([0, *(age for _, age in shown)], 0.1 if in_days else 10)
    canvas = Canvas(260, x, padded([100, *ends, *percents], 10))
    canvas.grid(6, "%")
    canvas.numbered_foot(5)
    for end in ends:
        canvas.level(end, "end")
    for (own, age), percent in reversed(list(zip(shown, percents, strict=True))):
        kind = "estimate" if own.action == "keep logging" else "unused"
        canvas.point(age, percent, kind, radius=3.5 if len(shown) < 200 else 2)
    text = "Each dot is a pack, and a ring is one to test or retire. "
    text += "The dashed line is the end of life. An unknown age counts from the first reading."
    if len(shown) < len(fleet.packs):
        text += f" It shows {len(shown)} of the {len(fleet.packs)} packs."
    title = f"Health, by age in {'years' if in_days else 'full cycles'}"
    return section("Health against age", canvas.figure(title), note(text))


def _fast_faders(fleet: FleetReport, base: str) -> str:
    judged, fast = sum(own.pace is not None for own in fleet.packs), fleet.fast_faders
    title = "Fading faster than their use explains"
    if fast is None:
        return section(title, note("Too few packs have shown enough fade to tell."))
    if not fast:
        return section(title, note(f"None of the {judged} packs with a known fade stands out."))
    rows = (_link(own, base) + tags("td", [f"{ratio:.1f} times"]) for own, ratio in fast)
    text = (
        "Each is compared with the fleet's usual pack, after the ageing law has allowed for its "
        "age, temperature, state of charge and cycling."
    )
    listed = table(["Pack", "Ages as fast"], list(rows)[:_MOST_NAMED])
    return section(title, listed, _more(len(fast)), note(text))


def _replacements(fleet: FleetReport) -> str:
    found = fleet.replacements
    counts = {
        "To retire": found.to_retire,
        "Probably at its end": found.at_end,
        "No date for its end": found.unknown,
    }
    totals = [f"{q.total_expected:g} ({q.total_low} to {q.total_high})" for q in found.quarters]
    rows = [
        [q.name, f"{q.expected:g} ({q.low} to {q.high})", total]
        for q, total in zip(found.quarters, totals, strict=True)
    ]
    header = ["Quarter", "In it", "By its end"]
    if found.forecast < _LEAST_FOR_QUARTERS:
        header, rows = header[::2], [row[::2] for row in rows[3::4]]
    text = (
        f"The table counts the packs that have a date, from {long_date(fleet.day)}. Its ranges are "
        f"meant to be right {COVERAGE:.0%} of the time, and allow for errors that all packs share."
    )
    listed = table(header, (tags("td", row) for row in rows)) + note(text) if rows else ""
    return section("Replacements expected", facts((n, str(v)) for n, v in counts.items()), listed)


def _models(fleet: FleetReport) -> str:
    if not any(own.folder for own in fleet.packs):
        return ""
    rows = (
        tags("td", [model or "not recorded", release or "not recorded", str(count)])
        for (model, release), count in fleet.models.most_common(_MOST_NAMED)
    )
    others = len(fleet.models) - _MOST_NAMED
    more = note(f"And {others} more: --csv lists all." * (others > 0))
    return section(
        "Models that made these estimates", table(["Model", "Release", "Packs"], rows), more
    )


def _silent(fleet: FleetReport, base: str) -> str:
    if not (silent := fleet.silent):
        return ""
    rows = (_link(own, base) + tags("td", [long_date(own.day)]) for own in silent[:_MOST_NAMED])
    text = f"Their last reading is over {SILENT_DAYS} days older than the fleet's newest."
    listed = table(["Pack", "Last reading"], rows)
    return section("Not heard from", note(text), listed, _more(len(silent)))


def _damaged(fleet: FleetReport) -> str:
    lines = [own.error for own in fleet.damaged[:_MOST_NAMED]]
    return section("States that could not be read", bullets(lines), _more(len(fleet.damaged)))


def sections(fleet: FleetReport, base: str = "") -> str:
    """All that is said of the fleet as a whole. `base` leads to the packs' pages."""
    of_all = _health_by_age(fleet) + _fast_faders(fleet, base) + _replacements(fleet)
    if not fleet.is_fleet:
        return _damaged(fleet)
    return _damaged(fleet) + _silent(fleet, base) + of_all + _models(fleet)


def _list(packs: Sequence[FleetPack], base: str) -> str:
    rows = (own.listed.replace('href="', f'href="{escape(base)}', 1) for own in packs)
    return table(["Pack", "What to do", "Health", "Why"], rows, "wrap packs")


def first_page(fleet: FleetReport, base: str) -> str:
    """Of a fleet whose packs have pages of their own."""
    count, actions = len(fleet.packs), Counter(own.action for own in fleet.packs)
    simulated = sum(own.estimate.simulated for own in fleet.packs)
    tally = [
        (action.capitalize(), actions[action]) for action in ("retire", "test", "keep logging")
    ]
    others = {"Not heard from": len(fleet.silent), "Unreadable": len(fleet.damaged)}
    tally += [(name, n) for name, n in {**others, "Simulated": simulated}.items() if n]
    needy = [own for own in fleet.packs if own.action != "keep logging"][:_ON_FIRST_PAGE]
    links = ", ".join(
        f'<a href="{escape(base + list_name(index))}">{start + 1} to '
        f"{min(start + PACKS_PER_LIST, count)}</a>"
        for index, start in enumerate(range(0, count, PACKS_PER_LIST))
    )
    body = (
        f"<h1>{count} packs</h1><p>As of {long_date(fleet.day)}.</p>"
        + facts((name, str(number)) for name, number in tally)
        + section(
            "Who needs attention first",
            _list(needy, base) if needy else tags("p", ["No pack needs a test now."]),
            f"<p>All packs, worst first: {links}.</p>",
            note(shelf.NO_CLEARANCE),
        )
        + sections(fleet, base)
    )
    return document(f"{count} packs", body)


def list_pages(fleet: FleetReport, back: str) -> dict[str, str]:
    pages = {}
    for index, start in enumerate(range(0, len(fleet.packs), PACKS_PER_LIST)):
        packs = fleet.packs[start : start + PACKS_PER_LIST]
        title = f"Packs {start + 1} to {start + len(packs)}, worst first"
        head = f'<p><a href="{escape(back)}">The fleet</a></p>{tags("h1", [title])}'
        pages[list_name(index)] = document(title, head + _list(packs, ""))
    return pages
