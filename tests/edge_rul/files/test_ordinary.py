"""Files as cyclers and owners really write them."""

import json
from datetime import datetime, timedelta, timezone
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_rul import EdgeRulError, Monitor, PackOptions, ReadOptions, read_cells
from edge_rul.files import dialect, streaming
from edge_rul.files.notes import Guess
from edge_rul.health.cells import iter_cells
from edge_rul.monitor.feeds import LogFeed
from edge_rul.monitor.state import read_state
from tests.support import log_file, pack_samples

CAPACITIES_AH = [2.0, 1.9, 1.8]


def test_each_gives_its_expected_values(cli, data):
    for case in json.loads((data / "ordinary/expected.json").read_text()):
        rows = cli("cycles", data / "ordinary" / case["file"], *case["options"], "--json").rows
        for key in {"discharge_ah", "capacity_ah"} & case.keys():
            wanted = [value and pytest.approx(value, rel=0.01) for value in case[key]]
            assert [row[key] for row in rows] == wanted, case["file"]
        if "each have a capacity" in case.get("note", ""):
            assert rows[0]["withheld"] and all(row["capacity_ah"] for row in rows[1:]), case["file"]


def known_rows():
    """Seconds, volts, amperes, and the Ah of each step, as a cycler logs them."""
    rows, now_s = [], 0
    for number, capacity_ah in enumerate(CAPACITIES_AH, 1):
        for current_a, volts in ((2, (3.1, 4.2)), (-2, (4.1, 2.9))):
            for share in np.linspace(0, 1, 21):
                at_s = now_s + share * capacity_ah * 1800
                rows.append(
                    (number, at_s, np.interp(share, (0, 1), volts), current_a, share * capacity_ah)
                )
            now_s = at_s
    return rows


@given(
    time=st.sampled_from(["s", "min", "h", "iso", "two columns", "12 hours", "duration"]),
    milli=st.booleans(),
    says_units=st.booleans(),
    counter=st.booleans(),
    marks=st.sampled_from([",.", ";,", "\t.", ";."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.booleans(),
    order=st.permutations(range(6)),
)
def test_any_dialect_gives_the_capacities_or_names_the_cause(
    time, milli, says_units, counter, marks, encoding, title, order
):
    counter = counter or not says_units  # with neither, a file cannot be told from another
    per_s = {"s": 1, "min": 60, "h": 3600}.get(time)
    headers = [
        "Cycle",
        "Time",
        "Voltage (V)",
        "Current",
        "Capacity (Ah)" if counter else "Note",
        "Id",
    ]
    if says_units:
        headers[1] += f" ({time})" if per_s else ""
        headers[3] += " (mA)" if milli else " (A)"
    headers[5] = "Date" if time in ("two columns", "12 hours") else "Id"
    lines = [headers]
    for number, at_s, volts, amps, ah in known_rows():
        when = datetime(2024, 3, 14, 21) + timedelta(seconds=round(at_s))
        stamp = {
            "iso": when.isoformat(),
            "two columns": f"{when:%H:%M:%S}",
            "12 hours": f"{when:%I:%M:%S %p}",
            "duration": f"0d {int(at_s // 3600)}:{when.minute:02}:{when.second}",
        }.get(time) or f"{at_s / per_s:.6f}"
        fields = (
            number,
            stamp,
            f"{volts:.4f}",
            amps * (1000 if milli else 1),
            f"{ah:.5f}",
            f"{when:%Y-%m-%d}",
        )
        lines.append([str(field).replace(".", marks[1]) for field in fields])
    text = "Cell 7, März\n\n" * title + "".join(
        marks[0].join(row[i] for i in order) + "\r\n" for row in lines
    )
    with TemporaryDirectory() as folder:
        with open(path := f"{folder}/a.csv", "w", encoding=encoding, newline="") as file:
            file.write(text)
        try:
            found = [row["discharge_ah"] for row in read_cells(path)[0].cycles()]
        except EdgeRulError as error:
            assert not says_units and "counts" in str(error) and "--unit" in str(error)
        else:
            assert found == pytest.approx(CAPACITIES_AH, rel=0.005)


def test_a_counter_that_nothing_explains_is_refused_with_both_numbers(cli, tmp_path):
    rows = (f"{n},{s},{v},{a},{ah * 1.7}" for n, s, v, a, ah in known_rows())
    (tmp_path / "a.csv").write_text(
        "\n".join(["cycle,time_s,voltage_v,current_a,capacity_ah", *rows])
    )
    cli("cycles", "a.csv").refused("19.38 Ah", "11.4", "--unit")


def test_any_column_can_be_chosen(cli, tmp_path):
    (tmp_path / "a.csv").write_text("cycle,Capacity,Capacity\n1,2.0,7\n2,1.9,6\n")
    cli("cycles", "a.csv").refused("capacity_ah=#2")
    assert (
        cli("cycles", "a.csv", "--column", "capacity_ah=#3", "--json").rows[0]["capacity_ah"] == 7
    )


def test_a_history_of_changes_holds_each_value_and_knows_a_dead_link(tmp_path):
    def rows(sensor, changes, late_s=0.0):
        start = datetime(2024, 1, 1, tzinfo=timezone.utc)
        return [
            f"sensor.{sensor},{v},{(start + timedelta(hours=h, seconds=late_s)).isoformat()}"
            for h, v in changes
        ]

    currents = [(0, 0), (1, -10), (2.5, -20), (3, "unavailable"), (4, -20), (5, 0), (9, 0.1)]
    volts = [(0, 53), (1, 52.6), (2.5, 52), (5, 52.4)]
    lines = [
        *rows("bms_current", currents),
        *rows("bms_voltage", volts, 0.3),
        *rows("pv_current", volts),
    ]
    (path := tmp_path / "a.csv").write_text("\n".join(["entity_id,state,last_changed", *lines]))
    (cell,) = read_cells(path)
    assert sum(row["discharge_ah"] for row in cell.cycles()) == pytest.approx(
        15 + 10 + 20, rel=0.001
    )
    assert isinstance(cell.reports[0].notes[0], Guess)
    with pytest.raises(EdgeRulError, match="no sensor for soc"):
        read_cells(path, ReadOptions({"soc": "sensor.none"}))


@pytest.mark.parametrize(
    ("others", "taken"),
    [
        ({"capacity_remaining": 173.6, "state_of_charge": 62}, ["state_of_charge"]),
        ({"capacity_remaining": 62}, ["capacity_remaining"]),
        ({"capacity_remaining": 31.25, "nominal_capacity": 50}, []),
    ],
)
def test_a_historys_remaining_capacity_is_its_soc_only_in_percent(tmp_path, others, taken):
    lines = [
        f"sensor.bms_{sensor},{value},2024-01-01T00:{minute:02}:00Z"
        for sensor, value in {"voltage": 53, "current": -10, **others}.items()
        for minute in range(30)
    ]
    (path := tmp_path / "a.csv").write_text("\n".join(["entity_id,state,last_changed", *lines]))
    (cell,) = read_cells(path)
    assert [s for s in others if f"{s} as soc" in str(cell.reports[0].notes[0])] == taken


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("entity_id,state", "sensor.bms_voltage,53"),
        ("Sensor;Value", "voltage;53,1"),
        ("_field,_value,when", "voltage,53,noon"),
    ],
)
def test_a_history_with_no_time_column_is_asked_for_one(tmp_path, header, row):
    (path := tmp_path / "a.csv").write_text("\n".join([header, row, row]))
    with pytest.raises(EdgeRulError, match=r"a\.csv .* the time of each row.* last_changed"):
        read_cells(path)


