"""Why a cell has faded: the lithium that it has lost, and the material of each electrode."""

from dataclasses import dataclass

MODES = ("lithium", "anode", "cathode")
_WORDS = {"lithium": "lithium", "anode": "anode material", "cathode": "cathode material"}


@dataclass(frozen=True)
class Losses:
    """Fractions that were lost between two slow, wide curves, each with its standard deviation.

    A loss is None where the curves cannot tell it from the others.

    Attributes:
        since_days, at_days: When those curves ended, in days since the first reading.
        largest: `lithium`, `anode` or `cathode`. None unless it stands out beyond the errors.
    """

    lithium: float | None
    lithium_error: float | None
    anode: float | None
    anode_error: float | None
    cathode: float | None
    cathode_error: float | None
    since_days: float
    at_days: float
    largest: str | None

    @property
    def sentence(self) -> str:
        told, untold = [], []
        for mode in MODES:
            if (loss := getattr(self, mode)) is None:
                untold.append(_WORDS[mode])
            else:
                error = getattr(self, f"{mode}_error")
                told.append(f"{100 * loss:.1f} ± {100 * error:.1f}% of its {_WORDS[mode]}")
        listed = " and ".join(filter(None, [", ".join(told[:-1]), told[-1]]))
        words = f"From day {self.since_days:.0f} to day {self.at_days:.0f} it lost {listed}."
        if self.largest:
            words += f" The loss of {_WORDS[self.largest]} is the largest."
        if untold:
            words += f" Its curves do not show the loss of {' or '.join(untold)}."
        return words
