"""Samples of one cell or pack in time order, from a file or a live source."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from edge_rul.arrays import Array, as_numbers
from edge_rul.errors import EdgeRulError
from firmware_bridge import Reading

DATED_S = 1e9  # a clock past this counts from 1970, as a live one does
_HIGHEST_SOC = 1.5  # a gauge may overshoot a little


@dataclass
class Samples:
    """Equally long arrays or lists, or one number each. Positive current charges.

    An unknown value is NaN. `time_s` is any clock in seconds, and one that counts from 1970 gives
    dates. `voltage_v` is the whole pack's, and `soc` a fraction.

    Attributes:
        cycle: The cycler's own cycle number, if it has one.
        charged_ah, discharged_ah: Charge since the previous sample, where the cycler counted it.
        cell_voltages_v: Samples × series cells.
        board_cycles, nominal_ah: The BMS's own count of cycles, and the capacity set in it.
        reported_capacity_ah: The capacity that the device itself states.
        current_relative_std: The added error of a current that was derived, as from power.
        is_mean: 1 where a row is a mean over its interval, and not one moment's reading.
        remaining_ah: The charge that is left, by the BMS's gauge.
    """

    time_s: Array
    voltage_v: Array
    current_a: Array
    cycle: Array | None = None
    soc: Array | None = None
    temperature_c: Array | None = None
    charged_ah: Array | None = None
    discharged_ah: Array | None = None
    after_gap: Array | None = None
    cell_voltages_v: Array | None = None
    board_cycles: Array | None = None
    nominal_ah: Array | None = None
    reported_capacity_ah: Array | None = None
    current_relative_std: Array | None = None
    is_mean: Array | None = None
    remaining_ah: Array | None = None

    def __post_init__(self) -> None:
        columns = vars(self)
        for name, column in columns.items():
            if column is None and name not in ("time_s", "voltage_v", "current_a"):
                continue
            dimensions = 2 if name == "cell_voltages_v" else 1
            if type(column) is not np.ndarray or column.ndim != dimensions:
                column = columns[name] = as_numbers(f"Samples.{name}", column, dimensions)
            if len(column) != len(self.time_s):
                raise EdgeRulError(
                    f"Samples.{name} has {len(column)} rows, and time_s has {len(self.time_s)}. "
                    "Give each a row for every sample."
                )

    def checked(self) -> "Samples":
        """A program's own samples as floats, without those that lack a time, voltage or current."""
        others = {
            name: as_numbers(f"Samples.{name}", column, column.ndim)
            for name, column in vars(self).items()
            if column is not None and column.dtype != np.float64
        }
        samples = replace(self, **others) if others else self
        time_s = samples.time_s
        # One step back is a clock that was set.
        if np.count_nonzero(time_s[1:] < time_s[:-1]) > max(len(time_s) / 2, 1):
            raise EdgeRulError("Samples.time_s runs backwards. Give the oldest sample first.")
        if samples.soc is not None and (samples.soc > _HIGHEST_SOC).any():
            raise EdgeRulError(
                f"Samples.soc reaches {np.nanmax(samples.soc):g}. Give a fraction from 0 to 1."
            )
        is_read = np.isfinite(time_s + samples.voltage_v + samples.current_a)
        return samples if is_read.all() else samples[is_read]

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | Array) -> "Samples":
        return Samples(**{name: v[rows] for name, v in vars(self).items() if v is not None})

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        """One after the other. A column that some lack is NaN there."""
        columns = {}
        for name in vars(parts[0]):
            present = [column for part in parts if (column := getattr(part, name)) is not None]
            if present and len({column.shape[1:] for column in present}) == 1:
                columns[name] = np.concatenate(
                    [
                        np.full((len(part), *present[0].shape[1:]), np.nan)
                        if (column := getattr(part, name)) is None
                        else column
                        for part in parts
                    ]
                )
        return cls(**columns)

    @classmethod
    def from_readings(cls, readings: Sequence[Reading]) -> "Samples":
        rows = [
            (r.time_s, r.pack_voltage_v, r.current_a, r.soc, r.after_gap, r.cycles, r.setting_ah)
            for r in readings
        ]
        time_s, voltage_v, current_a, soc, after_gap, cycles, rated_ah = np.array(rows, float).T
        cells_v = None
        if count := max(len(r.cell_voltages_v or ()) for r in readings):
            cells_v = np.full((len(readings), count), np.nan)
            for row, reading in zip(cells_v, readings, strict=True):
                row[: len(reading.cell_voltages_v or ())] = reading.cell_voltages_v or ()
        charged_ah = discharged_ah = None
        if any(r.counted_ah is not None for r in readings):
            counted_ah = np.array([r.counted_ah for r in readings], float)
            charged_ah, discharged_ah = np.maximum(counted_ah, 0), np.maximum(-counted_ah, 0)
        return cls(
            time_s,
            voltage_v,
            current_a,
            soc=soc,
            temperature_c=np.array([r.temperature_c for r in readings], float),
            charged_ah=charged_ah,
            discharged_ah=discharged_ah,
            after_gap=after_gap,
            cell_voltages_v=cells_v,
            board_cycles=cycles,
            nominal_ah=rated_ah,
            remaining_ah=np.array([r.remaining_ah for r in readings], float),
        )

    def readings(self) -> Iterator[Reading]:
        def known(column: Array | None, row: int) -> float | None:
            return None if column is None or np.isnan(column[row]) else float(column[row])

        cells_v = self.cell_voltages_v
        for row in range(len(self)):
            temperature_c = known(self.temperature_c, row)
            yield Reading(
                float(self.voltage_v[row]),
                float(self.current_a[row]),
                known(self.soc, row),
                None if cells_v is None else tuple(cells_v[row].tolist()),
                None if temperature_c is None else (temperature_c,),
                float(self.time_s[row]),
                bool(known(self.after_gap, row)),
                known(self.board_cycles, row),
                remaining_ah=known(self.remaining_ah, row),
                rated_ah=known(self.nominal_ah, row),
            )
