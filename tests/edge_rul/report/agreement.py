"""Reads a pack's page, terminal text and JSON as an owner would, and lists where they disagree.

The figures are compared with JSON's numbers, and not with the words that all three are made from.
"""

import json
import re
from collections.abc import Callable, Iterator
from datetime import date
from html import unescape
from pathlib import Path

_ZONED = r"\d{4}-\d\d-\d\d \d\d:\d\d [A-Z+-]|day \d"


def plain(text: str) -> str:
    return " ".join(text.split())


def text_of(markup: str) -> str:
    return plain(unescape(re.sub(r"(?s)<(style|script)>.*?</\1>|<[^>]+>", " ", markup)))


def _figure(page: str, card: str) -> str:
    return unescape(re.search(rf'class="card {card}.*?<b>(.*?)</b>', page)[1])


def _verdict(row: dict, page: str, terminal: str) -> Iterator[tuple[bool, str]]:
    action, shown = row["action"].capitalize(), text_of(page)
    yield _figure(page, "action") == action, "the page's action"
    yield page.index('class="card action') < page.index('class="card health'), "the action's place"
    yield terminal.splitlines()[1].split()[:3] == ["What", "to", "do"], "the terminal's first line"
    yield f"What to do {action}." in plain(terminal), "the terminal's action"
    yield bool(row["action_reasons"]), "an action with no reason"
    said = row["description"]
    texts = [*row["action_reasons"], *(event["message"] for event in row["events"])]
    texts += [said[key] for key in ("next_step", "health_detail", "end_of_life_detail", "trust")]
    for text in [*texts, *said["cells"], *said["ageing"], *said["basis"]]:
        yield text in shown and text in plain(terminal), f"not everywhere: {text}"
    is_sound = row["action"] == "keep logging" and row["status"] == "ok"
    yield ('class="badge ok"' in page) == is_sound, "the green badge"
    problems = {event["kind"] for event in row["events"] if event["is_problem"]}
    if "current_sensor" in problems and row["action"] == "test":
        yield "discharge" not in said["next_step"], "a discharge as a dead sensor's remedy"


def _figures(row: dict, page: str, terminal: str) -> Iterator[tuple[bool, str]]:
    health, life, shown = _figure(page, "health"), _figure(page, "life"), text_of(page)
    yield f"Health {health}." in plain(terminal), "the terminal's health"
    yield f"End of life {life}." in plain(terminal), "the terminal's end of life"
    soh = row["soh"]
    yield health.split()[0] == f"{soh:.0%}" if soh else "%" not in health, "the page's health"
    if soh and (held := re.search(r"It holds ([\d,.]+) Ah", shown)):
        ratio = float(held[1].replace(",", "")) / row["capacity_ah"]
        yield abs(ratio - 1) < 0.006, "the page's capacity"
    if row["rul_days"]:
        ends = (date.fromisoformat(row[f"eol_{end}_date"]) for end in ("earliest", "latest"))
        yield all(f"{end:%b %Y}" in life for end in ends), "the page's dates"
    if row["status"] == "end_of_life":
        yield (life == "Reached") == (row["action"] == "retire"), "reached, but not retired"
    if "as it is now" in shown:
        yield row["use_source"]["cycles_per_day"] == "measured", "a pace that it does not disclose"
    if row["rul_high_days"] and row["lifetime"] and not row["lifetime"]["since"]:
        yield "have no dates" in shown, "dates from readings that have none"
    if (lithium := (row["losses"] or {}).get("lithium")) is not None:
        yield f"{100 * lithium:.1f} ± " in shown, "the lithium that it lost"
    has_dots = 'class="point"' in page
    denials = ("Not measured yet", "No capacity is known", "No measurement of its capacity")
    yield not (has_dots and any(words in shown for words in denials)), "dots that it denies"
    if has_dots:
        yield ('class="estimate"' in page) == (soh is not None), "the large dot"


