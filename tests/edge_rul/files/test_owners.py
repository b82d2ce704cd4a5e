"""Owners' exports, with whatever sensors and units they happen to have."""

import json
import shlex
import zipfile
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from edge_rul import EdgeRulError, ReadOptions
from edge_rul.files.folders import read_data
from edge_rul.files.notes import Caution
from edge_rul.files.refusals import UnclearError

# Three days of a 100 Ah, 16-cell pack, a row in five minutes: 60 Ah out, and 60 Ah back in.
TIME_S = 300.0 * np.arange(864)
AMPS = np.where(TIME_S % 86400 < 43200, -5.0, 5.0) * np.tile([0.5, 0.5, 1.5, 1.5], 216)
SOC = 90 + np.r_[0, np.cumsum(AMPS[:-1])] / 12
VOLTS = (50 + 0.04 * SOC + 0.05 * AMPS).round(2)
WATTS = AMPS * VOLTS
START = datetime(2024, 3, 14, 0, 0, 7, tzinfo=timezone.utc)


def stamp(time_s):
    return (START + timedelta(seconds=time_s)).isoformat()


def wide(columns):
    rows = zip(map(stamp, TIME_S), *columns.values(), strict=True)
    return "\n".join(",".join(map(str, row)) for row in [["time", *columns], *rows])


def long(columns):
    rows = (
        f"sensor.{name},{value},{stamp(TIME_S[row])}"
        for name, values in columns.items()
        for row, value in enumerate(values)
        if row == 0 or value != values[row - 1]
    )
    return "\n".join(["entity_id,state,last_changed", *rows])


def read(tmp_path, text, **options):
    (tmp_path / "a.csv").write_text(text)
    (cell,) = read_data(tmp_path / "a.csv", ReadOptions(**options))
    return cell.data, " | ".join(n for n in cell.reports[0].notes if isinstance(n, Caution))


def counter(flow, per_unit, decimals, daily=False):
    total = np.r_[0, np.cumsum(np.maximum(flow, 0)[:-1])] / 12 / per_unit
    return (total - daily * total[np.maximum(np.arange(864) - 1, 0) // 288 * 288]).round(decimals)


SOURCES = {
    "watts": {"battery_power": WATTS.round()},
    "kilowatts, unstated": {"battery_power": (WATTS / 1000).round(3)},
    "kilowatts, stated": {"battery_power_kw": (WATTS / 1000).round(3), "pv_power": -WATTS},
    "milliamps, unstated": {"battery_current": AMPS * 1000},
    "two currents": {
        "battery_charge_current": np.maximum(AMPS, 0),
        "battery_discharge_current": np.maximum(-AMPS, 0),
    },
    "two powers, one negative": {
        "battery_charging_power": np.maximum(WATTS, 0),
        "battery_discharging_power": np.minimum(WATTS, 0),
    },
    "status words": {
        "battery_current": abs(AMPS),
        "battery_status": np.where(AMPS < 0, "Entladen", "Laden"),
    },
    "status codes": {"battery_current": abs(AMPS), "battery_state": 1 + (AMPS < 0)},
    "status of a power": {
        "battery_power": abs(WATTS),
        "battery_status": np.where(AMPS < 0, "discharging", "charging"),
    },
    "sign of the power": {"battery_current": abs(AMPS), "battery_power": WATTS},
    "coarse energy": {
        "battery_charge_energy": counter(WATTS, 1000, 1),
        "battery_discharge_energy": counter(-WATTS, 1000, 1),
    },
    "daily energy": {
        "battery_charge_today": counter(WATTS, 1, 0, daily=True),
        "battery_discharge_today": counter(-WATTS, 1, 0, daily=True),
    },
}


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize("source", SOURCES)
def test_each_source_of_a_current_gives_the_charge(tmp_path, source, layout):
    columns = {"battery_voltage": VOLTS, "battery_soc": SOC.round(), **SOURCES[source]}
    samples, _ = read(tmp_path, layout(columns), rated_ah=100)
    moved_ah = samples.current_a[:-1] * np.diff(samples.time_s) / 3600
    assert moved_ah[moved_ah > 0].sum() == pytest.approx(180, rel=0.02)
    assert moved_ah[: len(moved_ah) // 6].sum() == pytest.approx(-60, rel=0.04)
    assert (samples.current_relative_std is None) == (source == "milliamps, unstated")


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"battery_voltage": VOLTS, "battery_current": abs(AMPS)}, "never negative"),
        ({"battery_voltage": VOLTS, "battery_charge_current": AMPS.clip(0)}, "only one direction"),
        ({"battery_soc": SOC, **SOURCES["coarse energy"]}, "SOC alone cannot measure"),
        ({"battery_voltage": VOLTS * 100, "battery_current": AMPS}, "--unit voltage_v="),
    ],
)
def test_what_cannot_measure_capacity_says_why(tmp_path, layout, columns, words):
    with pytest.raises(EdgeRulError, match=words):
        read(tmp_path, layout(columns))


