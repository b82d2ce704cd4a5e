"""Marks what a faulty sensor sent, so that nothing measures with it."""

from edge_rul.moved import names_of

__getattr__ = names_of("edge_rul.health.screening.sensors")
