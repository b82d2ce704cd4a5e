"""The one table of what each architecture is and can do.

Parts are named as `module:attribute` and imported on use, so that a device loads no torch, and
nothing of a paper unless its bundle is one.

An outside package adds an architecture as an entry point in `ENTRY_POINT_GROUP`, which names a
subclass of `SequenceEncoder`. To read curves, it names a `CurveSequenceEncoder` in
`CURVE_ENTRY_POINT_GROUP` too. Only training and export need that package: a bundle runs without.
"""

from dataclasses import dataclass
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from edge_rul.errors import EdgeRulError


@dataclass(frozen=True)
class Architecture:
    """A life network names a `sequence_encoder` or a whole `head`; any other has an `estimator`.

    Attributes:
        curve_encoder: The sequence encoder of the curves, if it reads any.
        trainer: Takes cells, settings and progress to a model.
        preparer: Readies a head for descent, given its examples, the recipe and a generator.
        network: For a network that gives no life.
        estimator: For the same: takes the stored description and a runtime's `run`.
        cell_inputs: Adds channels of its own to a cell, given the description's `fusion`.
    """

    sequence_encoder: str | None = None
    head: str | None = None
    trainer: str = "training.life:train_life"
    preparer: str = "training.fit:prepare_encoder"
    network: str | None = None
    estimator: str | None = None
    cell_inputs: str | None = None
    curve_encoder: str | None = None

    @property
    def fine_tunes(self) -> bool:
        return self.sequence_encoder is not None


ENTRY_POINT_GROUP = "edge_rul.architectures"
CURVE_ENTRY_POINT_GROUP = "edge_rul.curve_encoders"
_OUTSIDE = "outside "  # before a part's name, if its module is not under edge_rul
DEFAULT = "cnn-lstm-attention"
DEPLOYED = (DEFAULT, "dae-lstm")
ARCHITECTURES = {
    DEFAULT: Architecture(
        "models.cnn_lstm_attention:CnnLstmAttention",
        curve_encoder="models.curve_encoders:CnnLstmAttention",
    ),
    "dae-lstm": Architecture(
        "models.dae_lstm:DaeLstm", curve_encoder="models.curve_encoders:DaeLstm"
    ),
    "lstm-transformer": Architecture(
        "papers.lstm_transformer.reader:LstmTransformer",
        trainer="papers.lstm_transformer.training:train_with_related",
    ),
    "sae-vmd-rvm": Architecture(
        head="papers.sae_vmd_rvm.head:RvmHead",
        trainer="papers.sae_vmd_rvm.training:train_with_indicator",
        preparer="papers.sae_vmd_rvm.head:RvmHead.prepare",
        cell_inputs="papers.sae_vmd_rvm.indicator:with_stored_indicator",
    ),
    "masked-transfer": Architecture(
        trainer="papers.masked_transfer.training:train_soh",
        network="papers.masked_transfer.network:SohNetwork",
        estimator="papers.masked_transfer.estimator:open_estimator",
    ),
}


def _outside_parts(group: str) -> dict[str, str]:
    return {e.name: f"{_OUTSIDE}{e.module}:{e.attr}" for e in entry_points(group=group)}


def architecture_names() -> list[str]:
    return list({**ARCHITECTURES, **_outside_parts(ENTRY_POINT_GROUP)})


def architecture(name: str) -> Architecture:
    """For training it, or building its network."""
    if name in ARCHITECTURES:
        return ARCHITECTURES[name]
    if name not in (encoders := _outside_parts(ENTRY_POINT_GROUP)):
        raise EdgeRulError(
            f"This edge-rul knows no architecture {name!r}. Install the package that adds it, or "
            "upgrade edge-rul. An exported bundle needs no such package."
        )
    curve_encoder = _outside_parts(CURVE_ENTRY_POINT_GROUP).get(name)
    return Architecture(encoders[name], curve_encoder=curve_encoder)


def exported_architecture(name: str) -> Architecture:
    """For running its graph. An outside one reads and answers as the default one does."""
    return ARCHITECTURES.get(name, Architecture())


def part(name: str) -> Any:
    if not name.startswith(_OUTSIDE):
        return resolve_name(f"edge_rul.{name}")
    name = name.removeprefix(_OUTSIDE)
    try:
        return resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise EdgeRulError(
            f"The entry point {name} does not load: {error}. Repair or reinstall its package."
        ) from error
