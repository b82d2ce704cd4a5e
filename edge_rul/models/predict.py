"""Estimates for the cells in files."""

import logging
import os
from collections.abc import Iterator

from edge_rul.errors import EdgeRulError
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import Forecaster
from edge_rul.forecast.ledger import Ledger
from edge_rul.health.cells import Cell, iter_cells
from edge_rul.health.partial_charge import PartialChargeModel
from edge_rul.health.records import PackOptions
from edge_rul.models.loading import load
from edge_rul.papers.masked_transfer.estimator import SohEstimator

_log = logging.getLogger(__name__)

ModelLike = Forecaster | SohEstimator | str | os.PathLike[str]


def _opened(model: ModelLike) -> Forecaster | SohEstimator:
    return model if isinstance(model, Forecaster | SohEstimator) else load(model)


def prepare(model: ModelLike, pack: PackOptions) -> tuple[Forecaster, PartialChargeModel, float]:
    """The forecaster, and the partial-charge model and reference for this pack's extractor."""
    if not isinstance(forecaster := _opened(model), Forecaster):
        raise EdgeRulError(
            f"{forecaster.description.architecture} gives SOH, not life. Use it with `predict`."
        )
    description = forecaster.description
    if description.eol_range and pack.rated_ah is None:
        _log.warning("Without --rated-ah, the starter takes the first capacity for the rated one.")
    return forecaster, description.partial_charge, pack.rated_ah or description.reference_ah


def cells_for(
    forecaster: Forecaster, data: Paths, options: ReadOptions | None, pack: PackOptions
) -> Iterator[Cell]:
    """The cells in files, with everything that this model reads."""
    _, charge_model, reference_ah = prepare(forecaster, pack)
    for cell in iter_cells(data, options, pack, charge_model, reference_ah):
        if fusion := forecaster.description.fusion:
            from edge_rul.papers.sae_vmd_rvm.indicator import with_indicator  # needs Numba

            cell = with_indicator(cell, fusion)
        yield cell


def _estimate_at(
    forecaster: Forecaster, cell: Cell, cycle: float, rated_ah: float | None
) -> Estimate:
    if cell.samples is None:
        return forecaster.estimate(cell.history.until(cycle), rated_ah)
    ledger = Ledger(cell.name, forecaster, rated_ah)
    for record in cell.records:
        if record.cycle <= cycle:
            ledger.add(record)
    return ledger.estimate()


def _chosen(cells: Iterator[Cell], name: str | None) -> Iterator[Cell]:
    names = []
    for cell in cells:
        names.append(cell.name)
        if name in (None, cell.name):
            yield cell
    if name is not None and name not in names:
        raise EdgeRulError(f"--cell {name}: no such cell. The data has {', '.join(names[:20])}.")


def predict(
    model: ModelLike,
    data: Paths,
    *,
    cell: str | None = None,
    at_cycle: int | None = None,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
) -> list[Estimate]:
    """One estimate per cell, at `at_cycle` or else its last cycle. Later rows change nothing."""
    if at_cycle is not None and at_cycle < 0:
        raise EdgeRulError(f"--at-cycle is {at_cycle}. Give a cycle's number.")
    pack, opened = pack or PackOptions(), _opened(model)
    last = float("inf") if at_cycle is None else at_cycle
    if isinstance(opened, SohEstimator):
        return [opened.estimate_at(c, last) for c in _chosen(iter_cells(data, options, pack), cell)]
    cells = _chosen(cells_for(opened, data, options, pack), cell)
    return [_estimate_at(opened, found, last, pack.rated_ah) for found in cells]
