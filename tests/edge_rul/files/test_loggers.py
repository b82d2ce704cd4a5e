"""Logs whose columns, units and sign only their values can tell."""

import json
import logging
import os
from collections import Counter
from datetime import datetime, timedelta

import numpy as np
import pytest

from benchmarks import columns as nameless
from edge_rul import EdgeRulError, ReadOptions
from edge_rul.files.counters import trapezoids_ah
from edge_rul.files.folders import read_data, read_log
from edge_rul.files.notes import Caution

# A simulated 2 Ah cell, a row in 2 s: a rest, and 1 Ah out in steps of 1 and 3 A.
TIME_S = 2.0 * np.arange(910)
DRAWN_A = np.r_[np.zeros(10), np.tile(np.repeat([1.0, 3.0], 30), 15)]
DRAWN_AH = np.cumsum(DRAWN_A) / 1800
VOLTS = (4.15 - 0.4 * DRAWN_AH - 0.05 * DRAWN_A).round(3)
WANDERING = np.random.default_rng(0).normal(size=910).cumsum().round(2) / 100
LOG = {"time": TIME_S, "voltage": VOLTS, "current": DRAWN_A}


def stamps(form):
    return [(datetime(2024, 3, 14, 9) + timedelta(seconds=s)).strftime(form) for s in TIME_S]


def write(path, columns, separator=",", start=""):
    rows = [columns, *zip(*columns.values(), strict=True)]
    path.write_text(start + "\n".join(separator.join(map(str, row)) for row in rows))
    return path


def moved_ah(samples):
    """Out and in."""
    if samples.charged_ah is not None:
        return np.nansum(samples.discharged_ah), np.nansum(samples.charged_ah)
    steps_ah = trapezoids_ah(samples)[np.diff(samples.time_s, prepend=np.inf) < 900]
    return -steps_ah.clip(max=0).sum(), steps_ah.clip(min=0).sum()


def warnings(cell):
    return " | ".join(n for report in cell.reports for n in report.notes if isinstance(n, Caution))


def test_each_loggers_file_gives_its_charge_without_options(data):
    cases = json.loads((data / "loggers/expected.json").read_text())
    cases = [case for case in cases if "discharge_ah" in case["right"]]
    assert len(cases) == 12
    for case in cases:
        path, right = data / "loggers" / case["file"], case["right"]
        if "refusal" in right:
            with pytest.raises(EdgeRulError, match="'charger_voltage' does not seem to be"):
                list(read_data(path))
            continue
        (cell,) = read_data(path)
        expected = right["discharge_ah"], right.get("charge_ah", 0)
        assert moved_ah(cell.data) == pytest.approx(expected, rel=0.01, abs=1e-3), path.name
        if "current_column" in right:
            assert cell.reports[0].columns["current_a"] == right["current_column"]
        if "series_cells" in right:
            assert cell.data.cell_voltages_v.shape[1] == right["series_cells"]
            assert cell.data.cell_voltages_v[0].argmin() + 1 == right["lowest_cell"]


def test_a_file_per_step_and_a_rounded_current_give_their_capacities(cli, data):
    for name, capacities_ah in {
        "file_per_step": [2.0, 1.98, 1.96, 1.94],
        "current_rounded_to_one_digit.csv": [0.0035] * 3,
    }.items():
        rows = cli("cycles", data / "loggers" / name, "--json").rows
        assert [row["capacity_ah"] for row in rows] == pytest.approx(capacities_ah, rel=0.01)


@pytest.mark.parametrize(
    ("name", "discharged_ah", "tolerance", "words"),
    [
        ("counter_zero_nmc", 1616, 0.01, "leaps away and back"),
        ("five_future_stamps", 1583, 0.01, "5 rows are dated far from the rest"),
        ("on_change", 1616, 0.025, "held each current until the next"),  # small changes are lost
    ],
)
def test_a_loggers_fault_does_no_lasting_harm(data, name, discharged_ah, tolerance, words):
    (cell,) = read_data(data / f"loggers/{name}.csv.gz")
    assert moved_ah(cell.data)[0] == pytest.approx(discharged_ah, rel=tolerance)
    assert np.ptp(cell.data.time_s) / 86400 == pytest.approx(30, abs=0.4)
    assert words in warnings(cell)


