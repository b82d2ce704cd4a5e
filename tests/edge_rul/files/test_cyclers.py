"""Real cyclers' files against their own capacity columns, and folders of them."""

import csv
from itertools import groupby

import numpy as np
import pytest

from edge_rul import ReadOptions, read_cells
from tests.support import log_file, pack_samples


def reference(path, cell):
    with path.open() as file:
        return [row for row in csv.DictReader(file) if row["cell"] == cell]


@pytest.mark.train
def test_calce_workbooks_are_ordered_and_the_repeat_dropped(cli, data):
    files = sorted((data / "calce/original").iterdir())
    rows = [
        r
        for r in reference(data / "calce/capacity.csv", "CS2_35")
        if r["source_file"] in {f.name for f in files}
    ]
    outcome = cli("cycles", *files, "--json")
    assert [r["discharge_ah"] for r in outcome.rows] == pytest.approx(
        [float(r["capacity_ah"]) for r in rows], rel=1e-4
    )
    assert [r["complete"] for r in outcome.rows] == [r["complete"] == "1" for r in rows]
    assert "CS2_35_2_4_11.xlsx: dropped: it repeats" in outcome.err


@pytest.mark.parametrize(
    "file",
    ["original/B0029.mat", "samples/B0029.csv.gz", "samples/B0007.csv.gz", "samples/B0046.csv.gz"],
)
def test_nasa_files_give_nasas_own_capacity(data, file):
    (cell,) = read_cells(data / "nasa" / file)
    found = {record.cycle: record for record in cell.records}
    for row in reference(data / "nasa/capacity.csv", cell.name):
        if capacity_ah := float(row["capacity_ah"]):
            assert found[int(row["cycle"])].discharge_ah == pytest.approx(capacity_ah, abs=2e-4)
        else:
            assert not found[int(row["cycle"])].complete


def test_another_cutoff_counts_further(data):
    first = [
        read_cells(data / "nasa/original/B0029.mat", ReadOptions(cutoff_v=v))[0].records[1]
        for v in (2.7, 0)
    ]
    assert 1.005 < first[1].discharge_ah / first[0].discharge_ah < 1.1


def test_calce_samples_agree_in_capacity_and_completeness(data):
    (cell,) = read_cells(data / "calce/samples/CS2_36.csv.gz")
    rows = reference(data / "calce/capacity.csv", "CS2_36")
    complete_ah = [float(r["capacity_ah"]) for r in rows if r["complete"] == "1"]
    assert [r.discharge_ah for r in cell.records if r.complete] == pytest.approx(
        complete_ah, rel=2e-4
    )
    assert [r.complete for r in cell.records] == [r["complete"] == "1" for r in rows]
    assert cell.history.life_cycles(0.88) == pytest.approx(535, abs=6)


@pytest.mark.parametrize(
    ("file", "make", "key", "own_ah"),
    [
        ("arbin.csv", "Arbin", "charge_ah", 0.000400839),
        ("basytec.txt", "Basytec", "charge_ah", 0.001248917),
        ("biologic.txt", "BioLogic", "discharge_ah", 0.03237135),
        (
            "maccor.csv",
            "Maccor",
            "charge_ah",
            pytest.approx(0.024, abs=0.0005),
        ),  # it has 3 decimals
        ("novonix.csv", "Novonix", "charge_ah", 1.70652976),
        pytest.param("neware.ndax", "Neware", "charge_ah", 0.0, marks=pytest.mark.train),
    ],
)
def test_short_exports(data, file, make, key, own_ah):
    (cell,) = read_cells(data / "cyclers" / file)
    (row,) = cell.cycles()
    assert row[key] == (pytest.approx(own_ah, rel=1e-3) if isinstance(own_ah, float) else own_ah)
    assert cell.reports[0].format == make and not row["complete"]


def test_maccor_loops_inside_one_cycle_number_are_cycles(data):
    rows = [line.split("\t") for line in (data / "cyclers/maccor.070").read_text().splitlines()[2:]]
    own_ah = [
        float(list(step)[-1][5])
        for state, step in groupby(rows, lambda row: row[9])
        if state == "D"
    ]
    (cell,) = read_cells(data / "cyclers/maccor.070")
    assert sum(r.discharge_ah for r in cell.records) == pytest.approx(sum(own_ah), rel=1e-3)
    assert [r.discharge_ah for r in cell.records][:30] == pytest.approx(own_ah[:30], rel=1e-3)


def test_faulty_time_stamps_are_mended(data):
    (cell,) = read_cells(data / "cyclers/neware_time_bug.bdf.csv")
    assert [record.discharge_ah for record in cell.records] == pytest.approx(
        [7.28, 7.25, 7.24, 7.21, 7.19], abs=0.01
    )
    assert cell.reports[0].notes == ["mended 19 faulty time stamps"]


def test_a_folder_of_parts_is_one_cell_and_one_of_cells_is_several(tmp_path):
    samples = pack_samples(4, series_cells=1)
    whole = read_cells(log_file(tmp_path / "whole.csv", samples))[0]
    for name in ("cell7", "fleet"):
        (tmp_path / name).mkdir()
    for name, rows in (
        ("z", slice(0, 300)),
        ("b", slice(300, 700)),
        ("copy", slice(300, 700)),
        ("a", slice(700, None)),
    ):
        log_file(tmp_path / f"cell7/{name}.csv", samples[rows])
        log_file(tmp_path / f"fleet/{name}.csv", pack_samples(2, seed=ord(name[0])))
    (tmp_path / "cell7/notes.txt").write_text("Started on Monday.\n")
    (cell,) = read_cells(tmp_path / "cell7")
    assert cell.name == "cell7" and len(cell.reports) == 4
    np.testing.assert_allclose(cell.history.capacity_ah, whole.history.capacity_ah)
    assert [cell.name for cell in read_cells(tmp_path / "fleet")] == ["a", "b", "copy", "z"]
    assert len(read_cells(tmp_path / "cell7", ReadOptions(cells="per-file"))) == 4


@pytest.mark.train
def test_inspect_says_what_it_understood_and_plots(cli, data, tmp_path):
    outcome = cli("inspect", data / "nasa/original/B0029.mat", "--plot", "a.png")
    assert "NASA" in outcome.out and "down to 2.7 V" in outcome.out and "█" in outcome.out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "Severson" in cli("inspect", "starter", "--json", "--plot", "b.svg").rows[0]["credit"]
