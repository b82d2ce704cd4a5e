"""What each channel of a sample log adds, leaving one of four cells out."""

from concurrent.futures import ProcessPoolExecutor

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

CHOICES = {
    "capacity only": (),
    **{f"+ {name}": (name,) for name in (*IC_CHANNELS, *VMD_CHANNELS)},
    "+ all five": (*IC_CHANNELS, *VMD_CHANNELS),
}


def life_error(cells: list[Cell], eol_ah: float, channels: tuple[str, ...]) -> float:
    forecasts: list[Forecast] = []
    for cell in cells:
        settings = TrainSettings(eol_ah=eol_ah, channels=channels, steps=400)
        model = train_cells([other for other in cells if other is not cell], settings)
        forecaster = from_model(model)
        facts = forecaster.description
        trial = Trial(eol_ah, facts.reference_ah, facts.inputs.typical_life_cycles)
        forecasts += trial.by_model(forecaster, trial.moments([cell.history]))
    return float(score(forecasts)[0]["life_error_percent"])


def main() -> None:
    columns = []
    with ProcessPoolExecutor() as pool:
        for name, (files, _, _) in SETS.items():
            cells = [Cell(cell.history) for cell in read_cells([DATA / file for file in files])]
            eol_ah = CAMPAIGNS[name.lower()].eol_ah
            jobs = [pool.submit(life_error, cells, eol_ah, names) for names in CHOICES.values()]
            columns.append([job.result() for job in jobs])
    table(["life error, %", *SETS], zip(CHOICES, *columns, strict=True))


if __name__ == "__main__":
    main()
