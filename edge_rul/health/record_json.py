"""A record as plain data, for a stored state."""

import base64
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from edge_rul.curve_store import RecordedCurve
from edge_rul.health.measurement import Measurement
from edge_rul.health.records import CycleRecord, Findings

_STORED = [field.name for field in fields(CycleRecord) if field.compare]


def numbers_of(record: CycleRecord) -> dict[str, Any]:
    """All but its arrays. Of its findings only the retractions are kept."""
    content = {name: getattr(record, name) for name in _STORED}
    if record.findings and record.findings.retractions:
        content["retractions"] = record.findings.retractions
    if record.measurements is not None:
        content["measurements"] = [asdict(own) for own in record.measurements]
    return content


def shares_of(record: CycleRecord) -> bytes | None:
    return None if record.cell_shares is None else record.cell_shares.astype("<f4").tobytes()


def record_from(numbers: dict[str, Any], shares: bytes | None, curves: list[bytes]) -> CycleRecord:
    content = dict(numbers)
    findings = Findings(retractions=content.pop("retractions", 0))
    if "measurements" in content:
        content["measurements"] = tuple(map(Measurement.from_json, content["measurements"]))
    return CycleRecord(
        **content,
        cell_shares=np.frombuffer(shares, "<f4") if shares else None,
        findings=findings,
        curves=tuple(map(RecordedCurve.from_bytes, curves)),
    )


def with_findings(record: CycleRecord, stored: dict[str, Any]) -> CycleRecord:
    """For the last record, which carries the latest findings."""
    retractions = record.findings.retractions if record.findings else 0
    return replace(record, findings=Findings.from_json({"retractions": retractions, **stored}))


def to_json(record: CycleRecord) -> dict[str, Any]:
    blobs = [shares_of(record) or b"", *(curve.to_bytes() for curve in record.curves)]
    return {**numbers_of(record), "arrays": [base64.b64encode(blob).decode() for blob in blobs]}


def from_json(stored: dict[str, Any]) -> CycleRecord:
    numbers = dict(stored)
    shares, *curves = map(base64.b64decode, numbers.pop("arrays"))
    return record_from(numbers, shares, curves)
