"""The int8 starter on each fleet, trained and calibrated without that whole campaign."""

from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.common import DATA, FLEETS, finish, table, target
from edge_rul import read_cells
from edge_rul.evaluation import evaluate as scoring
from edge_rul.evaluation.curve_fits import CURVE_FITS
from edge_rul.evaluation.scores import MODEL, score
from edge_rul.models.loading import from_bundle
from edge_rul.training.exporting import make_bundle
from edge_rul.training.starter import CAMPAIGNS, train_starter


def judge(fleet: str) -> dict[str, dict[str, Any]]:
    campaign = CAMPAIGNS[fleet]
    forecaster = from_bundle(make_bundle(train_starter(DATA, without=fleet)))
    forecaster = forecaster.with_eol(campaign.eol_ah / campaign.rated_ah)
    cuts = scoring.moments([c.history for c in read_cells(DATA / campaign.file)], campaign.eol_ah)
    forecasts = list(scoring.model_forecasts(forecaster, cuts, campaign.rated_ah))
    forecasts += scoring.fit_forecasts(
        cuts, campaign.eol_ah, forecaster.description.inputs.typical_life_cycles
    )
    return {row["method"]: row for row in score(forecasts)}


def main() -> None:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(judge, FLEETS))
    errors = {m: [r[m]["life_error_percent"] for r in results] for m in (MODEL, *CURVE_FITS)}
    covers = [100 * r[MODEL]["coverage"] for r in results]
    rows = [[f"{method}: life error", *values] for method, values in errors.items()]
    rows += [["covers", *covers], ["width", *(r[MODEL]["width_percent"] for r in results)]]
    rows.append(["flagged", *(100 * r[MODEL]["flagged"] / r[MODEL]["forecasts"] for r in results)])
    table(["%", *FLEETS], rows)
    fits = (values for method, values in errors.items() if method.endswith("fit"))
    wins = sum(ours < min(others) for ours, *others in zip(errors[MODEL], *fits, strict=True))
    target("fleets on which it beats the best curve fit", wins, 3)
    target("coverage, %", sum(covers) / len(covers), 80)
    finish()


if __name__ == "__main__":
    main()
