"""What each channel of a sample log adds, leaving one of four cells out."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from benchmarks.capacity import SETS
from benchmarks.common import DATA, table
from edge_rul import TrainSettings, read_cells
from edge_rul.evaluation.scores import Forecast, score
from edge_rul.evaluation.trial import Trial
from edge_rul.health.cells import Cell
from edge_rul.history import IC_CHANNELS, VMD_CHANNELS
from edge_rul.models.loading import from_model
from edge_rul.training.campaigns import CAMPAIGNS
from edge_rul.training.train import train_cells
from edge_rul.training.views import FULL, REPORTED

VIEWS = {name: REPORTED[name] for name in (FULL, "late")}
CHOICES = {
    "capacity only": (),
    **{f"+ {name}": (name,) for name in (*IC_CHANNELS, *VMD_CHANNELS)},
    "+ all five": (*IC_CHANNELS, *VMD_CHANNELS),
}


def life_errors(cells: list[Cell], eol_ah: float, channels: tuple[str, ...]) -> list[float]:
    forecasts: dict[str, list[Forecast]] = {view: [] for view in VIEWS}
    for cell in cells:
        settings = TrainSettings(eol_ah=eol_ah, channels=channels)
        model = train_cells([other for other in cells if other is not cell], settings)
        forecaster = from_model(model)
        facts = forecaster.description
        trial = Trial(eol_ah, facts.reference_ah, facts.inputs.typical_life_cycles)
        for moment in trial.moments([cell.history]):
            for name, view in VIEWS.items():
                seen = replace(moment, seen=view.recall(moment.seen, trial.typical_life))
                forecasts[name] += trial.by_model(forecaster, [seen])
    return [score(own)[0]["life_error_percent"] for own in forecasts.values()]


def main() -> None:
    columns: list[tuple[float, ...]] = []
    with ProcessPoolExecutor() as pool:
        for name, (files, _, _) in SETS.items():
            cells = [Cell(cell.history) for cell in read_cells([DATA / file for file in files])]
            eol_ah = CAMPAIGNS[name.lower()].eol_ah
            jobs = [pool.submit(life_errors, cells, eol_ah, names) for names in CHOICES.values()]
            columns += zip(*(job.result() for job in jobs), strict=True)
    table(
        ["life error, %", *(f"{name}, {view}" for name in SETS for view in VIEWS)],
        zip(CHOICES, *columns, strict=True),
    )


if __name__ == "__main__":
    main()
