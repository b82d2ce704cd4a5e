"""The owner's report: as a file, live and in a terminal."""

import csv
import gzip
import json
import os
import re
import shutil
import socket
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import date, timedelta
from http.client import HTTPConnection
from pathlib import Path

import numpy as np
import pytest

from edge_rul import EdgeRulError, History, Monitor, PackOptions, load
from edge_rul.features.incremental_capacity import IncrementalCapacity
from edge_rul.health.cells import follow
from edge_rul.health.event import Event
from edge_rul.health.measurement import Explanation, FitTrace
from edge_rul.health.use.usage import Usage
from edge_rul.monitor import web
from edge_rul.monitor.feeds import LogFeed
from edge_rul.monitor.reports import _of_cell
from edge_rul.report import charts, shelf, wording
from edge_rul.report.explain_page import explain_page
from edge_rul.report.metrics import metrics
from edge_rul.report.pack import PackReport
from edge_rul.report.pack_page import whole_page
from edge_rul.samples import Samples
from edge_rul.simulate.field import FieldPack
from firmware_bridge import Status

HOSTILE = '<script>alert("x")</script>\\ & a-very-long-name-' + "x" * 60


def checked_up(name, soh, years=3.0, count=12):
    days = np.linspace(0, 365 * years, count)
    capacity_ah = np.linspace(100, 100 * soh, count)
    history = History(name, np.arange(count), days * 0.6, capacity_ah, age_days=days)
    model = load("starter")
    return PackReport.of(model, PackOptions(100), history, model.estimate(history, 100))


def followed(pack, days, name="simulated-pack"):
    options = PackOptions(100, age_days=pack.age_days, chemistry=pack.chemistry)
    cell = follow(name, Samples.joined(list(pack.days(days))), options)
    return _of_cell(cell, load("starter")).report


def changed(report, **fields):
    return replace(report, estimate=replace(report.estimate, **fields))


EVENTS = (
    Event("capacity_step", None, 8.0, None, "The pack was replaced.", is_problem=False),
    Event("self_discharge", None, 21.0, 3, f"Cell 3 leaks. {HOSTILE}"),
)


@pytest.fixture(scope="module")
def cases():
    new = followed(FieldPack(1, "home", "nmc"), 30)
    return {
        "new": [new],
        "events": [changed(new, events=EVENTS, unbalanced_cell=3, measured_days_ago=19.0)],
        "warming-up": [followed(FieldPack(2, "standby", age_days=900), 2, HOSTILE)],
        "dead": [checked_up("shed", 0.74, years=9)],
        "rack": [checked_up(f"pack-{n}", 0.98 - 0.013 * (7 * n % 16)) for n in range(1, 17)],
    }


def free_url():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"http://127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def served(reports):
    url = free_url()
    with ExitStack() as pages:
        for report in reports:
            pages.callback((page := web.LivePage(url)).close)
            page.show(report)
        yield url


def get(url, path, method="GET", **headers):
    connection = HTTPConnection(url.removeprefix("http://"), timeout=20)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as reply:
        return reply.status, reply.read().decode()


def test_each_state_has_its_words(cases):
    new, warming, dead = (cases[name][0] for name in ("new", "warming-up", "dead"))
    assert re.fullmatch(r"\w+ 20\d\d to \w+ 2\d\d\d", wording.time_left(new))
    assert "rough guide" in wording.trust(new)
    assert wording.health(warming) == "Not measured yet"
    assert wording.time_left(warming) == "Not known yet"
    assert "would measure it" in wording.next_step(warming)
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
    page, lines = whole_page([report]), dict(wording.summary(report))
    assert "1 problem" in page and "Cell 3 leaks" in page and "<script" not in page
    assert "from about day 21" in lines["Problem"] and "replaced" in lines["Event"]
    assert "19 days before" in lines["Health"] and "balancing can mend" not in page
    text = metrics([report.estimate])
    assert 'kind="self_discharge"} 1' in text and 'kind="knee"} 0' in text
    assert 'edge_rul_problems{pack="simulated-pack"} 1' in text
    assert 'edge_rul_problems{pack="simulated-pack"} 0' in metrics([sound.estimate])


def test_a_sudden_loss_is_no_reason_to_retire_until_it_is_checked(cases):
    (worn,), loss = cases["dead"], (replace(EVENTS[0], is_problem=True),)
    halved = changed(worn, events=loss)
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
    assert re.match(r"Its rows are (5\d|60) minutes apart", wording.next_step(report))


def test_a_shelf_retires_only_what_is_surely_worn_out():
    def pack(name, soh, error_ah=1.0, **fields):
        return changed(checked_up(name, 0.9), soh=soh, capacity_error_ah=error_ah, **fields)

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
    assert shelf.verdict(standings).startswith("Retire spent. Test misread next")


