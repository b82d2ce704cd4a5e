"""Marks that say where each of a stage's constants comes from.

Each stage keeps its constants in the tables of its `constants.py`. A table is a `NamedTuple`, as
a Numba kernel can read one, and each field is `Annotated` with one mark:

    gate_sigmas: Annotated[float, Assumed("beyond it, a reading is an outlier")] = 3.0
"""

from typing import NamedTuple


class Cited(NamedTuple):
    """Taken from a publication, a data sheet or a regulation, which `note` names."""

    note: str


class Fitted(NamedTuple):
    """Set with data in view, which `note` names."""

    note: str


class Assumed(NamedTuple):
    """An engineering judgement, for the reason in `note`."""

    note: str
