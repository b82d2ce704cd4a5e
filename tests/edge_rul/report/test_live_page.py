"""The live page and its server."""

import json
import re
import socket
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from edge_rul import EdgeRulError, Monitor, PackOptions, load
from edge_rul.features.incremental_capacity import IncrementalCapacity
from edge_rul.forecast.verdict import as_stale
from edge_rul.monitor import web
from edge_rul.monitor.feeds import LogFeed
from edge_rul.samples import Samples
from edge_rul.simulate.field import FieldPack
from firmware_bridge import Status
from tests.edge_rul.report.agreement import text_of
from tests.edge_rul.report.packs import HOSTILE, free_url, get, served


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


def test_a_quiet_pack_keeps_its_verdict_under_a_banner(cases):
    (report,), url = cases["dead"], free_url()
    with closing(web.LivePage(url)) as page:
        assert "The monitor is starting" in get(url, "/")[1]
        page.watch(next(FieldPack(1, "fleet", "nmc").days(1)), IncrementalCapacity(8))
        page.show(replace(report, estimate=as_stale(report.estimate, "the source has gone quiet")))
        markup = get(url, "/")[1]
    text = text_of(markup)
    assert "Out of date. The source has gone quiet." in text and "End of life Reached" in text
    assert "What to do Retire" in text and "The last reading" in text and 'class="quiet"' in markup