@pytest.mark.parametrize("layout", [wide, long])
def test_a_power_that_is_named_as_the_current_stays_a_power(tmp_path, layout):
    name = "sensor." * (layout is long) + "battery_power"
    text = layout({"battery_voltage": VOLTS, "battery_power": WATTS})
    samples, warnings = read(tmp_path, text, columns={"current_a": name})
    assert samples.current_a.max() == pytest.approx(7.5) and "given as" in warnings


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize(
    ("value", "unit", "celsius", "warning"),
    [
        (68, None, 20, "°F"),
        (41, "F", 5, ""),
        (68, "C", 68, ""),
        (25, None, 25, ""),
        (46, None, 46, "If it is in °F"),
        (293.15, None, 20, "in K"),
        (215, "0.1C", 21.5, ""),
    ],
)
def test_temperatures(tmp_path, layout, value, unit, celsius, warning):
    columns = {"bms_voltage": VOLTS, "bms_current": AMPS, "bms_temperature": [value] * 864}
    units = {"temperature_c": unit} if unit else {}
    samples, warnings = read(tmp_path, layout(columns), units=units)
    assert samples.temperature_c == pytest.approx(celsius, abs=0.01)
    assert warning in warnings if warning else "--unit" not in warnings


@pytest.mark.parametrize("layout", [wide, long])
def test_cells_add_up_to_the_pack_and_survive_an_empty_one(tmp_path, layout):
    cells = {f"bms_cell_voltage_{n}": (VOLTS / 16 * 1000).round() for n in range(1, 17)}
    samples, _ = read(tmp_path, layout({"bms_current": AMPS, **cells}))
    assert samples.voltage_v[0] == pytest.approx(VOLTS[0], abs=0.01)
    for dead in (3, 16):
        spare = {"bms_cell_voltage_17": [0] * 864, f"bms_cell_voltage_{dead}": [""] * 864}
        columns = {"bms_current": AMPS, "bms_voltage": (VOLTS * 100).round(), **cells, **spare}
        units = {"voltage_v": "0.01V"}
        samples, warnings = read(tmp_path, layout(columns), units=units)
        assert np.isnan(samples.cell_voltages_v[0]).tolist() == [n == dead for n in range(1, 17)]
        assert f"voltage_{dead}'" in warnings
    columns = {"bms_current": AMPS, "bms_voltage": (VOLTS * 100).round(), **cells}
    assert read(tmp_path, layout(columns))[0].voltage_v[0] == pytest.approx(VOLTS[0])


def test_unused_columns_are_named(tmp_path):
    columns = {"voltage": VOLTS, "current": AMPS, "SOCdisplay": 100 - SOC, "bcell_maxTemp": SOC / 3}
    warnings = read(tmp_path, wide(columns))[1]
    assert "did not use 'SOCdisplay'" in warnings and "did not use 'bcell_maxTemp'" in warnings


def test_an_inverters_sensors_are_told_from_its_batterys(tmp_path):
    columns = {
        "inv_battery_voltage": VOLTS,
        "inv_battery_current": abs(AMPS),
        "inv_temperature": SOC,
    }
    columns |= {"phone_battery": 100 - SOC.round(), "inv_battery": SOC.round()}
    text = long({**columns, "inv_battery_charging": np.where(AMPS > 0, "on", "off")})
    samples, warnings = read(
        tmp_path, text.replace("sensor.inv_battery_ch", "binary_sensor.inv_battery_ch")
    )
    assert (samples.soc[0], samples.current_a[0]) == pytest.approx((0.9, -2.5))
    assert samples.temperature_c is None and "did not use sensor.inv_temperature" in warnings
    columns = {"hv_voltage": VOLTS, "hv_current": AMPS, "motor_temperature": SOC}
    assert read(tmp_path, wide(columns))[0].temperature_c is None


def test_sensors_in_another_language_are_read_where_their_values_fit(tmp_path):
    sensors = {"netz_spannung": 4 * VOLTS, "akku_spannung": VOLTS}
    warnings = read(tmp_path, long({**sensors, "akku_strom": AMPS}))[1]
    assert "akku_spannung as voltage_v, sensor.akku_strom as current_a" in warnings
    with pytest.raises(UnclearError, match="voltage_v=sensor.akku_spannung --column current_a="):
        read(tmp_path, long({**sensors, "akku_strom": [2] * 864}))


