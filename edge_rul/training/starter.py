"""Builds the starter model from public campaigns: `python -m edge_rul.training.starter DATA`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_rul.forecast.description import Description
from edge_rul.health.cells import read_cells
from edge_rul.history import History
from edge_rul.models.loading import STARTER_FOLDER
from edge_rul.models.store import ARCHITECTURES, Model
from edge_rul.training.examples import Sampling, TrainingCell
from edge_rul.training.exporting import make_bundle
from edge_rul.training.fit import Recipe, fit
from export import write_bundle


class Campaign(NamedTuple):
    file: str
    rated_ah: float
    eol_ah: float
    credit: str
    cells: tuple[str, ...] = ()  # where only some are ageing tests to the end


CAMPAIGNS = {
    "hust": Campaign(
        "fleet/hust.csv.gz", 1.1, 0.89, "Ma et al., Energy & Environmental Science 2022"
    ),
    "mit": Campaign("fleet/mit.csv.gz", 1.1, 0.95, "Severson et al., Nature Energy 2019"),
    "xjtu": Campaign("fleet/xjtu.csv.gz", 2.0, 1.68, "Wang et al., Nature Communications 2024"),
    "tju_nca": Campaign(
        "fleet/tju_nca.csv.gz", 3.5, 2.60, "Zhu et al., Nature Communications 2022"
    ),
    "calce": Campaign("calce/capacity.csv", 1.1, 0.88, "CALCE, University of Maryland, CS2 cells"),
    "nasa": Campaign(
        "nasa/capacity.csv",
        2.0,
        1.5,
        "Saha and Goebel 2007, NASA Ames Prognostics Data Repository",
        ("B0005", "B0006", "B0007", "B0018"),
    ),
}
# Another campaign lives on another time scale, and is rated with another margin.
_SAMPLING = Sampling(count=60_000, other_thresholds=0.7, stretch=0.7, level=0.04)
_EOL, _EOL_RANGE = 0.8, (0.7, 0.9)
_START_RANGE = (0.85, 1.15)  # what those shifts of level cover
_STEPS = 800
_COVERAGE = 0.8  # six campaigns cannot back 90%


def _soh_histories(data: Path, campaign: Campaign) -> list[History]:
    histories = [cell.history.measured() for cell in read_cells(data / campaign.file)]
    return [
        replace(history, capacity_ah=history.capacity_ah / campaign.rated_ah, channels={})
        for history in histories
        if history.cell in (campaign.cells or [history.cell])
    ]


def train_starter(data: Path, without: str | None = None) -> Model:
    """Each member leaves out a whole campaign, and campaigns are the units of calibration."""
    campaigns = [campaign for name, campaign in CAMPAIGNS.items() if name != without]
    cells = []
    for index, campaign in enumerate(campaigns):
        held_out_by = np.arange(len(campaigns)) == index
        histories = _soh_histories(data, campaign)
        own = [
            TrainingCell(h, campaign.eol_ah / campaign.rated_ah, held_out_by, index)
            for h in histories
        ]
        repeats = [replace(cell, unit=None) for cell in own] * (20 // len(own))  # so that it counts
        cells += own + repeats
    model = fit(cells, Recipe(ARCHITECTURES[0], (), 0, _STEPS, _COVERAGE, _SAMPLING), _EOL, 1.0)
    description = Description.from_json(model.description)
    credit = [campaign.credit for campaign in campaigns]
    credit.append("The four fleets as tabulated in wang-fujin/PINN4SOH")
    known = replace(description.training_range, start_ah=_START_RANGE, highest_ah=_START_RANGE[1])
    description = replace(description, eol_range=_EOL_RANGE, credit=credit, training_range=known)
    model.description = description.to_json()
    return model


def main(data: Path) -> None:
    model = train_starter(data)
    write_bundle(make_bundle(model), STARTER_FOLDER / "bundle")
    # Fine-tuning needs only the weights, and the examples would be the campaigns' data.
    replace(model, held_out={}).save(STARTER_FOLDER / "model")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
