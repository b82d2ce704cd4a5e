"""One split of a campaign: cells that designs were tried on, and cells that only score them."""

from functools import cache

from benchmarks.common import DATA
from edge_rul import TrainSettings, read_cells
from edge_rul.history import History
from edge_rul.training.campaigns import CAMPAIGNS
from edge_rul.training.cohort import usable_histories


@cache
def split(name: str) -> tuple[list[History], list[History]]:
    """Every third cell by name is scored. Groups of replicates lie wholly on one side."""
    campaign = CAMPAIGNS[name]
    cells = sorted((c.history.measured() for c in read_cells(DATA / campaign.file)), key=_name)
    scored = cells[::3]
    pool = [history for index, history in enumerate(cells) if index % 3]
    if len(groups := sorted({str(history.group) for history in cells})) > 9:
        scored = [history for history in scored if history.group in groups[::2]]
        pool = [history for history in cells if history.group not in groups[::2]]
    return usable_histories(pool, campaign.eol_ah), usable_histories(scored, campaign.eol_ah)


def _name(history: History) -> str:
    return history.cell


def settings_for(name: str) -> TrainSettings:
    return TrainSettings(rated_ah=CAMPAIGNS[name].rated_ah or 1.0, eol=CAMPAIGNS[name].eol)
