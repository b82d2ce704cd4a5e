"""Estimates for the cells in files."""

import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from edge_rul.errors import EdgeRulError, FieldError
from edge_rul.files.folders import Paths
from edge_rul.files.options import ReadOptions
from edge_rul.forecast.estimate import Estimate
from edge_rul.forecast.forecaster import Estimator, LifeEstimator
from edge_rul.forecast.pack_estimator import PackEstimator
from edge_rul.forecast.pack_estimator import cell_knowledge as cell_knowledge
from edge_rul.health.cells import Cell, iter_cells
from edge_rul.health.records import PackOptions
from edge_rul.models.architectures import exported_architecture, part
from edge_rul.models.loading import load

_log = logging.getLogger(__name__)

ModelLike = Estimator | str | os.PathLike[str]


def _opened(model: ModelLike) -> Any:
    return model if isinstance(model, Estimator) else load(model)


def life_estimator(model: ModelLike) -> LifeEstimator:
    if not isinstance(opened := _opened(model), LifeEstimator):
        raise EdgeRulError(
            f"{opened.description.architecture} gives SOH, not life. Use it with `predict`."
        )
    return opened


def warn_unrated(model: LifeEstimator, pack: PackOptions) -> None:
    if model.reads_shares and pack.rated_ah is None:
        _log.warning("Without --rated-ah, this model takes the first capacity for the rated one.")


def cells_for(
    model: LifeEstimator, data: Paths, options: ReadOptions | None, pack: PackOptions
) -> Iterator[Cell]:
    """The cells in files, with everything that this model reads."""
    add_inputs = exported_architecture(model.description.architecture).cell_inputs
    knowledge = replace(cell_knowledge(model), records_curves=bool(model.curve_voltages_v))
    for index, cell in enumerate(iter_cells(data, options, pack, knowledge, bool(add_inputs))):
        if not (index or cell.history.is_soh):
            warn_unrated(model, pack)
        yield part(add_inputs)(cell, model.description.fusion) if add_inputs else cell


def _estimate_at(
    forecaster: LifeEstimator, cell: Cell, cycle: float, pack: PackOptions
) -> Estimate:
    if cell.table is not None:
        return forecaster.with_plan(pack.plan).estimate(cell.history.until(cycle), pack.rated_ah)
    records = [record for record in cell.records if record.cycle <= cycle]
    usage = cell.usage if len(records) == len(cell.records) else None
    return PackEstimator.of_records(forecaster, cell.pack, cell.name, records, usage).estimate


def _chosen(cells: Iterator[Cell], name: str | None) -> Iterator[Cell]:
    names = []
    for cell in cells:
        names.append(cell.name)
        if name in (None, cell.name):
            yield cell
    if name is not None and name not in names:
        raise FieldError(f"`cell` {name}: no such cell. The data has {', '.join(names[:20])}.")


def predict(
    model: ModelLike,
    data: Paths | None = None,
    *,
    cell: str | None = None,
    at_cycle: int | None = None,
    options: ReadOptions | None = None,
    pack: PackOptions | None = None,
) -> list[Estimate]:
    """One estimate per cell, at `at_cycle` or else its last cycle. Later rows change nothing.

    Without `data`, the one estimate is for a new pack that is used as `pack.plan` says.
    """
    if at_cycle is not None and at_cycle < 0:
        raise FieldError(f"`at_cycle` is {at_cycle}. Give a cycle's number.")
    pack, opened = pack or PackOptions(), _opened(model)
    if data is None:
        if not pack.plan:
            raise FieldError("Give a cell's data, or a `plan` for a pack that does not exist yet.")
        if cell or at_cycle or pack.used or pack.age_cycles or pack.age_days:
            raise FieldError("Without data, `plan` is for a new pack. Give no cell and no age.")
        return [life_estimator(opened).with_plan(pack.plan).new_pack(pack.rated_ah)]
    last = float("inf") if at_cycle is None else at_cycle
    if not isinstance(opened, LifeEstimator):
        return [opened.estimate_at(c, last) for c in _chosen(iter_cells(data, options, pack), cell)]
    cells = _chosen(cells_for(opened, data, options, pack), cell)
    return [_estimate_at(opened, found, last, pack) for found in cells]
