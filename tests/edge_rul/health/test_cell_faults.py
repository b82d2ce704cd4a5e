"""Leaking, resistive and unbalanced series cells, on a real car and in made-up windows."""

import json
from dataclasses import replace

import numpy as np
import pytest

from edge_rul.health.event import Moment
from edge_rul.health.events.cell_model import CellModel
from edge_rul.health.events.series_cells import Comparison
from edge_rul.samples import Samples
from edge_rul.simulate.faults import Fault
from edge_rul.simulate.field import FieldPack
from tests.edge_rul.health.packs import estimate, followed, samples_of
from tests.edge_rul.health.test_hazards import real

DAYS = np.arange(0.0, 140, 7)
RAMP = np.maximum(DAYS - 60, 0)


def tracked(cells=(2,), offset=0.0, log_capacity=0.0, log_resistance=0.0, std=0.003, soc=0.5):
    """Of 16 cells, these differ so in each weekly window. Each window is a restart."""
    model, rng, is_odd = CellModel(), np.random.default_rng(0), np.isin(np.arange(16), cells)
    for day, own_soc, *odd in np.broadcast(DAYS, soc, log_capacity, log_resistance, offset):
        stds = np.outer([1, 10, 1], np.full(16, std))
        values = np.outer(odd, is_odd) + rng.normal(0, stds)
        columns = (row for pair in zip(values, stds, strict=True) for row in pair)
        model.add(Comparison(day, *columns, np.full(16, own_soc)))
        snapshot, model = json.dumps(model.snapshot()), CellModel()
        model.restore(json.loads(snapshot))
    return model


def named(model):
    found = {k[:-5]: v for k, v in model.findings(np.ones(16), 0).items() if k.endswith("_cell")}
    found.update({event.kind: event.cell for event in model.events(Moment(0, 0))})
    return {name: cell for name, cell in found.items() if cell}


_SWING = 0.55 + 0.35 * np.cos(DAYS / 30)


@pytest.mark.parametrize(
    ("odd", "expected"),
    [
        ({}, {}),
        ({"offset": -0.002 * RAMP}, {"self_discharge": 3}),
        ({"offset": -0.08}, {"unbalanced": 3}),
        ({"offset": -0.0005 * DAYS}, {"unbalanced": 3}),  # as sound cells drift
        ({"offset": 0.16 - 0.002 * RAMP}, {}),  # a balancer bleeds it to the others
        ({"offset": -0.002 * RAMP, "cells": (4, 5, 6, 7)}, {}),  # a module drifts
        ({"log_capacity": -0.2, "offset": 0.22 * (_SWING - 1), "soc": _SWING}, {"weakest": 3}),
        ({"log_capacity": -0.002 * RAMP, "offset": -0.001 * RAMP}, {"weakest": 3}),
        ({"log_resistance": 0.4}, {"resistive": 3}),
        ({"log_resistance": 0.4, "std": 0.02}, {}),
    ],
)
def test_a_cell_is_named_for_what_it_does_and_only_beyond_its_error(odd, expected):
    assert named(tracked(**odd)) == expected


def test_steps_of_the_current_name_a_poor_contact_but_not_their_own_noise():
    model, noisy_ohm = tracked(), np.random.default_rng(0).lognormal(0, 0.25, 16)
    assert model.findings(np.r_[1.4, np.ones(15)], 99)["resistive_cell"] == 1
    for own in (model, CellModel()):
        assert own.findings(noisy_ohm, 99)["resistive_cell"] is None


def test_a_leak_is_dated_and_sized_and_ends_when_the_cell_is_back():
    leaking = tracked(offset=-0.002 * RAMP)
    assert leaking.events(Moment(0, 0))[0].began_days == pytest.approx(60, abs=5)
    assert leaking.leak_per_day == pytest.approx(0.002, rel=0.1)
    mended = tracked(offset=-0.002 * RAMP * (DAYS < 110))
    assert named(mended) == {}
    assert mended.findings(np.ones(16), 99)["leak_days"] == [[pytest.approx(60, abs=5), 112]]


def test_a_leak_that_version_3_had_half_seen_is_named_with_its_first_day():
    windows = [[day, *np.tile([0, 0, -0.001 * day, 0], 2).tolist()] for day in (0, 10, 20, 30)]
    model, cells = CellModel(), {"log_capacity": [0] * 4, "error": [0.01] * 4, "imbalance": [0] * 4}
    history = {"windows": windows, "per_day": 0, "leak": None}
    model.restore({"cells": cells, "self_discharge": history})
    none, std = np.zeros(4), np.full(4, 0.003)
    model.add(Comparison(50, none, std, none, std, np.array([0, 0, -0.06, 0]), std, none + 0.5))
    (event,) = model.events(Moment(0, 0))
    assert event.cell == 3 and event.began_days < 15


def test_a_leak_leaves_the_healthy_past_where_it_was():
    pack = FieldPack(7, "fleet", "nmc", age_days=600, fault=Fault("leak", 20, 0.01))
    estimator = followed(samples_of(pack, 55), chemistry="nmc")
    (event,) = estimator.estimate.events
    assert event.cell == pack.fault_cells[0] and event.began_days == pytest.approx(20, abs=3)
    for point in estimator.ledger.capacity.points():
        assert point.tracked_ah == pytest.approx(pack.capacity_ah(point.day), abs=3)
    assert any("leaking" in (row.reason or "") for row in estimator.explain())


def test_a_leak_is_found_in_a_pack_that_is_parked():
    used = samples_of(FieldPack(7, "home", "nmc", age_days=600), 15)
    parked = used[np.full(65 * 24, np.abs(used.voltage_v - 8 * 3.9).argmin())]
    days = np.arange(len(parked)) / 24
    parked.cell_voltages_v[:, 4] -= 0.002 * days
    parked = replace(parked, time_s=86400 * (15 + days), current_a=0 * days)
    found = estimate(Samples.joined([used, parked]), chemistry="nmc")
    assert [(event.kind, event.cell) for event in found.events] == [("self_discharge", 5)]


@pytest.mark.parametrize("rows", [slice(None), slice(1001, None, 2)])
def test_a_real_cars_leaking_cell_is_named_by_day_100(data, rows):
    samples = real(data, "car_leaking_cell")[rows]
    found = estimate(samples[samples.time_s < 100 * 86400], 120, chemistry="nmc", used=True)
    assert [(event.kind, event.cell) for event in found.events] == [("self_discharge", 82)]
    assert (found.action, found.resistive_cell) == ("test", None)