@pytest.mark.parametrize("layout", [wide, long])
def test_a_current_that_the_voltage_falls_with_is_turned_round_unless_its_sign_is_given(
    tmp_path, layout
):
    text = layout({"battery_voltage": VOLTS, "battery_current": -AMPS})
    samples, warnings = read(tmp_path, text)
    assert samples.current_a[0] == AMPS[0] and "--current-sign discharge" in warnings
    samples, warnings = read(tmp_path, text, current_sign="charge")
    assert samples.current_a[0] == -AMPS[0] and "looks reversed" in warnings


def test_the_cells_go_with_the_chosen_one_of_two_readings_in_a_row(tmp_path):
    rows = (f"{11 * n},-20,3200,3210,0,3300,3310" for n in range(30))
    text = "\n".join(["time,current,cell 1 mv,cell 2 mv,current,cell 1 mv,cell 2 mv", *rows])
    for place, volts in (("#2", 6.41), ("#5", 6.61)):
        samples, _ = read(tmp_path, text, columns={"current_a": place})
        assert samples.voltage_v[0] == pytest.approx(volts)


def test_a_warning_that_many_files_share_is_given_once(cli, tmp_path):
    (tmp_path / "car").mkdir()
    for day in range(1, 7):
        text = leafspy_day(day).replace(f",{390 - day},", ",0,", day)
        (tmp_path / f"car/{day}.csv").write_text(text)
    errors = cli("cycles", "car").err
    assert errors.count("dropped") == 1 and "likewise in 5 other files" in errors


def test_milliseconds_since_1970_under_a_header_that_says_seconds(tmp_path):
    rows = zip(1.7e12 + 1000 * TIME_S, VOLTS, AMPS, strict=True)
    text = "\n".join(["time_s,voltage_v,current_a", *(f"{t:.0f},{v},{a}" for t, v, a in rows)])
    samples, warnings = read(tmp_path, text)
    assert np.diff(samples.time_s) == pytest.approx(300) and "milliseconds" in warnings


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 2, 1, 0)])
def test_a_vrm_download_after_a_spreadsheet(tmp_path, order):
    rows = [
        ("", "BATTERY MONITOR [512]", "BATTERY MONITOR [512]", "Solar Charger [274]"),
        ("UTC (+02:00)", "Voltage", "Current", "Voltage"),
        ("", "V", "A", "V"),
        *zip(map(stamp, TIME_S), VOLTS, AMPS, 2 * VOLTS, strict=True),
    ]
    lines = (", ".join(str(row[column]) for column in order) for row in rows)
    assert read(tmp_path, "\n".join(["Our boat", "", *lines]))[0].voltage_v == pytest.approx(VOLTS)


@pytest.mark.parametrize("other_v", [0, 0.5])
def test_overlapping_downloads_are_one_pack_if_they_agree(tmp_path, other_v):
    for name, volts, days in (
        ("history", VOLTS, "14 15"),
        ("history (1)", VOLTS + other_v, "15 16"),
    ):
        header, *rows = long({"bms_voltage": volts, "bms_current": AMPS}).splitlines()
        rows = [row for row in rows if row.split("-03-")[1][:2] in days.split()]
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *rows]))
    drawn_ah = [pack.data.discharged_ah.sum() for pack in read_data(tmp_path)]
    assert drawn_ah == pytest.approx([120, 120] if other_v else [180], rel=0.01)


def test_hourly_means_are_marked(tmp_path):
    times = [f"2024-01-01T{h:02}:00:00Z" for h in range(5)] + ["2024-01-01T05:00:09Z"]
    rows = (f"sensor.bms_{s},{v},{t}" for s, v in (("voltage", 53), ("current", 2)) for t in times)
    samples, _ = read(tmp_path, "\n".join(["entity_id,state,last_changed", *rows]))
    assert samples.is_mean.tolist() == [1, 1, 1, 1, 1, 0]


def test_charges_that_end_at_constant_voltage_have_the_right_sign(tmp_path):
    charge = [*zip(np.linspace(3.1, 3.6, 40), [100] * 40, strict=True), (3.64, 70), (3.65, 25)]
    rows = [(43200 * n + 30 * k, *row) for n in range(5) for k, row in enumerate(charge)]
    header = "time_s,voltage_v,current_a\n"
    samples, warnings = read(tmp_path, header + "\n".join(f"{t},{v},{a}" for t, v, a in rows))
    assert samples.current_a.min() == 25 and warnings.startswith("96% of its time was taken for")
    discharges = header + "\n".join(f"{t},{6.7 - v},100" for t, v, _ in rows)  # logged as positive
    assert read(tmp_path, discharges)[0].current_a.max() == -100


