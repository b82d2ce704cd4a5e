"""A bench recording as a table."""

from pathlib import Path
from typing import Any

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files.table import Table, table_from_columns
from edge_rul.samples import Samples
from firmware_bridge import BridgeError
from firmware_bridge.sources.recording import RecordingSource

_COLUMNS = (
    *("time_s", "voltage_v", "current_a", "soc", "after_gap", "temperature_c"),
    *("board_cycles", "nominal_ah", "remaining_ah"),
)


def read_recording(path: Path) -> Table:
    readings = []
    try:
        with RecordingSource(str(path)) as source:
            while not source.finished:
                readings += source.read()
    except BridgeError as error:
        raise EdgeRulError(str(error)) from error
    if not readings:
        raise EdgeRulError(f"{path} holds no readings. Record again.")
    if len({reading.pack_id for reading in readings} - {None}) > 1:
        raise EdgeRulError(
            f"{path} holds several packs, by their serial numbers. To keep them apart, replay it "
            f"with `edge-rul run starter --source replay://{path} --state packs`, and give that "
            "folder."
        )
    samples = Samples.from_readings(readings)
    columns: dict[str, Any] = {n: np.asarray(getattr(samples, n), np.float64) for n in _COLUMNS}
    if samples.charged_ah is not None and samples.discharged_ah is not None:
        columns["counted_ah"] = samples.charged_ah - samples.discharged_ah
    if samples.cell_voltages_v is not None:
        columns.update({f"cell_{i}_v": v for i, v in enumerate(samples.cell_voltages_v.T, 1)})
    return table_from_columns(str(path), "recording", columns)
