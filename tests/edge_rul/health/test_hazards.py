"""Overheating, a failed cell and the pack's charge balance, and the bad sensors that mimic them."""

import json
from dataclasses import replace

import numpy as np
import pytest

from edge_rul import Monitor, PackOptions
from edge_rul.files.folders import read_data
from edge_rul.files.options import ReadOptions
from edge_rul.health.screening.sensors import Screening
from edge_rul.monitor.feeds import LogFeed
from edge_rul.samples import Samples
from tests.edge_rul.health.packs import estimate

BOTH = [("overheating", None), ("cell_failure", 3)]
ONSET = 360  # the row of the fault, after an hour


def resting(rows=1080, step_s=10.0):
    cells_v = 3.9 + np.random.default_rng(0).normal(0, 0.001, (rows, 8))
    time_s, temperature_c = step_s * np.arange(rows), np.full(rows, 25.0)
    return Samples(
        time_s, cells_v.sum(1), np.zeros(rows), temperature_c=temperature_c, cell_voltages_v=cells_v
    )


def with_cell(samples, cell_v, pack_follows=True):
    if pack_follows:
        samples.voltage_v[ONSET:] += cell_v - samples.cell_voltages_v[ONSET:, 2]
    samples.cell_voltages_v[ONSET:, 2] = cell_v
    return samples


def blanked(samples):
    """As a reader or a link passes them on."""
    samples.cell_voltages_v[samples.cell_voltages_v < 0.5] = np.nan
    samples.temperature_c[samples.temperature_c > 150] = np.nan
    return samples


def with_heat(samples, *first_c):
    samples.temperature_c[ONSET:] = first_c[-1]
    samples.temperature_c[ONSET : ONSET + len(first_c)] = first_c
    return samples


def changes(samples, rows=None, rated_ah=100, **options):
    """Each new list of events, with the seconds that had been read. Each block is a restart."""
    replaced_day, found, snapshot = PackOptions(**options).replaced_day, [(0, [])], None
    for start in range(0, len(samples), rows or len(samples)):
        screening = Screening(rated_ah, 1, 1.0, replaced_day)
        if snapshot:
            screening.restore(json.loads(snapshot))
        for _ in screening.screen(samples[start : start + (rows or len(samples))]):
            if screening.events != found[-1][1]:
                found.append((screening.last.elapsed_s, screening.events))
        snapshot = json.dumps(screening.snapshot())
    return found


def hazards(samples):
    seconds, events = changes(samples)[-1]
    found = [(event.kind, event.cell) for event in events if event.kind != "cell_sensor"]
    return found, seconds - samples.time_s[ONSET]


@pytest.mark.parametrize(
    ("samples", "expected", "shown_s"),
    [
        (with_heat(with_cell(resting(), 2.8), 66), BOTH, 0),
        (with_heat(with_cell(resting(step_s=60.0), 0.0), 90), BOTH, 0),
        (with_cell(resting(), 2.0), BOTH[1:], 0),
        (blanked(with_heat(with_cell(resting(), 0.1), 140, 170)), BOTH, 0),
        (blanked(with_heat(resting(), 40, 70, 130, 190)), BOTH[:1], 20),
        (with_heat(resting(), *range(25, 76)), BOTH[:1], 450),
        (with_heat(resting(), 45, 70, 100, 130, 160), BOTH[:1], 30),
        (
            replace(with_heat(with_cell(resting(), 2.0), 66), cell_voltages_v=None),
            [("overheating", None), ("cell_failure", None)],
            0,
        ),
    ],
)
def test_a_hazard_is_named_within_a_minute(samples, expected, shown_s):
    found, seconds = hazards(samples)
    assert found == expected and shown_s <= seconds <= shown_s + 60


