"""Builds the starter model from public campaigns: `python -m edge_rul.training.starter DATA`."""

import sys
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from edge_rul.forecast.clock import LawClock
from edge_rul.forecast.description import Description
from edge_rul.forecast.encoding import Encoder
from edge_rul.forecast.law import POPULATION
from edge_rul.forecast.prior import PowerLaw
from edge_rul.history import USE
from edge_rul.models.architectures import DEFAULT
from edge_rul.models.loading import STARTER_FOLDER
from edge_rul.models.store import Model
from edge_rul.simulate.lives import simulated_life
from edge_rul.training.campaigns import CAMPAIGNS, SIMULATED
from edge_rul.training.examples import Sampling, TrainingCell, draw_examples
from edge_rul.training.exporting import make_bundle
from edge_rul.training.fit import Recipe, fit
from edge_rul.training.life import MEMBERS
from export import write_bundle

_EOL, _EOL_RANGE = 0.8, (0.7, 0.9)
_START_RANGE, _NEW_SOH = (0.85, 1.15), 0.96
# Another campaign lives on another time scale, and is rated with another margin.
SAMPLING = Sampling(
    count=100_000,
    clean=0.4,
    late=0.5,
    other_thresholds=0.8,
    stretch=0.35,
    level=0.015,
    forgetting=0.4,
)
_STEPS = 2000
_COVERAGE, _CAUTION = 0.83, 1.6
_OWN_LIVES, _OWN_WEIGHT = 400, 5.0
_YEARS_DAYS = 3 * 365
_UNIT_SOH = 0.06
ENCODER = Encoder(
    channels=(),
    centre=[0.9],
    spread=[_UNIT_SOH],
    reference_ah=1.0,
    clock=LawClock(POPULATION, _EOL, 1500.0, 1500.0),
    prior=PowerLaw((0.1 / _UNIT_SOH, 0.03 / _UNIT_SOH), (0.0, 1.2), (0.0, 0.4)),
    use=dict(zip(USE, ([0, 60], [0, 1], [0, 1], [0, 3], [0, 3]), strict=True)),
)


def starter_cells(data: Path, without: Collection[str] = ()) -> list[TrainingCell]:
    """Each member leaves out whole campaigns, and campaigns are the units of calibration."""
    cells = []
    campaigns = [c for name, c in CAMPAIGNS.items() if c.weight and name not in without]
    for index, campaign in enumerate(campaigns):
        histories, held_out_by = campaign.histories(data), np.arange(MEMBERS) == index % MEMBERS
        if campaign is CAMPAIGNS[SIMULATED]:  # these are here for lives of years
            histories = [h for h in histories if np.asarray(h.age_days)[-1] > _YEARS_DAYS]
        weight = campaign.weight / len(histories)
        cells += [TrainingCell(h, campaign.eol, held_out_by, index, weight) for h in histories]
    return cells + _own_lives()


def _own_lives() -> list[TrainingCell]:
    """They teach, but never calibrate: that would only measure our own assumptions."""
    everyone, weight = np.zeros(MEMBERS, bool), _OWN_WEIGHT / _OWN_LIVES
    return [
        TrainingCell(simulated_life(n), _EOL, everyone, None, weight) for n in range(_OWN_LIVES)
    ]


def train_starter(data: Path, without: Collection[str] = ()) -> Model:
    model = fit(
        starter_cells(data, without),
        ENCODER,
        Recipe(DEFAULT, 0, _STEPS, _COVERAGE, SAMPLING, _CAUTION, noise=0.15),
        _EOL,
    )
    description = Description.from_json(model.description)
    credit = [c.credit for name, c in CAMPAIGNS.items() if c.weight and name not in without]
    credit += ["the four fleets as tabulated in wang-fujin/PINN4SOH", "our own simulated lives"]
    known = replace(
        description.training_range,
        start_ah=_START_RANGE,
        new_ah=_NEW_SOH,
        highest_ah=_START_RANGE[1],
        spacing=0.0,  # the simulated lives taught it close readings
    )
    model.description = replace(
        description,
        eol_range=_EOL_RANGE,
        credit=credit,
        training_range=known,
        training_cells=[],
    ).to_json()
    return model


def shipped(model: Model) -> Model:
    """The model with simulated examples, since its own would be the campaigns' data."""
    description = Description.from_json(model.description)
    sampling, encoder = replace(SAMPLING, count=600), description.inputs
    examples = draw_examples(_own_lives()[:100], encoder, sampling, np.random.default_rng(0))
    examples = examples.standardised(encoder, np.float16)
    description.validation["interval_from"] = "whole campaigns, each left out in turn"
    return Model(model.network, description.to_json(), vars(examples))


def main(data: Path) -> None:
    model = train_starter(data)
    write_bundle(make_bundle(model), STARTER_FOLDER / "bundle")
    shipped(model).save(STARTER_FOLDER / "model")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
