"""The owner's report: its words, its charts and its list of packs."""

import re
from dataclasses import replace

import numpy as np
import pytest

from edge_rul import PackOptions, load
from edge_rul.health.cells import follow
from edge_rul.health.event import FATAL_KINDS, KINDS, Event
from edge_rul.health.measurement import Explanation, FitTrace
from edge_rul.health.tracker.capacity_history import TrackedPoint
from edge_rul.health.use.usage import Usage
from edge_rul.monitor.reports import _of_cell
from edge_rul.report import charts, shelf, wording
from edge_rul.report.explain_page import explain_page
from edge_rul.report.lifetime_record import lifetime_json
from edge_rul.report.metrics import metrics
from edge_rul.report.pack_page import listed_page, whole_page
from edge_rul.report.workings import Workings
from edge_rul.samples import Samples
from edge_rul.simulate.field import FieldPack
from tests.edge_rul.report.agreement import text_of
from tests.edge_rul.report.packs import (
    EVENTS,
    HOSTILE,
    changed,
    checked_up,
    decided,
    said,
)


def test_each_state_has_its_words(cases):
    new, warming, dead = (cases[name][0] for name in ("new", "warming-up", "dead"))
    assert re.fullmatch(r"\w+ 20\d\d to \w+ 2\d\d\d", wording.time_left(new))
    assert "rough guide" in wording.trust(new)
    assert wording.health(warming) == "Not measured yet"
    assert wording.time_left(warming) == "Not known yet"
    assert "would measure it" in said(warming).next_step
    assert (wording.health(dead), wording.time_left(dead)) == ("74%", "Reached")


def test_health_capacity_and_energy_agree():
    report = checked_up("a", 0.9)
    noisy = changed(report, soh=0.84, capacity_ah=73.79, capacity_error_ah=1.4)
    noisy = replace(noisy, options=PackOptions(100, 16, chemistry="lfp"))
    assert wording.health_detail(noisy).startswith(
        "It is very likely between 82% and 86%. "
        "It holds 84 Ah, or about 4.3 kWh, of its rated 100 Ah."
    )
    assert wording.nameplate(noisy) == "Rated 100 Ah, LFP, 16 cells in series"


def test_events_are_shown_everywhere_and_outrank_other_advice(cases):
    (report,), (sound,) = cases["events"], cases["new"]
    page, lines = whole_page([report]), dict(said(report).lines())
    assert "1 problem" in page and "Cell 3 leaks" in page and "<script" not in page
    assert "from about day 21" in lines["Problem"] and "replaced" in lines["Event"]
    assert "19 days before" in lines["Health"] and "balancing can mend" not in page
    text = metrics([report.estimate])
    assert 'kind="self_discharge"} 1' in text and 'kind="knee"} 0' in text
    assert 'edge_rul_problems{pack="simulated-pack"} 1' in text
    assert 'edge_rul_problems{pack="simulated-pack"} 0' in metrics([sound.estimate])


def test_a_sudden_loss_is_no_reason_to_retire_until_it_is_checked(cases):
    (worn,), loss = cases["dead"], (replace(EVENTS[0], is_problem=True),)
    halved = decided(worn, has_ended=True, events=loss)
    assert wording.time_left(halved) == "Check the problem first"
    assert [shelf.rank([own])[0].action for own in (worn, halved)] == ["retire", "test"]


def test_readings_without_dates_are_charted_by_their_days(cases):
    past, forecast = charts.health(cases["new"][0])
    assert ">day 20<" in past and not re.search(r">[^<]*20\d\d<", past)
    assert re.search(r">20\d\d<", forecast)


def test_a_log_of_hourly_rows_is_advised_to_log_faster():
    samples = Samples.joined(list(FieldPack(1, "home", "nmc").days(30)))[::60]
    cell = follow("a", samples, PackOptions(100, chemistry="nmc"))
    report = changed(_of_cell(cell, load("starter")).report, soh=0.9, capacity_error_ah=5.0)
    assert re.search(r"Its rows are (5\d|60) minutes apart", said(report).next_step)