def test_real_logs_with_no_names_and_with_decoys_are_read_or_refused_but_never_misread(
    data, tmp_path
):
    outcomes = Counter()
    for seed, path in enumerate(nameless.real_logs(data)[::3]):
        log = read_log(path, None, None)[1][:6000]
        result, details = nameless.outcome(log, np.random.default_rng(seed), tmp_path / "a.csv")
        assert result != "misread", (path.name, details)
        outcomes[result] += 1
    assert outcomes["right"] >= 0.8 * outcomes.total() > 0


MILLIS = (1000 * TIME_S).astype(int)
SHAPES = {
    "units for names": {"seconds": TIME_S, "mV": 1000 * VOLTS, "mA": 1000 * DRAWN_A},
    "raw numbers": {"time": MILLIS, "voltage": (1000 * VOLTS).round(), "current": 1000 * DRAWN_A},
    "minutes, by the counter": LOG | {"time": TIME_S / 60, "mAh": (1000 * DRAWN_AH).round()},
    "a capacity in percent": LOG | {"capacity": (100 - 50 * DRAWN_AH).round(), "mode": [1] * 910},
    "a battery level": LOG | {"battery": (100 - 50 * DRAWN_AH).astype(int)},
    "a remark beside the rows": LOG | {"cell": ["from the drill"] + [""] * 909},
    "a shunt's drop": {
        "millis": MILLIS,
        "shuntvoltage": 100 * DRAWN_A,
        "busvoltage": VOLTS,
        "current_mA": 1000 * DRAWN_A,
    },
    "a charger's supply": {
        "Time": TIME_S,
        "SupplyVolts": 24 + WANDERING,
        "SupplyAmps": DRAWN_A / 5,
        "PackVolts": VOLTS,
        "AvgAmps": DRAWN_A,
    },
    "a transmitter's own battery": {
        "Time": TIME_S,
        "TxBat(V)": (8 - TIME_S / 9000).round(2),
        "RxBt(V)": VOLTS,
        "Curr(A)": DRAWN_A,
        "Capa(mAh)": (1000 * DRAWN_AH).round(),
    },
    "a tester's discharge current": {
        "time": TIME_S,
        "voltage": VOLTS,
        "Discharge Current": DRAWN_A,
    },
    "a motor's current": LOG | {"current": DRAWN_A * (2 + WANDERING), "battery_current": DRAWN_A},
    "a spreadsheet's dates": LOG | {"time": 45365 + TIME_S / 86400},
    "a time in unknown words": {"Czas": TIME_S, "Napięcie (V)": VOLTS, "Prąd (A)": DRAWN_A},
    "a date as C prints it": LOG | {"time": stamps("%a %b %d %H:%M:%S CST %Y")},
    "an underscore in the date": LOG | {"time": stamps("%Y-%m-%d_%H:%M:%S")},
    "minutes and seconds": LOG | {"time": stamps("%M:%S.0")},
    "nanoseconds": LOG | {"time": [(1_700_000_000 + int(s)) * 10**9 for s in TIME_S]},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_cells_voltage_and_its_discharge(tmp_path, shape):
    (cell,) = read_data(write(tmp_path / "a.csv", SHAPES[shape]))
    assert cell.data.voltage_v == pytest.approx(VOLTS, abs=1e-4)
    assert moved_ah(cell.data) == pytest.approx((1, 0), abs=0.01)


@pytest.mark.parametrize("delay", [-1, 1])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_voltage_that_is_a_row_late_or_early_still_shows_the_sign(tmp_path, delay, sign):
    drawn_a = np.random.default_rng(0).uniform(1, 20, 910).round(1)
    columns = LOG | {"voltage": 50 - 0.05 * np.roll(drawn_a, delay), "current": sign * drawn_a}
    (cell,) = read_data(write(tmp_path / "a.csv", columns))
    assert cell.data.current_a == pytest.approx(-drawn_a)


def test_a_flat_discharge_is_told_from_a_charge_by_its_course(tmp_path):
    for slope, expected in ((-1, (2, 0)), (1, (0, 2))):
        columns = LOG | {"voltage": 3.3 + slope * TIME_S / 40_000, "current": [3.96] * 910}
        (cell,) = read_data(write(tmp_path / "a.txt", columns, " ", "# "))
        assert moved_ah(cell.data) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("rest_rows", [0, 20])
def test_a_testers_current_gets_its_sign_despite_noise_or_no_rest(tmp_path, rest_rows):
    noise_a = np.random.default_rng(0).normal(0, 0.003, rest_rows)
    volts = np.r_[np.linspace(3.4, 4.2, 361), [4.15] * rest_rows, np.linspace(4.05, 3.0, 361)]
    amps = np.r_[np.ones(361), noise_a, np.ones(361)]
    columns = {"time": 10 * np.arange(len(amps)), "voltage": volts, "current": amps}
    (cell,) = read_data(write(tmp_path / "a.csv", columns))
    assert moved_ah(cell.data) == pytest.approx((1, 1), abs=0.01)


@pytest.mark.parametrize("name", ["battery_current", "charging_current"])
def test_a_current_that_leaves_out_the_loads_is_refused(tmp_path, name):
    amps = np.where(TIME_S % 600 < 300, 2.0, -2.0)
    soc = 50 + np.cumsum(amps) / 15
    columns = {"time": TIME_S, "voltage": 12 + soc / 50 + amps / 20, "soc": soc.round()}
    columns |= {name: amps.clip(min=0), "pv_current": amps.clip(min=0) / 2}
    with pytest.raises(EdgeRulError, match="only one direction"):
        list(read_data(write(tmp_path / "a.csv", columns)))


def test_a_counter_is_not_taken_for_the_time_that_a_log_lacks(tmp_path):
    columns = {"a": VOLTS, "b": DRAWN_A, "c": (3600 * DRAWN_AH).round()}
    with pytest.raises(EdgeRulError, match="no column for time_s"):
        list(read_data(write(tmp_path / "a.csv", columns)))


def test_a_short_ride_is_read_like_the_rides_beside_it(tmp_path):
    ride = {"time": stamps("%Y-%m-%d %H:%M:%S"), "voltage": VOLTS, "current": 1000 * DRAWN_A}
    write(tmp_path / "a.csv", ride)
    short = {"time": stamps("%Y-%m-15 %H:%M:%S")[:20], "voltage": [3.7] * 20, "current": [40] * 20}
    write(tmp_path / "b.csv", short)
    (cell,) = read_data(tmp_path)
    assert cell.data.current_a[-1] == pytest.approx(-0.04)
    (cell,) = read_data(tmp_path, ReadOptions(current_sign="charge", units={"current_a": "A"}))
    assert cell.data.current_a[-1] == 40


@pytest.mark.parametrize("layout", ["units in the values", "bare values", "no header"])
def test_a_file_per_sensor_is_one_log(tmp_path, layout):
    for name, values, unit in (("voltage", VOLTS, " V"), ("current", -DRAWN_A, " A")):
        columns = {
            "units in the values": {"Time": TIME_S, name: [f"{own}{unit}" for own in values]},
            "bare values": {"value": values, "created_at": stamps("%Y-%m-%d %H:%M:%S UTC")},
            "no header": {"1700000000": 1_700_000_002 + TIME_S, str(values[0]): values},
        }[layout]
        write(tmp_path / f"battery {name}.csv", columns)
    (cell,) = read_data(tmp_path)
    assert moved_ah(cell.data) == pytest.approx((1, 0), abs=0.01)


@pytest.mark.filterwarnings("error")
def test_a_log_at_rest_with_an_empty_cell_and_a_gap_at_its_start_is_read(tmp_path):
    columns = LOG | {"time": np.r_[-9000, TIME_S[1:]], "current": [0] * 910, "cell1": [""] * 910}
    (cell,) = read_data(write(tmp_path / "a.csv", columns))
    assert cell.data.voltage_v == pytest.approx(VOLTS)


def test_a_latin_1_file_name_is_written_as_its_letters(cli, tmp_path, monkeypatch):
    # pytest-xdist cannot send a captured log that holds such a name.
    monkeypatch.setattr(logging.getLogger("edge_rul"), "propagate", False)
    path = write(tmp_path / os.fsdecode("Zelle \xe4.csv".encode("latin-1")), LOG)
    assert cli("cycles", path, "--out", "out.csv").code == 0
    assert "Zelle ä," in (tmp_path / "out.csv").read_text("utf-8")
