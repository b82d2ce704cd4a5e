"""A torch module as a compact ONNX graph."""

import io
import warnings
from typing import Any

import onnx
from onnx import numpy_helper

from export.bundle import Matrix

OPSET = 17  # the newest that JetPack 6.0's TensorRT 8.6 reads
_IR_VERSION = 8  # what TensorRT 10.0 and the ONNX Runtime builds for JetPack read


def trace(module: Any, example: Matrix) -> onnx.ModelProto:
    """The module's graph in fp32, with input `x`, output `y` and a free batch size."""
    import torch

    buffer: Any = io.BytesIO()
    with warnings.catch_warnings():
        # The tracing exporter is deprecated. But at this opset torch 2.13's new one writes an
        # invalid Split, and at opset 18 it takes fifty times as long for much the same graph.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module.eval(),
            (torch.from_numpy(example),),
            buffer,
            input_names=["x"],
            output_names=["y"],
            dynamic_axes={"x": {0: "batch"}, "y": {0: "batch"}},
            opset_version=OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(buffer.getvalue())
    model.ir_version = _IR_VERSION
    _hoist_constants(model.graph)
    return shorten_names(model)


def _hoist_constants(graph: onnx.GraphProto) -> None:
    """Makes constants initializers, as TensorRT needs for axes, and stores equal ones once."""
    known: dict[tuple[Any, ...], str] = {}
    aliases: dict[str, str] = {}
    kept = []
    for node in graph.node:
        node.input[:] = [aliases.get(name, name) for name in node.input]
        if node.op_type == "Constant":
            value = numpy_helper.to_array(node.attribute[0].t)
            key = value.dtype.str, value.shape, value.tobytes()
            if key not in known:
                known[key] = node.output[0]
                graph.initializer.append(numpy_helper.from_array(value, node.output[0]))
            aliases[node.output[0]] = known[key]
        elif node.op_type == "Identity" and node.output[0] != "y":
            aliases[node.output[0]] = node.input[0]
        else:
            kept.append(node)
    replace_nodes(graph, kept)


def replace_nodes(graph: onnx.GraphProto, nodes: list[onnx.NodeProto]) -> None:
    """Sets the graph's nodes, and drops the initializers that none of them reads."""
    used = {name for node in nodes for name in node.input}
    rebuilt = onnx.helper.make_graph(
        nodes,
        "edge_rul",
        graph.input,
        graph.output,
        [t for t in graph.initializer if t.name in used],
    )
    graph.CopyFrom(rebuilt)


def shorten_names(model: onnx.ModelProto) -> onnx.ModelProto:
    """In a network this small, torch's names would be a tenth of the int8 file."""
    names = {"": "", "x": "x", "y": "y"}

    def short(name: str) -> str:
        return names.setdefault(name, f"t{len(names)}")

    for tensor in model.graph.initializer:
        tensor.name = short(tensor.name)
    for index, node in enumerate(model.graph.node):
        node.name = f"n{index}"
        node.input[:] = map(short, list(node.input))
        node.output[:] = map(short, list(node.output))
    return model
