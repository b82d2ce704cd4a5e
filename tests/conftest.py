import pytest

from tests.support import Outcome, fleet_table


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in a scratch folder."""
    from edge_rul.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Outcome(ending.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A folder with `fleet.csv`, other cells in `test.csv`, a `model` and its int8 `bundle`."""
    from edge_rul import TrainSettings, export_model, train

    folder = tmp_path_factory.mktemp("trained")
    fleet_table(folder / "test.csv", range(100, 112))
    train(
        fleet_table(folder / "fleet.csv", range(24)),
        folder / "model",
        TrainSettings(0.8, steps=300),
    )
    export_model(folder / "model", folder / "bundle")
    return folder


# On a device these cannot even be imported, so `-m "not train"` leaves out the whole files.
_TRAINING_FILES = (
    "export/test_convert.py",
    "export/test_flash.py",
    "test_product.py",
    "edge_rul/training",
    "edge_rul/papers",
    "edge_rul/fleet",
    "report/test_evaluation_page.py",
)


def pytest_ignore_collect(collection_path, config):
    if config.option.markexpr == "not train" and collection_path.as_posix().endswith(
        _TRAINING_FILES
    ):
        return True
    return None
