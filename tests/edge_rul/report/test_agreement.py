"""Page, terminal and JSON agree. `benchmarks/agreement.py` does the same for every public log."""

import pytest

from edge_rul.monitor import reports
from tests.edge_rul.report.agreement import disagreements, plain

CAR = "logs/cars/car03_20to85.csv.gz --rated-ah 100 --chemistry nmc --series-cells 84"
HOME = "--rated-ah 280 --chemistry lfp --series-cells 16"
# Each log, and words that its report must have.
CASES = {
    CAR: "the readings hold no discharge",
    f"{CAR} --full-v 4.119 --empty-v 3.452 --rated-c-rate 0": "a day, which is assumed",
    "lives/p45b/curves.csv.gz --rated-ah 4.5 --chemistry nca": "of its lithium",
    f"owners/pack_replaced.csv.gz {HOME} --age-days 2500": "since the last step",
    f"owners/sensor_sees_half.csv.gz {HOME} --age-days 1200": "What to do Test",
}


@pytest.mark.parametrize("case", CASES)
def test_a_log_is_described_alike_everywhere(cli, data, tmp_path, monkeypatch, case):
    cells, read = [], reports.cells_for

    def read_once(*arguments):  # for the four commands
        cells[:] = cells or read(*arguments)
        return cells

    monkeypatch.setattr(reports, "cells_for", read_once)
    log, *options = case.split()
    assert disagreements(lambda *line: cli(*line).out, [data / log, *options], tmp_path) == []
    page = (tmp_path / "report.html").read_text().replace("</h2><b>", " ")
    assert CASES[case] in plain(page)
