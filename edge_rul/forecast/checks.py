"""A model's doubts about a history: too little is known, or it is unlike the training cells."""

from dataclasses import dataclass

import numpy as np

from edge_rul.arrays import Array
from edge_rul.forecast.description import Description
from edge_rul.forecast.encoding import VIEWS, Encoded
from edge_rul.forecast.training_range import first_capacity_ah
from edge_rul.forecast.verdict import RECOVERED_RATIO, Doubts, is_firmly_under
from edge_rul.history import MEDIAN_CYCLES, History, running_median

_YOUNG_CYCLES, _YOUNG_DAYS = 10, 7
# Standard deviations of the capacity, as fractions of a new cell's. Up to the first, it is as
# good as a cycler's. Beyond the second, it says nothing of life.
_PRECISE_STD, _LARGEST_STD = 0.005, 0.07
# The first capacity over the training cells'. Within the first range a forecast still means
# something, and within the second a cell may be a worn one of their type.
_COMPARABLE_SIZES, _WORN_SIZES = (0.75, 1.33), (0.4, 1.0)
_LEAST_UNEXPLAINED_RATIO = 0.9  # of the first capacity to the threshold
_RECENT_ROWS = 2 * MEDIAN_CYCLES
_SOUND_RATIO = 1.1  # to the threshold; a cell past its knee can lose less than that within days


@dataclass(frozen=True)
class Checks:
    """A measured history in the training cells' Ah, with its wear and its encoded level now."""

    model: Description
    known: History
    wear: Array
    now: Encoded

    @property
    def _std_ah(self) -> float:
        return float(self.now.level_error_ah[0])

    @property
    def is_at_end_of_life(self) -> bool:
        model, known = self.model, self.known
        if not known.is_dense or self._std_ah > _PRECISE_STD * model.reference_ah:
            # A rough capacity must not retire a pack.
            std_ah = 0 if VIEWS[self.now.view[0]] == "clean" else self._std_ah
            return is_firmly_under(float(self.now.level_ah[0]), std_ah, model.eol_ah)
        # A trailing median is the centred one of two cycles ago.
        median_ah = running_median(known.capacity_ah)
        has_crossed = median_ah[2:].min() <= model.eol_ah
        return bool(has_crossed and median_ah[-1] <= model.eol_ah * RECOVERED_RATIO)

    @property
    def _is_young(self) -> bool:
        """Too new for its few capacities to have moved."""
        known = self.known
        days = 0 if known.age_days is None else known.age_days[-1]
        is_aged = known.age_cycles[-1] >= _YOUNG_CYCLES or days >= _YOUNG_DAYS
        return len(known) < MEDIAN_CYCLES and known.is_dated and not is_aged

    def doubts(self, is_scale_given: bool) -> Doubts:
        """`is_scale_given` says that the user has stated the rating, or that the cell is used."""
        if self._is_young:
            waiting = f"fewer than {MEDIAN_CYCLES} capacities are known"
            return Doubts(waiting, has_number=False)
        has_ended = self.is_at_end_of_life
        if wrong_size := self._wrong_size(has_ended, is_scale_given):
            return wrong_size
        if self._std_ah > _LARGEST_STD * self.model.reference_ah:
            waiting = "its capacity is known too roughly yet"
            return Doubts(waiting, has_number=False)
        reason = self._drop_past_threshold() if has_ended else self._unfamiliar_ageing()
        return Doubts(unfamiliar=reason, has_ended=has_ended)

    def _wrong_size(self, has_ended: bool, is_scale_given: bool) -> Doubts | None:
        model, first_ah = self.model, first_capacity_ah(self.known)
        size = first_ah / model.reference_ah
        is_second_hand = has_ended and is_scale_given and _WORN_SIZES[0] < size < _WORN_SIZES[1]
        reason = model.training_range.unfamiliar_level(self.known, self.wear, self._std_ah)
        if reason and not is_second_hand:
            is_comparable = _COMPARABLE_SIZES[0] < size < _COMPARABLE_SIZES[1]
            return Doubts(unfamiliar=reason, has_number=is_comparable and not has_ended)
        is_explained = is_scale_given or self.known.is_dated
        if first_ah < _LEAST_UNEXPLAINED_RATIO * model.eol_ah and not is_explained:
            reason = (
                f"its first capacity is {size:.3g} times the training cells': check the units "
                "and the type of cell, and give --rated-ah"
            )
            return Doubts(unfamiliar=reason, has_number=False)
        return None

    def _drop_past_threshold(self) -> str | None:
        """A cell that fell to the threshold from well above it has a fault, and has not aged."""
        reason = self.model.training_range.sudden_drop(self.known, self._std_ah, _RECENT_ROWS)
        before_ah = self.known.capacity_ah[:-_RECENT_ROWS][-MEDIAN_CYCLES:]
        sound_ah = self.model.eol_ah * _SOUND_RATIO
        return reason if len(before_ah) > 0 and np.median(before_ah) > sound_ah else None

    def _unfamiliar_ageing(self) -> str | None:
        usual, known = self.model.training_range, self.known
        return (
            usual.sudden_drop(known, self._std_ah)
            or usual.unfamiliar_fade(known, self.wear, self._std_ah)
            or (usual.unfamiliar_channel(known) if self.now.has_channels[0] else None)
        )
