"""Remaining useful life of a battery, from ageing tests to a live estimate on the wire.

The names here and in `edge_rul.features` are the public API; docs/python-api.md describes them.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from edge_rul.moved import MovedModuleImporter

if TYPE_CHECKING:
    from edge_rul import features
    from edge_rul.device.bench import Bench
    from edge_rul.device.deploy import flash
    from edge_rul.device.doctor import doctor
    from edge_rul.errors import EdgeRulError
    from edge_rul.evaluation.evaluate import Evaluation
    from edge_rul.files.download import download
    from edge_rul.files.options import ReadOptions
    from edge_rul.fleet.collection import collect
    from edge_rul.fleet.drift import Drift
    from edge_rul.fleet.hosts import Host, HostResult
    from edge_rul.fleet.learning import FleetEvaluation, evaluate, train
    from edge_rul.fleet.report import report_fleet
    from edge_rul.fleet.rollout import flash_fleet
    from edge_rul.fleet.summary import FleetReport
    from edge_rul.forecast.estimate import Action, Estimate, Status
    from edge_rul.forecast.forecaster import LifeEstimator
    from edge_rul.forecast.pack_estimator import PackEstimator
    from edge_rul.forecast.trajectory import trajectory
    from edge_rul.health.cells import Cell, read_cells
    from edge_rul.health.event import Event
    from edge_rul.health.losses import Losses
    from edge_rul.health.measurement import Explanation
    from edge_rul.health.records import PackOptions
    from edge_rul.history import History
    from edge_rul.models.loading import load
    from edge_rul.models.predict import predict
    from edge_rul.monitor.explain import Explained, explain
    from edge_rul.monitor.monitor import Monitor
    from edge_rul.monitor.rack import Rack
    from edge_rul.monitor.reports import write_pack_report
    from edge_rul.monitor.shelf import Shelf
    from edge_rul.monitor.shelf_folder import name_pack
    from edge_rul.monitor.state import export_state
    from edge_rul.report.evaluation_page import write_report
    from edge_rul.samples import Samples
    from edge_rul.simulate.pack import SimulatedPack
    from edge_rul.training.exporting import export_model
    from edge_rul.training.settings import TrainSettings

sys.meta_path.append(MovedModuleImporter())

__all__ = [
    "Action",
    "Bench",
    "Cell",
    "Drift",
    "EdgeRulError",
    "Estimate",
    "Evaluation",
    "Event",
    "Explained",
    "Explanation",
    "FleetEvaluation",
    "FleetReport",
    "History",
    "Host",
    "HostResult",
    "LifeEstimator",
    "Losses",
    "Monitor",
    "PackEstimator",
    "PackOptions",
    "Rack",
    "ReadOptions",
    "Samples",
    "Shelf",
    "SimulatedPack",
    "Status",
    "TrainSettings",
    "collect",
    "doctor",
    "download",
    "evaluate",
    "explain",
    "export_model",
    "export_state",
    "features",
    "flash",
    "flash_fleet",
    "load",
    "name_pack",
    "predict",
    "read_cells",
    "report_fleet",
    "train",
    "trajectory",
    "write_pack_report",
    "write_report",
]

# Imported on first use, so that a device loads only what it runs.
_MODULES = {
    "Action": "forecast.estimate",
    "Bench": "device.bench",
    "Cell": "health.cells",
    "Drift": "fleet.drift",
    "EdgeRulError": "errors",
    "Estimate": "forecast.estimate",
    "Evaluation": "evaluation.evaluate",
    "Event": "health.event",
    "Losses": "health.losses",
    "Explained": "monitor.explain",
    "Explanation": "health.measurement",
    "FleetEvaluation": "fleet.learning",
    "FleetReport": "fleet.summary",
    "History": "history",
    "Host": "fleet.hosts",
    "HostResult": "fleet.hosts",
    "LifeEstimator": "forecast.forecaster",
    "Monitor": "monitor.monitor",
    "PackEstimator": "forecast.pack_estimator",
    "PackOptions": "health.records",
    "Rack": "monitor.rack",
    "ReadOptions": "files.options",
    "Samples": "samples",
    "Shelf": "monitor.shelf",
    "SimulatedPack": "simulate.pack",
    "Status": "forecast.estimate",
    "TrainSettings": "training.settings",
    "collect": "fleet.collection",
    "doctor": "device.doctor",
    "download": "files.download",
    "evaluate": "fleet.learning",
    "explain": "monitor.explain",
    "export_model": "training.exporting",
    "export_state": "monitor.state",
    "flash": "device.deploy",
    "flash_fleet": "fleet.rollout",
    "load": "models.loading",
    "name_pack": "monitor.shelf_folder",
    "predict": "models.predict",
    "read_cells": "health.cells",
    "report_fleet": "fleet.report",
    "train": "fleet.learning",
    "trajectory": "forecast.trajectory",
    "write_pack_report": "monitor.reports",
    "write_report": "report.evaluation_page",
}


def __getattr__(name: str) -> Any:
    if name == "features":
        return import_module(f"{__name__}.features")
    if name == "__version__":
        return import_module(f"{__name__}.release").VERSION
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
