"""Inference with numpy alone: slower, but it starts wherever Python does."""

from collections.abc import Callable
from typing import Any

import numpy as np

from export.bundle import Matrix
from export.errors import ExportError
from export.onnx_wire import TYPES, Node, read_graph, read_names


def _along(values: Any, rank: int, axis: int) -> Any:
    return values.reshape(
        [-1 if a == axis % rank else 1 for a in range(rank)] if values.ndim else []
    )


def _slice(x: Any, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Any:
    index = [slice(None)] * x.ndim
    for number, axis in enumerate(range(len(starts)) if axes is None else axes):
        index[axis] = slice(starts[number], ends[number], None if steps is None else steps[number])
    return x[tuple(index)]


def _gemm(a: Any, b: Any, c: Any = 0, alpha: float = 1, beta: float = 1, **flags: int) -> Any:
    a, b = a.T if flags.get("transA") else a, b.T if flags.get("transB") else b
    return alpha * (a @ b) + beta * c


def _softmax(x: Any, axis: int = -1) -> Any:
    weights = np.exp(x - x.max(axis, keepdims=True))
    return weights / weights.sum(axis, keepdims=True)


# Each takes a node's inputs, and its attributes by name.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Cast": lambda x, to: x.astype(np.float32 if TYPES[to] == "<f2" else TYPES[to]),
    "Clip": np.clip,
    "Concat": lambda *parts, axis: np.concatenate(parts, axis),
    "DequantizeLinear": lambda x, scale, _, axis=1: x * _along(scale, x.ndim, axis),
    "Div": lambda a, b: a // b if a.dtype.kind == "i" else a / b,
    "Exp": np.exp,
    "Gather": lambda x, indices, axis=0: np.take(x, indices, axis),
    "Gemm": _gemm,
    "Identity": np.asarray,
    "MatMul": np.matmul,
    "Mul": np.multiply,
    "Neg": np.negative,
    "QuantizeLinear": lambda x, scale, _: np.clip(np.rint(x / scale), -128, 127),
    "ReduceSum": lambda x, axes, keepdims=1: x.sum(tuple(axes), keepdims=bool(keepdims)),
    "Relu": lambda x: np.maximum(x, 0),
    "Reshape": lambda x, shape, **_: x.reshape([n or x.shape[a] for a, n in enumerate(shape)]),
    "Shape": lambda x: np.array(x.shape),
    "Sigmoid": lambda x: 0.5 + 0.5 * np.tanh(0.5 * x),
    "Slice": _slice,
    "Softmax": _softmax,
    "Softplus": lambda x: np.logaddexp(x, 0),
    "Split": lambda x, sizes, axis=0: np.split(x, np.cumsum(sizes)[:-1], axis),
    "Squeeze": lambda x, axes: x.squeeze(tuple(axes)),
    "Sub": np.subtract,
    "Tanh": np.tanh,
    "Transpose": lambda x, perm: x.transpose(perm),
    "Unsqueeze": lambda x, axes: np.expand_dims(x, tuple(axes)),
}


def _apply(node: Node, values: dict[str, Any]) -> None:
    result = _OPERATORS[node.operator](*map(values.get, node.inputs), **node.attributes)
    values.update(zip(node.outputs, result if isinstance(result, list) else [result], strict=True))


class NumpyRuntime:
    name = "numpy"

    def __init__(self, graph: bytes) -> None:
        nodes, constants = read_graph(graph)
        if unknown := {node.operator for node in nodes} - _OPERATORS.keys():
            raise ExportError(f"The numpy runtime has no {', '.join(sorted(unknown))}.")
        self._constants = {
            name: value.astype(np.float32) if value.dtype == np.float16 else value
            for name, value in constants.items()
        }
        self._input, self._output = read_names(graph)
        self._nodes = []
        for node in nodes:  # weights are dequantised once
            if all(name in self._constants for name in node.inputs):
                _apply(node, self._constants)
            else:
                self._nodes.append(node)

    def run(self, inputs: Matrix) -> Matrix:
        values = {**self._constants, self._input: np.asarray(inputs, np.float32)}
        for node in self._nodes:
            _apply(node, values)
        return np.asarray(values[self._output], np.float32)

    def close(self) -> None:
        self._nodes = []
