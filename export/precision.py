"""Lower precisions, written into the graph so that a strongly typed network keeps them."""

import copy

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from export.quantise import to_int8
from export.tracing import replace_nodes, shorten_names

__all__ = ["to_fp16", "to_int8"]


def to_fp16(model: onnx.ModelProto) -> onnx.ModelProto:
    """Half precision throughout, behind the same float32 input and output."""
    model = copy.deepcopy(model)
    graph = model.graph
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    for tensor in [*graph.initializer, *(a.t for a in attributes if a.HasField("t"))]:
        if tensor.data_type == TensorProto.FLOAT:
            half = numpy_helper.to_array(tensor).astype(np.float16)
            tensor.CopyFrom(numpy_helper.from_array(half, tensor.name))
    for attribute in attributes:
        if attribute.name == "to" and attribute.i == TensorProto.FLOAT:
            attribute.i = TensorProto.FLOAT16
    for node in graph.node:
        node.input[:] = ["x_half" if name == "x" else name for name in node.input]
        node.output[:] = ["y_half" if name == "y" else name for name in node.output]
    first = helper.make_node("Cast", ["x"], ["x_half"], to=TensorProto.FLOAT16)
    last = helper.make_node("Cast", ["y_half"], ["y"], to=TensorProto.FLOAT)
    replace_nodes(graph, [first, *graph.node, last])
    return shorten_names(model)
