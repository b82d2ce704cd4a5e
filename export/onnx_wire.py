"""Reads an ONNX graph's nodes and constants, for a device that has no `onnx` package.

The field numbers are those of onnx.proto, and the encoding is Protocol Buffers'.
"""

import struct
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

TYPES = {1: "<f4", 3: "i1", 6: "<i4", 7: "<i8", 9: "?", 10: "<f2"}
_FIXED_BYTES = {1: 8, 5: 4}


class Node(NamedTuple):
    operator: str
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, Any]


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while data[at] & 0x80:
        value, shift, at = value | (data[at] & 0x7F) << shift, shift + 7, at + 1
    value |= data[at] << shift
    return value - (value >> 63 << 64), at + 1


def _fields(data: bytes) -> defaultdict[int, list[Any]]:
    found: defaultdict[int, list[Any]] = defaultdict(list)
    at = 0
    while at < len(data):
        key, at = _varint(data, at)
        size, at = (_FIXED_BYTES[key & 7], at) if key & 7 in _FIXED_BYTES else _varint(data, at)
        if key & 7 == 0:
            found[key >> 3].append(size)
        else:
            found[key >> 3].append(data[at : at + size])
            at += size
    return found


def _tensor(data: bytes) -> tuple[str, Any]:
    fields = _fields(data)
    values = np.frombuffer(b"".join(fields[9]), TYPES[fields[2][0]]).reshape(fields[1])
    return b"".join(fields[8]).decode(), values


def _attribute(data: bytes) -> tuple[str, Any]:
    fields = _fields(data)
    value: Any = fields[3][0] if fields[3] else fields[8]
    if fields[2]:
        value = struct.unpack("<f", fields[2][0])[0]
    return fields[1][0].decode(), _tensor(fields[5][0])[1] if fields[5] else value


def read_metadata(model: bytes) -> dict[str, str]:
    entries = map(_fields, _fields(model)[14])
    return {b"".join(entry[1]).decode(): b"".join(entry[2]).decode() for entry in entries}


def read_names(model: bytes) -> tuple[str, str]:
    """The names of the graph's input and output."""
    graph = _fields(_fields(model)[7][0])
    first, last = (_fields(graph[number][0])[1][0].decode() for number in (11, 12))
    return first, last


def read_operators(model: bytes) -> list[str]:
    return [_fields(node)[4][0].decode() for node in _fields(_fields(model)[7][0])[1]]


def read_graph(model: bytes) -> tuple[list[Node], dict[str, Any]]:
    graph, nodes = _fields(_fields(model)[7][0]), []
    for fields in map(_fields, graph[1]):
        inputs, outputs = ([name.decode() for name in fields[number]] for number in (1, 2))
        nodes.append(Node(fields[4][0].decode(), inputs, outputs, dict(map(_attribute, fields[5]))))
    return nodes, dict(map(_tensor, graph[5]))
