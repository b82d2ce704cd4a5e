"""Names what screening and the tracker found."""

from edge_rul.moved import names_of

__getattr__ = names_of("edge_rul.health.event")
