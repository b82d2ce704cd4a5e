"""The statistical model of capacity over time, which alone weighs the measurements."""

from edge_rul.moved import names_of

__getattr__ = names_of("edge_rul.health.tracker.model")
