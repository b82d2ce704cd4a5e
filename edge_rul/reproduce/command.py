"""The released path of `reproduce`."""

from edge_rul.papers.command import reproduce

__all__ = ["reproduce"]
