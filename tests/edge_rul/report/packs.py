"""Reports of simulated packs, and a server for them."""

import socket
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from http.client import HTTPConnection

import numpy as np

from edge_rul import History, PackOptions, load
from edge_rul.forecast.verdict import Doubts, Forecast, decide
from edge_rul.health.cells import follow
from edge_rul.health.event import Event
from edge_rul.monitor import web
from edge_rul.monitor.reports import _of_cell
from edge_rul.report import shelf
from edge_rul.report.description import describe
from edge_rul.report.pack import PackReport
from edge_rul.samples import Samples
from edge_rul.simulate.field import FieldPack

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


def decided(report, has_ended=False, **fields):
    """With the verdict that these figures call for."""
    estimate, yardstick = replace(report.estimate, **fields), report.yardstick
    forecast = Forecast(estimate, Doubts(has_ended=has_ended), yardstick.eol, yardstick.is_rated)
    return replace(report, estimate=decide(forecast))


def said(report):
    return describe(shelf.rank([report])[0])


EVENTS = (
    Event("capacity_step", None, 8.0, None, "The pack was replaced.", is_problem=False),
    Event("self_discharge", None, 21.0, 3, f"Cell 3 leaks. {HOSTILE}"),
)


@cache
def simulated():
    new = followed(FieldPack(1, "home", "nmc"), 30)
    rack = [checked_up(f"pack-{n}", 0.98 - 0.013 * (7 * n % 16)) for n in range(1, 17)]
    return {
        "new": [new],
        "events": [decided(new, events=EVENTS, unbalanced_cell=3, measured_days_ago=19.0)],
        "warming-up": [followed(FieldPack(2, "standby", age_days=900), 2, HOSTILE)],
        "dead": [checked_up("shed", 0.74, years=9)],
        "rack": [changed(report, simulated=True) for report in rack],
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
