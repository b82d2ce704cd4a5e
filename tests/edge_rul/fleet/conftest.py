import pytest

from edge_rul.fleet.simulation import simulate_states
from edge_rul.simulate.field import FieldPack


@pytest.fixture(scope="session")
def states(tmp_path_factory):
    """Three simulated vans' states, the oldest last. Tests change only copies."""
    folder = tmp_path_factory.mktemp("states") / "fleet"
    simulate_states(folder, FieldPack(use="fleet", chemistry="nmc", series_cells=2), 3, 20)
    return folder
