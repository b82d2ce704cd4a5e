"""Keeps the import paths of released modules working after the modules have moved."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Released path: present path.
MOVED_MODULES = {
    "edge_rul.forecast.population": "edge_rul.legacy.population",
    "edge_rul.forecast.posterior": "edge_rul.legacy.posterior",
    "edge_rul.forecast.service": "edge_rul.legacy.service",
    "edge_rul.forecast.wear": "edge_rul.legacy.wear",
    "edge_rul.health.advice": "edge_rul.health.measurements.advice",
    "edge_rul.health.assessment": "edge_rul.health.tracker.assessment",
    "edge_rul.health.capacity_events": "edge_rul.health.events.capacity_events",
    "edge_rul.health.capacity_history": "edge_rul.health.tracker.capacity_history",
    "edge_rul.health.cell_screening": "edge_rul.health.screening.cell_voltages",
    "edge_rul.health.chemistry": "edge_rul.health.measurements.chemistry",
    "edge_rul.health.circuit": "edge_rul.health.measurements.circuit",
    "edge_rul.health.circuit_fit": "edge_rul.health.measurements.circuit_fit",
    "edge_rul.health.current_screening": "edge_rul.health.screening.current",
    "edge_rul.health.discharges": "edge_rul.health.use.discharges",
    "edge_rul.health.full_cycle": "edge_rul.health.measurements.full_cycle",
    "edge_rul.health.gauge": "edge_rul.health.measurements.gauge",
    "edge_rul.health.ic_curve": "edge_rul.health.measurements.ic_curve",
    "edge_rul.health.lifetime": "edge_rul.health.use.lifetime",
    "edge_rul.health.measurement_log": "edge_rul.health.tracker.measurement_log",
    "edge_rul.health.ocv": "edge_rul.health.measurements.ocv",
    "edge_rul.health.ocv_family": "edge_rul.health.measurements.ocv_family",
    "edge_rul.health.own_curve": "edge_rul.health.measurements.own_curve",
    "edge_rul.health.partial_charge": "edge_rul.health.measurements.partial_charge",
    "edge_rul.health.rating_prior": "edge_rul.health.tracker.rating_prior",
    "edge_rul.health.self_discharge": "edge_rul.health.events.self_discharge",
    "edge_rul.health.series_cells": "edge_rul.health.events.series_cells",
    "edge_rul.health.solver": "edge_rul.health.measurements.solver",
    "edge_rul.health.sources": "edge_rul.health.measurements.sources",
    "edge_rul.health.usage": "edge_rul.health.use.usage",
    "edge_rul.health.voltage_source": "edge_rul.health.measurements.voltage_source",
    "edge_rul.health.window": "edge_rul.health.measurements.window",
    "edge_rul.monitor.bench": "edge_rul.device.bench",
    "edge_rul.monitor.deploy": "edge_rul.device.deploy",
    "edge_rul.monitor.doctor": "edge_rul.device.doctor",
    "edge_rul.monitor.port_checks": "edge_rul.device.port_checks",
}


class MovedModuleImporter(Loader):
    """An entry of `sys.meta_path` that answers a released path with the present module itself."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        # `import` returns what it finds in `sys.modules` afterwards, not the placeholder.
        sys.modules[module.__name__] = import_module(MOVED_MODULES[module.__name__])


def names_of(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a package that was released as one module, which is now `module`."""
    return lambda name: getattr(import_module(module), name)