def test_one_bad_sensor_retires_no_pack():
    loose, glitch = with_cell(resting(), 2.0, False), with_cell(resting(), 2.0)
    loose.cell_voltages_v[ONSET:, 3] = 5.0
    loose.voltage_v = loose.cell_voltages_v.sum(1)
    empty = with_cell(resting(), 2.5)
    empty.current_a[:] = -50
    driven = with_heat(resting(), *range(25, 76))
    driven.current_a[:] = -300
    for samples in (
        with_cell(resting(), 2.0, pack_follows=False),
        with_cell(resting(), 0.0),  # the BMS adds up its cells
        loose,
        Samples.joined([glitch[: ONSET + 1], resting()[ONSET + 1 :]]),
        empty,
        driven,
        *(with_heat(resting(), value) for value in (85, 127, 255)),
        blanked(with_heat(resting(), 127, 255)),
        blanked(with_heat(with_cell(resting(), 0.0, pack_follows=False), 85)),
        with_heat(resting(), -40, -40, 125),
        with_heat(resting(), *np.random.default_rng(1).uniform(0, 150, 700)),
        with_heat(with_cell(resting(), 0.0, pack_follows=False), 85),  # a board that has failed
    ):
        assert hazards(samples)[0] == []


def test_a_hazard_stays_until_a_replacement_is_stated_and_can_then_come_again():
    burnt, sound = with_heat(with_cell(resting(step_s=60.0), 2.0), 70), resting(step_s=600.0)
    parts = [burnt, replace(sound, time_s=sound.time_s + 86400)]
    samples = Samples.joined([*parts, replace(burnt, time_s=burnt.time_s + 9 * 86400)])
    assert [event.is_problem for event in changes(samples[:2160])[-1][1]] == [True, True]
    found = changes(samples, replaced=2)
    assert [[event.is_problem for event in events] for _, events in found][-2:] == [
        [False, False],
        [False, False, True, True],
    ]
    assert changes(samples, 7, replaced=2) == found


def real(data, name):
    (found,) = read_data([data / f"faults/{name}.csv.gz"], ReadOptions())
    return found.data


def test_a_real_thermal_runaway(data):
    samples = real(data, "car_thermal_runaway")
    first = np.flatnonzero(samples.temperature_c > 60)[0]
    for rows in (slice(None), slice(1, None, 2), slice(first - 30, None), slice(first, None)):
        (_, none), *_, (seconds, events) = changes(samples[rows], rated_ah=140)
        assert [(e.kind, e.cell) for e in events] == [("overheating", None), ("cell_failure", 32)]
        assert 0 < samples[rows].time_s[0] + seconds - samples.time_s[first] <= 60
        assert none == [] and all(86400 * e.began_days > seconds - 900 for e in events)


def test_a_burnt_pack_is_retired_at_once_and_stays_so_until_it_is_replaced(data, tmp_path):
    samples = real(data, "car_thermal_runaway")
    first = np.flatnonzero(samples.temperature_c > 60)[0]
    before, burning = samples[first - 3000 : first], samples[first - 3000 : first + 15]
    after = replace(before, time_s=before.time_s + 40 * 86400)
    told = {"rated_ah": 140, "chemistry": "nmc", "used": True}

    def run(samples, **options):
        feed, pack = LogFeed("car", samples), PackOptions(**told, **options)
        with Monitor("starter", feed, tmp_path, pack=pack) as monitor:
            return monitor.run()

    assert estimate(before, **told).events == ()
    for found in (estimate(burning, **told), run(burning), run(after[:1500])):
        assert (found.verdict, found.action) == ("end_of_life", "retire")
        assert (found.soh, found.capacity_ah, found.rul_days or 0) == (None, None, 0)
    renewed = run(after[1500:], replaced=35)
    assert renewed.action != "retire" and not any(event.is_problem for event in renewed.events)


def test_a_real_short_is_named_with_both_causes_and_a_discharge_in_a_gap_is_not(data):
    shorted = real(data, "short_30ohm")
    _, (_, (event,)) = found = changes(shorted, rated_ah=2.9)
    assert (event.kind, event.cell) == ("self_discharge", None)
    assert "leaks" in event.message and "offset" in event.message
    assert changes(shorted, 997, rated_ah=2.9) == found
    assert len(changes(real(data, "no_short"), rated_ah=2.9)) == 1


def test_a_voltage_that_is_logged_late_is_no_faulty_current(data):
    options = ReadOptions(current_sign="discharge")
    (rides,) = read_data([data / "loggers/rides_false_sensor_alarm"], options)
    assert len(changes(rides.data, rated_ah=20)) == 1
    assert estimate(rides.data, 20, chemistry="nmc", series_cells=30).events == ()
