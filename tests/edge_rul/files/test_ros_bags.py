import gzip
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from edge_rul import EdgeRulError, PackOptions, predict
from edge_rul.files.folders import read_data, read_log
from tests.firmware_bridge.ros_drivers import FAULTS, sound

pytestmark = pytest.mark.train  # rosbags is in the "ros" extra


@pytest.fixture(scope="module")
def bags():
    from tests.edge_rul.files import bags

    return bags


def discharge(start_s=1.75e9, count=40, **changes):
    rows = (sound(start_s + n, 16.5 - n / 100, -2.0, 0.9, 21.5) for n in range(count))
    return [(fields["stamp_s"], {**fields, **changes}) for fields in rows]


def assert_is_the_discharge(path, count=40):
    samples = read_log(path, None, None)[1]
    np.testing.assert_allclose(samples.voltage_v, 16.5 - np.arange(count) % 40 / 100)
    assert samples.time_s[:40].tolist() == [1.75e9 + n for n in range(40)]
    assert set(samples.current_a) == {-2} and samples.soc == pytest.approx(0.9)
    return samples


@pytest.fixture(scope="module")
def real_log(data):
    path = data / "logs/leaf_cell/cell_pulses_25C_65pct.csv.gz"
    pack = PackOptions(rated_ah=33.1, chemistry="lmo")
    return read_log(path, None, None)[1], pack, predict("starter", path, pack=pack)[0]


@pytest.mark.parametrize("fault", FAULTS)
def test_a_real_log_gives_the_capacity_of_its_table(bags, real_log, tmp_path, fault):
    samples, pack, expected = real_log
    bag = bags.write_bag(tmp_path / "bag", bags.driven(samples, fault), "MCAP")
    (found,) = predict("starter", bag, pack=pack)
    assert found.capacity_ah == pytest.approx(expected.capacity_ah, rel=0.005)
    assert not found.events


@pytest.mark.parametrize(
    ("storage", "compression"),
    [("BAG", None), ("SQLITE3", None), ("SQLITE3", "FILE"), ("SQLITE3", "MESSAGE")]
    + [("MCAP", "FILE"), ("MCAP", "STORAGE")],
)
def test_each_kind_opens_as_a_folder_a_file_and_an_archive(bags, tmp_path, storage, compression):
    (folder := tmp_path / "run #1?").mkdir()
    name = "run.bag" if storage == "BAG" else "run"
    bag = bags.write_bag(tmp_path / name, discharge(), storage, compression=compression)
    bag = folder / bag.rename(folder / name).name
    file = bag if bag.is_file() else next(bag.glob("run*"))
    (packed := tmp_path / f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
    for path in (bag, file, packed, shutil.make_archive(tmp_path / "all", "zip", folder)):
        assert set(assert_is_the_discharge(path).temperature_c) == {21.5}


def test_a_bag_from_before_the_temperatures_is_read_by_its_own_definition(bags, tmp_path):
    bag = bags.write_bag(tmp_path / "old.bag", discharge(), "BAG", "ROS1_MELODIC")
    assert assert_is_the_discharge(bag).temperature_c is None


def test_a_bag_from_before_iron_has_no_definition(bags, tmp_path):
    bag = bags.write_bag(tmp_path / "old", discharge())
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as database:
        database.executescript("DROP TABLE message_definitions; DROP TABLE schema")
    assert set(assert_is_the_discharge(bag).temperature_c) == {21.5}


def test_the_bags_in_a_folder_are_one_pack(bags, tmp_path):
    for day in (0, 1):
        bags.write_bag(
            tmp_path / f"rosbag2_2025_06_1{day}-10_00_00", discharge(1.75e9 + 86400 * day)
        )
    assert_is_the_discharge(tmp_path, 80)


def test_batteries_are_kept_apart_and_our_own_messages_left_out(bags, tmp_path):
    messages = [
        *discharge(location="id0"),
        *discharge(location="id1", count=30),
        *discharge(location="id2", current=0.0),
        *discharge(topic="/bay", serial_number="A", count=20),
        *discharge(1.75e9 + 100, topic="/bay", serial_number="B", count=10),
        *discharge(topic="/battery_health", frame="edge_rul"),
    ]
    bag = bags.write_bag(tmp_path / "bag", sorted(messages, key=lambda own: own[0]))
    cells = {cell.cell: cell for cell in read_data(bag)}
    counts = {name: len(cell.data) for name, cell in cells.items()}
    assert counts == {"battery_state id0": 40, "battery_state id1": 30, "A": 20, "B": 10}
    assert "/battery_state id2 gives no current: left it out" in cells["A"].reports[0].notes


def test_a_percentage_that_starts_under_one_is_still_a_percentage(bags, tmp_path):
    messages = [(t, {**own, "percentage": 0.5 + n / 10}) for n, (t, own) in enumerate(discharge())]
    samples = read_log(bags.write_bag(tmp_path / "bag", messages), None, None)[1]
    np.testing.assert_allclose(samples.soc, 0.005 + np.arange(40) / 1000, rtol=1e-6)


@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([], "no sensor_msgs/BatteryState topic"),
        (discharge(current=float("nan")), "gives no current"),
        (discharge(current=0.01, voltage=65.535), "gives no voltage"),
    ],
)
def test_a_bag_that_cannot_give_a_capacity_says_why(bags, tmp_path, messages, words):
    with pytest.raises(EdgeRulError, match=words):
        read_log(bags.write_bag(tmp_path / "bag", messages), None, None)


@pytest.mark.parametrize("storage", ["BAG", "SQLITE3", "MCAP"])
def test_a_bag_that_is_cut_short_is_refused(bags, tmp_path, storage):
    bag = bags.write_bag(tmp_path / "run.bag", discharge(count=400), storage)
    file = bag if bag.is_file() else next(bag.glob("run*"))
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    with pytest.raises(EdgeRulError, match="cut short.*(reindex|recover)"):
        read_log(bag, None, None)