def test_a_shelf_names_a_resistance_that_stands_out(cases):
    usage = Usage()
    usage.add(np.array([[0.0], [-1], [-1], [0.5], [25], [0], [29.6]]))
    report = replace(cases["new"][0], usage=usage)
    packs = [changed(report, resistance_ohm=ohm) for ohm in (0.010, 0.019, 0.009, 0.010)]
    first, *others = shelf.rank(packs)
    assert (first.number, first.action) == (2, "test") and "1.9 times" in first.reasons[0]
    assert {own.action for own in others} == {"keep logging"}


def test_a_replaced_packs_resistance_is_not_compared_with_the_old_ones():
    usage = Usage()
    for day, ohm in enumerate([0.02] * 9 + [0.010] * 3 + [0.011] * 3):
        usage.note_resistance(day, ohm)
    report = replace(checked_up("a", 0.9), usage=usage)
    assert report.resistance_growth == pytest.approx(0.55)
    assert changed(report, events=EVENTS[:1]).resistance_growth == pytest.approx(1.1)


def test_a_health_without_a_rating_says_what_it_is_of():
    report = checked_up("a", 0.9)
    unrated = replace(report, yardstick=replace(report.yardstick, is_rated=False))
    assert wording.health(unrated) == "90% of the first measured"
    assert "--rated-ah" in shelf.rank([unrated])[0].reasons[0]


def test_the_page_of_explain_lists_every_measurement_and_plots_the_fit():
    rows = [
        Explanation(None, 3.0, "circuit_fit", 91.234, 2.0, 90.5, True, None),
        Explanation("2025-06-15T12:00:00+00:00", 9.0, "gauge", None, None, None, False, HOSTILE),
    ]
    fit = FitTrace([0, 1], [0.2, 0.9], [3.503, 4.0], [3.5, 4.003], [3.55, 3.98], 2)
    named = checked_up(HOSTILE, 0.9).estimate
    page = explain_page([(named, rows, fit), (named, [], None)])
    assert "1 of 2 attempts" in page and "91.23" in page and "2025-06-1" in page
    assert "is off by 3.0 mV" in page and "No equivalent circuit" in page and "<script" not in page


def test_the_live_page_shows_the_latest_reading(cases):
    samples, curves, url = (
        next(FieldPack(1, "fleet", "nmc").days(1)),
        IncrementalCapacity(8),
        free_url(),
    )
    with closing(web.LivePage(url)) as page:
        page.show(cases["new"][0])
        assert "No reading has arrived" in get(url, "/")[1]
        charge = samples[:60]
        charge.cell_voltages_v[:, 0] = np.nan
        curves.update(charge.cell_voltages_v, charge.current_a / 60, charge.current_a)
        for shown in (charge, samples[:450]):
            page.watch(shown, curves)
            text = get(url, "/")[1]
            assert (
                f"{shown.voltage_v[-1]:.2f} V" in text and f"{shown.current_a[-1]:+.2f} A" in text
            )
            assert (
                f"{shown.cell_voltages_v[-1, 7]:.3f} V" in text and "cell 2&#x27;s latest" in text
            )
        assert re.search(r"\d\d:\d\d:\d\d", text) and 'content="5"' in text


def test_storage_advice_is_what_the_tests_measured(data):
    for chemistry, name in (("lfp", "naumann_lfp_calendar"), ("nmc", "kit_nmc")):
        with gzip.open(data / f"checkups/{name}.csv.gz", "rt") as text:
            rows = [row for row in csv.DictReader(text) if not float(row.get("dod") or 0)]
        cases = (25, 0.5), (40, 0.5), (25, 1)
        for case, stated in zip(cases, wording.STORAGE_TESTS[chemistry], strict=False):
            cells = {}
            for row in rows:
                if (float(row["temperature_c"] or "nan"), float(row["mean_soc"] or "nan")) == case:
                    cells.setdefault(row["cell"], []).append((row["age_days"], row["soh"]))
            curves = (np.array(points, float).T for points in cells.values())
            lost = [1 - np.interp(365, days, soh) / soh[0] for days, soh in curves]
            assert 100 * np.mean(lost) == pytest.approx(stated, abs=0.06)


def test_storage_advice_needs_a_tested_chemistry():
    report = checked_up("a", 0.9)
    warm = replace(report.history, use={"temperature_c": np.full(12, 35.0)})
    assert not wording.storage_advice(replace(report, history=warm))
    (advice,) = wording.storage_advice(replace(report, history=replace(warm, chemistry="lfp")))
    assert "runs warm" in advice