def test_a_shelf_retires_only_what_is_surely_worn_out():
    def pack(name, soh, error_ah=1.0, **fields):
        figures = {"soh": soh, "capacity_ah": soh and 100 * soh, "capacity_error_ah": error_ah}
        has_ended = name in ("spent", "misread")
        return decided(checked_up(name, 0.9), has_ended, **figures, **fields)

    sensor = (Event("current_sensor", None, 1.0, None, "Check the shunt."),)
    standings = shelf.rank(
        [
            pack("unknown", None),
            pack("sound", 0.95),
            pack("rough", 0.78, 4.0),
            pack("leaking", 0.97, events=EVENTS),
            pack("misread", 0.5, events=sensor),
            pack("spent", 0.75),
            pack("replaced", 0.99, events=EVENTS[:1]),
        ]
    )
    assert [(own.report.estimate.cell, own.action) for own in standings] == [
        ("spent", "retire"),
        ("misread", "test"),
        ("rough", "test"),
        ("leaking", "test"),
        ("sound", "keep logging"),
        ("replaced", "keep logging"),
        ("unknown", "test"),
    ]
    advice = shelf.verdict(standings)
    assert advice.startswith("Retire spent. Test misread next. Check the current sensor")


def test_a_shelf_names_a_resistance_that_stands_out(cases):
    usage = Usage()
    usage.add(np.array([[0.0], [-1], [-1], [0.5], [25], [0], [29.6]]))
    report = replace(cases["new"][0], usage=usage)
    packs = [changed(report, resistance_ohm=ohm) for ohm in (0.010, 0.019, 0.009, 0.010)]
    first, *others = shelf.rank(packs)
    assert (first.number, first.action) == (2, "test") and "1.9 times" in first.reasons[0]
    assert {own.action for own in others} == {"keep logging"}
    assert "What to do Test" in text_of(listed_page(packs, 2))


def test_a_replaced_packs_resistance_is_not_the_old_ones():
    usage = Usage()
    usage.add(np.array([[0.0], [-1], [-1], [0.5], [25], [0], [29.6]]))
    usage.note_resistance(3, 0.02)
    report = replace(checked_up("a", 0.9), usage=usage)
    assert lifetime_json(report)["resistance_ohm"] == 0.02
    assert "since" in lifetime_json(changed(report, events=EVENTS[:1]))["unknown"]["resistance_ohm"]


def test_a_health_without_a_rating_says_what_it_is_of():
    report = checked_up("a", 0.9)
    unrated = decided(replace(report, yardstick=replace(report.yardstick, is_rated=False)))
    assert said(unrated).health == "90% of the first measured"
    assert "--rated-ah" in said(unrated).why and "--rated-ah" in said(unrated).next_step


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_problem_has_a_title_and_a_remedy_and_no_green_badge(cases, kind):
    report = decided(cases["new"][0], events=(Event(kind, None, 9.0, 2, "Something is wrong."),))
    found, is_fatal = said(report), kind in FATAL_KINDS
    assert found.action == ("retire" if is_fatal else "test")
    assert "_" not in found.events[0].heading and 'badge ok"' not in whole_page([report])
    assert ("discharge" in found.next_step) == (kind == "knee")
    assert ("out of service" in found.next_step) == (found.health == "Failed") == is_fatal


def test_events_of_one_moment_share_a_label_and_a_failed_pack_has_no_power(cases):
    events = tuple(Event(kind, None, 9.0, None, "It failed.") for kind in FATAL_KINDS)
    report = decided(cases["new"][0], events=events, resistance_growth=1.1)
    assert re.findall(r'flag-label"[^>]*>(.*?)<', charts.health(report)[0]) == ["1,2"]
    assert said(report).lifetime["Remaining power"] == "Not known: the pack has failed"


def test_a_pack_just_under_its_limit_is_not_given_dates(cases):
    found = said(decided(cases["new"][0], soh=0.79, capacity_ah=79.0, capacity_error_ah=3.0))
    assert (found.action, found.end_of_life) == ("test", "Probably reached")


def test_a_sound_pack_near_its_end_is_not_told_that_nothing_is_urgent(cases):
    near, far = (said(changed(cases["new"][0], rul_days=days)) for days in (30.0, 900.0))
    assert near.next_step.startswith("Plan its replacement") and "Nothing is" in far.next_step