def leafspy_day(day, extra=""):
    header = "Date/Time,Gids,SOC,AHr,Pack Volts,Pack Amps,CP1,CP2,VIN,epoch time,Debug\n"
    return header + "".join(
        f"{day:02}/02/2024 08:{n:02}:00,200,{800000 - 900 * n},543210,{390 - n % 2 * 4 - day},"
        f"{10 + n % 2 * 50},-4011,4010,X000,{1706774400 + 86400 * day + 60 * n},a{extra}\n"
        for n in range(30)
    )


@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_folder_of_leafspy_logs_with_odd_rows_and_files(tmp_path, is_zipped):
    cut = leafspy_day(3).replace("a\n", "a\n03/02/2024 08:00:30,200,80", 1)
    files = {"a.csv": leafspy_day(1), "b.csv": leafspy_day(2, ",7"), "c.csv": cut, "d.csv": ""}
    with zipfile.ZipFile(tmp_path / "car.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
        archive.extractall(tmp_path / "car")
        archive.writestr("__MACOSX/._a.csv", b"\0\5")
    (cell,) = read_data(tmp_path / ("car.zip" if is_zipped else "car"))
    samples = cell.data
    assert (cell.cell, len(samples), samples.current_a.max()) == ("car", 89, -10)
    assert samples.reported_capacity_ah == pytest.approx(54.321)
    assert samples.soc[0] == pytest.approx(0.8)
    assert samples.cell_voltages_v[0] == pytest.approx([4.011, 4.010])


def test_all_that_is_unclear_is_asked_at_once(cli, tmp_path):
    digits = [(START + timedelta(seconds=70 * n)).strftime("%m%d%H%M%S")[1:] for n in range(864)]
    rows = zip(digits, VOLTS * 100, -AMPS, strict=True)
    with zipfile.ZipFile(tmp_path / "car.zip", "w") as archive:
        lines = ["time,Spannung,Strom", *(",".join(map(str, row)) for row in rows)]
        archive.writestr("data/car.csv", "\n".join(lines))
    refusal = cli("cycles", "car.zip")
    refusal.refused("car.zip: 2 things are unclear")
    words = shlex.split(refusal.err.partition("likeliest reading is:")[2].splitlines()[0])
    rows = cli("cycles", "car.zip", *words, "--json").rows
    assert rows[0]["discharge_ah"] == pytest.approx(60 * 70 / 300, rel=0.02)


def test_matlab_files(cli, tmp_path):
    from scipy.io import savemat

    savemat(tmp_path / "a.mat", {"meas": {"Time": TIME_S, "Voltage": VOLTS, "Current": AMPS}})
    assert cli("cycles", "a.mat", "--json").rows[0]["discharge_ah"] == pytest.approx(60, rel=0.02)
    (tmp_path / "b.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF\r\n\x1a\n")
    cli("cycles", "b.mat").refused("format 7.3", "-v7")


def test_a_space_that_looks_the_same_makes_no_second_pack(tmp_path):
    names = ["My pack", "My\u00a0pack", "My  pack\u200b"]
    rows = (f"{name},{100 * n},{1 - n / 50}" for n, name in enumerate(names))
    assert len(read(tmp_path, "\n".join(["cell,age_days,soh", *rows]))[0].history) == 3


def test_the_shared_exports(cli, data):
    for case in json.loads((data / "owners/expected.json").read_text()):
        if case["command"] == "cycles":
            rows = cli("cycles", data / "owners" / case["file"], *case["options"], "--json").rows
            found = [row["discharge_ah"] for row in rows if row["discharge_ah"]]
            assert found == pytest.approx(case["right"]["discharge_ah"], rel=0.02), case["file"]
    names = ("ha_fahrenheit", "ha_solar_name", "vrm_blank_corner")
    fahrenheit, *others = (next(read_data(data / f"owners/{n}.csv.gz")).data for n in names)
    assert np.nanmedian(fahrenheit.temperature_c) == pytest.approx(25.3, abs=0.4)
    assert [samples.voltage_v[0] for samples in others] == pytest.approx([53.81, 53.81])


def test_cycles_says_how_to_measure_partial_cycles_and_then_does(cli, data):
    command = ("cycles", data / "owners/ha_two_currents.csv.gz", "--series-cells", 16, "--json")
    assert "add --chemistry" in cli(*command).err
    rows = cli(*command, "--chemistry", "lfp", "--rated-ah", 280).rows
    assert np.median([row["capacity_ah"] for row in rows if row["capacity_ah"]]) == pytest.approx(
        238, rel=0.1
    )
