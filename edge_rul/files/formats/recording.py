"""A bench recording as a table."""

from pathlib import Path

import numpy as np

from edge_rul.errors import EdgeRulError
from edge_rul.files.table import Table, table_from_columns
from edge_rul.samples import Samples
from firmware_bridge import BridgeError
from firmware_bridge.sources.recording import RecordingSource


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
    samples = Samples.from_readings(readings)
    names: tuple[str, ...] = (
        "time_s",
        "voltage_v",
        "current_a",
        "soc",
        "after_gap",
        "temperature_c",
    )
    names += ("board_cycles", "nominal_ah")
    columns = {name: np.asarray(getattr(samples, name), np.float64) for name in names}
    if samples.cell_voltages_v is not None:
        columns.update({f"cell_{i}_v": v for i, v in enumerate(samples.cell_voltages_v.T, 1)})
    return table_from_columns(str(path), "recording", columns)