def _record(row: dict, page: str) -> Iterator[tuple[bool, str]]:
    if (record := row["lifetime"]) is None:
        return
    unknown, charged, discharged = record["unknown"], record["charged_ah"], record["discharged_ah"]
    for name, reason in unknown.items():
        yield record[name] is None and bool(reason), f"the reason for {name}"
    why = unknown.get("round_trip_efficiency", "")
    yield "less charge came out" not in why or discharged < charged, "the efficiency's reason"
    yield "less charge went in" not in why or charged < discharged, "the efficiency's reason"
    if record["resistance_history"] and "resistance_ohm" in unknown:
        yield bool(row["events"]), "a resistance that is unknown above its chart"
    if discharged < charged / 2:
        yield record["deep_discharges"] != 0, "no deep discharges, in a log of charges"
    if yearly := re.search(r"Full cycles a year (\d+)", text_of(page)):
        counted = 365.25 * record["equivalent_full_cycles"] / record["days"]
        yield abs(int(yearly[1]) - counted) < 0.51, "two counts of cycles"


def _evidence(
    row: dict, report: str, measurements: list[dict], page: str, terminal: str
) -> Iterator[tuple[bool, str]]:
    def cells(kind: str) -> list[list[str]]:
        found = re.search(rf'<table class="[^"]*{kind}">(.*?)</table>', page)
        rows = re.findall(r"<tr>(<td>.*?)</tr>", found[1] if found else "")
        return [[unescape(text) for text in re.findall(r"<td>(.*?)</td>", own)] for own in rows]

    listed, sums, used = cells("measurements"), cells("sum"), [m for m in measurements if m["used"]]
    for line in (*listed, *sums):
        yield plain(" ".join(line)) in plain(terminal), f"not in explain's text: {line}"
    said = row["description"]
    for text in (said["why"], said["end_of_life_detail"], *said["ageing"], *said["basis"]):
        yield text in text_of(page) and text in plain(terminal), f"not in explain: {text}"
    yield all(own["losses"] == row["losses"] for own in measurements), "explain's losses"
    yield measurements == sorted(measurements, key=lambda own: own["day"]), "their order"
    yield len(listed) == min(len(measurements), 2000), "the count of measurements"
    yield all(re.match(_ZONED, line[0]) for line in listed), "a time with no zone"
    if row["capacity_ah"]:
        total = float(sums[0][2]) + sum(float(line[1] or 0) for line in sums) if sums else 0
        yield abs(total / row["capacity_ah"] - 1) < 1e-3, "the evidence's sum"
    else:
        yield bool(re.search(r"No capacity is stated\. \w", text_of(page))), "no number, no reason"
    steps = [(n, e) for n, e in enumerate(row["events"], 1) if e["kind"] == "capacity_step"]
    if steps and not steps[-1][1]["cell"]:
        number, step = steps[-1]
        yield all(own["day"] > step["began_days"] for own in used), "the old cells' are used"
        flag = float(re.findall(r'class="flag" x1="([\d.]+)', report)[number - 1])
        dots = [float(x) for x in re.findall(r'class="point" cx="([\d.]+)', report)]
        if len(dots) < 100:  # more may have been averaged
            yield sum(x > flag for x in dots) == len(used), "dots on the wrong side of a step"


def disagreements(run: Callable[..., str], arguments: list, folder: Path) -> list[str]:
    """`run` takes a command line, and gives its standard output."""

    def outputs(command: str) -> tuple[list[dict], str, str]:
        out = folder / f"{command}.html"
        lines = run(command, *arguments, "--out", out, "--json").splitlines()
        terminal = run(command, *arguments, "--out", out)
        return [json.loads(line) for line in lines], out.read_text("utf-8"), terminal

    (row,), page, terminal = outputs("report")
    checks = [*_verdict(row, page, terminal), *_figures(row, page, terminal), *_record(row, page)]
    if row["lifetime"]:
        checks += _evidence(row, page, *outputs("explain"))
    return [what for holds, what in checks if not holds]