def test_ten_years_make_a_small_page():
    assert len(whole_page([checked_up("a", 0.83, years=10, count=7000)])) < 100_000


def test_an_owners_export_becomes_a_page(cli, data, tmp_path):
    outcome = cli("report", data / "ordinary/home_assistant.csv", "--rated-ah", 100)
    assert "Health" in outcome.out and "How it is used" in (tmp_path / "pack.html").read_text()
    cli("report", data / "ordinary/home_assistant.csv", "--out", "a.csv").refused(".html")
    cli("status", "--state", "nowhere").refused("no state")


def test_a_running_monitor_is_seen_alike_everywhere(cli, tmp_path):
    samples = Samples.joined(list(FieldPack(3, "home", "nmc", age_days=700).days(20)))
    samples = replace(samples, time_s=samples.time_s + 1.7e9)
    url, pack = free_url(), PackOptions(100, age_days=700, chemistry="nmc")
    model, feed = load("starter").with_eol(0.7), LogFeed("pack", samples)
    with Monitor(model, feed, tmp_path / "state", [url], cell=HOSTILE, pack=pack) as monitor:
        estimate = monitor.run()
        live = json.loads(get(url, "/estimate.json")[1])
        (row,) = cli("status", "--state", "state", "--json").rows
        assert row["rul_days"] == live["rul_days"] == estimate.rul_days > 0
        last_day = date.fromtimestamp(samples.time_s[-1])
        assert live["eol_date"] == str(last_day + timedelta(estimate.rul_days))
        assert "70%" in cli("report", "state").out
        assert get(url, "/healthz") == (200, "ok\n")
        label = HOSTILE.replace("\\", "\\\\").replace('"', '\\"')
        assert f'edge_rul_soh_ratio{{pack="{label}"}} 0.' in get(url, "/metrics")[1]
    with pytest.raises(ConnectionError):
        get(url, "/")


def test_the_server_only_reads_and_only_for_its_owner(cases):
    (report,) = cases["dead"]
    stale = replace(report, estimate=replace(report.estimate, status=Status.STALE))
    with served([report, stale]) as url:
        assert get(url, "/", "POST")[0] == 501
        assert get(url, "/../state.sqlite")[0] == 404
        assert get(url, "/", Host="elsewhere.example")[0] == 421
        assert get(url, "/healthz")[0] == 503
        assert len(json.loads(get(url, "/estimate.json")[1])) == 2
    taken = socket.create_server(("127.0.0.1", 0))
    with taken, pytest.raises(EdgeRulError, match="cannot listen"):
        web.LivePage(f"http://127.0.0.1:{taken.getsockname()[1]}")
    with pytest.raises(EdgeRulError, match="a port"):
        web.LivePage("http://127.0.0.1/page")


def test_idle_clients_shut_no_one_out(cases):
    before = threading.active_count()
    with served(cases["dead"]) as url, ExitStack() as clients:
        address = "127.0.0.1", int(url.rpartition(":")[2])
        for _ in range(2 * web.MAX_CLIENTS):
            clients.enter_context(socket.create_connection(address)).send(b"GET / HT")
        assert get(url, "/healthz")[0] == 200
        time.sleep(0.3)
        assert threading.active_count() <= before + web.MAX_CLIENTS + 2


@pytest.mark.train
def test_both_pages_in_a_browser(cases, tmp_path):
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium")
    shots = Path(os.environ.get("EDGE_RUL_SCREENSHOTS", tmp_path))
    with sync_playwright() as playwright:
        page, asked = playwright.chromium.launch(executable_path=program).new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        for name, reports in cases.items():
            (file := tmp_path / f"{name}.html").write_text(whole_page(reports), "utf-8")
            with served(reports) as url:
                for kind, address in (("file", file.as_uri()), ("live", f"{url}/")):
                    asked.clear()
                    page.goto(address)
                    assert asked == [address] and not page.locator("script").count()
                    for width, scheme in (
                        (1100, "light"),
                        (1100, "dark"),
                        (360, "light"),
                        (360, "dark"),
                    ):
                        page.set_viewport_size({"width": width, "height": 1300})
                        page.emulate_media(color_scheme=scheme)
                        assert page.evaluate("document.documentElement.scrollWidth") <= width
                        paper = page.evaluate("getComputedStyle(document.body).backgroundColor")
                        assert (paper == "rgb(255, 255, 255)") == (scheme == "light")
                        if shots != tmp_path:
                            page.screenshot(path=shots / f"{name}-{kind}-{width}-{scheme}.png")
                if len(reports) > 1:
                    page.locator("td a").first.click()
                worst = min(reports, key=lambda report: report.estimate.soh or 0)
                assert page.locator("h1").inner_text() == worst.estimate.cell
                assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 2