def test_cells_that_are_left_out_or_faulty_are_drawn_so(cases):
    wire = Event("cell_sensor", None, 9.0, 5, "A wire is loose.", other_cell=6)
    page = whole_page([decided(cases["new"][0], events=(EVENTS[1], wire))])
    charts_of_cells = page.count('class="bar faulty"')
    assert charts_of_cells >= 1 and page.count('class="left-out"') == 2 * charts_of_cells
    assert "Cells 5 and 6 are left out" in page and "Cell 3 is faulty" in page


def test_the_evidence_adds_up_and_says_what_is_extrapolated(cases):
    rows = [Explanation(None, day, "circuit_fit", 91.0, 2.0, 90.5, True, None) for day in (3, 9)]
    report = changed(cases["new"][0], capacity_ah=85.0, measured_days_ago=60.0)
    report = replace(report, points=(TrackedPoint(6.0, 90.5, 2.0, 90.0, 1),))
    found = Workings(report, rows, [2.0, 6.0])
    assert [row[1:] for row in found.sum_rows()] == [
        ("", "91.00"),
        ("-0.50", "90.50"),
        ("-0.50", "90.00"),
        ("-5.00", "85.00"),
        ("", "85.00"),
    ]
    assert "extrapolated, as none from the last 60 days" in found.conclusion()


def test_the_page_of_explain_lists_every_measurement_and_plots_the_fit():
    rows = [
        Explanation(None, 3.0, "circuit_fit", 91.234, 2.0, 90.5, True, None),
        Explanation("2025-06-15T12:00:00+00:00", 9.0, "gauge", None, None, None, False, HOSTILE),
    ]
    fit = FitTrace([0, 1], [0.2, 0.9], [3.503, 4.0], [3.5, 4.003], [3.55, 3.98], 2)
    named = checked_up(HOSTILE, 0.9)
    page = explain_page([Workings(named, rows, [2.0, 8.0], fit), Workings(named, [], [])])
    assert "1 of 2 attempts" in page and "91.23" in page and "2025-06-1" in page
    assert "Ended day 3.0. Used." in page
    assert "is off by 3.0 mV" in page and "No equivalent circuit" in page and "<script" not in page


def test_a_forecast_says_which_use_it_is_for_and_what_would_gain(cases):
    use = {"cycles_per_day": 0.5, "temperature_c": 15.0, "dod": 0.6}
    report = changed(
        cases["new"][0],
        use=use,
        use_source=dict(zip(use, ("assumed", "planned", "measured"), strict=True)),
        untested=["15 °C (tested 25 to 45 °C)"],
        gains=[{"key": "dod", "value": 0.4, "factor": 1.2, "low": 1.05, "high": 1.4}],
    )
    terminal = " ".join(text for _, text in said(report).lines())
    for text in (text_of(whole_page([report])), terminal):
        assert "a temperature of 15 °C, as planned" in text and "as it is now" not in text
        assert "0.5 full cycles a day, which is assumed" in text and "tested 25 to 45" in text
        assert "40% in place of 60%, its time left would be about 20% longer" in text


def test_a_report_says_whether_the_pack_fits_its_profile(cases):
    (report,) = cases["new"]
    for fits, words in ((True, "fits the profile"), (False, "does not fit the model's profile")):
        own = replace(report, findings=replace(report.findings, fits_profile=fits))
        assert words in " ".join(said(own).basis)
    assert "profile" not in " ".join(said(report).basis)


def test_ten_years_make_a_small_page():
    assert len(whole_page([checked_up("a", 0.83, years=10, count=7000)])) < 100_000


def test_an_owners_export_becomes_a_page(cli, data, tmp_path):
    outcome = cli("report", data / "ordinary/home_assistant.csv", "--rated-ah", 100)
    assert "Health" in outcome.out and "How it is used" in (tmp_path / "pack.html").read_text()
    cli("report", data / "ordinary/home_assistant.csv", "--out", "a.csv").refused(".html")
    cli("status", "--state", "nowhere").refused("no state")
