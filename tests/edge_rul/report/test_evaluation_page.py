from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from edge_rul import History
from edge_rul.evaluation.curve_fits import CURVE_FITS, constant_fade
from edge_rul.evaluation.scores import Forecast, score
from edge_rul.report.evaluation_page import error_by_stage
from tests.support import fleet_table, program

NAME = "<img src=x onerror=alert({})> $a^$"


def test_scores_by_hand():
    (row,) = score(
        [Forecast("m", "a", 0.1, 100, 120, 110, 130), Forecast("m", "b", 0.9, 200, 190, 180, 220)]
    )
    assert (row["life_error_percent"], row["coverage"], row["width_percent"]) == pytest.approx(
        (12.5, 0.5, 20)
    )
    assert [stage["coverage"] for stage in row["stages"].values()] == [0, None, 1]


def test_movement_is_between_one_cells_successive_forecasts():
    lives = [("a", 0.3, 100, 90), ("b", 0.1, 200, 300), ("a", 0.1, 100, 120), ("a", 0.2, 100, 100)]
    assert score([Forecast("m", *life) for life in lives])[0]["movement_percent"] == pytest.approx(
        15
    )
    assert score([Forecast("m", *lives[0])])[0]["movement_percent"] is None


def test_a_constant_fade_takes_two_years_for_six_points():
    days, cycles, capacity_ah = np.array([[0, 400], [0, 200], [100, 86]], float)
    pack = History("x", np.arange(2), cycles, capacity_ah, {}, days)
    assert constant_fade(pack, 80, 100, in_cycles=False) == pytest.approx(730.5)
    assert constant_fade(pack, 80, 100, in_cycles=True) == pytest.approx(365.25)
    assert constant_fade(History("x", np.arange(2), cycles, capacity_ah), 80, 100, True) is None


@pytest.mark.parametrize("name", CURVE_FITS)
def test_curve_fits_find_a_straight_lines_end(name):
    ages = np.arange(1.0, 301)
    assert CURVE_FITS[name](ages, 1 - ages / 2000, 0.8) == pytest.approx(400, rel=0.1)


def test_the_legend_covers_no_curve():
    methods = ["model", *(f"a rather long baseline {number}" for number in range(7))]
    forecasts = [Forecast(m, "a", share, 100, 120) for m in methods for share in (0.1, 0.9)]
    figure = error_by_stage(SimpleNamespace(forecasts=forecasts, scores=score(forecasts)))
    figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    assert not legend.overlaps(figure.axes[0].get_tightbbox())
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1


def test_the_report_in_a_real_browser(cli, trained, tmp_path):
    cells = fleet_table(tmp_path / "a.csv", range(200, 204), name=NAME)
    rows = cli("evaluate", trained / "bundle", cells, "--report", "r.html", "--json").rows
    events = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page = browser.new_page(viewport={"width": 390, "height": 800})
        for kind in ("request", "dialog", "pageerror"):
            page.on(kind, lambda event: events.append(getattr(event, "url", event)))
        page.goto(url := (tmp_path / "r.html").as_uri())
        assert page.inner_text("h1") == f"Life error {rows[0]['life_error_percent']:.1f}%"
        assert page.locator("#methods tbody td:first-child").all_inner_texts() == [
            row["method"] for row in rows
        ]
        listed = page.locator("#conditions tbody td:first-child").all_inner_texts()
        assert set(listed) == set(rows[0]["conditions"])
        assert "int8" in page.inner_text("#precision") and "simulated" in page.inner_text("body")
        scales = page.evaluate("[...document.images].map(own => own.width / own.naturalWidth)")
        assert len(scales) == 6 and min(scales) > 0.6  # none is shrunk until it cannot be read
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        page.click("summary")
        assert NAME.format(200) in page.inner_text("#cells")
    assert [event for event in events if not str(event).startswith("data:")] == [url]
