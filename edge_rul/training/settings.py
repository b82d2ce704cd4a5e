"""The settings of `train`."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass

from edge_rul.errors import FieldError
from edge_rul.health.pack_options import PackOptions
from edge_rul.history import CHANNELS
from edge_rul.models.architectures import architecture_names
from edge_rul.models.loading import STARTER

MASKED, ANEW, CURVES = "masked", "none", "curves"
AUGMENTATIONS = ("app", "vae-gan", MASKED)


@dataclass(frozen=True)
class TrainSettings:
    """Give `eol_ah`, or `rated_ah` and `eol`. Cells that have SOH need only `eol`.

    Attributes:
        model: The architecture. By default `cnn-lstm-attention`, or that of `start_from`.
        channels: The indicators beside capacity. By default those that all cells have.
            `"curves"` names the cells' charge or discharge curves.
        start_from: A model, whose ageing law is updated and whose networks are fine-tuned.
            With `"starter"` the law has a weight beside the networks even for familiar cells, and
            with `"none"` it has none. By default the count of cells decides between those two.
        steps: Optimiser steps for each ensemble. A few cells get a fraction of them.
        chemistry, full_v, empty_v, rated_c_rate: As in `PackOptions`, for the type's profile.
    """

    eol_ah: float | None = None
    rated_ah: float | None = None
    eol: float | None = None
    model: str | None = None
    seed: int = 0
    coverage: float = 0.9
    channels: Sequence[str] | None = None
    augment: str | None = None
    start_from: str | os.PathLike[str] | None = None
    steps: int = 1200
    chemistry: str | None = None
    full_v: float | None = None
    empty_v: float | None = None
    rated_c_rate: float | None = None

    def __post_init__(self) -> None:
        limits = {"eol_ah": math.inf, "rated_ah": math.inf, "eol": 1, "coverage": 1, "steps": 1e6}
        for name, limit in limits.items():
            if (value := getattr(self, name)) is not None and not 0 < value < limit:
                wanted = (
                    "a fraction between 0 and 1, such as 0.8" if limit == 1 else "a positive number"
                )
                raise FieldError(f"`{name}` is {value}. Give {wanted}.")
        if not 0 <= self.seed < 2**32:
            raise FieldError(f"`seed` is {self.seed}. Give a number from 0 to {2**32 - 1}.")
        choices = [
            ("model", self.model, architecture_names() if self.model else ()),
            ("augment", self.augment, AUGMENTATIONS),
        ]
        for name, value, known in choices + [
            ("channel", c, (*CHANNELS, CURVES)) for c in self.channels or ()
        ]:
            if value is not None and value not in known:
                raise FieldError(f"`{name}` {value}: unknown. Use one of {', '.join(known)}.")

    @property
    def pack(self) -> PackOptions:
        """What is known of the training cells."""
        return PackOptions(
            self.rated_ah,
            chemistry=self.chemistry,
            full_v=self.full_v,
            empty_v=self.empty_v,
            rated_c_rate=self.rated_c_rate,
        )

    @property
    def parent(self) -> str | os.PathLike[str] | None:
        """The model to fine-tune, if it is one of the user's."""
        return None if self.start_from in (STARTER, ANEW) else self.start_from

    @property
    def threshold_ah(self) -> float:
        if self.eol_ah is not None and self.eol is None:
            return self.eol_ah
        if self.eol_ah is None and self.rated_ah is not None:
            return self.rated_ah * (self.eol or 0.8)
        raise FieldError("Say where life ends, once: `eol_ah` 0.88, or `rated_ah` 1.1 `eol` 0.8.")
