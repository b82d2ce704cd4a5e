"""A package that is not ours adds a network, and its bundle runs where that package is not."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import fleet_table

PACKAGE = Path(__file__).parent / "outside_package"
WITHOUT_TRAINING = (
    "import sys; sys.modules.update(torch=None, onnx=None, acme_networks=None); "
    "from edge_rul.cli.main import main; main()"
)
pytestmark = pytest.mark.train


def install(folder, monkeypatch, entry_points):
    (info := folder / "site/acme_networks-1.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Name: acme-networks\nVersion: 1\n")
    (info / "entry_points.txt").write_text(entry_points)
    monkeypatch.syspath_prepend(info.parent)
    monkeypatch.syspath_prepend(PACKAGE)


def test_it_trains_exports_and_runs_without_its_package(cli, tmp_path, monkeypatch):
    declared = (PACKAGE / "pyproject.toml").read_text().partition("project.entry-points.")[2]
    fleet = fleet_table(tmp_path / "fleet.csv", range(6), life_cycles=60)
    train = "train", fleet, "--eol-ah", 0.8, "--model", "acme-mlp", "--steps", 60, "--out", "model"
    with monkeypatch.context() as installed:
        install(tmp_path, installed, "[" + declared.replace('"', ""))
        assert (
            cli(*train, "--channel", "none", "--from", "none", "--json").rows[0]["architecture"]
            == "acme-mlp"
        )
        assert cli("export", "model", "--out", "bundle", "--json").rows
        floats = cli("predict", "model", fleet, "--at-cycle", 30, "--json").rows

    predict = "predict", "bundle", fleet, "--at-cycle", "30", "--json"
    lines = subprocess.check_output([sys.executable, "-c", WITHOUT_TRAINING, *predict])
    lives = [30 + json.loads(line)["rul_cycles"] for line in lines.splitlines()]
    assert lives == pytest.approx([30 + row["rul_cycles"] for row in floats], rel=0.02)
    cli("predict", "model", fleet).refused("acme-mlp", "Install the package")
    cli(*train).refused("acme-mlp", "dae-lstm")


def test_an_entry_point_that_does_not_load_is_named(cli, tmp_path, monkeypatch):
    install(tmp_path, monkeypatch, "[edge_rul.architectures]\nlost = acme_networks:Lost\n")
    fleet = fleet_table(tmp_path / "fleet.csv", range(4), life_cycles=60)
    outcome = cli("train", fleet, "--eol-ah", 0.8, "--model", "lost", "--out", "model")
    outcome.refused("acme_networks:Lost", "reinstall")