def test_a_spreadsheets_day_numbers_beside_a_time_of_day(tmp_path):
    minutes = range(1380, 1501)
    lines = [f"{45292 + m // 1440},{m // 60 % 24}:{m % 60:02}:00,3.3,-1" for m in minutes]
    (path := tmp_path / "a.csv").write_text("\n".join(["Date,Time,Voltage,Current", *lines]))
    time_s = read_cells(path)[0].samples.time_s
    assert time_s[0] == datetime(2024, 1, 1, 23, tzinfo=timezone.utc).timestamp()
    assert time_s[-1] - time_s[0] == 7200


def test_a_long_log_in_parts_reads_as_it_does_whole_and_errors_name_their_line(
    cli, tmp_path, monkeypatch
):
    path = log_file(tmp_path / "a.csv", pack_samples(40, series_cells=1))
    whole = list(read_cells(path)[0].cycles())
    monkeypatch.setattr(dialect, "_FIRST_BLOCK_CHARS", 15_000)
    monkeypatch.setattr(dialect, "_BLOCK_CHARS", 15_000)
    monkeypatch.setattr(streaming, "LONG_BYTES", 1)
    monkeypatch.setattr(streaming, "_PART_ROWS", 1000)
    (cell,) = iter_cells(path, needs_samples=False)
    assert cell.samples is None and list(cell.cycles()) == whole
    lines = path.read_text().splitlines()
    path.write_text("\n".join([lines[0], *lines[4000:], *lines[1:4000]]))
    assert list(next(iter_cells(path, needs_samples=False)).cycles()) == whole
    lines[5000] = lines[5000].replace(",", ",x", 1)
    path.write_text("\n".join(lines))
    cli("cycles", path).refused("line 5001", "voltage_v")


def test_a_past_log_seeds_a_state_once_and_no_charge_counts_twice(tmp_path):
    samples = pack_samples(12, series_cells=1)
    samples.time_s += 1.7e9
    cut = np.flatnonzero(samples.current_a == 0)[65]
    past = log_file(tmp_path / "past.csv", samples[:cut])
    for _ in range(2):
        with Monitor(
            "starter", LogFeed("x", samples[cut - 300 :]), tmp_path / "s", past=past
        ) as monitor:
            assert monitor.estimate.capacity_ah
            monitor.run()
    drawn_ah = sum(
        row["discharge_ah"]
        for row in read_cells(log_file(tmp_path / "all.csv", samples))[0].cycles()
    )
    assert sum(row["discharge_ah"] for row in read_state(tmp_path / "s")) == pytest.approx(
        drawn_ah, rel=0.002
    )
    with pytest.raises(EdgeRulError, match="another history"):
        Monitor("starter", LogFeed("x", samples), tmp_path / "s", past=log_file(past, samples[5:]))


def test_check_ups_seed_a_state(tmp_path):
    (past := tmp_path / "past.csv").write_text("age_days,soh\n0,1\n500,0.95\n1000,0.91\n")
    feed, pack = LogFeed("x", pack_samples(3, rated_ah=18.0)), PackOptions(20)
    with Monitor("starter", feed, tmp_path / "s", pack=pack, past=past) as monitor:
        assert monitor.estimate.status == "ok" and monitor.estimate.rul_days > 300
        assert monitor.run().age_days == pytest.approx(1000.4, abs=0.2)
