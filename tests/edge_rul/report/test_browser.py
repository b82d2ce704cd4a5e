"""The pages in Chromium, as on a computer and on a phone."""

import os
import re
from contextlib import contextmanager
from itertools import pairwise, product
from pathlib import Path

import pytest

from edge_rul import Rack
from edge_rul.health.measurement import Explanation
from edge_rul.report.explain_page import explain_page
from edge_rul.report.pack_page import whole_page
from edge_rul.report.refresh import REFRESH_S
from edge_rul.report.workings import Workings
from firmware_bridge.protocols import codec_class
from tests.edge_rul.report.packs import free_url, get, served
from tests.firmware_bridge.test_buses import board, bus
from tests.support import in_thread, wait_for

pytestmark = pytest.mark.train
PHONE = {"width": 360, "height": 800}
REASONS = ".wrap td:last-child:visible"
LABELS = """[...document.querySelectorAll('.chart')].map(chart =>
    [...chart.querySelectorAll('.foot:not(.flag-label)')].map(own => own.getBoundingClientRect())
        .filter(box => box.width).map(box => [box.left, box.right]))"""


def assert_fits(page, width):
    """Nothing that must be read lies off screen, and no two labels of a chart touch."""
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    edges = "[...document.querySelectorAll('.wrap td')].map(td => td.getBoundingClientRect().right)"
    assert max(page.evaluate(edges), default=0) <= width
    if width == PHONE["width"]:  # a row's reason has a line of its own
        assert all(own.bounding_box()["width"] > 300 for own in page.locator(REASONS).all())
    for labels in page.evaluate(LABELS):
        assert all(one[1] < other[0] for one, other in pairwise(labels))


def test_both_pages_at_both_widths(cases, browser, tmp_path):
    shots = Path(os.environ.get("EDGE_RUL_SCREENSHOTS", tmp_path))
    page, asked = browser.new_page(), []
    page.on("request", lambda request: asked.append(request.url))
    for name, reports in cases.items():
        (file := tmp_path / f"{name}.html").write_text(whole_page(reports), "utf-8")
        with served(reports) as url:
            for kind, address in (("file", file.as_uri()), ("live", f"{url}/")):
                page.goto("about:blank")
                asked.clear()
                page.goto(address)
                assert set(asked) == {address}
                assert page.locator("script").count() == (kind == "live")
                for width, scheme in product((1100, 360), ("light", "dark")):
                    page.set_viewport_size({"width": width, "height": 1300})
                    page.emulate_media(color_scheme=scheme)
                    assert_fits(page, width)
                    paper = page.evaluate("getComputedStyle(document.body).backgroundColor")
                    assert (paper == "rgb(255, 255, 255)") == (scheme == "light")
                    if shots != tmp_path:
                        page.screenshot(path=shots / f"{name}-{kind}-{width}-{scheme}.png")
                if len(reports) > 1:
                    assert page.evaluate("document.body.scrollHeight") < 200 * len(reports)
                    page.locator("td a").first.click()
                worst = min(reports, key=lambda report: report.estimate.soh or 0)
                assert page.locator("article h1:visible").inner_text() == worst.estimate.cell
            assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 2


def test_a_phone_shows_why_a_measurement_was_not_used(cases, browser):
    time_iso, reason = "2025-06-15T12:00:00+00:00", "the gauge only counts against a setting"
    rows = [Explanation(time_iso, 9.0, "circuit_fit", 1234.5, 21.0, None, False, reason)]
    page = browser.new_page(viewport=PHONE)
    page.set_content(explain_page([Workings(cases["new"][0], rows, [5.0])]))
    assert_fits(page, PHONE["width"])
    assert page.get_by_text(reason).is_visible()


def test_a_racks_list_outlives_its_monitor_and_keeps_its_scroll(browser, monkeypatch, tmp_path):
    monkeypatch.setattr(codec_class("serial", "pace"), "pack_pause_s", 0)
    page, url = browser.new_page(viewport=PHONE), free_url()
    page.clock.install()

    def shows(text):
        page.clock.fast_forward(1000 * REFRESH_S)
        page.get_by_text(text).first.wait_for(timeout=60_000)

    @contextmanager
    def running(line, stale_after_s):
        source = f"pace://{line.port}?address=1-3&poll_s=0.05"
        rack = Rack("starter", source, tmp_path, [url], stale_after_s=stale_after_s)
        with rack, in_thread(rack.run, rack.stop):
            wait_for(lambda: "Voltage" in get(url, "/pack/3")[1])
            yield rack

    with bus(*(board("pace", address) for address in (1, 2, 3))) as line:
        with running(line, 600):
            page.goto(url)
            assert page.locator("td a").all_inner_texts() == ["pack-1", "pack-2", "pack-3"]
            table = page.locator(".scroll").last
            page.add_style_tag(content="section table { min-width: 50rem }")
            table.evaluate("table => table.scrollLeft = 120")
        shows("The monitor does not answer")
        line.silent.add(2)
        with running(line, 1) as rack:
            wait_for(lambda: rack.monitors[1].estimate.status == "stale")
            shows(re.compile("No readings arrive from (.*pack-2|all packs)"))
            assert page.locator("#lost").is_hidden()
            assert table.evaluate("table => table.scrollLeft") == 120
            page.get_by_role("link", name="pack-3").click()
            assert "+3.00 A" in page.inner_text("main")
